"""The memory that `check` foresees against what a trial takes, and the limit on it."""

import tracemalloc
from contextlib import contextmanager

import pytest

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.scenario.point import batch_bytes
from tests.setups import point

LINK = {
    "ebn0_db": 30,
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 8, "spreading": "otfs"},
    "channel": {"profile": {"delays_samples": [0, 2, 5], "powers_db": [0, 0, 0]}, "fdT": 0.05},
    "receivers": {"perfect": {"detector": "soft_ic"}},
}
CODED = {"code.rate": 0.5, "receivers.perfect.decoder_rounds": 2}
EMBEDDED = {"frame.embedded_pilot": {}}


@contextmanager
def peak_bytes():
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"antennas": {"tx": 2, "rx": 4}, "frame.symbols": 150},
        {"channel.fdT": 0.5, "ofdm.modulation": "64qam"},
        {"receivers.perfect.detector": "block_lmmse"},
        EMBEDDED | {"receivers": {"threshold": {}}},
        CODED,
        CODED | {"ofdm.spreading": "afdm"},
        CODED | {"ofdm.spreading": "none"},
    ],
)
def test_the_memory_of_a_long_frame_is_foreseen(changes):
    setup = point(LINK, {"frame.symbols": 600} | changes)
    simulate_batch(setup, [0], setup.names)  # compiles
    with peak_bytes() as peak:
        simulate_batch(setup, [0], setup.names)
        assert 0.5 < peak() / batch_bytes(setup, 1) < 2


@pytest.mark.parametrize(
    "changes",
    [
        {"frame.symbols": 500_000},
        EMBEDDED | {"frame.symbols": 10**6},
        CODED | {"frame.symbols": 10**7, "ofdm.spreading": "none"},
        {"frame.symbols": 10**7, "interferers.cell": {"kind": "ofdm", "inr_db": 0}},
    ],
)
def test_a_frame_beyond_the_limit_is_refused_before_it_is_laid_out(changes):
    point(LINK)  # imports
    with peak_bytes() as peak:
        with pytest.raises(ofdmsim.InputError, match=r"frame\.symbols: .* the limit is 8 GB"):
            ofdmsim.load_scenario(LINK, changes)
        assert peak() < 20e6
