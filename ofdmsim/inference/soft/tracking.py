"""The loop of `soft_ekf`: predict, update on the pilots, then detect and update in turn."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.inference.history import History
from ofdmsim.inference.measurement import LOCK_THRESHOLD
from ofdmsim.inference.soft.belief import Belief, UpdateResult
from ofdmsim.inference.soft.filter import SoftFilter
from ofdmsim.inference.soft.lock_detector import LockDetector, read_symbol_pilots
from ofdmsim.inference.soft.start import lead_in
from ofdmsim.inference.soft.uncertainty import Uncertainty
from ofdmsim.inference.soft.weighting import (
    DetectedSymbol,
    Weighting,
    detected_symbol,
    pilots_alone,
    weigh,
)
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation

_START_SYMBOLS, _START_LINEARISATIONS = 3, 3
_SETTLED = 0.5  # of the noise: a round that moves the soft symbols less than this is the last
_WORTH_A_ROUND = 0.04  # of the noise: the channel's error that better decisions might remove
_NOISE_SIGNIFICANCE = 1e-4  # the chance that the noise is above the bound that the residuals give
_LEAST_NOISE = 1e-4  # of the stated noise


@dataclass(frozen=True)
class TrackerState:
    belief: Belief
    lock: LockDetector
    residuals: RealArray  # (trial, 2): their energy so far, and their degrees of freedom


class SoftTracker:
    def __init__(
        self, ekf: SoftFilter, observation: Observation, detector: Detector | None, rounds: int
    ) -> None:
        self.ekf, self.observation, self.detector, self.rounds = ekf, observation, detector, rounds
        self.candidates: float = getattr(detector, "survivors", np.inf)
        self.first = ekf.model.waveform.first_pilot_symbol
        self.decided = observation.symbols.astype(np.complex64)
        self.error_variance = np.empty(observation.received.shape[:2])

    def track(self, start: Belief, to_paths: ComplexArray) -> Estimate:
        """Go from the first pilots to the frame's end, and from them back to its start."""
        ekf, (trials, symbols, rx, _) = self.ekf, self.observation.received.shape
        history = History((trials, symbols, rx, ekf.model.waveform.tx), ekf.basis, ekf.signatures)
        prior = TrackerState(
            self._after_lead_in(start), LockDetector.start(ekf, trials), np.zeros((trials, 2))
        )
        history.record(
            walk(prior, self._predict, self._update, range(symbols), self.first),
            lambda state, _: (ekf.coefficients(state.belief), ekf.link_cfo(state.belief)),
        )
        return replace(history.estimate(self.decided, to_paths), error_variance=self.error_variance)

    def _after_lead_in(self, belief: Belief) -> Belief:
        """Filter backwards over the next symbols' pilots, so that the first does not start cold."""
        ekf, symbols = self.ekf, lead_in(self.ekf, self.observation)
        noise = np.full(len(belief.mean), ekf.noise_variance)

        def update(prior: Belief, k: int) -> Belief:
            pilots = read_symbol_pilots(ekf, prior, self.observation, k, noise)
            if pilots is None:
                return prior
            about, uncertainty = ekf.pilot_update(prior, pilots, self.observation.owner)
            detected = self._undetected(k, about, uncertainty, noise)
            return ekf.update(prior, about, pilots_alone(detected, noise)).belief

        if not symbols:
            return belief
        steps = walk(belief, lambda b, *_: ekf.predict(b, -1), update, symbols, symbols[-1])
        *_, (_, _, nearest) = steps
        return ekf.predict(nearest, -1)

    def _predict(self, state: TrackerState, source: int, target: int) -> TrackerState:
        lock = state.lock.predict(self.ekf, state.belief, target - source)
        return TrackerState(self.ekf.predict(state.belief, target - source), lock, state.residuals)

    def _update(self, state: TrackerState, k: int) -> TrackerState:
        ekf, observation, prior, lock = self.ekf, self.observation, state.belief, state.lock
        noise = self._noise(state.residuals)
        pilots = read_symbol_pilots(ekf, prior, observation, k, noise)
        if pilots is None:
            about, uncertainty = prior, ekf.uncertainty(prior, observation.owner)
        else:
            lock, lost = lock.test(prior.mean[..., :: len(ekf.basis)], pilots)
            if lost.any():
                prior = prior[np.arange(len(lost))]  # a copy
                prior[lost] = ekf.restart(prior[lost], state.lock.gains[lost])
            about, uncertainty = ekf.pilot_update(prior, pilots, observation.owner)

        if observation.data[:, k].any() and self.detector:
            belief, residuals = self._decide(prior, about, uncertainty, noise, k, self.detector)
        else:
            starting = abs(k - self.first) < _START_SYMBOLS and prior.cfo.size
            for _ in range(_START_LINEARISATIONS if starting else 1):
                detected = self._undetected(k, about, uncertainty, noise)
                about, residuals, _ = self._learn(prior, about, detected, noise)
                uncertainty = ekf.uncertainty(about, observation.owner)
            belief = about
            self.error_variance[:, k] = uncertainty.mean
        self.error_variance[:, k] += ekf.noise_variance - ekf.model.noise_variance
        return TrackerState(belief, lock, state.residuals + residuals)

    def _decide(
        self,
        prior: Belief,
        about: Belief,
        uncertainty: Uncertainty,
        noise: RealArray,
        k: int,
        detector: Detector,
    ) -> tuple[Belief, RealArray]:
        """Update and detect in turn, each trial until its own soft symbols settle."""
        ekf, trials = self.ekf, np.arange(len(noise))
        error = uncertainty.mean
        snapshot = Snapshot.of(self.observation, k, ekf.response(about), noise + error)
        decisions = detector.detect(replace(snapshot, provisional=True))
        belief, residuals = None, np.empty((len(noise), 2))
        for _ in range(self.rounds):
            detected = detected_symbol(snapshot, decisions, uncertainty, ekf.one_offset)
            about, residuals[trials], lost_share = self._learn(prior, about, detected, noise)
            uncertainty = ekf.uncertainty(about, snapshot.owner)
            error, used = uncertainty.mean, decisions
            snapshot = replace(
                snapshot, response=ekf.response(about), noise_variance=noise + error, earlier=used
            )
            decisions = detector.detect(snapshot)
            self.decided[trials, k] = _likeliest_bits(snapshot, decisions)
            self.error_variance[trials, k] = error
            if belief is None:
                belief = about
            else:
                belief[trials] = about
            active = lost_share * error > _WORTH_A_ROUND * noise
            if active.any():
                active &= _moving(snapshot, used, decisions)
            if not active.any():
                break
            trials, noise = trials[active], noise[active]
            prior, about, uncertainty = prior[active], about[active], uncertainty[active]
            snapshot, decisions = snapshot[active], decisions[active]
        assert belief is not None
        return belief, residuals

    def _learn(
        self, prior: Belief, about: Belief, detected: DetectedSymbol, noise: RealArray
    ) -> tuple[Belief, RealArray, RealArray]:
        """The new belief, its reliable residuals, and the share of a pilot's information lost.

        A residual far above what is expected shows wrong decisions, and counts as noise.
        """
        weighting = weigh(detected, noise, np.zeros(len(noise)), self.candidates)
        fit = self.ekf.update(prior, about, weighting.measurement)
        misfit = np.vecdot(weighting.measurement.precision, fit.residual)
        misfit /= np.maximum(weighting.share.sum(axis=1), 1)
        if (wrong := misfit > LOCK_THRESHOLD).any():
            excess = (misfit - 1) * (noise + detected.residual_ici)
            inflated = weigh(
                detected[wrong], noise[wrong], excess[wrong], self.candidates
            ).measurement
            fit.belief[wrong] = self.ekf.update(prior[wrong], about[wrong], inflated).belief
        occupied = detected.snapshot.owner >= 0
        kept = np.vecdot(weighting.measurement.precision, occupied) / occupied[0].sum() * noise
        residuals = _reliable_residuals(weighting, fit) * self.ekf.model.rx
        return fit.belief, residuals, 1 - kept / np.maximum(misfit, 1)

    def _undetected(
        self, k: int, about: Belief, uncertainty: Uncertainty, noise: RealArray
    ) -> DetectedSymbol:
        """Symbol k with its pilots alone, before any data are decided."""
        snapshot = Snapshot.of(self.observation, k, self.ekf.response(about), noise)
        return detected_symbol(
            snapshot, Decisions(snapshot.symbols), uncertainty, self.ekf.one_offset
        )

    def _noise(self, residuals: RealArray) -> RealArray:
        """The stated noise, unless the residuals so far prove that there is less: (trial,)."""
        energy, freedom = residuals.T
        bound = energy / scipy.special.gammaincinv(np.maximum(freedom, 1), _NOISE_SIGNIFICANCE)
        stated = self.ekf.noise_variance
        return np.where(freedom >= 1, np.minimum(bound + _LEAST_NOISE * stated, stated), stated)


