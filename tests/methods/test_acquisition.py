from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.errors import InputError
from ofdmsim.methods.bem_ekf import BemFilter
from ofdmsim.receiver.bem import (
    Training,
    acquire,
    acquire_at,
    expand,
    fit,
    joint_factor,
    joint_rank,
)
from tests.methods.dense.acquisition import BatchMap, DenseFrame
from tests.methods.em_setups import ACQUISITION, PHASES, SHORT
from tests.setups import frames, point, run

MIMO = {"antennas": {"tx": 2, "rx": 2}}
STARTS = {
    "em": {"estimator": "em"},
    "map": {"estimator": "map"},
    "ekf from em": {"estimator": "bem_ekf", "acquisition": "em"},
    "ekf from map": {"estimator": "bem_ekf", "acquisition": "map"},
}


def receive(changes, **options):
    setup = point(SHORT, changes | {"receivers.em": {"estimator": "em"} | options})
    observation, truth = frames(setup)
    observation = replace(observation, wanted_traces=setup.traces)
    return observation, setup.receivers["em"].receive(observation, truth)


def training_of(observation):
    return Training(observation, expand(observation.model.fading, "poly", 3, 32, 36, 32))


@pytest.mark.parametrize("estimator", ["em", "map"])
@pytest.mark.parametrize(
    "changes", [{"cfo.phase": "per_symbol"}, {}, MIMO, {"ebn0_db": 50}], ids=str
)
def test_gains_and_offset_are_those_of_the_dense_joint_gaussian(estimator, changes):
    observation, estimate = receive(changes, estimator=estimator)
    noise = training_of(observation).noise_variance
    for trial, received in enumerate(observation.received):
        dense = DenseFrame(observation.model, observation.symbols[trial])
        prior, cfo = dense.bem_prior(3, estimator == "em"), estimate.cfo[trial, 0, 0, 0]
        antennas = np.swapaxes(received, 0, 1)
        for rx, samples in enumerate(antennas):
            gains = estimate.gains[trial, :, rx] @ estimate.channel.basis
            expected = dense.gains(prior, cfo, noise, samples)
            np.testing.assert_allclose(gains.reshape(expected.shape), expected, atol=1e-6)
        below, at, above = (
            sum(dense.log_likelihood(prior, cfo + change, noise, one) for one in antennas)
            for change in (-1e-4, 0, 1e-4)
        )
        assert at > max(below, above)


def test_the_forward_pass_sees_only_the_past():
    observation, estimate = receive({}, smoothing=False)
    noise, cfo = training_of(observation).noise_variance, estimate.cfo[0, 0, 0, 0]
    for count in (2, 3, 4):
        dense = DenseFrame(observation.model, observation.symbols[0, :count])
        last = dense.gains(dense.bem_prior(3, True), cfo, noise, observation.received[0, :count])
        gains = estimate.gains[0, count - 1, 0, 0] @ estimate.channel.basis
        np.testing.assert_allclose(gains, last[-1], atol=1e-6)


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize(("cfo", "ebn0_db"), [(0.35, 20), (1.6, 20), (0.9, -10)])
def test_the_likelihood_never_falls(phase, accelerated, cfo, ebn0_db):
    changes = {"cfo": {"value": cfo, "phase": phase}, "ebn0_db": ebn0_db}
    changes["frame"] = {"symbols": 2, "training_symbols": 2}
    observation, estimate = receive(changes, accelerated=accelerated, iterations=12)
    noise = training_of(observation).noise_variance
    for trial, path in enumerate(estimate.traces["cfo_by_iteration"].values):
        dense = DenseFrame(observation.model, observation.symbols[trial])
        prior = dense.bem_prior(3, True)
        values = [
            dense.log_likelihood(prior, nu, noise, observation.received[trial]) for nu in path
        ]
        assert np.diff(values).min() > -1e-7 and values[-1] > values[0]


