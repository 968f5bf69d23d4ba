"""Shrinkage of a sample covariance's noise eigenvalues."""

import numpy as np

from ofdmsim.arrays import RealArray


def with_flat_floor(values: RealArray, counts: RealArray | float) -> RealArray:
    """Replace the smallest eigenvalues by their mean, as far as sampling explains their spread.

    `values` (..., dimension) are ascending, and come from `counts` (...) samples. With K samples of
    white noise in k dimensions, they reach (1 + sqrt(k / K))^2 times their mean (Marchenko-Pastur).
    """
    dimensions = np.arange(1, values.shape[-1] + 1)
    means = np.cumsum(values, axis=-1) / dimensions
    white = values <= means * (1 + np.sqrt(dimensions / np.asarray(counts)[..., None])) ** 2
    floor = np.maximum((white * dimensions).max(axis=-1, keepdims=True), 1)
    return np.where(dimensions <= floor, np.take_along_axis(means, floor - 1, axis=-1), values)
