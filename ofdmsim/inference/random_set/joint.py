"""The particle filter for any pilots: each particle has a Kalman filter of all its taps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import COMPLEX_BYTES, BoolArray, IntArray, RealArray, chunks, power, transform
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.filtering.evidence import log_evidence
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.filtering.resampling import normalise, select, systematic
from ofdmsim.inference import taps
from ofdmsim.inference.pilots import read_pilots
from ofdmsim.inference.random_set.cloud import Cloud, particle_prior, uniforms
from ofdmsim.inference.random_set.separate import draw_moves, one_change_flips, one_change_prior
from ofdmsim.records import Observation

_EXPLORATION = 0.05  # the share of the prior in the guided proposal, which bounds its weights


@dataclass(frozen=True)
class TapParticles:
    """Arrays lead with (trial, rx, user, particle)."""

    live: BoolArray
    taps: Gaussian

    def __getitem__(self, ancestors: IntArray) -> "TapParticles":
        moments = (select(values, ancestors) for values in (self.taps.mean, self.taps.covariance))
        return TapParticles(select(self.live, ancestors), Gaussian(*moments))


@dataclass(frozen=True)
class Step:
    """What a proposal may use."""

    observation: Observation
    prior: taps.TapPrior
    particles: TapParticles
    p_live: RealArray  # (..., tap): to be live next
    evidence: Information  # about zero gains

    def predict(self, live: BoolArray) -> Gaussian:
        return self.prior.predict(self.particles.taps, self.particles.live, live)


Proposal = Callable[[Step], tuple[BoolArray, Gaussian, RealArray]]  # live, prediction, log weight


def filter_joint(
    observation: Observation, count: int, first: Proposal, later: Proposal
) -> Iterator[Cloud]:
    """With the profile's delays. The first symbol has a proposal of its own."""
    prior, particles = particle_prior(observation.model), _idle_particles(observation, count)
    for k, pilots in enumerate(read_pilots(observation)):
        evidence = pilots.for_particles().information(observation.model.profile.delays)
        step = Step(
            observation, prior, particles, prior.live_probability(particles.live, k), evidence
        )
        live, predicted, log_weights = (later if k else first)(step)
        state = condition(predicted, evidence.about(predicted.mean))
        weights = normalise(log_weights)
        yield Cloud(weights, live, state.mean, taps.diagonals(state.covariance))
        particles = TapParticles(live, state)[systematic(weights, uniforms(observation))]


def filter_drawn_delays(observation: Observation, count: int) -> Iterator[Cloud]:
    """The bootstrap filter for drifting delays: both lives and delays are drawn from the prior."""
    model, fading = observation.model, observation.model.fading
    assert isinstance(fading, BirthDeath)
    prior, particles = particle_prior(model), _idle_particles(observation, count)
    span = model.profile.delays.min(), model.profile.delays.max()
    shape = particles.live.shape
    delays: RealArray = np.zeros(shape)
    for k, pilots in enumerate(read_pilots(observation)):
        live = uniforms(observation, *shape[-2:]) < prior.live_probability(particles.live, k)
        delays = fading.move(
            delays, live & particles.live, uniforms(observation, *shape[-2:]), span
        )
        by_stream = delays.reshape(*shape[:-1], model.waveform.user_tx, -1)
        evidence = pilots.for_particles().information(by_stream)
        predicted = prior.predict(particles.taps, particles.live, live)
        weights = normalise(log_evidence(predicted, evidence))
        state = condition(predicted, evidence.about(predicted.mean))
        yield Cloud(weights, live, state.mean, taps.diagonals(state.covariance), delays)
        ancestors = systematic(weights, uniforms(observation))
        particles, delays = TapParticles(live, state)[ancestors], select(delays, ancestors)


