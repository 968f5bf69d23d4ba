"""The likelihood of the offset in the training symbols, with the gains integrated out."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.filtering.smoothing import SequencePosterior, real_inner
from ofdmsim.inference.bem.training import Training, training_length
from ofdmsim.inference.offset_search import (
    NEWTON_STEPS,
    OffsetSearch,
    Parabola,
    candidate_grid,
    lobe_step,
)

DEFAULT_RANGE = 3.0


@dataclass(frozen=True)
class TrainingLikelihood(Parabola):
    """Each antenna's log-likelihood about given offsets, and the gains there."""

    vectors: ComplexArray  # (trial, symbol, state, rx), like the next two
    means: ComplexArray
    mean_derivatives: ComplexArray  # their derivative in the offset


def candidate_offsets(model: Model, cfo_range: float | None) -> RealArray:
    limit = min(cfo_range or model.oscillator.max or DEFAULT_RANGE, model.waveform.subcarriers / 2)
    return candidate_grid(limit, lobe_step(model, training_length(model)))


def fit(training: Training, posterior: SequencePosterior, cfo: RealArray) -> TrainingLikelihood:
    """With b the projected samples, the likelihood is b^H C b for a fixed Hermitian C."""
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
