"""The Gaussian posterior of one tile's weights.

With J their Fisher information, b their matched filter, and g a direction's gain:

    covariance = (I + g J)^-1,    mean = covariance b
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray
from ofdmsim.filtering.hermitian import invert, mirror
from ofdmsim.inference.turbo.smoother.basis import TileBasis


@dataclass(frozen=True)
class WeightPosterior:
    """The streams share their statistics, so its covariances are summed over them."""

    basis: TileBasis
    means: ComplexArray  # (direction, stream, pair)
    covariance: ComplexArray  # (pair, pair), summed over the directions
    error_covariance: ComplexArray  # the same, as a mean weighted by their gains
    freedom: RealArray  # (direction,): how many weights the measurements have settled
    samples: RealArray  # (direction,): to how many equally well settled ones those amount

    @classmethod
    def of(
        cls, basis: TileBasis, information: ComplexArray, matched: ComplexArray, gains: RealArray
    ) -> "WeightPosterior":
        """`matched` is (symbol, direction, coefficient)."""
        (mode, vector), doppler, streams = basis.pairs, basis.doppler.shapes, basis.streams
        by_time = matched.reshape(len(matched), len(gains), streams, basis.terms, -1)
        by_time = by_time.transpose(0, 3, 1, 2, 4).reshape(doppler[0].size, -1)
        by_vector = doppler.reshape(len(doppler), -1).conj() @ by_time
        by_vector = by_vector.reshape(len(doppler), len(gains), streams, -1)
        vectors = np.moveaxis(by_vector[vector, ..., mode], 0, -1).reshape(len(gains), -1)

        means, (freedom, samples) = np.empty_like(vectors), np.empty((2, len(gains)))
        summed, weighted = np.zeros((2, len(mode), len(mode)), information.dtype)
        identity = np.eye(len(information), dtype=information.real.dtype)
        for gain in sorted(set(gains.tolist())):
            alike = gains == gain
            covariance = mirror(invert(gain * information + identity, information.dtype))
            means[alike] = vectors[alike] @ covariance.T
            settled = identity - covariance
            freedom[alike] = total = max(np.trace(settled).real, 1e-9)
            samples[alike] = total**2 / max(np.vdot(settled, settled).real, 1e-18)
            own = np.einsum("sasb->ab", covariance.reshape(streams, len(mode), streams, -1))
            summed += float(alike.sum()) * own
            weighted += float(gain * alike.mean()) * own
        means = means.reshape(len(gains), streams, -1)
        return cls(basis, means, summed, weighted, freedom, samples)

    def coefficients(self) -> ComplexArray:
        """(symbol, direction, coefficient)"""
        (mode, vector), doppler = self.basis.pairs, self.basis.doppler.shapes
        outer = self.means.shape[:2]
        weights = np.zeros((len(doppler), *outer, len(self.basis.modes.powers)), doppler.dtype)
        weights[vector, ..., mode] = np.moveaxis(self.means, -1, 0)
        by_time = doppler.reshape(len(doppler), -1).T @ weights.reshape(len(doppler), -1)
        by_time = by_time.reshape(*doppler.shape[1:], *outer, -1).transpose(0, 2, 3, 1, 4)
        return np.asarray(by_time.reshape(len(by_time), outer[0], -1))

    def errors(self) -> RealArray:
        """The power that they add to a whitened subcarrier, for unit symbols: (symbol, term)."""
        (mode, vector), doppler = self.basis.pairs, self.basis.doppler.shapes
        weighted = self.error_covariance * ((mode[:, None] == mode) * self.basis.modes.powers[mode])
        flat = doppler.reshape(len(doppler), -1)
        errors = (flat * (_merge(weighted, vector, len(flat)) @ flat.conj())).sum(axis=0)
        return np.maximum(errors.real.reshape(doppler.shape[1:]), 0)

    def energies(self, axis: int) -> RealArray:
        """For each delay (axis 0) or Doppler atom (1): the energy found on it, and that expected.

        The likelihood rises with an atom's power as long as the first exceeds the second.
        """
        own, other = self.basis.pairs[axis], self.basis.pairs[1 - axis]
        atoms = (self.basis.modes, self.basis.doppler)[axis].atoms
        means = self.means.reshape(-1, len(own))
        moments = np.array(
            [means.T @ means.conj(), len(means) * np.eye(len(own)) - self.covariance]
        )
        merged = _merge(moments * (other[:, None] == other), own, atoms.shape[1])
        return np.asarray(np.maximum(np.vecdot(atoms, atoms @ merged.swapaxes(1, 2)).real, 0))

    def antenna_moments(self) -> ComplexArray:
        """The means' products across the directions; `freedom` is their expected diagonal."""
        means = self.means.reshape(len(self.means), -1)
        return np.asarray(means @ means.conj().T)


def _merge(matrices: Array, groups: IntArray, count: int) -> ComplexArray:
    """Sum the rows, and the columns, of each group."""
    members = (groups[:, None] == np.arange(count)).astype(matrices.dtype)
    return np.asarray(members.T @ matrices @ members)
