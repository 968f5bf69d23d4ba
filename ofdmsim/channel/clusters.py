"""The clustered delay lines of TR 38.901, section 7.7.1 (docs/channels.md).

Each path is a cluster of 20 rays; a 21st is its direct ray, which mostly has no power. A
`Geometry` is the uplink's, where the base station receives; the downlink is its transpose.
The terminal faces the base station, at azimuth 180 degrees, and moves on level ground.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.links import Links
from ofdmsim.channel.planar_array import PlanarArray
from ofdmsim.channel.profiles import data_table
from ofdmsim.channel.rays import sum_rays
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams

# Table 7.5-3, in units of the cluster's spread.
_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
RAYS = 2 * len(_OFFSETS)
FACING_DEG = 180.0  # of the terminal
DIRECT_COUPLING = np.diag([1.0, -1.0])  # of the vertical and horizontal fields, by a direct ray


@dataclass(frozen=True)
class Geometry:
    model: str
    powers: tuple[float, ...]  # (path,): the table's
    direct: tuple[float, ...]  # (path,): the direct ray's share of that
    rx: PlanarArray
    tx: PlanarArray
    bearing_deg: float = 0.0  # added to the azimuths at the base station
    direction_deg: float | None = None  # of travel; each trial draws one if absent

    @cached_property
    def angles(self) -> RealArray:
        """(4, path, ray): azimuth and zenith at the receiving array, then at the sending one."""
        centres = np.array([self._table[key] for key in ("aod", "zod", "aoa", "zoa")], float)
        centres += np.array([self.bearing_deg, 0, -FACING_DEG, 0])[:, None]
        offsets = np.outer(self._table["spreads"], np.r_[_OFFSETS, np.negative(_OFFSETS), 0])
        return np.asarray(centres[..., None] + offsets[:, None])

    @cached_property
    def ray_powers(self) -> RealArray:
        """(path, ray)"""
        direct = np.array(self.direct)[:, None]
        shares = np.hstack([np.repeat((1 - direct) / RAYS, RAYS, axis=1), direct])
        return np.asarray(shares * np.array(self.powers)[:, None])

    @property
    def coupling(self) -> RealArray:
        """The magnitudes of a scattered ray's polarisation matrix, from the XPR: (2, 2)."""
        cross = 10 ** (-self._table["xpr_db"] / 20)
        return np.array([[1, cross], [cross, 1]])

    def draw_rays(self, generator: Generator) -> tuple[ComplexArray, RealArray]:
        """Amplitudes (rx, tx, path, ray), and Doppler shifts (path, ray) over the maximum."""
        angles = self.angles.copy()
        angles[..., :RAYS] = generator.permuted(angles[..., :RAYS], axis=-1)
        couplings = np.exp(2j * np.pi * generator.random((*angles.shape[1:], 2, 2)))
        couplings[:, :RAYS] *= self.coupling
        couplings[:, RAYS] = couplings[:, RAYS, :1, :1] * DIRECT_COUPLING
        couplings *= np.sqrt(self.ray_powers)[..., None, None]
        polarised = np.einsum("av,prvh,bh->abpr", self.rx.fields, couplings, self.tx.fields)
        rx = np.moveaxis(self.rx.steering(*angles[:2]), -1, 0)
        tx = np.moveaxis(self.tx.steering(*angles[2:]), -1, 0)
        amplitudes = (polarised[:, :, None] * tx)[:, None] * rx[:, None, None]
        drawn = generator.uniform(0, 360)
        direction = drawn if self.direction_deg is None else self.direction_deg
        shape = (self.rx.antennas, self.tx.antennas, *angles.shape[1:])
        return amplitudes.reshape(shape), doppler_shares(angles[2], angles[3], direction)

    @property
    def _table(self) -> dict[str, Any]:
        return data_table("clusters.yaml")[self.model]


def doppler_shares(
    azimuth_deg: RealArray, zenith_deg: RealArray, direction_deg: RealArray | float
) -> RealArray:
    """The Doppler shifts, over the maximum, of rays that leave the terminal at these angles."""
    from_heading = np.radians(azimuth_deg + FACING_DEG - direction_deg)
    return np.asarray(np.sin(np.radians(zenith_deg)) * np.cos(from_heading))


@dataclass(frozen=True)
class Clusters:
    doppler: float
    geometry: Geometry
    path_powers: RealArray  # (path,): the mean over the links, with the elements' gains
    downlink: bool = False

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        def one_user(generator: Generator) -> ComplexArray:
            amplitudes, shares = self.geometry.draw_rays(generator)
            amplitudes *= self.path_powers[:, None] ** -0.5
            amplitudes = amplitudes.swapaxes(0, 1) if self.downlink else amplitudes
            return sum_rays(amplitudes, self.doppler * shares[None, None], stretch)

        def one_trial(generator: Generator) -> ComplexArray:
            return np.concatenate([one_user(generator) for _ in range(links.users)], axis=2)

        return Paths(streams.draw("clusters", one_trial))
