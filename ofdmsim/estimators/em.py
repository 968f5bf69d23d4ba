"""Acquisition of the offset and the gains by EM, then tracking (docs/methods/em.md)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, Idle, Usage
from ofdmsim.estimators.acquire_and_track import AcquireAndTrack
from ofdmsim.inference.bem.acquisition import (
    acquire_at,
    pass_seconds,
    require_acquirable,
    search_seconds,
)
from ofdmsim.inference.bem.offset_likelihood import candidate_offsets, search
from ofdmsim.inference.bem.training import Training, training_length
from ofdmsim.inference.expansion import require_terms_fit
from ofdmsim.inference.offset_search import NEWTON_STEPS, newton_step
from ofdmsim.records import Estimate, Observation, Trace

PLAIN_ITERATIONS = 100
_Q_CANDIDATES = 201


class Em(AcquireAndTrack):
    """EM on the training symbols, with a Kalman smoother as its E-step; then Kalman tracking."""

    traces: ClassVar[tuple[str, ...]] = ("cfo_by_iteration", "q_function")
    published: ClassVar[Mapping[str, Any]] = {"accelerated": False}

    accelerated: bool = True
    """Start from a coarse search and take Newton steps; false is the paper's iteration from 0."""
    iterations: int | None = Field(None, ge=1, le=100_000)
    """EM iterations: 5, or 100 when not accelerated."""
    smoothing: bool = True
    """False reports the forward pass's gains for the training symbols."""

    def check(self, model: Model) -> None:
        require_acquirable("em", model)
        require_terms_fit(self.bem_size, model.waveform.subcarriers)

    def idle_options(self, usage: Usage) -> Idle:
        yield from super().idle_options(usage)
        if not usage.has_cfo:
            yield ("accelerated", "iterations"), NO_CFO
        if not self.accelerated and "q_function" not in usage.traces:
            yield ("cfo_range",), "the paper's iteration starts from 0, without a search"
        unscored = 0 if usage.traces or usage.model.chain else usage.warmup_symbols
        if training_length(usage.model) - 1 <= unscored:
            yield ("smoothing",), "no training symbol but the last is scored"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        iterating = self._iterations * pass_seconds(model, self.bem_size, 1)
        searching = search_seconds(model, self.bem_size, self.cfo_range)
        return self._seconds_per_symbol(model, iterating + self.accelerated * searching, detection)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        training = Training(observation, self._expansion(observation.model))
        candidates = candidate_offsets(observation.model, self.cfo_range)
        path = self._iterate(training, candidates)
        acquired = acquire_at(training, training.smoother, path[-1])
        if not self.smoothing:
            acquired = replace(acquired, gains=acquired.filtered_gains)

        iterations = {"iteration": np.arange(len(path))}
        traces = {"cfo_by_iteration": Trace(path[..., 0].T, iterations)}
        if "q_function" in observation.wanted_traces:
            grid = np.round(np.linspace(candidates[0], candidates[-1], _Q_CANDIDATES), 12)
            values = np.stack([q_function(training, cfo, grid)[:, 0] for cfo in path], axis=1)
            traces["q_function"] = Trace(values, iterations | {"candidate_cfo": grid})
        return replace(self._track(observation, detector, acquired), traces=traces)

    @property
    def _iterations(self) -> int:
        return self.iterations or (NEWTON_STEPS if self.accelerated else PLAIN_ITERATIONS)

    def _iterate(self, training: Training, candidates: RealArray) -> RealArray:
        """The offsets at the start and after each iteration: (iteration, trial, oscillator)."""
        path = [np.zeros((len(training.received), training.oscillators))]
        if training.model.oscillator.sharing == "none":
            return np.array(path)
        if self.accelerated:
            return search(training, training.smoother, candidates, self._iterations)
        for _ in range(self._iterations):
            samples = training.derotated(path[-1])
            path.append(path[-1] + maximise(training, samples.conj() * expect(training, samples)))
        return np.array(path)


def expect(training: Training, samples: ComplexArray) -> ComplexArray:
    """The E-step: the mean of the signal in the derotated samples (trial, symbol, rx, sample)."""
    return training.signal(training.smoother.means(training.project(samples)))


def maximise(training: Training, products: ComplexArray) -> RealArray:
    """The M-step: the change d near 0 that maximises Re sum(products exp(j d phase)).

    It takes two Newton steps. Where those would lower the sum, it steps by the gradient over the
    largest second derivative that the sum can have, which cannot.
    """
    weights = training.phases[..., None] ** np.arange(3)

    def moments(values: ComplexArray) -> tuple[RealArray, RealArray, RealArray]:
        """The sum, its gradient, and minus its second derivative."""
        sums = (values @ weights).sum(axis=1)
        pool = training.pool
        return pool(sums[..., 0].real), pool(-sums[..., 1].imag), pool(sums[..., 2].real)

    before, gradient, information = moments(products)
    change = newton_step(gradient, information)
    change = change + newton_step(*moments(products * training.rotation(change))[1:])
    worse = moments(products * training.rotation(change))[0] < before - 1e-12 * np.abs(before)
    if worse.any():
        change = np.where(worse, newton_step(gradient, moments(np.abs(products) + 0j)[2]), change)
    return change


def q_function(training: Training, cfo: RealArray, candidates: RealArray) -> RealArray:
    """-|y - exp(j candidate phase) G c|^2 / noise, with c smoothed at `cfo`.

    This is Q but for a term that depends on neither offset. Axes: (trial, oscillator, candidate).
    """
    signal = expect(training, training.derotated(cfo))
    energy = (power(training.received) + power(signal)).sum(axis=(1, 3))
    rotations = np.exp(1j * training.phases[..., None] * candidates)
    overlap = ((training.received.conj() * signal) @ rotations).real.sum(axis=1)
    return training.pool(2 * overlap - energy[..., None]) / training.noise_variance


ESTIMATOR = Em
