"""Taking a frame's symbols out of a recording, without the offsets of carrier, clock and DC."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, power
from ofdmsim.filtering.interpolation import interpolate
from ofdmsim.standards.air import Samples
from ofdmsim.waveform.ofdm import phase_ramp

_SEGMENT = 64
_WIDEST_SPREAD = 4.0  # of the powers that the antennas' directions keep
_SIGNIFICANT = 4.0  # a squared estimate over its variance


def dc_offset(samples: ComplexArray) -> ComplexArray:
    """The converter's offset (channel, 1), or 0 where the signal could explain the mean.

    Each stretch counts by how quiet it is, so that a strong frame does not spoil a weak one.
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


@dataclass(frozen=True)
class Levelled:
    """`Samples` along the eigenvectors of the antennas' covariance, none far above the weakest.

    So neither a noisy antenna nor an interferer's direction drowns the others in a search.
    """

    samples: Samples
    combiners: ComplexArray  # (combination, channel)

    @classmethod
    def of(cls, samples: Samples, seen: ComplexArray) -> Samples:
        """By the stretch `seen`. The samples themselves, if they are level already."""
        if len(seen) == 1 or seen.shape[1] < _SEGMENT * len(seen):
            return samples
        powers, directions = np.linalg.eigh(np.cov(seen))
        live = powers > 1e-10 * powers[-1]
        if not live.any() or powers[-1] <= (limit := _WIDEST_SPREAD * powers[live][0]):
            return samples
        combiners = directions.conj().T * np.sqrt(limit / np.maximum(powers, limit))[:, None]
        return cls(samples, combiners.astype(np.complex64))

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
    frequency: float  # cycles a sample

    def read(self, start: int, count: int) -> ComplexArray:
        first = self.origin + start
        samples = self.samples.read(first, count) - np.asarray(self.dc, complex)
        samples[:, : max(0, -first)] = samples[:, max(0, self.samples.count - first) :] = 0
        if self.frequency:
            turn = np.exp(-2j * np.pi * self.frequency * start)
            samples *= turn * phase_ramp(-self.frequency, count)
        return np.asarray(samples)

    def symbols(
        self, starts: IntArray, size: int, clock: float = 0.0, edge: float = 0.5
    ) -> ComplexArray:
        """Windows (symbol, channel, sample) at the transmitter's times, if ours run `clock` fast.

        The signal lies within `edge` cycles a sample.
        """
        first, count = int(starts[0]), int(starts[-1] - starts[0]) + size
        stream = interpolate(self.read, first * (1 + clock), 1 + clock, count, edge)
        windows = stream[:, starts[:, None] - first + np.arange(size)]
        return np.ascontiguousarray(windows.swapaxes(0, 1))
