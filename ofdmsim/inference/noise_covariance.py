"""The covariance of noise and interference across the antennas, as base stations measure it.

The pilots' residuals are averaged over nearby resource blocks. Few residuals give a noisy matrix,
and many blur a narrow interferer, so each trial takes the width that best predicts held-out ones.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import Array, ComplexArray, RealArray, hermitian, power
from ofdmsim.filtering.eigenvalues import with_flat_floor
from ofdmsim.inference.pilots import ici_power
from ofdmsim.inference.residuals import PilotFit, pilot_fits
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers

_BLOCK = 12  # subcarriers
_WIDTHS = (1, 3, 9)  # in blocks; the whole band is tried too
_LOADING = 1e-9  # of the mean diagonal, which keeps every matrix invertible


@dataclass(frozen=True)
class MeasuredCovariances:
    covariance: ComplexArray  # (trial, subcarrier, rx, rx); beyond the band, that of its edge
    signal: ComplexArray  # (trial, rx, rx): the channel's covariance over the model's power

    def over(self, band: Array) -> ComplexArray:
        """The mean covariance on some subcarriers: (trial, rx, rx)."""
        return np.asarray(self.covariance[:, band].mean(axis=1))


def measure_noise(
    observation: Observation, turns: ComplexArray | None = None
) -> MeasuredCovariances:
    """The covariances of each trial, from its pilots' residuals.

    `turns` (trial, symbol, rx, sample) rotates the residuals first, to undo a CFO correction that
    differs between the antennas.
    """
    model, span = observation.model, observation.model.waveform.span
    subcarriers = np.clip(np.arange(model.waveform.subcarriers), span.start, span.stop - 1)
    covariances, signals = [], []
    for trial, fit in enumerate(pilot_fits(observation)):
        spectra = to_subcarriers(observation.received[trial, fit.symbols])
        residuals = fit.residuals(spectra)
        if turns is not None:
            turned = to_subcarriers(to_samples(residuals) * turns[trial, fit.symbols])
            residuals = turned * fit.known[:, None]
        by_block = _smoothed(residuals[..., span], fit.freedom[:, span], model.noise_variance)
        by_block = _at_least(by_block, model.noise_variance + ici_power(model))
        covariances.append(by_block[(subcarriers - span.start) // _BLOCK])
        signals.append(_signal(fit, spectra, covariances[-1]))
    return MeasuredCovariances(np.array(covariances), np.array(signals))


def noise_floor(covariance: ComplexArray) -> RealArray:
    """The equivalent white noise variance (trial,), for a signal from a random direction.

    It is the harmonic mean of the eigenvalues of `covariance` (trial, subcarrier, rx, rx).
    """
    return np.asarray(1 / np.einsum("bnrr->bnr", np.linalg.inv(covariance)).real.mean(axis=(1, 2)))


def _at_least(covariance: ComplexArray, white: float) -> ComplexArray:
    """With no direction quieter than the noise and ICI that the receiver is told of.

    At a high SNR the residuals are mostly the signal's own ICI, and rejecting that would cancel the
    signal (self-nulling). An antenna that has less gain keeps its own, lower level.
    """
    levels = np.sqrt(np.minimum(np.einsum("brr->r", covariance).real / len(covariance), white))
    scale = np.outer(levels, levels)
    values, vectors = np.linalg.eigh(covariance / scale)
    return np.asarray(scale * ((vectors * np.maximum(values, 1)[:, None]) @ hermitian(vectors)))


def _signal(fit: PilotFit, spectra: ComplexArray, covariance: ComplexArray) -> ComplexArray:
    fitted, absorbed = fit.fitted(spectra), power(fit.factor).sum(axis=(0, 2))
    products = (fitted @ hermitian(fitted)).sum(axis=0) - np.tensordot(absorbed, covariance, 1)
    return np.asarray(products / fit.energy)


def _smoothed(residuals: ComplexArray, freedom: RealArray, stated_noise: float) -> ComplexArray:
    """(block, rx, rx), from residuals (symbol, rx, subcarrier) and their degrees of freedom."""
    held_out = np.arange(residuals.shape[-1]) // 2 % 2 == 0  # in pairs, to span the CDM groups
    train, test = (_sums(residuals * own, freedom * own) for own in (~held_out, held_out))
    blocks = len(train[1])
    choices = [(width, True) for width in _WIDTHS if width < blocks]
    choices += [(2 * blocks + 1, True), (2 * blocks + 1, False)]

    def cost(choice: tuple[int, bool]) -> float:
        """The held-out residuals' negative log-likelihood."""
        covariance = _average(*train, *choice, stated_noise)
        misfit = np.einsum("brr->", np.linalg.solve(covariance, test[0])).real
        return float(misfit + test[1] @ np.linalg.slogdet(covariance).logabsdet)

    return _average(train[0] + test[0], train[1] + test[1], *min(choices, key=cost), stated_noise)


def _sums(residuals: ComplexArray, freedom: RealArray) -> tuple[ComplexArray, RealArray]:
    """Each block's sum of e e^H, and the number of independent residuals in it."""
    symbols, rx, width = residuals.shape
    padded = np.pad(residuals, [(0, 0), (0, 0), (0, -width % _BLOCK)])
    padded = padded.reshape(symbols, rx, -1, _BLOCK)
    blocks = padded.transpose(2, 1, 0, 3).reshape(-1, rx, symbols * _BLOCK)
    counts = np.add.reduceat(freedom.sum(axis=0), np.arange(0, width, _BLOCK))
    return blocks @ hermitian(blocks), counts


def _average(
    sums: ComplexArray, counts: RealArray, width: int, flatten: bool, stated_noise: float
) -> ComplexArray:
    """Where there are no residuals, the model's noise variance stands in."""
    rx, blocks = sums.shape[-1], len(sums)
    if width > blocks:
        sums, counts = sums.sum(axis=0, keepdims=True), counts.sum(keepdims=True)
    else:
        sums, counts = (
            scipy.ndimage.convolve1d(a, np.ones(width), 0, mode="constant") for a in (sums, counts)
        )
    missing = np.maximum(1 - counts, 0)[:, None, None]
    values, vectors = np.linalg.eigh(
        (sums + missing * stated_noise * np.eye(rx)) / (counts[:, None, None] + missing)
    )
    values = with_flat_floor(values, np.maximum(counts, 1)) if flatten else values
    values = np.maximum(values, _LOADING * (values.mean(axis=-1, keepdims=True) + stated_noise))
    return np.broadcast_to((vectors * values[:, None]) @ hermitian(vectors), (blocks, rx, rx))
