"""Which bit of a codeword each coded bit is.

Bit selection and interleaving (TS 38.212, 5.4.2), scrambling, and the mappings to points and
layers (TS 38.211, 6.3.1) only move and invert bits, so together they are one table of each kind.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ofdmsim.arrays import Array, BitArray, IntArray
from ofdmsim.coding.graphs import PUNCTURED_COLUMNS, LiftedGraph
from ofdmsim.coding.segmentation import Segmentation
from ofdmsim.coding.sequences import gold

VERSIONS = (0, 2, 3, 1)  # the redundancy version of each transmission


@dataclass(frozen=True)
class Layout:
    code: Segmentation
    qam_symbols: int  # of all layers
    bits_per_symbol: int
    layers: int
    scrambling_seed: int
    buffer_bits: int | None = None  # of each code block, if the circular buffer is limited

    @property
    def is_limited(self) -> bool:
        whole = (self.code.graph.columns - PUNCTURED_COLUMNS) * self.code.lifting
        return (self.buffer_bits or whole) < whole

    @property
    def shares(self) -> list[int]:
        """The coded bits of each code block; the last ones take what does not divide."""
        blocks, unit = self.code.blocks, self.layers * self.bits_per_symbol
        each, longer = divmod(self.qam_symbols // self.layers, blocks)
        return [each * unit] * (blocks - longer) + [(each + 1) * unit] * longer


@dataclass(frozen=True)
class BlockShare:
    """What one transmission holds of one code block."""

    span: slice  # of the coded bits
    places: IntArray  # (bit of the span,): where it is in the codeword
    flips: BitArray  # (bit of the span,): the scrambling, 1 where it is sent inverted


@dataclass(frozen=True)
class Selection:
    shares: list[BlockShare]  # of each code block
    checks: LiftedGraph  # the rows that this transmission and the earlier ones reach


@lru_cache(maxsize=32)
def select(layout: Layout, transmission: int) -> Selection:
    code, lengths = layout.code, layout.shares
    places = {
        length: _as_labels(
            _read(layout, transmission, length).reshape(layout.bits_per_symbol, -1).T
        )
        for length in set(lengths)
    }
    # Each bit of a label is the inverse of the standard's bit for the same point.
    scrambling = gold(layout.scrambling_seed, sum(lengths))
    flips = _as_labels(1 ^ scrambling.reshape(-1, layout.bits_per_symbol))
    shares = [
        BlockShare(slice(start, stop), places[stop - start], flips[start:stop])
        for start, stop in pairwise(np.cumsum([0, *lengths]).tolist())
    ]
    sent = np.concatenate([_read(layout, turn, lengths[-1]) for turn in range(transmission + 1)])
    return Selection(shares, code.graph.checks(code.lifting, np.unique(sent // code.lifting)))


def _read(layout: Layout, transmission: int, length: int) -> IntArray:
    """So many places of the circular buffer, from a version's start and around the fillers."""
    code, version = layout.code, VERSIONS[transmission % len(VERSIONS)]
    whole = np.arange(PUNCTURED_COLUMNS * code.lifting, code.graph.columns * code.lifting)
    ring = whole[: layout.buffer_bits]
    first_column = code.graph.version_starts[version] * len(ring) // len(whole)
    ring = np.roll(ring, -first_column * code.lifting)
    ring = ring[(ring < code.fillers.start) | (ring >= code.fillers.stop)]
    return np.resize(ring.astype(np.uint16), length)


def _as_labels(qam_symbols: Array) -> Array:
    """Flatten (QAM symbol, bit). The standard's bits alternate between I and Q, unlike ours."""
    return np.concatenate([qam_symbols[:, ::2], qam_symbols[:, 1::2]], axis=1).ravel()
