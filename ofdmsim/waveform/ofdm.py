"""Between subcarriers and samples. DFTs are unitary, and subcarrier index 0 is n = -N/2."""

from functools import cache, lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import Array, ComplexArray, RealArray


def to_samples(subcarriers: ComplexArray) -> ComplexArray:
    """s[q] = N^-0.5 sum_n x[n] exp(j 2 pi n q / N), along the last axis."""
    samples = sum_tones(np.array(subcarriers, complex, order="C"))
    samples *= centring(samples.shape[-1])
    return samples


def to_subcarriers(samples: ComplexArray) -> ComplexArray:
    """The inverse of `to_samples`."""
    rows = (samples * centring(samples.shape[-1])).reshape(-1, samples.shape[-1])
    return np.fft.fft(rows, out=rows).reshape(samples.shape)


def phase_ramp(cycles: float, count: int) -> ComplexArray:
    """exp(j 2 pi cycles n) for n below `count`, as the product of a coarse ramp and a fine one."""
    fine = np.exp(2j * np.pi * cycles * np.arange(min(count, 64)))
    coarse = np.exp(2j * np.pi * cycles * np.arange(0, count, 64))
    return np.asarray(np.outer(coarse, fine).ravel()[:count])


def oversample(subcarriers: ComplexArray, factor: int) -> ComplexArray:
    """`to_samples` at a higher rate. It is unitary, so each sample has 1 / factor of the power."""
    margin = (factor - 1) * subcarriers.shape[-1] // 2
    return to_samples(np.pad(subcarriers, [(0, 0)] * (subcarriers.ndim - 1) + [(margin, margin)]))


def with_prefixes(symbols: ComplexArray, cyclic_prefix: int) -> ComplexArray:
    """(symbol, tx, subcarrier) gives the stream that is sent: (tx, sample)."""
    times = np.arange(-cyclic_prefix, symbols.shape[-1])
    samples = to_samples(symbols.swapaxes(0, 1)).take(times, -1, mode="wrap")
    return samples.reshape(len(samples), -1)


def sum_tones(temporary: ComplexArray) -> ComplexArray:
    """`to_samples` before its `centring`, for the hot paths. It may overwrite its argument."""
    if temporary.dtype == np.complex64:  # for which scipy's transform is the faster
        return np.asarray(scipy.fft.ifft(temporary, norm="forward", overwrite_x=True))
    rows: Array = temporary.reshape(-1, temporary.shape[-1])  # numpy vectorises over one axis only
    return np.fft.ifft(rows, norm="forward", out=rows).reshape(temporary.shape)


@cache
def centring(size: int) -> ComplexArray:
    """(-1)^q / sqrt(N): on the samples, it makes a plain DFT unitary and centres its band."""
    return np.resize(np.array([1, -1], complex) / size**0.5, size)


def subcarrier_frequencies(size: int) -> RealArray:
    """n / N, in cycles per sample from the carrier: (subcarrier,)."""
    return np.arange(size) / size - 0.5


def delay_signatures(delays: RealArray, subcarriers: int) -> ComplexArray:
    """exp(-j 2 pi n tau / N) for delays (...) in samples: (..., subcarrier)."""
    frequency = subcarrier_frequencies(subcarriers)
    return np.asarray(np.exp(-2j * np.pi * delays[..., None] * frequency))


def cfo_ramp(cfo: RealArray, samples: int) -> ComplexArray:
    """exp(j 2 pi nu q / N) for offsets (...) in subcarrier spacings: (..., sample)."""
    steps = np.empty((*np.shape(cfo), samples), complex)
    steps[...] = np.exp(2j * np.pi / samples * np.asarray(cfo))[..., None]
    steps[..., 0] = 1
    return np.cumprod(steps, axis=-1, out=steps)  # several times faster than N exponentials


def derotate(samples: ComplexArray, cfo: RealArray) -> ComplexArray:
    """Undo offsets (...) within a symbol's samples (..., sample)."""
    return samples * cfo_ramp(-cfo, samples.shape[-1]) if cfo.any() else samples


@lru_cache(maxsize=8)
def fixed_signatures(delays: tuple[float, ...], size: int) -> ComplexArray:
    """`delay_signatures` of a profile, which every trial asks for. Not to be written to."""
    return delay_signatures(np.array(delays), size)
