"""TODO"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.fading import BirthDeath
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.methods.random_set import kalman, particles
from ofdmsim.methods.random_set.kalman import update_seconds
from ofdmsim.methods.random_set.particles import (
    Cloud,
    Readout,
    mean_response,
    particle_prior,
    read_out,
    set_keys,
    uniforms,
)
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
    transform,
)
from ofdmsim.numerics.filtering import Gaussian, Pools, normalise, select, shrink, thin
from ofdmsim.receiver.interface import FromPaper
from ofdmsim.receiver.pilots import (
    Pilots,
    by_link,
    read_pilots,
    require_trackable,
    tap_estimate,
    tap_shape,
    taps_are_orthogonal,
)
from ofdmsim.receiver.records import Detector, Estimate, Observation

# ---- One hypothesis about the live paths, as a Gaussian in their gains and their delays.
#
# The state is real: every tap's real part, then its imaginary part, then its delay. The pilots are
# linearised in the delays, so these need not be drawn. An idle tap has zero gain and covariance.


Span = tuple[float, float]


@dataclass(frozen=True)
class LaplaceFit:
    """A Gaussian prior, conditioned on one symbol's pilots."""

    posterior: Gaussian
    log_evidence: RealArray
    residual: ComplexArray  # (..., pilot)
    jacobian: ComplexArray  # (..., state, pilot)


def split(state: RealArray) -> tuple[ComplexArray, RealArray]:
    """The gains and the delays, each (..., tap)."""
    real, imaginary, delays = np.split(state, 3, axis=-1)
    return real + 1j * imaginary, delays


def join(real: Array, imaginary: Array, delays: Array) -> Array:
    return np.concatenate(np.broadcast_arrays(real, imaginary, delays), axis=-1)


def fit(
    prior: Gaussian, start: RealArray, pilots: Pilots, span: Span, iterations: int
) -> LaplaceFit:
    """Gauss-Newton steps from `start`, then Laplace's estimate of the evidence."""
    size, noise = start.shape[-1] // 3, pilots.noise_variance
    state = start
    residual, jacobian = _linearise(state, pilots)
    for _ in range(iterations):
        rows = jacobian.view(float)
        matrix = rows @ np.swapaxes(rows, -1, -2) * (2 / noise)
        vector = transform(rows, residual.view(float)) * (2 / noise)
        vector += transform(matrix, state - prior.mean)
        system = prior.covariance @ matrix + np.eye(3 * size)
        step = np.linalg.solve(system, prior.covariance @ vector[..., None])[..., 0]
        state = prior.mean + step
        state[..., 2 * size :] = np.clip(state[..., 2 * size :], *span)
        residual, jacobian = _linearise(state, pilots)
    # The step is P times this gradient, so their product is its length in the prior's metric.
    length = np.abs((step * (vector - transform(matrix, step))).sum(axis=-1))
    volume = np.linalg.slogdet(system).logabsdet
    log_evidence = -power(residual).sum(axis=-1) / noise - (length + volume) / 2
    return LaplaceFit(
        Gaussian(state, shrink(prior.covariance, matrix)), log_evidence, residual, jacobian
    )


def added_path_likelihood(
    fitted: LaplaceFit, columns: ComplexArray, noise: float
) -> tuple[ComplexArray, RealArray]:
    """The likelihood of further gains g, whose signals are `columns` (..., column, pilot).

    Each would multiply the evidence by about exp(2 Re conj(g) matched - precision |g|^2), once the
    hypothesis has adjusted itself. Returns the matched filter's output and the precision.
    """
    matched = transform(columns.conj(), fitted.residual / noise)
    shared = np.ascontiguousarray(fitted.jacobian @ np.swapaxes(columns.conj(), -1, -2)).view(float)
    absorbed = np.einsum("...ij,...ij->...j", shared, fitted.posterior.covariance @ shared)
    precision = power(columns).sum(axis=-1) / noise
    return matched, np.maximum(precision - (absorbed[..., ::2] + absorbed[..., 1::2]) / noise**2, 0)


