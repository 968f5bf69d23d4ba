"""The project's own receiver: a Kalman tracker fed by soft decisions (docs/methods/soft_ekf.md)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel, Response
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.expansion import Expansion, expand, require_terms_fit
from ofdmsim.inference.measurement import LOCK_THRESHOLD
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.inference.soft.coarse_cfo import coarse_cfo
from ofdmsim.inference.soft.filter import Belief, SoftFilter
from ofdmsim.records import Estimate, Observation

_MAX_TERMS = 16
_MISSED_SHARE = 0.02  # of the noise: the basis may leave out this much, under 0.1 dB
_START_SYMBOLS, _START_LINEARISATIONS = 3, 3
_DEFAULT_CFO_RANGE, _COARSE_CFO_ERROR = 1.0, 0.1
_SETTLED = 0.5  # of the noise: a round that moves the soft symbols less than this is the last


class SoftEkf(Estimator):
    """Acquires the CFO, then tracks it with the channel's leading modes from soft decisions."""

    default_detector: ClassVar[str] = "soft_ic"

    bem_size: int | None = Field(None, ge=1, le=_MAX_TERMS)
    """Polynomial terms per mode; chosen from the Doppler and the noise if absent."""
    iterations: int = Field(8, ge=1, le=100)
    """The most rounds of update and detection on a symbol; one or two are usual."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offsets are sought within plus or minus this: cfo.max if known, else 1."""

    def check(self, model: Model) -> None:
        require_known_symbols("soft_ekf", model)
        require_terms_fit(self.bem_size or 1, model.waveform.subcarriers)

    def cfo_reach(self, model: Model) -> float:
        return self.cfo_range or model.oscillator.max or _DEFAULT_CFO_RANGE

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size, filters = self._dimensions(model)
        step = 5e-5 + 1e-9 * filters * size**2 * (size + model.waveform.subcarriers / 2)
        return 1.5 * step + 2 * detection

    def bytes_per_trial(self, model: Model) -> int:
        size, filters = self._dimensions(model)
        return COMPLEX_BYTES * filters * size * (8 * size + 4 * model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, (trials, symbols) = observation.model, observation.received.shape[:2]
        modes = leading_modes(model)
        ekf = SoftFilter(model, self._expansion(model), modes)
        limit = self.cfo_reach(model)
        if model.oscillator.sharing == "none":
            belief = ekf.start(np.zeros((trials, 1, 0)), 0.0)
        else:
            first = coarse_cfo(observation, modes, ekf.ici, limit)
            belief = ekf.start(first, min(_COARSE_CFO_ERROR**2, limit**2 / 3))

        gains = np.empty((2, trials, symbols, *ekf.coefficients(belief).shape[1:]), complex)
        cfo = np.empty(gains.shape[:5])  # before and after each update, like the gains
        decided = np.empty(observation.symbols.shape, np.complex64)
        for k in range(symbols):
            prior = ekf.predict(belief) if k else belief
            if detector and observation.data[:, k].any():
                belief, decided[:, k] = self._decide(ekf, prior, observation, k, detector)
            else:
                decided[:, k] = sent = observation.symbols[:, k]
                belief = _update(
                    ekf, prior, prior, observation.received[:, k], sent, np.zeros(trials), k
                )
            for stage, state in enumerate((prior, belief)):
                gains[stage, :, k], cfo[stage, :, k] = ekf.coefficients(state), ekf.link_cfo(state)
        predicted, updated = modes.to_paths @ gains
        channel = Channel(gains[1], ekf.basis, cfo[1], ekf.signatures)
        return Estimate(channel, decided, updated, predicted, cfo[1], cfo[0])

    def _decide(
        self, ekf: SoftFilter, prior: Belief, observation: Observation, k: int, detector: Detector
    ) -> tuple[Belief, ComplexArray]:
        """Update and detect in turn, each trial until its own soft symbols settle."""
        about, uncertainty = ekf.glance(prior, observation, k)
        snapshot = Snapshot.of(
            observation, k, ekf.response(about), ekf.noise_variance + uncertainty
        )
        decisions = detector.detect(replace(snapshot, provisional=True))
        strengths = _strengths(ekf, snapshot.response, uncertainty)
        mean, doubt = _moments(decisions, strengths)
        trials, symbols, belief = np.arange(len(mean)), decisions.symbols, None
        for _ in range(self.iterations):
            about = _update(ekf, prior, about, snapshot.received, mean, doubt, k)
            noise = ekf.noise_variance + ekf.uncertainty(about)
            response = ekf.response(about)
            snapshot = replace(snapshot, response=response, noise_variance=noise, earlier=decisions)
            decisions = detector.detect(snapshot)
            if belief is None:
                belief, symbols = about, decisions.symbols.copy()
            else:
                belief[trials], symbols[trials] = about, decisions.symbols
            (used_mean, used_doubt), (mean, doubt) = (mean, doubt), _moments(decisions, strengths)
            moved = (power(mean - used_mean) * strengths).sum(axis=(1, 2)) + used_doubt - doubt
            going = moved > _SETTLED * (noise + doubt)
            if not going.any():
                break
            trials, prior, about = trials[going], prior[going], about[going]
            snapshot, decisions = snapshot[going], decisions[going]
            mean, doubt, strengths = mean[going], doubt[going], strengths[going]
        assert belief is not None
        return belief, symbols

    def _expansion(self, model: Model) -> Expansion:
        size, whole = model.waveform.subcarriers, model.waveform.symbol_samples
        for terms in [self.bem_size] if self.bem_size else range(1, min(size, _MAX_TERMS) + 1):
            expansion = expand(model.fading, "poly", terms, size, whole, size)
            if expansion.residual * model.signal_power < _MISSED_SHARE * model.noise_variance:
                break
        return expansion

    def _dimensions(self, model: Model) -> tuple[int, int]:
        """The coefficients of one antenna, and how many covariances a trial has."""
        terms, modes = len(self._expansion(model).basis), len(leading_modes(model).powers)
        several = model.oscillator.membership(model.waveform).shape[1] > 1
        return model.waveform.tx * modes * terms, model.rx if several else 1


def _update(
    ekf: SoftFilter,
    prior: Belief,
    about: Belief,
    received: ComplexArray,
    mean: ComplexArray,
    doubt: RealArray,
    k: int,
) -> Belief:
    """The soft symbols' variance counts as noise, and so does a residual far above both."""
    noise = ekf.noise_variance + doubt
    starting = k < _START_SYMBOLS and prior.cfo.size
    for _ in range(_START_LINEARISATIONS if starting else 1):
        belief, residual = ekf.update(prior, about, received, mean, noise)
        if (lost := residual > LOCK_THRESHOLD * noise).any():
            humble = (prior[lost], about[lost], received[lost], mean[lost], residual[lost])
            belief[lost] = ekf.update(*humble)[0]
        about = belief
    return belief


def _strengths(ekf: SoftFilter, response: Response, uncertainty: RealArray) -> RealArray:
    """What a unit error in each cell adds to the power of a sample: (trial, tx, subcarrier)."""
    _, rx, _, _, size = response.spectra.shape
    unseen = (uncertainty + ekf.ici) / ekf.model.waveform.user_tx
    seen = power(response.spectra[:, :, :, 0]).sum(axis=1) / rx
    return np.asarray((seen + unseen[:, None, None]) / size)


def _moments(decisions: Decisions, strengths: RealArray) -> tuple[ComplexArray, RealArray]:
    """The symbols' means, and the power that their variance adds to a sample."""
    if decisions.mean is None or decisions.variance is None:
        return decisions.symbols, np.zeros(len(strengths))
    return decisions.mean, (decisions.variance * strengths).sum(axis=(1, 2))


ESTIMATOR = SoftEkf
