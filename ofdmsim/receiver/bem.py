"""The basis expansion model (BEM), and the acquisition of its coefficients and the offset.

A path's gain within symbol k is a few fixed basis functions b, whose coefficients c change slowly:

    gain[k, q] = sum_term c_k[term] b_term[q],    c_k = A c_(k-1) + u_k

The file gives that model, then one symbol as a measurement of it (docs/methods/ekf.md), then the
training symbols' likelihood of the offset nu (docs/methods/em.md).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Literal

import numpy as np

from ofdmsim.channel.fading import Fading, symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import centring, cfo_ramp, sum_tones
from ofdmsim.numerics import bases
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, RealArray, contract
from ofdmsim.numerics.filtering import (
    Autoregression,
    BatchPosterior,
    LowRankPrior,
    SequencePosterior,
    Smoother,
    fit_autoregression,
    real_inner,
    stationary_factor,
)
from ofdmsim.receiver.offset_search import (
    CANDIDATES_AT_ONCE,
    NEWTON_STEPS,
    OffsetSearch,
    Parabola,
    candidate_grid,
    cfo_limit,
    lobe_step,
    offsets_per_antenna,
    pool,
)
from ofdmsim.receiver.records import Observation

BasisName = Literal["poly", "ce", "gce", "dkl", "dps"]

# A residual this far above the noise means wrong decisions; chance alone rarely gets there.
LOCK_THRESHOLD = 1.5
MAX_UNKNOWNS = 3000  # of one batch solve
# Where the likelihood is flat, the offset is still taken to be known within half a subcarrier.
_LEAST_INFORMATION = 4.0


@dataclass(frozen=True)
class Expansion:
    """The model of one path of unit power."""

    basis: RealArray  # (term, sample), over the samples after the prefix
    dynamics: Autoregression  # A and the covariance U of u, by Yule-Walker
    residual: float  # the power that the basis misses


@lru_cache(maxsize=64)
def expand(
    fading: Fading, name: BasisName, terms: int, samples: int, symbol_samples: int, window: int
) -> Expansion:
    """Fit a basis over a symbol's last `window` samples: all of them, or those after the prefix."""
    basis = _basis(fading, name, terms, symbol_samples, window)
    lag0, lag1 = _lag_covariances(fading, basis, symbol_samples, 2)
    residual = max(0.0, 1 - float(np.trace(lag0)))
    return Expansion(basis[:, -samples:], fit_autoregression(lag0, lag1), residual)


def symbol_expansion(model: Model, name: BasisName, terms: int) -> Expansion:
    """The model's fading, on a basis that is fitted over the samples after the prefix."""
    samples = model.waveform.subcarriers
    return expand(model.fading, name, terms, samples, model.waveform.symbol_samples, samples)


def band_power(model: Model) -> float:
    """The mean power on a subcarrier of the usable band, without noise."""
    return model.signal_power * (model.waveform.subcarriers / len(model.waveform.band))


def require_terms_fit(terms: int, samples: int) -> None:
    if terms > samples:
        raise SettingError("more coefficients than a symbol has samples", "bem_size")


def _basis(
    fading: Fading, name: BasisName, terms: int, symbol_samples: int, window: int
) -> RealArray:
    cycles = fading.doppler * window / symbol_samples
    if name == "poly":
        return bases.polynomials(terms, window)
    if name == "ce":
        return bases.exponentials(terms, window, 1.0)
    if name == "gce":  # the outer exponentials sit on the Doppler frequency
        return bases.exponentials(terms, window, min(1.0, 2 * cycles / max(1, terms - 1)))
    if name == "dkl":
        return bases.eigenfunctions(terms, window, _correlation(fading, symbol_samples, 0), cycles)
    return bases.eigenfunctions(
        terms, window, lambda lags: np.sinc(2 * cycles * lags / window), cycles
    )


def _lag_covariances(
    fading: Fading, basis: RealArray, symbol_samples: int, count: int
) -> RealArray:
    """E[c[k] c[k - lag]^H] for the first `count` lags."""
    correlations = (_correlation(fading, symbol_samples, lag) for lag in range(count))
    return np.array([bases.coefficient_covariance(basis, one) for one in correlations])


def _correlation(fading: Fading, symbol_samples: int, symbols: int) -> bases.Correlation:
    return lambda lags: fading.correlation(symbols, lags / symbol_samples)


