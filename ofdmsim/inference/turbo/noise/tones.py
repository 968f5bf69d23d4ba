"""Narrowband interferers and a DC offset: each has one frequency, and one gain at each antenna.

A tone's phase advance from symbol to symbol is fitted separately from its frequency. So the fit
stays coherent even if each symbol has been rotated on its own, as in a recording.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, contract, power
from ofdmsim.inference.turbo import constants
from ofdmsim.waveform.ofdm import centring

_REACH = 6  # subcarriers on each side, over which the median is taken
_FRACTIONS = np.linspace(-0.6, 0.6, 7)  # of a subcarrier: the first grid around a peak
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Tones:
    samples: ComplexArray  # (symbol, rx, sample): their sum
    frequencies: tuple[float, ...]  # in subcarriers from the carrier, in the order found
    powers: tuple[float, ...]  # of a sample


def find_tones(residual: ComplexArray, pilot_errors: RealArray) -> Tones | None:
    """In the residual (symbol, rx, sample), strongest first.

    Pilots that repeat are tones too, so `pilot_errors` (symbol, subcarrier) gives the power that
    the channel's error may leave of them.
    """
    remaining, frequencies, found, size = residual, [], [], residual.shape[-1]
    for _ in range(constants.MOST_TONES):
        spectra = scipy.fft.fft(
            remaining * centring(size).astype(remaining.dtype), overwrite_x=True
        )
        powers = power(spectra).sum(axis=1) / remaining.shape[1]
        # A symbol whose data are not yet cancelled counts for less.
        weights = 1 / (np.minimum(powers, powers.mean(axis=1)[:, None]).mean(axis=1) + 1e-20)
        weights = (weights / weights.sum()).astype(np.float32)
        spectrum = weights @ powers
        around = np.sort(spectrum[_neighbours(size)], axis=1)[:, _REACH]
        peaks = spectrum > constants.TONE_PEAK * (around + weights @ pilot_errors)
        if not peaks.any():
            break
        strongest = int((spectrum * peaks).argmax()) - size // 2
        if (tone := _fit(remaining, weights, strongest)) is None:
            break
        samples, frequency = tone
        remaining = remaining - samples
        frequencies.append(frequency)
        found.append(float(power(samples[0, :, 0]).mean()))
    return Tones(residual - remaining, tuple(frequencies), tuple(found)) if frequencies else None


@cache
def _neighbours(size: int) -> IntArray:
    return (np.arange(size)[:, None] + np.arange(-_REACH, _REACH + 1)) % size


def _fit(samples: ComplexArray, weights: RealArray, near: int) -> tuple[ComplexArray, float] | None:
    """The samples and frequency of the tone `near` a subcarrier; None if it is not significant.

    A grid search over the frequency and the phase advance is refined by Newton's method. The test
    compares the energy that is coherent across the symbols with the rest.
    """
    count, _, size = samples.shape
    within = (np.arange(size) - (size - 1) / 2) / size
    across = np.arange(count) - weights @ np.arange(count)

    def mixed(frequencies: RealArray, envelopes: RealArray | float = 1.0) -> ComplexArray:
        filters = np.exp(-2j * np.pi * np.outer(within, frequencies)) * envelopes / size
        return contract(samples, filters.astype(samples.dtype))

    grid = scipy.fft.fft(mixed(near + _FRACTIONS) * weights[:, None, None], 8 * count, axis=0)
    turn, fraction = np.unravel_index(power(grid).sum(axis=1).argmax(), grid[:, 0].shape)
    frequency, advance = near + _FRACTIONS[fraction], turn / len(grid)
    for step in range(_NEWTON_STEPS + 1):
        both = mixed(np.array([frequency]), np.stack([np.ones(size), within], axis=1))
        level, moment = np.moveaxis(
            both * np.exp(-2j * np.pi * advance * across)[:, None, None], 2, 0
        )
        gains = weights @ level
        energy = float(power(gains).sum()) + 1e-30
        if step < _NEWTON_STEPS:
            frequency += np.vdot(gains, weights @ moment).imag / (2 * np.pi * within.var() * energy)
            spread = weights @ across**2 + 1e-30
            advance += np.vdot(gains, weights * across @ level).imag / (2 * np.pi * spread * energy)
    rest = float(weights @ power(level - gains).sum(axis=1)) + 1e-9 * energy
    if (1 / (weights @ weights) - 1) * np.log1p(energy / rest) < constants.FALSE_ALARM_NATS:
        return None
    phases = np.outer(np.exp(2j * np.pi * advance * across), gains).astype(samples.dtype)
    shape = np.exp(2j * np.pi * frequency * within).astype(samples.dtype)
    return phases[..., None] * shape, float(frequency)
