"""Signals that are not meant for the receiver: other cells, tones and impulses (docs/cell.md).

Each `Interferer` adds itself to the symbols' windows or to a stream, and leaves an `Intrusion` for
a genie. `InterfererSection` builds one from a scenario's keys.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.channel.block_fading import Fixed
from ofdmsim.channel.fading import Links, Paths, Stretch
from ofdmsim.channel.oscillator import CfoSection, build_oscillator
from ofdmsim.channel.section import ChannelSection, Surroundings, build_channel
from ofdmsim.channel.source import Source, isi_samples, pass_stream, propagate
from ofdmsim.errors import SettingError, under
from ofdmsim.link.grid import Pattern, Waveform, standard_waveform
from ofdmsim.link.nr.shared_channel import PRB_SUBCARRIERS
from ofdmsim.link.ofdm import BITS, Constellation, Modulation, with_prefixes
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.numerics.streams import Streams, complex_normal
from ofdmsim.options import Count, Options

MOST_INTERFERERS = 16
# The axis "spark" counts the impulsive interferers, and "cell" the interfering cells.
AXES = {
    "noise_shares": ("trial", "rx"),
    "steady": ("trial", "symbol", "rx", "sample"),
    "impulse_gains": ("trial", "symbol", "rx", "spark", "sample"),
    "cell_spectra": ("trial", "symbol", "rx", "cell", "term", "subcarrier"),
    "cell_cfo": ("trial", "symbol", "rx", "cell"),
    "cell_cuts": ("trial", "cell"),
    "cell_sends": ("trial", "symbol", "cell", "part"),
}
_KEYS_OF_KIND = {
    "ofdm": ("subcarriers", "prbs", "symbols", "modulation", "channel", "cfo"),
    "tone": ("frequency_hz",),
    "impulses": ("share", "length_samples"),
}
_NEEDED = {"tone": "frequency_hz", "impulses": "share"}

Span = Annotated[list[Count], Field(min_length=2, max_length=2)]


@dataclass(frozen=True)
class Intrusion:
    """What a genie is told of a frame's interference and DC offset: everything but the data.

    Each array has its `AXES`, and is None if the frame has nothing of the kind.
    """

    noise_shares: RealArray | None = None  # each antenna's noise over the model's, if they differ
    steady: ComplexArray | None = None  # tones and DC, which carry no data
    impulse_gains: ComplexArray | None = None  # of unit Gaussians; 0 where no sample is hit
    # Other cells: each one's `Response`, on orthogonal polynomials, and 0 where it does not send.
    cell_spectra: ComplexArray | None = None
    cell_cfo: RealArray | None = None
    cell_cuts: IntArray | None = None  # the sample of a window at which its next symbol begins
    cell_sends: BoolArray | None = None  # whether it sends before that sample, and from it on

    @classmethod
    def of_all(cls, parts: Sequence["Intrusion"]) -> "Intrusion":
        joined = {}
        for name, axes in AXES.items():
            if arrays := [part.arrays[name] for part in parts if name in part.arrays]:
                joined[name] = _join(arrays, axes)
        return cls(**joined)

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def __getitem__(self, trials: slice) -> "Intrusion":
        return Intrusion(**{name: values[trials] for name, values in self.arrays.items()})

    def amplified(self, gains: RealArray) -> "Intrusion":
        """With the signals, which are the complex arrays, times each antenna's gain (rx,)."""
        scaled = {
            name: values * gains.reshape(-1, *[1] * (values.ndim - 3)).astype(values.dtype)
            for name, values in self.arrays.items()
            if np.iscomplexobj(values)
        }
        return replace(self, **scaled)


def _join(arrays: list[Array], axes: tuple[str, ...]) -> Array:
    """Concatenated if an axis counts the interferers; otherwise summed."""
    if len(arrays) == 1:
        return arrays[0]
    if "term" in axes:
        terms = max(values.shape[-2] for values in arrays)
        arrays = [np.pad(v, [(0, 0)] * 4 + [(0, terms - v.shape[-2]), (0, 0)]) for v in arrays]
    for index, axis in enumerate(axes):
        if axis in ("spark", "cell"):
            return np.concatenate(arrays, index)
    return np.asarray(np.sum(arrays, axis=0))


