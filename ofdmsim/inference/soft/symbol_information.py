"""The Fisher information that a data symbol holds on its channel, as a share of a pilot's.

With m = E[x | y] and noise s, the gradient of a resource element's log-likelihood is g = (y m* - h
E|x|^2) / s. Its mean square is the information. An uncertain symbol still measures |h|, through its
power, but not the phase. The filter's covariance is circular, so it may claim only the lesser of
the two.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from ofdmsim.arrays import RealArray, power
from ofdmsim.waveform.constellation import Constellation

_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -15.0, 45.0, 0.2
_TOLERABLE_ERRORS = 0.05  # from this symbol error rate on, hard decisions count for nothing
_SPARE_BITS = (0.5, 2.0)  # log2 of a list's length less the posterior's entropy: too few, enough
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Shares:
    """Each is 1 for a pilot, and 0 for a symbol that holds no information."""

    information: RealArray  # about the phase, over |m|^2 / s
    score: RealArray  # the gradient's weight, which keeps a step consistent with that information
    hard: RealArray  # the weight of a hard decision, which is biased unless errors are rare


def shares_at(
    constellation: Constellation, snr: RealArray, streams: int = 1, candidates: float = np.inf
) -> Shares:
    """`candidates` is how many vectors of `streams` symbols the detector's moments rest on."""
    if constellation.bits == 1 and streams > 1:  # other streams fill the axis that BPSK leaves free
        constellation, snr, candidates = Constellation(2), 2 * snr, candidates**2
    table = _table(constellation, streams, candidates)
    place = (10 * np.log10(snr + 1e-30) - _LOWEST_DB) / _STEP_DB + 0.5
    return Shares(*table.take(place.astype(int), axis=1, mode="clip"))


@cache
def _table(constellation: Constellation, streams: int, candidates: float) -> RealArray:
    """The fields of `Shares` along the SNR. The constellation's two axes are independent."""
    noise = 10 ** (-np.arange(_LOWEST_DB, _HIGHEST_DB, _STEP_DB) / 10)
    a, b = (_Axis(levels, noise) for levels in constellation.levels)
    pilot = 2 * (a.mean_square + b.mean_square) / noise
    # The mean square of 2 Im(y m*) / s, in which E[y m] has been expanded for each axis.
    phase = a.mean_square * b.y_square + b.mean_square * a.y_square - 2 * a.cross * b.cross
    phase = 4 * phase / noise**2
    gain = a.gain_information + b.gain_information
    least = np.minimum(phase, gain)
    information, score = np.minimum(least / pilot, 1), 2 * least / (phase + gain)
    hard = np.maximum(1 - (a.errors + b.errors) / _TOLERABLE_ERRORS, 0)
    # The quadrature is not exact, and a share just below 1 would matter at a high SNR.
    soft = np.where(a.errors < 1e-9, 1.0, np.array([information, score]) * (score > _NEGLIGIBLE))
    if candidates < len(constellation.points) ** streams:
        # A posterior that is cut short leans towards a hard decision, and inherits its bias.
        spare = np.log2(candidates) - streams * (a.entropy + b.entropy)
        soft *= np.maximum(np.interp(spare, _SPARE_BITS, (0, 1)), hard)
    return np.vstack([soft, hard])


class _Axis:
    """Expectations on one axis, y = level + noise, for each of several complex noise powers."""

    def __init__(self, levels: RealArray, noise: RealArray) -> None:
        nodes = np.linspace(-6, 6, 49)
        weights = scipy.special.softmax(-(nodes**2) / 2)
        s = noise[:, None, None]
        received = levels[:, None] + np.sqrt(s / 2) * nodes  # (noise, level sent, node)
        probabilities = scipy.special.softmax(
            -power(received[..., None] - levels) / s[..., None], axis=-1
        )
        mean, square = probabilities @ levels, probabilities @ levels**2

        def expected(values: RealArray) -> RealArray:
            return np.asarray((values @ weights).mean(axis=1))

        self.mean_square, self.y_square = expected(mean**2), expected(received**2)
        self.cross = expected(received * mean)
        self.gain_information = expected((2 * (received * mean - square) / s) ** 2)
        self.entropy = expected(scipy.special.entr(probabilities).sum(axis=-1)) / np.log(2)
        half_gap = np.ptp(levels[:2]) / 2
        self.errors = (1 - 1 / len(levels)) * scipy.special.erfc(half_gap / np.sqrt(noise))
