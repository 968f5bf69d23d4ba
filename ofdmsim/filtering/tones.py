"""Sums of tones at arbitrary frequencies, in near-linear time (a type 1 non-uniform FFT)."""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray

_FEW, _SHORT = 100, 16  # up to so many tones, or instants, are summed directly
_HALF_WIDTH = 15  # grid points on each side of a tone: an error near 1e-14 at twofold oversampling


class ToneSum:
    """y[k] = sum_i a[i] exp(j w[i] k) for k = 0..count-1, exact to rounding error.

    Each tone is smeared over a regular grid by a Gaussian, one FFT sums the grid, and a division
    undoes the smearing. A few tones, or a few instants, are cheaper to sum directly.
    """

    def __init__(self, frequencies: RealArray, count: int) -> None:
        self._direct = None
        if len(frequencies) <= _FEW or count <= _SHORT:
            self._direct = np.exp(1j * np.outer(np.arange(count), frequencies))
            return
        size = scipy.fft.next_fast_len(max(2 * count, 4 * _HALF_WIDTH))
        spread = _HALF_WIDTH / (3 * np.pi)
        position = frequencies * size / (2 * np.pi)
        nodes = np.round(position).astype(int) + np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)[:, None]
        centre = count // 2
        weights = np.exp(1j * frequencies * centre - (nodes - position) ** 2 / (4 * spread))
        tones = np.broadcast_to(np.arange(len(frequencies)), nodes.shape)
        self._smear = scipy.sparse.csr_array(
            (weights.ravel(), (nodes.ravel() % size, tones.ravel())), (size, len(frequencies))
        )
        self._times = np.arange(count) - centre
        window = np.exp(-spread * (2 * np.pi * self._times / size) ** 2)
        self._undo = 1 / (window * np.sqrt(4 * np.pi * spread))

    def __call__(self, amplitudes: ComplexArray) -> ComplexArray:
        """(tone, ...) gives (time, ...)."""
        if self._direct is not None:
            return np.tensordot(self._direct, amplitudes, 1)
        grid = self._smear @ amplitudes.reshape(len(amplitudes), -1)
        sums = scipy.fft.ifft(grid, axis=0, norm="forward", overwrite_x=True)[self._times]
        sums *= self._undo[:, None]
        return np.asarray(sums).reshape(-1, *amplitudes.shape[1:])
