import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.errors import InputWarning
from tests.setups import SMALL, figure, point, run

LINK = {
    "trials": 8,
    "snr_db": 25,
    "ofdm": {"subcarriers": 64},
    "frame": {"symbols": 14},
    "channel": {"profile": "eva", "fdT": 0.002},
    "cfo": {"value": -0.23},
    "receivers": {"lmmse": {}},
}


@pytest.mark.parametrize("phase", ["continuous", "per_symbol"])
def test_one_training_symbol_gives_the_offset(phase):
    frame = {"symbols": 5, "training_symbols": 1, "pilots": 0}
    results = run(LINK, {"frame": frame, "cfo.phase": phase, "snr_db": 35})
    assert figure(results, "mae_cfo")[0] < 0.004 and figure(results, "ber")[0] < 0.005


# From 2 to 7 the turn repeats every 0.16. At fdT 0.1 the fading's correlation there is -0.3.
@pytest.mark.parametrize(("doppler", "error"), [(0.002, 0.002), (0.1, 0.04)])
@pytest.mark.parametrize("offset", [-0.41, 0.02, 0.17])
def test_pilot_symbols_that_lie_apart_give_the_offset_and_not_an_alias(offset, doppler, error):
    frame = {"symbols": 14, "pilot_symbols": [2, 7, 11], "pilot_spacing": 2}
    changes = {"frame": frame, "cfo.value": offset, "channel.fdT": doppler, "antennas.rx": 2}
    results = run(LINK, changes | {"ofdm.guard_subcarriers": [5, 4], "snr_db": 20})
    assert np.max([results.trial("mae_cfo", trial) for trial in range(8)]) < 2 * error
    assert figure(results, "mae_cfo")[0] < error


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"cfo": None}, None),
        ({"cfo.phase": "per_symbol", "receivers.lmmse.cfo_correction": False}, None),
        ({"cfo.phase": "per_symbol"}, "per_symbol"),
        ({"cfo": {"max": 0.1}, "users.count": 2}, "several offsets"),
        ({"channel.fdT": 0.38}, "too little correlation"),
        ({"frame.symbols": 1}, "needs a training symbol"),
    ],
    ids=str,
)
def test_an_offset_that_stays_in_is_named(changes, cause, recwarn):
    point(LINK, changes)
    said = [str(warning.message) for warning in recwarn if warning.category is InputWarning]
    assert [cause in message for message in said] == ([True] if cause else [])


@pytest.mark.parametrize(
    "genie", [{"estimator": "perfect"}, {"estimator": "bem_ekf", "known_cfo": True}]
)
def test_a_genie_that_is_told_the_offset_is_not_corrected_twice(genie):
    receivers = {"alone": genie, "corrected": genie | {"cfo_correction": True}}
    with pytest.warns(InputWarning, match="cfo_correction: has no effect: .* told the offset"):
        results = run(SMALL, {"cfo": {"value": 0.1}, "receivers": receivers})
    assert results["ber"][0] == results["ber"][1] < 0.1


def test_an_estimator_keeps_its_traces_behind_the_correction():
    receivers = {"turbo": {"cfo_correction": True}}
    setup = point(LINK, {"receivers": receivers, "traces": ["learnt_snr_db"]})
    found = simulate_batch(setup, range(2), ["turbo"])["turbo"]["learnt_snr_db"].values
    assert found.shape == (2,) and np.isfinite(found).all()


def test_the_search_does_not_take_the_offset_of_a_loud_sender_beside_the_band():
    """With these three DM-RS symbols, that sender's offset of 0 is nearly an alias of -0.2."""
    link = {
        "trials": 16,
        "snr_db": 45,
        "nr": {"prbs": 2, "carrier_prbs": 4, "mcs": 9, "dmrs": {"additional_position": 2}},
        "antennas": {"rx": 4},
        "channel": {"profile": "tdlc300", "fdT": 0.002},
        "cfo": {"value": -0.2},
        "interferers": {"beside": {"kind": "ofdm", "sir_db": -9, "prbs": [2, 3]}},
        "receivers": {"lmmse": {}},
    }
    assert run(link)["mae_cfo"].item() < 0.005
