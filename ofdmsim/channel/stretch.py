"""Which part of a trial's random processes to draw. Time 0 is the first symbol's first sample."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import IntArray, RealArray
from ofdmsim.waveform.grid import Waveform


@dataclass(frozen=True)
class Stretch:
    """One transmission's symbols. Equal `starts` and `horizon` give the same realisation."""

    symbols: int
    samples: int  # how many of each symbol are drawn, counted back from its end
    prefix: int  # how many of those belong to the cyclic prefix
    symbol_samples: int
    terms: int  # of the polynomial expansion of a gain over those samples
    horizon: int  # the symbols, of all transmissions, over which the statistics must be exact
    starts: tuple[int, ...] = (0,)
    transmission: int = 0

    @classmethod
    def of(
        cls, waveform: Waveform, terms: int, starts: tuple[int, ...] = (0,), transmission: int = 0
    ) -> "Stretch":
        """The FFT windows: the samples after each cyclic prefix."""
        size, whole = waveform.subcarriers, waveform.symbol_samples
        horizon = starts[-1] + waveform.symbols
        return cls(waveform.symbols, size, 0, whole, terms, horizon, starts, transmission)

    @property
    def start(self) -> int:
        return self.starts[self.transmission]

    @property
    def stop(self) -> int:
        return self.start + self.symbols

    @property
    def so_far(self) -> IntArray:
        """The symbols of this transmission and of those before it."""
        return np.add.outer(self.starts[: self.transmission + 1], np.arange(self.symbols)).ravel()

    def within(self, samples: RealArray | IntArray) -> RealArray:
        """The time of some of the drawn samples, in symbols, from the end of their prefix."""
        return np.asarray((samples - self.prefix) / self.symbol_samples)

    def fresh(self, purpose: str) -> str:
        """The name of a random stream that each transmission has for itself."""
        return f"{purpose} {self.transmission}" if self.transmission else purpose
