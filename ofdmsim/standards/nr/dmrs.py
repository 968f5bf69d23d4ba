"""The demodulation reference signal (TS 38.211, 6.4.1.1 and 7.4.1.1)."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray
from ofdmsim.coding.sequences import gold
from ofdmsim.standards.nr.low_papr import Hopping, hopped_sequence

SLOT_SYMBOLS, PRB_SUBCARRIERS, MOST_PRBS = 14, 12, 275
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


def dmrs_grid(dmrs: Dmrs, allocation: Allocation, slot: int) -> ComplexArray:
    """The DM-RS in this slot of a radio frame, 0 elsewhere: (symbol, layer, allocated subcarrier).

    It takes the power that the empty CDM groups leave.
    """
    groups = _group_of_subcarriers(dmrs.type, allocation.prbs)
    grid = np.zeros((allocation.symbols, len(dmrs.ports), len(groups)), complex)
    per_prb = PRB_SUBCARRIERS // cdm_groups(dmrs.type)
    skipped, count = allocation.first_prb * per_prb, allocation.prbs * per_prb
    for index, symbol in enumerate(dmrs.symbols):
        in_frame = SLOT_SYMBOLS * slot + allocation.start_symbol + symbol
        if dmrs.low_papr:  # both symbols of a double DM-RS have the first one's sequence
            first = in_frame - index % dmrs.length
            sequence = np.sqrt(2) * hopped_sequence(dmrs.n_id, dmrs.hopping, first, count)
        else:
            seed = ((in_frame + 1) * (2 * dmrs.n_id + 1) << 17) + 2 * dmrs.n_id + dmrs.n_scid
            signs = 1.0 - 2.0 * gold(seed % 2**31, 2 * (skipped + count))[2 * skipped :]
            sequence = signs.view(complex) * np.sqrt(dmrs.cdm_groups_without_data / 2)
        for layer, port in enumerate(dmrs.ports):
            frequency_cover = (-1) ** (port * np.arange(count))
            time_cover = -1 if index % dmrs.length and port >= 2 * cdm_groups(dmrs.type) else 1
            own = groups == _group_of_port(dmrs.type, port)
            grid[symbol, layer, own] = time_cover * frequency_cover * sequence
    return grid


def _group_of_port(dmrs_type: int, port: int) -> int:
    return port // 2 % cdm_groups(dmrs_type)


def _group_of_subcarriers(dmrs_type: int, prbs: int) -> IntArray:
    """Type 1 interleaves single subcarriers, and type 2 pairs."""
    return np.arange(PRB_SUBCARRIERS * prbs) // dmrs_type % cdm_groups(dmrs_type)
