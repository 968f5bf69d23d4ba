"""The second stage of the search: time a candidate, refine its offset, and test it.

A received DM-RS, divided by its sequence, is a channel whose delays lie within the prefix. The test
is a matched subspace detector: the share of the energy that lies in the subspace of such channels.
For noise of any power, that share has a Beta distribution.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, contract, power
from ofdmsim.standards.alignment import Tuned
from ofdmsim.standards.nr.dmrs_scan import Candidate
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.standards.timing import Timing, place_window
from ofdmsim.waveform.ofdm import centring, cfo_ramp, delay_signatures, to_samples, to_subcarriers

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
    def is_certain(self) -> bool:
        return self.merit[0] >= _CERTAIN


@dataclass(frozen=True)
class Matcher:
    slots: Slots

    @cached_property
    def pilots(self) -> IntArray:
        """The allocated subcarriers on which some layer has its DM-RS."""
        return np.flatnonzero(self.slots.dmrs[0, 0].any(axis=0))

    @cached_property
    def probed(self) -> slice:
        """Those of `pilots` that the tests use."""
        return slice(*np.searchsorted(self.pilots, [self.slots.probe.start, self.slots.probe.stop]))

    @cached_property
    def without_data(self) -> IntArray:
        """The probed subcarriers that carry no data in a DM-RS symbol."""
        waveform, probe = self.slots.waveform, self.slots.probe
        return waveform.band[probe][
            waveform.known[self.slots.shared_channel.dmrs.symbols[0], 0, probe]
        ]

    @cached_property
    def sequences(self) -> ComplexArray:
        """(slot, DM-RS symbol, pilot): the phases of the first layer that is there."""
        layers = (self.slots.dmrs[0, 0] != 0).argmax(axis=0)[self.pilots]
        return np.asarray(np.sign(self.slots.dmrs[:, :, layers, self.pilots]))

    @cached_property
    def filters(self) -> ComplexArray:
        """The matched filters' spectra, at twice the FFT size: (slot, DM-RS symbol, layer, bin)."""
        grid = np.zeros((*self.slots.dmrs.shape[:3], self.slots.size), complex)
        grid[..., self.slots.waveform.band] = self.slots.dmrs
        return np.fft.fft(to_samples(grid), 2 * self.slots.size).conj().astype(np.complex64)

    @cached_property
    def derotations(self) -> ComplexArray:
        """They undo the offsets that are tried, and centre the FFT: (offset, 1, 1, sample)."""
        size = self.slots.size
        return (cfo_ramp(-_OFFSETS, size) * centring(size))[:, None, None].astype(np.complex64)

    @cached_property
    def signal_subspaces(self) -> list[ComplexArray]:
        """Conjugate bases (probed pilot, mode): the strong modes of a long and a short channel."""
        bases = []
        for powers, modes in (self._long_modes, self._modes(*_SHORT)):
            bulk = min(int(np.sum(powers > _STRONG)), 2 * len(powers) // 3)
            bases.append(modes[:, -bulk:].astype(np.complex64))
        return bases

    @cached_property
    def noise_subspace(self) -> ComplexArray:
        """The conjugate basis of the modes in which a channel within the prefix is weakest."""
        powers, modes = self._long_modes
        return modes[:, : max(int(np.sum(powers < _NEGLIGIBLE)), len(powers) // 6)].copy()

    @cached_property
    def _long_modes(self) -> tuple[RealArray, ComplexArray]:
        return self._modes(0, 1)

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
        return Match(
            self, replace(tuned, frequency=cfo / size), slot, timing, (significance, share)
        )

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