def _linearise(state: RealArray, pilots: Pilots) -> tuple[ComplexArray, ComplexArray]:
    gains, delays = split(state)
    columns = pilots.columns(delays.reshape(*delays.shape[:-1], pilots.symbols.shape[-2], -1))
    signals = gains[..., None] * columns
    in_delays = signals * (-2j * np.pi * pilots.frequency[..., None, :])
    jacobian = np.concatenate([columns, 1j * columns, in_delays], axis=-2)
    residual = pilots.received - signals.sum(axis=-2)
    return np.ascontiguousarray(residual), np.ascontiguousarray(jacobian)


# ---- The particle filter for drifting delays whose births and deaths are proposed from the residual.
#
# A particle is a set of live paths with a Gaussian over their gains and delays (`paths.py`). In
# each symbol all particles are first fitted unchanged. Then, in rounds, every single birth and death
# is scored on the residual, and a sample of them is fitted. Particles that agree on the delays are
# pooled, and resampling keeps none twice, so unlikely explanations last until later symbols decide.


BINS_PER_SAMPLE = 4  # a newborn's delay starts in one of these, and equal bins are pooled
ITERATIONS = 4  # Gauss-Newton steps after a change
_RARE = 1e-3  # the share of symbols that may have more changes than there are rounds
_IMPOSSIBLE = -1e30


@dataclass(frozen=True)
class Hypotheses:
    """Arrays lead with (trial, rx, user, particle)."""

    live: BoolArray  # (..., tap)
    changed: BoolArray  # (..., tap): born or dead in this symbol
    log_prior: RealArray  # the weight before this symbol's evidence
    prior: Gaussian
    fitted: LaplaceFit

    @property
    def log_weights(self) -> RealArray:
        return self.log_prior + self.fitted.log_evidence


class Moves(NamedTuple):
    """Births or deaths that a hypothesis could have next: (..., particle, move)."""

    tap: IntArray
    log_odds: RealArray  # by the prior, against no change
    llr: RealArray  # by the pilots, roughly
    gain: ComplexArray  # a first guess, for a birth
    delay: RealArray


