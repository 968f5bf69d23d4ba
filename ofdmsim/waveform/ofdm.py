"""Between subcarriers and samples. DFTs are unitary, and subcarrier index 0 is n = -N/2."""

import numpy as np
from scipy import fft

from ofdmsim.arrays import ComplexArray, RealArray


def to_samples(subcarriers: ComplexArray) -> ComplexArray:
    """s[q] = N^-0.5 sum_n x[n] exp(j 2 pi n q / N), along the last axis."""
    samples: ComplexArray = fft.ifft(subcarriers, norm="ortho")
    samples[..., 1::2] *= -1
    return samples


def to_subcarriers(samples: ComplexArray) -> ComplexArray:
    """The inverse of `to_samples`."""
    return np.asarray(fft.fftshift(fft.fft(samples, norm="ortho"), axes=-1))


def delay_signatures(delays: RealArray, subcarriers: int) -> ComplexArray:
    """exp(-j 2 pi n tau / N) for delays (...) in samples: (..., subcarrier)."""
    frequency = np.arange(subcarriers) / subcarriers - 0.5
    return np.asarray(np.exp(-2j * np.pi * delays[..., None] * frequency))


def cfo_ramp(cfo: RealArray, samples: int) -> ComplexArray:
    """exp(j 2 pi nu q / N) for offsets (...) in subcarrier spacings: (..., sample)."""
    steps = np.empty((*np.shape(cfo), samples), complex)
    steps[...] = np.exp(2j * np.pi / samples * np.asarray(cfo))[..., None]
    steps[..., 0] = 1
    return np.cumprod(steps, axis=-1, out=steps)  # several times faster than N exponentials
