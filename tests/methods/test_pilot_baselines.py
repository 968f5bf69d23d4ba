"""`ls`, `kalman`, `genie_kalman` and `pcrlb`, on birth-death fading and beyond it."""

import numpy as np
import pytest

from ofdmsim.errors import InputError
from tests.methods.dense.random_set import pilot_model
from tests.methods.random_sets import MIMO, estimating
from tests.setups import assert_agrees, figure, frames, point, run

BASELINES = estimating(ls="ls", kalman="kalman")
WIDE = {"trials": 8, "antennas": {"tx": 2, "rx": 2}, "frame": {"symbols": 10}, "snr_db": 20}


@pytest.mark.parametrize("snr_db", [-10, 50])
def test_ls_errs_by_taps_times_noise_over_pilots(snr_db):
    results = run(MIMO, BASELINES | {"snr_db": snr_db, "frame.symbols": 20})
    assert_agrees(figure(results, "mse_channel", "ls"), 4 * 2 * 10 ** (-snr_db / 10) / 8)


def test_ls_is_the_pseudo_inverse_for_random_pilots():
    setup = point(WIDE | BASELINES, {"channel": {"profile": "urban4", "fdT": 0.01}})
    observation, truth = frames(setup, 1)
    gains = setup.receivers["ls"].receive(observation, truth).gains
    for k, (pilots, matrix) in enumerate(pilot_model(observation)):
        np.testing.assert_allclose(gains[0, k, 0].ravel(), np.linalg.pinv(matrix) @ pilots)


def test_nearly_coincident_paths_do_not_blow_up_the_noise():
    channel = {"profile": "tdl_a", "delay_spread_ns": 300, "fading": "gauss_markov", "fdT": 0.01}
    results = run(WIDE | BASELINES, {"channel": channel, "snr_db": [-10, 20, 50], "trials": 4})
    ls, kalman = results["mse_channel"].T
    noise = 2 * 10 ** (-results.axes["snr_db"] / 10)
    assert (kalman < ls).all() and (ls < noise).all()
    assert (results["mse_gain"][1:] < 1 / 23).all()  # better than guessing zero


@pytest.mark.parametrize(
    ("estimator", "changes"),
    [
        ("kalman", {"channel": {"profile": "gsm_tu6", "fading": "gauss_markov", "memory": 0.95}}),
        ("genie_kalman", {"users": {"count": 2, "powers_db": [0, -10]}}),
        ("genie_kalman", {"channel.delay_drift": 0.05}),
    ],
)
def test_errors_are_as_large_as_the_bound_says(estimator, changes):
    short = {"frame": {"symbols": 12, "pilots": 8}, "trials": 48, "bounds": ["pcrlb"]}
    results = run(MIMO, estimating(filter=estimator) | short | changes)
    for metric in ("mse_channel", "mse_gain", "mse_gain_predicted"):
        excess = np.array([np.subtract(*results.trial(metric, trial)) for trial in range(48)])
        assert_agrees((excess.mean(), excess.std() / np.sqrt(48)), 0.0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"users": {"count": 2}},
        {"frame.training_symbols": 2, "frame.pilots": 0, "channel.fdT": 0.001},
        {"receivers.ls.data_aided": True, "receivers.kalman.data_aided": True},
    ],
)
def test_jakes_fading_is_tracked_with_a_fair_error_variance(changes):
    setup = point(WIDE | BASELINES | {"channel": {"profile": "urban4", "fdT": 0.02}}, changes)
    observation, truth = frames(setup)
    true = truth.gains.coefficients[..., 0]
    errors = {}
    for name, receiver in setup.receivers.items():
        estimate = receiver.receive(observation, truth)
        errors[name] = (abs(estimate.gains[..., 0] - true) ** 2).sum(axis=-1).mean()
    assert errors["kalman"] < errors["ls"] < 0.03
    assert 0.5 < estimate.error_variance.mean() / (2 * errors["kalman"]) < 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (estimating(a="ls") | {"frame.pilots": 4}, "too few pilots.*frame.pilots to 8.*'kalman'"),
        (estimating(a="kalman") | {"frame.pilots": 4}, "too few pilots.*training_symbols"),
        (estimating(a="kalman") | {"frame.pilots": 0}, "needs known symbols"),
        (BASELINES | {"bounds": ["pcrlb"], "channel": {"fdT": 0.1}}, "Markov block fading"),
        (BASELINES | {"bounds": ["pcrlb"], "cfo": {"value": 0.1}}, "without an offset"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        point(MIMO, changes)


@pytest.mark.parametrize(
    "grid",
    [
        {"frame": {"symbols": 14, "pilots": 0}},
        {"frame": {"symbols": 14, "pilots": 0, "training_symbols": 1}},
        {"frame": {"symbols": 14, "pilot_symbols": [3]}},
        {"nr": {"prbs": 3, "mcs": 4}},
    ],
)
def test_ls_that_is_told_the_data_fits_every_symbol(grid):
    """No symbol's gain says anything of the next, so a symbol left out would err by its power."""
    link = {"trials": 2, "snr_db": 30, "channel": {"fading": "gauss_markov", "memory": 0}}
    results = run(link | grid, {"receivers": {"ls": {"data_aided": True}}})
    assert results["mse_channel"].item() < 1e-3
