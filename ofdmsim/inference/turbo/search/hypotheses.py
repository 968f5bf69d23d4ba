"""A family of Doppler spectra, and the likelihood of each under each candidate offset.

Each symbol's pilots are first reduced to independent measurements of the coefficients. All modes
then share one eigendecomposition for each spectrum, so that dozens can be compared.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.inference.turbo.smoother.basis import doppler_basis
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior, DopplerAtoms

TERM_POWERS = np.array([1, 0.05, 0.002])  # the terms' prior while the Doppler is unknown
_WIDTHS = np.array([0, 12, 25, 40, 55, 75, 100, 125, 150, 180, 210, 250, 290, 340, 400, 470]) / 1e3
_TONES = (np.arange(256) + 0.5) / 256
# Each shape: equally likely Doppler shifts within +-1, the widths to try, and its prior weight.
_SHAPES = (
    (np.cos(np.pi * _TONES), _WIDTHS, 1.0),  # Jakes
    (2 * _TONES - 1, _WIDTHS[4::2], 0.5),  # flat
    (np.array([-1.0, 1.0]), _WIDTHS[4:-2], 0.1),  # two lines, as between two masts
)
_LEAST_SHARE = 1e-4  # Doppler basis vectors with less of the power make no difference to the search


@dataclass(frozen=True)
class DopplerFamily:
    spectra: RealArray  # (hypothesis, shift): each sums to 1
    factors: ComplexArray  # (hypothesis, vector, symbol, term), padded with zeros
    log_priors: RealArray  # (hypothesis,)


@lru_cache(maxsize=8)
def doppler_family(atoms: DopplerAtoms) -> DopplerFamily:
    shifts, spectra, priors = atoms.shifts, [], []
    for tones, widths, weight in _SHAPES:
        for width in widths:
            nearness = 1 - abs(width * tones[:, None] - shifts) / np.ptp(shifts[:2])
            spectra.append(np.maximum(nearness, 0).mean(axis=0))
            priors.append(np.log(weight / (0.05 + width)))
    none, jumps = np.zeros(0), len(atoms.shapes) - len(shifts)
    terms = min(len(TERM_POWERS), atoms.shapes.shape[-1])
    found = [
        doppler_basis(
            ChannelPrior(none, none, atoms, np.pad(own, (0, jumps))), terms, _LEAST_SHARE
        ).shapes
        for own in spectra
    ]
    factors = np.zeros((len(found), *max(own.shape for own in found)), complex)
    for padded, own in zip(factors, found, strict=True):
        padded[: len(own)] = own
    return DopplerFamily(np.array(spectra), factors, np.array(priors))


class PilotLikelihood:
    """The pilots of one tile, whose Gram matrices (symbol, coefficient, coefficient) are given.

    `factors` is (hypothesis, vector, symbol, term). A coefficient is a (term, stream, mode).
    """

    def __init__(self, grams: ComplexArray, factors: ComplexArray) -> None:
        symbols, size, _ = grams.shape
        terms = factors.shape[-1]
        self._factors = factors.reshape(*factors.shape[:2], -1)
        self._prior = np.repeat(TERM_POWERS[:terms], size // terms)
        self._covariance = np.linalg.inv(grams + np.diag(1 / self._prior))
        self._variances = np.einsum("kii->ki", self._covariance).real
        self._precisions = np.maximum(1 / self._variances - 1 / self._prior, 1e-9)
        self._by_time = self._precisions.reshape(symbols * terms, -1)

    @property
    def freedom(self) -> float:
        return float((1 - self._variances / self._prior).sum())

    def independent_fit(self, vectors: ComplexArray) -> tuple[RealArray, RealArray]:
        """With independent symbols: the LLR against no signal, and the energy of the fit."""
        means = self._covariance @ vectors
        llr = (vectors.conj() * means).real.sum(axis=(0, 1))
        return llr, llr + (power(means) / self._prior[:, None]).sum(axis=(0, 1))

    def llr(self, vectors: ComplexArray) -> RealArray:
        """The LLR against no signal under each Doppler spectrum: (hypothesis, column)."""
        scale = 1 / (self._variances * np.sqrt(self._precisions))
        whitened = (self._covariance * scale[..., None]).astype(np.complex64) @ vectors
        gain = self._precisions * self._prior
        alone = (power(whitened) * (gain / (1 + gain))[..., None]).sum(axis=(0, 1))
        # The precisions are close to a product of one factor for the time and one for the mode.
        of_mode = self._by_time.sum(axis=0)
        factors = self._factors * np.sqrt(self._by_time.sum(axis=1) / of_mode.sum())
        if factors.shape[1] < factors.shape[2]:
            values, mixes = np.linalg.eigh(factors.conj() @ factors.swapaxes(1, 2))
            axes = hermitian(mixes) @ factors.conj() / np.sqrt(np.maximum(values, 1e-12))[..., None]
        else:
            values, vectors_in_time = np.linalg.eigh(factors.swapaxes(1, 2) @ factors.conj())
            axes = hermitian(vectors_in_time)
        snr = (np.maximum(values, 0)[..., None] * of_mode).reshape(len(values), 1, -1)
        flat = axes.reshape(-1, axes.shape[-1]).astype(np.complex64)
        energies = power(flat @ whitened.reshape(flat.shape[1], -1))
        found = (snr / (1 + snr)).astype(np.float32) @ energies.reshape(len(snr), snr.shape[-1], -1)
        return np.asarray(
            found[:, 0] - np.log1p(snr).sum(axis=-1) - alone + self.independent_fit(vectors)[0]
        )