# ---- One symbol as a measurement of the coefficients and offsets, in the time domain.
#
#     r[rx, q] = sum_tx exp(j 2 pi nu[rx, tx] q / N) sum_column c[rx, tx, column] G[tx, column, q]
#
# A column is a (mode, term) pair. The DFT is unitary, so this carries the same information as the
# subcarriers do, and the ICI needs no matrix.


@dataclass(frozen=True)
class Linearisation:
    signal: ComplexArray  # (..., rx, sample)
    jacobian: ComplexArray  # (..., rx, tx * column + offset, sample)


def regressors(symbols: ComplexArray, signatures: ComplexArray, basis: RealArray) -> ComplexArray:
    """G, from symbols (..., tx, subcarrier): (..., tx, column, sample)."""
    delayed = sum_tones(symbols[..., None, :] * signatures)
    columns = delayed[..., None, :] * (basis * centring(basis.shape[1]))
    return columns.reshape(*symbols.shape[:-1], -1, symbols.shape[-1])


def link_signals(columns: ComplexArray, coefficients: ComplexArray, cfo: RealArray) -> ComplexArray:
    """Each link's signal (..., rx, tx, sample), from coefficients (..., rx, tx, column)."""
    signals = np.swapaxes(np.swapaxes(coefficients, -2, -3) @ columns, -2, -3)
    return np.asarray(signals * cfo_ramp(cfo, columns.shape[-1]))


def linearise(
    columns: ComplexArray, coefficients: ComplexArray, cfo: RealArray, membership: RealArray
) -> Linearisation:
    """Each antenna's signal, and its derivatives in that antenna's coefficients and offsets.

    `cfo` is (..., rx, tx), and `membership` (tx, offset) says which links share an offset.
    """
    samples = columns.shape[-1]
    signals = link_signals(columns, coefficients, cfo)
    rotated = columns[..., None, :, :, :] * cfo_ramp(cfo, samples)[..., None, :]
    in_offsets = (membership.T @ signals) * (2j * np.pi * np.arange(samples) / samples)
    in_coefficients = rotated.reshape(*cfo.shape[:-1], -1, samples)
    jacobian = np.concatenate([in_coefficients, in_offsets], axis=-2)
    return Linearisation(signals.sum(axis=-2), jacobian)


# ---- The training symbols as a measurement of the coefficients: y = Omega(nu) G c + noise.
#
# When a receive antenna sees one offset, Omega is a unitary rotation of its samples. So G and every
# covariance are the same for all offsets and all antennas. An antenna's state is its coefficients
# in the order (tx, path, term), without the oscillator's phase. Offsets have the axes (trial,
# oscillator), with one oscillator in all or one for each receive antenna.


def training_length(model: Model) -> int:
    """A frame without training gets this far only when a genie tells all its symbols."""
    return model.waveform.training_symbols or model.waveform.symbols


def unit_phases(model: Model, symbols: int) -> RealArray:
    """The phase that a unit offset gives each sample: (symbol, sample)."""
    samples = model.waveform.subcarriers
    starts = model.oscillator.phase_step(model.waveform) * np.arange(symbols)
    return np.asarray(starts[:, None] + 2 * np.pi * np.arange(samples) / samples)


