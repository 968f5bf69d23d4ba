"""What a clustered delay line averages to over its trials, in closed form.

A trial pairs a cluster's azimuths and zeniths at random, so at each end the mean is over all their
pairs. The two ends and the polarisations are independent, and their means multiply.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.clusters import DIRECT_COUPLING, RAYS, Geometry, doppler_shares
from ofdmsim.channel.planar_array import PlanarArray
from ofdmsim.channel.spectrum import MeanSpectrum

_DIRECTIONS = 256  # over half a turn, which stand for a drawn direction of travel


@dataclass(frozen=True)
class ClusterMeans:
    path_powers: RealArray  # (path,): of a link, with the elements' gains
    rx_covariance: ComplexArray  # with a mean diagonal of 1
    tx_covariance: ComplexArray
    spectrum: MeanSpectrum  # at a maximum Doppler frequency of 1


@lru_cache(maxsize=64)
def cluster_means(geometry: Geometry) -> ClusterMeans:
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
        covariances[0] += np.kron(
            across_rx, _spatial_covariance(arrays[0], *pairs[0], powers * tx_gain)
        )
        covariances[1] += np.kron(
            across_tx, _spatial_covariance(arrays[1], *pairs[1], powers * rx_gain)
        )
        powers = powers * rx_gain * across_rx.diagonal().mean()
        path_powers += powers * tx_gain
        each = powers[:, None, None] * gains[1] / gains[1][0].size
        lines.append(_lines(*pairs[1], each, geometry.direction_deg))
    rx_covariance, tx_covariance = (matrix / path_powers.sum() for matrix in covariances)
    return ClusterMeans(
        path_powers, rx_covariance, tx_covariance, MeanSpectrum.of(1.0, *np.hstack(lines))
    )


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
