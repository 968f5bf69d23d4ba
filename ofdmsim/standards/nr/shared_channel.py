"""A PUSCH or PDSCH with every setting decided, and its grid and bit chain."""

from dataclasses import dataclass, replace
from fractions import Fraction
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
    known_elements,
)
from ofdmsim.standards.nr.tables import codebook, schemes
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import Pattern, standard_waveform
from ofdmsim.waveform.precoder import Precoder
from ofdmsim.waveform.spreading import Spreading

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
        return TransportChain(Layout(code, per_prb * prbs, bits, layers, seed, buffer))

    def _buffer_bits(self, code_blocks: int) -> int | None:
        """N_ref of TS 38.212, 5.4.2.1: room for the carrier's largest block at rate 2/3."""
        if self.buffer_layers is None:
            return None
        prbs = next((n for n in _BUFFER_PRBS if n >= self.carrier_prbs), _BUFFER_PRBS[-1])
        bits = (
            _MOST_COUNTED_ELEMENTS * prbs * self.buffer_layers * (8 if self.mcs_table == 2 else 6)
        )
        return 3 * payload_size(bits, Fraction(948, 1024)) // (2 * code_blocks)

    def dmrs_grid(self, slot: int) -> ComplexArray:
        """(symbol, layer, allocated subcarrier). Slots count on from the start of a radio frame."""
        return dmrs_grid(self.dmrs, self.allocation, slot % self.slots_per_frame)


@lru_cache(maxsize=96)  # a recording goes through all the slots of a radio frame
def slot_format(sent: SharedChannel, size: int) -> Format:
    """The allocated symbols, evenly spaced, in a transform of this size."""
    allocation, chain = sent.allocation, sent.chain
    delays = [turn * sent.harq_gap_slots for turn in range(sent.transmissions)]
    values = np.stack([sent.dmrs_grid(sent.slot + delay) for delay in delays])
    below = (size - PRB_SUBCARRIERS * (sent.carrier_prbs - 2 * allocation.first_prb)) // 2
    waveform = standard_waveform(
        Pattern(known_elements(sent.dmrs, allocation), values),
        Constellation(chain.layout.bits_per_symbol),
        subcarriers=size,
        cyclic_prefix=round(size * 144 / 2048),
        sample_rate_hz=1e3 * sent.spacing_khz * size,
        guard=(below, size - below - PRB_SUBCARRIERS * allocation.prbs),
    )
    return Format(
        replace(waveform, spreading=sent.spreading),
        chain,
        tuple(SLOT_SYMBOLS * delay for delay in delays),
        Precoder(sent.codebook[sent.tpmi]) if sent.antenna_ports else None,
    )