class Training:
    """y (`received`), G (`_columns`) and G^H G / noise (`information`), for each symbol."""

    def __init__(self, observation: Observation, expansion: Expansion) -> None:
        self.model = model = observation.model
        self.expansion = expansion
        length = training_length(model)
        self.received = observation.received[:, :length]  # (trial, symbol, rx, sample)
        self.phases = unit_phases(model, length)
        self.noise_variance = model.noise_variance + expansion.residual * band_power(model)
        self.oscillators = 1 if model.oscillator.sharing == "shared" else model.rx
        columns = regressors(observation.symbols[:, :length], model.signatures, expansion.basis)
        self._columns = columns.reshape(len(columns), length, -1, columns.shape[-1])
        self._adjoint = self._columns.conj()
        self._adjoint *= 1 / self.noise_variance
        self.information: ComplexArray = self._adjoint @ self._columns.mT

    @cached_property
    def smoother(self) -> Smoother:
        """The posterior when each path's coefficients follow the expansion's AR(1) model."""
        powers, path = np.diag(self.model.path_powers.ravel()), self.expansion.dynamics
        dynamics = Autoregression(
            np.kron(np.eye(len(powers)), path.transition),
            np.kron(powers, path.noise),
            np.kron(powers, path.stationary),
        )
        return Smoother(dynamics, self.information)

    def batch_posterior(self, name: BasisName, window: int) -> BatchPosterior:
        """The posterior under their exact covariance; the arguments are the expansion's."""
        model, terms = self.model, len(self.expansion.basis)
        whole = model.waveform.symbol_samples
        factor = joint_factor(model.fading, name, terms, len(self.phases), whole, window)
        return BatchPosterior(LowRankPrior(factor, model.path_powers.ravel()), self.information)

    def start_turns(self, cfo: RealArray) -> ComplexArray:
        """exp(j phase) at each symbol's start: (trial, symbol, oscillator)."""
        return np.asarray(np.exp(1j * self.phases[:, :1] * cfo[:, None]))

    def rotation(self, cfo: RealArray) -> ComplexArray:
        """The diagonal of Omega, exp(j phase): (trial, symbol, oscillator, sample)."""
        return self.start_turns(cfo)[..., None] * cfo_ramp(cfo, self.phases.shape[1])[:, None]

    def derotated(self, cfo: RealArray) -> ComplexArray:
        """Omega^H y: (trial, symbol, rx, sample)."""
        return self.received * self.rotation(-cfo)

    def project(self, samples: ComplexArray) -> ComplexArray:
        """G^H y / noise, from (trial, symbol, column, sample): (trial, symbol, state, column)."""
        return self._adjoint @ samples.mT

    def project_candidates(self, candidates: RealArray) -> ComplexArray:
        """`project(derotated(cfo))` for offsets common to all trials; columns (rx, candidate)."""
        matched = self._adjoint[:, :, :, None] * self.received[:, :, None]
        vectors = contract(matched, cfo_ramp(-candidates, self.phases.shape[1]).T)
        if self.phases[-1, 0]:
            vectors *= self.start_turns(-candidates[None])[:, :, None, None]
        return vectors.reshape(*vectors.shape[:3], -1)

    def signal(self, states: ComplexArray) -> ComplexArray:
        """G c: (trial, symbol, state, rx) gives (trial, symbol, rx, sample), without the offset."""
        return states.mT @ self._columns

    def pool(self, values: RealArray) -> RealArray:
        return pool(values, shared=self.oscillators == 1)


@lru_cache(maxsize=8)
def joint_factor(
    fading: Fading, name: BasisName, terms: int, symbols: int, symbol_samples: int, window: int
) -> RealArray:
    """A factor (symbol, term, rank) of the same coefficients' exact covariance: no AR fit."""
    basis = _basis(fading, name, terms, symbol_samples, window)
    return stationary_factor(_lag_covariances(fading, basis, symbol_samples, symbols))


def joint_rank(fading: Fading, terms: int, symbols: int) -> int:
    """About the rank of `joint_factor`, without the work of finding it."""
    if not fading.doppler:
        return 1 if symbol_covariance(fading, 2)[0, 1] == 1 else symbols
    cycles = 2 * fading.doppler * symbols
    return min(symbols * terms, int(cycles + 6 + 3 * np.log1p(4 * cycles)))


# ---- Acquisition: the offset of the highest likelihood, with the gains integrated out.


@dataclass(frozen=True)
class TrainingLikelihood(Parabola):
    """Each antenna's log-likelihood about given offsets, and the gains there."""

    vectors: ComplexArray  # b (trial, symbol, state, rx), like the next two
    means: ComplexArray  # c = C b
    mean_derivatives: ComplexArray  # their derivative in the offset


def candidate_offsets(model: Model, cfo_range: float | None) -> RealArray:
    limit = min(cfo_limit("training", model, cfo_range), model.waveform.subcarriers / 2)
    return candidate_grid(limit, lobe_step(model, training_length(model)))


def fit(training: Training, posterior: SequencePosterior, cfo: RealArray) -> TrainingLikelihood:
    """l(nu) = b^H C b, with b = G^H Omega(nu)^H y / noise and C the posterior covariance."""
    samples, phases = training.derotated(cfo), training.phases[:, None]
    # A constant phase changes no likelihood, and taking the mean out spares a cancellation.
    centred = phases - phases.mean()
    turned = samples * (-1j * centred)
    vectors = training.project(np.concatenate([samples, turned, samples * -(centred**2)], axis=2))
    plain, first, second = np.split(vectors, 3, axis=-1)
    means, derivatives = np.split(posterior.means(vectors[..., : 2 * samples.shape[2]]), 2, axis=-1)

    def total(left: ComplexArray, right: ComplexArray) -> RealArray:
        return np.asarray(real_inner(left, right).sum(axis=1))

    information = -2 * (total(second, means) + total(first, derivatives))
    mean_derivatives = derivatives - 1j * phases.mean() * means
    return TrainingLikelihood(
        total(plain, means), 2 * total(first, means), information, plain, means, mean_derivatives
    )


