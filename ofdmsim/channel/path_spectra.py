"""Fading in which each path has a Doppler spectrum of its own (docs/channels.md)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy
from numpy.random import Generator

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Jakes, Paths, tone_shapes
from ofdmsim.channel.links import Links
from ofdmsim.channel.rician import add_direct_rays
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.tones import ToneSum
from ofdmsim.streams import Streams, complex_normal

Shape = Literal["jakes", "half_jakes", "flat", "line"]


@dataclass(frozen=True)
class PathSpectra:
    """Every tuple is (path,). A path that is one line is all direct ray."""

    doppler: float
    powers: tuple[float, ...]  # the profile's
    shapes: tuple[Shape, ...]
    edges: tuple[float, ...]  # of each spectrum, with its sign, as a share of the maximum Doppler
    direct: tuple[float, ...]  # the direct ray's share of the path's power
    shifts: tuple[float, ...]  # the direct ray's Doppler shift, as a share of the maximum

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """Averaged over the paths, and over the sign of each Doppler shift."""
        horizon, total = abs(symbols) + 1 + int(np.abs(lags).max()), np.zeros(np.shape(lags))
        for path, power in enumerate(self.powers):
            tones, weights = self.scattering(path, horizon)
            scattered = np.cos(np.multiply.outer(symbols + lags, tones)) @ weights
            ray = np.cos((symbols + lags) * self._ray_tones[path])
            total += power * (scattered + self.direct[path] * (ray - scattered))
        return total

    def scattering(self, path: int, symbols: int) -> tuple[RealArray, RealArray]:
        """Tones, in radians per symbol, and their powers.

        They are the nodes and weights of a Gaussian quadrature of the spectrum, so that
        independent Gaussian amplitudes give its covariance over `symbols` symbols.
        """
        edge = self.doppler * self.edges[path]
        tones = Jakes(abs(edge)).tones(symbols)
        if self.shapes[path] in ("jakes", "line"):
            return tones, np.full(len(tones), 1 / len(tones))
        nodes, weights = _legendre_nodes(len(tones) + 4)
        if self.shapes[path] == "half_jakes":  # rays from a quarter of the circle
            nodes = np.cos(np.pi / 4 * (nodes + 1))
        return 2 * np.pi * edge * nodes, weights / 2

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        tables = _tone_tables(self, stretch)

        def one_trial(generator: Generator) -> ComplexArray:
            paths = []
            for shapes, across_symbols in tables:
                amplitudes = complex_normal(generator, (len(shapes), links.rx, links.tx, 1))
                paths.append(across_symbols(amplitudes * shapes[:, None, None]))
            return np.stack(paths, axis=-2)

        gains = links.correlate(streams.draw("fading", one_trial))
        return add_direct_rays(gains, self.direct, self._ray_tones, links, stretch, streams)

    @property
    def _ray_tones(self) -> RealArray:
        return np.asarray(2 * np.pi * self.doppler * np.array(self.shifts))


@lru_cache(maxsize=256)
def _legendre_nodes(count: int) -> tuple[RealArray, RealArray]:
    nodes, weights = scipy.special.roots_legendre(count)
    return nodes, weights


@lru_cache(maxsize=16)
def _tone_tables(fading: PathSpectra, stretch: Stretch) -> list[tuple[ComplexArray, ToneSum]]:
    spectra = (fading.scattering(path, stretch.horizon) for path in range(len(fading.powers)))
    return [
        (tone_shapes(tones, stretch) * np.sqrt(powers)[:, None], ToneSum(tones, stretch.symbols))
        for tones, powers in spectra
    ]
