"""The project's own receiver: a Kalman tracker fed by soft decisions (docs/methods/soft_ekf.md)."""

from dataclasses import replace
from typing import ClassVar

from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, power
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, NO_DECISIONS, NO_VARIATION, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.expansion import Expansion, require_terms_fit, symbol_expansion
from ofdmsim.inference.modes import Modes, leading_modes
from ofdmsim.inference.offset_search import offsets_per_antenna
from ofdmsim.inference.pilots import band_power, ici_power, require_known_symbols
from ofdmsim.inference.soft.filter import SoftFilter
from ofdmsim.inference.soft.start import acquire
from ofdmsim.inference.soft.tracking import SoftTracker
from ofdmsim.records import Estimate, Observation

_MAX_TERMS = 16
_MISSED_SHARE = 0.02  # of the noise: the basis may leave out this much, under 0.1 dB
_DEFAULT_CFO_RANGE = 1.0
_MODE_MARGIN = 5.0  # a mode is left out if the pilots would learn under a tenth of it
_LONGEST_MEMORY = 256  # symbols


class SoftEkf(Estimator):
    """Acquires the CFO, then tracks it with the channel's leading modes from soft decisions."""

    revision: ClassVar[int] = 3
    default_detector: ClassVar[str] = "soft_ic"

    reads_of_detector: ClassVar[tuple[str, ...]] = ("survivors",)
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

    def idle_options(self, usage: Usage) -> Idle:
        if not usage.has_cfo:
            yield ("cfo_range",), NO_CFO
        if not usage.decides:
            yield ("iterations",), NO_DECISIONS
        if not usage.model.fading.doppler:
            yield ("bem_size",), NO_VARIATION

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size, filters = self._dimensions(model)
        step = 5e-5 + 1e-9 * filters * size**2 * (size + model.waveform.subcarriers / 2)
        return 1.5 * step + 2 * detection

    def bytes_per_trial(self, model: Model) -> int:
        size, filters = self._dimensions(model)
        return COMPLEX_BYTES * filters * size * (8 * size + 4 * model.waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, modes = observation.model, _modes(observation.model)
        ekf = SoftFilter(model, self._expansion(model), modes)
        start = acquire(ekf, observation, self.cfo_reach(model))
        return SoftTracker(ekf, observation, detector, self.iterations).track(start, modes.to_paths)

    def _expansion(self, model: Model) -> Expansion:
        most = min(model.waveform.subcarriers, _MAX_TERMS)
        # A slope that is too small to cause ICI still predicts the next symbol's channel.
        least = min(2 if model.fading.doppler else 1, most)
        for terms in [self.bem_size] if self.bem_size else range(least, most + 1):
            expansion = symbol_expansion(model, "poly", terms)
            if expansion.residual * band_power(model) < _MISSED_SHARE * model.noise_variance:
                break
        return expansion

    def _dimensions(self, model: Model) -> tuple[int, int]:
        """The coefficients of one antenna, and how many covariances a trial has."""
        terms, modes = len(self._expansion(model).basis), len(_modes(model).powers)
        several = offsets_per_antenna(model) > 1
        return model.waveform.tx * modes * terms, model.rx if several else 1


def _modes(model: Model) -> Modes:
    """The modes above the noise in one symbol, and weaker ones that slow fading reveals."""
    waveform, counts = model.waveform, model.waveform.pilot_counts[:_LONGEST_MEMORY]
    remembered = power(symbol_covariance(model.fading, len(counts))[0]).sum()
    pilots = max(1, counts.max(), remembered * counts.mean())
    gathered = _MODE_MARGIN * pilots / len(waveform.band)
    noise = min(model.noise_variance, (model.noise_variance + ici_power(model)) / gathered)
    return leading_modes(replace(model, noise_variance=noise))


ESTIMATOR = SoftEkf
