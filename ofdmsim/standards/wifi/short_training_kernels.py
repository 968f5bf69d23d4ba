"""The one loop that sees every sample of a search."""

from ofdmsim.arrays import Array
from ofdmsim.compiled import compiled

_PERIOD = 16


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
