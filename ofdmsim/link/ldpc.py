"""The bit chain of NR's shared channels (TS 38.212, 6.2 and 7.2), on any grid.

A payload gets its CRC and is cut into code blocks. Each becomes an LDPC codeword, from which a
transmission selects its coded bits. This file has the sizes and tables, which need no compiled
code; `ldpc_kernels` encodes and decodes a code block, and `ldpc_decoder` a transport block.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from importlib.resources import files
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ofdmsim.errors import SettingError
from ofdmsim.link.transmitter import Decoder, Layout
from ofdmsim.numerics.arrays import Array, BitArray, IntArray

# ---- Shift registers: the CRCs (TS 38.212, 5.1) and the Gold sequence (TS 38.211, 5.2.1)


_GOLD_DEGREE, _GOLD_SKIPPED = 31, 1600


@dataclass(frozen=True)
class Crc:
    """The generator is x^length, plus x^tap for each tap. The first bit is the highest power."""

    length: int
    taps: tuple[int, ...]

    def weights(self, bits: int) -> IntArray:
        """What each bit of a word adds to its remainder, which is 0 if the word is right."""
        return _descending_powers(self, 1 << (bits - 1).bit_length())[-bits:]


CRC16 = Crc(16, (12, 5, 0))
CRC24A = Crc(24, (23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0))
CRC24B = Crc(24, (23, 6, 5, 1, 0))


def gold(seed: int, length: int) -> BitArray:
    """c(n) of TS 38.211, 5.2.1, for c_init = `seed`."""
    starts = (np.array([[1], [seed]]) >> np.arange(_GOLD_DEGREE) & 1).astype(np.uint8)
    first = _continued(starts[0], (3, 0), _GOLD_SKIPPED + length)
    second = _continued(starts[1], (3, 2, 1, 0), _GOLD_SKIPPED + length)
    return np.asarray(first ^ second, np.uint8)[_GOLD_SKIPPED:]


@lru_cache(maxsize=32)
def _descending_powers(crc: Crc, count: int) -> IntArray:
    """x^(count - 1), ..., x, 1, modulo the generator."""
    lowest = (1 << np.arange(crc.length)).astype(np.uint32)
    return _continued(lowest, crc.taps, count)[::-1].copy()


def _continued(start: Array, taps: tuple[int, ...], length: int) -> Array:
    """The sequence in which s[n + len(start)] is the exclusive or of the s[n + tap].

    Squaring a binary polynomial doubles its exponents. So the rule also holds with all distances
    doubled, and the steps can grow with the sequence.
    """
    degree = done = len(start)
    sequence = np.zeros(max(length, degree), start.dtype)
    sequence[:degree] = start
    while done < length:
        stride = 1 << (done // degree).bit_length() - 1
        step = min((degree - max(taps)) * stride, length - done)
        for tap in taps:
            sequence[done : done + step] ^= sequence[done - (degree - tap) * stride :][:step]
        done += step
    return sequence[:length]


# ---- The LDPC codes (TS 38.212, 5.3.2)


CORE_ROWS = 4
PUNCTURED_COLUMNS = 2  # the first two are never sent

_SET_OF_LIFTING = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}
LIFTINGS = tuple(sorted(_SET_OF_LIFTING))


@dataclass(frozen=True, eq=False)
class LiftedGraph:
    """Some rows of a lifted graph, the core first. An edge is an entry of the base graph.

    A codeword is a row of columns of `lifting` bits: the systematic ones, four of core parity, then
    one for each further row. Check i of a row sums bit i + shift of each of its columns.
    """

    lifting: int
    systematic_columns: int
    width: int  # the columns up to the last that these rows reach
    rows: IntArray  # (edge,), ascending
    columns: IntArray  # (edge,), ascending within a row
    shifts: IntArray  # (edge,)


@dataclass(frozen=True)
class BaseGraph:
    number: int
    systematic_columns: int
    columns: int
    version_starts: tuple[int, ...]  # of each redundancy version, in columns of the sent ones

    def checks(self, lifting: int, reached: IntArray) -> LiftedGraph:
        """The core, and the rows whose parity column is among those `reached`.

        Any other row holds a punctured bit of degree one, so all its messages are 0.
        """
        table = _table(self.number)
        rows = table[:, 0]
        table = table[(rows < CORE_ROWS) | np.isin(rows + self.systematic_columns, reached)]
        columns, shifts = table[:, 1], table[:, 2 + _SET_OF_LIFTING[lifting]] % lifting
        width = int(columns.max()) + 1
        return LiftedGraph(lifting, self.systematic_columns, width, table[:, 0], columns, shifts)


GRAPH_1 = BaseGraph(1, systematic_columns=22, columns=68, version_starts=(0, 17, 33, 56))
GRAPH_2 = BaseGraph(2, systematic_columns=10, columns=52, version_starts=(0, 13, 25, 43))


@cache
def _table(number: int) -> IntArray:
    lines = files(__package__).joinpath(f"base_graph_{number}.csv").read_text().splitlines()
    return np.loadtxt(lines[2:], np.int64, delimiter=",")


# ---- The transport block (TS 38.214, 5.1.3.2) and its code blocks (TS 38.212, 5.2.2)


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
    crc: Crc = field(hash=False)  # of the whole payload
    graph: BaseGraph = field(hash=False)  # the sizes are a quicker key for the caches
    blocks: int
    block_bits: int  # K', CRCs included; known zeros fill the systematic columns
    lifting: int

    @property
    def block_crc(self) -> Crc:
        """The CRC that ends each code block."""
        return CRC24B if self.blocks > 1 else self.crc

    @cached_property
    def weights(self) -> IntArray:
        """Of the payload and its CRC."""
        return self.crc.weights(self.payload_bits + self.crc.length)

    @cached_property
    def block_weights(self) -> IntArray:
        return self.block_crc.weights(self.block_bits)

    @cached_property
    def fillers(self) -> slice:
        return slice(self.block_bits, self.graph.systematic_columns * self.lifting)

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


# ---- The chain, and which bit of a codeword each coded bit is


VERSIONS = (0, 2, 3, 1)  # the redundancy version of each transmission


@dataclass(frozen=True)
class TransportChain:
    """A `BitChain`."""

    code: Segmentation
    qam_symbols: int  # of all layers
    bits_per_symbol: int
    layers: int
    scrambling_seed: int
    buffer_bits: int | None = None  # of each code block, if the circular buffer is limited
    repetitions: int = 1  # of `qam_symbols`, in successive redundancy versions

    @property
    def payload_bits(self) -> int:
        return self.code.payload_bits

    @property
    def coded_bits(self) -> int:
        return self.repetitions * self.qam_symbols * self.bits_per_symbol

    def versions(self, transmission: int) -> list["Selection"]:
        """What each repetition of this transmission holds."""
        first = self.repetitions * transmission
        return [select(self, first + turn) for turn in range(self.repetitions)]

    @property
    def shares(self) -> list[int]:
        """The coded bits of each code block; the last ones take what does not divide."""
        blocks, unit = self.code.blocks, self.layers * self.bits_per_symbol
        each, longer = divmod(self.qam_symbols // self.layers, blocks)
        return [each * unit] * (blocks - longer) + [(each + 1) * unit] * longer

    @property
    def decodable_at_once(self) -> bool:
        """Whether one transmission holds the three parity columns that give the punctured two."""
        return self.shares[0] >= self.code.block_bits + self.code.lifting

    def encode(self, payload: BitArray, transmission: int = 0) -> BitArray:
        from ofdmsim.link.ldpc_kernels import encode_payload

        if payload.shape != (self.payload_bits,):
            raise ValueError(f"expected {self.payload_bits} payload bits, got {payload.shape}")
        return np.concatenate(
            [encode_payload(self, payload, v) for v in self.versions(transmission)]
        )

    def decoder(self) -> Decoder:
        from ofdmsim.link.ldpc_decoder import BlockDecoder

        return BlockDecoder(self)


def scrambling_seed(rnti: int, cell_id: int) -> int:
    return (rnti << 15) + cell_id


@lru_cache(maxsize=256)
def chain_at_rate(
    rate: float, qam_symbols: int, bits_per_symbol: int, streams: int
) -> TransportChain:
    """The chain whose payload is the standard's size nearest to `rate`.

    `qam_symbols` counts all streams. Its errors belong to the key `rate`.
    """
    coded_bits, exact = qam_symbols * bits_per_symbol, Fraction(rate).limit_denominator(10**6)
    longer = "give the frame more data resource elements"
    if not 0 < rate < 1:
        raise SettingError(f"{rate:g} is not between 0 and 1", "rate")
    if coded_bits * exact < SMALL_SIZES[0]:
        raise SettingError(
            f"{rate:g} of a user's {coded_bits} coded bits is less than the smallest block, "
            f"{SMALL_SIZES[0]} bits; raise the rate or {longer}",
            "rate",
        )
    code = segment(payload_size(coded_bits, exact), exact)
    layers = 1 if qam_symbols % streams else streams
    chain = TransportChain(code, qam_symbols, bits_per_symbol, layers, scrambling_seed(1, 0))
    if not chain.decodable_at_once:
        raise SettingError(
            f"{rate:g} puts {code.payload_bits} bits and their checksums into {coded_bits} coded "
            f"bits, which leaves too little parity to decode even without noise; lower the rate"
            + (f" or {longer}" if code.blocks == 1 else ""),
            "rate",
        )
    return chain


@dataclass(frozen=True)
class BlockShare:
    """What one transmission holds of one code block."""

    span: slice  # of the coded bits
    flips: BitArray  # (bit of the span,): the scrambling, 1 where it is sent inverted
    places: IntArray  # (bit of the span,): where it is in the codeword
    order: IntArray  # (bit of the span,): these bits in the order of the circular buffer


@dataclass(frozen=True, eq=False)
class Selection:
    shares: list[BlockShare]  # of each code block
    checks: LiftedGraph  # the rows that this transmission and the earlier ones reach


@lru_cache(maxsize=128)
def select(chain: TransportChain, transmission: int) -> Selection:
    """Bit selection, interleaving (TS 38.212, 5.4.2), scrambling and mapping (TS 38.211, 6.3.1).

    They only move and invert bits, so together they are one table of each kind.
    """
    code, lengths = chain.code, chain.shares
    tables = {}
    for length in set(lengths):
        interleaved = _as_labels(np.arange(length).reshape(chain.bits_per_symbol, -1).T)
        tables[length] = _read(chain, transmission, length)[interleaved], np.argsort(interleaved)
    # Each bit of a label is the inverse of the standard's bit for the same point.
    scrambling = gold(chain.scrambling_seed, sum(lengths))
    flips = _as_labels(1 ^ scrambling.reshape(-1, chain.bits_per_symbol))
    shares = [
        BlockShare(slice(start, stop), flips[start:stop], *tables[stop - start])
        for start, stop in pairwise(np.cumsum([0, *lengths]).tolist())
    ]
    sent = np.concatenate([_read(chain, turn, lengths[-1]) for turn in range(transmission + 1)])
    return Selection(shares, code.graph.checks(code.lifting, np.unique(sent // code.lifting)))


class Reading(NamedTuple):
    """A `BlockShare` as it lies in a grid, in the order of the circular buffer."""

    sources: IntArray  # (bit,): where it is in the grid
    flips: BitArray  # (bit,): 1 where the grid holds it inverted
    runs: IntArray  # (run, 3) of consecutive places: the first place, the first bit and the end
    places: IntArray  # (bit,): where it is in the codeword


@lru_cache(maxsize=32)
def readings(versions: tuple[Selection, ...], layout: Layout | None) -> list[Reading]:
    """Of each code block. Without a layout, the grid is the coded bits."""
    found, length = [], versions[0].shares[-1].span.stop
    for shares in zip(*(version.shares for version in versions), strict=True):
        bits = np.concatenate([i * length + s.span.start + s.order for i, s in enumerate(shares)])
        flips = np.concatenate([share.flips[share.order] for share in shares])
        places = np.concatenate([share.places[share.order] for share in shares])
        if layout is not None and layout.signs is not None:
            flips ^= layout.signs[bits] < 0
        ends = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
        runs = np.stack([places[ends[:-1]], ends[:-1], ends[1:]], axis=1)
        sources = bits if layout is None else layout.places[bits]
        found.append(Reading(sources.astype(np.uint32), flips, runs, places))
    return found


def _read(chain: TransportChain, transmission: int, length: int) -> IntArray:
    """So many places of the circular buffer, from a version's start and around the fillers."""
    code, version = chain.code, VERSIONS[transmission % len(VERSIONS)]
    whole = np.arange(PUNCTURED_COLUMNS * code.lifting, code.graph.columns * code.lifting)
    ring = whole[: chain.buffer_bits]
    first_column = code.graph.version_starts[version] * len(ring) // len(whole)
    ring = np.roll(ring, -first_column * code.lifting)
    ring = ring[(ring < code.fillers.start) | (ring >= code.fillers.stop)]
    return np.resize(ring.astype(np.uint16), length)


def _as_labels(qam_symbols: Array) -> Array:
    """Flatten (QAM symbol, bit). The standard's bits alternate between I and Q, unlike ours."""
    return np.concatenate([qam_symbols[:, ::2], qam_symbols[:, 1::2]], axis=1).ravel()
