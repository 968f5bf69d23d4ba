"""The channel and the oscillators of a drive run on from slot to slot."""

import numpy as np
import pytest
import scipy

from ofdmsim.channel.source import realise
from ofdmsim.numerics.streams import Streams
from tests.setups import SEED, point

DRIVE = {
    "snr_db": 20,
    "nr": {"spacing_khz": 30, "prbs": 1, "mcs": 0},
    "ofdm": {"carrier_hz": 30e9},
    "antennas": {"rx": 4},
    "channel": {"fading": "none"},
    "drive": {"slots": 200},
    "receivers": {"perfect": {}},
}
TWO_PATHS = {"delays_samples": [0, 2], "powers_db": [0, 0]}


def drawn(changes, slots, trials):
    source = point(DRIVE, changes).source
    return [realise(source, source.stretch(slot), Streams(SEED, range(trials))) for slot in slots]


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ({"fdT": 0.1}, lambda lag: scipy.special.j0(0.2 * np.pi * lag)),
        (
            {"profile": TWO_PATHS | {"doppler_spectra": ["flat"] * 2}, "fdT": 0.1},
            lambda lag: np.sinc(0.2 * lag),
        ),
        ({"fading": "gauss_markov", "memory": 0.95}, lambda lag: 0.95**lag),
        ({"fading": "birth_death", "memory": 0.97, "birth": 0.2}, lambda lag: (0.97 * 0.98) ** lag),
    ],
)
def test_the_correlation_holds_across_slots(channel, expected):
    # At fdT 0.1, slot 12 begins a new sum of tones.
    each = drawn({"channel": channel}, [11, 12, 13], 500)
    gains = np.concatenate([one.paths.coefficients[..., 0, 0, 0] for one in each], axis=1)
    products = (gains[:, 10:] * gains[:, 10, None].conj()).mean(axis=(0, 2))
    share = 0.5 if "profile" in channel else 1
    np.testing.assert_allclose(products / share, expected(np.arange(32)), atol=5 / 2000**0.5)


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"fdT": 0.004, "profile": "tdl_d", "delay_spread_ns": 30}},
        {"channel": {"fdT": 0.004, "profile": "cdl_c", "delay_spread_ns": 30}},
        {"channel": {"fading": "train", "track": "sfn", "speed_kmh": 2}},
        {"cfo": {"max": 0.004, "drift": {"variance": 1e-8}, "ramp_hz_per_s": 2e3}},
        {"cfo": {"linewidth_hz": 3}},
        {"cfo": {"phase_noise": {"level_dbc_hz": -45, "poles_hz": [100]}}},
    ],
)
def test_nothing_jumps_between_slots(changes):
    each = drawn(changes, range(40, 46), 20)
    gains = np.concatenate([one.own_gains()[..., 0] for one in each], axis=1)
    steps = (abs(np.diff(gains, axis=1)) ** 2).sum(axis=(0, 2, 3, 4))
    assert 0 < steps[13::14].mean() < 1.7 * steps.mean()


def test_a_slot_does_not_depend_on_which_others_were_drawn():
    changes = {"channel": {"fading": "gauss_markov", "memory": 0.9}, "cfo": {"max": 0.1}}
    first, _, again, _, last = drawn(changes, [7, 9, 7, 3, 7], 2)
    for other in (again, last):
        np.testing.assert_array_equal(first.paths.coefficients, other.paths.coefficients)


def test_the_doppler_shift_jumps_where_the_serving_mast_changes():
    channel = {"fading": "train", "track": {"spacing_m": 4, "distance_m": 0.1}, "speed_kmh": 360}
    changes = {"channel": channel | {"fdT": 0.05}}
    gains = np.array(
        [one.own_gains()[0, :, 0, 0, 0, 0] for one in drawn(changes, [20, 60, 78, 82], 1)]
    )
    turns = np.angle(gains[:, 1:] / gains[:, :-1]).mean(axis=1)
    np.testing.assert_allclose(turns, 0.1 * np.pi * np.array([1, -1, -1, 1]), rtol=0.02)
