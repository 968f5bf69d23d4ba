"""A standard on the air: the samples of its frames, and how to find them among others.

Times are in samples at the standard's own rate, and the centre of the band is its carrier.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from ofdmsim.arrays import BitArray, ComplexArray
from ofdmsim.channel.profiles import Profile
from ofdmsim.standards.interface import Format
from ofdmsim.standards.soundings import Clock


class Samples(Protocol):
    @property
    def count(self) -> int: ...

    def read(self, start: int, count: int) -> ComplexArray:
        """(channel, sample), with zeros for any that lie outside. It may not be written to."""


@dataclass(frozen=True)
class Found:
    """A frame, cut into symbols, with its CFO, sample clock offset and DC offset removed."""

    start: float  # of its first path
    length: int
    format: Format
    received: ComplexArray  # (symbol, rx, sample), at the recording's scale
    signal_power: float  # that a receive antenna gets on a data subcarrier
    noise_variance: float
    cfo_hz: float
    clock: Clock  # the offset that was removed
    doppler: float  # a rough fdT
    resolves_doppler: bool  # if not, it is only what a receiver had best assume
    lead: float  # the first path's delay from the FFT windows, in samples
    profile: Profile  # a rough one, with some power everywhere in the prefix
    details: Mapping[str, int]  # what else was found out, such as the slot's number
    residual_cfos: tuple[float, ...] = (0.0,)  # in subcarriers; tried until the CRC passes
    is_certain: bool = True  # if not, it may be noise, and only a passing CRC makes it a frame
    user: str | None = None  # its label, if the scenario has several
    sharing: tuple["Found", ...] = ()  # further users on its resource blocks, in the same samples


@dataclass(frozen=True)
class Skipped:
    start: float
    reason: str  # completes a message such as "3 skipped: ..."


CUT_OFF = "cut off by an end of the recording"


class Search(Protocol):
    def find(self, span: range) -> Iterator[Found | Skipped]:
        """The frames that begin about within `span`, in order. Spans must follow one another."""


class Air(Protocol):
    @property
    def sample_rate_hz(self) -> float: ...

    @property
    def edge_hz(self) -> float:
        """How far from the carrier the signal reaches."""

    @property
    def idle_samples(self) -> int:
        """The least silence between two frames."""

    def format(self, index: int) -> Format:
        """That of a transmitter's frame `index`."""

    def modulate(self, symbols: ComplexArray, index: int) -> ComplexArray:
        """That frame's grid (symbol, tx, subcarrier) as it is sent: (tx, sample)."""

    def to_bytes(self, payload: BitArray, sent: Format) -> bytes:
        """A block as the standard's users write it."""

    def search(self, samples: Samples) -> Search: ...