def _reliable_residuals(weighting: Weighting, fit: UpdateResult) -> RealArray:
    """At an average antenna, their energy and their degrees of freedom: (trial, 2)."""
    reliability = weighting.reliability * (weighting.measurement.owner >= 0)
    freedom = np.maximum(reliability.sum(axis=1) - fit.freedom, 0)
    return np.array([np.vecdot(reliability, fit.residual), freedom]).T


def _likeliest_bits(snapshot: Snapshot, decisions: Decisions) -> ComplexArray:
    """With one bit on an axis, the mean's sign errs less often than the likeliest vector does."""
    constellation = snapshot.waveform.constellation
    if decisions.mean is None or constellation.bits > 2 or snapshot.waveform.user_tx == 1:
        return decisions.symbols
    signs = np.copysign(constellation.levels[0][-1], decisions.mean.real).astype(complex)
    signs.imag = np.copysign(constellation.levels[1][-1], decisions.mean.imag)
    # A mean too faint to matter may have been left at 0.
    return np.where(snapshot.data & (decisions.mean != 0), signs, decisions.symbols)


def _moving(snapshot: Snapshot, before: Decisions, after: Decisions) -> BoolArray:
    """Whether another round would see soft symbols that differ enough to matter: (trial,)."""
    _, rx, _, _, size = snapshot.response.spectra.shape
    strengths = power(snapshot.response.spectra[:, :, :, 0]).sum(axis=1) / (rx * size)
    if (
        before.mean is None
        or after.mean is None
        or before.variance is None
        or after.variance is None
    ):
        moved, variance = power(after.symbols - before.symbols), 0.0
    else:
        moved = power(after.mean - before.mean) + before.variance - after.variance
        variance = (after.variance * strengths).sum(axis=(1, 2))
    return np.asarray(
        (moved * strengths).sum(axis=(1, 2)) > _SETTLED * (snapshot.noise_variance + variance)
    )
