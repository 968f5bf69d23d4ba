"""A Doppler spectrum averaged over paths and trials: all that a receiver learns of their motion."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ofdmsim.arrays import RealArray

_LINES = 128


@dataclass(frozen=True)
class MeanSpectrum:
    """Lines on both sides of zero, so that the correlation is real."""

    doppler: float
    shifts: tuple[float, ...]  # as fdT
    powers: tuple[float, ...]  # they sum to 1

    @classmethod
    def of(cls, doppler: float, shifts: RealArray, powers: RealArray) -> Self:
        """From any number of lines, of any total power. Close ones are merged."""
        merged = merge_lines(doppler, shifts, powers)
        return cls(doppler, *(tuple(values.tolist()) for values in merged))

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        cycles = np.multiply.outer(symbols + lags, self.shifts)
        return np.asarray(np.cos(2 * np.pi * cycles) @ self.powers)


def merge_lines(
    doppler: float, shifts: RealArray, powers: RealArray
) -> tuple[RealArray, RealArray]:
    """Bin lines by |Doppler shift|, up to `doppler`: each bin's centroid and share of power."""
    shifts, powers = np.abs(shifts).ravel(), powers.ravel()
    line = (shifts * _LINES / (doppler or 1)).astype(int)
    weights, moments = np.bincount(line, powers), np.bincount(line, powers * shifts)
    used = weights > 0
    return moments[used] / weights[used], weights[used] / weights.sum()
