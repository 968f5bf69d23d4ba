"""The compiled loops that see every sample of a recording, or every hypothesis of a search."""

import numpy as np

from ofdmsim.numerics.arrays import Array
from ofdmsim.numerics.compiled import compiled

_PERIOD = 16  # of 802.11's short training
_TINY = np.float32(1e-18)


@compiled
def weigh_neighbours(
    real: Array, imaginary: Array, filters: Array, first: float, step: float, result: Array
) -> None:
    """Polyphase interpolation at the times first + step n, with `filters` (phase, tap)."""
    phases, taps = filters.shape
    for index in range(len(result)):
        time = first + step * index
        start = int(time)
        weights = filters[int((time - start) * (phases - 1) + 0.5)]
        near_real, near_imaginary = real[start : start + taps], imaginary[start : start + taps]
        real_sum = imaginary_sum = real.dtype.type(0)
        for tap in range(taps):
            real_sum += weights[tap] * near_real[tap]
            imaginary_sum += weights[tap] * near_imaginary[tap]
        result[index] = complex(real_sum, imaginary_sum)


@compiled
def add_correlations(samples: Array, recent: Array, correlations: Array) -> None:
    """Add to `correlations` (lag - 1, period) each period's correlation with an earlier one.

    Each period loses its mean and is scaled to unit energy, so neither a DC offset nor a change of
    gain matters. `recent` (4, real or imaginary, 16) holds the last ones, and starts as zeros.
    """
    for period in range(correlations.shape[1]):
        own, now = samples[_PERIOD * period : _PERIOD * (period + 1)], recent[period & 3]
        real_sum = imaginary_sum = 0.0
        for n in range(len(own)):
            now[0, n], now[1, n] = own[n].real, own[n].imag
            real_sum += now[0, n]
            imaginary_sum += now[1, n]
        energy = 1e-200 + 1e-14 * (real_sum**2 + imaginary_sum**2)
        for n in range(len(own)):
            now[0, n] -= real_sum / _PERIOD
            now[1, n] -= imaginary_sum / _PERIOD
            energy += now[0, n] ** 2 + now[1, n] ** 2
        scale = 1 / energy**0.5
        for n in range(len(own)):
            now[0, n] *= scale
            now[1, n] *= scale
        for lag in range(1, len(correlations) + 1):
            then, real, imaginary = recent[(period - lag) & 3], 0.0, 0.0
            for n in range(len(own)):
                real += now[0, n] * then[0, n] + now[1, n] * then[1, n]
                imaginary += now[1, n] * then[0, n] - now[0, n] * then[1, n]
            correlations[lag - 1, period] += complex(real, imaginary)


@compiled
def lag_products(elements: Array, lag: int, row: Array, products: Array, energies: Array) -> None:
    """Of `elements` (window, DM-RS symbol, rx, subcarrier), summed over the antennas.

    Each is divided by the root of its size, so that no spur drowns the rest. `products` is
    (residue, window, DM-RS symbol, subcarrier // period), `energies` (window, subcarrier) gets
    their running power, and `row` (2, subcarrier) is room to work in.
    """
    period, width = len(products), row.shape[1]
    real, imaginary = row[0], row[1]
    for window in range(len(elements)):
        energy = energies[window, 1:]
        for symbol in range(elements.shape[1]):
            row[:] = 0
            for rx in range(elements.shape[2]):
                low, high = elements[window, symbol, rx], elements[window, symbol, rx, lag:]
                for n in range(width):
                    real[n] += high[n].real * low[n].real + high[n].imag * low[n].imag
                    imaginary[n] += high[n].imag * low[n].real - high[n].real * low[n].imag
            for n in range(width):
                size = np.sqrt(real[n] * real[n] + imaginary[n] * imaginary[n]) + _TINY
                scale = np.float32(1) / np.sqrt(size)
                energy[n] += size
                real[n] *= scale
                imaginary[n] *= scale
            for residue in range(period):
                own = products[residue, window, symbol]
                for column in range((width - residue + period - 1) // period):
                    n = residue + period * column
                    own[column] = complex(real[n], imaginary[n])
        for n in range(1, width):
            energy[n] += energy[n - 1]


@compiled
def add_at_shifts(part: Array, shifts: Array, sums: Array) -> None:
    """`part` (window, shift and slot) holds these `shifts` of `sums` (window, shift, slot)."""
    slots = sums.shape[2]
    for window in range(len(sums)):
        for index in range(len(shifts)):
            for slot in range(slots):
                sums[window, shifts[index], slot] += part[window, index * slots + slot]


@compiled
def add_scores(sums: Array, energies: Array, scores: Array) -> None:
    """Each sum's power, over the energy of the subcarriers that its shift takes in."""
    shifts = sums.shape[1]
    for window in range(len(sums)):
        running = energies[window]
        for shift in range(shifts):
            energy = running[shift - shifts] - running[shift] + 1e-9 * running[-1]
            scale = np.float32(1 / energy)
            for slot in range(sums.shape[2]):
                value = sums[window, shift, slot]
                scores[window, shift, slot] += (value.real**2 + value.imag**2) * scale
