"""The resource grid: which user owns each subcarrier, and where the pilots lie.

A resource element is data, a known symbol (0 counts), or unused. A position counts along a user's
own subcarriers, and a stream is one of its antennas.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.random import Generator

from ofdmsim.link.ofdm import Constellation
from ofdmsim.link.spreading import Spreading
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    distinct_trials,
    each_trial,
)

Assignment = Literal["random", "interleaved", "contiguous"]
PilotSequence = Literal["random", "orthogonal"]
UNUSED = -1
KEY = "P pilot, . data, + both, o empty"  # to `sketch_grid`


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pilot pattern of a standard or a frames file, in place of training and comb."""

    known: BoolArray  # (symbol, stream, position)
    symbols: ComplexArray | None = None  # (transmission, symbol, stream, position), 0 on data
    # (symbol, position): data that count as the pilots' noise
    interference: RealArray | None = None
    tracking: BoolArray | None = None  # (symbol,): those whose few pilots only track the phase


@dataclass(frozen=True, eq=False)
class PilotDesign:
    """The powers of pilots and data, over the strongest data's: (symbol, stream, position)."""

    values: Callable[[ComplexArray], ComplexArray]  # the known symbols, from a trial's sequence
    shares: RealArray  # the data's energy
    overlaid: BoolArray  # the data that have a pilot on top
    energy: float  # the mean of both together
    digest: str = ""  # of a plug-in's design


@dataclass(frozen=True)
class EmbeddedPilot:
    """Of OTFS: an impulse for each antenna, in a guard across all Doppler bins."""

    energy: float  # of an impulse, over that of a data symbol
    guard: int  # delay bins on each side of an impulse

    def width(self, antennas: int) -> int:
        """The delay bins that carry no data. Neighbouring impulses share the guard between them."""
        return antennas * (self.guard + 1) + self.guard

    def delay_bins(self, antennas: int, size: int) -> IntArray:
        """The delay bin of each antenna's impulse. They are centred, at Doppler bin 0."""
        first = (size - self.width(antennas)) // 2 + self.guard
        return first + (self.guard + 1) * np.arange(antennas)

    def lay_out(self, shape: tuple[int, int, int]) -> tuple[BoolArray, ComplexArray]:
        """What is known ahead of the spreading, and its values: (symbol, antenna, position)."""
        known, values = np.zeros(shape, bool), np.zeros(shape, complex)
        bins = self.delay_bins(*shape[1:])
        known[..., bins[0] - self.guard : bins[-1] + self.guard + 1] = True
        values[0, np.arange(shape[1]), bins] = np.sqrt(self.energy)
        return known, values