def propose_bootstrap(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    return _draw_taps(step, step.p_live)


def propose_guided(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """Draw each tap by its own evidence, with the other taps' lives averaged into a Gaussian.

    With orthogonal pilots this is the optimal proposal, but for its share of the prior.
    """
    p_live, if_live = step.p_live, step.predict(np.ones_like(step.particles.live))
    variance = taps.diagonals(if_live.covariance)
    mixture_variance = p_live * (1 - p_live) * (variance + power(if_live.mean))
    covariance = if_live.covariance * (p_live[..., None] * p_live[..., None, :])
    averaged = Gaussian(
        p_live * if_live.mean, covariance + taps.diagonal_matrices(mixture_variance)
    )
    # One tap's likelihood is exp(2 Re conj(h) matched - precision |h|^2), the rest summed out.
    matrix, residual = step.evidence.matrix, step.evidence.about(averaged.mean).vector
    damping = np.linalg.inv(matrix @ averaged.covariance + np.eye(p_live.shape[-1]))
    own = np.maximum(np.einsum("...ij,...ji->...i", damping, matrix).real, 0)
    left = np.maximum(1 - taps.diagonals(averaged.covariance) * own, 1e-12)
    precision = own / left
    matched = transform(damping, residual) / left + precision * averaged.mean
    innovation = matched - precision * if_live.mean
    llr = (if_live.mean.conj() * (matched + innovation)).real - np.log1p(variance * precision)
    llr += variance * power(innovation) / (1 + variance * precision)
    posterior = scipy.special.expit(np.log(p_live / (1 - p_live)) + llr)
    return _draw_taps(step, posterior + _EXPLORATION * (p_live - posterior))


def propose_optimal(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """Enumerate every set of live taps."""
    live, size = step.particles.live, step.p_live.shape[-1]
    flips = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)
    p_flip = np.where(live, 1 - step.p_live, step.p_live)
    return _enumerate(step, flips, np.log(p_flip) @ flips.T + np.log1p(-p_flip) @ ~flips.T)


def propose_one_change(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    flips = one_change_flips(step.p_live.shape[-1])
    return _enumerate(step, flips, one_change_prior(step.particles.live, step.p_live))


def _draw_taps(step: Step, p_live: RealArray) -> tuple[BoolArray, Gaussian, RealArray]:
    live = uniforms(step.observation, *p_live.shape[-2:]) < p_live
    correction = np.where(live, step.p_live, 1 - step.p_live) / np.where(live, p_live, 1 - p_live)
    predicted = step.predict(live)
    return live, predicted, log_evidence(predicted, step.evidence) + np.log(correction).sum(axis=-1)


def _enumerate(
    step: Step, flips: BoolArray, log_priors: RealArray
) -> tuple[BoolArray, Gaussian, RealArray]:
    """Weigh every move (move, tap) of every particle, resample, and draw one move for each."""
    ancestors, moves = draw_moves(step.observation, log_priors + _move_evidence(step, flips))
    parents = step.particles[ancestors]
    live = parents.live ^ flips[moves]
    return live, step.prior.predict(parents.taps, parents.live, live), np.zeros(moves.shape)


def _move_evidence(step: Step, flips: BoolArray) -> RealArray:
    """(..., particle, move). Resampling leaves many copies, which are weighed only once."""
    live, state = step.particles.live, step.particles.taps
    *filters, count, size = live.shape
    evidence = np.empty((*filters, count, len(flips)))
    matrices = np.broadcast_to(step.evidence.matrix, (*filters, 1, size, size))
    for at in np.ndindex(*filters):
        rows = np.hstack([live[at], state.mean[at], taps.diagonals(state.covariance[at])])
        _, first, copy_of = np.unique(rows, return_index=True, return_inverse=True, axis=0)
        prior = replace(step.prior, variance=step.prior.variance[at[-1]])
        seen = Information(matrices[at], step.evidence.vector[at])
        distinct = Gaussian(state.mean[at], state.covariance[at])[first[:, None]]
        before = live[at][first[:, None]]
        parts = [
            log_evidence(prior.predict(distinct, before, before ^ flips[part]), seen)
            for part in chunks(len(flips), COMPLEX_BYTES * len(first) * size**2)
        ]
        evidence[at] = np.hstack(parts)[copy_of.ravel()]
    return evidence


def _idle_particles(observation: Observation, count: int) -> TapParticles:
    *filters, size = taps.tap_shape(observation)
    mean = np.zeros((*filters, count, size), complex)
    return TapParticles(np.zeros(mean.shape, bool), Gaussian(mean, taps.diagonal_matrices(mean)))
