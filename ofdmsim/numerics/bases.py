"""Bases for a function over a window of samples, and fast sums of tones.

A basis is a real array (term, sample) whose rows are orthogonal with unit mean square, so a
coefficient's power is the power that its term adds to the function.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray

Correlation = Callable[[RealArray], RealArray]  # of the lag in samples
ROUNDING = 1e-12
_FEW, _SHORT = 100, 16  # up to so many tones, or instants, are summed directly
_HALF_WIDTH = 15  # grid points on each side of a tone: an error near 1e-14 at twofold oversampling


@lru_cache(maxsize=32)
def polynomials(terms: int, samples: int) -> RealArray:
    """Discrete orthogonal polynomials of rising degree; the first is the constant 1."""
    time = np.linspace(-1, 1, samples)
    basis = _orthonormalise(np.polynomial.legendre.legvander(time, terms - 1).T)
    basis.flags.writeable = False
    return basis


@lru_cache(maxsize=32)
def interpolation_nodes(terms: int, samples: int) -> tuple[RealArray, RealArray]:
    """A few instants, in samples, and a matrix (node, term) for a smooth function's values there.

    It gives the function's coefficients on `polynomials`, without evaluating every sample.
    """
    count, chebyshev = terms + 4, np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(count)
    at_samples = chebyshev.chebvander(np.linspace(-1, 1, samples), count - 1)
    projected = at_samples.T @ polynomials(terms, samples).T / samples
    matrix = np.linalg.solve(chebyshev.chebvander(nodes, count - 1).T, projected)
    return (nodes + 1) * (samples - 1) / 2, matrix


def exponentials(terms: int, samples: int, spacing: float) -> RealArray:
    """The span of complex exponentials `spacing` cycles per window apart, centred on zero.

    Products of powers of the half-angle's sine and cosine span the same space. They are real,
    and they turn into polynomials as the spacing vanishes, where exponentials would coincide.
    """
    time = (np.arange(samples) - (samples - 1) / 2) / samples
    sine, cosine = time * np.sinc(spacing * time), np.cos(np.pi * spacing * time)
    degree = np.arange(terms)[:, None]
    return _orthonormalise(sine**degree * cosine ** (terms - 1 - degree))


def eigenfunctions(terms: int, samples: int, correlation: Correlation, cycles: float) -> RealArray:
    """The leading eigenvectors of a process band-limited to `cycles` per window."""
    smooth = polynomials(min(samples, max(terms, polynomial_terms(cycles))), samples)
    _, vectors = np.linalg.eigh(coefficient_covariance(smooth, correlation))
    return np.asarray(vectors[:, ::-1][:, :terms].T @ smooth)


def polynomial_terms(cycles: float, tolerance: float = ROUNDING) -> int:
    """How many polynomials match a tone of `cycles` per window, and of amplitude 1."""
    terms, size = 1, np.pi * cycles
    while size > tolerance:  # the size of the next Legendre coefficient
        terms += 1
        size *= np.pi * cycles / (2 * terms - 1)
    return terms


def coefficient_covariance(basis: RealArray, correlation: Correlation) -> RealArray:
    """E[c c'^H] for two windows whose samples q and q' correlate as `correlation(q - q')`."""
    samples = basis.shape[1]
    lags = np.fft.fftfreq(2 * samples, 1 / (2 * samples))
    spectra = np.fft.rfft(basis, 2 * samples) * np.fft.rfft(correlation(lags))
    return np.asarray(basis @ np.fft.irfft(spectra)[:, :samples].T / samples**2)


def project(values: Array, basis: RealArray) -> Array:
    """Least-squares coefficients (..., term) of (..., sample), on any independent rows."""
    return np.asarray(values @ np.linalg.pinv(basis))


def _orthonormalise(rows: RealArray) -> RealArray:
    columns, triangle = np.linalg.qr(rows.T)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return np.ascontiguousarray((columns * signs).T * np.sqrt(rows.shape[1]))


def orthogonalise(basis: Array) -> tuple[Array, RealArray]:
    """Any basis (term, sample) as `mixture @ rows`, with real orthogonal rows of unit mean square.

    The rows depend only on what the basis spans. They begin with what is nearest to a constant,
    then to a slope, and so on. Terms that add nothing are dropped.
    """
    size = basis.shape[1]
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    unit = basis / np.where(lengths > 0, lengths, 1)
    _, singular, rows = np.linalg.svd(np.vstack([unit.real, unit.imag]), full_matrices=False)
    rank = np.count_nonzero(singular > 10 * np.finfo(unit.dtype).eps * singular[0])
    rows = np.sqrt(size) * rows[: max(1, rank)].astype(float)
    rows = np.linalg.qr(rows @ polynomials(len(rows), size).T).Q.T @ rows
    return basis @ rows.T / size, rows


class ToneSum:
    """y[k] = sum_i a[i] exp(j w[i] k) for k < count, exact to rounding: a type 1 non-uniform FFT.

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
