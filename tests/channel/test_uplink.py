"""Several users through the one time-domain model."""

import numpy as np
import pytest

from ofdmsim import InputError
from ofdmsim.link.ofdm import to_subcarriers
from tests.methods.dense.ofdma import SMALL_UPLINK, mu
from tests.setups import assert_agrees, frames, point, run

UPLINK = SMALL_UPLINK | {"receivers": {"ideal": {"estimator": "perfect", "detector": "ml"}}}


def assigned(assignment, count, subcarriers, seed=0):
    users = {"count": count, "subcarriers": subcarriers, "assignment": assignment}
    waveform = point(UPLINK, {"users": users, "frame.pilots": 1}).model.waveform
    return waveform.assign(np.random.default_rng(seed))


@pytest.mark.parametrize("assignment", ["random", "interleaved", "contiguous"])
@pytest.mark.parametrize(("count", "subcarriers"), [(1, 32), (32, 1), (3, 10), (5, 3), (2, 11)])
def test_no_subcarrier_is_assigned_twice(assignment, count, subcarriers):
    chosen = assigned(assignment, count, subcarriers)
    assert len(set(chosen.ravel()) & set(range(32))) == count * subcarriers


def test_the_three_assignments():
    assert (assigned("interleaved", 4, 8) == np.arange(32).reshape(8, 4).T).all()
    assert (assigned("contiguous", 2, 8) == np.arange(8, 24).reshape(2, 8)).all()
    assert (assigned("random", 2, 8, seed=0) != assigned("random", 2, 8, seed=1)).any()


def test_more_subcarriers_than_exist_are_refused():
    with pytest.raises(InputError, match=r"users\.subcarriers.*need 33, but ofdm\.subcarriers is"):
        point(UPLINK, {"users.subcarriers": 11})


def test_users_interfere_as_the_dirichlet_kernel_says():
    setup = point(UPLINK, {"snr_db": 100, "cfo.max": 0.4})
    observation, truth = frames(setup, 1)
    sent, response = observation.told(truth.labels).symbols[0, 2], truth.gains[:, 2].response()
    shifts = np.arange(32) - np.arange(32)[:, None]
    kernels = mu(response.cfo[0, :, :, None, None] + shifts, 32)
    expected = np.einsum("rtmn,rtn->rm", kernels, response.spectra[0, :, :, 0] * sent)
    np.testing.assert_allclose(to_subcarriers(observation.received[0, 2]), expected, atol=1e-4)


def test_each_user_arrives_with_its_own_power_over_the_same_noise():
    setup = point(UPLINK, {"users.powers_db": [7, 0, -5], "cfo": None, "snr_db": 10})
    observation, _ = frames(setup, 300)
    received = (abs(to_subcarriers(observation.received)) ** 2).mean(axis=(1, 2))
    for user, gain in {0: 10**0.7, 1: 1, 2: 10**-0.5, -1: 0}.items():
        powers = received[observation.owner == user].reshape(300, -1).mean(axis=1)
        assert_agrees((powers.mean(), powers.std() / np.sqrt(300)), 2 * (gain + 0.1))


def test_metrics_per_user_average_to_the_overall_ones():
    changes = {"users.powers_db": [10, 0, -10], "snr_db": 10, "trials": 8, "cfo.max": 0.02}
    results = run(SMALL_UPLINK, changes)
    for metric in ("ber", "mse_gain", "mae_cfo"):
        assert results[f"{metric}_by_user"].mean() == pytest.approx(results[metric][0])
    assert (np.diff(results["ber_by_user"][0]) > 0).all()
