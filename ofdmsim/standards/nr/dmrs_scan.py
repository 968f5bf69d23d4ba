"""The first stage of the search: likely starts, slot numbers and offsets, all in one product.

This is differential correlation in frequency. A DM-RS element times the conjugate of one a few
subcarriers away is free of the channel's phase and of the ports' cover codes, and a timing error
only rotates it. So a few FFT windows per symbol suffice, and each is correlated with every slot's
products at every integer CFO (a shift). Every other window is tuned half a subcarrier higher, so
that together they cover time and frequency like a chequerboard.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.standards.alignment import Tuned, whitening_combiners
from ofdmsim.standards.nr.dmrs import SLOT_SYMBOLS
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.waveform.ofdm import phase_ramp

REACH = 12  # subcarriers: the largest offset that is looked for
_HOPS = 4  # windows per FFT length
_APART = 3  # the least distance between two candidates, in windows
_PER_SLOT = 3  # the most candidates in a slot's length
_FALSE_ALARM = 5e-5  # of one window, slot and shift in noise
_PRODUCTS, _MOST_LAGS = 720, 6  # lags are added until subcarriers times lags reach _PRODUCTS
_WHITENED_TOGETHER = 8  # windows that share one spatial whitening
_AT_ONCE = 256  # windows


@dataclass(frozen=True)
class Candidate:
    near: int  # the start of its first DM-RS symbol's window, to within half an FFT length
    slot: int
    cfo: float  # in subcarriers, rounded to a half
    score: float = 0.0


@dataclass(frozen=True)
class Scan:
    slots: Slots

    @property
    def hop(self) -> int:
        return self.slots.size // _HOPS

    @cached_property
    def lags(self) -> range:
        """Subcarriers after which a port's pattern repeats. A narrow band needs more of them."""
        period = 2 + 2 * self.slots.shared_channel.dmrs.type
        width = self.slots.probe.stop - self.slots.probe.start
        count = int(np.clip(_PRODUCTS // width, 1, _MOST_LAGS))
        return range(period, width, period)[:count]

    @cached_property
    def references(self) -> list[list[tuple[IntArray, ComplexArray]]]:
        """The sent DM-RS's conjugate products at unit power, by lag and by subcarrier % period.

        The DM-RS comb falls on a residue at only some shifts. Each entry holds those shifts, and a
        matrix whose rows are (DM-RS symbol, subcarrier // period) and columns (shift, slot).
        """
        elements, period, references = self.slots.dmrs[..., self.slots.probe], self._period, []
        for lag in self.lags:
            products = (elements[..., lag:] * elements[..., :-lag].conj()).sum(axis=2)
            products /= np.sqrt(power(products).mean())
            spare = -(products.shape[-1] + 2 * REACH) % period
            padded = np.pad(products.conj(), [(0, 0), (0, 0), (2 * REACH, 2 * REACH + spare)])
            shifted = sliding_window_view(padded, 2 * REACH + 1, axis=-1)[..., ::-1]
            by_residue = list[tuple[IntArray, ComplexArray]]()
            for own in (shifted[:, :, residue::period] for residue in range(period)):
                shifts = np.flatnonzero(own.any(axis=(0, 1, 2)))
                matrix = own[..., shifts].transpose(1, 2, 3, 0)
                by_residue.append((shifts, matrix.reshape(-1, len(shifts) * len(elements))))
            references.append(by_residue)
        return references

    @property
    def _period(self) -> int:
        """Of the CDM groups, in subcarriers."""
        return 2 if self.slots.shared_channel.dmrs.type == 1 else 6

    def candidates(self, tuned: Tuned, span: range) -> Iterator[Candidate]:
        """The best few in every slot's length."""
        around = _HOPS * SLOT_SYMBOLS // 2
        first, stop = -(-span.start // self.hop) - around, -(-span.stop // self.hop) + around
        parts = [
            self._best(tuned, start, min(_AT_ONCE, stop - start))
            for start in range(first, stop, _AT_ONCE)
        ]
        scores, choices = (np.concatenate(part) for part in zip(*parts, strict=True))
        peaks = scores * (scores == scipy.ndimage.maximum_filter1d(scores, 2 * _APART + 1))
        least = scipy.special.gammainccinv(len(self.lags), _FALSE_ALARM)
        for index in around + np.flatnonzero(peaks[around:-around] > least):
            if np.sum(peaks[index - around : index + around] > peaks[index]) < _PER_SLOT:
                shift, slot = divmod(int(choices[index]), len(self.slots.dmrs))
                window = int(first + index)
                cfo = shift - REACH + window % 2 / 2
                yield Candidate(window * self.hop, slot, cfo, float(peaks[index]))

    def _best(self, tuned: Tuned, first: int, count: int) -> tuple[RealArray, IntArray]:
        """For each window, the highest score and the index of its shift and slot."""
        slots, size, offsets = self.slots, self.slots.size, self.slots.dmrs_offsets
        stream = tuned.read_roughly(first * self.hop, (count - 1) * self.hop + offsets[-1] + size)
        lowest = slots.waveform.band[slots.probe.start] - size // 2 - REACH
        width = slots.probe.stop - slots.probe.start + 2 * REACH
        tunings = np.array([phase_ramp(-(lowest + half) / size, size) for half in (0, 0.5)])
        windows = np.empty((count, len(offsets), len(stream), size), np.complex64)
        every = sliding_window_view(stream, size, axis=-1).swapaxes(0, 1)
        for symbol, odd in np.ndindex(len(offsets), 2):
            own = every[offsets[symbol] + odd * self.hop :: 2 * self.hop][: (count + 1 - odd) // 2]
            tuning = tunings[(first + odd) % 2].astype(np.complex64)
            np.multiply(own, tuning, out=windows[odd::2, symbol])
        elements = scipy.fft.fft(windows, overwrite_x=True)
        elements = elements if width <= size else np.tile(elements, 2)
        scores = self._scores(_whitened(elements, width) if len(stream) > 1 else elements, width)
        return scores.max(axis=1), scores.argmax(axis=1)

    def _scores(self, elements: ComplexArray, width: int) -> RealArray:
        """(window, shift and slot), over `width` subcarriers. In noise each lag adds 1."""
        from ofdmsim.standards.nr.dmrs_scan_kernels import add_at_shifts, add_scores, lag_products

        (count, symbols), period, shifts = elements.shape[:2], self._period, 2 * REACH + 1
        scores = np.zeros((count, shifts, len(self.slots.dmrs)), np.float32)
        for lag, references in zip(self.lags, self.references, strict=True):
            products = np.zeros((period, count, symbols, -((lag - width) // period)), np.complex64)
            running = np.zeros((count, width - lag + 1))
            lag_products(elements, lag, np.empty((2, width - lag), np.float32), products, running)
            sums = np.zeros(scores.shape, np.complex64)
            for own, (met, matrix) in zip(products, references, strict=True):
                add_at_shifts(own.reshape(count, -1) @ matrix, met, sums)
            add_scores(sums, running, scores)
        return scores.reshape(count, -1)


def _whitened(elements: ComplexArray, width: int) -> ComplexArray:
    """(window, DM-RS symbol, rx, subcarrier). An interferer may change with every slot."""
    seen = elements[::_WHITENED_TOGETHER, ..., :width]
    if (
        combiners := whitening_combiners((seen @ hermitian(seen)).sum(axis=1, dtype=complex))
    ) is None:
        return elements
    nearest = np.minimum(
        (np.arange(len(elements)) + _WHITENED_TOGETHER // 2) // _WHITENED_TOGETHER, len(seen) - 1
    )
    return np.asarray(combiners[nearest, None] @ elements[..., :width])
