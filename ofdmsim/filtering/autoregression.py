"""First-order vector autoregression, fitted by the Yule-Walker equations."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import RealArray

# A slowly varying process leaves its high terms without power; this keeps R[0] invertible.
LOADING = 1e-13


@dataclass(frozen=True)
class Autoregression:
    """c[k] = transition c[k-1] + noise, where c has the covariance `stationary`."""

    transition: RealArray
    noise: RealArray
    stationary: RealArray


def fit_autoregression(lag0: RealArray, lag1: RealArray) -> Autoregression:
    """A = R[1] R[0]^-1 and U = R[0] - A R[1]^T, with R[p] = E[c[k] c[k-p]^H]."""
    stationary = 0.5 * (lag0 + lag0.T) + LOADING * np.eye(len(lag0))
    transition = np.linalg.solve(stationary, lag1.T).T
    noise = stationary - transition @ lag1.T
    return Autoregression(transition, 0.5 * (noise + noise.T), stationary)
