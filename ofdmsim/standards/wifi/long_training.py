"""The second stage of the search: the long training confirms a packet, and times it."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import power
from ofdmsim.standards.air import Samples
from ofdmsim.standards.alignment import Tuned, dc_offset
from ofdmsim.standards.timing import Timing, place_window
from ofdmsim.standards.wifi.grid import LONG, PREFIX, SHORT_SAMPLES, SIZE, on_band
from ofdmsim.waveform.ofdm import to_samples

_FIRST_PERIOD = SHORT_SAMPLES + 2 * PREFIX  # from the packet's start
_TIMING_ERROR = 112  # samples by which the first stage may be wrong
_TRANSFORM = 512
_MATCHED = np.fft.fft(to_samples(on_band(LONG)) / np.sqrt(len(LONG)), _TRANSFORM).conj()
_WIDTH = 8  # delays that are summed
_LEAST_SHARE = 0.22  # of the energy that is the long training; at an SNR of -2 dB it is 0.4
_PATH_FLOOR = 4.0  # times the noise in a delay


@dataclass(frozen=True)
class Synchronised:
    tuned: Tuned  # its origin is the packet's start, as the symbols' windows have it
    timing: Timing
    share: float  # of the energy, that is the long training


def confirm(samples: Samples, near: int, frequency: float) -> Synchronised | None:
    """Both periods must correlate with the sequence; their phase difference refines the CFO."""
    origin, delays = near + _FIRST_PERIOD - _TIMING_ERROR, 2 * _TIMING_ERROR + PREFIX
    dc = dc_offset(samples.read(near + SIZE, 6 * SIZE))
    stretch = Tuned(samples, origin, dc, frequency).read(0, delays + 2 * SIZE)
    matched = np.fft.ifft(np.fft.fft(stretch, _TRANSFORM) * _MATCHED)
    first, second = matched[:, :delays], matched[:, SIZE : SIZE + delays]
    products = (second * first.conj()).sum(axis=0)
    sums = np.convolve(products, np.ones(_WIDTH), "same")
    energies = np.convolve(power(stretch).sum(axis=0), np.ones(SIZE), "valid")
    larger = np.maximum(energies[:delays], energies[SIZE : SIZE + delays])
    shares = np.abs(sums) / (larger + 1e-200)
    peak = int(shares.argmax())
    if shares[peak] < _LEAST_SHARE:
        return None

    low = max(0, peak - 3 * PREFIX // 2)
    around = slice(low, peak + 3 * PREFIX // 2)
    profile = power(first[:, around] + second[:, around] * np.exp(-1j * np.angle(sums[peak])))
    profile = profile.sum(axis=0)
    floor = min(_PATH_FLOOR * np.median(profile), profile.max() / 2)
    profile = np.maximum(profile - floor, 0)
    phase = np.angle(products[around] @ np.minimum(profile / floor, 1)) if floor else 0.0
    timing = place_window(profile, PREFIX)
    origin += low + timing.start - _FIRST_PERIOD
    frequency += float(phase) / (2 * np.pi * SIZE)
    return Synchronised(Tuned(samples, origin, dc, frequency), timing, float(shares[peak]))
