"""Signals that are not meant for the receiver: other cells, tones and impulses (docs/cell.md).

Each adds itself to the symbols' windows or to a stream, and leaves a record for the genie.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray
from ofdmsim.channel.continuous import pass_stream
from ofdmsim.channel.drawing import realise
from ofdmsim.channel.fading import Fixed, Paths
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.channel.links import Links
from ofdmsim.channel.propagation import add_arrival, stretch_of
from ofdmsim.channel.self_interference import isi_samples
from ofdmsim.channel.source import Source
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams, complex_normal
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import with_prefixes


class Interferer(Protocol):
    def mean_powers(self) -> RealArray:
        """On each subcarrier, over the antennas and the frame."""

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        """`windows` is (trial, symbol, rx, sample)."""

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

    def mean_powers(self) -> RealArray:
        return self.source.waveform.filled(0) * float(
            self.source.user_powers[0] * self.symbols.mean()
        )

    def add_to(self, windows: ComplexArray, streams: Streams, transmission: int) -> Intrusion:
        source, stretch = self.source, stretch_of(self.source, transmission)
        sent = self._data(self.symbols, streams, stretch.fresh("data"))
        drawn = realise(source, stretch, streams)
        add_arrival(windows, sent, drawn, source, stretch, streams)
        waveform, channel = source.waveform, drawn.cyclic(source.waveform.subcarriers)
        spectra = channel.response().spectra.astype(np.complex64) * waveform.filled(0)
        if drawn.wander is not None:
            spectra *= drawn.wander.mean(axis=-1)[..., None, None]
        # If a window spans two of the cell's symbols, their boundary is put at the mean delay.
        profile = source.multipath.statistics.profile
        head, tail = isi_samples(
            profile.powers @ profile.delays - source.multipath.lateness, waveform
        )
        sends = np.pad(self.symbols, 1, constant_values=not source.silent_around)
        parts = (sends[:-2], sends[1:-1]) if head else (sends[1:-1], sends[2:])
        return Intrusion(
            cell_spectra=spectra,
            cell_cfo=np.array(channel.cfo),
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
    starts: tuple[int, ...]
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
        return np.asarray(directions(streams, self.rx)[0, :, None] * self._at(np.arange(length)))

    def _at(self, times: np.ndarray) -> ComplexArray:
        return np.asarray(np.sqrt(self.power) * np.exp(2j * np.pi * self.cycles * times))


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
        waveform = self.waveform
        drawn = self._draw(waveform.symbols * waveform.symbol_samples, streams, transmission)
        hits, values = (
            part.reshape(len(part), waveform.symbols, 1, -1)[..., waveform.cyclic_prefix :]
            for part in drawn
        )
        gains = np.sqrt(self.power) * directions(streams, self.rx)[:, None, :, None] * hits
        windows += gains * values
        return Intrusion(impulse_gains=gains[:, :, :, None].astype(np.complex64))

    def stream(self, length: int, streams: Streams) -> ComplexArray:
        hits, values = self._draw(length, streams, 0)
        return np.asarray(np.sqrt(self.power) * directions(streams, self.rx).T * hits * values)

    def _draw(
        self, length: int, streams: Streams, transmission: int
    ) -> tuple[BoolArray, ComplexArray]:
        chance, drawn = 1 - (1 - self.share) ** (1 / self.length), length + self.length
        uniform = streams.draw(f"hits {transmission}", lambda g: g.random(drawn))
        begun = np.cumsum(uniform < chance, axis=1)
        values = streams.draw(f"impulses {transmission}", lambda g: complex_normal(g, (length,)))
        return begun[:, self.length :] > begun[:, : -self.length], values
