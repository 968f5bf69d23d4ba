import numpy as np
import pytest

from ofdmsim.errors import InputError
from tests.methods.random_sets import LIFETIMES, MIMO
from tests.setups import assert_agrees, frames, point

NARROW = {"ofdm.subcarriers": 8, "frame.symbols": 20}


def across_trials(values):
    means = values.reshape(len(values), -1).mean(axis=1)
    return means.mean(), means.std() / np.sqrt(len(means))


def test_rates_power_and_correlation():
    rates = {"channel.birth": 0.1, "channel.death": 0.3, "channel.memory": 0.8}
    setup = point(MIMO, NARROW | rates)
    _, truth = frames(setup, 300)
    live, gains = truth.live, truth.gains.coefficients[..., 0]
    assert ((gains != 0) == live).all()
    assert_agrees(across_trials(live[:, 0]), 0.25)
    assert_agrees(across_trials(live[:, 1:] & ~live[:, :-1]), 0.75 * 0.1)
    assert_agrees(across_trials(~live[:, 1:] & live[:, :-1]), 0.25 * 0.3)
    for lag in (0, 1, 3):
        products = (gains[:, lag:] * gains[:, : 20 - lag].conj()).real.sum(axis=-1)
        assert_agrees(across_trials(products), setup.model.fading.correlation(lag, 0.0))


def test_a_script_fixes_the_lives_at_every_antenna():
    _, truth = frames(point(MIMO, {"channel.lifetimes": LIFETIMES}), 2)
    assert (truth.live == truth.live[:1, :, :1]).all()
    assert np.flatnonzero(truth.live[0, :, 0, 1, 3]).tolist() == list(range(65, 90))
    assert truth.live[0, :, 0, 0].sum(axis=0).tolist() == [60, 60, 60, 0]


def test_drifting_delays_stay_uniform_within_the_span():
    changes = {"channel.delay_drift": 0.5, "channel.birth": 0.2, "channel.death": 0.2}
    _, truth = frames(point(MIMO, NARROW | changes), 100)
    steps = np.diff(truth.delays, axis=1)[truth.live[:, 1:] & truth.live[:, :-1]]
    assert 0.49 < abs(steps).max() <= 0.5 and 0 <= truth.delays.min() < truth.delays.max() <= 3
    assert_agrees(across_trials(truth.delays[:, -1] < 0.3), 0.1)
    turns = np.angle(truth.gains.signatures[..., 5])  # at n = 1
    np.testing.assert_allclose(turns, -2 * np.pi * truth.delays / 8, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel.birth": 1.5}, "channel.birth: 1.5 is not a probability; give a value from 0"),
        ({"channel.death": -0.1}, "channel.death: -0.1 is not a probability"),
        ({"channel.birth": 0}, "leaves no path live"),
        ({"channel.fdT": 0.1}, "does not apply to fading 'birth_death'"),
        ({"channel.lifetimes": LIFETIMES[:1]}, r"needs 2 row\(s\) \(tx\) of 4"),
        ({"channel.lifetimes": [[[5, 5], [], [], []]] * 2}, "must ascend"),
        ({"channel.profile": "flat", "channel.delay_drift": 0.1}, "two or more delays"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        point(MIMO, changes)
