"""The gradient of the log-likelihood in the channel, when the data are known only softly.

On one resource element, let m and V be the symbols' posterior mean and covariance, e = y - H m the
residual and s its variance. By Fisher's identity, with the data marginalised:

    g = (e m^H - H V) / s

The first term is what a pilot m would give. Alone it overestimates the gain, as m was computed from
y. `soft_ekf` and `turbo` both take the correction H V from here. Importing this loads numba.
"""

import numpy as np

from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray
from ofdmsim.numerics.compiled import compiled

_ALL = slice(None)


def soft_correction(
    gains: ComplexArray, covariance: Array, own: slice = _ALL
) -> tuple[ComplexArray, RealArray]:
    """H V for the `own` streams, and the power tr(H V H^H) / rx that all streams' variance adds.

    `gains` is (batch, rx, stream, subcarrier) and `covariance` (batch, stream, stream, subcarrier).
    The results are (batch, rx, own stream, subcarrier) and (batch, subcarrier), in the precision
    of the gains.
    """
    (batch, rx, streams, size), kind = gains.shape, gains.dtype
    assert covariance.shape == (batch, streams, streams, size)  # the kernel checks no bounds
    correction, added = np.zeros(gains.shape, kind), np.zeros((batch, size), gains.real.dtype)
    _correct(np.ascontiguousarray(gains), np.ascontiguousarray(covariance, kind), correction, added)
    added /= rx
    return np.ascontiguousarray(correction[:, :, own]), added


@compiled
def _correct(
    gains: ComplexArray, covariance: ComplexArray, correction: ComplexArray, added: RealArray
) -> None:
    batch, rx, streams, size = gains.shape
    for k in range(batch):
        for r in range(rx):
            for u in range(streams):
                column, gain, total = correction[k, r, u], gains[k, r, u], added[k]
                for t in range(streams):
                    add_product(column, gains[k, r, t], covariance[k, t, u])
                for n in range(size):
                    total[n] += (column[n] * gain[n].conjugate()).real


@compiled
def add_product(total: ComplexArray, left: ComplexArray, right: ComplexArray) -> None:
    """Of rows along the subcarriers. Kernels that are built from such steps compile quickly."""
    for n in range(len(total)):
        total[n] += left[n] * right[n]
