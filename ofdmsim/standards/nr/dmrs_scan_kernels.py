"""The one loop that sees every resource element of a scan."""

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.compiled import compiled

_TINY = np.float32(1e-18)


@compiled
def lag_products(cells: Array, lag: int, row: Array, products: Array, energies: Array) -> None:
    """Of `cells` (window, DM-RS symbol, rx, subcarrier), summed over the antennas.

    Each is divided by the root of its size, so that no spur drowns the rest. `products` is
    (residue, window, DM-RS symbol, subcarrier // period), `energies` (window, subcarrier) gets
    their running power, and `row` (2, subcarrier) is room to work in.
    """
    period, width = len(products), row.shape[1]
    real, imaginary = row[0], row[1]
    for window in range(len(cells)):
        energy = energies[window, 1:]
        for symbol in range(cells.shape[1]):
            row[:] = 0
            for rx in range(cells.shape[2]):
                low, high = cells[window, symbol, rx], cells[window, symbol, rx, lag:]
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
