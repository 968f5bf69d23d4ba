"""Independent stationary sequences, measured together and solved in one batch.

A band-limited sequence has a singular covariance, so it is written as a factor times a few white
unknowns, and nothing but I + (their information) is ever inverted. A step's state holds the terms
of every sequence, in the order (sequence, term); the unknowns are in the order (sequence, rank).
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.filtering.kalman import shrink
from ofdmsim.filtering.smoothing import real_inner

# Of a unit variance. Below this, what is left of a covariance is mostly rounding error.
_NEGLIGIBLE = 1e-13


def stationary_factor(lags: RealArray) -> RealArray:
    """T (step, term, rank) with T[k] T[m]^T = lags[k - m], by a pivoted Cholesky decomposition.

    `lags` is (step, term, term). Only the pivots' columns of the covariance are formed.
    """
    steps, terms, _ = lags.shape
    two_sided = np.concatenate([np.swapaxes(lags[:0:-1], 1, 2), lags])
    left = np.tile(np.diag(lags[0]), steps)
    rows = np.empty((0, steps * terms))
    while left.max() > _NEGLIGIBLE:
        pivot = int(left.argmax())
        step, term = divmod(pivot, terms)
        column = two_sided[steps - 1 - step :][:steps, :, term].ravel()
        row = (column - rows[:, pivot] @ rows) / np.sqrt(left[pivot])
        rows, left = np.vstack([rows, row]), left - row**2
        left[pivot] = 0
    return np.ascontiguousarray(rows.T).reshape(steps, terms, -1)


@dataclass(frozen=True)
class LowRankPrior:
    factor: RealArray  # (step, term, rank), of a sequence of unit power
    powers: RealArray  # (sequence,)

    @property
    def scales(self) -> RealArray:
        """The amplitude that each white unknown stands for."""
        return np.repeat(np.sqrt(self.powers), self.factor.shape[-1])

    def reduce(self, matrices: ComplexArray) -> ComplexArray:
        """sum_k T[k]^T J[k] T[k]: (trial, step, state, state) gives (trial, unknown, unknown)."""
        steps, terms, rank = self.factor.shape
        trials, flat = len(matrices), self.factor.reshape(-1, rank)
        blocks = []
        for rows in np.split(matrices, len(self.powers), axis=2):
            half = rows.reshape(trials, steps, -1, terms) @ self.factor
            blocks.append(flat.T @ half.reshape(trials, steps * terms, -1))
        return np.asarray(np.concatenate(blocks, axis=1) * np.outer(self.scales, self.scales))

    def gather(self, vectors: ComplexArray) -> ComplexArray:
        """sum_k T[k]^T b[k]: (trial, step, state, column) gives (trial, unknown, column)."""
        steps, terms, rank = self.factor.shape
        trials, columns = len(vectors), vectors.shape[-1]
        by_sequence = np.swapaxes(vectors.reshape(trials, steps, -1, terms, columns), 1, 2)
        stacked = by_sequence.reshape(trials, -1, steps * terms, columns)
        gathered = self.factor.reshape(-1, rank).T @ stacked
        return np.asarray(gathered.reshape(trials, -1, columns) * self.scales[:, None])

    def spread(self, unknowns: ComplexArray) -> ComplexArray:
        """The states that the unknowns make: the transpose of `gather`."""
        steps, terms, rank = self.factor.shape
        trials, columns = len(unknowns), unknowns.shape[-1]
        scaled = (unknowns * self.scales[:, None]).reshape(trials, -1, rank, columns)
        states = (self.factor.reshape(-1, rank) @ scaled).reshape(trials, -1, steps, terms, columns)
        return np.swapaxes(states, 1, 2).reshape(trials, steps, -1, columns)


class BatchPosterior:
    """A `SequencePosterior` under a low-rank prior.

    `information` is (trial, step, state, state).
    """

    def __init__(self, prior: LowRankPrior, information: ComplexArray) -> None:
        self._prior = prior
        self._covariance = shrink(np.eye(len(prior.scales)), prior.reduce(information))

    @property
    def last_covariance(self) -> ComplexArray:
        last = np.kron(np.diag(np.sqrt(self._prior.powers)), self._prior.factor[-1])
        return np.asarray(last @ self._covariance @ last.T)

    def means(self, vectors: ComplexArray) -> ComplexArray:
        return self._prior.spread(self._covariance @ self._prior.gather(vectors))

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        gathered = self._prior.gather(vectors)
        return real_inner(gathered, self._covariance @ gathered)
