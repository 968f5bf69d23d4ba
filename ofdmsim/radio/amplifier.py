"""Rapp's solid-state power amplifier: y = x / (1 + |x / saturation|^(2 p))^(1 / (2 p)).

The output is the input times a gain, plus distortion that is uncorrelated with it (Bussgang). That
gain is divided out, so an SNR is that of the linear part. An OFDM signal is nearly Gaussian, which
gives both in closed form. For a spread one they are measured.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, power
from ofdmsim.waveform.ofdm import oversample, to_samples, to_subcarriers

OVERSAMPLING = 4
_ORDERS = 60  # of the intermodulation products that are summed
_POWERS = np.linspace(0, 6.5, 4001)[1:] ** 2  # the quadrature grid of the input power


@dataclass(frozen=True)
class Amplifier:
    backoff_db: float  # from the input's mean power up to saturation
    smoothness: float
    measured: tuple[float, float] | None = None  # the linear gain and the distortion

    @property
    def linear_gain(self) -> float:
        return self.measured[0] if self.measured else float(_products(self)[0])

    @property
    def output_backoff_db(self) -> float:
        """From the power of the output's linear part up to saturation."""
        return self.backoff_db - 20 * float(np.log10(self.linear_gain))

    def amplify(self, samples: ComplexArray, mean_power: float) -> ComplexArray:
        """One period (..., sample), of even length. What spreads beyond the rate is filtered."""
        size = samples.shape[-1]
        margin = (OVERSAMPLING - 1) * size // 2
        fine = oversample(to_subcarriers(samples), OVERSAMPLING)
        fine *= self.gain(OVERSAMPLING * power(fine) / mean_power) / self.linear_gain
        return to_samples(to_subcarriers(fine)[..., margin : margin + size])

    def distortion(self, occupied: BoolArray) -> float:
        """The in-band distortion power over the linear part's; `occupied` is (subcarrier,)."""
        if self.measured:
            return self.measured[1]
        products = _products(self)
        return float(products[1:] ** 2 @ _in_band(occupied.tobytes()) / products[0] ** 2)

    def gain(self, powers: RealArray) -> RealArray:
        """The AM/AM gain, at input powers relative to the mean."""
        drive = np.log(np.maximum(powers, 1e-300)) - self.backoff_db * np.log(10) / 10
        return np.asarray(np.exp(-np.logaddexp(0, self.smoothness * drive) / (2 * self.smoothness)))


@lru_cache(maxsize=64)
def _products(amplifier: Amplifier) -> RealArray:
    """Each odd intermodulation order's amplitude: the gain's Laguerre expansion."""
    orders = np.arange(_ORDERS)[:, None]
    shapes = scipy.special.eval_genlaguerre(orders, 1, _POWERS) / np.sqrt(orders + 1)
    weighted = shapes * amplifier.gain(_POWERS) * _POWERS * np.exp(-_POWERS)
    return np.asarray(np.trapezoid(weighted, _POWERS))


@lru_cache(maxsize=64)
def _in_band(occupied: bytes) -> RealArray:
    """The share of the orders 3, 5 and so on that falls on the occupied subcarriers.

    The product of order 2 k + 1 has the autocorrelation r |r|^(2 k), if r is the input's.
    """
    mask = np.frombuffer(occupied, bool)
    overlap = power(np.fft.fft(mask, OVERSAMPLING * len(mask)) / mask.sum())
    return np.array([np.mean(overlap ** (k + 1)) / np.mean(overlap) for k in range(1, _ORDERS)])
