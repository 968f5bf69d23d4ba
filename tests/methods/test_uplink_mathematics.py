"""The uplink filters' steps against the paper's sample-sized equations."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import softmax

from ofdmsim.methods.ofdma.filters import (
    JointFilter,
    JointState,
    OffsetParticles,
    ParticleBank,
    SchmidtBank,
    independent,
    likelihood,
    source_views,
)
from ofdmsim.methods.ofdma.model import OFFSET, TAPS, UplinkMeasurement, UplinkModel
from ofdmsim.numerics.filtering import Gaussian
from ofdmsim.numerics.linear_algebra import real_vector
from tests.methods.dense import ofdma as dense
from tests.methods.dense.ekf import dft_matrix
from tests.setups import frames, point

SIZE = 10  # of a source's state, whose last entry is idle


def situation(changes=None, spread=1e-3):
    """One symbol at one antenna, and a belief about three users that lies near the truth."""
    lone = {"antennas.rx": 1, "receivers.it.detector": "none", "cfo.max": 0.3}
    setup = point(dense.SMALL_UPLINK, lone | (changes or {}))
    observation, truth = frames(setup, 1)
    uplink, generator = UplinkModel(setup.model), np.random.default_rng(1)
    roots = generator.normal(size=(3, SIZE, SIZE)) * np.sqrt(spread / SIZE)
    roots[:, -1] = 0
    taps = truth.gains.coefficients[0, 0, 0].reshape(3, -1)
    mean = real_vector(np.column_stack([taps, truth.cfo[0, 0, 0, ::2]]))
    mean = mean + roots @ generator.normal(size=SIZE)
    belief = Gaussian(mean[None, None], (roots @ roots.swapaxes(1, 2))[None, None])
    received, symbols = observation.received[:, 0], observation.symbols[:, 0]
    delays = setup.model.profile.delays
    return SimpleNamespace(
        uplink=uplink,
        belief=belief,
        measure=lambda variance=None: UplinkMeasurement.of(
            uplink, belief, received, symbols, variance
        ),
        received=received[0, 0],
        data=[dense.data_matrix(own, delays) for own in symbols[0].reshape(3, 2, -1)],
        means=mean[:, :-1],
        covariances=belief.covariance[0, 0, :, :-1, :-1],
        noise=setup.model.noise_variance,
    )


def test_the_measurement_jacobian_matches_finite_differences():
    case = situation()
    tangent = case.measure().tangent(case.belief.mean)
    jacobian = np.kron(tangent.jacobian[0, 0].T, [1, 1j]).reshape(32, 3, SIZE)
    for user, (data, mean) in enumerate(zip(case.data, case.means, strict=True)):
        analytic = dense.stack(jacobian[:, user, :-1]) * np.sqrt(case.noise / 2)
        np.testing.assert_allclose(analytic, dense.jacobian(data, mean), atol=1e-7)


@pytest.mark.parametrize(
    ("phase", "step"), [("continuous", 2 * np.pi * 36 / 32), ("per_symbol", 0)]
)
def test_the_transition_and_its_jacobian(phase, step):
    case = situation({"cfo.phase": phase, "channel.fdT": None, "channel.memory": 0.9})
    uplink, mean = case.uplink, case.belief.mean[0, 0, 1]
    turned = 0.9 * np.exp(1j * step * mean[OFFSET]) * mean[TAPS].view(complex)
    np.testing.assert_allclose(
        uplink.advance(mean), [*turned.view(float), 0.9999 * mean[OFFSET], 0]
    )
    numeric = dense.differences(uplink.advance, mean)
    np.testing.assert_allclose(uplink.transition(mean)[:, :-1], numeric[:, :-1], atol=1e-7)
    taps = np.tile(np.repeat([0.6, 0.4], 2), 2) * (1 - 0.9**2) / 2
    np.testing.assert_allclose(uplink.process_covariance[1], np.diag([*taps, 1e-5, 0]))


def test_the_joint_prediction_is_f_p_f_plus_q():
    case = situation()
    uplink, root = case.uplink, np.random.default_rng(0).normal(size=(3 * SIZE, 3 * SIZE))
    joint = Gaussian(independent(case.belief).mean, (root @ root.T)[None, None])
    f = block_diag(*uplink.transition(case.belief.mean)[0, 0])
    expected = f @ root @ root.T @ f.T + block_diag(*uplink.process_covariance)
    np.testing.assert_allclose(
        JointState(uplink).predict(joint).covariance[0, 0], expected, atol=1e-10
    )


@pytest.mark.parametrize("cross_covariances", [False, True])
def test_the_schmidt_bank_equals_the_papers_equations(cross_covariances):
    case = situation()
    bank = SchmidtBank(case.uplink, cross_covariances)
    active = np.arange(3 * SIZE) % SIZE < SIZE - 1
    state = bank.update(independent(case.belief), case.measure(), 0)  # builds up cross terms
    after = bank.update(state, case.measure(), 1)

    def parts(joint, user):
        means, blocks = vars(bank.belief(joint)).values()
        rows = joint.covariance[0, 0][np.ix_(active, active)].reshape(3, SIZE - 1, 3, SIZE - 1)
        cross = np.delete(rows[user], user, axis=1).reshape(SIZE - 1, -1)
        return means[0, 0, :, :-1], blocks[0, 0, :, :-1, :-1], cross

    for user in range(3):
        before = parts(state, user)
        expected = dense.schmidt_update(user, case.received, case.data, *before, case.noise)
        means, blocks, cross = parts(after, user)
        np.testing.assert_allclose(means[user], expected[0], atol=1e-9)
        np.testing.assert_allclose(blocks[user], expected[1], atol=1e-11)
        np.testing.assert_allclose(cross, expected[2] * cross_covariances, atol=1e-11)
        assert (abs(before[2]).max() > 1e-6) == cross_covariances


def test_impossible_cross_covariances_leave_no_negative_variance():
    case = situation()
    joint = independent(case.belief)
    roots = [np.linalg.cholesky(block) for block in case.covariances]
    joint.covariance[0, 0, : SIZE - 1, SIZE : 2 * SIZE - 1] = 3 * roots[0] @ roots[1].T
    bank = SchmidtBank(case.uplink, cross_covariances=True)
    blocks = bank.belief(bank.update(joint, case.measure(), 1)).covariance
    assert np.linalg.eigvalsh(blocks).min() > -1e-15


def test_relinearising_finds_the_posterior_mode():
    case = situation()
    ekf = JointFilter(case.uplink, acquires=False, linearisations=12)
    mode = ekf.belief(ekf.update(independent(case.belief), case.measure(), 1)).mean[0, 0, :, :-1]

    def cost(states):
        states = states.reshape(3, -1)
        misfit = dense.stack(case.received) - sum(map(dense.signal, case.data, states))
        moves = (states - case.means).ravel()
        prior = moves @ np.linalg.solve(block_diag(*case.covariances), moves)
        return misfit @ misfit / case.noise + prior / 2

    gradient, first = (abs(dense.differences(cost, x.ravel())).max() for x in (mode, case.means))
    assert gradient < 1e-6 * first


@pytest.mark.parametrize("coloured", [False, True])
def test_the_fast_likelihood_matches_the_dense_gaussian(coloured):
    case, generator = situation(), np.random.default_rng(2)
    measurement = case.measure(generator.random((1, 6, 32)) / 50 if coloured else None)
    dft = dft_matrix(32)
    noise = (dft.conj().T * measurement.scale[0, 0] ** -2) @ dft
    noise = np.block([[noise.real, -noise.imag], [noise.imag, noise.real]])
    for (_, _, user), view in source_views(measurement, case.belief):
        offsets = case.means[user, -1] + np.linspace(-0.1, 0.1, 4)
        particles = case.means[user, :-1] + 0.05 * generator.normal(size=(3, SIZE - 2))
        covariance = case.covariances[user, :-1, :-1]
        fast = likelihood(view, offsets, particles, covariance).log
        others, spread = dense.nuisance(user, case.data, case.means, case.covariances, noise)
        residual, data = dense.stack(case.received) - others, case.data[user]
        slow = [
            [dense.log_likelihood(residual, data, d, f, covariance, spread) for f in particles]
            for d in offsets
        ]
        assert np.ptp(slow) > 5 and np.ptp(fast - slow) < 1e-6


def test_many_particles_reach_the_exact_posterior_of_a_step():
    case, count = situation({"cfo.drift.variance": 1e-4}, spread=1e-4), 4000
    mean, covariance = case.belief.mean, case.belief.covariance.copy()
    covariance[..., OFFSET, :] = covariance[..., OFFSET] = 0
    covariance[..., OFFSET, OFFSET] = 1e-4
    states = np.repeat(mean[..., None, :], count, axis=-2)
    states[0, 0, 0, :, OFFSET] += np.repeat([-0.03, 0.01], count // 2)  # two families
    prior = OffsetParticles(states, np.zeros(states.shape[:-1]), covariance)
    bank = ParticleBank(case.uplink, count, 21, 11, [np.random.default_rng(3)])
    posterior = bank.belief(bank.update(prior, case.measure(), 1))

    blocks, noise = covariance[0, 0, :, :-1, :-1], case.noise / 2 * np.eye(64)
    others, spread = dense.nuisance(0, case.data, case.means, blocks, noise)
    residual, taps, p = dense.stack(case.received) - others, case.means[0, :-1], blocks[0, :-1, :-1]
    offsets = case.means[0, -1] + np.linspace(-0.08, 0.06, 57)
    log = [dense.log_likelihood(residual, case.data[0], d, taps, p, spread) for d in offsets]
    centres = case.means[0, -1] + np.array([[-0.03], [0.01]])
    weights = softmax(log + np.logaddexp(*(-((offsets - centres) ** 2) / 2e-4)))
    exact = []
    for offset in offsets:
        h = dense.real_columns(case.data[0], offset)
        step = p @ h.T @ np.linalg.solve(spread + h @ p @ h.T, residual - h @ taps)
        exact.append([*(taps + step), offset])
    variance = weights @ (exact - weights @ exact) ** 2
    errors = (posterior.mean[0, 0, 0, :-1] - weights @ exact) / np.sqrt(variance * 2 / count)
    assert abs(errors).max() < 4
    assert posterior.covariance[0, 0, 0, OFFSET, OFFSET] == pytest.approx(variance[-1], rel=0.15)


def test_the_joint_filters_errors_are_as_large_as_its_covariance_says():
    setup = point(dense.SMALL_UPLINK, {"frame.training_symbols": 4, "snr_db": 25})
    observation, truth = frames(setup, 100)
    uplink = UplinkModel(setup.model)
    ekf = JointFilter(uplink, acquires=True, linearisations=2)
    state = ekf.start(100)
    for k in range(4):
        prior = ekf.predict(state) if k else state
        inputs = observation.received[:, k], observation.symbols[:, k]
        state = ekf.update(prior, UplinkMeasurement.of(uplink, ekf.belief(prior), *inputs), k)
    belief, taps = ekf.belief(state), truth.gains.coefficients[:, 3].reshape(100, 2, 3, 4)
    true = real_vector(np.concatenate([taps, truth.cfo[:, 3, :, ::2, None]], axis=-1))
    errors = (belief.mean - true)[..., :-1, None]
    squares = (errors * np.linalg.solve(belief.covariance[..., :-1, :-1], errors)).mean(
        (1, 2, 3, 4)
    )
    assert abs(squares.mean() - 1) < 4 * squares.std() / 10 < 0.1
