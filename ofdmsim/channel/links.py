"""The links that fading is drawn for, and their spatial correlation."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.profiles import Profile


@dataclass(frozen=True)
class Correlation:
    """The correlation of the outermost antennas at each end. Different users' are independent."""

    rx: float = 0.0
    tx: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.rx or self.tx)

    def covariances(self, rx: int, user_tx: int) -> list[RealArray | None]:
        """At the receiver and at one user; None where the antennas are independent."""
        ends = ((self.rx, rx), (self.tx, user_tx))
        return [
            _matrix(outermost, count) if outermost and count > 1 else None
            for outermost, count in ends
        ]


@dataclass(frozen=True)
class Links:
    rx: int
    users: int
    user_tx: int
    profile: Profile
    correlation: Correlation

    @property
    def tx(self) -> int:
        return self.users * self.user_tx

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rx, tx, path)"""
        return self.rx, self.tx, self.profile.paths

    def correlate(self, gains: ComplexArray) -> ComplexArray:
        """Give independent Gaussian gains (..., rx, tx, path, term) the Kronecker correlation."""
        if not self.correlation:
            return gains
        lead = gains.shape[:-4]
        mixed = _root(self.correlation.rx, self.rx) @ gains.reshape(*lead, self.rx, -1)
        by_user = mixed.reshape(*lead, self.rx, self.users, self.user_tx, -1)
        return (_root(self.correlation.tx, self.user_tx) @ by_user).reshape(gains.shape)

    def ray_phases(self, generator: Generator) -> RealArray:
        """Uniform phases (rx, tx, path) of rays that do not fade, with the same correlation.

        Along a correlated array a ray is a plane wave. A Gaussian phase difference across the
        array, of variance -2 ln a, gives the correlation a^(s^2) at s times the array's length.
        """
        shape = (self.rx, self.users, self.user_tx, self.profile.paths)
        phases = generator.uniform(0, 2 * np.pi, shape)
        slopes = generator.standard_normal((2, self.users, 1, self.profile.paths))
        if a := self.correlation.rx:
            along = _places(self.rx)[:, None, None, None]
            phases = phases[:1] + np.sqrt(-2 * np.log(a)) * slopes[0] * along
        if a := self.correlation.tx:
            along = _places(self.user_tx)[:, None]
            phases = phases[:, :, :1] + np.sqrt(-2 * np.log(a)) * slopes[1] * along
        return phases.reshape(self.shape)


def _places(antennas: int) -> RealArray:
    return np.linspace(0, 1, antennas)


def _matrix(outermost: float, antennas: int) -> RealArray:
    places = _places(antennas)
    return np.asarray(outermost ** (places[:, None] - places) ** 2)


def _root(outermost: float, antennas: int) -> RealArray:
    """The symmetric square root of one end's correlation matrix, which may be singular."""
    eigenvalues, vectors = np.linalg.eigh(_matrix(outermost, antennas))
    return np.asarray(vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T)
