"""A second chance for LLRs on a wrong scale: hard decisions, or a misjudged noise level."""

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.coding.segmentation import Segmentation

_SAMPLES = 64
_NEGLIGIBLE = 1e-20
_GAINS = 2.0 ** np.arange(-5, 5, 0.25)  # of LLRs whose median is 1
_MARGIN = 0.12  # these codes need about r + _MARGIN sqrt(r (1 - r)) of information at rate r
_TOLERANCE = 1.15  # a scale that is off by less costs too little to try again

_MAGNITUDES = np.linspace(0, 12, 49)
_ERRORS = 1 / (1 + np.exp(_MAGNITUDES))
_INFORMATION = 1 + _ERRORS * np.log2(_ERRORS) + (1 - _ERRORS) * np.log2(1 - _ERRORS)


def plausible_gain(totals: RealArray, code: Segmentation) -> float | None:
    """The gain at which a codeword's LLRs claim just the mutual information that decoding needs.

    The scale matters only to a block that is barely decodable, and for such a block this is the
    right one. None if it is about 1, or if too few bits were received.
    """
    magnitudes = np.abs(totals)
    magnitudes[code.fillers] = 0
    magnitudes.sort()
    magnitudes = magnitudes[magnitudes.searchsorted(np.float32(_NEGLIGIBLE), "right") :]
    if len(magnitudes) <= code.block_bits:
        return None
    rate = code.block_bits / len(magnitudes)
    needed = min(rate + _MARGIN * np.sqrt(rate * (1 - rate)), (1 + rate) / 2)
    sample = magnitudes[(2 * np.arange(_SAMPLES) + 1) * len(magnitudes) // (2 * _SAMPLES)]
    gains = _GAINS / sample[_SAMPLES // 2]
    claimed = np.interp(np.outer(gains, sample), _MAGNITUDES, _INFORMATION).mean(axis=1)
    gain = float(np.interp(needed, claimed, gains))
    return None if 1 / _TOLERANCE < gain < _TOLERANCE else gain