class GuidedFilter:
    def __init__(self, observation: Observation, count: int) -> None:
        model = observation.model
        assert isinstance(model.fading, BirthDeath)
        self.observation, self.count = observation, count
        self.prior, self.drift = particle_prior(model), model.fading.delay_drift
        self.span = low, high = model.profile.delays.min(), model.profile.delays.max()
        bins = int(np.ceil(BINS_PER_SAMPLE * (high - low)))
        self.width = (high - low) / bins
        self.centres = low + self.width * (np.arange(bins) + 0.5)
        self.streams, self.paths = model.waveform.user_tx, model.profile.paths

    def run(self) -> Iterator[Cloud]:
        *filters, size = tap_shape(self.observation)
        live = np.zeros((*filters, 1, size), bool)
        log_weights: RealArray = np.zeros((*filters, 1))
        state = Gaussian(
            np.zeros((*filters, 1, 3 * size)), np.zeros((*filters, 1, *[3 * size] * 2))
        )
        for k, pilots in enumerate(read_pilots(self.observation)):
            pilots, p_live = pilots.for_particles(), self.prior.live_probability(live, k)
            log_weights = log_weights + np.log(np.where(live, p_live, 1 - p_live)).sum(axis=-1)
            prior = self._predict(state, live)
            fitted = fit(prior, prior.mean, pilots, self.span, 1)
            rounds = [Hypotheses(live, np.zeros_like(live), log_weights, prior, fitted)]
            count = (self.count + 1) // 2 if k else self.count
            for changes in range(1, 1 + (later_rounds(self.observation.model) if k else size)):
                children = self._branch(rounds[-1], pilots, k, count)
                # These changes can be reached in any order, and the round before counted its own.
                rounds.append(replace(children, log_prior=children.log_prior - np.log(changes)))
            live, state, log_weights = self._survivors(rounds)
            gains, delays = split(state.mean)
            variances = np.split(kalman.diagonals(state.covariance), 3, axis=-1)
            variance = variances[0] + variances[1] + np.pi**2 / 3 * power(gains) * variances[2]
            yield Cloud(normalise(log_weights), live, gains, variance, delays)

    def _predict(self, state: Gaussian, live: BoolArray) -> Gaussian:
        memory, innovation = self.prior.memory * live, self.prior.innovation / 2 * live
        kept = join(memory, memory, live)
        added = join(innovation, innovation, self.drift**2 / 3 * live)
        return _rescale(state, kept, added)

    def _deaths(self, parents: Hypotheses, pilots: Pilots, survival: float) -> Moves:
        """One move for each tap. To the pilots, a death adds the opposite of the tap's gain."""
        gains, delays = split(parents.prior.mean)
        size = gains.shape[-1]
        columns = parents.fitted.jacobian[..., :size, :]
        matched, precision = added_path_likelihood(parents.fitted, columns, pilots.noise_variance)
        return Moves(
            np.broadcast_to(np.arange(size), gains.shape),
            _log((parents.live & ~parents.changed) * (1 - survival) / survival),
            -2 * (gains.conj() * matched).real - precision * power(gains),
            np.zeros_like(gains),
            np.zeros_like(delays),
        )

    def _births(self, parents: Hypotheses, pilots: Pilots, birth: float) -> Moves:
        """One move for each stream and delay bin. One free tap, drawn at random, stands for all."""
        live, bins = parents.live, len(self.centres)
        free = (~live & ~parents.changed).reshape(*live.shape[:-1], self.streams, self.paths)
        path = (free + uniforms(self.observation, *free.shape[3:])).argmax(axis=-1)
        tap = np.repeat(path + self.paths * np.arange(self.streams), bins, axis=-1)
        variance = np.take_along_axis(np.broadcast_to(self.prior.variance, live.shape), tap, -1)
        matched, precision = added_path_likelihood(
            parents.fitted, pilots.columns(self.centres), pilots.noise_variance
        )
        gain = matched * variance / (1 + variance * precision)
        return Moves(
            tap,
            _log(np.repeat(free.sum(axis=-1), bins, axis=-1) * birth / (1 - birth) / bins),
            (gain * matched.conj()).real - np.log1p(variance * precision),
            gain,
            np.broadcast_to(np.tile(self.centres, self.streams), tap.shape),
        )

    def _branch(self, parents: Hypotheses, pilots: Pilots, k: int, count: int) -> Hypotheses:
        """Fit `count` of the hypotheses that are one birth or one death away from a parent."""
        birth, survival = self.prior.live_probability(np.array([False, True]), k)
        both = self._deaths(parents, pilots, survival), self._births(parents, pilots, birth)
        moves = Moves._make(np.concatenate(pair, axis=-1) for pair in zip(*both, strict=True))
        scores = _flat(parents.log_weights[..., None] + moves.log_odds + moves.llr)
        chosen, log_inclusion = thin(scores, count, uniforms(self.observation, scores.shape[-1]))
        parent = chosen // moves.tap.shape[-1]
        move = Moves._make(select(_flat(values), chosen) for values in moves)

        live = select(parents.live, parent)
        flips = move.tap[..., None] == np.arange(live.shape[-1])
        born, kept = flips & ~live, join(~flips, ~flips, ~flips)
        gain, delay = born * move.gain[..., None], born * move.delay[..., None]
        half = born * self.prior.variance / 2
        prior = _rescale(
            _select(parents.prior, parent), kept, join(half, half, born * self.width**2 / 4)
        )
        prior = Gaussian(prior.mean + join(0 * delay, 0 * delay, delay), prior.covariance)
        start = select(parents.fitted.posterior.mean, parent) * kept
        start = start + join(gain.real, gain.imag, delay)
        return Hypotheses(
            live ^ flips,
            select(parents.changed, parent) | flips,
            select(parents.log_prior, parent) + move.log_odds - log_inclusion,
            prior,
            fit(prior, start, pilots, self.span, ITERATIONS),
        )

    def _survivors(self, rounds: list[Hypotheses]) -> tuple[BoolArray, Gaussian, RealArray]:
        live = np.concatenate([one.live for one in rounds], axis=3)
        mean = np.concatenate([one.fitted.posterior.mean for one in rounds], axis=3)
        covariance = np.concatenate([one.fitted.posterior.covariance for one in rounds], axis=3)
        log_weights = np.concatenate([one.log_weights for one in rounds], axis=3)
        log_weights = self._pool(live, mean, log_weights)
        kept, log_inclusion = thin(
            log_weights, self.count, uniforms(self.observation, live.shape[3])
        )
        log_weights = select(log_weights, kept) - log_inclusion
        return select(live, kept), _select(Gaussian(mean, covariance), kept), log_weights

    def _pool(self, live: BoolArray, mean: RealArray, log_weights: RealArray) -> RealArray:
        """Of particles with paths in the same delay bins, the heaviest takes all the weight."""
        delay_bin = ((split(mean)[1] - self.span[0]) / self.width).astype(int)
        stream = np.arange(live.shape[-1]) // self.paths
        weights = normalise(log_weights)
        return _log(
            Pools(set_keys(live, delay_bin * self.streams + stream), weights).total(weights)
        )


