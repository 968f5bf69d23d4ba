"""The slope and curvature of the likelihood of a channel, with the data summed out.

For a cell with the posterior mean m and covariance V, the residual r and the noise s, the slope is

    g = (r m^H - H V) / s

It has mean zero at the true channel at any SNR, and its mean square is the information that the
cell holds. Channels have the axes (symbol, stream, rx, subcarrier), and covariances
(symbol, stream, stream, subcarrier). H V acts only on a gain's mean `level` over the symbol: the
higher terms are seen on the neighbours' rows, whose noise a cell's own mean hardly depends on.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, RealArray, power
from ofdmsim.inference.turbo.measurement import Scores

_STEP = 0.6  # the curvature is a mean over directions, so doubtful data get a shorter step
_LEAST_INFORMATION = 0.02


@dataclass(frozen=True)
class Rows:
    """What a source sees on the subcarriers of a window: (symbol, row), unless stated."""

    residual: ComplexArray  # (symbol, rx, row)
    noise: RealArray
    known: BoolArray  # where no data arrive
    taken: BoolArray  # where data arrive that have been detected well enough to learn from
    own: BoolArray  # (row,): the source's subcarriers


@dataclass(frozen=True)
class Diagnosis:
    misfit: RealArray  # (symbol, row): the posterior mean of |y - H x|^2 at one antenna
    information: RealArray  # (symbol,): what its data hold, as a share of what pilots would


def score(
    level: ComplexArray, mean: ComplexArray, covariance: ComplexArray, rows: Rows
) -> tuple[Scores, Diagnosis]:
    inverse, rx = (1 / rows.noise).astype(np.float32), rows.residual.shape[1]
    misfit, information, drag = power(rows.residual).sum(axis=1) / rx, np.ones(len(mean)), None
    most = np.ones(len(mean))  # the curvature of a step of EM, which is always safe
    if rows.taken.any():
        weights = inverse * (rows.taken & rows.own)
        doubt = level[:, :1] * covariance[:, 0, :, None]
        for stream in range(1, level.shape[1]):
            doubt += level[:, stream, None] * covariance[:, stream, :, None]
        hidden = (doubt * level.conj()).real.sum(axis=(1, 2)) / rx
        misfit += hidden
        slopes = power(rows.residual[:, None] * mean.conj()[:, :, None] - doubt).sum(axis=(1, 2))
        if_known = rx * np.vecdot(power(mean).sum(axis=1), weights) + 1e-30
        # Where the noise is overstated the slopes are small, but sure decisions are still pilots.
        sure = 1 - np.vecdot(hidden, weights) / np.maximum((weights > 0).sum(axis=1), 1)
        information = np.maximum(np.vecdot(slopes, weights**2) / if_known, sure)
        unknown = rx * np.vecdot(np.einsum("kttn->kn", covariance).real, weights)
        most = 1 + unknown / if_known.astype(float)  # on silence, single precision overflows
        drag = doubt * inverse[:, None, None]
    curvature = np.clip(information / _STEP, _LEAST_INFORMATION, most).astype(np.float32)
    pull = rows.residual * (inverse * (rows.known | rows.taken))[:, None]
    shares = rows.known + rows.taken * curvature[:, None]
    return Scores(mean, pull, inverse * shares, drag), Diagnosis(misfit, np.minimum(information, 1))