def search(
    training: Training,
    posterior: SequencePosterior,
    candidates: RealArray,
    steps: int = NEWTON_STEPS,
) -> RealArray:
    """The best candidate, then the offsets after each step: (step + 1, trial, oscillator)."""
    trials, _, rx, _ = training.received.shape

    def likelihood(part: RealArray) -> RealArray:
        return posterior.log_likelihood(training.project_candidates(part)).reshape(trials, rx, -1)

    finder = OffsetSearch(candidates, shared=training.oscillators == 1)
    return finder.refine(partial(fit, training, posterior), finder.best(likelihood), steps)


@dataclass(frozen=True)
class Acquisition:
    """The offset and gains of the training. Gains include the CFO's phase at a symbol's start."""

    cfo: RealArray  # (trial, rx)
    cfo_variance: RealArray  # (trial, rx), the inverse of the observed Fisher information
    gains: ComplexArray  # (trial, symbol, rx, state), from all the training
    filtered_gains: ComplexArray  # the same, from the symbols up to their own
    predicted_gains: ComplexArray  # the same, from the symbols before their own
    last_covariance: ComplexArray  # (trial, state, state): of the last gains, if the cfo is right
    last_derivative: ComplexArray  # (trial, rx, state): of the last gains, in the cfo


def acquire(
    training: Training, posterior: SequencePosterior, cfo_range: float | None
) -> Acquisition:
    """Search for the offset, if there is one, and estimate the gains there."""
    if training.model.oscillator.sharing == "none":
        cfo = np.zeros((len(training.received), training.oscillators))
    else:
        cfo = search(training, posterior, candidate_offsets(training.model, cfo_range))[-1]
    return acquire_at(training, posterior, cfo)


def acquire_at(training: Training, posterior: SequencePosterior, cfo: RealArray) -> Acquisition:
    """The gains that go with the offsets (trial, oscillator)."""
    found, turns = fit(training, posterior, cfo), training.start_turns(cfo)[..., None]
    filtered = training.smoother.forward(found.vectors)
    derivatives = found.mean_derivatives + 1j * training.phases[-1, 0] * found.means
    states = (found.means, filtered, training.smoother.predictions(filtered), derivatives)
    gains, filtered, predicted, derivatives = (one.mT * turns for one in states)
    has_offset = training.model.oscillator.sharing != "none"
    variance = has_offset / np.maximum(training.pool(found.information), _LEAST_INFORMATION)
    antennas = np.ones(training.model.rx)
    return Acquisition(
        cfo=cfo * antennas,
        cfo_variance=variance * antennas,
        gains=gains,
        filtered_gains=filtered,
        predicted_gains=predicted,
        last_covariance=posterior.last_covariance,
        last_derivative=derivatives[:, -1],
    )


def require_acquirable(name: str, model: Model) -> None:
    if not model.waveform.training_symbols:
        raise SettingError(
            f"'{name}' acquires from training symbols, and the frame has none; set "
            "frame.training_symbols to 2 or so"
        )
    if (offsets := offsets_per_antenna(model)) > 1:
        raise SettingError(
            f"'{name}' acquires one offset at each receive antenna, but here each sees {offsets}; "
            "give cfo.value as one number, or use estimator 'bem_ekf' without acquisition"
        )


def batch_unknowns(model: Model, terms: int, symbols: int) -> int:
    return model.path_powers.size * joint_rank(model.fading, terms, symbols)


def require_batch_fits(model: Model, terms: int) -> None:
    if (unknowns := batch_unknowns(model, terms, training_length(model))) > MAX_UNKNOWNS:
        raise SettingError(
            f"'map' would solve for about {unknowns} unknowns at once, and its limit is "
            f"{MAX_UNKNOWNS}; use 'em', or fewer known symbols"
        )


def training_bytes(model: Model, terms: int) -> int:
    """One trial's regressors, covariances and projections."""
    states, rx = model.path_powers.size * terms, model.rx
    row = (2 + rx) * model.waveform.subcarriers + 2 * states + 3 * rx * CANDIDATES_AT_ONCE
    return COMPLEX_BYTES * training_length(model) * states * row


def batch_bytes(model: Model, terms: int) -> int:
    """What `Training.batch_posterior` adds to a trial."""
    return 6 * COMPLEX_BYTES * batch_unknowns(model, terms, training_length(model)) ** 2
