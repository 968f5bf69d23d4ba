"""`rbpf`: Rao-Blackwellised particle filters over the set of live taps.

A particle draws which taps are live, and holds the Kalman filter of their gains (`kalman.py`). Here
follow the filter and its proposals, its scalar form for orthogonal pilots, the read-outs, and the
estimator that chooses among them (docs/methods/random_set.md). Arrays lead with (trial, rx, user,
particle).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.block_fading import BirthDeath
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import delay_signatures
from ofdmsim.methods.random_set.guided import BINS_PER_SAMPLE, GuidedFilter
from ofdmsim.methods.random_set.kalman import (
    Cloud,
    TapPrior,
    diagonal_matrices,
    require_birth_death,
    select_gaussians,
    set_keys,
    uniforms,
)
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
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
from ofdmsim.receiver.interface import FromPaper
from ofdmsim.receiver.pilots import (
    by_link,
    read_pilots,
    tap_estimate,
    tap_shape,
    taps_are_orthogonal,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation

Readout = Literal["gmap1", "gmap2", "gmap3", "mean"]

MAX_ENUMERATION = 2e7  # particles x sets x taps^2, for one filter and symbol
MAX_BYTES = 2e9  # for one trial
_EXPLORATION = 0.05  # the share of the prior in the guided proposal, which bounds its weights
_TINY = 1e-300
_NODES_PER_SAMPLE = 16  # with cubic interpolation, an error below -110 dB


@dataclass(frozen=True)
class Step:
    """What a proposal may use."""

    observation: Observation
    prior: TapPrior
    live: BoolArray  # (..., tap): in the last symbol
    taps: Gaussian  # their gains then
    p_live: RealArray  # (..., tap): to be live next
    evidence: Information  # about zero gains

    def predict(self, live: BoolArray) -> Gaussian:
        return self.prior.predict(self.taps, self.live, live)


Proposal = Callable[[Step], tuple[BoolArray, Gaussian, RealArray]]  # live, prediction, log weight


def filter_joint(
    observation: Observation, count: int, first: Proposal, later: Proposal
) -> Iterator[Cloud]:
    """Propose, update, weigh and resample. The first symbol has a proposal of its own."""
    prior, live, taps = _idle_particles(observation, count)
    for k, pilots in enumerate(read_pilots(observation)):
        evidence = pilots.for_particles().information(observation.model.profile.delays)
        step = Step(observation, prior, live, taps, prior.live_probability(live, k), evidence)
        live, predicted, log_weights = (later if k else first)(step)
        taps, weights = condition(predicted, evidence.about(predicted.mean)), normalise(log_weights)
        yield Cloud(weights, live, taps.mean, np.linalg.diagonal(taps.covariance).real)
        ancestors = systematic(weights, uniforms(observation))
        live, taps = select(live, ancestors), select_gaussians(taps, ancestors)


def filter_drawn_delays(observation: Observation, count: int) -> Iterator[Cloud]:
    """The bootstrap filter for drifting delays: both lives and delays are drawn from the prior."""
    model, fading = observation.model, observation.model.fading
    assert isinstance(fading, BirthDeath)
    prior, before, taps = _idle_particles(observation, count)
    span = model.profile.delays.min(), model.profile.delays.max()
    *leading, size = before.shape
    delays: RealArray = np.zeros(before.shape)
    for k, pilots in enumerate(read_pilots(observation)):
        live = uniforms(observation, count, size) < prior.live_probability(before, k)
        delays = fading.move(delays, live & before, uniforms(observation, count, size), span)
        by_stream = delays.reshape(*leading, model.waveform.user_tx, -1)
        evidence = pilots.for_particles().information(by_stream)
        predicted = prior.predict(taps, before, live)
        weights = normalise(log_evidence(predicted, evidence))
        taps = condition(predicted, evidence.about(predicted.mean))
        yield Cloud(weights, live, taps.mean, np.linalg.diagonal(taps.covariance).real, delays)
        ancestors = systematic(weights, uniforms(observation))
        before, delays = select(live, ancestors), select(delays, ancestors)
        taps = select_gaussians(taps, ancestors)


def _idle_particles(observation: Observation, count: int) -> tuple[TapPrior, BoolArray, Gaussian]:
    *filters, size = tap_shape(observation)
    mean = np.zeros((*filters, count, size), complex)
    prior = TapPrior.of(observation.model).for_particles()
    return prior, np.zeros(mean.shape, bool), Gaussian(mean, diagonal_matrices(mean))


# ---- The proposals: the paper's three, then `guided`.


def propose_optimal(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """Enumerate every set of live taps."""
    live, size = step.live, step.p_live.shape[-1]
    flips = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)
    p_flip = np.where(live, 1 - step.p_live, step.p_live)
    return _enumerate(step, flips, np.log(p_flip) @ flips.T + np.log1p(-p_flip) @ ~flips.T)


def propose_one_change(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """RBPF-1: enumerate the sets that are at most one birth or death away."""
    flips = one_change_flips(step.p_live.shape[-1])
    return _enumerate(step, flips, one_change_prior(step.live, step.p_live))


def _enumerate(
    step: Step, flips: BoolArray, log_priors: RealArray
) -> tuple[BoolArray, Gaussian, RealArray]:
    """Weigh every move (move, tap) of every particle, resample, and draw one move for each."""
    ancestors, moves = draw_moves(step.observation, log_priors + _move_evidence(step, flips))
    before, taps = select(step.live, ancestors), select_gaussians(step.taps, ancestors)
    live = before ^ flips[moves]
    return live, step.prior.predict(taps, before, live), np.zeros(moves.shape)


def _move_evidence(step: Step, flips: BoolArray) -> RealArray:
    """(..., particle, move). Resampling leaves many copies, which are weighed only once."""
    live, state = step.live, step.taps
    *filters, count, size = live.shape
    evidence = np.empty((*filters, count, len(flips)))
    matrices = np.broadcast_to(step.evidence.matrix, (*filters, 1, size, size))
    for at in np.ndindex(*filters):
        rows = np.hstack([live[at], state.mean[at], np.linalg.diagonal(state.covariance[at]).real])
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


def propose_bootstrap(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    return _draw_taps(step, step.p_live)


def propose_guided(step: Step) -> tuple[BoolArray, Gaussian, RealArray]:
    """Draw each tap by its own evidence, with the other taps' lives averaged into a Gaussian.

    With orthogonal pilots this is the optimal proposal, but for its share of the prior.
    """
    p_live, if_live = step.p_live, step.predict(np.ones_like(step.live))
    variance = np.linalg.diagonal(if_live.covariance).real
    mixture_variance = p_live * (1 - p_live) * (variance + power(if_live.mean))
    covariance = if_live.covariance * (p_live[..., None] * p_live[..., None, :])
    averaged = Gaussian(p_live * if_live.mean, covariance + diagonal_matrices(mixture_variance))
    # One tap's likelihood is exp(2 Re conj(h) matched - precision |h|^2), the rest summed out.
    matrix, residual = step.evidence.matrix, step.evidence.about(averaged.mean).vector
    damping = np.linalg.inv(matrix @ averaged.covariance + np.eye(p_live.shape[-1]))
    own = np.maximum(np.einsum("...ij,...ji->...i", damping, matrix).real, 0)
    left = np.maximum(1 - np.linalg.diagonal(averaged.covariance).real * own, 1e-12)
    precision = own / left
    matched = transform(damping, residual) / left + precision * averaged.mean
    innovation = matched - precision * if_live.mean
    llr = (if_live.mean.conj() * (matched + innovation)).real - np.log1p(variance * precision)
    llr += variance * power(innovation) / (1 + variance * precision)
    posterior = scipy.special.expit(np.log(p_live / (1 - p_live)) + llr)
    return _draw_taps(step, posterior + _EXPLORATION * (p_live - posterior))


def _draw_taps(step: Step, p_live: RealArray) -> tuple[BoolArray, Gaussian, RealArray]:
    live = uniforms(step.observation, *p_live.shape[-2:]) < p_live
    correction = np.where(live, step.p_live, 1 - step.p_live) / np.where(live, p_live, 1 - p_live)
    predicted = step.predict(live)
    return live, predicted, log_evidence(predicted, step.evidence) + np.log(correction).sum(axis=-1)


# ---- The particle filter when pilots measure each tap alone: all its Kalman filters are scalar.
#
# The sum over the 2^taps sets of live taps then factorises, so the cost is linear in the taps.


# From the live taps, each tap's chance to be live next, and its log likelihood ratio if it is:
# the ancestors, and their new live taps.
TapProposal = Callable[[Observation, BoolArray, RealArray, RealArray], tuple[IntArray, BoolArray]]


def filter_separate(
    observation: Observation, particles: int, proposal: TapProposal
) -> Iterator[Cloud]:
    model, prior = observation.model, TapPrior.of(observation.model).for_particles()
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


# ---- The read-outs, which turn the particles into one estimate.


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
    by_stream = (*filters, particles, streams, -1)
    gains, delays_now = cloud.mean.reshape(by_stream), cloud.delays.reshape(by_stream)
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
    energy += cloud.variance.reshape(by_stream).sum(axis=-1)
    return response, cloud.average(energy) - power(response).mean(axis=-1)


@lru_cache(maxsize=2)
def _node_signatures(low: float, high: float, subcarriers: int) -> ComplexArray:
    nodes = np.arange(-1, int((high - low) * _NODES_PER_SAMPLE) + 3)
    return delay_signatures(low + nodes / _NODES_PER_SAMPLE, subcarriers)


_PROPOSALS = {
    "optimal": propose_optimal,
    "one_change": propose_one_change,
    "bootstrap": propose_bootstrap,
    "guided": propose_guided,
}


class Rbpf(FromPaper):
    """Particle filter over which paths are live, for `birth_death`; uses the pilots, and no CFO."""

    ignores_cfo: ClassVar[bool] = True
    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "live")
    feeds_back_decisions: ClassVar[bool] = False

    particles: int = Field(100, ge=1, le=1_000_000)
    """For each user at each receive antenna."""
    proposal: Literal["guided", "optimal", "one_change", "bootstrap"] = "guided"
    """`guided` follows the residual, and is `optimal` if pilots are orthogonal and delays whole."""
    readout: Readout | None = None
    """`gmap3` if absent; drifting delays take only `mean`, the posterior mean."""

    def check(self, model: Model) -> None:
        require_birth_death("rbpf", model)
        if model.delays_drift:
            if self._proposal(model) not in ("guided", "bootstrap"):
                raise SettingError(
                    f"'{self.proposal}' enumerates sets of paths, which drifting delays make "
                    "infinite; use 'guided' or 'bootstrap'",
                    "proposal",
                )
            if model.profile.delays.min() == model.profile.delays.max():
                raise SettingError("drifting delays need a profile with two or more delays")
            if self.readout not in (None, "mean"):
                raise SettingError(
                    "drifting paths have no labels to pool by; use 'mean'", "readout"
                )
        moves, size = self._moves(model), _taps(model)
        if moves > 1 and self.particles * moves * size**2 > MAX_ENUMERATION:
            sets = f"2^{size}" if self._proposal(model) == "optimal" else moves
            raise SettingError(
                f"'{self._proposal(model)}' would enumerate {sets} sets of {size} taps for each of "
                f"{self.particles} particles, too slow for a run; use proposal 'guided', or "
                "orthogonal pilots with whole-sample delays, or fewer particles",
                "proposal",
            )
        if (needed := self.bytes_per_trial(model)) > MAX_BYTES:
            raise SettingError(
                f"{self.particles} particles of {size} taps need {needed / 1e9:.3g} GB of memory "
                "for one trial; use fewer, or estimator 'kalman'",
                "particles",
            )

    def bytes_per_trial(self, model: Model) -> int:
        waveform, size = model.waveform, _taps(model)
        known = waveform.user_subcarriers  # at most
        if self._is_separate(model):
            each = 12 * size
        elif self._is_linearised(model):
            probes = size + waveform.user_tx * BINS_PER_SAMPLE * int(model.profile.delays.max() + 1)
            each = 3 * size * ((size + 4) * (6 * size + known) + 2 * probes)
        else:
            each = size * (10 * size + 3 * known * model.delays_drift) + 3 * self._moves(model)
        shared = 3 * size * known
        if model.delays_drift:
            shared += 2 * waveform.user_tx * waveform.subcarriers * waveform.symbols
        return COMPLEX_BYTES * model.rx * waveform.users * (self.particles * each + shared)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        if model.delays_drift:
            singles = [
                self._responses(observation[t : t + 1]) for t in range(len(observation.owner))
            ]
            responses, errors = (list(np.hstack(part)) for part in zip(*singles, strict=True))
            return tap_estimate(model, responses, errors, None, are_paths=False)
        pilots = len(waveform.pilot_positions) or waveform.pilot_counts.max()
        noise = model.noise_variance / pilots
        gains, variances, live = [], [], []
        for cloud in self.clouds(observation):
            gain, live_now = read_out(cloud, self.readout or "gmap3", noise)
            gains.append(gain)
            variances.append(cloud.error_variance(gain))
            live.append(live_now)
        estimate = tap_estimate(model, gains, variances, model.signatures, are_paths=True)
        return replace(estimate, live=by_link(live, model))

    def clouds(self, observation: Observation) -> Iterator[Cloud]:
        """The weighted particles after each symbol."""
        model = observation.model
        if model.waveform.data_subcarriers and not observation.data.any():  # `data_aided`
            model = model.all_training()
        self.check(model)  # a trial's believed delays may have spoilt the pilots' orthogonality
        if self._is_linearised(model):
            return GuidedFilter(observation, self.particles).run()
        if model.delays_drift:
            return filter_drawn_delays(observation, self.particles)
        name = self._proposal(model)
        if self._is_separate(model):
            proposal = propose_one_tap_change if name == "one_change" else propose_optimal_taps
            return filter_separate(observation, self.particles, proposal)
        later = _PROPOSALS[name]
        first = propose_guided if name == "one_change" else later  # many taps are born at once
        return filter_joint(observation, self.particles, first, later)

    def _responses(self, single: Observation) -> tuple[ComplexArray, RealArray]:
        """Of one trial, with the symbol axis first.

        Gauss-Newton steps on hopeless hypotheses amplify rounding errors, which vary with the
        batch. Taking trials one by one, from samples of single precision, keeps them out.
        """
        single = replace(single, received=single.received.astype(np.complex64).astype(complex))
        read = [mean_response(cloud, single.model) for cloud in self.clouds(single)]
        responses, errors = zip(*read, strict=True)
        return np.stack(responses), np.stack(errors)

    def _proposal(self, model: Model) -> str:
        if self.as_published and self.proposal == "guided":
            return "bootstrap" if model.delays_drift else "optimal"
        return self.proposal

    def _is_linearised(self, model: Model) -> bool:
        return model.delays_drift and self._proposal(model) == "guided"

    def _is_separate(self, model: Model) -> bool:
        fixed = self.proposal != "bootstrap" and not model.delays_drift
        return fixed and taps_are_orthogonal(model)

    def _moves(self, model: Model) -> int:
        """How many next sets each particle weighs with a full Kalman filter."""
        moves = {"optimal": 1 << _taps(model), "one_change": _taps(model) + 1}
        return 1 if self._is_separate(model) else moves.get(self._proposal(model), 1)


def _taps(model: Model) -> int:
    return model.waveform.user_tx * model.profile.paths
