"""An uplink transmission with every setting decided, and its grid and bit chain."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.coding.rate_matching import Layout
from ofdmsim.coding.segmentation import payload_size, segment
from ofdmsim.coding.transport_block import TransportChain, scrambling_seed
from ofdmsim.standards.interface import Format
from ofdmsim.standards.nr.dmrs import (
    PRB_SUBCARRIERS,
    SLOT_SYMBOLS,
    Allocation,
    Dmrs,
    dmrs_grid,
    known_cells,
)
from ofdmsim.standards.nr.tables import schemes
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import Pattern, standard_waveform

_MOST_COUNTED_CELLS = 156  # of a PRB, towards the block size
_FULLEST = 0.85  # the share of the transform that a carrier may fill


@dataclass(frozen=True)
class Pusch:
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

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.spacing_khz // 15

    @property
    def transform_size(self) -> int:
        needed = int(np.ceil(PRB_SUBCARRIERS * self.carrier_prbs / _FULLEST))
        return max(128, 1 << (needed - 1).bit_length())

    @property
    def data_cells_per_prb(self) -> int:
        """Of one layer."""
        return int(np.sum(~known_cells(self.dmrs, self.allocation)[:, 0, :PRB_SUBCARRIERS]))

    @property
    def chain(self) -> TransportChain:
        bits, rate = schemes(self.mcs_table)[self.mcs]
        layers, per_prb = len(self.dmrs.ports), self.data_cells_per_prb
        prbs = self.allocation.prbs * layers
        code = segment(payload_size(min(per_prb, _MOST_COUNTED_CELLS) * prbs * bits, rate), rate)
        seed = scrambling_seed(self.rnti, self.cell_id)
        return TransportChain(Layout(code, per_prb * prbs, bits, layers, seed))

    def dmrs_grid(self, slot: int) -> ComplexArray:
        """(symbol, layer, allocated subcarrier). Slots count on from the start of a radio frame."""
        return dmrs_grid(self.dmrs, self.allocation, slot % self.slots_per_frame)


@lru_cache(maxsize=16)
def pusch_format(pusch: Pusch, size: int) -> Format:
    """The allocated symbols, evenly spaced, in a transform of this size."""
    allocation, chain = pusch.allocation, pusch.chain
    delays = [turn * pusch.harq_gap_slots for turn in range(pusch.transmissions)]
    values = np.stack([pusch.dmrs_grid(pusch.slot + delay) for delay in delays])
    below = (size - PRB_SUBCARRIERS * (pusch.carrier_prbs - 2 * allocation.first_prb)) // 2
    waveform = standard_waveform(
        Pattern(known_cells(pusch.dmrs, allocation), values),
        Constellation(chain.layout.bits_per_symbol),
        subcarriers=size,
        cyclic_prefix=round(size * 144 / 2048),
        sample_rate_hz=1e3 * pusch.spacing_khz * size,
        guard=(below, size - below - PRB_SUBCARRIERS * allocation.prbs),
    )
    return Format(waveform, chain, tuple(SLOT_SYMBOLS * delay for delay in delays))
