"""Time-varying frequency responses, true or estimated, in one factored form.

Within a symbol, the response of a link at sample q and subcarrier n is

    H[q, n] = exp(j 2 pi cfo q / N) sum_term basis[term, q] spectra[term, n]

The oscillator's phase at the symbol's start is part of the spectra.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import (
    COMPLEX_BYTES,
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    contract,
    power,
    unrepeated,
)
from ofdmsim.filtering.bases import orthogonalise, polynomials
from ofdmsim.waveform.ofdm import centring, cfo_ramp, derotate, sum_tones, to_subcarriers


@dataclass(frozen=True)
class Response:
    """The channel during single symbols, as a linear map from subcarriers to samples."""

    spectra: ComplexArray  # (..., rx, tx, term, subcarrier)
    basis: RealArray  # (term, sample)
    cfo: RealArray  # (..., rx, tx)

    def apply(self, symbols: ComplexArray) -> ComplexArray:
        """What arrives without noise: (..., tx, subcarrier) gives (..., rx, sample).

        It is in single precision if the spectra and the symbols both are.
        """
        cfo, size = self._distinct_cfo(), self.basis.shape[1]
        kind = np.result_type(self.spectra, symbols, np.complex64)
        symbols = np.asarray(symbols, kind)
        terms: ComplexArray
        if cfo.shape[-1] > 1:
            terms = self.spectra * symbols[..., None, :, None, :]
        else:
            terms = self.spectra[..., :1, :, :] * symbols[..., None, :1, None, :]
            for tx in range(1, symbols.shape[-2]):
                terms[..., 0, :, :] += self.spectra[..., tx, :, :] * symbols[..., None, tx, None, :]
        terms = sum_tones(terms)
        terms *= (self.basis * centring(size)).astype(kind, copy=False)
        signals = derotate(terms.sum(axis=-2), -cfo)
        return np.asarray(signals.sum(axis=-2)) if cfo.shape[-1] > 1 else signals[..., 0, :]

    def match(self, samples: ComplexArray) -> ComplexArray:
        """The matched filter, adjoint of `apply`: (..., rx, sample) gives (..., tx, subcarrier)."""
        derotated = samples[..., None, :] * cfo_ramp(-self._distinct_cfo(), self.basis.shape[1])
        terms = to_subcarriers(derotated[..., None, :] * self.basis)
        return np.asarray((self.spectra.conj() * terms).sum(axis=(-4, -2)))

    def link_energy(self) -> RealArray:
        """The energy that a unit symbol delivers, ICI included: (..., rx, tx, subcarrier)."""
        gram = self.basis @ self.basis.T / self.basis.shape[1]
        return np.asarray((self.spectra.conj() * (gram @ self.spectra)).real.sum(axis=-2))

    def on_polynomials(self) -> "Response":
        """The same map on orthogonal polynomials, with each tx's offset common to the antennas."""
        size, terms = self.basis.shape[1], len(self.basis)
        common = np.broadcast_to(self.cfo.mean(axis=-2, keepdims=True), self.cfo.shape)
        shapes: Array = self.basis
        if np.ptp(self.cfo, axis=-2).any():
            shapes = cfo_ramp(self.cfo - common, size)[..., None, :] * self.basis
        while True:
            mixture = shapes @ polynomials(terms, size).T / size
            if terms == size or size * power(mixture).sum() >= (1 - 1e-6) * power(shapes).sum():
                spectra = np.swapaxes(mixture, -1, -2) @ self.spectra
                return Response(spectra, polynomials(terms, size), common)
            terms = min(size, terms + 1 + terms // 4)

    def _distinct_cfo(self) -> RealArray:
        """With one offset at a receive antenna, its links can share their transforms."""
        first = self.cfo[..., :1]
        return first if (self.cfo == first).all() else self.cfo


@dataclass(frozen=True)
class Channel:
    """The channel during whole frames: spectra = coefficients^T signatures.

    A mode is any fixed shape across the subcarriers, most often one path's delay signature.
    Without `signatures` the modes are the subcarriers themselves.
    """

    coefficients: ComplexArray  # (trial, symbol, rx, tx, mode, term)
    basis: RealArray  # (term, sample); a plug-in's may be complex
    cfo: RealArray  # (trial, symbol, rx, tx)
    signatures: ComplexArray | None = None  # (mode, subcarrier), or one for each link and symbol

    @classmethod
    def from_frequency_response(cls, response: ComplexArray) -> "Channel":
        """A channel that is constant over each symbol, from (trial, symbol, rx, tx, subcarrier)."""
        basis = np.ones((1, response.shape[-1]))
        return cls(response[..., None], basis, np.zeros(response.shape[:-1]))

    def __getitem__(self, index: slice | tuple[slice | int | IntArray, ...]) -> "Channel":
        """Select trials, or trials and symbols."""
        signatures = self.signatures
        if signatures is not None and signatures.ndim > 2:
            # Links that share their signatures go on sharing them.
            links = signatures.shape[-4:]
            shape = (*signatures.shape[:-4], *unrepeated(signatures).shape[-4:])
            chosen = np.broadcast_to(unrepeated(signatures), shape)[index]
            signatures = np.broadcast_to(chosen, (*chosen.shape[:-4], *links))
        return Channel(self.coefficients[index], self.basis, self.cfo[index], signatures)

    def from_antennas(self, tx: slice) -> "Channel":
        """Select transmit antennas."""
        signatures = self.signatures
        if signatures is not None and signatures.ndim > 2 and signatures.shape[3] > 1:
            signatures = signatures[:, :, :, tx]
        return Channel(self.coefficients[:, :, :, tx], self.basis, self.cfo[..., tx], signatures)

    def behind(self, precoder: ComplexArray) -> "Channel":
        """From the layers of a precoder (tx, layer), whose antennas share modes and offsets."""
        coefficients = np.einsum("...tmj,tl->...lmj", self.coefficients, precoder)
        return replace(self.from_antennas(slice(precoder.shape[1])), coefficients=coefficients)

    @property
    def response_bytes(self) -> int:
        """The size of one symbol's spectra, over all trials."""
        return COMPLEX_BYTES * self.cfo[:, 0].size * self.basis.size

    def response(self) -> Response:
        if np.iscomplexobj(self.basis):
            mixture, basis = orthogonalise(self.basis)
            return replace(self, coefficients=self.coefficients @ mixture, basis=basis).response()
        spectra = np.swapaxes(self.coefficients, -1, -2)
        if self.signatures is not None:
            common = self.signatures.ndim == 2
            spectra = contract(spectra, self.signatures) if common else spectra @ self.signatures
        return Response(spectra, self.basis, self.cfo)
