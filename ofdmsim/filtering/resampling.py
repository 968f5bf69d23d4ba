"""Particle weights and resampling. The particle axis is the last."""

import numpy as np

from ofdmsim.arrays import IntArray, RealArray


def normalise(log_weights: RealArray) -> RealArray:
    """Weights that sum to 1, from logarithms of any size."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def systematic(weights: RealArray, uniform: RealArray) -> IntArray:
    """Each new particle's ancestor, from weights (..., particle) and one draw (...) in [0, 1)."""
    count = weights.shape[-1]
    reached = np.ceil(np.cumsum(weights, axis=-1) * count - uniform[..., None])
    reached = np.clip(reached, 0, count).astype(np.intp)
    reached[..., -1] = count
    copies = np.diff(reached, axis=-1, prepend=0)
    ancestors = np.repeat(np.arange(weights.size), copies.ravel()) % count
    return np.asarray(ancestors).reshape(weights.shape)
