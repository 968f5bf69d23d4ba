"""Block fading whose paths appear and vanish (docs/methods/random_set.md).

An idle path has gain 0. A newborn one is Gaussian, and a survivor follows an AR(1) process. Its
variance while live is 1 / live_share, so that the process has unit power like every other.
"""

from dataclasses import dataclass, field

import numpy as np

from ofdmsim.arrays import BoolArray, RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.links import Links
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams, complex_normal

Script = tuple[tuple[tuple[int, ...], ...], ...]  # (tx, path): symbols of birth and death in turn


@dataclass(frozen=True)
class BirthDeath:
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
        shape, kept = (stretch.stop, *links.shape), slice(stretch.start, None)
        live = self._draw_live(shape, streams)
        survives = live[:, 1:] & live[:, :-1]
        gains = streams.draw("fading", lambda generator: complex_normal(generator, shape))
        gains *= live / np.sqrt(self.live_share)
        gains[:, 1:][survives] *= np.sqrt(1 - self.memory**2)
        for k in range(1, stretch.stop):
            gains[:, k] += self.memory * survives[:, k - 1] * gains[:, k - 1]
        if not self.delay_drift:
            return Paths(gains[:, kept, ..., None], live[:, kept])

        delays = streams.draw("delays", lambda generator: generator.random(shape))
        span = links.profile.delays.min(), links.profile.delays.max()
        delays[:, 0] = span[0] + (span[1] - span[0]) * delays[:, 0]
        for k in range(1, stretch.stop):
            delays[:, k] = self.move(delays[:, k - 1], survives[:, k - 1], delays[:, k], span)
        return Paths(gains[:, kept, ..., None], live[:, kept], delays[:, kept])

    def move(
        self, delays: RealArray, survives: BoolArray, uniform: RealArray, span: tuple[float, float]
    ) -> RealArray:
        """Survivors take a uniform step, reflected at the span's ends; others start anywhere."""
        low, width = span[0], span[1] - span[0]
        stepped = delays - low + self.delay_drift * (2 * uniform - 1)
        reflected = width - np.abs(stepped % (2 * width) - width)
        return np.asarray(low + np.where(survives, reflected, width * uniform))

    def _draw_live(self, shape: tuple[int, ...], streams: Streams) -> BoolArray:
        live = np.empty((len(streams.trials), *shape), bool)
        if self.script is not None:
            for tx, path in np.ndindex(shape[2:]):
                events = np.searchsorted(self.script[tx][path], np.arange(shape[0]), side="right")
                live[..., tx, path] = events[:, None] % 2
            return live
        uniform = streams.draw("lifetimes", lambda generator: generator.random(shape))
        live[:, 0] = uniform[:, 0] < self.live_share
        for k in range(1, shape[0]):
            live[:, k] = uniform[:, k] < np.where(live[:, k - 1], 1 - self.death, self.birth)
        return live
