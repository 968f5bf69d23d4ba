"""A file's Doppler spectrum, gathered block by block. Frequencies are in cycles per time step."""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.files.forms import LONGEST_BLOCK

_GRID = 0.5 * np.linspace(0, 1, 768) ** 2  # finest where slow fading lies
_TIE_BREAK = 0.1


class Autocorrelation:
    """The autocorrelation of the gains over time.

    A record may be shorter than one Doppler cycle, which no periodogram resolves. So lines of
    non-negative power are fitted to the autocorrelation.
    """

    def __init__(self) -> None:
        self._products, self._energies = np.zeros((2, LONGEST_BLOCK))

    def add(self, gains: ComplexArray) -> None:
        """(..., time)"""
        steps = gains.shape[-1]
        rows = gains.reshape(-1, steps)
        taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) ** 2  # abrupt ends would leak
        periodogram = power(scipy.fft.fft(rows * taper, 2 * steps)).sum(axis=0)
        self._products[:steps] += scipy.fft.ifft(periodogram)[:steps].real
        # Each lag is scaled by the energy of the very samples that it pairs.
        paired = np.correlate(power(rows).sum(axis=0) * taper, taper, "full")
        self._energies[:steps] += (paired + paired[::-1])[steps - 1 :] / 2

    def lines(self) -> tuple[RealArray, RealArray]:
        """Frequencies and their shares of the power, by weighted non-negative least squares."""
        lags = np.flatnonzero(self._energies[: LONGEST_BLOCK // 2] > 1e-9 * self._energies[0])
        if len(lags) == 1:
            return np.zeros(1), np.ones(1)
        measured = self._products[lags] / self._energies[lags]
        # A lag's sampling error grows with the change that it sees, and as its pairs get fewer.
        errors = np.maximum.accumulate(1 - measured) + 1e-9
        errors *= np.sqrt(self._energies[0] / self._energies[lags])
        errors[0] = errors[1] / 10
        tones = np.cos(2 * np.pi * np.outer(lags, _GRID)) / errors[:, None]
        # Few lags fit many spectra. The last row prefers the narrowest.
        system = np.vstack([tones, _TIE_BREAK * (2 * _GRID) ** 4])
        # Not `nnls`: up to SciPy 1.14 it squares the condition number, which reaches 1e15 here.
        wanted = np.r_[measured / errors, 0]
        powers = scipy.optimize.lsq_linear(system, wanted, (0, np.inf), "bvls").x
        return _GRID[powers > 0], powers[powers > 0] / powers.sum()


class Shifts:
    """The Doppler spectrum of rays that state their shifts, from 0 to 0.5."""

    def __init__(self) -> None:
        self._powers, self._moments = np.zeros((2, len(_GRID) + 1))

    def add(self, shifts: RealArray, powers: RealArray) -> None:
        shifts, powers = (part.ravel() for part in np.broadcast_arrays(np.abs(shifts), powers))
        line = np.searchsorted(_GRID, shifts)
        self._powers += np.bincount(line, powers, len(self._powers))
        self._moments += np.bincount(line, powers * shifts, len(self._powers))

    def lines(self) -> tuple[RealArray, RealArray]:
        used = self._powers > 0
        return self._moments[used] / self._powers[used], self._powers[used] / self._powers.sum()


def band_edge(frequencies: RealArray, powers: RealArray, beyond: float) -> float:
    """The lowest of the ascending `frequencies` with at most `beyond` of the power above it."""
    return float(frequencies[np.argmax(1 - np.cumsum(powers) <= beyond)])
