"""Acquisition of the offset and the gains from the training symbols, as a tracker's start."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.filtering.low_rank import BatchPosterior, LowRankPrior
from ofdmsim.filtering.smoothing import SequencePosterior
from ofdmsim.inference.bem.offset_likelihood import candidate_offsets, fit, search
from ofdmsim.inference.bem.training import Training, training_length
from ofdmsim.inference.expansion import BasisName, joint_factor, joint_rank
from ofdmsim.inference.offset_search import CANDIDATES_AT_ONCE, offsets_per_antenna

MAX_UNKNOWNS = 3000
# Where the likelihood is flat, the offset is still taken to be known within half a subcarrier.
_LEAST_INFORMATION = 4.0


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
    gains, filtered, predicted, derivatives = (np.swapaxes(one, -1, -2) * turns for one in states)
    variance = 1 / np.maximum(training.pool(found.information), _LEAST_INFORMATION)
    antennas = np.ones(training.model.rx)
    if training.model.oscillator.sharing == "none":
        variance = np.zeros_like(variance)
    return Acquisition(
        cfo=cfo * antennas,
        cfo_variance=variance * antennas,
        gains=gains,
        filtered_gains=filtered,
        predicted_gains=predicted,
        last_covariance=posterior.last_covariance,
        last_derivative=derivatives[:, -1],
    )


def batch_posterior(training: Training, name: BasisName, window: int) -> BatchPosterior:
    """The posterior under the coefficients' exact covariance; the basis is the training's."""
    model, terms = training.model, len(training.expansion.basis)
    whole = model.waveform.symbol_samples
    factor = joint_factor(model.fading, name, terms, training_length(model), whole, window)
    return BatchPosterior(LowRankPrior(factor, model.path_powers.ravel()), training.information)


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


def pass_seconds(model: Model, terms: int, columns: int) -> float:
    """Roughly one trial's cost of projecting and smoothing for so many offsets at once."""
    states = model.path_powers.size * terms
    products = model.rx * states * (model.waveform.subcarriers + 4 * states)
    return training_length(model) * (5e-6 + 3e-10 * (columns + 8) * products)


def search_seconds(model: Model, terms: int, cfo_range: float | None) -> float:
    """Roughly one trial's cost of `acquire` with the smoother."""
    columns = len(candidate_offsets(model, cfo_range)) + 4 * model.path_powers.size * terms
    return pass_seconds(model, terms, columns) + 7 * pass_seconds(model, terms, 3)


def training_bytes(model: Model, terms: int) -> int:
    """One trial's regressors, covariances and projections."""
    states, rx = model.path_powers.size * terms, model.rx
    row = (2 + rx) * model.waveform.subcarriers + 2 * states + 3 * rx * CANDIDATES_AT_ONCE
    return COMPLEX_BYTES * training_length(model) * states * row


def batch_cost(model: Model, terms: int) -> tuple[float, int]:
    """The seconds and bytes that `batch_posterior` adds to a trial."""
    unknowns = batch_unknowns(model, terms, training_length(model))
    return 1e-9 * unknowns**2 * (unknowns + 200), 6 * COMPLEX_BYTES * unknowns**2
