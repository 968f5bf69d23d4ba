"""An analogue-to-digital converter behind an automatic gain control."""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, power


@dataclass(frozen=True)
class Converter:
    """I and Q each have 2^bits evenly spaced levels, none of them at zero."""

    bits: int
    headroom_db: float  # from the RMS of I or Q up to full scale

    def convert(self, samples: ComplexArray) -> ComplexArray:
        """(trial, symbol, rx, sample). Each antenna's gain is set once in a trial."""
        rms = np.sqrt(power(samples).mean(axis=(1, 3), keepdims=True) / 2)
        step, top = self._step * np.maximum(rms, 1e-150), 2 ** (self.bits - 1)
        parts = np.floor(np.ascontiguousarray(samples, complex).view(float) / step)
        return np.asarray((np.clip(parts, -top, top - 1) + 0.5) * step).view(complex)

    @property
    def distortion(self) -> float:
        """The power of quantisation and clipping noise, over that of a Gaussian input."""
        edge = self._step * (2 ** (self.bits - 1) - 1)  # the outermost decision threshold
        level, beyond = edge + self._step / 2, scipy.special.ndtr(-edge)
        density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
        clipping = 2 * ((1 + level**2) * beyond + (edge - 2 * level) * density)
        return float((1 - 2 * beyond) * self._step**2 / 12 + clipping)

    @property
    def _step(self) -> float:
        return float(10 ** (self.headroom_db / 20) / 2 ** (self.bits - 1))
