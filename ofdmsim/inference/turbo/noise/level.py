"""The noise variance, and each symbol's excess noise: channel error beyond the predicted one."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.inference.turbo import constants

_MOST_EXCESS = 2.0  # the error of a channel that is unrelated to the true one


@dataclass(frozen=True)
class Misfit:
    """The residual's power on one source's subcarriers. Arrays are (symbol, subcarrier)."""

    power: RealArray  # the posterior mean of |y - H x|^2, at one whitened antenna
    expected: RealArray  # noise, residual ICI and the channel's error
    known: BoolArray  # where no data arrive
    admitted: BoolArray  # where admitted data do
    information: RealArray  # (symbol,): its data's Fisher information, as a share of pilots'


def next_variance(
    variance: float, misfits: list[Misfit], freedoms: list[float], excess: RealArray
) -> float:
    """One step of Fisher scoring for the noise variance, from pilots and nearly certain data.

    Each source's fit has absorbed some of its pilots' noise. That is corrected for by `freedoms`,
    the fits' degrees of freedom.
    """
    gradient = information = 0.0
    for misfit, freedom in zip(misfits, freedoms, strict=True):
        shares = misfit.information[:, None].astype(np.float32)
        inverse = 1 / misfit.expected
        total = float(np.vdot(misfit.known + misfit.admitted * shares, inverse)) + 1e-30
        unfitted = 1 - misfit.known * np.minimum(inverse * min(freedom / total, 1e30), 0.99)
        weights = (misfit.known * unfitted + misfit.admitted * shares**4) * inverse**2
        beyond = misfit.power / unfitted - misfit.expected
        beyond += misfit.admitted * excess[:, None].astype(np.float32)
        gradient += float(np.vdot(weights, beyond))
        information += float(weights.sum())
    factor = np.clip(1 + gradient / (information * variance + 1e-30), 0.03, 10)
    return max(constants.LEAST_NOISE, variance * float(factor))


def next_excess(
    misfit: Misfit, excess: RealArray, detector_noise: RealArray, ages: IntArray, rx: int
) -> RealArray:
    """Raise it where a symbol's residual exceeds `detector_noise`, and lower it elsewhere.

    The added noise softens the symbol's decisions, so that wrong ones can still change. For the
    same reason the residual-ICI variance is phased in over the symbol's rounds.
    """
    count = np.maximum(misfit.admitted.sum(axis=1), 1)
    found, expected = (
        (a * misfit.admitted).sum(axis=1) / count for a in (misfit.power, misfit.expected)
    )
    phased_in = 1 - constants.COOLING**ages / (constants.COOLING or 1)
    allowed = detector_noise + phased_in * (expected - detector_noise)
    wanted = excess + np.clip(
        constants.MISFIT_GAIN * (found - allowed), -detector_noise / 2, 2 * detector_noise
    )
    deviation = constants.MISFIT_GAIN * detector_noise / np.sqrt(count * rx)
    return np.asarray(np.clip(wanted - deviation, 0, _MOST_EXCESS) * misfit.admitted.any(axis=1))
