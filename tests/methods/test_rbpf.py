"""`rbpf` and `per_tap`."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.errors import InputError
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.methods.random_set.guided import fit
from ofdmsim.methods.random_set.kalman import Cloud
from ofdmsim.methods.random_set.rbpf import mean_response, read_out
from ofdmsim.numerics.filtering import Gaussian
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.pilots import Pilots, read_pilots, taps_are_orthogonal
from tests.methods.dense.random_set import enumerate_histories
from tests.methods.random_sets import MIMO, estimating, rbpf, uniform_profile
from tests.setups import frames, point, run

TINY = MIMO | {
    "snr_db": 3,
    "ofdm": {"subcarriers": 8, "cyclic_prefix": 2},
    "antennas": {"tx": 1, "rx": 1},
    "frame": {"symbols": 4, "pilots": 2},
    "channel": {
        "profile": {"delays_samples": [0, 1], "powers_db": [0, -3]},
        "fading": "birth_death",
        "birth": 0.2,
        "death": 0.3,
        "memory": 0.9,
    },
}
COUPLED = {"channel.profile.delays_samples": [0, 0.6]}
REPEATS = 16


def repeated(setup):
    """One frame many times over, each with draws of its own."""
    observation, _ = frames(setup, REPEATS)
    same = {key: getattr(observation, key)[[0] * REPEATS] for key in ("received", "symbols")}
    return replace(observation, **same)


def assert_unbiased(values, expected):
    error = np.sqrt(values.var(axis=0, ddof=1) / len(values))
    assert (abs(values.mean(axis=0) - expected) < 4 * error).all() and error.max() < 0.01


def test_the_per_tap_filter_equals_the_enumeration():
    setup = point(TINY, estimating(exact="per_tap"))
    observation, truth = frames(setup, 1)
    weights, live, means, variances = enumerate_histories(observation)
    estimate = setup.receivers["exact"].receive(observation, truth)
    np.testing.assert_allclose(estimate.gains[0, -1].ravel(), weights @ means, atol=1e-13)
    spread = weights @ (variances + abs(means - weights @ means) ** 2)
    assert estimate.error_variance[0, -1] == pytest.approx(spread.sum(), abs=1e-13)
    assert (estimate.live[0, -1].ravel() == (weights @ live > 0.5)).all()


@pytest.mark.parametrize("pilots", [{}, COUPLED], ids=["orthogonal", "coupled"])
@pytest.mark.parametrize("proposal", ["optimal", "one_change", "guided", "bootstrap"])
def test_particles_agree_with_the_enumeration(proposal, pilots):
    setup = point(TINY, pilots | estimating(rbpf=rbpf(proposal=proposal, particles=2000)))
    assert taps_are_orthogonal(setup.model) == (not pilots)
    observation = repeated(setup)
    weights, live, means, _ = enumerate_histories(observation, proposal == "one_change")
    *_, cloud = setup.receivers["rbpf"].estimator.clouds(observation)
    assert_unbiased(cloud.average(cloud.mean)[:, 0, 0], weights @ means)
    assert_unbiased(cloud.average(cloud.live)[:, 0, 0], weights @ live)


def test_both_filters_of_drifting_delays_find_the_same_posterior_mean():
    """The bootstrap filter is exact in the limit; the guided one linearises and pools."""
    drifting = {"channel.delay_drift": 0.05, "frame.pilots": 4, "snr_db": 8}
    receivers = estimating(guided=rbpf(), bootstrap=rbpf(proposal="bootstrap", particles=2000))
    setup = point(TINY, drifting | receivers)
    observation = repeated(setup)
    guided, bootstrap = (r.estimator.estimate(observation, None) for r in setup.receivers.values())
    gap = (guided.channel.coefficients - bootstrap.channel.coefficients).mean(axis=0)
    assert (abs(gap) ** 2).mean() < 0.05 * bootstrap.error_variance.mean()


def test_laplace_evidence_equals_the_integral_over_the_delay():
    frequency, noise, ones = np.arange(8) / 8 - 0.5, 0.01, np.ones((1, 8), complex)
    received = np.exp(0.3j - 2j * np.pi * frequency * 1.3)
    received += np.sqrt(noise) * complex_normal(np.random.default_rng(0), (8,))
    prior = Gaussian(np.array([0, 0, 1.2]), np.diag([0.5, 0.5, 0.04]))
    fitted = fit(prior, prior.mean, Pilots(received, ones, frequency, noise), (0, 3), 5)
    delays, step = np.linspace(0, 3, 3001, retstep=True)
    matched = np.exp(2j * np.pi * np.outer(delays, frequency)) @ received
    log_fit = (abs(matched) ** 2 / (8 + noise) - (abs(received) ** 2).sum()) / noise
    log_fit -= np.log(1 + 8 / noise) + (delays - 1.2) ** 2 / 0.08 + np.log(0.08 * np.pi) / 2
    assert fitted.log_evidence == pytest.approx(logsumexp(log_fit) + np.log(step), abs=0.02)
    assert fitted.posterior.mean[2] == pytest.approx(delays[log_fit.argmax()], abs=2e-3)


def test_the_read_outs_follow_their_definitions():
    generator, noise, picks = np.random.default_rng(0), 0.3, set()
    live = generator.random((40, 30, 3)) < 0.5
    mean, variance = live * complex_normal(generator, live.shape) / 3, live * 0.05
    cloud = Cloud(generator.dirichlet(np.ones(30), 40), live, mean, variance)
    read = {rule: read_out(cloud, rule, noise)[0] for rule in ("gmap1", "gmap2", "gmap3")}
    for row, weights in enumerate(cloud.weights):
        pools = []
        for mask in np.unique(live[row], axis=0):
            own = weights * (live[row] == mask).all(axis=-1)
            centre = own @ mean[row] / own.sum()
            spread = own @ (variance[row] + abs(mean[row] - centre) ** 2) / own.sum()
            pools.append((own.sum(), mask.sum(), own.sum() / (np.pi * spread[mask]).prod(), centre))
        count = np.bincount(live[row].sum(axis=-1), weights).argmax()
        scores = {
            "gmap1": [peak * (size == count) for _, size, peak, _ in pools],
            "gmap2": [peak * (np.pi * noise) ** n / math.factorial(n) for _, n, peak, _ in pools],
            "gmap3": [mass for mass, *_ in pools],
        }
        for rule, values in scores.items():
            np.testing.assert_allclose(read[rule][row], pools[np.argmax(values)][-1], atol=1e-12)
        picks.add(len({np.argmax(values) for values in scores.values()}))
    assert 3 in picks  # the rules do differ here


def test_responses_are_averaged_without_loss():
    generator, shape = np.random.default_rng(0), (1, 1, 1, 5, 8)
    delays, gains = generator.uniform(0, 3, shape), complex_normal(generator, shape)
    delays[..., :2] = 0, 3
    cloud = Cloud(np.full(shape[:-1], 0.2), gains != 0, gains, np.zeros(shape), delays)
    direct = (gains[..., None] * delay_signatures(delays, 64)).reshape(5, 2, 4, 64).sum((0, 2)) / 5
    response, _ = mean_response(cloud, point(MIMO).model)
    assert (abs(response - direct) ** 2).mean() < 1e-10


def test_with_paths_that_never_vanish_every_filter_is_the_kalman_filter():
    receivers = estimating(k="kalman", a=rbpf(), b=rbpf(proposal="bootstrap"), c="per_tap")
    steady = {"channel.birth": 0, "channel.death": 0, "frame.symbols": 5, "trials": 2}
    errors = run(MIMO, receivers | steady)["mse_channel"]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-6)


VARIED = [
    {"users": {"count": 2, "assignment": "interleaved", "powers_db": [0, -6]}},
    {"users": {"count": 2, "assignment": "contiguous"}, "frame.pilot_sequence": "random"},
    {"users": {"count": 3, "subcarriers": 16}, "ofdm.modulation": "16qam"},
    {"frame.training_symbols": 2},
    {"frame.training_symbols": 1, "frame.pilots": 0},
    {"frame.pilots": 64, "cfo": {"max": 0.01}},
    {"antennas": {"tx": 1, "rx": 3}, "channel.profile": "gsm_tu6", "frame.pilots": 16},
    {"channel.birth": 1, "channel.death": 1, "channel.memory": 1},
]


@pytest.mark.parametrize("changes", VARIED)
def test_orthogonality_is_claimed_exactly_when_it_holds(changes):
    setup = point(MIMO, changes | {"frame.symbols": 3})
    holds = True
    for pilots in read_pilots(frames(setup, 2)[0]):
        gram = pilots.information(setup.model.profile.delays).matrix * pilots.noise_variance
        holds &= pilots.count and np.allclose(gram, pilots.count * np.eye(gram.shape[-1]))
    assert taps_are_orthogonal(setup.model) == holds


@pytest.mark.parametrize(
    ("changes", "drift"),
    [(changes, 0) for changes in VARIED]
    + [
        pytest.param(changes, 0.02, marks=[pytest.mark.verify] if index % 3 else [])
        for index, changes in enumerate(VARIED)
    ],
)
def test_any_scenario_gives_finite_figures_whatever_the_batch(changes, drift):
    proposals = ["guided", "bootstrap", *([] if drift else ["one_change"])]
    receivers = {name: rbpf(proposal=name, particles=5) for name in proposals}
    receivers |= {"aided": rbpf(particles=1, data_aided=True), "genie": "genie_kalman"}
    for snr_db in (-10, 50):
        small = {"frame.symbols": 3, "channel.delay_drift": drift, "snr_db": snr_db}
        setup = point(MIMO, changes | small | estimating(**receivers))
        both, alone = (simulate_batch(setup, trials, setup.names) for trials in ([0, 1], [1]))
        for name in setup.names:
            errors = both[name]["mse_channel"].values
            assert np.isfinite(errors).all()
            assert errors[1] == pytest.approx(alone[name]["mse_channel"].values[0], rel=1e-6)


MANY = {"frame": {"pilots": 64}, "channel.profile": uniform_profile(16)}


@pytest.mark.parametrize(
    ("receiver", "changes", "message"),
    [
        (rbpf(proposal="optimal"), MANY, r"enumerate 2\^32 sets.*'guided'"),
        (rbpf(proposal="one_change", particles=5000), MANY, "enumerate 33 sets.*fewer particles"),
        (rbpf(particles=100_000), MANY, "GB of memory.*use fewer"),
        (rbpf(), {"frame.pilots": 4}, "too few pilots.*frame.pilots to 8"),
        (rbpf(), {"channel": {"fdT": 0.1}}, "needs channel.fading 'birth_death'.*'kalman'"),
        (rbpf(proposal="optimal"), {"channel.delay_drift": 0.01}, "'guided' or 'bootstrap'"),
        (rbpf(readout="gmap1"), {"channel.delay_drift": 0.01}, "use 'mean'"),
        ("per_tap", {"frame.pilot_sequence": "random"}, "measured alone.*'rbpf'"),
        ({"estimator": "per_tap", "data_aided": True}, {}, "data are not orthogonal"),
    ],
)
def test_refusals(receiver, changes, message):
    with pytest.raises(InputError, match=message):
        point(MIMO, estimating(a=receiver) | changes)
