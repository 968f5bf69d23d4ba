"""The Kalman filter and smoother, for many sets of measurements that share their regressors.

Measurements come in information form, as J = G^H G / noise and b = G^H y / noise. Covariances
depend on J alone, so they are found once. Vectors b and means have the axes (trial, step, state,
column), where each column is one set of measurements.
"""

from typing import Protocol

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.filtering.autoregression import Autoregression
from ofdmsim.filtering.kalman import shrink


class SequencePosterior(Protocol):
    """A zero-mean Gaussian sequence of states, once all its steps have been measured."""

    @property
    def last_covariance(self) -> ComplexArray:
        """Of the last step's state: (trial, state, state)."""

    def means(self, vectors: ComplexArray) -> ComplexArray: ...

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        """b^H mean, (trial, column). The rest of ln p(y) depends on y only through its energy."""


class Smoother:
    """The posterior of a stationary AR(1) sequence, by recursions of the size of one state."""

    def __init__(self, dynamics: Autoregression, information: ComplexArray) -> None:
        self._transition = transition = dynamics.transition.astype(complex)
        self._information = information
        self._filtered = [shrink(dynamics.stationary, information[:, 0])]
        for step in range(1, information.shape[1]):
            predicted = transition @ self._filtered[-1] @ transition.T + dynamics.noise
            self._filtered.append(shrink(predicted, information[:, step]))

    @property
    def last_covariance(self) -> ComplexArray:
        return self._filtered[-1]

    def forward(self, vectors: ComplexArray) -> ComplexArray:
        """The filter's means, each from its own step and the earlier ones."""
        means = np.empty_like(vectors)
        means[:, 0] = self._filtered[0] @ vectors[:, 0]
        for step in range(1, len(self._filtered)):
            means[:, step] = self._update(means[:, step - 1], vectors[:, step], step)[0]
        return means

    def predictions(self, filtered: ComplexArray) -> ComplexArray:
        """The means before each step's update, from those after it."""
        predicted = np.zeros_like(filtered)
        predicted[:, 1:] = self._transition @ filtered[:, :-1]
        return predicted

    def means(self, vectors: ComplexArray) -> ComplexArray:
        """The smoothed means, c[k] = f[k] + S[k] u[k], by the Bryson-Frazier recursion

            u[k] = A^T (u[k+1] + b[k+1] - J[k+1] c[k+1])

        It equals Rauch, Tung and Striebel's, but inverts no covariance, which may be singular.
        """
        means = self.forward(vectors)
        adjoint = np.zeros_like(vectors[:, 0])
        for step in range(len(self._filtered) - 1, 0, -1):
            unexplained = vectors[:, step] - self._information[:, step] @ means[:, step]
            adjoint = self._transition.T @ (adjoint + unexplained)
            means[:, step - 1] += self._filtered[step - 1] @ adjoint
        return means

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        """From the innovations, so the forward pass is enough."""
        mean = self._filtered[0] @ vectors[:, 0]
        total = real_inner(mean, vectors[:, 0])
        for step in range(1, len(self._filtered)):
            mean, predicted, innovation = self._update(mean, vectors[:, step], step)
            total += real_inner(predicted, vectors[:, step]) + real_inner(mean, innovation)
        return total

    def _update(
        self, previous: ComplexArray, vector: ComplexArray, step: int
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The filtered mean, and the prediction and innovation that it came from."""
        predicted = self._transition @ previous
        innovation = vector - self._information[:, step] @ predicted
        return predicted + self._filtered[step] @ innovation, predicted, innovation


def real_inner(left: ComplexArray, right: ComplexArray) -> RealArray:
    """Re(left^H right) for each column: (..., state, column) gives (..., column)."""
    return np.asarray(np.vecdot(left.mT, right.mT).real)
