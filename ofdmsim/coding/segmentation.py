"""The size of a transport block (TS 38.214, 5.1.3.2) and its code blocks (TS 38.212, 5.2.2)."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ofdmsim.arrays import BitArray
from ofdmsim.coding.graphs import GRAPH_1, GRAPH_2, LIFTINGS, BaseGraph
from ofdmsim.coding.sequences import CRC16, CRC24A, CRC24B, Crc

# TS 38.214, table 5.1.3.2-1
SMALL_SIZES = (
    *range(24, 193, 8), 208, 224, 240, 256, 272, 288, 304, 320, 336, 352, 368, 384, 408, 432, 456,
    480, 504, 528, 552, 576, 608, 640, 672, 704, 736, 768, 808, 848, 888, 928, 984, 1032, 1064,
    1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, 1416, 1480, 1544, 1608, 1672, 1736, 1800, 1864,
    1928, 2024, 2088, 2152, 2216, 2280, 2408, 2472, 2536, 2600, 2664, 2728, 2792, 2856, 2976, 3104,
    3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


@dataclass(frozen=True)
class Segmentation:
    payload_bits: int
    crc: Crc  # of the whole payload
    graph: BaseGraph
    blocks: int
    block_bits: int  # K', CRCs included; known zeros fill the systematic columns
    lifting: int

    @property
    def block_crc(self) -> Crc:
        """The CRC that ends each code block."""
        return CRC24B if self.blocks > 1 else self.crc

    @property
    def fillers(self) -> slice:
        return slice(self.block_bits, self.graph.systematic_columns * self.lifting)

    def split(self, payload: BitArray) -> BitArray:
        """(payload bit,) gives (code block, bit)."""
        blocks = self.crc.attach(payload).reshape(self.blocks, -1)
        return CRC24B.attach(blocks) if self.blocks > 1 else blocks

    def join(self, blocks: BitArray) -> BitArray:
        """The payload followed by its CRC, in a new array."""
        share = (self.payload_bits + self.crc.length) // self.blocks
        return np.asarray(blocks[:, :share].flatten())


def payload_size(coded_bits: int, rate: Fraction) -> int:
    """The standard's size near `rate` times `coded_bits`: whole bytes in equal code blocks."""
    wanted = coded_bits * rate
    if wanted <= SMALL_SIZES[-1]:
        step = 1 << max(3, int(wanted).bit_length() - 7)
        return next(size for size in SMALL_SIZES if size >= wanted // step * step)
    step = 1 << int(wanted - 24).bit_length() - 6
    rounded = max(3840, step * math.floor((wanted - 24) / step + Fraction(1, 2)))
    if rate <= 0.25:
        blocks = math.ceil((rounded + 24) / 3816)
    else:
        blocks = math.ceil((rounded + 24) / 8424) if rounded > 8424 else 1
    return 8 * blocks * math.ceil((rounded + 24) / (8 * blocks)) - 24


def segment(payload_bits: int, rate: Fraction) -> Segmentation:
    """For a size that `payload_size` gave at this nominal rate."""
    short = payload_bits <= SMALL_SIZES[-1]
    second = payload_bits <= 292 or (short and rate <= 0.67) or rate <= 0.25
    graph, crc = GRAPH_2 if second else GRAPH_1, CRC16 if short else CRC24A
    bits, columns = payload_bits + crc.length, graph.systematic_columns
    largest = columns * LIFTINGS[-1]
    blocks = 1 if bits <= largest else math.ceil(bits / (largest - CRC24B.length))
    block_bits = bits if blocks == 1 else bits // blocks + CRC24B.length
    if second and bits <= 640:
        columns = 9 if bits > 560 else 8 if bits > 192 else 6
    lifting = next(size for size in LIFTINGS if columns * size >= block_bits)
    return Segmentation(payload_bits, crc, graph, blocks, block_bits, lifting)
