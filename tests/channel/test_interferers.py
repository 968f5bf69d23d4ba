"""Each interferer has the power, spectrum and direction that its keys state."""

import numpy as np
import pytest

from ofdmsim.link.ofdm import derotate, to_subcarriers
from ofdmsim.receiver.noise import told_covariance
from tests.cell_links import FADING, GRID, NR, added, db, power, spectrum, strongest_share
from tests.setups import frames, point

NOISE, FILLED = 0.01, 48 / 64


def one(**keys):
    return {"interferers.x": keys}


@pytest.mark.parametrize(("level", "expected"), [({"inr_db": 13}, 0.2), ({"sir_db": -3}, 2)])
def test_another_cell_fills_its_subcarriers_and_symbols_from_one_direction(level, expected):
    samples = added(one(kind="ofdm", subcarriers=[4, 27], symbols=[2, 5], **level))
    grid, own = to_subcarriers(samples), np.zeros((8, 64), bool)
    own[2:6, 12:36] = True
    assert power(grid, (0, 2))[own].mean() == pytest.approx(expected, rel=0.05)
    assert power(grid, (0, 2))[~own].max() < 1e-20
    assert strongest_share(samples).min() > 1 - 1e-9
    np.testing.assert_allclose(abs(grid[:, :, 1]), abs(grid[:, :, 0]), atol=1e-9)
    directions = grid[:, 3, 1, 20] / grid[:, 3, 0, 20]
    assert abs(directions.mean()) < 0.5  # each trial has its own
    levels = np.unique((abs(grid[:, 2:6, 0, 12:36]) ** 2).round(6))
    assert levels / levels[0] == pytest.approx([1, 5, 9], rel=1e-3)  # 16-QAM's three rings


def test_on_nr_it_counts_from_the_carrier_and_fills_it_by_default():
    moved = NR | {"nr": NR["nr"] | {"first_prb": 3}, "ofdm": {"subcarriers": 128}}
    for keys, first, stop in (({}, 10, 118), ({"prbs": [1, 2]}, 22, 46)):
        found = spectrum(added(one(kind="ofdm", inr_db=0, **keys), 2, moved))
        assert np.flatnonzero(found > 1e-6).tolist() == list(range(first, stop))


def test_its_channel_offset_and_timing_are_its_own():
    faded = added(one(kind="ofdm", inr_db=20, channel=FADING), 300)
    assert power(faded) == pytest.approx(FILLED, rel=0.15)
    assert np.median(strongest_share(faded)) < 0.95
    still = {"kind": "ofdm", "inr_db": 20, "modulation": "qpsk"}
    moved = derotate(added(one(**still, cfo={"value": 0.3})), np.array(0.3))
    np.testing.assert_allclose(abs(to_subcarriers(moved)[..., 8:56]), 1, atol=1e-9)
    late = {"fading": "none", "timing_offset_samples": 16}
    cut = added(one(**still, symbols=[3, 3], channel=late))
    hit = np.argwhere(power(cut, (0, 2)) > 1e-12).tolist()
    assert hit == [[2, q] for q in range(48, 64)] + [[3, q] for q in range(48)]


@pytest.mark.parametrize(("level", "expected"), [({"sir_db": 6}, 0.2512), ({"inr_db": 10}, 0.1)])
def test_a_tone_has_its_frequency_and_one_phase_throughout(level, expected):
    samples = added(one(kind="tone", frequency_hz=-123e3, **level))
    assert power(samples) == pytest.approx(expected * FILLED, rel=1e-3)
    times = 72 * np.arange(8)[:, None, None] + np.arange(64)
    steady = samples * np.exp(2j * np.pi * 123e3 / 2e6 * times)
    np.testing.assert_allclose(
        steady, np.broadcast_to(steady[:, :1, :, :1], steady.shape), atol=1e-9
    )
    assert abs((steady[:, 0, 1, 0] / steady[:, 0, 0, 0]).mean()) < 0.5


@pytest.mark.parametrize("length", [1, 6])
def test_impulses_hit_their_share_of_the_samples(length):
    samples = added(one(kind="impulses", sir_db=-20, share=0.02, length_samples=length), 600)
    hits = abs(samples[:, :, 0]) > 1e-9
    assert hits.mean() == pytest.approx(0.02, rel=4 * (length / hits.sum()) ** 0.5)
    assert power(samples[:, :, 0][hits]) == pytest.approx(100 * FILLED, rel=0.06)
    assert hits.sum() / (hits[..., 1:] > hits[..., :-1]).sum() == pytest.approx(length, rel=0.15)
    assert strongest_share(samples[hits.any(axis=(1, 2))]).min() > 1 - 1e-9
    assert np.ptp(db(spectrum(samples))) < 1.5


@pytest.mark.parametrize(
    "keys",
    [
        {"channel": FADING | {"fdT": 0.2}, "subcarriers": [10, 20]},
        {"cfo": {"max": 0.4}, "symbols": [1, 3]},
        {"channel": FADING | {"timing_offset_samples": 20}, "symbols": [2, 4]},
        {"channel": FADING | {"timing_offset_samples": -30}, "subcarriers": [0, 20]},
    ],
)
def test_the_genies_covariance_whitens_another_cell(keys):
    changes, tuning = one(kind="ofdm", inr_db=15, **keys), np.full(8, 0.2)
    observation, truth = frames(point(GRID, changes), 60)
    left = observation.received - truth.gains.response().apply(
        observation.told(truth.labels).symbols
    )
    grid, energies = to_subcarriers(derotate(left, tuning[:, None])).swapaxes(2, 3), []
    for trial, noise in enumerate(grid):
        covariance = told_covariance(
            truth[trial : trial + 1].intrusion, np.arange(8), tuning, NOISE
        )
        energies.append(
            np.vecdot(noise, np.linalg.solve(covariance, noise[..., None])[..., 0]).real
        )
    for axes in ((0, 1), (0, 2)):
        assert abs(db(np.mean(energies, axis=axes) / 3)).max() < 0.8


def test_no_receiver_but_a_genie_is_told_of_them():
    loud = one(kind="ofdm", inr_db=30) | {"radio.rx": {"gains_db": [9, 0, 0], "dc_db": 0}}
    setup = point(GRID, loud | {"receivers.lmmse.estimator": "lmmse"})
    observation, truth = frames(setup, 2)
    assert repr(observation.model) == repr(point(GRID).model)
    assert setup.receivers["lmmse"].admit(observation, truth).revealed.intrusion is None
    assert setup.receivers["perfect"].admit(observation, truth).revealed.intrusion is not None
