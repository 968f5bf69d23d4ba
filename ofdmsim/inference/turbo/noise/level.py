"""The noise variance, and by how much each symbol's channel is worse than it claims to be."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.inference.turbo import constants

_MOST_EXCESS = 2.0  # the error of a channel that is unrelated to the true one


@dataclass(frozen=True)
class Misfit:
    """On one source's subcarriers. Arrays are (symbol, subcarrier) unless stated."""

    power: RealArray  # the posterior mean of |y - H x|^2, at one whitened antenna
    expected: RealArray  # noise, unresolved ICI and the channel's error
    known: BoolArray  # where no data arrive
    taken: BoolArray  # where admitted data do
    information: RealArray  # (symbol,): what its data hold, as a share of what pilots would


def next_variance(
    variance: float, misfits: list[Misfit], freedoms: list[float], excess: RealArray
) -> float:
    """One step of Fisher scoring, from pilots and from data that are all but certain.

    A fit with so many degrees of freedom has taken its share of the noise out of the pilots.
    """
    slope = information = 0.0
    for misfit, freedom in zip(misfits, freedoms, strict=True):
        shares = misfit.information[:, None].astype(np.float32)
        inverse = 1 / misfit.expected
        total = float(np.vdot(misfit.known + misfit.taken * shares, inverse)) + 1e-30
        unfitted = 1 - misfit.known * np.minimum(inverse * min(freedom / total, 1e30), 0.99)
        trust = (misfit.known * unfitted + misfit.taken * shares**4) * inverse**2
        beyond = misfit.power / unfitted - misfit.expected
        beyond += misfit.taken * excess[:, None].astype(np.float32)
        slope, information = slope + float(np.vdot(trust, beyond)), information + float(trust.sum())
    factor = np.clip(1 + slope / (information * variance + 1e-30), 0.03, 10)
    return max(constants.LEAST_NOISE, variance * float(factor))


def next_excess(
    misfit: Misfit, excess: RealArray, assumed: RealArray, ages: IntArray, rx: int
) -> RealArray:
    """More for a symbol whose data misfit by more than the `assumed` noise, and less if by less.

    The added noise softens the symbol's decisions, so that a wrong guess can still be left. For
    the same reason the variance of the unresolved ICI is phased in over the symbol's rounds.
    """
    count = np.maximum(misfit.taken.sum(axis=1), 1)
    found, expected = (
        (a * misfit.taken).sum(axis=1) / count for a in (misfit.power, misfit.expected)
    )
    excused = assumed + (1 - constants.COOLING**ages / (constants.COOLING or 1)) * (
        expected - assumed
    )
    wanted = excess + np.clip(constants.MISFIT_GAIN * (found - excused), -assumed / 2, 2 * assumed)
    chance = constants.MISFIT_GAIN * assumed / np.sqrt(count * rx)
    return np.asarray(np.clip(wanted - chance, 0, _MOST_EXCESS) * misfit.taken.any(axis=1))
