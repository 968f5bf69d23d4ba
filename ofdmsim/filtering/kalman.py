"""Kalman steps on stacked real or complex Gaussians. Leading axes broadcast."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, hermitian, transform


@dataclass(frozen=True)
class Gaussian:
    mean: Array  # (..., state)
    covariance: Array  # (..., state, state)

    def __getitem__(self, index: Array | slice | int) -> "Gaussian":
        return Gaussian(self.mean[index], self.covariance[index])


@dataclass(frozen=True)
class Information:
    """Linear measurements, reduced to the size of the state.

    With regressors G and the residual e about the prior mean, these are G^H G / noise and
    G^H e / noise.
    """

    matrix: Array  # (..., state, state)
    vector: Array  # (..., state)

    def about(self, mean: Array) -> "Information":
        """From a residual taken about zero to one about `mean`: b' = b - J m."""
        return Information(self.matrix, self.vector - transform(self.matrix, mean))


def predict(state: Gaussian, transition: Array, process_covariance: Array) -> Gaussian:
    """m' = A m,  P' = A P A^H + U."""
    covariance = transition @ state.covariance @ hermitian(transition) + process_covariance
    return Gaussian(transform(transition, state.mean), covariance)


def condition(prior: Gaussian, evidence: Information) -> Gaussian:
    """Combine a prior with linear measurements: m' = m + P' b."""
    covariance = shrink(prior.covariance, evidence.matrix)
    return Gaussian(prior.mean + transform(covariance, evidence.vector), covariance)


def shrink(covariance: Array, information: Array) -> Array:
    """The covariance after a measurement, P' = (I + P J)^-1 P.

    The solve is state-sized, and P may be singular.
    """
    system = covariance @ information + np.eye(covariance.shape[-1])
    if system.shape[-1] == 1:
        return np.asarray(covariance / system.real)
    shrunk = np.linalg.solve(system, np.broadcast_to(covariance, system.shape))
    return np.asarray(0.5 * (shrunk + hermitian(shrunk)))
