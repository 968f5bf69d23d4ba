"""Antenna arrays, and the clustered delay lines of TR 38.901, section 7.7.1 (docs/channels.md).

Each path is a cluster of 20 rays; a 21st is its direct ray, which mostly has no power. A
`Geometry` is the uplink's, where the base station receives; the downlink is its transpose.
The terminal faces the base station, at azimuth 180 degrees, and moves on level ground.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from ofdmsim.channel.fading import Links, MeanSpectrum, Paths, Profile, Stretch, sum_rays
from ofdmsim.channel.multipath import Multipath, Statistics, data_table
from ofdmsim.errors import SettingError, under
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.numerics.streams import Streams
from ofdmsim.options import Options

_MOST = 256  # antennas at one end
_BEAMWIDTH_DEG, _PEAK_DB, _FLOOR_DB = 65, 8, 30  # of an element, from table 7.3-1
# Table 7.5-3, in units of the cluster's spread.
_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
RAYS = 2 * len(_OFFSETS)
FACING_DEG = 180.0  # of the terminal
DIRECT_COUPLING = np.diag([1.0, -1.0])  # of the vertical and horizontal fields, by a direct ray
_DIRECTIONS = 256  # over half a turn, which stand for a drawn direction of travel


class PlanarArray(Options):
    """Upright, and facing azimuth 0, as in TR 38.901, section 7.3.

    Antennas are numbered down each column, then column by column, then by polarisation.
    """

    rows: int = Field(1, ge=1, le=_MOST)
    """Element positions above each other."""
    columns: int = Field(1, ge=1, le=_MOST)
    """Element positions side by side."""
    polarisations: int = Field(1, ge=1, le=2)
    """Antennas at each position: a vertical one, or two slanted by -45 and 45 degrees."""
    spacing: float = Field(0.5, gt=0, le=1000)
    """Between rows and between columns, in wavelengths."""
    pattern: Literal["isotropic", "tr38901"] = "isotropic"
    """Of each antenna; `tr38901` is the 65-degree element of that report."""

    @property
    def antennas(self) -> int:
        return self.rows * self.columns * self.polarisations

    @property
    def fields(self) -> RealArray:
        """(polarisation, vertical or horizontal field): one is upright, and two are slanted."""
        slants = np.radians([0] if self.polarisations == 1 else [-45, 45])
        return np.stack([np.cos(slants), np.sin(slants)], axis=-1)

    def gain(self, azimuth_deg: RealArray, zenith_deg: RealArray) -> RealArray:
        """Of one element, in power."""
        off_axis = ((azimuth_deg + 180) % 360 - 180) ** 2 + (zenith_deg - 90) ** 2
        if self.pattern == "isotropic":
            return np.ones_like(off_axis)
        loss_db = np.minimum(12 * off_axis / _BEAMWIDTH_DEG**2, _FLOOR_DB)
        return np.asarray(10 ** ((_PEAK_DB - loss_db) / 10))

    def steering(self, azimuth_deg: RealArray, zenith_deg: RealArray) -> ComplexArray:
        """The response of each place in the array to rays (...): (..., place)."""
        azimuth, zenith = np.radians(np.broadcast_arrays(azimuth_deg, zenith_deg))[..., None]
        across = self._phases(np.sin(zenith) * np.sin(azimuth), self.columns)
        down = self._phases(-np.cos(zenith), self.rows)
        down *= np.sqrt(self.gain(azimuth_deg, zenith_deg))[..., None]
        return (across[..., None] * down[..., None, :]).reshape(*azimuth.shape[:-1], -1)

    def _phases(self, cosines: RealArray, count: int) -> ComplexArray:
        places = self.spacing * (np.arange(count) - (count - 1) / 2)
        return np.asarray(np.exp(2j * np.pi * cosines * places))


class AntennasSection(Options):
    tx: int = Field(1, ge=1, le=_MOST)
    """Transmit antennas of each user."""
    rx: int = Field(1, ge=1, le=_MOST)
    """Receive antennas."""
    tx_array: PlanarArray | None = None
    """Under CDL, each user's antenna array; it sets `tx`. One row of them if absent."""
    rx_array: PlanarArray | None = None
    """Under CDL, the array of receive antennas; it sets `rx`. One row of them if absent."""

    @model_validator(mode="before")
    @classmethod
    def _counted(cls, given: Any) -> Any:
        for end in ("tx", "rx") if isinstance(given, dict) else ():
            if given.get(key := f"{end}_array") is None:
                continue
            with under(key):
                count = PlanarArray.parse(given[key]).antennas
                if count > _MOST:
                    raise SettingError(f"has {count} antennas, and the limit is {_MOST}")
            if str(given.get(end, count)) != str(count):
                raise SettingError(
                    f"{given[end]} contradicts {key}, which has {count} antennas; remove it", end
                )
            given = given | {end: count}
        return given

    def arrays(self, user_tx: int) -> tuple[PlanarArray, PlanarArray]:
        """The receiver's array, and that of a user with `user_tx` antennas."""
        rx = self.rx_array or PlanarArray(columns=self.rx)
        return rx, self.tx_array or PlanarArray(columns=user_tx)

    def of_interferer(self) -> Self:
        """The same receiver, and one antenna that sends."""
        return self.model_copy(update={"tx": 1, "tx_array": None})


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
    downlink: bool

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        def one_user(generator: Generator) -> ComplexArray:
            amplitudes, shares = self.geometry.draw_rays(generator)
            amplitudes *= self.path_powers[:, None] ** -0.5
            amplitudes = amplitudes.swapaxes(0, 1) if self.downlink else amplitudes
            return sum_rays(amplitudes, self.doppler * shares[None, None], stretch)

        def one_trial(generator: Generator) -> ComplexArray:
            return np.concatenate([one_user(generator) for _ in range(links.users)], axis=2)

        return Paths(streams.draw("clusters", one_trial))


