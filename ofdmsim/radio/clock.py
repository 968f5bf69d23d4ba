"""Sampling frequency offset: a clock that is fast by the fraction `error` delays every path."""

from collections.abc import Iterator

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import subcarrier_frequencies


def drift(error: float, waveform: Waveform) -> RealArray:
    """The delay in the middle of each symbol's window, in samples. It is 0 at the first sample."""
    return error * (waveform.symbol_samples * np.arange(waveform.symbols) + _middle(waveform))


def within_symbol(
    error: float, waveform: Waveform, tolerance: float
) -> Iterator[tuple[ComplexArray, RealArray]]:
    """The drift within a window, as a Taylor series about its middle.

    Each term from the first order on is `in_time` (sample,) times the channel's output for the
    symbols scaled by `weights` (subcarrier,). Yields (weights, in_time) until they are negligible.
    """
    size, order = waveform.subcarriers, 1
    slopes = -2j * np.pi * subcarrier_frequencies(size)
    delays = error * (np.arange(size) - _middle(waveform))
    weights, in_time = slopes, delays
    while abs(weights).max() * abs(in_time).max() > tolerance:
        yield weights, in_time
        order += 1
        weights, in_time = weights * slopes, in_time * delays / order


def interference(error: float, waveform: Waveform) -> float:
    """The mean ICI over the signal: subcarrier n is shifted by `error` n spacings."""
    offsets = error * (waveform.band - waveform.subcarriers // 2)
    return float(np.mean(1 - power(np.sinc(offsets))))


def _middle(waveform: Waveform) -> float:
    return (waveform.subcarriers - 1) / 2
