"""Jakes fading in which some paths also hold a direct ray."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Jakes, Paths, tone_shapes
from ofdmsim.channel.links import Links
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams


@dataclass(frozen=True)
class Rician:
    doppler: float
    powers: tuple[float, ...]  # (path,): the profile's
    direct: tuple[float, ...]  # (path,): the ray's share of the path's power, K / (K + 1)
    shifts: tuple[float, ...]  # (path,): the ray's Doppler shift, as a share of the maximum

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """Averaged over the paths, and over the sign of each ray's Doppler shift."""
        weights = np.multiply(self.powers, self.direct)
        rays = np.cos(np.multiply.outer(symbols + lags, self._tones)) @ weights
        scattered = Jakes(self.doppler).correlation(symbols, lags)
        return np.asarray(rays + (1 - weights.sum()) * scattered)

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        gains = Jakes(self.doppler).draw(links, stretch, streams).coefficients
        return add_direct_rays(gains, self.direct, self._tones, links, stretch, streams)

    @property
    def _tones(self) -> RealArray:
        """In radians per symbol."""
        return np.asarray(2 * np.pi * self.doppler * np.array(self.shifts))


def add_direct_rays(
    gains: ComplexArray,
    shares: tuple[float, ...],
    tones: RealArray,
    links: Links,
    stretch: Stretch,
    streams: Streams,
) -> Paths:
    """Give a share of each path's power to a ray, in place. `tones` are in radians per symbol."""
    phases = streams.draw("direct rays", links.ray_phases)
    rotations = np.exp(1j * np.outer(np.arange(stretch.symbols), tones))
    rays = rotations[..., None] * tone_shapes(tones, stretch)  # (symbol, path, term)
    direct = np.array(shares)[:, None]
    gains *= np.sqrt(1 - direct)
    gains += np.exp(1j * phases)[:, None, ..., None] * (np.sqrt(direct) * rays)[:, None, None]
    return Paths(gains)
