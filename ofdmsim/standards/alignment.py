"""Taking a frame's symbols out of a recording, without the offsets of carrier, clock and DC."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, hermitian, power
from ofdmsim.filtering.interpolation import interpolate
from ofdmsim.standards.air import Samples
from ofdmsim.waveform.ofdm import phase_ramp

_SEGMENT = 64  # samples
_WIDEST_SPREAD = 4.0  # the eigenvalue spread that whitening leaves: 6 dB
_SIGNIFICANT = 4.0  # a squared estimate over its variance


def dc_offset(samples: ComplexArray) -> ComplexArray:
    """The converter's offset (channel, 1), or 0 where the signal could explain the mean.

    Segments are weighted by their inverse variance, so a strong frame does not spoil a weak one.
    """
    whole = samples[:, : samples.shape[1] // _SEGMENT * _SEGMENT].astype(complex)
    segments = whole.reshape(len(samples), -1, _SEGMENT)
    means = segments.mean(axis=-1)
    spreads = power(segments - means[..., None]).mean(axis=-1)
    recorded = (segments[..., 0] != 0) & (segments[..., -1] != 0)  # not the zeros beyond an end
    weights = recorded / (spreads + 1e-9 * spreads.max(initial=0) + 1e-200)
    weights /= weights.sum(axis=-1, keepdims=True) + 1e-200
    mean = (weights * means).sum(axis=-1, keepdims=True)
    variance = (weights**2 * power(means - mean)).sum(axis=-1, keepdims=True)
    return np.where(power(mean) > _SIGNIFICANT * variance, mean, 0)


def whitening_combiners(covariance: ComplexArray) -> ComplexArray | None:
    """Partial spatial whitening (..., output, rx), or None if the covariance needs none.

    Each row is an eigenvector, attenuated to at most `_WIDEST_SPREAD` times the weakest one's
    power. So neither a noisy antenna nor an interferer's direction drowns the rest in a search.
    """
    powers, directions = np.linalg.eigh(covariance)
    live = powers >= 1e-6 * powers[..., -1:]  # anything weaker is a dead antenna, in float32
    limit = _WIDEST_SPREAD * powers.min(axis=-1, where=live, initial=np.inf, keepdims=True)
    if (powers <= limit).all():
        return None
    gains = np.sqrt((limit + 1e-200) / (np.maximum(powers, limit) + 1e-200))
    return np.asarray(hermitian(directions) * gains[..., None], np.complex64)


@dataclass(frozen=True)
class Whitened:
    """`Samples` after partial spatial whitening."""

    samples: Samples
    combiners: ComplexArray  # (output, channel)

    @classmethod
    def of(cls, samples: Samples, seen: ComplexArray) -> Samples:
        """Whiten by the covariance of `seen`. Returns `samples` if there is no need to."""
        if len(seen) == 1 or seen.shape[1] < _SEGMENT * len(seen):
            return samples
        combiners = whitening_combiners(np.cov(seen))
        return samples if combiners is None else cls(samples, combiners)

    @property
    def count(self) -> int:
        return self.samples.count

    def read(self, start: int, count: int) -> ComplexArray:
        return self.combiners @ self.samples.read(start, count)


@dataclass(frozen=True)
class Tuned:
    """Samples without a DC offset and a carrier offset, counted from `origin`."""

    samples: Samples
    origin: int
    dc: ComplexArray  # (channel, 1)
    frequency: float  # the CFO, in cycles per sample

    def read(self, start: int, count: int) -> ComplexArray:
        samples = self._without_dc(start, count, np.complex128)
        if self.frequency:
            first_phasor = np.exp(-2j * np.pi * self.frequency * start)
            samples *= first_phasor * phase_ramp(-self.frequency, count)
        return samples

    def read_roughly(self, start: int, count: int) -> ComplexArray:
        """In single precision, scaled to a peak of 1, and with the CFO left in."""
        samples = self._without_dc(start, count, np.complex64)
        parts = samples.view(np.float32)
        parts /= max(parts.max(), -parts.min()) or 1
        return samples

    def symbols(
        self, starts: IntArray, size: int, clock: float = 0.0, edge: float = 0.5
    ) -> ComplexArray:
        """FFT windows (symbol, channel, sample), resampled to the transmitter's clock.

        The recording's clock is fast by the fraction `clock`. The signal's band ends at `edge`
        cycles per sample.
        """
        first, count = int(starts[0]), int(starts[-1] - starts[0]) + size
        stream = interpolate(self.read, first * (1 + clock), 1 + clock, count, edge)
        windows = stream[:, starts[:, None] - first + np.arange(size)]
        return np.ascontiguousarray(windows.swapaxes(0, 1))

    def _without_dc(self, start: int, count: int, dtype: type[np.generic]) -> ComplexArray:
        """The zeros beyond the recording's ends stay zero."""
        first = self.origin + start
        samples = self.samples.read(first, count) - np.asarray(self.dc, dtype)
        samples[:, : max(0, -first)] = samples[:, max(0, self.samples.count - first) :] = 0
        return np.asarray(samples)
