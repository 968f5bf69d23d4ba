"""The offset of greatest likelihood, with the gains integrated out: a grid, then Newton steps."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.filtering.smoothing import Posterior, real_inner
from ofdmsim.inference.bem.training import Training, training_length

DEFAULT_RANGE = 3.0
NEWTON_STEPS = 5
CANDIDATES_AT_ONCE = 64
_WIDEST_STEP = 0.1


@dataclass(frozen=True)
class Fit:
    """The log-likelihood about given offsets (trial, oscillator), and the gains there."""

    value: RealArray
    slope: RealArray
    information: RealArray  # minus the second derivative
    vectors: ComplexArray  # (trial, symbol, state, rx), like the next two
    means: ComplexArray
    mean_slopes: ComplexArray  # their derivative in the offset


def candidate_offsets(model: Model, cfo_range: float | None) -> RealArray:
    """A grid fine enough to land on the likelihood's main lobe.

    With a real oscillator the lobe narrows as the training grows, down to the Doppler band.
    """
    limit = cfo_range or model.oscillator.max or DEFAULT_RANGE
    limit = min(limit, model.waveform.subcarriers / 2)
    step = _WIDEST_STEP
    if model.oscillator.phase == "continuous":
        step = min(step, max(0.2 / training_length(model), model.fading.doppler / 4))
    count = int(np.ceil(limit / step - 1e-9))
    return np.round(np.arange(-count, count + 1) * limit / count, 12)


def fit(training: Training, posterior: Posterior, cfo: RealArray) -> Fit:
    """With b the projected samples, the likelihood is b^H C b for a fixed Hermitian C."""
    samples, phases = training.derotated(cfo), training.phases[:, None]
    # A constant phase changes no likelihood, and taking the mean out spares a cancellation.
    centred = phases - phases.mean()
    turned = samples * (-1j * centred)
    vectors = training.project(np.concatenate([samples, turned, samples * -(centred**2)], axis=2))
    plain, first, second = np.split(vectors, 3, axis=-1)
    means, slopes = np.split(posterior.means(vectors[..., : 2 * samples.shape[2]]), 2, axis=-1)

    def total(left: ComplexArray, right: ComplexArray) -> RealArray:
        return training.pool(real_inner(left, right).sum(axis=1))

    information = -2 * (total(second, means) + total(first, slopes))
    mean_slopes = slopes - 1j * phases.mean() * means
    return Fit(total(plain, means), 2 * total(first, means), information, plain, means, mean_slopes)


def search(
    training: Training, posterior: Posterior, candidates: RealArray, steps: int = NEWTON_STEPS
) -> RealArray:
    """The best candidate, then the offsets after each step: (step + 1, trial, oscillator).

    A step that would lower the likelihood is not taken, and the next one is shorter.
    """
    cfo = _best_candidate(training, posterior, candidates)
    path, here = [cfo], fit(training, posterior, cfo)
    value, move = here.value, newton_move(here.slope, here.information)
    spacing = candidates[1] - candidates[0]
    for _ in range(steps):
        tried = np.clip(cfo + np.clip(move, -spacing, spacing), candidates[0], candidates[-1])
        there = fit(training, posterior, tried)
        better = there.value >= value
        move = np.where(better, newton_move(there.slope, there.information), (tried - cfo) / 3)
        cfo, value = np.where(better, tried, cfo), np.where(better, there.value, value)
        path.append(cfo)
    return np.array(path)


def newton_move(slope: RealArray, information: RealArray) -> RealArray:
    """Newton's step towards a maximum; it goes uphill whatever the curvature's sign."""
    return np.asarray(slope / np.maximum(np.abs(information), 1e-100))


def _best_candidate(training: Training, posterior: Posterior, candidates: RealArray) -> RealArray:
    trials, _, rx, _ = training.received.shape
    values = [
        posterior.log_likelihood(training.project_candidates(part)).reshape(trials, rx, -1)
        for part in np.array_split(candidates, -(-len(candidates) // CANDIDATES_AT_ONCE))
    ]
    return np.asarray(candidates[training.pool(np.concatenate(values, axis=-1)).argmax(axis=-1)])
