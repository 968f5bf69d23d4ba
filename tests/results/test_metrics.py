from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.channel.model import Channel
from ofdmsim.receiver.records import Estimate
from ofdmsim.receiver.scoring import measure
from ofdmsim.results.intervals import summarise
from ofdmsim.results.metrics import reduce_errors
from tests.setups import SMALL, frames, point, run


def everywhere(channel):
    """H at every sample and subcarrier."""
    ramp = np.exp(2j * np.pi * channel.cfo[..., None] * np.arange(32) / 32)
    return (channel.basis.T @ channel.response().spectra) * ramp[..., None]


def test_errors_equal_their_definitions():
    setup = point(SMALL, {"cfo": {"value": [[0.1, 0.2], [0, -0.1]]}, "ebn0_db": 5})
    observation, truth = frames(setup)
    estimate = setup.receivers["ekf"].receive(observation, truth)
    errors = measure(estimate, truth, observation)
    true_gains = truth.gains.coefficients @ truth.gains.basis
    expected = {
        "mse_gain": estimate.gains @ estimate.channel.basis - true_gains,
        "mse_gain_predicted": estimate.predicted_gains @ estimate.channel.basis - true_gains,
        "mse_channel": everywhere(estimate.channel) - everywhere(truth.gains),
        "mse_cfo": estimate.cfo - truth.cfo,
    }
    for name, error in expected.items():
        mean = (abs(error) ** 2).reshape(3, 6, -1).mean(axis=-1)
        np.testing.assert_allclose(errors[name][..., 0], mean, rtol=1e-9)
    sent = setup.model.waveform.constellation.points[truth.labels]
    flips = (sent.real * estimate.symbols.real < 0) * 1 + (sent.imag * estimate.symbols.imag < 0)
    assert errors["bit_errors"].sum() == flips[observation.data].sum() > 0
    assert (errors["bits"] == 2 * 24 * 2).all()


def test_a_response_given_by_subcarrier_is_scored_alike():
    observation, truth = frames(point(SMALL))
    middle = Channel.from_frequency_response(everywhere(truth.gains)[..., 16, :])
    error = measure(Estimate(middle), replace(truth, cfo=None), observation)["mse_channel"]
    expected = abs(everywhere(middle) - everywhere(truth.gains)) ** 2
    np.testing.assert_allclose(error[..., 0], expected.mean(axis=(2, 3, 4, 5)))


def test_warm_up_and_training_are_left_out():
    frame = {"symbols": 6, "training_symbols": 3, "warmup_symbols": 2}
    results = run(SMALL, {"frame": frame, "traces": ["mse_gain_by_symbol"]})
    assert results["bits"][0] == 3 * 3 * 96
    assert results["mse_gain"][0] == pytest.approx(results["mse_gain_by_symbol"][0, 2:].mean())


def test_no_errors_bound_only_the_share_of_trials_with_errors():
    interval = summarise("ber", np.zeros(10))
    assert (interval.mean, interval.low) == (0, 0)
    assert interval.high == pytest.approx(1 - 0.025**0.1)
    assert summarise("mse_cfo", np.zeros(10)).high == np.inf


def test_one_trial_gives_no_interval_and_equal_trials_no_width():
    assert np.isnan(summarise("mse_gain", np.array([0.3])).high)
    interval = summarise("mse_gain", np.full(5, 0.3))
    assert interval.low == pytest.approx(0.3) and interval.high == pytest.approx(0.3)


@pytest.mark.parametrize(("name", "shape"), [("mse_cfo", 0.5), ("mse_gain", 50), ("cfo", 50)])
def test_intervals_cover_skewed_and_tame_means(name, shape):
    interval = summarise(name, np.random.default_rng(0).gamma(shape, 1 / shape, (16, 4000)))
    coverage = np.mean((interval.low < 1) & (interval.high > 1))
    assert coverage > 0.94 and (shape < 1 or coverage < 0.99)  # a skewed mean's limit may be open


def test_a_trace_by_symbol_and_user_keeps_both_axes():
    errors = {"bit_errors": np.arange(12.0).reshape(2, 3, 2), "bits": np.full((2, 3, 2), 20.0)}
    trace = reduce_errors(errors, 1, frozenset({"ber_by_symbol_by_user"}))["ber_by_symbol_by_user"]
    assert list(trace.axes) == ["symbol", "user"]
    np.testing.assert_allclose(trace.values, errors["bit_errors"] / 20)
