"""A fixed matrix between a user's layers and its antennas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power


@dataclass(frozen=True, eq=False)
class Precoder:
    matrix: ComplexArray  # (antenna, layer), at its standard's scale; a row is 0 or as any other

    @cached_property
    def weights(self) -> ComplexArray:
        """The matrix, scaled to unit energy on each antenna that sends."""
        return np.asarray(self.matrix / np.sqrt(power(self.matrix).sum(axis=1).max()))

    @property
    def link_power(self) -> float:
        """The gain that gives independent antennas the received power of unprecoded layers."""
        return float(self.matrix.shape[1] / power(self.weights).sum())

    @property
    def mixes_layers(self) -> bool:
        return bool(np.count_nonzero(self.matrix, axis=1).max() > 1)

    def covariance(self, antennas: ComplexArray | RealArray | None) -> ComplexArray:
        """E[h h^H] across the layers, from that across the antennas; None if independent."""
        given = np.eye(len(self.matrix)) if antennas is None else antennas
        return np.asarray(self.link_power * self.weights.T @ given @ self.weights.conj())
