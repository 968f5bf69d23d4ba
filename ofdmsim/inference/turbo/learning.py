"""Steps towards the likeliest spectra (sparse Bayesian learning).

Evidence is (5, atom). Its first two rows are the energy that the posterior has on each atom, and
that expected of it. The others are the residual's energy there, and that energy's mean and
variance by chance.
"""

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.inference.turbo.spectra import DELAYS_PER_LOBE, SHIFTS_PER_LOBE, Statistics

_LARGEST_FACTOR = 10.0
_SIGNIFICANT = 4.0  # standard deviations
_STRONGEST = 100.0  # a link, over the mean power that is received
_BLUR = 0.1
_COURSE_STEP = 0.5  # a window holds few samples of the Doppler spectrum, so it moves slowly


def learn_delays(statistics: Statistics, evidence: RealArray, least: float) -> RealArray:
    powers = statistics.delay_powers * _rescaling(evidence) + _discovery(evidence) / DELAYS_PER_LOBE
    spread = powers if statistics.sharp else blur(powers, _BLUR)
    return np.maximum(spread / max(1, powers.sum() / _STRONGEST), 1e-6 * least)


def learn_courses(powers: RealArray, evidence: RealArray) -> RealArray:
    """Only their shape: the delays carry the channel's power."""
    powers = powers * _rescaling(evidence) ** _COURSE_STEP
    powers = blur(powers / powers.sum() + _discovery(evidence) / (2 * SHIFTS_PER_LOBE), _BLUR)
    return np.asarray(powers / powers.sum())


def blur(powers: RealArray, share: float) -> RealArray:
    """Hand a share of each atom's power to its neighbours, so that a peak can move."""
    return np.convolve(powers, [share / 2, 1 - share, share / 2])[1:-1]


def _rescaling(evidence: RealArray) -> RealArray:
    """MacKay's fixed point: the energy found on each atom over that expected."""
    found, expected = evidence[:2] + 1e-6 * evidence[1].max() + 1e-300
    return np.asarray(np.clip(found / expected, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR))


def _discovery(evidence: RealArray) -> RealArray:
    """The power of atoms that the model lacks: one step of Fisher's scoring from zero.

    The variance is also how fast the residual's energy grows with an atom's power.
    """
    found, mean, variance = evidence[2:]
    excess = found - mean - _SIGNIFICANT * np.sqrt(variance)
    return np.asarray(np.maximum(excess, 0) / (variance + 1e-30))
