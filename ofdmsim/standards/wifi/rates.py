"""The eight rates, and where each puts the encoder's output."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import IntArray

DATA_SUBCARRIERS = 48

# Of the encoder's outputs A0 B0 A1 B1 ..., those that are sent.
_HALF, _TWO_THIRDS, _THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)


@dataclass(frozen=True)
class Rate:
    field: tuple[int, ...]  # R1 to R4 of SIGNAL
    bits_per_subcarrier: int
    puncturing: tuple[int, ...]

    @property
    def coded_bits(self) -> int:
        """Per symbol: N_CBPS."""
        return DATA_SUBCARRIERS * self.bits_per_subcarrier

    @property
    def data_bits(self) -> int:
        """Per symbol: N_DBPS."""
        return self.coded_bits * len(self.puncturing) // (2 * sum(self.puncturing))

    @cached_property
    def sources(self) -> IntArray:
        """Puncturing and interleaving: the encoder's output that each bit of a symbol carries."""
        size, group = self.coded_bits, max(self.bits_per_subcarrier // 2, 1)
        index = np.arange(size)
        spread = size // 16 * (index % 16) + index // 16
        place = group * (spread // group) + (spread + size - 16 * spread // size) % group
        sent = np.flatnonzero(np.resize(self.puncturing, 2 * self.data_bits))
        return np.asarray(sent[np.argsort(place)])


RATES = (
    Rate((1, 1, 0, 1), 1, _HALF),
    Rate((1, 1, 1, 1), 1, _THREE_QUARTERS),
    Rate((0, 1, 0, 1), 2, _HALF),
    Rate((0, 1, 1, 1), 2, _THREE_QUARTERS),
    Rate((1, 0, 0, 1), 4, _HALF),
    Rate((1, 0, 1, 1), 4, _THREE_QUARTERS),
    Rate((0, 0, 0, 1), 6, _TWO_THIRDS),
    Rate((0, 0, 1, 1), 6, _THREE_QUARTERS),
)
