"""The Gaussian posterior of one tile's weights, which are (direction, stream * pair).

With J their Fisher information, b their matched filter, and g a direction's gain:

    covariance = (I + g J)^-1,    mean = covariance b
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray
from ofdmsim.filtering.hermitian import invert, mirror
from ofdmsim.inference.turbo.smoother.basis import TileBasis


@dataclass(frozen=True)
class WeightCovariance:
    basis: TileBasis
    gains: RealArray  # (direction,)
    by_gain: dict[float, ComplexArray]

    @classmethod
    def of(
        cls, basis: TileBasis, information: ComplexArray, gains: RealArray
    ) -> "WeightCovariance":
        identity = np.eye(len(information), dtype=information.real.dtype)
        by_gain = {
            gain: mirror(invert(gain * information + identity, information.dtype))
            for gain in sorted(set(gains.tolist()))
        }
        return cls(basis, gains, by_gain)

    def times(self, vectors: ComplexArray) -> ComplexArray:
        products = np.empty_like(vectors)
        for gain, covariance in self.by_gain.items():
            products[self.gains == gain] = vectors[self.gains == gain] @ covariance.T
        return products

    @cached_property
    def freedom(self) -> RealArray:
        """The fit's degrees of freedom, tr(I - covariance): (direction,)."""
        each = {gain: len(own) - own.trace().real for gain, own in self.by_gain.items()}
        return np.maximum([each[gain] for gain in self.gains], 1e-9, dtype=float)

    @property
    def samples(self) -> float:
        """The effective number of independent weights in a typical direction."""
        own = self.by_gain[np.sort(self.gains)[len(self.gains) // 2]]
        settled = np.eye(len(own), dtype=own.dtype) - own
        return float(settled.trace().real) ** 2 / max(float(np.vdot(settled, settled).real), 1e-18)

    def errors(self) -> RealArray:
        """The gains' error variance, summed over the streams: (symbol, term, direction)."""
        (mode, vector), doppler = self.basis.pairs, self.basis.doppler.shapes
        flat = doppler.reshape(len(doppler), -1)
        errors = np.empty((doppler[0].size, len(self.gains)))
        alike = ((mode[:, None] == mode) * self.basis.modes.powers[mode]).astype(flat.real.dtype)
        for gain, covariance in self._of_pairs.items():
            own = (flat * (_merge(covariance * alike, vector, len(flat)) @ flat.conj())).sum(axis=0)
            errors[:, self.gains == gain] = np.maximum(own.real, 0)[:, None]
        return errors.reshape(*doppler.shape[1:], -1)

    def energies(self, means: ComplexArray) -> list[RealArray]:
        """For the delays, then the Doppler atoms: the energy found on each, and that expected.

        The likelihood rises with an atom's power as long as the first exceeds the second.
        """
        basis, energies = self.basis, []
        rows = means.reshape(-1, len(basis.pairs[0]))
        expected = len(rows) * np.eye(rows.shape[1]) - sum(
            np.count_nonzero(self.gains == gain) * own for gain, own in self._of_pairs.items()
        )
        moments = np.array([rows.T @ rows.conj(), expected], means.dtype)
        for axis, atoms in enumerate((basis.modes.atoms, basis.doppler.atoms)):
            own, other = basis.pairs[axis], basis.pairs[1 - axis]
            merged = _merge(moments * (other[:, None] == other), own, atoms.shape[1])
            energies.append(np.maximum(np.vecdot(atoms, atoms @ merged.swapaxes(1, 2)).real, 0))
        return energies

    @cached_property
    def _of_pairs(self) -> dict[float, ComplexArray]:
        """The pairs' covariance at each gain, summed over the streams, which share their prior."""
        shape = (self.basis.streams, len(self.basis.pairs[0])) * 2
        return {
            gain: np.einsum("sasb->ab", own.reshape(shape)) for gain, own in self.by_gain.items()
        }


def _merge(matrices: Array, groups: IntArray, count: int) -> ComplexArray:
    """Sum the rows, and the columns, of each group."""
    members = (groups[:, None] == np.arange(count)).astype(matrices.dtype)
    return np.asarray(members.T @ matrices @ members)