@dataclass(frozen=True)
class Waveform:
    subcarriers: int
    cyclic_prefix: int
    sample_rate_hz: float
    constellation: Constellation
    symbols: int
    training_symbols: int  # the first so many are fully known
    pilot_positions: tuple[int, ...]  # of the comb, before any shift; none under a pattern
    pilot_sequence: PilotSequence
    users: int
    user_tx: int
    user_subcarriers: int
    assignment: Assignment
    guard: tuple[int, int] = (0, 0)  # empty subcarriers below and above the band
    null_dc: bool = False
    pilot_symbols: tuple[int, ...] | None = None  # those that carry the comb; None is all
    pilot_shift: int = 0  # positions by which it moves from one of them to the next
    pattern: Pattern | None = None
    spreading: Spreading | None = None  # of the data, around the pilots
    embedded_pilot: EmbeddedPilot | None = None  # if so, the pilots are spread with the data
    design: PilotDesign | None = None
    # The positions at which the precoder changes, and so the channel jumps; none if it does not.
    jumps: tuple[int, ...] = ()

    @property
    def tx(self) -> int:
        """All users' antennas; user u has those from u * user_tx on."""
        return self.users * self.user_tx

    @property
    def symbol_samples(self) -> int:
        return self.subcarriers + self.cyclic_prefix

    @cached_property
    def band(self) -> IntArray:
        """The subcarriers that users may have."""
        return usable_subcarriers(self.subcarriers, self.guard, self.null_dc)

    @property
    def bandwidth_hz(self) -> float:
        return float(np.ptp(self.band) + 1) * self.sample_rate_hz / self.subcarriers

    @property
    def span(self) -> slice:
        """The subcarriers between the guard bands."""
        return slice(self.guard[0], self.subcarriers - self.guard[1])

    @cached_property
    def bundles(self) -> list[slice]:
        """The runs of subcarriers between the `jumps`."""
        edges = (0, *self.jumps, self.span.stop - self.span.start)
        return [slice(self.guard[0] + a, self.guard[0] + b) for a, b in pairwise(edges)]

    @cached_property
    def without_tracking(self) -> "Waveform":
        """As if there were data in place of the pilots that track the phase."""
        if not (pattern := self.pattern) or pattern.tracking is None or pattern.symbols is None:
            return self
        kept = ~pattern.tracking[:, None, None]
        return self.with_pattern(Pattern(pattern.known & kept, pattern.symbols * kept))

    @cached_property
    def known(self) -> BoolArray:
        """Each user's known resource elements: (symbol, stream, position)."""
        if self.pattern:
            known = self.pattern.known.copy()
        else:
            known = np.zeros((self.symbols, self.user_tx, self.user_subcarriers), bool)
            for symbol, comb in self.combs.items():
                known[symbol, :, comb] = True
        known[: self.training_symbols] = True
        return known

    @cached_property
    def combs(self) -> dict[int, IntArray]:
        """The pilots' positions in each symbol that carries them, the training aside."""
        carriers = range(self.symbols) if self.pilot_symbols is None else self.pilot_symbols
        comb = np.array(self.pilot_positions, int)
        after_training = [symbol for symbol in carriers if symbol >= self.training_symbols]
        return {
            symbol: (comb + index * self.pilot_shift) % self.user_subcarriers
            for index, symbol in enumerate(after_training)
        }

    @cached_property
    def pilot_counts(self) -> IntArray:
        """In each symbol, the subcarriers that are known on all of a user's antennas."""
        return np.asarray(self.known.all(axis=1).sum(axis=-1))

    @property
    def first_pilot_symbol(self) -> int:
        """The first symbol with pilots or training, where a tracker can start."""
        return int(np.argmax(self.pilot_counts > 0))

    @property
    def has_plain_comb(self) -> bool:
        """Whether all symbols after the training have the same comb, as in the papers."""
        return not (self.pattern or self.pilot_shift or self.pilot_symbols is not None)

    @cached_property
    def data_subcarriers(self) -> int:
        """The most data subcarriers that one user has in a symbol; 0 without data."""
        return self.user_subcarriers - int(self.pilot_counts.min())

    @property
    def data_cells(self) -> int:
        """The number of one user's data resource elements in a frame."""
        return int(self.known.size - self.known.sum())

    @property
    def element_energy(self) -> float:
        """The mean over a user's resource elements. Only a choice of pilots moves it from 1."""
        if self.embedded_pilot is None:
            return self.design.energy if self.design else 1.0
        return (self.data_cells + self.user_tx * self.embedded_pilot.energy) / self.known.size

    @cached_property
    def is_superimposed(self) -> bool:
        """Whether pilots lie on top of some data."""
        return bool(self.design and self.design.overlaid.any())

    @cached_property
    def has_uneven_data(self) -> bool:
        """Whether some data are weaker than others."""
        return bool(self.design and (self.design.shares[~self.known] != 1).any())

    @cached_property
    def pilots_alone(self) -> "Waveform":
        """As an estimator reads it that takes the data under the pilots for noise."""
        if self.pilot_interference is not None:
            return self
        if self.embedded_pilot:
            under = np.broadcast_to(1 - self.known.mean(), self.known.shape)
        elif self.design and self.is_superimposed:
            under = self.design.shares * self.design.overlaid.any(axis=1, keepdims=True)
        else:
            return self
        plain = replace(self, embedded_pilot=None, spreading=None) if self.embedded_pilot else self
        return plain.with_pattern(Pattern(self.known | (under > 0), None, under.sum(axis=1)))

    @property
    def pilot_interference(self) -> RealArray | None:
        return self.pattern.interference if self.pattern else None

    def on_subcarriers(self, values: Array, owner: IntArray, elsewhere: float = 0) -> Array:
        """Each user's (symbol, stream, position) as (trial, symbol, tx, subcarrier)."""
        layouts = distinct_trials(owner)
        shape = (len(layouts), self.symbols, self.tx, self.subcarriers)
        placed = np.full(shape, elsewhere, values.dtype)
        for layout, user in np.ndindex(len(layouts), self.users):
            antennas = slice(user * self.user_tx, (user + 1) * self.user_tx)
            placed[layout, :, antennas][..., layouts[layout] == user] = values
        return each_trial(placed, len(owner))

    def data_amplitudes(self, owner: IntArray) -> RealArray | None:
        """(trial, symbol, tx, subcarrier), and 1 off the data; None if all are 1."""
        if not (self.design and self.has_uneven_data):
            return None
        amplitudes = np.where(self.known, 1, np.sqrt(self.design.shares)).astype(np.float32)
        return self.on_subcarriers(amplitudes, owner, 1)

    @property
    def sample_power(self) -> float:
        """The mean power that an antenna sends."""
        return self.element_energy * self.user_subcarriers / self.subcarriers

    @property
    def spreads_across_symbols(self) -> bool:
        return bool(self.spreading and self.spreading.across_symbols)

    @property
    def assignment_varies(self) -> bool:
        """Whether a user's subcarriers differ from trial to trial."""
        return self.assignment == "random" and self.user_subcarriers < len(self.band)

    @property
    def user_of_tx(self) -> IntArray:
        return np.arange(self.tx) // self.user_tx

    def assign(self, generator: Generator) -> IntArray:
        """Each user's subcarriers in one trial, ascending: (user, position)."""
        used, width = self.users * self.user_subcarriers, len(self.band)
        if self.assignment == "random":
            chosen = np.sort(generator.permutation(width)[:used].reshape(self.users, -1))
        elif self.assignment == "interleaved":
            combs = np.arange(self.user_subcarriers) * width // self.user_subcarriers
            chosen = combs + width // used * np.arange(self.users)[:, None]
        else:
            chosen = (width - used) // 2 + np.arange(used).reshape(self.users, -1)
        return self.band[chosen]

    def filled(self, user: int | None = None) -> BoolArray:
        """The subcarriers of one user, or of all, under a typical assignment: (subcarrier,)."""
        assigned, filled = self.assign(np.random.default_rng(0)), np.zeros(self.subcarriers, bool)
        filled[assigned if user is None else assigned[user]] = True
        return filled

    @property
    def mirrored_share(self) -> float:
        """The share of the occupied subcarriers whose I/Q image is occupied too."""
        filled = self.filled()
        return float(np.roll(np.flip(filled), 1)[filled].mean())

    def occupied(self, owner: IntArray) -> BoolArray:
        """Where each antenna sends, from (..., subcarrier) owners: (..., tx, subcarrier)."""
        return np.asarray(owner[..., None, :] == self.user_of_tx[:, None])

    def spread_elements(self, data: BoolArray, owner: IntArray) -> BoolArray:
        """The resource elements (..., tx, subcarrier) that depend on the data."""
        return np.broadcast_to(self.occupied(owner), data.shape) if self.embedded_pilot else data

    def with_pattern(self, pattern: Pattern) -> "Waveform":
        """The same band and users, with another pilot pattern."""
        training = int(np.cumprod(pattern.known.all(axis=(1, 2))).sum())
        return replace(self, training_symbols=training, pilot_positions=(), pattern=pattern)