def test_map_finds_the_offset_of_the_papers_batch_form():
    observation, estimate = receive({"cfo.phase": "per_symbol"}, estimator="map")
    batch = BatchMap(observation.model, observation.symbols.shape[1])
    for symbols, received, cfo in zip(
        observation.symbols, observation.received, estimate.cfo, strict=True
    ):
        assert batch.estimate(symbols[:, 0], received[:, 0])[0] == pytest.approx(
            cfo.mean(), abs=0.003
        )


def test_plain_and_accelerated_iterations_end_in_the_same_place():
    changes = {"cfo.phase": "per_symbol"} | MIMO
    plain, fast = (receive(changes, accelerated=flag)[1] for flag in (False, True))
    np.testing.assert_allclose(plain.cfo, fast.cfo, atol=1e-5)


def test_each_q_function_peaks_at_the_next_offset():
    changes = {"cfo.phase": "per_symbol", "traces": ["q_function"]}
    _, estimate = receive(changes, accelerated=False, iterations=6, cfo_range=0.5)
    q, path = estimate.traces["q_function"], estimate.traces["cfo_by_iteration"].values
    peaks = q.axes["candidate_cfo"][q.values.argmax(axis=-1)]
    np.testing.assert_allclose(peaks[:, :-1], path[:, 1:], atol=0.003)
    assert q.values.max() < 0


def test_derivatives_in_the_offset_match_finite_differences():
    training = training_of(frames(point(SHORT, MIMO))[0])
    cfo, step = np.full((3, 1), 0.3), 1e-5
    below, at, above = (fit(training, training.smoother, cfo + d) for d in (-step, 0, step))
    np.testing.assert_allclose(at.gradient, (above.value - below.value) / (2 * step), rtol=1e-4)
    np.testing.assert_allclose(
        at.information, (below.gradient - above.gradient) / (2 * step), rtol=1e-4
    )
    below, at, above = (acquire_at(training, training.smoother, cfo + d) for d in (-step, 0, step))
    change = (above.gains - below.gains)[:, -1] / (2 * step)
    np.testing.assert_allclose(at.last_derivative, change, atol=1e-4)


@pytest.mark.parametrize("batch", [False, True])
def test_the_tracker_starts_with_errors_as_large_as_its_covariance_says(batch):
    changes = {
        "trials": 300,
        "frame": {"symbols": 2, "training_symbols": 2},
        "cfo.phase": "per_symbol",
    }
    observation, truth = frames(point(SHORT, changes | MIMO))
    training = training_of(observation)
    posterior = training.batch_posterior("poly", 32) if batch else training.smoother
    acquired = acquire(training, posterior, None)
    state = BemFilter(observation.model, training.expansion, tracks_cfo=True).resume(acquired)
    true = truth.gains.coefficients[:, -1, ..., :3].reshape(300, -1)
    errors = np.c_[true - state.mean[:, 0, :-1], np.sqrt(2) * (0.35 - acquired.cfo[:, 0])]
    ratios = np.abs(errors) ** 2 / np.diagonal(state.covariance[:, 0], axis1=1, axis2=2).real
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4 * ratios.std(axis=0) / np.sqrt(300))


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize(
    "changes",
    [
        {"cfo.value": -1.9},
        MIMO | {"cfo.value": 1.4},
        {"antennas": {"rx": 2}, "cfo.value": None, "cfo.max": 5},
        {"users": {"count": 2}, "antennas": {"rx": 2}, "frame.pilot_spacing": 2},
        {"cfo.drift": {"variance": 1e-5}},
        {"channel.fdT": 0, "frame.symbols": 40},
        {"channel.fading": "gauss_markov", "channel.fdT": 0.01},
        {"channel.fading": "none", "channel.fdT": None},
        {"cfo": None},
        {"ebn0_db": 50, "ofdm.modulation": "16qam"},
    ],
    ids=str,
)
def test_tracks_on_from_the_training(phase, changes):
    frame = {"symbols": 10, "training_symbols": 2}
    base = {"ebn0_db": 30, "frame": frame, "channel.fdT": 0.05, "cfo.phase": phase}
    results = run(SHORT, base | {"receivers": STARTS} | changes)
    assert results["ber"].max() < 0.01 and results["mse_channel"].max() < 0.01
    assert "cfo" in changes or results["mse_cfo"].max() < 1e-3


