"""The loops that see every resource element of a scan, and every hypothesis."""

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.compiled import compiled

_TINY = np.float32(1e-18)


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
