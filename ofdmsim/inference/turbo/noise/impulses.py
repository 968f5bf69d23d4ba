"""Detection and MMSE cancellation of impulsive noise, in the time domain."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.inference.turbo import constants


def find_impulses(residual: ComplexArray, pilot_errors: RealArray) -> tuple[ComplexArray, float]:
    """The impulses (symbol, rx, sample) in the residual, and the share of samples hit.

    Pilots can be an impulse in time themselves, so `pilot_errors` (symbol,) gives the peak power
    that the channel's error may leave of them. The threshold holds even if the residual has rank
    one.
    """
    powers = power(residual).sum(axis=1) / residual.shape[1]
    middle = powers.shape[1] // 2
    levels = np.partition(powers, middle, axis=1)[:, middle] / np.log(2)  # mean from median
    limits = constants.FALSE_ALARM_NATS * (levels + pilot_errors) + 1e-30
    symbol, sample = np.nonzero(powers > limits[:, None])
    impulses = np.zeros_like(residual)
    if len(symbol):
        hits = residual[symbol, :, sample].astype(complex)
        values, vectors = np.linalg.eigh(hits.T @ hits.conj() / len(hits))
        shares = np.maximum(1 - levels[symbol, None] / np.maximum(values, 1e-30), 0)
        impulses[symbol, :, sample] = ((hits @ vectors.conj()) * shares) @ vectors.T
    return impulses, len(symbol) / powers.size
