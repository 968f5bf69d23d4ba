"""TODO"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy

from ofdmsim.channel.fading import BirthDeath
from ofdmsim.channel.model import Model
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.methods.random_set import kalman
from ofdmsim.methods.random_set.kalman import TapPrior
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    contract,
    power,
    transform,
)
from ofdmsim.numerics.filtering import (
    Gaussian,
    Information,
    Pools,
    choose,
    condition,
    condition_scalars,
    log_density,
    log_evidence,
    normalise,
    select,
    systematic,
)
from ofdmsim.receiver.pilots import read_pilots, tap_shape
from ofdmsim.receiver.records import Observation

# ---- What the particle filters of `rbpf` hand over after each symbol, and its read-outs.


Readout = Literal["gmap1", "gmap2", "gmap3", "mean"]

_TINY = 1e-300
_NODES_PER_SAMPLE = 16  # with cubic interpolation, an error below -110 dB


@dataclass(frozen=True)
class Cloud:
    """Arrays lead with (trial, rx, user, particle). An idle tap has mean and variance 0."""

    weights: RealArray
    live: BoolArray  # (..., tap)
    mean: ComplexArray  # (..., tap)
    variance: RealArray  # (..., tap)
    delays: RealArray | None = None  # (..., tap), if they drift

    def average(self, values: Array) -> Array:
        return np.asarray(self.weights[..., None, :] @ values)[..., 0, :]

    def error_variance(self, gains: ComplexArray) -> RealArray:
        """Each tap's expected squared distance from `gains`."""
        return self.average(self.variance + power(self.mean - gains[..., None, :]))


def particle_prior(model: Model) -> TapPrior:
    prior = TapPrior.of(model)
    return replace(prior, variance=prior.variance[:, None])


def uniforms(observation: Observation, *shape: int) -> RealArray:
    """(trial, rx, user, *shape) draws, each trial's from its own generator."""
    filters = (observation.model.rx, observation.model.waveform.users)
    return np.stack([generator.random((*filters, *shape)) for generator in observation.random])


def set_keys(members: BoolArray, labels: IntArray) -> Array:
    """A 64-bit hash of the `labels` (..., tap) of the members, whatever their order."""
    mixed = labels.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(30)
    return np.asarray((mixed * members).sum(axis=-1))


def read_out(cloud: Cloud, rule: Readout, noise: float) -> tuple[ComplexArray, BoolArray]:
    """The gains and the live taps. `noise` is the variance of a tap's one-symbol estimate.

    The GMAP rules pool the particles with the same live taps, and return one pool's mean.
    """
    if rule == "mean":
        return cloud.average(cloud.mean), cloud.average(cloud.live) > 0.5
    pools = Pools(set_keys(cloud.live, np.arange(cloud.live.shape[-1])), cloud.weights)
    mass, weights = pools.total(cloud.weights), cloud.weights[..., None]
    shares = 1 / np.maximum(mass, _TINY)[..., None]
    mean = pools.total(weights * cloud.mean) * shares
    score = mass
    if rule != "gmap3":
        spread = pools.total(weights * (cloud.variance + power(cloud.mean))) * shares - power(mean)
        widths = np.log(np.where(cloud.live, np.maximum(spread, _TINY) / noise, 1)).sum(axis=-1)
        count = cloud.live.sum(axis=-1)
        # The log of a pool's peak density, in GMAP-II's units of (pi noise)^count.
        score = np.where(mass > 0, np.log(np.maximum(mass, _TINY)) - widths, -np.inf)
        if rule == "gmap2":
            score -= scipy.special.gammaln(count + 1)
        else:
            likeliest = Pools(count, cloud.weights).total(cloud.weights).argmax(-1, keepdims=True)
            score[count != select(count, likeliest)] = -np.inf
    best = score.argmax(axis=-1, keepdims=True)
    return select(mean, best)[..., 0, :], select(cloud.live, best)[..., 0, :]


