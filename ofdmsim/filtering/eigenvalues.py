"""Shrinkage of a sample covariance's noise eigenvalues."""

import numpy as np

from ofdmsim.arrays import RealArray


def with_flat_floor(values: RealArray, counts: RealArray) -> RealArray:
    """The lowest of rising eigenvalues get their mean, as far as chance explains their spread.

    K samples of white noise in k dimensions reach up to (1 + sqrt(k / K))^2 (Marchenko-Pastur).
    """
    dimensions = np.arange(1, values.shape[1] + 1)
    means = np.cumsum(values, axis=1) / dimensions
    white = values <= means * (1 + np.sqrt(dimensions / counts[:, None])) ** 2
    floor = np.maximum((white * dimensions).max(axis=1, keepdims=True), 1)
    return np.where(dimensions <= floor, np.take_along_axis(means, floor - 1, axis=1), values)
