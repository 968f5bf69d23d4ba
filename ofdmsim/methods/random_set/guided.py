"""The `guided` filter of `rbpf` for drifting delays. It is not in the paper.

A particle is a set of live paths with a Gaussian over their gains and delays. That state is real:
every tap's real part, then its imaginary part, then its delay. The pilots are linearised in the
delays, so these need not be drawn. An idle tap has zero gain and covariance.

In each symbol all particles are first fitted unchanged. Then, in rounds, every single birth and
death is scored on the residual, and a sample of them is fitted. Particles that agree on the delays
are pooled, and resampling keeps none twice, so unlikely explanations last until later symbols
decide (docs/methods/random_set.md).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ofdmsim.channel.block_fading import BirthDeath
from ofdmsim.methods.random_set.kalman import (
    Cloud,
    TapPrior,
    rescale,
    select_gaussians,
    set_keys,
    uniforms,
)
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
    transform,
)
from ofdmsim.numerics.filtering import Gaussian, Pools, normalise, select, shrink, thin
from ofdmsim.receiver.pilots import (
    Pilots,
    read_pilots,
    tap_shape,
)
from ofdmsim.receiver.records import Observation

BINS_PER_SAMPLE = 4  # a newborn's delay starts in one of these, and equal bins are pooled
ITERATIONS = 4  # Gauss-Newton steps after a change
_RARE = 1e-3  # the share of symbols that may have more changes than there are rounds
_IMPOSSIBLE = -1e30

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
        matrix = rows @ rows.mT * (2 / noise)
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
        self.prior, self.drift = TapPrior.of(model).for_particles(), model.fading.delay_drift
        self.span = low, high = model.profile.delays.min(), model.profile.delays.max()
        bins = int(np.ceil(BINS_PER_SAMPLE * (high - low)))
        self.width = (high - low) / bins
        self.centres = low + self.width * (np.arange(bins) + 0.5)
        self.streams, self.paths = model.waveform.user_tx, model.profile.paths
        # The changes allowed in a symbol after the first. Two can replace a misplaced path.
        size, changing = self.streams * self.paths, 2 * self.prior.live_share * self.prior.death
        exceeded = scipy.special.bdtrc(np.arange(size), size, min(1.0, changing))
        self.later_rounds = max(2, int((exceeded > _RARE).sum()))

    def run(self) -> Iterator[Cloud]:
        *filters, size = tap_shape(self.observation)
        live = np.zeros((*filters, 1, size), bool)
        log_weights: RealArray = np.zeros((*filters, 1))
        mean = np.zeros((*filters, 1, 3 * size))
        state = Gaussian(mean, np.zeros((*mean.shape, 3 * size)))
        for k, pilots in enumerate(read_pilots(self.observation)):
            pilots, p_live = pilots.for_particles(), self.prior.live_probability(live, k)
            log_weights = log_weights + np.log(np.where(live, p_live, 1 - p_live)).sum(axis=-1)
            prior = self._predict(state, live)
            fitted = fit(prior, prior.mean, pilots, self.span, 1)
            rounds = [Hypotheses(live, np.zeros_like(live), log_weights, prior, fitted)]
            count = (self.count + 1) // 2 if k else self.count
            for changes in range(1, 1 + (self.later_rounds if k else size)):
                children = self._branch(rounds[-1], pilots, k, count)
                # These changes can be reached in any order, and the round before counted its own.
                rounds.append(replace(children, log_prior=children.log_prior - np.log(changes)))
            live, state, log_weights = self._survivors(rounds)
            gains, delays = split(state.mean)
            variances = np.split(np.linalg.diagonal(state.covariance).real, 3, axis=-1)
            variance = variances[0] + variances[1] + np.pi**2 / 3 * power(gains) * variances[2]
            yield Cloud(normalise(log_weights), live, gains, variance, delays)

    def _predict(self, state: Gaussian, live: BoolArray) -> Gaussian:
        memory, innovation = self.prior.memory * live, self.prior.innovation / 2 * live
        kept = join(memory, memory, live)
        added = join(innovation, innovation, self.drift**2 / 3 * live)
        return rescale(state, kept, added)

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
        added = join(half, half, born * self.width**2 / 4)
        prior = rescale(select_gaussians(parents.prior, parent), kept, added)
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
        return select(live, kept), select_gaussians(Gaussian(mean, covariance), kept), log_weights

    def _pool(self, live: BoolArray, mean: RealArray, log_weights: RealArray) -> RealArray:
        """Of particles with paths in the same delay bins, the heaviest takes all the weight."""
        delay_bin = ((split(mean)[1] - self.span[0]) / self.width).astype(int)
        stream = np.arange(live.shape[-1]) // self.paths
        weights = normalise(log_weights)
        return _log(
            Pools(set_keys(live, delay_bin * self.streams + stream), weights).total(weights)
        )


def _log(values: RealArray) -> RealArray:
    return np.asarray(np.log(values, out=np.full(values.shape, _IMPOSSIBLE), where=values > 0))


def _flat(moves: Array) -> Array:
    return moves.reshape(*moves.shape[:-2], -1)
