"""Block fading: processes whose gains are constant over a symbol. fading.py has the records."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ofdmsim.channel.fading import Links, Paths, Stretch
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, RealArray
from ofdmsim.numerics.streams import Streams, complex_normal

Script = tuple[tuple[tuple[int, ...], ...], ...]  # (tx, path): symbols of birth and death in turn


@dataclass(frozen=True)
class Fixed:
    """No fading. The links' phases form a DFT matrix, so that streams stay separable."""

    doppler: float = 0.0

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return np.ones(np.shape(lags))

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        antenna = np.arange(links.tx) % links.user_tx
        cycles = np.outer(np.arange(links.rx), antenna) / max(links.rx, links.user_tx)
        shape = (len(streams.trials), stretch.symbols, *links.shape, 1)
        return Paths(np.ones(shape) * np.exp(-2j * np.pi * cycles)[:, :, None, None])


@dataclass(frozen=True)
class GaussMarkov:
    """Constant over a symbol: gain[k] = memory gain[k-1] + noise."""

    memory: float
    doppler: float = 0.0

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return np.full(np.shape(lags), self.memory ** abs(symbols))

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        def walk(
            gaps: list[int], before: ComplexArray | None, _: int, own: Streams
        ) -> ComplexArray:
            shape = (len(gaps) + 1, *links.shape, 1)
            gains = own.draw("fading", lambda generator: complex_normal(generator, shape))
            gains[:, 0] = gains[:, 0] if before is None else before[:, -1]
            for index, gap in enumerate(gaps, start=1):
                gains[:, index] *= np.sqrt(1 - self.memory ** (2 * gap))
                gains[:, index] += self.memory**gap * gains[:, index - 1]
            return gains

        if not stretch.is_long:
            gains = walk(np.diff(stretch.so_far).tolist(), None, 0, streams)
            return Paths(links.correlate(gains[:, -stretch.symbols :]))
        name, step = (self, links.shape, stretch.period), partial(walk, [1] * stretch.period)
        each = streams.chain(name, stretch.start // stretch.period, step)
        return Paths(links.correlate(np.concatenate(each)[:, : stretch.symbols]))


@dataclass(frozen=True)
class BirthDeath:
    """Paths that appear and vanish (docs/methods/random_set.md).

    An idle path has gain 0. A newborn one is Gaussian, and a survivor follows an AR(1) process. Its
    variance while live is 1 / live_share, so that the process has unit power like every other.
    """

    birth: float
    death: float
    memory: float
    delay_drift: float = 0.0  # the largest step, in samples; 0 keeps the profile's delays
    script: Script | None = field(default=None, repr=False)  # part of the truth: for `draw` only
    doppler: float = 0.0

    @property
    def live_share(self) -> float:
        """The probability that a path is live, at the start and ever after."""
        return self.birth / (self.birth + self.death) if self.death else 1.0

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        return np.full(np.shape(lags), (self.memory * (1 - self.death)) ** abs(symbols))

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        if stretch.is_long:
            name = (self, links.shape, links.profile.delays.tobytes(), stretch.period)
            step = partial(self._walk, links, stretch.period + 1)
            each = streams.chain(name, stretch.start // stretch.period, step)
            parts = [np.concatenate(own)[:, : stretch.symbols] for own in zip(*each, strict=True)]
        else:
            whole = self._walk(links, stretch.stop, None, 0, streams)
            parts = [own[:, stretch.start :] for own in whole]
        return Paths(parts[0][..., None], *parts[1:])

    def _walk(
        self, links: Links, symbols: int, before: list[Array] | None, index: int, streams: Streams
    ) -> list[Array]:
        """Gains, live paths and any delays. The first symbol is the last of the walk `before`."""
        shape = (symbols, *links.shape)
        first = [None] * 3 if before is None else [own[:, -1] for own in before]
        live = self._draw_live(shape, streams, first[1], index * (symbols - 1))
        survives = live[:, 1:] & live[:, :-1]
        gains = streams.draw("fading", lambda generator: complex_normal(generator, shape))
        gains *= live / np.sqrt(self.live_share)
        gains[:, 0] = gains[:, 0] if before is None else first[0]
        gains[:, 1:][survives] *= np.sqrt(1 - self.memory**2)
        for k in range(1, symbols):
            gains[:, k] += self.memory * survives[:, k - 1] * gains[:, k - 1]
        if not self.delay_drift:
            return [gains, live]

        delays = streams.draw("delays", lambda generator: generator.random(shape))
        span = links.profile.delays.min(), links.profile.delays.max()
        delays[:, 0] = span[0] + (span[1] - span[0]) * delays[:, 0] if before is None else first[2]
        for k in range(1, symbols):
            delays[:, k] = self.move(delays[:, k - 1], survives[:, k - 1], delays[:, k], span)
        return [gains, live, delays]

    def move(
        self, delays: RealArray, survives: BoolArray, uniform: RealArray, span: tuple[float, float]
    ) -> RealArray:
        """Survivors take a uniform step, reflected at the span's ends; others start anywhere."""
        low, width = span[0], span[1] - span[0]
        stepped = delays - low + self.delay_drift * (2 * uniform - 1)
        reflected = width - np.abs(stepped % (2 * width) - width)
        return np.asarray(low + np.where(survives, reflected, width * uniform))

    def _draw_live(
        self, shape: tuple[int, ...], streams: Streams, first: Array | None, start: int
    ) -> BoolArray:
        live = np.empty((len(streams.trials), *shape), bool)
        if self.script is not None:
            for tx, path in np.ndindex(shape[2:]):
                events = np.searchsorted(
                    self.script[tx][path], start + np.arange(shape[0]), side="right"
                )
                live[..., tx, path] = events[:, None] % 2
            return live
        uniform = streams.draw("lifetimes", lambda generator: generator.random(shape))
        live[:, 0] = uniform[:, 0] < self.live_share if first is None else first
        for k in range(1, shape[0]):
            live[:, k] = uniform[:, k] < np.where(live[:, k - 1], 1 - self.death, self.birth)
        return live
