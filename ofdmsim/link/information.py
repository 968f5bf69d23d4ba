"""What a constellation loses in white Gaussian noise: information, or bits.

A loss falls from its value without signal as exp(-exponent), and soon below the smallest float.
So losses are tabulated, averaged and inverted by their exponents, which never saturate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from ofdmsim.link.ofdm import Constellation
from ofdmsim.link.transmitter import BitChain
from ofdmsim.numerics.arrays import BitArray, RealArray

_LOWEST_DB, _STEP_DB = -60.0, 0.5
_SINRS_DB = np.arange(_LOWEST_DB, 160, _STEP_DB)
_ASYMPTOTIC = 40  # beyond this exponent, only the nearest neighbours count

# From one dimension's levels, their bits (level, bit) and the noise's deviation: a share of 1.
Loss = Callable[[RealArray, BitArray, float], float]


@dataclass(frozen=True)
class LossCurve:
    """A loss against the SINR. Between its nodes, the exponent is a power of the SINR."""

    log_exponents: RealArray  # at `_SINRS_DB`

    def exponents(self, sinrs: RealArray) -> RealArray:
        """Of SINRs that are not in dB, in single precision."""
        table, lowest = self.log_exponents.astype(np.float32), 10 ** (_LOWEST_DB / 10)
        place = np.log(np.maximum(sinrs / lowest, 1, dtype=np.float32))
        place *= np.float32(10 / np.log(10) / _STEP_DB)
        below = np.minimum(np.floor(place), len(table) - 2)
        index = below.astype(np.intp)
        return np.asarray(np.exp(table.take(index) + (place - below) * np.diff(table).take(index)))

    def sinr_db(self, exponents: RealArray | float) -> RealArray:
        logs = np.log(np.maximum(exponents, 1e-30, dtype=float))
        return np.asarray(np.interp(logs, self.log_exponents, _SINRS_DB))

    def needed_db(self, chain: BitChain) -> float:
        """The SINR at which the mutual information equals the code rate."""
        return float(self.sinr_db(-np.log1p(-min(chain.payload_bits / chain.coded_bits, 0.99))))


def mean_loss(exponents: RealArray, weights: RealArray) -> RealArray:
    """The exponent of the mean of the losses along the last axis. The weights sum to 1."""
    least = exponents.min(axis=-1, keepdims=True)
    # Far smaller terms would add nothing, and denormal numbers are slow.
    shares = np.exp(np.maximum(least - exponents, -60))
    return np.asarray(least[..., 0] - np.log(np.vecdot(shares, weights)))


def equivocation(levels: RealArray, bits: BitArray, deviation: float) -> float:
    """1 less the mutual information of a bit and its LLR, on average over the label (BICM)."""
    step = min(deviation / 2, 1.5 * deviation**2 / (levels[1] - levels[0]))
    received = np.arange(step / 2, levels[-1] + 8 * deviation, step)  # the other half mirrors it
    densities = np.exp(-0.5 * ((received[:, None] - levels) / deviation) ** 2)
    ones, zeros = densities @ bits + 1e-200, densities @ (1 - bits) + 1e-200
    entropies = ones * np.log1p(zeros / ones) + zeros * np.log1p(ones / zeros)
    scale = 2 * step / (np.sqrt(2 * np.pi) * deviation * bits.size * np.log(2))
    return float(scale * entropies.sum())


def bit_errors(levels: RealArray, bits: BitArray, deviation: float) -> float:
    """Twice the slicer's bit error rate."""
    beyond = (levels[1:] + levels[:-1]) / 2 - levels[:, None]  # (sent, threshold)
    wrong = (bits[:, None] != bits).sum(axis=-1)  # (sent, decided)
    added = np.diff(wrong, axis=1) * np.sign(beyond)
    return float(2 * (added * scipy.special.ndtr(-abs(beyond) / deviation)).sum() / bits.size)


@cache
def loss_curve(constellation: Constellation, loss: Loss) -> LossCurve:
    levels = constellation.levels[0]  # the other dimension is alike, or empty
    labels = constellation.labels(levels.astype(complex))
    bits = constellation.unpack(labels)[:, : (constellation.bits + 1) // 2]
    sinrs = 10 ** (_SINRS_DB / 10)
    nearest = sinrs * (levels[1] - levels[0]) ** 2 / 4
    exact = [-np.log(loss(levels, bits, (2 * s) ** -0.5)) for s in sinrs[nearest < _ASYMPTOTIC]]
    tail = (nearest + np.log(sinrs) / 2)[len(exact) - 1 :]
    return LossCurve(np.log(np.r_[exact, exact[-1] + tail[1:] - tail[0]]))
