"""OTFS's embedded pilot: an impulse for each antenna, in a guard across all Doppler bins."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray


@dataclass(frozen=True)
class EmbeddedPilot:
    energy: float  # of an impulse, over that of a data symbol
    guard: int  # delay bins on each side of an impulse

    def width(self, antennas: int) -> int:
        """The delay bins that carry no data. Neighbouring impulses share the guard between them."""
        return antennas * (self.guard + 1) + self.guard

    def delay_bins(self, antennas: int, size: int) -> IntArray:
        """The delay bin of each antenna's impulse. They are centred, at Doppler bin 0."""
        first = (size - self.width(antennas)) // 2 + self.guard
        return first + (self.guard + 1) * np.arange(antennas)

    def lay_out(self, shape: tuple[int, int, int]) -> tuple[BoolArray, ComplexArray]:
        """What is known ahead of the spreading, and its values: (symbol, antenna, position)."""
        known, values, bins = (
            np.zeros(shape, bool),
            np.zeros(shape, complex),
            self.delay_bins(*shape[1:]),
        )
        known[..., bins[0] - self.guard : bins[-1] + self.guard + 1] = True
        values[0, np.arange(shape[1]), bins] = np.sqrt(self.energy)
        return known, values