def mean_response(cloud: Cloud, model: Model) -> tuple[ComplexArray, RealArray]:
    """The posterior mean of each link's response (..., stream, subcarrier), and roughly its error.

    Paths that drift have no fixed labels, so it is their responses that are averaged. Each gain
    is shared among the four nearest nodes of a fine grid of delays, which has common signatures.
    """
    assert cloud.delays is not None
    delays, streams = model.profile.delays, model.waveform.user_tx
    signatures = _node_signatures(delays.min(), delays.max(), model.waveform.subcarriers)
    *filters, particles, _ = cloud.mean.shape
    by_link = (*filters, particles, streams, -1)
    gains, delays_now = cloud.mean.reshape(by_link), cloud.delays.reshape(by_link)
    x, node = np.modf(np.clip(delays_now - delays.min(), 0, np.ptp(delays)) * _NODES_PER_SAMPLE)
    links = np.arange(np.prod(filters) * streams).reshape(*filters, 1, streams, 1)
    first = (links * len(signatures) + node.astype(int)).ravel()
    weighted = cloud.weights[..., None, None] * gains
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    nodes = np.zeros(links.size * len(signatures), complex)
    for step, share in enumerate((outer * (2 - x), inner * (x - 1), -inner * x, outer * (x + 1))):
        np.add.at(nodes, first + step, (weighted * share).ravel())
    response = contract(nodes.reshape(*filters, streams, -1), signatures)

    overlaps = np.sinc(delays_now[..., :, None] - delays_now[..., None, :])
    energy = (gains.conj() * (overlaps @ gains[..., None])[..., 0]).real.sum(axis=-1)
    energy += cloud.variance.reshape(by_link).sum(axis=-1)
    return response, cloud.average(energy) - power(response).mean(axis=-1)


@lru_cache(maxsize=2)
def _node_signatures(low: float, high: float, subcarriers: int) -> ComplexArray:
    nodes = np.arange(-1, int((high - low) * _NODES_PER_SAMPLE) + 3)
    return delay_signatures(low + nodes / _NODES_PER_SAMPLE, subcarriers)


# ---- The particle filter when pilots measure each tap alone: all its Kalman filters are scalar.
#
# The sum over the 2^taps sets of live taps then factorises, so the cost is linear in the taps.


# From the live taps, each tap's chance to be live next, and its log likelihood ratio if it is:
# the ancestors, and their new live taps.
TapProposal = Callable[[Observation, BoolArray, RealArray, RealArray], tuple[IntArray, BoolArray]]


def filter_separate(
    observation: Observation, particles: int, proposal: TapProposal
) -> Iterator[Cloud]:
    model, prior = observation.model, particle_prior(observation.model)
    *filters, size = tap_shape(observation)
    shape = (*filters, particles, size)
    live, mean, variance = np.zeros(shape, bool), np.zeros(shape, complex), np.zeros(shape)
    weights = np.full(shape[:-1], 1 / particles)
    for k, pilots in enumerate(read_pilots(observation)):
        measured, noise = pilots.for_particles().separate(model.profile.delays)
        mean = prior.memory * mean
        variance = prior.memory**2 * variance + np.where(live, prior.innovation, prior.variance)
        llr = log_density(measured - mean, variance + noise) - log_density(measured, noise)
        propose = proposal if k else propose_optimal_taps
        ancestors, live = propose(observation, live, prior.live_probability(live, k), llr)
        posterior = condition_scalars(
            select(mean, ancestors), select(variance, ancestors), measured, noise
        )
        mean, variance = live * posterior[0], live * posterior[1]
        yield Cloud(weights, live, mean, variance)


def propose_optimal_taps(
    observation: Observation, live: BoolArray, p_live: RealArray, llr: RealArray
) -> tuple[IntArray, BoolArray]:
    """A particle's weight does not depend on its next set, so resampling comes first."""
    if_idle = np.log(1 - p_live)
    log_odds = np.log(p_live) - if_idle + llr
    log_weights = (if_idle + np.logaddexp(0, log_odds)).sum(axis=-1)
    ancestors = systematic(normalise(log_weights), uniforms(observation))
    return ancestors, uniforms(observation, *live.shape[-2:]) < scipy.special.expit(
        select(log_odds, ancestors)
    )


