"""Between the coded bits of a transmission and the codeword that they were taken from."""

import numpy as np

from ofdmsim.arrays import BitArray, IntArray, RealArray
from ofdmsim.coding.interface import CERTAIN
from ofdmsim.compiled import compiled, inner

LARGEST = 1e30  # infinite LLRs must still add up


@compiled
def pick(codeword: BitArray, places: IntArray, flips: BitArray, coded: BitArray) -> None:
    for index in range(len(places)):
        coded[index] = codeword[places[index]] ^ flips[index]


@compiled
def combine(
    llrs: RealArray, places: IntArray, flips: BitArray, spare: RealArray, totals: RealArray
) -> None:
    """Add each coded bit's LLR to that of its place in the codeword."""
    for index in range(len(places)):  # this loop vectorises, and the next cannot
        spare[index] = _bounded(llrs[index]) * _sign(flips[index])
    for index in range(len(places)):
        totals[places[index]] += spare[index]


@compiled
def extrinsic_llrs(
    llrs: RealArray,
    places: IntArray,
    flips: BitArray,
    totals: RealArray,
    from_checks: RealArray,
    extrinsic: RealArray,
) -> None:
    """Each coded bit's extrinsic LLR: from the checks, and from its other copies."""
    for index in range(len(places)):
        place, sign = places[index], _sign(flips[index])
        copies = _certain_at_most(totals[place] * sign - _bounded(llrs[index]))
        extrinsic[index] = _certain_at_most(copies + from_checks[place] * sign)


@inner
def _certain_at_most(llr: np.float32) -> np.float32:
    return min(max(llr, np.float32(-CERTAIN)), np.float32(CERTAIN))


@inner
def _sign(flip: np.uint8) -> np.float32:
    return np.float32(1 - 2 * np.int32(flip))


@inner
def _bounded(llr: np.float32) -> np.float32:
    """NaN is no evidence."""
    bounded = min(max(llr, np.float32(-LARGEST)), np.float32(LARGEST))
    return bounded if llr == llr else np.float32(0)
