"""The first stage of the search: likely starts, slot numbers and offsets, all in one product.

The product of two DM-RS cells a few subcarriers apart is free of the channel and of the ports'
cover codes, and a misplaced window only turns it. So a few windows a symbol suffice, and each is
correlated with every slot's products at every shift.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, power
from ofdmsim.standards.alignment import Tuned
from ofdmsim.standards.nr.dmrs import SLOT_SYMBOLS
from ofdmsim.standards.nr.slots import Slots

REACH = 12  # subcarriers: the largest offset that is looked for
_HOPS = 4  # windows to a transform's length
_APART = 3  # windows between two candidates
_PER_SLOT = 3  # candidates
_CHANCE = 5e-5  # that noise gives one window, slot and shift the score of a candidate
_PRODUCTS, _MOST_LAGS = 720, 6  # subcarriers times lags
_AT_ONCE = 512  # windows


@dataclass(frozen=True)
class Candidate:
    near: int  # the window of its first DM-RS symbol, to half a transform
    slot: int
    cfo: float  # in subcarriers, to half of one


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
    def steps(self) -> IntArray:
        """The window that is nearest to each DM-RS symbol."""
        return np.asarray(np.rint(self.slots.dmrs_offsets / self.hop), int)

    @cached_property
    def references(self) -> list[ComplexArray]:
        """Conjugate products of unit power, by lag: (DM-RS symbol, subcarrier, slot and shift)."""
        slots, references = self.slots, []
        cells, late = slots.dmrs[..., slots.probe], slots.dmrs_offsets - self.hop * self.steps
        for lag in self.lags:
            products = (cells[..., lag:] * cells[..., :-lag].conj()).sum(axis=2)
            products *= np.exp(-2j * np.pi * lag * late / slots.size)[:, None]
            products /= np.sqrt(power(products).mean())
            padded = np.pad(products.conj(), [(0, 0), (0, 0), (2 * REACH, 2 * REACH)])
            shifted = sliding_window_view(padded, 2 * REACH + 1, axis=-1)[..., ::-1]
            references.append(shifted.transpose(1, 2, 0, 3).reshape(*shifted.shape[1:3], -1))
        return references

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
        least = scipy.special.gammainccinv(len(self.lags), _CHANCE)
        shape = (2, len(self.slots.dmrs), 2 * REACH + 1)
        for index in around + np.flatnonzero(peaks[around:-around] > least):
            if np.sum(peaks[index - around : index + around] > peaks[index]) < _PER_SLOT:
                half, slot, shift = map(int, np.unravel_index(choices[index], shape))
                yield Candidate(int(first + index) * self.hop, slot, shift - REACH + half / 2)

    def _best(self, tuned: Tuned, first: int, count: int) -> tuple[RealArray, IntArray]:
        """For each window, the highest score and the index of its half, slot and shift."""
        slots, size = self.slots, self.slots.size
        stream = tuned.read(first * self.hop, (count + self.steps[-1] + _HOPS - 1) * self.hop)
        stream = (stream / (np.abs(stream).max() + 1e-200)).astype(np.complex64)
        spectra = scipy.fft.fft(sliding_window_view(stream, size, -1)[:, :: self.hop], 2 * size)
        tones = slots.waveform.band[slots.probe] - size // 2
        tones = np.arange(tones[0] - REACH, tones[-1] + REACH + 1)
        halves = [spectra.take(2 * tones + half, axis=-1, mode="wrap") for half in (0, 1)]
        scores = np.hstack([self._scores(cells, count) for cells in halves])
        return scores.max(axis=1), scores.argmax(axis=1)

    def _scores(self, cells: ComplexArray, count: int) -> RealArray:
        """From (rx, window, subcarrier): (window, slot and shift). In noise each lag adds 1."""
        rows, shifts = [slice(step, step + count) for step in self.steps], 2 * REACH + 1
        scores = np.zeros((count, len(self.slots.dmrs), shifts), np.float32)
        for lag, references in zip(self.lags, self.references, strict=True):
            products = (cells[..., lag:] * cells[..., :-lag].conj()).sum(axis=0)
            magnitudes = np.abs(products) + np.float32(1e-30)
            products /= np.sqrt(magnitudes)  # so that no spur drowns the rest
            sums = sum(products[row] @ own for row, own in zip(rows, references, strict=True))
            # At each shift, the energy of the subcarriers that it takes in.
            running = np.cumsum(sum(magnitudes[row] for row in rows), axis=1, dtype=float)
            running = np.pad(running, [(0, 0), (1, 0)])
            energy = running[:, -shifts:] - running[:, :shifts] + 1e-9 * running[:, -1:]
            scores += power(np.reshape(sums, scores.shape)) / energy[:, None].astype(np.float32)
        return scores.reshape(count, -1)
