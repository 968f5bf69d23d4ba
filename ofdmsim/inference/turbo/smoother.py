"""The exact Gaussian posterior of one tile over a window of symbols.

    spectra[symbol, term, stream, rx, column] = sum_pair w[stream, pair, rx] course mode

The weights w are white. A coefficient is one (term, stream, mode) of one symbol.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian
from ofdmsim.filtering.hermitian import invert, mirror
from ofdmsim.inference.turbo.spectra import Factor

_MOST_UNKNOWNS = 1200


@dataclass(frozen=True)
class Prior:
    """Only the pairs that stand out of the noise are kept."""

    modes: Factor
    courses: Factor
    streams: int
    least: float  # the power of a pair that does

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The mode and the course of each."""
        powers = np.outer(self.modes.powers, self.courses.powers)
        count = np.clip(np.sum(powers > self.least), 1, _MOST_UNKNOWNS // self.streams)
        kept = np.sort(np.argsort(-powers, axis=None)[:count])
        return np.divmod(kept, powers.shape[1])

    @property
    def power(self) -> float:
        return float(self.modes.powers[self.pairs[0]] @ self.courses.powers[self.pairs[1]])

    def reduce(self, grams: ComplexArray, symbols: IntArray) -> ComplexArray:
        """The information on w, from that (symbol, coefficient, coefficient) of some symbols."""
        courses = self.courses.shapes[:, symbols].astype(grams.dtype)
        (count, _, terms), (mode, course) = courses.shape, self.pairs
        modes, width = len(self.modes.powers), grams.shape[1] // terms
        by_mode = grams.reshape(len(symbols), terms, self.streams, modes, -1).swapaxes(1, 2)
        adjoints = courses.conj().swapaxes(0, 1)[:, None]
        half = np.empty((len(symbols), terms, self.streams, len(mode), width), grams.dtype)
        runs = np.unique(mode, return_index=True, return_counts=True)
        for own, first, kept in zip(*runs, strict=True):
            block = adjoints[:, :, course[first : first + kept]] @ by_mode[:, :, :, own]
            block = block.reshape(*block.shape[:3], terms, width)
            half[:, :, :, first : first + kept] = block.transpose(0, 3, 1, 2, 4)
        whole = courses.reshape(count, -1) @ half.reshape(len(symbols) * terms, -1)
        columns = whole.reshape(count, -1, self.streams, modes)[course, :, :, mode]
        rows = np.asarray(columns.transpose(1, 2, 0), complex, order="C")
        return rows.reshape(len(rows), -1)

    def gather(self, vectors: ComplexArray, symbols: IntArray) -> ComplexArray:
        """(symbol, coefficient, column) gives (stream * pair, column)."""
        courses = self.courses.shapes[:, symbols].reshape(len(self.courses.powers), -1)
        whole = courses.conj() @ vectors.reshape(courses.shape[1], -1)
        whole = whole.reshape(len(courses), self.streams, len(self.modes.powers), -1)
        return whole[self.pairs[1], :, self.pairs[0]].swapaxes(0, 1).reshape(-1, whole.shape[-1])


class Posterior:
    def __init__(
        self, prior: Prior, grams: ComplexArray, vectors: ComplexArray, symbols: IntArray
    ) -> None:
        """From some symbols' information. All antennas' `vectors` share the `grams`."""
        self.prior, pairs = prior, len(prior.pairs[0])
        information, vectors = prior.reduce(grams, symbols), prior.gather(vectors, symbols)
        covariance = mirror(invert(information + np.eye(len(information))))
        self.means = (covariance @ vectors).reshape(prior.streams, pairs, -1)
        # Summed over the streams, which share their statistics.
        self.covariance = np.einsum(
            "sasb->ab", covariance.reshape(*self.means.shape[:2], -1, pairs)
        )

    @property
    def freedom(self) -> float:
        """How many of one receive antenna's unknowns the measurements have settled."""
        return self.means[..., 0].size - float(np.trace(self.covariance).real)

    def coefficients(self) -> ComplexArray:
        """(symbol, coefficient, rx)"""
        prior, (streams, _, rx) = self.prior, self.means.shape
        courses = prior.courses.shapes
        weights = np.zeros((len(courses), streams, len(prior.modes.powers), rx), complex)
        weights[prior.pairs[1], :, prior.pairs[0]] = self.means.swapaxes(0, 1)
        gains = courses.reshape(len(courses), -1).T @ weights.reshape(len(courses), -1)
        return np.asarray(gains.reshape(courses.shape[1], -1, rx))

    def errors(self) -> RealArray:
        """The power that the errors add to a row, for unit symbols: (symbol, term)."""
        mode, course = self.prior.pairs
        weighted = self.covariance * (mode[:, None] == mode) * self.prior.modes.powers[mode]
        courses = self.prior.courses.shapes.reshape(len(self.prior.courses.powers), -1)
        errors = (courses * (_merge(weighted, course, len(courses)) @ courses.conj())).sum(axis=0)
        return np.asarray(errors.real.reshape(self.prior.courses.shapes.shape[1:]))

    def evidence(self, axis: int) -> RealArray:
        """For each delay (axis 0) or course (1): the energy found on it, and that expected.

        The likelihood rises with an atom's power as long as the first exceeds the second.
        """
        own, other = self.prior.pairs[axis], self.prior.pairs[1 - axis]
        atoms = (self.prior.modes, self.prior.courses)[axis].atoms
        streams, pairs, rx = self.means.shape
        found = self.means.swapaxes(0, 1).reshape(pairs, -1)
        moments = (found @ hermitian(found), rx * (streams * np.eye(pairs) - self.covariance))
        merged = np.array(
            [_merge(m * (other[:, None] == other), own, atoms.shape[1]) for m in moments]
        )
        return np.asarray(np.maximum(np.vecdot(atoms, atoms @ merged.swapaxes(1, 2)).real, 0))


def _merge(matrices: ComplexArray, groups: IntArray, count: int) -> ComplexArray:
    """Sum the rows, and the columns, of each group."""
    members = (groups[:, None] == np.arange(count)).astype(complex)
    return np.asarray(members.T @ matrices @ members)