def propose_one_tap_change(
    observation: Observation, live: BoolArray, p_live: RealArray, llr: RealArray
) -> tuple[IntArray, BoolArray]:
    """The optimal proposal among the moves of `one_change_prior`."""
    scores = one_change_prior(live, p_live) + (live * llr).sum(axis=-1, keepdims=True)
    scores[..., 1:] += np.where(live, -llr, llr)
    ancestors, moves = draw_moves(observation, scores)
    return ancestors, select(live, ancestors) ^ one_change_flips(live.shape[-1])[moves]


def one_change_flips(size: int) -> BoolArray:
    """Which taps each move changes (move, tap): none, then each alone."""
    return np.eye(size + 1, size, -1, dtype=bool)


def one_change_prior(live: BoolArray, p_live: RealArray) -> RealArray:
    """The true log probability of each move (..., move), given that it is one of these."""
    odds = np.ones((*live.shape[:-1], live.shape[-1] + 1))
    odds[..., 1:] = np.where(live, (1 - p_live) / p_live, p_live / (1 - p_live))
    return np.asarray(np.log(odds / odds.sum(axis=-1, keepdims=True)))


def draw_moves(observation: Observation, scores: RealArray) -> tuple[IntArray, IntArray]:
    """From log posteriors (..., particle, move): the ancestors, and the move that each makes."""
    joint = np.exp(scores - scores.max(axis=(-2, -1), keepdims=True))
    weights = joint.sum(axis=-1)
    ancestors = systematic(weights / weights.sum(axis=-1, keepdims=True), uniforms(observation))
    return ancestors, choose(select(joint, ancestors), uniforms(observation, weights.shape[-1]))


# ---- The particle filter for any pilots: each particle has a Kalman filter of all its taps.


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
    prior: kalman.TapPrior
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
        yield Cloud(weights, live, state.mean, kalman.diagonals(state.covariance))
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
        yield Cloud(weights, live, state.mean, kalman.diagonals(state.covariance), delays)
        ancestors = systematic(weights, uniforms(observation))
        particles, delays = TapParticles(live, state)[ancestors], select(delays, ancestors)


def propose_bootstrap(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    return _draw_taps(step, step.p_live)


def propose_guided(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """Draw each tap by its own evidence, with the other taps' lives averaged into a Gaussian.

    With orthogonal pilots this is the optimal proposal, but for its share of the prior.
    """
    p_live, if_live = step.p_live, step.predict(np.ones_like(step.particles.live))
    variance = kalman.diagonals(if_live.covariance)
    mixture_variance = p_live * (1 - p_live) * (variance + power(if_live.mean))
    covariance = if_live.covariance * (p_live[..., None] * p_live[..., None, :])
    averaged = Gaussian(
        p_live * if_live.mean, covariance + kalman.diagonal_matrices(mixture_variance)
    )
    # One tap's likelihood is exp(2 Re conj(h) matched - precision |h|^2), the rest summed out.
    matrix, residual = step.evidence.matrix, step.evidence.about(averaged.mean).vector
    damping = np.linalg.inv(matrix @ averaged.covariance + np.eye(p_live.shape[-1]))
    own = np.maximum(np.einsum("...ij,...ji->...i", damping, matrix).real, 0)
    left = np.maximum(1 - kalman.diagonals(averaged.covariance) * own, 1e-12)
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
        rows = np.hstack([live[at], state.mean[at], kalman.diagonals(state.covariance[at])])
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
    *filters, size = tap_shape(observation)
    mean = np.zeros((*filters, count, size), complex)
    return TapParticles(np.zeros(mean.shape, bool), Gaussian(mean, kalman.diagonal_matrices(mean)))