def later_rounds(model: Model) -> int:
    """The changes allowed in a symbol after the first. Two can replace a misplaced path."""
    prior = kalman.TapPrior.of(model)
    size = prior.variance.shape[-1]
    exceeded = scipy.special.bdtrc(
        np.arange(size), size, min(1.0, 2 * prior.live_share * prior.death)
    )
    return max(2, int((exceeded > _RARE).sum()))


def _log(values: RealArray) -> RealArray:
    return np.asarray(np.log(values, out=np.full(values.shape, _IMPOSSIBLE), where=values > 0))


def _flat(moves: Array) -> Array:
    return moves.reshape(*moves.shape[:-2], -1)


def _rescale(state: Gaussian, scale: RealArray, added: RealArray) -> Gaussian:
    covariance = state.covariance * (scale[..., :, None] * scale[..., None, :])
    return Gaussian(state.mean * scale, covariance + kalman.diagonal_matrices(added))


def _select(state: Gaussian, indices: IntArray) -> Gaussian:
    return Gaussian(select(state.mean, indices), select(state.covariance, indices))


# ---- Rao-Blackwellised particle filters over the set of live paths (docs/methods/random_set.md).


MAX_ENUMERATION_SECONDS = 2.0  # for one filter and symbol
MAX_BYTES = 2e9  # for one trial

_JOINT_PROPOSALS = {
    "guided": (particles.propose_guided, particles.propose_guided),
    "optimal": (particles.propose_optimal, particles.propose_optimal),
    "one_change": (particles.propose_guided, particles.propose_one_change),
    "bootstrap": (particles.propose_bootstrap, particles.propose_bootstrap),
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
        kalman.require_birth_death("rbpf", model)
        require_trackable("rbpf", model)
        kalman.require_pilots_from_the_start("rbpf", model)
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
        if moves > 1 and moves > MAX_ENUMERATION_SECONDS / (self.particles * update_seconds(size)):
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
        model = _as_observed(observation)
        self.check(model)  # a trial's believed delays may have spoilt the pilots' orthogonality
        if self._is_linearised(model):
            return GuidedFilter(observation, self.particles).run()
        if model.delays_drift:
            return particles.filter_drawn_delays(observation, self.particles)
        if not self._is_separate(model):
            return particles.filter_joint(
                observation, self.particles, *_JOINT_PROPOSALS[self._proposal(model)]
            )
        limited = self.proposal == "one_change"
        proposal = particles.propose_one_tap_change if limited else particles.propose_optimal_taps
        return particles.filter_separate(observation, self.particles, proposal)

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
        if self._is_separate(model):
            return 1
        return {"optimal": 1 << _taps(model), "one_change": _taps(model) + 1}.get(
            self._proposal(model), 1
        )


def _as_observed(observation: Observation) -> Model:
    """With `data_aided`, every symbol is training."""
    model, waveform = observation.model, observation.model.waveform
    if waveform.data_subcarriers and not observation.data.any():
        return model.all_training()
    return model


def _taps(model: Model) -> int:
    return model.waveform.user_tx * model.profile.paths
