"""The transmitter: a `Format` says what is sent, and `transmit` fills frames with it.

Each antenna sends unit energy on a resource element. An LLR is log P(0) / P(1). Coded bits are the
labels of a user's QAM symbols, highest bit first. The symbols are in the order (symbol, subcarrier,
antenna), so a standard's layer and constellation mappings are in its `BitChain`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ofdmsim.link.grid import UNUSED, Waveform
from ofdmsim.link.ofdm import Beams, Constellation, Precoder
from ofdmsim.link.spreading import SpreadingBlocks
from ofdmsim.numerics.arrays import (
    Array,
    BitArray,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    distinct_trials,
    each_trial,
)
from ofdmsim.numerics.streams import Streams

CERTAIN = 60.0  # the LLR of a bit that a CRC has confirmed; no LLR is larger
_QPSK = Constellation(2)


@dataclass(frozen=True)
class Decoded:
    payload: BitArray  # (payload bit,)
    crc_ok: bool
    extrinsic: RealArray | None = None  # laid out as the input; each leaves out its own input


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a block's coded bits lie in a flat grid. Decoders cache their tables for the object."""

    places: IntArray  # (coded bit,)
    signs: RealArray | None = None  # (coded bit,): -1 where the grid holds the bit inverted

    @cached_property
    def extent(self) -> int:
        """The length of the shortest grid that holds them. Negative places count as huge."""
        return int(self.places.astype(np.uint64).max()) + 1


class Decoder(Protocol):
    """The state of one block: its earlier transmissions, and the messages of earlier rounds."""

    def decode(
        self,
        ratios: RealArray,
        layout: Layout | None = None,
        *,
        feedback: bool = False,
        out: RealArray | None = None,
        all_or_nothing: bool = False,
    ) -> Decoded:
        """Decode this transmission's LLRs, which replace those of the last call.

        They are (coded bit,), or a flat grid with a `layout`. With `feedback` it is one short round
        of a turbo loop, and gives the extrinsic LLRs: in their places of `out`, a float32 array
        like `ratios`, if there is one. Without, it makes its full effort. With `all_or_nothing`,
        nobody needs the payload or the soft bits of a failed block, so that effort may end early.
        """

    def await_retransmission(self) -> None:
        """Keep the last LLRs for combining; the next ones are of the next transmission."""


class BitChain(Protocol):
    @property
    def payload_bits(self) -> int: ...

    @property
    def coded_bits(self) -> int: ...

    def encode(self, payload: BitArray, transmission: int = 0) -> BitArray:
        """(payload bit,) gives (coded bit,). Transmissions count from 0."""

    def decoder(self) -> Decoder: ...


@dataclass(frozen=True)
class Format:
    """What is sent: a grid, the code on it, and how a failed block is sent again."""

    waveform: Waveform
    chain: BitChain | None = None
    starts: Sequence[int] = (0,)  # the symbol at which each transmission, or a drive's slot, begins
    precoder: Precoder | Beams | None = None  # if so, the waveform's antennas are its layers

    @property
    def antennas(self) -> int:
        """Of one user."""
        return self.precoder.antennas if self.precoder else self.waveform.user_tx

    @property
    def bits_per_symbol(self) -> float:
        """The payload bits that a resource element with data carries."""
        if self.chain is None:
            return self.waveform.constellation.bits
        return self.chain.payload_bits / self.waveform.data_cells

    @property
    def spectral_efficiency(self) -> float:
        """In bit/s/Hz of a user's subcarriers, if no block is lost. Prefix and pilots take time."""
        waveform = self.waveform
        duration = waveform.symbols * waveform.symbol_samples / waveform.subcarriers  # in windows
        return self.bits_per_symbol * waveform.data_cells / (duration * waveform.user_subcarriers)


