"""Phase noise with a given spectrum, as a product of poles and zeros (docs/cell.md)."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from ofdmsim.arrays import RealArray
from ofdmsim.streams import complex_normal
from ofdmsim.waveform.grid import Waveform

Corners = tuple[tuple[float, float], ...]  # each a frequency in Hz and an exponent
_FRAMES_A_PERIOD = 4  # slower phase noise only rotates the whole frame


@dataclass(frozen=True)
class Mask:
    """S(f) = level prod(1 + (f / zero)^a) / prod(1 + (f / pole)^b), on each side of the carrier."""

    level_dbc_hz: float
    zeros: Corners
    poles: Corners

    def density(self, frequencies_hz: RealArray) -> RealArray:
        """In rad^2 / Hz."""
        density = np.full(np.shape(frequencies_hz), 10 ** (self.level_dbc_hz / 10))
        for corners, sign in ((self.zeros, 1), (self.poles, -1)):
            for corner_hz, exponent in corners:
                density *= (1 + (abs(frequencies_hz) / corner_hz) ** exponent) ** sign
        return density

    def draw(
        self, generator: Generator, oscillators: tuple[int, ...], waveform: Waveform, symbols: int
    ) -> RealArray:
        """Phases (symbol, *oscillators, sample) of whole symbols, each with its prefix first."""
        _, powers = self._lines(waveform, symbols)
        lines = np.sqrt(powers) * complex_normal(generator, (*oscillators, len(powers)))
        phases = scipy.fft.irfft(lines, norm="forward")[..., : symbols * waveform.symbol_samples]
        return np.asarray(np.moveaxis(phases.reshape(*oscillators, symbols, -1), -2, 0))

    def structure(self, waveform: Waveform) -> RealArray:
        """The structure function E[(phase[q + lag] - phase[q])^2] within a symbol: (lag,)."""
        covariance = scipy.fft.irfft(self._lines(waveform)[1], norm="forward")
        return np.asarray(2 * (covariance[0] - covariance[: waveform.subcarriers]))

    def cpe_step_variance(self, waveform: Waveform) -> float:
        """The variance of the change in the common phase error, from one symbol to the next."""
        cycles, powers = self._lines(waveform)
        change = 2 * np.sin(np.pi * cycles * waveform.symbol_samples)
        return float(2 * powers @ (np.sinc(cycles * waveform.subcarriers) * change) ** 2)

    def _lines(self, waveform: Waveform, symbols: int = 0) -> tuple[RealArray, RealArray]:
        """The process is periodic: its lines' frequencies, in cycles a sample, and their powers."""
        least = _FRAMES_A_PERIOD * max(waveform.symbols + 1, symbols) * waveform.symbol_samples
        period, rate = 2 * scipy.fft.next_fast_len(least // 2, True), waveform.sample_rate_hz
        cycles = np.fft.rfftfreq(period)
        return cycles, self.density(cycles * rate) * rate / period * (cycles > 0)


def tr38803(carrier_hz: float) -> Mask:
    """TR 38.803's model at 29.55 GHz, scaled to the carrier as a frequency multiplier would."""
    return Mask(
        32 + 20 * float(np.log10(carrier_hz / 29.55e9)),
        zeros=((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)),
        poles=((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)),
    )
