"""The search for one NR DM-RS, without its time, slot number or CFO.

`Slots` says where the DM-RS lies and what it is. `Scan` proposes candidates cheaply, `Matcher`
times and tests each, and `Finder` decides which of them are tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.capture.air import (
    Samples,
    Timing,
    Tuned,
    Whitened,
    dc_offset,
    place_window,
    whitening_combiners,
)
from ofdmsim.link.grid import Waveform
from ofdmsim.link.nr.shared_channel import SLOT_SYMBOLS, SharedChannel, slot_format
from ofdmsim.link.ofdm import (
    centring,
    cfo_ramp,
    delay_signatures,
    phase_ramp,
    to_samples,
    to_subcarriers,
)
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray, contract, hermitian, power

_WIDEST_PROBE = 600  # subcarriers: a wider band would make the search slower, and gain it little


@dataclass(frozen=True)
class Slots:
    """Slots in time (TS 38.211, 5.3.1 and 5.4), counted on from the start of a radio frame."""

    shared_channel: SharedChannel
    size: int  # of the FFT: a multiple of 128
    carrier_hz: float | None
    # Other users with the same DM-RS sequence. A search must take their ports for further layers,
    # or it mistakes one for this user at another CFO or delay.
    alike: tuple[SharedChannel, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A worker does not need what has been cached."""
        return Slots, (self.shared_channel, self.size, self.carrier_hz, self.alike)

    def format(self, slot: int) -> Format:
        number = slot % self.shared_channel.slots_per_frame
        return slot_format(replace(self.shared_channel, slot=number, transmissions=1), self.size)

    @cached_property
    def waveform(self) -> Waveform:
        return self.format(0).waveform

    def symbol_start(self, symbols: IntArray) -> IntArray:
        """Where each symbol's prefix begins. The first of every half millisecond is longer."""
        scale = self.shared_channel.spacing_khz // 15  # 2^mu
        longer = -(-symbols // (SLOT_SYMBOLS // 2 * scale))
        return symbols * self.waveform.symbol_samples + longer * (scale * self.size // 128)

    @cached_property
    def length(self) -> int:
        """Of the first slot; others may be shorter by one long prefix."""
        return self.start(1)

    def start(self, slot: int) -> int:
        return int(self.symbol_start(np.array(SLOT_SYMBOLS * slot)))

    def allocated(self, slot: int) -> IntArray:
        allocation = self.shared_channel.allocation
        return SLOT_SYMBOLS * slot + allocation.start_symbol + np.arange(allocation.symbols)

    def windows(self, slot: int) -> IntArray:
        """Where each allocated symbol's prefix ends, from the slot's start."""
        return self.symbol_start(self.allocated(slot) + 1) - self.size - self.start(slot)

    def phase_term(self, slot: int) -> ComplexArray:
        """(symbol,): on the air, the carrier's phase is 0 where each symbol's prefix ends."""
        slot %= self.shared_channel.slots_per_frame // 10
        seconds = (self.start(slot) + self.windows(slot)) / self.waveform.sample_rate_hz
        return np.asarray(np.exp(-2j * np.pi * (self.carrier_hz or 0.0) * seconds))

    @cached_property
    def dmrs(self) -> ComplexArray:
        """(slot, DM-RS symbol, layer, allocated subcarrier), with one slot if all are alike."""
        sent, span = self.shared_channel, self.waveform.span
        users = [self, *(Slots(other, self.size, None) for other in self.alike)]
        grids = [
            np.concatenate([user.dmrs_in_carrier(slot)[..., span] for user in users], axis=1)
            for slot in range(sent.slots_per_frame if sent.dmrs.shows_slot else 1)
        ]
        return np.array(grids, np.complex64)

    def dmrs_in_carrier(self, slot: int) -> ComplexArray:
        """This user's alone: (DM-RS symbol, layer, subcarrier)."""
        own = self.shared_channel.dmrs_grid(slot)[self.shared_channel.dmrs.symbols]
        return np.pad(own, [(0, 0), (0, 0), self.waveform.guard])

    @cached_property
    def dmrs_offsets(self) -> IntArray:
        """Of the DM-RS symbols' windows, from the first of them. They are alike in all slots."""
        windows = self.windows(0)[self.shared_channel.dmrs.symbols]
        return np.asarray(windows - windows[0])

    @cached_property
    def probe(self) -> slice:
        """The subcarriers that the search uses: the middle of the allocation, in whole PRBs."""
        width = len(self.waveform.band)
        margin = max(0, width - _WIDEST_PROBE) // 24 * 12
        return slice(margin, width - margin)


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


class Scan:
    """Likely starts, slot numbers and offsets, by differential correlation in frequency.

    A DM-RS element times the conjugate of one a few subcarriers away is free of the channel's phase
    and of the ports' cover codes, and a timing error only rotates it. So a few FFT windows per
    symbol suffice, and each is correlated with every slot's products at every integer CFO (a
    shift). Every other window is tuned half a subcarrier higher, so that together they cover time
    and frequency like a chequerboard.
    """

    def __init__(self, slots: Slots) -> None:
        kind, width = slots.shared_channel.dmrs.type, slots.probe.stop - slots.probe.start
        self.slots, self.hop = slots, slots.size // _HOPS
        self._period = 2 if kind == 1 else 6  # of the CDM groups, in subcarriers
        # Subcarriers after which a port's pattern repeats. A narrow band needs more of them.
        repeats = range(2 + 2 * kind, width, 2 + 2 * kind)
        self.lags = repeats[: int(np.clip(_PRODUCTS // width, 1, _MOST_LAGS))]
        self.references = [list(self._references(lag)) for lag in self.lags]

    def _references(self, lag: int) -> Iterator[tuple[IntArray, ComplexArray]]:
        """The sent DM-RS's conjugate products at unit power, for each subcarrier % period.

        The DM-RS comb falls on a residue at only some shifts. Each entry holds those shifts, and a
        matrix whose rows are (DM-RS symbol, subcarrier // period) and columns (shift, slot).
        """
        elements, period = self.slots.dmrs[..., self.slots.probe], self._period
        products = (elements[..., lag:] * elements[..., :-lag].conj()).sum(axis=2)
        products /= np.sqrt(power(products).mean())
        spare = -(products.shape[-1] + 2 * REACH) % period
        padded = np.pad(products.conj(), [(0, 0), (0, 0), (2 * REACH, 2 * REACH + spare)])
        shifted = sliding_window_view(padded, 2 * REACH + 1, axis=-1)[..., ::-1]
        for own in (shifted[:, :, residue::period] for residue in range(period)):
            shifts = np.flatnonzero(own.any(axis=(0, 1, 2)))
            matrix = own[..., shifts].transpose(1, 2, 3, 0)
            yield shifts, matrix.reshape(-1, len(shifts) * len(elements))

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
        from ofdmsim.capture.search_kernels import add_at_shifts, add_scores, lag_products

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
    combiners = whitening_combiners((seen @ hermitian(seen)).sum(axis=1, dtype=complex))
    if combiners is None:
        return elements
    nearest = (np.arange(len(elements)) + _WHITENED_TOGETHER // 2) // _WHITENED_TOGETHER
    return np.asarray(combiners[np.minimum(nearest, len(seen) - 1), None] @ elements[..., :width])


# As -log10 of the false alarm probability. A slot's length holds about a million hypotheses.
_PLAUSIBLE, _CERTAIN = 7.5, 12.0
_SHORT = (0.25, 0.45)  # of the prefix: where the windows put a channel without long echoes
_OFFSETS = np.linspace(-0.6, 0.6, 9)  # the CFOs tried around a candidate's, in subcarriers
_STRONG, _NEGLIGIBLE = 0.1, 1e-5  # a delay mode's power, over the strongest one's


@dataclass(frozen=True)
class Match:
    matcher: "Matcher"
    tuned: Tuned  # its origin is the window of the first DM-RS symbol
    slot: int
    timing: Timing
    merit: tuple[float, float]  # the significance, then the share, which breaks ties

    @property
    def cfo(self) -> float:
        """In subcarriers."""
        return self.tuned.frequency * self.matcher.slots.size

    @property
    def is_certain(self) -> bool:
        return self.merit[0] >= _CERTAIN


class Matcher:
    """Times a candidate, refines its offset, and tests it with a matched subspace detector.

    A received DM-RS, divided by its sequence, is a channel whose delays lie within the prefix. The
    statistic is the share of the energy that lies in the subspace of such channels. For noise of
    any power, that share has a Beta distribution.
    """

    def __init__(self, slots: Slots) -> None:
        self.slots = slots
        size, probe, waveform, dmrs = slots.size, slots.probe, slots.waveform, slots.dmrs
        # The allocated subcarriers on which some layer has its DM-RS, those of them that the tests
        # use, and the probed subcarriers that carry no data in a DM-RS symbol.
        self.pilots = np.flatnonzero(dmrs[0, 0].any(axis=0))
        self.probed = slice(*np.searchsorted(self.pilots, [probe.start, probe.stop]))
        known = waveform.known[slots.shared_channel.dmrs.symbols[0], 0, probe]
        self.without_data = waveform.band[probe][known]
        # (slot, DM-RS symbol, pilot): the phases of the first layer that is there.
        layers = (dmrs[0, 0] != 0).argmax(axis=0)[self.pilots]
        self.sequences = np.sign(dmrs[:, :, layers, self.pilots])
        # The matched filters' spectra, at twice the FFT size: (slot, DM-RS symbol, layer, bin).
        grid = np.zeros((*dmrs.shape[:3], size), complex)
        grid[..., waveform.band] = dmrs
        self.filters = np.fft.fft(to_samples(grid), 2 * size).conj().astype(np.complex64)
        # They undo the offsets that are tried, and centre the FFT: (offset, 1, 1, sample).
        ramps = cfo_ramp(-_OFFSETS, size) * centring(size)
        self.derotations = ramps[:, None, None].astype(np.complex64)
        # Conjugate bases (probed pilot, mode): the strong modes of a long and of a short channel,
        # and those in which a channel within the prefix is weakest.
        long, self.signal_subspaces = self._modes(0, 1), []
        for powers, modes in (long, self._modes(*_SHORT)):
            bulk = min(int(np.sum(powers > _STRONG)), 2 * len(powers) // 3)
            self.signal_subspaces.append(modes[:, -bulk:].astype(np.complex64))
        powers, modes = long
        weakest = max(int(np.sum(powers < _NEGLIGIBLE)), len(powers) // 6)
        self.noise_subspace = modes[:, :weakest].copy()

    def _modes(self, earliest: float, latest: float) -> tuple[RealArray, ComplexArray]:
        """Eigenvalues, ascending to 1, and modes of delays between these shares of the prefix."""
        waveform, pilots = self.slots.waveform, self.pilots[self.probed]
        covers = self.slots.dmrs[0, 0][:, pilots] / self.sequences[0, 0, self.probed]
        delays = waveform.cyclic_prefix * np.linspace(earliest, latest, 128)
        shapes = delay_signatures(delays, self.slots.size)[:, waveform.band[pilots]]
        powers, modes = np.linalg.eigh((shapes.T @ shapes.conj()) * (covers.T @ covers.conj()))
        return powers / powers[-1], modes.conj()

    def gains(self, elements: ComplexArray, slot: int) -> ComplexArray:
        """Divide (..., DM-RS symbol, rx, subcarrier) by the sequence; noise keeps its power."""
        own = elements[..., self.slots.waveform.band[self.pilots]]
        return np.asarray(own * self.sequences[slot].conj()[:, None])

    def noise_variance(self, gains: ComplexArray) -> float:
        return float(power(contract(gains[..., self.probed], self.noise_subspace)).mean())

    def match(self, tuned: Tuned, candidate: Candidate) -> Match | None:
        size, slot = self.slots.size, candidate.slot
        tuned = replace(tuned, origin=candidate.near - size // 2, frequency=candidate.cfo / size)
        powers = self._powers_by_delay(tuned, slot)
        if not powers.any():
            return None
        timing = place_window(powers, self.slots.waveform.cyclic_prefix)
        tuned = replace(tuned, origin=tuned.origin + timing.start)

        elements = scipy.fft.fft(self._windows(tuned, size) * self.derotations, overwrite_x=True)
        gains = self.gains(elements, slot)[..., self.probed]
        totals = power(gains).sum(axis=-1, dtype=float) + 1e-200
        # Data beside the DM-RS leak into it, so the offset is that of the least residual.
        known = power(elements[..., self.without_data]).sum(axis=-1, dtype=float)
        tests = []
        for basis in self.signal_subspaces:
            inside = power(contract(gains, basis)).sum(axis=-1, dtype=float)
            residual = (known - inside).sum(axis=(1, 2))
            best = int(np.clip(residual.argmin(), 1, len(residual) - 2))
            shares = inside[best] / totals[best]
            before, at, after = residual[best - 1 : best + 2]
            vertex = np.clip((before - after) / max(2 * (before + after - 2 * at), 1e-200), -1, 1)
            cfo = candidate.cfo + _OFFSETS[best] + vertex * (_OFFSETS[1] - _OFFSETS[0])
            tests.append((_significance(shares, *basis.shape), float(shares.mean()), float(cfo)))
        significance, share, cfo = max(tests)
        if significance < _PLAUSIBLE:
            return None
        tuned = replace(tuned, frequency=cfo / size)
        return Match(self, tuned, slot, timing, (significance, share))

    def share(self, tuned: Tuned, slot: int) -> float:
        """Of the energy in windows that are already timed, the part that a DM-RS explains."""
        elements = to_subcarriers(self._windows(tuned, self.slots.size))
        gains = self.gains(elements, slot)[..., self.probed]
        inside = power(contract(gains, self.signal_subspaces[0])).sum(axis=(1, 2), dtype=float)
        return float(np.mean(inside / (power(gains).sum(axis=(1, 2), dtype=float) + 1e-200)))

    def _windows(self, tuned: Tuned, length: int) -> ComplexArray:
        """The DM-RS symbols' samples, in single precision and scaled to a peak of 1."""
        windows = np.array([tuned.read(offset, length) for offset in self.slots.dmrs_offsets])
        return np.asarray(windows / (np.abs(windows.view(float)).max() + 1e-200), np.complex64)

    def _powers_by_delay(self, tuned: Tuned, slot: int) -> RealArray:
        """The matched filters' output power around its peak, less the noise floor; 0 elsewhere."""
        size, prefix = self.slots.size, self.slots.waveform.cyclic_prefix
        spectra = scipy.fft.fft(self._windows(tuned, 2 * size), overwrite_x=True)
        outputs = scipy.fft.ifft(spectra[:, :, None] * self.filters[slot, :, None])[..., :size]
        powers = power(outputs).sum(axis=(0, 1, 2), dtype=float)
        floor = np.partition(powers, size // 2)[size // 2] * (1 + 5 / np.sqrt(outputs[..., 0].size))
        powers = np.maximum(powers - min(floor, powers.max() / 2), 0)
        peak = scipy.ndimage.uniform_filter1d(powers, prefix // 2, mode="constant").argmax()
        return np.where(abs(np.arange(size) - peak) <= 5 * prefix // 4, powers, 0)


def _significance(shares: RealArray, elements: int, modes: int) -> float:
    """-log10 of the probability that noise alone gives such shares.

    Each share is mapped to the Gamma variable of the same tail probability, and those are summed.
    So every symbol and antenna may have a noise power of its own.
    """
    tails = scipy.special.betaincc(modes, elements - modes, np.minimum(shares, 1))
    energies = scipy.special.gammainccinv(modes, np.maximum(tails, 1e-200))
    return float(-np.log10(scipy.special.gammaincc(modes * shares.size, energies.sum()) + 1e-150))


_GLANCE = 2**16  # samples from which the DC offset is taken
LEAST_SPACING = 0.9  # of a slot: two starts that are closer cannot both be slots


class Finder:
    def __init__(self, samples: Samples, slots: Slots) -> None:
        self._samples, self._slots, self._scan = samples, slots, Scan(slots)
        self.matcher, self.dc = Matcher(slots), np.zeros((1, 1), complex)
        self._last: Match | None = None  # the latest that is certain

    def matches(self, span: range) -> list[Match]:
        """In order of time. While each slot follows the last, nothing is scanned."""
        count = self._samples.count
        first = max(0, min(span.start, count - _GLANCE))
        self.dc = dc_offset(self._samples.read(first, min(_GLANCE, count)))
        found, start = list(self._following(span)), span.start
        if found:
            start = found[-1].tuned.origin + int(LEAST_SPACING * self._slots.length)
        if start < span.stop:
            found += self._scanned(range(start, span.stop))
        self._last = next((match for match in reversed(found) if match.is_certain), self._last)
        return found

    def _following(self, span: range) -> Iterator[Match]:
        match, slots = self._last, self._slots
        while match and span.start - slots.size < match.tuned.origin + slots.length < span.stop:
            slot = (match.slot + 1) % len(slots.dmrs)
            match = self._match(Candidate(match.tuned.origin + slots.length, slot, match.cfo))
            if not (match and match.is_certain):
                return
            yield match

    def _scanned(self, span: range) -> list[Match]:
        """Candidates are tested best first, skipping those that overlap a certain slot."""
        candidates = self._scan.candidates(Tuned(self._samples, 0, self.dc), span)
        found, taken, spacing = [], list[int](), LEAST_SPACING * self._slots.length
        for candidate in sorted(candidates, key=lambda one: -one.score):
            free = all(abs(candidate.near - near) > spacing for near in taken)
            if free and (match := self._match(candidate)):
                found.append(match := self._realigned(match))
                if match.is_certain:
                    taken.append(match.tuned.origin)
        if self._slots.shared_channel.dmrs.low_papr and len(found) > 2:
            # In a Zadoff-Chu sequence a CFO looks like a delay, so outliers are matched again.
            cfo = float(np.median([match.tuned.frequency for match in found])) * self._slots.size
            for index, match in enumerate(found):
                if abs(match.cfo - cfo) > 1:
                    again = self._match(Candidate(match.tuned.origin, match.slot, cfo))
                    found[index] = again or match
        return sorted(found, key=lambda match: match.tuned.origin)

    def _realigned(self, match: Match) -> Match:
        """A slot's low-PAPR DM-RS symbols are alike, so some match when it is shifted by others."""
        slots, dmrs = self._slots, self._slots.shared_channel.dmrs
        if not dmrs.low_papr:
            return match
        starts = slots.dmrs_offsets[:: dmrs.length]
        origins = (match.tuned.origin + np.unique(np.subtract.outer(starts, starts))).tolist()
        best = max(
            origins, key=lambda at: self.matcher.share(replace(match.tuned, origin=at), match.slot)
        )
        if best == match.tuned.origin:
            return match
        return self._match(Candidate(best, match.slot, match.cfo)) or match

    def _match(self, candidate: Candidate) -> Match | None:
        """The antennas are whitened by the covariance of the candidate's DM-RS symbols."""
        tuned, slots = Tuned(self._samples, 0, self.dc), self._slots
        if len(self.dc) > 1:
            seen = [tuned.read(candidate.near + late, slots.size) for late in slots.dmrs_offsets]
            if isinstance(samples := Whitened.of(self._samples, np.hstack(seen)), Whitened):
                tuned = replace(tuned, samples=samples, dc=samples.combiners @ self.dc)
        return self.matcher.match(tuned, candidate)
