"""A PUSCH or PDSCH with every setting decided, and its grid and bit chain.

The standard's tables and sequences come first, and `SharedChannel` puts them together.
"""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, lru_cache
from importlib.resources import files
from typing import Literal

import numpy as np

from ofdmsim.link.grid import Pattern, standard_waveform
from ofdmsim.link.ldpc import TransportChain, gold, payload_size, scrambling_seed, segment
from ofdmsim.link.ofdm import Beams, Constellation, Precoder
from ofdmsim.link.spreading import Spreading
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray

# ---- Modulation and coding schemes, codebooks, and the fixed reference channels


# TS 38.214, tables 5.1.3.1-1 to -3: for each number of bits in a QAM symbol, the rates times 1024.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
# Tables 6.1.4.1-1 and -2, which take their places under transform precoding.
_TRANSFORMED_RATES = _RATES | {
    1: _RATES[1] | {6: _RATES[1][6][1:]},
    3: {
        2: (*_RATES[3][2], 679),
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}
_AS_BPSK = {1: 2, 2: 0, 3: 6}  # by table: its lowest so many schemes may use pi/2-BPSK


@cache
def schemes(
    table: int, transform_precoding: bool = False, pi2_bpsk: bool = False
) -> list[tuple[int, Fraction]]:
    """The bits in a QAM symbol and the code rate, by MCS index."""
    by_bits = (_TRANSFORMED_RATES if transform_precoding else _RATES)[table]
    every = [(bits, Fraction(rate) / 1024) for bits, rates in by_bits.items() for rate in rates]
    halved = _AS_BPSK[table] if pi2_bpsk else 0
    return [(1, 2 * rate) for _, rate in every[:halved]] + every[halved:]


@cache
def codebook(ports: int, layers: int, transform_precoding: bool) -> list[ComplexArray]:
    """The matrices W (port, layer), by TPMI. A port that sends has 1 / ports of the power."""
    own_table = transform_precoding and (ports, layers) == (4, 1)
    matrices = [
        np.array([list(map(complex, layer.split())) for layer in row["weights"].split(";")]).T
        for row in _read_table("codebooks.csv")
        if (row["ports"], row["layers"]) == (str(ports), str(layers))
        and bool(int(row["transform_precoding"])) == own_table
    ]
    return [w / np.sqrt(ports * np.count_nonzero(w, axis=1).max()) for w in matrices]


@cache
def reference_channels() -> dict[str, dict[str, int]]:
    return {
        row["frc"]: {key: int(value) for key, value in row.items() if key != "frc"}
        for row in _read_table("reference_channels.csv")
    }


@cache
def _read_table(name: str) -> list[dict[str, str]]:
    """Its first line names its source."""
    return list(csv.DictReader(files(__package__).joinpath(name).read_text().splitlines()[1:]))


# ---- The demodulation reference signal (TS 38.211, 6.4.1.1 and 7.4.1.1)


SLOT_SYMBOLS, PRB_SUBCARRIERS, MOST_PRBS = 14, 12, 275
Hopping = Literal["group", "sequence"]
GROUPS = 30  # of low-PAPR sequences
SHORTEST_WITH_TWO = 72  # from this length on, a group has two sequences
_Positions = dict[tuple[str, int], dict[int, tuple[tuple[int, ...], ...]]]

# Tables 6.4.1.1.3-3 and -4. For a mapping and a length, and from each duration on: where the
# additional DM-RS begin, for additional positions 1, 2 and 3.
_ADDITIONAL: _Positions = {
    ("a", 1): {
        8: ((7,), (7,), (7,)),
        10: ((9,), (6, 9), (6, 9)),
        12: ((9,), (6, 9), (5, 8, 11)),
        13: ((11,), (7, 11), (5, 8, 11)),
    },
    ("b", 1): {
        5: ((4,), (4,), (4,)),
        8: ((6,), (3, 6), (3, 6)),
        10: ((8,), (4, 8), (3, 6, 9)),
        12: ((10,), (5, 10), (3, 6, 9)),
    },
    ("a", 2): {10: ((8,),), 13: ((10,),)},
    ("b", 2): {8: ((5,),), 10: ((7,),), 12: ((9,),)},
}
# Tables 7.4.1.1.2-3 and -4. The downlink's mapping A is the uplink's.
_ADDITIONAL_DOWN: _Positions = {
    **_ADDITIONAL,
    ("b", 1): {
        5: ((4,), (4,), (4,)),
        8: ((6,), (3, 6), (3, 6)),
        9: ((7,), (4, 7), (4, 7)),
        11: ((8,), (4, 8), (3, 6, 9)),
        12: ((9,), (5, 9), (3, 6, 9)),
    },
    ("b", 2): {8: ((5,),), 10: ((7,),), 12: ((8,),)},
}


@dataclass(frozen=True)
class Dmrs:
    type: int
    length: int
    starts: tuple[int, ...]  # of each single or double DM-RS, from the allocation's first symbol
    cdm_groups_without_data: int
    ports: tuple[int, ...]  # of each layer
    n_id: int
    n_scid: int
    low_papr: bool = False  # under transform precoding, in place of the Gold sequence
    hopping: Hopping | None = None  # of the low-PAPR sequence
    boost_db: float | None = None  # over the data; if None, it takes the empty CDM groups' power
    reference_prb: int = 0  # of the carrier: where its sequence begins

    @property
    def shows_slot(self) -> bool:
        """Whether its sequence depends on the slot's number."""
        return not self.low_papr or self.hopping is not None

    @property
    def symbols(self) -> list[int]:
        return [start + offset for start in self.starts for offset in range(self.length)]


@dataclass(frozen=True)
class Allocation:
    first_prb: int
    prbs: int
    start_symbol: int
    symbols: int


def dmrs_starts(
    downlink: bool, mapping: str, allocation: Allocation, length: int, first: int, additional: int
) -> tuple[int, ...]:
    """Mapping A counts from the slot's start, and has its `first` DM-RS on that symbol."""
    before, first = (allocation.start_symbol, first) if mapping == "a" else (0, 0)
    table = (_ADDITIONAL_DOWN if downlink else _ADDITIONAL)[mapping, length]
    rows = [row for least, row in table.items() if least <= before + allocation.symbols]
    further = rows[-1][additional - 1] if rows and additional else ()
    return tuple(start - before for start in (first, *further))


def cdm_groups(dmrs_type: int) -> int:
    return dmrs_type + 1


def usable_ports(dmrs_type: int, length: int, groups: int) -> list[int]:
    """The ports in the first so many CDM groups."""
    count = 2 * cdm_groups(dmrs_type) * length
    return [port for port in range(count) if _group_of_port(dmrs_type, port) < groups]


def known_elements(dmrs: Dmrs, allocation: Allocation) -> BoolArray:
    """The elements without data, empty ones included: (symbol, layer, allocated subcarrier)."""
    groups = _group_of_subcarriers(dmrs.type, allocation.prbs)
    known = np.zeros((allocation.symbols, len(dmrs.ports), len(groups)), bool)
    known[dmrs.symbols] = groups < dmrs.cdm_groups_without_data
    return known


def _group_of_port(dmrs_type: int, port: int) -> int:
    return port // 2 % cdm_groups(dmrs_type)


def _group_of_subcarriers(dmrs_type: int, prbs: int) -> IntArray:
    """Type 1 interleaves single subcarriers, and type 2 pairs."""
    return np.arange(PRB_SUBCARRIERS * prbs) // dmrs_type % cdm_groups(dmrs_type)


def base_sequence(group: int, number: int, length: int) -> ComplexArray:
    """Low-PAPR, type 1 (TS 38.211, 5.2.2): tabled, or beyond 30 a cyclic Zadoff-Chu sequence."""
    n = np.arange(length)
    if length < 30:
        rows = [row for row in _read_table("low_papr.csv") if int(row["length"]) == length]
        return np.asarray(np.exp(0.25j * np.pi * np.array(rows[group]["phases"].split(), int)))
    if length == 30:
        return np.asarray(np.exp(-1j * np.pi * (group + 1) * (n + 1) * (n + 2) / 31))
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, p)))
    nominal = prime * (group + 1) / 31
    root = math.floor(nominal + 0.5) + number * (-1) ** math.floor(2 * nominal)
    m = n % prime
    return np.asarray(np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime))


