"""The Karhunen-Loeve modes of a delay profile across the band, down to the noise."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model

# Estimating a mode from one symbol costs noise / N of error. Leaving out one with less than this
# share of that power costs about as little as tracking it.
_WORTH_TRACKING = 0.5


@dataclass(frozen=True)
class Modes:
    """Eigenvectors of the frequency covariance of a link of unit power."""

    signatures: ComplexArray  # (mode, subcarrier): orthogonal, of unit mean square in the band
    powers: RealArray  # (mode,)
    to_paths: ComplexArray  # (path, mode): the mean of the path gains, given the modes' gains

    @property
    def residual(self) -> float:
        """The power that was left out."""
        return max(0.0, 1 - float(self.powers.sum()))


def leading_modes(model: Model) -> Modes:
    """The modes that are worth estimating at the model's SNR. They are 0 outside the band."""
    band, amplitudes = model.waveform.band, np.sqrt(model.profile.powers)[:, None]
    size, weighted = len(band), np.asarray(amplitudes * model.signatures[:, band], complex)
    paths, singular, shapes = _decompose(weighted.tobytes(), size)
    floor = _WORTH_TRACKING * model.noise_variance / (size * model.tx_powers.max())
    count = max(1, int(np.sum(singular**2 > floor)))
    to_paths = amplitudes * paths[:, :count].conj() / singular[:count]
    signatures = np.zeros((count, model.waveform.subcarriers), complex)
    signatures[:, band] = shapes[:count] * np.sqrt(size)
    return Modes(signatures, singular[:count] ** 2, to_paths)


@lru_cache(maxsize=16)
def _decompose(paths: bytes, subcarriers: int) -> tuple[ComplexArray, RealArray, ComplexArray]:
    """The points of a sweep mostly share it, and each asks for it several times."""
    matrix = np.frombuffer(paths, complex).reshape(-1, subcarriers)
    return np.linalg.svd(matrix / np.sqrt(subcarriers), full_matrices=False)
