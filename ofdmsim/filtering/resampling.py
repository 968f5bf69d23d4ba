"""Particle weights and resampling. The particle axis is the last."""

import numpy as np
import scipy

from ofdmsim.arrays import Array, IntArray, RealArray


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


def choose(weights: RealArray, uniform: RealArray) -> IntArray:
    """One index from each row of weights (..., choice), by one draw (...) in [0, 1)."""
    reached = np.cumsum(weights, axis=-1)
    return np.asarray((reached[..., :-1] <= uniform[..., None] * reached[..., -1:]).sum(axis=-1))


def thin(log_weights: RealArray, count: int, uniform: RealArray) -> tuple[IntArray, RealArray]:
    """Keep `count` particles, none twice, by priority sampling with one draw for each.

    Returns their indices and the logarithm of the chance that each had. A weight divided by that
    chance is unbiased.
    """
    priorities = log_weights - np.log1p(-uniform)
    order = np.argsort(-priorities, axis=-1)
    kept = order[..., :count]
    if count >= order.shape[-1]:
        return kept, np.zeros(kept.shape)
    threshold = select(priorities, order[..., count : count + 1])
    return kept, np.minimum(select(log_weights, kept) - threshold, 0.0)


def select(values: Array, indices: IntArray) -> Array:
    """The particles `indices` (..., chosen) of `values` (..., particle, *any further axes)."""
    leading = np.ix_(*map(range, indices.shape[:-1]))
    return np.asarray(values[(*(axis[..., None] for axis in leading), indices)])


class Pools:
    """Particles with equal keys (..., particle). The heaviest of a pool stands for it."""

    def __init__(self, keys: Array, weights: RealArray) -> None:
        order = np.lexsort((-weights, keys), axis=-1)
        ordered = select(keys, order)
        opens = np.ones(keys.shape, bool)
        opens[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
        offsets = np.arange(0, keys.size, keys.shape[-1]).reshape(*keys.shape[:-1], 1)
        members, starts = (order + offsets).ravel(), opens.ravel()
        leaders = members[starts][np.cumsum(starts) - 1]
        self._sum = scipy.sparse.coo_array(
            (np.ones(keys.size), (leaders, members)), (keys.size,) * 2
        )

    def total(self, values: Array) -> Array:
        """Sum (..., particle, *axes) over each pool, into its leader's place; others get 0."""
        return np.asarray(self._sum @ values.reshape(self._sum.shape[1], -1)).reshape(values.shape)