def hopped_sequence(n_id: int, hopping: Hopping | None, symbol: int, length: int) -> ComplexArray:
    """The one that is sent in this symbol of a radio frame (TS 38.211, 6.4.1.1.1.2)."""
    group, number = n_id, 0
    if hopping == "group":
        group += int(gold(n_id // GROUPS, 8 * symbol + 8)[-8:] @ 2 ** np.arange(8))
    if hopping == "sequence" and length >= SHORTEST_WITH_TWO:
        number = int(gold(n_id, symbol + 1)[-1])
    return base_sequence(group % GROUPS, number, length)


# ---- The phase-tracking reference signal with CP-OFDM (TS 38.211, 6.4.1.2 and 7.4.1.2)


@dataclass(frozen=True)
class Ptrs:
    time_density: int  # L: it is in every so many symbols
    frequency_density: int  # K: and in every so many PRBs

    def symbols(self, dmrs: Dmrs, allocation: Allocation) -> list[int]:
        """The count starts at the allocation's first symbol, and again at each DM-RS."""
        found, reference = [], 0
        for symbol in range(allocation.symbols):
            if symbol in dmrs.symbols:
                reference = symbol
            elif (symbol - reference) % self.time_density == 0:
                found.append(symbol)
        return found

    def subcarriers(self, dmrs: Dmrs, allocation: Allocation, rnti: int) -> IntArray:
        """Of the allocation. It goes with the lowest port, and has that one's offset 00."""
        port, step = min(dmrs.ports), self.frequency_density
        within = port // 2 + 2 * (port % 2) if dmrs.type == 1 else port
        first = rnti % (allocation.prbs % step or step)
        return within + PRB_SUBCARRIERS * np.arange(first, allocation.prbs, step)


# ---- The whole channel


_MOST_COUNTED_ELEMENTS = 156  # of a PRB, in the transport block size (TS 38.214, 5.1.3.2)
_FULLEST = 0.85  # the share of the transform that a carrier may fill
_BUFFER_PRBS = (32, 66, 107, 135, 162, 217, 273)  # TS 38.212, table 5.4.2.1-1


@dataclass(frozen=True)
class SharedChannel:
    spacing_khz: int
    carrier_prbs: int
    allocation: Allocation
    dmrs: Dmrs
    mcs_table: int
    mcs: int
    rnti: int
    cell_id: int
    slot: int
    transmissions: int
    harq_gap_slots: int
    buffer_layers: int | None = None  # on the downlink: those that the soft buffer is sized for
    pi2_bpsk: bool = False  # whether the lowest schemes use it
    antenna_ports: int | None = None  # with a codebook
    tpmi: int = 0
    spreading: Spreading | None = None
    drive_slots: int | None = None  # if it is sent in any of so many slots in a row
    ptrs: Ptrs | None = None
    repetitions: int = 1  # consecutive slots that each transmission takes
    bundling: bool = False  # whether the phase is kept across them, so that they are one frame
    beams: Beams | None = None
    bundle_prbs: int | None = None  # that share a precoder; None if all do

    @property
    def schemes(self) -> list[tuple[int, Fraction]]:
        return schemes(self.mcs_table, self.dmrs.low_papr, self.pi2_bpsk)

    @property
    def codebook(self) -> list[ComplexArray]:
        return codebook(self.antenna_ports or 0, len(self.dmrs.ports), self.dmrs.low_papr)

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.spacing_khz // 15

    @property
    def slot_ms(self) -> float:
        return 15 / self.spacing_khz

    @property
    def transform_size(self) -> int:
        needed = int(np.ceil(PRB_SUBCARRIERS * self.carrier_prbs / _FULLEST))
        return max(128, 1 << (needed - 1).bit_length())

    @property
    def data_elements_per_prb(self) -> int:
        """Of one layer."""
        return int(np.sum(~known_elements(self.dmrs, self.allocation)[:, 0, :PRB_SUBCARRIERS]))

    @property
    def chain(self) -> TransportChain:
        bits, rate = self.schemes[self.mcs]
        layers, per_prb = len(self.dmrs.ports), self.data_elements_per_prb
        prbs = self.allocation.prbs * layers
        code = segment(payload_size(min(per_prb, _MOST_COUNTED_ELEMENTS) * prbs * bits, rate), rate)
        seed = scrambling_seed(self.rnti, self.cell_id)
        buffer = self._buffer_bits(code.blocks)
        qam_symbols = int(np.sum(~self.known))  # the PT-RS takes coded bits, but no payload
        return TransportChain(code, qam_symbols, bits, layers, seed, buffer, self.frame_slots)

    @property
    def frame_slots(self) -> int:
        return self.repetitions if self.bundling else 1

    @property
    def ptrs_elements(self) -> BoolArray:
        """(symbol, allocated subcarrier). The other layers leave them empty."""
        allocation = self.allocation
        elements = np.zeros((allocation.symbols, PRB_SUBCARRIERS * allocation.prbs), bool)
        if ptrs := self.ptrs:
            symbols = np.array(ptrs.symbols(self.dmrs, allocation), int)
            elements[symbols[:, None], ptrs.subcarriers(self.dmrs, allocation, self.rnti)] = True
        return elements

    @property
    def known(self) -> BoolArray:
        """The elements without data: (symbol, layer, allocated subcarrier)."""
        return known_elements(self.dmrs, self.allocation) | self.ptrs_elements[:, None]

    def pilot_grid(self, slot: int) -> ComplexArray:
        """The DM-RS and the PT-RS, which repeats the first one's sequence at all layers' power."""
        grid, ports = self.dmrs_grid(slot), self.dmrs.ports
        if self.ptrs:
            uncovered = replace(self.dmrs, ports=(min(ports) // 2 * 2,), boost_db=0.0)
            sequence = replace(self, dmrs=uncovered).dmrs_grid(slot)[self.dmrs.symbols[0], 0]
            grid[:, ports.index(min(ports))] += self.ptrs_elements * sequence * len(ports) ** 0.5
        return grid

    @property
    def jumps(self) -> tuple[int, ...]:
        """Bundles are counted from the carrier's first PRB (TS 38.214, 5.1.2.3)."""
        first, size = self.allocation.first_prb, self.bundle_prbs
        inner = range(1, self.allocation.prbs if size else 0)
        return tuple(PRB_SUBCARRIERS * prb for prb in inner if size and (first + prb) % size == 0)

    def _buffer_bits(self, code_blocks: int) -> int | None:
        """N_ref of TS 38.212, 5.4.2.1: room for the carrier's largest block at rate 2/3."""
        if self.buffer_layers is None:
            return None
        prbs = next((n for n in _BUFFER_PRBS if n >= self.carrier_prbs), _BUFFER_PRBS[-1])
        elements = _MOST_COUNTED_ELEMENTS * prbs * self.buffer_layers
        bits = elements * (8 if self.mcs_table == 2 else 6)
        return 3 * payload_size(bits, Fraction(948, 1024)) // (2 * code_blocks)

    def dmrs_grid(self, slot: int) -> ComplexArray:
        """The DM-RS, 0 elsewhere: (symbol, layer, allocated subcarrier).

        Slots count on from the start of a radio frame.
        """
        dmrs, allocation, slot = self.dmrs, self.allocation, slot % self.slots_per_frame
        groups = _group_of_subcarriers(dmrs.type, allocation.prbs)
        grid = np.zeros((allocation.symbols, len(dmrs.ports), len(groups)), complex)
        per_prb = PRB_SUBCARRIERS // cdm_groups(dmrs.type)
        skipped = (allocation.first_prb - dmrs.reference_prb) * per_prb
        count, boost = allocation.prbs * per_prb, float(dmrs.cdm_groups_without_data)
        boost = boost if dmrs.boost_db is None else 10 ** (dmrs.boost_db / 10)
        for index, symbol in enumerate(dmrs.symbols):
            in_frame = SLOT_SYMBOLS * slot + allocation.start_symbol + symbol
            if dmrs.low_papr:  # both symbols of a double DM-RS have the first one's sequence
                first = in_frame - index % dmrs.length
                sequence = np.sqrt(boost) * hopped_sequence(dmrs.n_id, dmrs.hopping, first, count)
            else:
                seed = ((in_frame + 1) * (2 * dmrs.n_id + 1) << 17) + 2 * dmrs.n_id + dmrs.n_scid
                signs = 1.0 - 2.0 * gold(seed % 2**31, 2 * (skipped + count))[2 * skipped :]
                sequence = signs.view(complex) * np.sqrt(boost / 2)
            for layer, port in enumerate(dmrs.ports):
                frequency_cover = (-1) ** (port * np.arange(count))
                time_cover = -1 if index % dmrs.length and port >= 2 * cdm_groups(dmrs.type) else 1
                own = groups == _group_of_port(dmrs.type, port)
                grid[symbol, layer, own] = time_cover * frequency_cover * sequence
        return grid


@lru_cache(maxsize=96)  # a recording goes through all the slots of a radio frame
def slot_format(sent: SharedChannel, size: int) -> Format:
    """The allocated symbols, evenly spaced, in a transform of this size."""
    allocation, chain = sent.allocation, sent.chain
    period, own = sent.harq_gap_slots + sent.repetitions - 1, range(sent.frame_slots)
    frames = range(0, sent.repetitions, sent.frame_slots)  # of one transmission
    delays: Sequence[int] = [t * period + f for t in range(sent.transmissions) for f in frames]
    starts: Sequence[int] = tuple(SLOT_SYMBOLS * delay for delay in delays)
    if sent.drive_slots:  # the pilots repeat with the radio frame
        delays = range(sent.slots_per_frame)
        starts = range(0, SLOT_SYMBOLS * sent.drive_slots, SLOT_SYMBOLS)
    values = np.stack(
        [np.vstack([sent.pilot_grid(sent.slot + d + n) for n in own]) for d in delays]
    )
    tracking = np.tile(sent.ptrs_elements.any(axis=1), len(own)) if sent.ptrs else None
    below = (size - PRB_SUBCARRIERS * (sent.carrier_prbs - 2 * allocation.first_prb)) // 2
    waveform = standard_waveform(
        Pattern(np.tile(sent.known, (len(own), 1, 1)), values, tracking=tracking),
        Constellation(chain.bits_per_symbol),
        subcarriers=size,
        cyclic_prefix=round(size * 144 / 2048),
        sample_rate_hz=1e3 * sent.spacing_khz * size,
        guard=(below, size - below - PRB_SUBCARRIERS * allocation.prbs),
    )
    return Format(
        replace(waveform, spreading=sent.spreading, jumps=sent.jumps),
        chain,
        starts,
        Precoder(sent.codebook[sent.tpmi]) if sent.antenna_ports else sent.beams,
    )
