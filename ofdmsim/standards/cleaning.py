"""Tone cancellation and impulse blanking, ahead of the search (docs/recordings.md).

A piece is one FFT length of the standard.
"""

from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.standards.air import Samples
from ofdmsim.waveform.ofdm import phase_ramp

_SEGMENT = 2**18  # samples that are cleaned together
_PIECES = 128  # over which a tone's gain is averaged: its notch is about 1/128 subcarrier wide
_LONGEST_FFT = 2**15
_FEWEST_PIECES, _MOST_TONES = 16, 6
_TONE = 30.0  # a bin's power over its neighbours' median; noise exceeds it once in 10^9
_NEIGHBOURS = 64  # bins that share one estimate of the noise floor
# A periodic signal has many spectral lines. So of more than 24, only those count as tones that
# have 4 times the power of the 25th.
_LINES, _ABOVE_LINES = 24, 4.0
_IMPULSE = 20.0  # a sample's power over the mean of the pieces beside it


class Cleaned:
    """`Samples` without tones and impulses. They do not depend on the order of reading."""

    def __init__(self, samples: Samples, piece: int) -> None:
        self._samples, self._piece, self.count = samples, piece, samples.count
        self._span = piece * min(_PIECES, _SEGMENT // 2 // piece, self.count // piece)
        self._length = _SEGMENT // piece * piece
        self._segment = lru_cache(maxsize=3)(self._clean)

    def read(self, start: int, count: int) -> ComplexArray:
        first, stop = max(start, 0), min(start + count, self.count)
        if first >= stop or self._span < _FEWEST_PIECES * self._piece:
            return self._samples.read(start, count)
        parts = [
            self._segment(origin)[:, max(0, first - origin) : stop - origin]
            for origin in range(first - first % self._length, stop, self._length)
        ]
        whole = parts[0] if len(parts) == 1 else np.hstack(parts)
        if stop - first == count:
            return whole
        return np.pad(whole, [(0, 0), (first - start, start + count - stop)])

    def _clean(self, origin: int) -> ComplexArray:
        piece, span = self._piece, self._span
        first = max(0, min(origin - span // 2, self.count - span))
        stop = min(self.count, origin + self._length + span // 2)
        samples = self._samples.read(first, stop - first)
        if not (scale := float(np.abs(samples.view(np.float32)[:, ::61]).max())):
            return samples[:, origin - first :][:, : self._length]
        seen = min(span, _LONGEST_FFT)
        for frequency in find_tones(samples[:, (samples.shape[1] - seen) // 2 :][:, :seen] / scale):
            samples = samples - scale * _tone(samples / scale, frequency, piece, span // piece)
        _blank_impulses(samples, piece, scale)
        samples.flags.writeable = False
        return samples[:, origin - first :][:, : self._length]


def find_tones(samples: ComplexArray) -> list[float]:
    """Their frequencies in cycles per sample, strongest first. DC is left to the search."""
    size = samples.shape[1]
    taper = np.sin(np.float32(np.pi / size) * np.arange(size, dtype=np.float32)) ** 2
    centred = samples - (samples * taper).sum(axis=1, keepdims=True) / taper.sum()
    spectra = power(scipy.fft.fft(centred * taper, overwrite_x=True))
    groups = np.pad(spectra, [(0, 0), (0, -size % _NEIGHBOURS)], "wrap").reshape(
        len(samples), -1, _NEIGHBOURS
    )
    floors = np.sort(groups)[..., _NEIGHBOURS // 2] + 1e-10 * spectra.max() + 1e-30
    floors = scipy.ndimage.maximum_filter1d(floors, 3, mode="wrap")  # at the edge of a band
    spectrum = (spectra / floors.repeat(_NEIGHBOURS, axis=1)[:, :size]).max(axis=0)
    peaks = np.flatnonzero(spectrum > _TONE)
    peaks = peaks[
        (spectrum[peaks] >= spectrum[peaks - 1]) & (spectrum[peaks] > spectrum[(peaks + 1) % size])
    ]
    levels = spectra.sum(axis=0)
    peaks = peaks[np.argsort(-levels[peaks])]
    if len(peaks) > _LINES:
        peaks = peaks[levels[peaks] > _ABOVE_LINES * levels[peaks[_LINES]]]
    # Interpolate each peak between bins, by the formula for a Hann window.
    below, at, above = np.sqrt(levels[np.add.outer([-1, 0, 1], peaks[:_MOST_TONES]) % size])
    places = peaks[:_MOST_TONES] + 2 * (above - below) / (below + 2 * at + above)
    return [float(place) / size for place in places]


def _tone(samples: ComplexArray, frequency: float, piece: int, pieces: int) -> ComplexArray:
    """Estimate a tone. Its gain is a moving average, weighted towards the quiet pieces."""
    count = samples.shape[1]
    carrier = phase_ramp(frequency, count).astype(np.complex64)
    mixed = (samples * carrier.conj())[:, : count // piece * piece].reshape(len(samples), -1, piece)
    means = mixed.mean(axis=-1, dtype=complex)
    spreads = power(mixed - means[..., None].astype(np.complex64)).mean(axis=-1, dtype=float)
    weights = 1 / (spreads + 1e-2 * np.median(spreads) + 1e-30)
    window = np.hanning(pieces | 1)

    def averaged(values: ComplexArray | RealArray) -> ComplexArray:
        return np.asarray(scipy.ndimage.convolve1d(values, window, mode="constant"))

    gains = (averaged(weights * means) / averaged(weights)).astype(np.complex64)
    gains = np.pad(gains, [(0, 0), (0, 1)], mode="edge").repeat(piece, axis=1)
    return np.asarray(gains[:, :count] * carrier)


def _blank_impulses(samples: ComplexArray, piece: int, scale: float) -> None:
    """In place. A sample that is hit takes the mean of the piece before, which holds any DC."""
    whole = samples[:, : samples.shape[1] // piece * piece].reshape(len(samples), -1, piece)
    parts = whole.view(np.float32)
    parts = parts if 1e-15 < scale < 1e15 else parts / np.float32(scale)
    levels = np.einsum("rpn,rpn->rp", parts, parts) / piece
    around = np.pad(levels, [(0, 0), (1, 1)], mode="reflect")
    limits = _IMPULSE * np.maximum(around[:, :-2], around[:, 2:])
    # Only a piece that is louder than a neighbour by an impulse's energy is searched.
    rx, loud = np.nonzero(piece * (levels - np.minimum(around[:, :-2], around[:, 2:])) > limits)
    hit, place = np.nonzero(power(parts[rx, loud].view(np.complex64)) > limits[rx, loud, None])
    rx, loud = rx[hit], loud[hit]
    samples[rx, loud * piece + place] = whole[rx, abs(loud - 1)].mean(axis=-1)