def test_the_papers_tracker_keeps_the_acquired_offset_and_a_real_oscillators_refines_it():
    frame = {"frame": {"symbols": 30, "training_symbols": 2}, "trials": 8}
    kept = receive(frame | {"cfo.phase": "per_symbol"})[1].cfo
    assert np.ptp(kept, axis=1).max() == 0
    errors = np.mean((receive(frame)[1].cfo - 0.35) ** 2, axis=(0, 2, 3))
    assert errors[-1] < errors[0] / 2


def test_acquisition_locks_where_the_filter_alone_does_not():
    receivers = {"alone": {"estimator": "bem_ekf"}, "started": STARTS["ekf from em"]}
    results = run(SHORT, {"frame.symbols": 12, "cfo.value": 1.8, "receivers": receivers})
    assert results["ber"][0] > 0.3 and results["ber"][1] < 0.03


@pytest.mark.parametrize("phase", PHASES)
def test_map_acquires_across_two_subcarriers(phase):
    changes = {"cfo": {"max": 2, "phase": phase}, "channel.fdT": 0.15, "trials": 100}
    setup = point(ACQUISITION, changes | {"receivers.em": {"estimator": "map", "cfo_range": 3}})
    observation, truth = frames(setup)
    errors = setup.receivers["em"].receive(observation, truth).cfo - truth.cfo
    assert np.mean(np.abs(errors) < 0.05) >= 0.99


@pytest.mark.parametrize("name", STARTS)
def test_a_trial_does_not_depend_on_its_batch(name):
    setup = point(SHORT, {"frame.symbols": 7, "receivers.em": STARTS[name], "ebn0_db": 5})
    observation, truth = frames(setup)
    together = setup.receivers["em"].receive(observation, truth)
    alone = setup.receivers["em"].receive(observation[1:2], truth[1:2])
    np.testing.assert_allclose(alone.gains[0], together.gains[1], atol=1e-6)


def test_told_data_serve_as_training_when_there_is_none():
    aided = {"estimator": "em", "data_aided": True}
    told = run(SHORT, {"frame.training_symbols": 0, "receivers.em": aided})
    assert told["mse_cfo"][0] < 1e-3 and told["ber"][0] < 0.03


@pytest.mark.parametrize(("doppler", "symbols"), [(0, 5), (0.01, 50), (0.1, 2), (0.1, 50), (1, 20)])
def test_the_rank_that_sizes_a_batch_is_about_right(doppler, symbols):
    fading = point(SHORT, {"channel.fdT": doppler}).model.fading
    rank = joint_factor(fading, "poly", 12, symbols, 36, 32).shape[-1]
    assert 0.8 * rank <= joint_rank(fading, 12, symbols) <= 1.5 * rank


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"frame.training_symbols": 0}, "frame.training_symbols"),
        (MIMO | {"cfo.value": [[0.1, 0.2], [0.3, 0.4]]}, "each sees 2"),
        ({"users": {"count": 4}, "cfo": {"max": 0.3}}, "each sees 4"),
    ],
)
def test_refuses_what_it_cannot_acquire(name, changes, reason):
    with pytest.raises(InputError, match=reason):
        point(SHORT, changes | {"receivers.em": STARTS[name]})


@pytest.mark.parametrize(
    ("receiver", "reason"),
    [
        (STARTS["map"], "unknowns at once"),
        (STARTS["ekf from em"] | {"known_cfo": True}, "cannot be combined"),
        ({"estimator": "bem_ekf", "cfo_range": 2}, "only with acquisition"),
    ],
)
def test_refuses_options_that_cannot_be_met(receiver, reason):
    frame = {"symbols": 9000, "training_symbols": 9000}
    with pytest.raises(InputError, match=reason):
        point(SHORT, {"frame": frame, "receivers.em": receiver})
