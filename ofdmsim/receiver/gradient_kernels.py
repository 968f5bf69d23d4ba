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
    gains: ComplexArray, covariance: Array, own: slice = _ALL, span: slice = _ALL
) -> tuple[ComplexArray, RealArray]:
    """H V for the `own` streams, and the power tr(H V H^H) / rx that all streams' variance adds.

    `gains` is (batch, rx, stream, subcarrier) and `covariance` (batch, stream, stream, subcarrier).
    The results are (batch, rx, own stream, subcarrier) and (batch, subcarrier), in the precision
    of the gains. They are 0 beyond the subcarriers of `span`.
    """
    (batch, rx, streams, size), kind = gains.shape, gains.dtype
    assert covariance.shape == (batch, streams, streams, size)  # the kernel checks no bounds
    (first, last, _), (start, stop, _) = own.indices(streams), span.indices(size)
    correction = np.zeros((batch, rx, last - first, size), kind)
    added = np.zeros((batch, size), gains.real.dtype)
    gains, covariance = np.ascontiguousarray(gains), np.ascontiguousarray(covariance, kind)
    _correct(gains, covariance, first, start, stop, np.empty(size, kind), correction, added)
    added /= rx
    return correction, added


@compiled
def _correct(
    gains: ComplexArray,
    covariance: ComplexArray,
    first: int,
    start: int,
    stop: int,
    room: ComplexArray,
    correction: ComplexArray,
    added: RealArray,
) -> None:
    batch, rx, streams, _ = gains.shape
    for k in range(batch):
        for r in range(rx):
            for u in range(streams):
                is_own = 0 <= u - first < correction.shape[2]
                column = correction[k, r, u - first, start:stop] if is_own else room[start:stop]
                for n in range(len(column)):
                    column[n] = 0
                for t in range(streams):
                    gain, entry = gains[k, r, t, start:stop], covariance[k, t, u, start:stop]
                    for n in range(len(column)):
                        column[n] += gain[n] * entry[n]
                gain, total = gains[k, r, u, start:stop], added[k, start:stop]
                for n in range(len(column)):
                    total[n] += (column[n] * gain[n].conjugate()).real


@compiled
def weigh_correction(
    residual: ComplexArray,
    mean: ComplexArray,
    weights: RealArray,
    correction: ComplexArray,
    squares: RealArray,
) -> None:
    """Add |e m^H - H V|^2 to `squares`, and multiply the `correction` H V by the `weights` 1 / s.

    The mean of |g|^2 is the Fisher information. `residual` is (batch, rx, subcarrier), `mean`
    (batch, stream, subcarrier), and the two real arrays (batch, subcarrier).
    """
    batch, rx, streams, size = correction.shape
    for k in range(batch):
        for r in range(rx):
            for u in range(streams):
                left, sent, column = residual[k, r], mean[k, u], correction[k, r, u]
                total, weight = squares[k], weights[k]
                for n in range(size):
                    gradient = left[n] * sent[n].conjugate() - column[n]
                    total[n] += gradient.real * gradient.real + gradient.imag * gradient.imag
                for n in range(size):
                    column[n] *= weight[n]
