"""How probable a measurement was under a circular Gaussian prior: the weight of a hypothesis."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.filtering.kalman import Gaussian, Information


def log_density(error: ComplexArray, variance: RealArray | float) -> RealArray:
    """log CN(error; variance), without its constant."""
    return np.asarray(-power(error) / variance - np.log(variance))


def condition_scalars(
    mean: ComplexArray, variance: RealArray, measured: ComplexArray, noise: float
) -> tuple[ComplexArray, RealArray]:
    """`kalman.condition` for independent states that are each measured directly."""
    gain = variance / (variance + noise)
    return mean + gain * (measured - mean), gain * noise


def log_evidence(prior: Gaussian, evidence: Information) -> RealArray:
    """log p(y | prior) - log p(y | zero state), from information J, b about the zero state.

    With e = b - J m, it is Re m^H (b + e) + e^H (I + P J)^-1 P e - log det(I + P J).
    """
    residual = evidence.about(prior.mean).vector
    system = prior.covariance @ evidence.matrix + np.eye(prior.mean.shape[-1])
    step = np.linalg.solve(system, prior.covariance @ residual[..., None])[..., 0]
    fit = prior.mean.conj() * (evidence.vector + residual) + residual.conj() * step
    return np.asarray(fit.real.sum(axis=-1) - np.linalg.slogdet(system).logabsdet)