class Interferer(Protocol):
    @property
    def power(self) -> float: ...

    def mean_powers(self) -> RealArray:
        """On each subcarrier, over the antennas and the frame."""

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        """As if its `power` were 1, which any SNR can share: (trial, symbol, rx, sample)."""

    def stream(self, length: int, streams: Streams) -> ComplexArray:
        """(rx, sample) of one trial. Sample 0 is where the frame's first prefix begins."""


def directions(streams: Streams, rx: int) -> ComplexArray:
    """(trial, rx): every antenna gets the same power, at a phase of its own."""
    return np.exp(2j * np.pi * streams.draw("direction", lambda generator: generator.random(rx)))


@dataclass(frozen=True)
class FromOneDirection(Fixed):
    """No fading, from a direction that each trial draws."""

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        shape = (len(streams.trials), stretch.symbols, *links.shape, 1)
        return Paths(np.ones(shape) * directions(streams, links.rx)[:, None, :, None, None, None])


@dataclass(frozen=True)
class OtherCell:
    """Random QAM on the same numerology, from one antenna."""

    source: Source  # its waveform's band is the subcarriers that it occupies
    symbols: BoolArray  # (symbol,): those in which it sends
    power: float  # on each of its subcarriers

    def mean_powers(self) -> RealArray:
        power = float(self.source.user_powers[0] * self.symbols.mean())
        return self.source.waveform.filled(0) * power

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        gain, noise = (
            np.array([self.source.multipath.gain]),
            self.source.noise_variance / self.power,
        )
        source = replace(self.source, user_powers=gain, noise_variance=noise)
        waveform = source.waveform
        sent = self._data(self.symbols, streams, source.stretch(transmission).fresh("data"))
        drawn = propagate(windows, sent, source, streams, transmission)
        spectra = drawn.cyclic.response().spectra.astype(np.complex64) * waveform.filled(0)
        if drawn.wander is not None:
            spectra *= drawn.wander.mean(axis=-1)[..., None, None]
        # If a window spans two of the cell's symbols, their boundary is put at the mean delay.
        profile = source.multipath.statistics.profile
        mean_delay = profile.powers @ profile.delays - source.multipath.lateness
        head, tail = isi_samples(mean_delay, waveform)
        sends = np.pad(self.symbols, 1, constant_values=not source.silent_around)
        parts = (sends[:-2], sends[1:-1]) if head else (sends[1:-1], sends[2:])
        return Intrusion(
            cell_spectra=spectra,
            cell_cfo=np.array(drawn.cfo),
            cell_cuts=np.full((len(windows), 1), head or waveform.subcarriers - tail),
            cell_sends=np.tile(np.stack(parts, axis=-1)[:, None], (len(windows), 1, 1, 1)),
        )

    def stream(self, length: int, streams: Streams) -> ComplexArray:
        waveform = self.source.waveform
        sends = np.pad(self.symbols, (0, length // waveform.symbol_samples + 1))
        sends |= not self.source.silent_around
        sent = with_prefixes(self._data(sends, streams, "data")[0], waveform.cyclic_prefix)
        return pass_stream(sent[:, :length], self.source, streams)

    def _data(self, sends: BoolArray, streams: Streams, purpose: str) -> ComplexArray:
        waveform = self.source.waveform
        points, shape = waveform.constellation.points, (len(sends), 1, waveform.subcarriers)
        labels = streams.draw(purpose, lambda g: g.integers(len(points), size=shape))
        return np.asarray(points[labels] * waveform.filled(0) * sends[:, None, None])


@dataclass(frozen=True)
class Tone:
    waveform: Waveform
    rx: int
    starts: Sequence[int]
    power: float  # of a sample
    cycles: float  # its frequency from the carrier, in cycles per sample

    def mean_powers(self) -> RealArray:
        size = self.waveform.subcarriers
        spectrum = np.fft.fft(np.exp(2j * np.pi * self.cycles * np.arange(size)), norm="ortho")
        return np.asarray(self.power * np.fft.fftshift(abs(spectrum) ** 2))

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        waveform = self.waveform
        firsts = (self.starts[transmission] + np.arange(waveform.symbols)) * waveform.symbol_samples
        times = firsts[:, None, None] + waveform.cyclic_prefix + np.arange(waveform.subcarriers)
        tone = directions(streams, self.rx)[:, None, :, None] * self._at(times)
        windows += tone
        return Intrusion(steady=tone)

    def stream(self, length: int, streams: Streams) -> ComplexArray:
        gains = np.sqrt(self.power) * directions(streams, self.rx)[0, :, None]
        return np.asarray(gains * self._at(np.arange(length)))

    def gains(self, streams: Streams, transmission: int) -> ComplexArray:
        """(trial, symbol, rx), over the root of the mean power."""
        return np.repeat(directions(streams, self.rx)[:, None], self.waveform.symbols, axis=1)

    def _at(self, times: np.ndarray) -> ComplexArray:
        return np.asarray(np.exp(2j * np.pi * self.cycles * times))


@dataclass(frozen=True)
class Impulses:
    """Bursts of Gaussian samples. Any sample may begin one, so bursts can run together."""

    waveform: Waveform
    rx: int
    power: float  # of a sample that is hit
    share: float  # of the samples that are hit
    length: int  # of a burst, in samples

    def mean_powers(self) -> RealArray:
        return np.full(self.waveform.subcarriers, self.power * self.share)

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        hits, values = (
            self._windows(draw, streams, transmission) for draw in (self._hits, self._values)
        )
        gains = directions(streams, self.rx)[:, None, :, None] * hits
        windows += gains * values
        return Intrusion(impulse_gains=gains[:, :, :, None].astype(np.complex64))

    def stream(self, length: int, streams: Streams) -> ComplexArray:
        hits, values = self._hits(length, streams, 0), self._values(length, streams, 0)
        return np.asarray(np.sqrt(self.power) * directions(streams, self.rx).T * hits * values)

    def gains(self, streams: Streams, transmission: int) -> ComplexArray:
        """(trial, symbol, rx), over the root of the mean power."""
        shares = self._windows(self._hits, streams, transmission).mean(axis=-1) / self.share
        return np.asarray(directions(streams, self.rx)[:, None] * np.sqrt(shares))

    def _windows(
        self, draw: Callable[[int, Streams, int], Array], streams: Streams, transmission: int
    ) -> Array:
        """A draw over the whole frame, without the prefixes: (trial, symbol, 1, sample)."""
        waveform = self.waveform
        drawn = draw(waveform.symbols * waveform.symbol_samples, streams, transmission)
        return drawn.reshape(len(drawn), waveform.symbols, 1, -1)[..., waveform.cyclic_prefix :]

    def _hits(self, length: int, streams: Streams, transmission: int) -> BoolArray:
        chance, drawn = 1 - (1 - self.share) ** (1 / self.length), length + self.length
        uniform = streams.draw(f"hits {transmission}", lambda g: g.random(drawn))
        begun = np.cumsum(uniform < chance, axis=1)
        return np.asarray(begun[:, self.length :] > begun[:, : -self.length])

    def _values(self, length: int, streams: Streams, transmission: int) -> ComplexArray:
        return streams.draw(f"impulses {transmission}", lambda g: complex_normal(g, (length,)))


class InterfererSection(Options):
    kind: Literal["ofdm", "tone", "impulses"]
    """Another cell's signal on the same numerology, a steady carrier, or impulse noise."""
    inr_db: float | None = Field(None, ge=-100, le=100)
    """Its power over the thermal noise."""
    sir_db: float | None = Field(None, ge=-100, le=100)
    """Or the wanted signal's power over its own."""
    subcarriers: Span | None = None
    """The first and the last that it occupies, from the carrier's lowest; all if absent."""
    prbs: Span | None = None
    """Or, on NR, its first and last resource block."""
    symbols: Span | None = None
    """The first and the last of the frame in which it sends; all if absent."""
    modulation: Modulation | None = None
    """Of its random data; 16qam if absent."""
    channel: ChannelSection | None = None
    """With its timing offset. If absent, it comes from one direction and does not fade."""
    cfo: CfoSection | None = None
    """Its own offset; none if absent."""
    frequency_hz: float | None = None
    """Of a tone, from the carrier."""
    share: float | None = Field(None, gt=0, lt=1)
    """The share of the samples that impulses hit."""
    length_samples: int | None = Field(None, ge=1, le=100_000)
    """Of one impulse; 1 if absent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("inr_db", "sir_db")
        self.at_most_one("subcarriers", "prbs")
        for kind, keys in _KEYS_OF_KIND.items():
            for key in keys if kind != self.kind else ():
                if getattr(self, key) is not None:
                    raise SettingError(f"applies to kind '{kind}', not '{self.kind}'", key)
        if (needed := _NEEDED.get(self.kind)) and getattr(self, needed) is None:
            raise SettingError(f"missing; kind '{self.kind}' needs this key", needed)
        return self

    def build(
        self, users: list[Source], around: Surroundings, carrier: range, snr_db: float, is_nr: bool
    ) -> Interferer:
        """`carrier` is the subcarriers of the whole band."""
        first = users[0]
        waveform, noise = first.waveform, first.noise_variance
        if self.kind == "ofdm":
            power = self._power(noise, noise * 10 ** (snr_db / 10))
            return self._other_cell(first, around, self._band(carrier, is_nr), power)
        signal = sum(user.prior.signal_power for user in users)
        if self.share is not None:
            power = self._power(noise, signal)
            return Impulses(waveform, first.rx, power, self.share, self.length_samples or 1)
        if abs(cycles := (self.frequency_hz or 0.0) / waveform.sample_rate_hz) > 0.5:
            limit = f"{waveform.sample_rate_hz / 2:g} Hz"
            raise SettingError(f"lies beyond half the sample rate, {limit}", "frequency_hz")
        filled = np.any([user.waveform.filled() for user in users], axis=0).mean()
        return Tone(waveform, first.rx, first.starts, self._power(noise * filled, signal), cycles)

    def _power(self, noise: float, signal: float) -> float:
        if self.inr_db is not None:
            return float(noise * 10 ** (self.inr_db / 10))
        return float(signal / 10 ** ((self.sir_db or 0.0) / 10))

    def _band(self, carrier: range, is_nr: bool) -> range:
        if self.prbs is None:
            return _part(carrier, self.subcarriers, "subcarriers")
        if not is_nr:
            raise SettingError("only `nr` has resource blocks; give subcarriers", "prbs")
        starts = _part(carrier[::PRB_SUBCARRIERS], self.prbs, "prbs")
        return range(starts[0], starts[-1] + PRB_SUBCARRIERS)

    def _other_cell(
        self, user: Source, around: Surroundings, band: range, power: float
    ) -> OtherCell:
        ours, size = user.waveform, user.waveform.subcarriers
        waveform = standard_waveform(
            Pattern(np.zeros((ours.symbols, 1, len(band)), bool)),
            Constellation(BITS[self.modulation or "16qam"]),
            subcarriers=size,
            cyclic_prefix=ours.cyclic_prefix,
            sample_rate_hz=ours.sample_rate_hz,
            guard=(band.start, size - band.stop),
        )
        with under("channel"):
            section = self.channel or ChannelSection(fading="none")
            own = replace(around, antennas=around.antennas.of_interferer(), is_interferer=True)
            multipath = build_channel(section, waveform, own)
        if self.channel is None:
            multipath = replace(multipath, fading=FromOneDirection())
        with under("cfo"):
            oscillator, cfo_value = build_oscillator(self.cfo, user.rx, waveform, around.carrier_hz)
        sends = np.isin(frame := range(ours.symbols), _part(frame, self.symbols, "symbols"))
        source = Source(
            waveform,
            user.rx,
            user.noise_variance,
            multipath,
            oscillator,
            cfo_value,
            user_powers=np.array([power * multipath.gain]),
            starts=user.starts,
            exact=user.exact,
            silent_around=not sends.all(),
        )
        return OtherCell(source, sends, power)


def _part(whole: range, span: list[int] | None, key: str) -> range:
    first, last = span or (0, len(whole) - 1)
    if not first <= last < len(whole):
        raise SettingError(
            f"{span} is not a first and a last within 0 to {len(whole) - 1}, in that order", key
        )
    return whole[first : last + 1]