def clustered_paths(
    table: Profile, geometry: Geometry, doppler: float, downlink: bool
) -> Multipath:
    """The elements' patterns weight the paths, but leave a link's mean power at 1."""
    powers, covariances, spectrum = _means(geometry)
    profile = replace(table, powers=powers / powers.sum())
    spectrum = MeanSpectrum(doppler, tuple(doppler * s for s in spectrum.shifts), spectrum.powers)
    rx_covariance, tx_covariance = covariances[::-1] if downlink else covariances
    statistics = Statistics.of_means(profile, spectrum, rx_covariance, tx_covariance)
    return Multipath(profile, Clusters(doppler, geometry, powers, downlink), statistics)


@lru_cache(maxsize=64)
def _means(geometry: Geometry) -> tuple[RealArray, list[ComplexArray], MeanSpectrum]:
    """A link's path powers, the covariances across rx and tx, and the spectrum at an fdT of 1.

    These are the means over all trials, in closed form, with the elements' gains. A trial pairs a
    cluster's azimuths and zeniths at random, so at each end the mean is over all their pairs. The
    two ends and the polarisations are independent, and their means multiply.
    """
    arrays = (geometry.rx, geometry.tx)
    scattered = np.eye(4).reshape(4, 2, 2) * geometry.coupling  # each has a phase of its own
    kinds = ((slice(RAYS), scattered), (slice(RAYS, None), DIRECT_COUPLING[None]))
    path_powers, lines = np.zeros(len(geometry.powers)), []
    covariances = [np.zeros((array.antennas,) * 2, complex) for array in arrays]
    for rays, couplings in kinds:
        angles = geometry.angles[..., rays]
        pairs = [(angles[end, :, :, None], angles[end + 1, :, None]) for end in (0, 2)]
        gains = [array.gain(*pair) for array, pair in zip(arrays, pairs, strict=True)]
        rx_gain, tx_gain = (gain.mean(axis=(1, 2)) for gain in gains)
        polarised = geometry.rx.fields @ couplings @ geometry.tx.fields.T  # (coupling, rx, tx)
        powers = geometry.ray_powers[:, rays].sum(axis=1)
        across_rx = np.einsum("kab,kcb->ac", polarised, polarised) / polarised.shape[2]
        across_tx = np.einsum("kab,kac->bc", polarised, polarised) / polarised.shape[1]
        for end, (across, gain) in enumerate([(across_rx, tx_gain), (across_tx, rx_gain)]):
            spatial = _spatial_covariance(arrays[end], *pairs[end], powers * gain)
            covariances[end] += np.kron(across, spatial)
        powers = powers * rx_gain * across_rx.diagonal().mean()
        path_powers += powers * tx_gain
        each = powers[:, None, None] * gains[1] / gains[1][0].size
        lines.append(_lines(*pairs[1], each, geometry.direction_deg))
    covariances = [matrix / path_powers.sum() for matrix in covariances]  # a mean diagonal of 1
    return path_powers, covariances, MeanSpectrum.of(1.0, *np.hstack(lines))


def _spatial_covariance(
    array: PlanarArray, azimuths: RealArray, zeniths: RealArray, powers: RealArray
) -> ComplexArray:
    """The sum over paths of their power times the mean of a a^H, for the steering vectors a."""
    steering = array.steering(azimuths, zeniths)  # (path, azimuth, zenith, place)
    steering *= np.sqrt(powers / steering[0, ..., 0].size)[:, None, None, None]
    rows = steering.reshape(-1, steering.shape[-1])
    return np.asarray(rows.T @ rows.conj())


def _lines(
    azimuths: RealArray, zeniths: RealArray, powers: RealArray, direction_deg: float | None
) -> RealArray:
    """Doppler shifts and their powers, (2, line), from the powers (path, azimuth, zenith)."""
    if direction_deg is None:  # averaged over the direction of travel, all azimuths are alike
        azimuths = ((np.arange(_DIRECTIONS) + 0.5) * 180 / _DIRECTIONS)[:, None]
        powers = powers.sum(axis=1, keepdims=True) / _DIRECTIONS
    shares = doppler_shares(azimuths, zeniths, direction_deg or 0.0)
    return np.reshape(np.broadcast_arrays(shares, powers), (2, -1))