@dataclass(frozen=True)
class Frames:
    """The transmitted grids, ahead of any spreading."""

    symbols: ComplexArray  # (trial, symbol, tx, subcarrier), 0 off a user's subcarriers
    known: BoolArray  # (trial, symbol, tx, subcarrier): training and pilots
    owner: IntArray  # (trial, subcarrier): a user, or UNUSED
    labels: IntArray | None = None  # like `symbols`: the bits of the data, if they are known
    superimposed: ComplexArray | None = None  # like `symbols`: the pilots on top of the data

    @cached_property
    def pilots(self) -> ComplexArray:
        """The known symbols, with 0 elsewhere."""
        pilots, known = self.symbols, distinct_trials(self.known)
        if len(known) == 1:
            values = pilots.reshape(len(pilots), -1).take(np.flatnonzero(known), axis=1)
            pilots = pilots[:1] if (values == values[0]).all() else pilots
        return each_trial(np.where(known, pilots, 0), len(self.symbols))

    def elements(self, waveform: Waveform) -> ComplexArray:
        """What the resource elements carry."""
        elements = self.symbols
        if waveform.spreading is not None:
            elements = np.empty_like(self.symbols)
            for trial, owner in enumerate(self.owner):
                data = waveform.occupied(owner) & ~self.known[trial]
                members = waveform.spread_elements(data, owner)
                blocks = SpreadingBlocks(waveform.spreading, members, owner)
                elements[trial] = blocks.spread(self.symbols[trial])
        if (amplitudes := waveform.data_amplitudes(self.owner)) is not None:
            elements = np.where(self.known, elements, elements * amplitudes)
        return elements if self.superimposed is None else elements + self.superimposed


def transmit(
    waveform: Waveform,
    streams: Streams,
    coded: BitArray | None = None,
    transmission: int = 0,
    precision: type = np.complex128,
) -> Frames:
    """The data resource elements carry `coded` (trial, user, bit), or else random bits."""
    trials, constellation = len(streams.trials), waveform.constellation
    shape = (waveform.symbols, waveform.tx, waveform.subcarriers)
    # Each resource element draws both data and a pilot, so moving the pilots changes nothing else.
    if coded is None:
        data = streams.draw("data", lambda g: g.integers(256, size=shape, dtype=np.uint8))
    fixed = waveform.pattern.symbols if waveform.pattern else None
    if fixed is None:
        pilots = streams.draw("pilots", lambda g: g.integers(4, size=shape, dtype=np.uint8))
    laid_out = streams if waveform.assignment_varies else replace(streams, trials=[0])
    assigned = laid_out.draw("assignment", waveform.assign)

    symbols: Array = np.zeros((trials, *shape), precision)
    labels = np.zeros(symbols.shape, np.uint8)
    superimposed = np.zeros_like(symbols) if waveform.is_superimposed else None
    known = np.zeros((len(assigned), *shape), bool)
    owner = np.full((len(assigned), waveform.subcarriers), UNUSED)
    points: Array = constellation.points.astype(precision)
    cells = np.arange(known[0].size).reshape(shape)
    for layout, user in np.ndindex(assigned.shape[:2]):
        own = as_slice(assigned[layout, user])
        antennas = slice(user * waveform.user_tx, (user + 1) * waveform.user_tx)
        known[layout, :, antennas][..., own] = waveform.known
        owner[layout, own] = user
        places = cells[:, antennas][..., own]
        of_pilots = places[waveform.known]
        of_data = places.swapaxes(1, 2)[~waveform.known.swapaxes(1, 2)]  # in a chain's order
        for trial in [layout] if waveform.assignment_varies else range(trials):
            if coded is None:
                sent = data[trial].take(of_data) >> (8 - constellation.bits)
            else:
                sent = constellation.pack(coded[trial, user].reshape(-1, constellation.bits))
            if fixed is None:
                values = _pilots(waveform, pilots[trial].take(places))
            else:
                values = fixed[transmission % len(fixed)]
            if waveform.design:
                values = waveform.design.values(values)
            if superimposed is not None:
                superimposed[trial].reshape(-1)[places] = values * ~waveform.known
            frame = symbols[trial].reshape(-1)
            labels[trial].reshape(-1)[of_data], frame[of_data] = sent, points.take(sent)
            frame[of_pilots] = values[waveform.known]
    return Frames(
        symbols, each_trial(known, trials), each_trial(owner, trials), labels, superimposed
    )


def _pilots(waveform: Waveform, drawn: IntArray) -> ComplexArray:
    """A user's training and pilots (symbol, stream, position), from random QPSK labels."""
    values = _QPSK.points[drawn]
    if waveform.pilot_sequence == "orthogonal":
        training = values[: waveform.training_symbols]
        # Without a common scrambling, a training symbol would be one impulse in time.
        training[...] = training[:, :1] * _phase_shifts(*drawn.shape[1:])
        shifts = _phase_shifts(waveform.user_tx, len(waveform.pilot_positions))
        for symbol, comb in waveform.combs.items():
            values[symbol][:, comb] = shifts
    return values


def _phase_shifts(antennas: int, pilots: int) -> ComplexArray:
    """exp(-j 2 pi p t / tx): each antenna's channel appears at its own range of delays."""
    cycles = np.outer(np.arange(antennas), np.arange(pilots)) / antennas
    return np.asarray(np.exp(-2j * np.pi * cycles))
