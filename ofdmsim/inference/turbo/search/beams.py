"""The directions from which the samples' power arrives, found with no knowledge of the symbols.

Correlated antennas give few independent samples of a channel. A search that took them for
independent would be overconfident of its Doppler spectrum, and would spend its time on noise.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian
from ofdmsim.filtering.eigenvalues import with_flat_floor
from ofdmsim.inference.turbo import constants


@dataclass(frozen=True)
class Beams:
    vectors: ComplexArray  # (rx, beam), strongest first
    powers: RealArray  # (beam,), noise included
    resolution: float  # the power by which a beam can stand out by chance

    @classmethod
    def of(cls, subcarriers: ComplexArray) -> "Beams | None":
        """From (symbol, rx, subcarrier). None if the antennas are few, or no beam stands out."""
        count, rx = subcarriers[:, 0].size, subcarriers.shape[1]
        if rx <= constants.LEAST_BEAMS:
            return None
        covariance = (subcarriers @ hermitian(subcarriers)).sum(axis=0, dtype=complex) / count
        values, vectors = np.linalg.eigh(covariance)
        values = with_flat_floor(values, count)
        if values[0] >= values[-1] or values[0] <= 0:
            return None
        return cls(vectors[:, ::-1], values[::-1], values[0] * np.sqrt(rx / count))

    @property
    def strongest(self) -> ComplexArray:
        """The combiners (beam, rx) of the beams whose signal is within 10 dB of the strongest."""
        above = self.powers - self.powers[-1]
        kept = max(constants.LEAST_BEAMS, int(np.sum(above > 0.1 * above[0])))
        return hermitian(self.vectors[:, :kept]).astype(np.complex64)

    def channel_covariance(self, noise: float) -> tuple[ComplexArray, float]:
        """The covariance with a mean diagonal of 1, and an antenna's power over a kept beam's."""
        signal = np.maximum(self.powers - min(noise, self.powers[-1]), self.resolution / 4)
        covariance = (self.vectors * signal / signal.mean()) @ hermitian(self.vectors)
        return covariance, float(signal.mean() / signal[: len(self.strongest)].mean())
