"""Slots in time (TS 38.211, 5.3.1 and 5.4), and the DM-RS as a search needs it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray
from ofdmsim.standards.interface import Format
from ofdmsim.standards.nr.dmrs import SLOT_SYMBOLS
from ofdmsim.standards.nr.shared_channel import SharedChannel, slot_format
from ofdmsim.waveform.grid import Waveform

_WIDEST_PROBE = 600  # subcarriers: a wider band would make the search slower, and gain it little


@dataclass(frozen=True)
class Slots:
    """Slots count on from the start of a radio frame. `size` is a multiple of 128."""

    shared_channel: SharedChannel
    size: int
    carrier_hz: float | None
    # Other users with the same DM-RS sequence. A search must take their ports for further layers,
    # or it mistakes one for this user at another CFO or delay.
    alike: tuple[SharedChannel, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A worker does not need what has been cached."""
        return Slots, (self.shared_channel, self.size, self.carrier_hz, self.alike)

    def format(self, slot: int) -> Format:
        number = slot % self.shared_channel.slots_per_frame
        return slot_format(replace(self.shared_channel, slot=number, transmissions=1), self.size)

    @cached_property
    def waveform(self) -> Waveform:
        return self.format(0).waveform

    def symbol_start(self, symbols: IntArray) -> IntArray:
        """Where each symbol's prefix begins. The first of every half millisecond is longer."""
        scale = self.shared_channel.spacing_khz // 15  # 2^mu
        longer = -(-symbols // (SLOT_SYMBOLS // 2 * scale))
        return symbols * self.waveform.symbol_samples + longer * (scale * self.size // 128)

    @cached_property
    def length(self) -> int:
        """Of the first slot; others may be shorter by one long prefix."""
        return self.start(1)

    def start(self, slot: int) -> int:
        return int(self.symbol_start(np.array(SLOT_SYMBOLS * slot)))

    def allocated(self, slot: int) -> IntArray:
        allocation = self.shared_channel.allocation
        return SLOT_SYMBOLS * slot + allocation.start_symbol + np.arange(allocation.symbols)

    def windows(self, slot: int) -> IntArray:
        """Where each allocated symbol's prefix ends, from the slot's start."""
        return self.symbol_start(self.allocated(slot) + 1) - self.size - self.start(slot)

    def phase_term(self, slot: int) -> ComplexArray:
        """(symbol,): on the air, the carrier's phase is 0 where each symbol's prefix ends."""
        slot %= self.shared_channel.slots_per_frame // 10
        seconds = (self.start(slot) + self.windows(slot)) / self.waveform.sample_rate_hz
        return np.asarray(np.exp(-2j * np.pi * (self.carrier_hz or 0.0) * seconds))

    @cached_property
    def dmrs(self) -> ComplexArray:
        """(slot, DM-RS symbol, layer, allocated subcarrier), with one slot if all are alike."""
        sent, span = self.shared_channel, self.waveform.span
        users = [self, *(Slots(other, self.size, None) for other in self.alike)]
        grids = [
            np.concatenate([user.dmrs_in_carrier(slot)[..., span] for user in users], axis=1)
            for slot in range(sent.slots_per_frame if sent.dmrs.shows_slot else 1)
        ]
        return np.array(grids, np.complex64)

    def dmrs_in_carrier(self, slot: int) -> ComplexArray:
        """This user's alone: (DM-RS symbol, layer, subcarrier)."""
        own = self.shared_channel.dmrs_grid(slot)[self.shared_channel.dmrs.symbols]
        return np.pad(own, [(0, 0), (0, 0), self.waveform.guard])

    @cached_property
    def dmrs_offsets(self) -> IntArray:
        """Of the DM-RS symbols' windows, from the first of them. They are alike in all slots."""
        windows = self.windows(0)[self.shared_channel.dmrs.symbols]
        return np.asarray(windows - windows[0])

    @cached_property
    def probe(self) -> slice:
        """The subcarriers that the search uses: the middle of the allocation, in whole PRBs."""
        width = len(self.waveform.band)
        margin = max(0, width - _WIDEST_PROBE) // 24 * 12
        return slice(margin, width - margin)