def usable_subcarriers(size: int, guard: tuple[int, int], null_dc: bool) -> IntArray:
    inside = np.arange(guard[0], size - guard[1])
    return inside[inside != size // 2] if null_dc else inside


def standard_waveform(
    pattern: Pattern,
    constellation: Constellation,
    *,
    subcarriers: int,
    cyclic_prefix: int,
    sample_rate_hz: float,
    guard: tuple[int, int],
    null_dc: bool = False,
) -> Waveform:
    """One user who fills the band between the guards."""
    symbols, streams, positions = pattern.known.shape
    return Waveform(
        subcarriers,
        cyclic_prefix,
        sample_rate_hz,
        constellation,
        symbols,
        training_symbols=0,
        pilot_positions=(),
        pilot_sequence="random",
        users=1,
        user_tx=streams,
        user_subcarriers=positions,
        assignment="contiguous",
        guard=guard,
        null_dc=null_dc,
    ).with_pattern(pattern)


def sketch_grid(waveform: Waveform) -> list[str]:
    """A line for each of the first symbols, with the first subcarriers of up to four antennas."""
    elements = np.where(waveform.known, "P", ".")
    if waveform.pattern and waveform.pattern.symbols is not None:
        elements[waveform.known & (waveform.pattern.symbols[0] == 0)] = "o"
    if waveform.design:
        elements[waveform.design.overlaid] = "+"
    width = 24 if waveform.user_tx <= 2 else 12
    return [
        f"{symbol:2}  " + "  ".join("".join(antenna[:width]) for antenna in row[:4])
        for symbol, row in enumerate(elements[:14])
    ]
