"""What receivers know of a channel: its statistics (`Model`), and the form that it takes.

Every channel, true or estimated, has one factored form. Within a symbol, the response of a link at
sample q and subcarrier n is

    H[q, n] = exp(j 2 pi cfo q / N) sum_term basis[term, q] spectra[term, n]

The oscillator's phase at the symbol's start is part of the spectra. A `Channel` holds whole frames
compactly, with the spectra as sums of modes. A `Response` holds the spectra of a few symbols.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ofdmsim.channel.block_fading import BirthDeath
from ofdmsim.channel.fading import Correlation, Fading, Profile
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import (
    centring,
    cfo_ramp,
    derotate,
    fixed_signatures,
    sum_tones,
    to_subcarriers,
)
from ofdmsim.link.transmitter import BitChain
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    contract,
    power,
    unrepeated,
)
from ofdmsim.numerics.bases import orthogonalise, polynomials
from ofdmsim.numerics.caching import remembered

WHOLE = slice(None)
SINGLE_PRECISION_SNR = 1e6  # up to here its rounding, even when amplified, stays below the noise


@dataclass(frozen=True)
class Model:
    """What is sent, and the statistics of what happens to it. `Source.prior` makes it."""

    waveform: Waveform
    rx: int
    noise_variance: float  # thermal noise, and the distortion of the link itself
    profile: Profile
    fading: Fading
    oscillator: Oscillator
    user_powers: RealArray  # (user,)
    chain: BitChain | None = None  # the code on each user's data resource elements
    starts: Sequence[int] = (0,)  # the symbol at which each transmission, or a drive's slot, begins
    correlation: Correlation = field(default_factory=Correlation)
    # E[h h^H] across the antennas at each end, with a mean diagonal of 1; None if independent.
    rx_covariance: ComplexArray | RealArray | None = None
    tx_covariance: ComplexArray | RealArray | None = None  # of one user's antennas
    mistimed: bool = False  # whether the FFT window may have a timing offset
    true_paths: bool = True  # whether the profile's paths are those that the signal takes

    def all_training(self) -> "Model":
        """The model for a data-aided estimator, to which every symbol is training."""
        waveform = replace(self.waveform, training_symbols=self.waveform.symbols)
        return replace(self, waveform=waveform)

    @property
    def delays_drift(self) -> bool:
        """Whether each symbol has delays of its own."""
        return isinstance(self.fading, BirthDeath) and self.fading.delay_drift > 0

    @cached_property
    def tx_powers(self) -> RealArray:
        """The mean power gain of each transmit antenna's links."""
        return self.user_powers[self.waveform.user_of_tx]

    @property
    def path_powers(self) -> RealArray:
        """(tx, path)"""
        return np.outer(self.tx_powers, self.profile.powers)

    @property
    def signal_power(self) -> float:
        """The mean power of a received sample, without noise."""
        return float(self.tx_powers.sum()) * self.waveform.sample_power

    @cached_property
    def precision(self) -> type:
        """Of the samples and symbols that receivers get. Uncoded links are exact."""
        is_noisy = self.tx_powers.sum() <= SINGLE_PRECISION_SNR * self.noise_variance
        return np.complex64 if self.chain and is_noisy else np.complex128

    @property
    def signatures(self) -> ComplexArray:
        """The paths' frequency responses: (path, subcarrier)."""
        delays = tuple(self.profile.delays.tolist())
        return fixed_signatures(delays, self.waveform.subcarriers).copy()


def noise_variance(snr_db: float, user_tx: int) -> float:
    """The SNR is per receive antenna, on a subcarrier that carries one user's unit symbols."""
    return float(user_tx / 10 ** (snr_db / 10))


@dataclass(frozen=True)
class Response:
    """The channel during single symbols, as a linear map from subcarriers to samples."""

    spectra: ComplexArray  # (..., rx, tx, term, subcarrier)
    basis: RealArray  # (term, sample)
    cfo: RealArray  # (..., rx, tx)
    band: slice = field(default_factory=lambda: WHOLE)  # the subcarriers that the spectra cover

    @property
    def is_steady(self) -> bool:
        """Whether it is constant within each symbol, and so causes no ICI."""
        return (
            len(self.basis) == 1
            and not np.count_nonzero(self.cfo)
            and not np.count_nonzero(abs(self.basis - 1) > 1e-12)
        )

    def apply(self, symbols: ComplexArray) -> ComplexArray:
        """What arrives without noise: (..., tx, subcarrier) gives (..., rx, sample).

        It is in single precision if the spectra and the symbols both are.
        """
        cfo, kind = self._distinct_cfo(), np.result_type(self.spectra, symbols, np.complex64)
        sent, envelopes = np.asarray(symbols[..., self.band], kind), _envelopes(self.basis, kind)
        terms = [self.spectra[..., term, :] for term in range(len(envelopes))]

        def samples(tx: slice) -> ComplexArray:
            own = [term[..., tx, :] for term in terms]
            bins = superpose(own, sent[..., tx, :], self.band, envelopes.shape[1])
            return derotate(under_envelopes(bins, envelopes), -cfo[..., tx.start])

        apart = cfo.shape[-1]  # the antennas whose offsets differ, and so their transforms
        each = (samples(slice(tx, tx + 1 if apart > 1 else None)) for tx in range(apart))
        return reduce(np.add, each)

    def match(self, samples: ComplexArray) -> ComplexArray:
        """The matched filter, adjoint of `apply`: (..., rx, sample) gives (..., tx, band)."""
        derotated = samples[..., None, :] * cfo_ramp(-self._distinct_cfo(), self.basis.shape[1])
        terms = to_subcarriers(derotated[..., None, :] * self.basis)[..., self.band]
        return np.asarray((self.spectra.conj() * terms).sum(axis=(-4, -2)))

    def on(self, band: slice) -> "Response":
        """With spectra on just these subcarriers. They are 0 where it has none."""
        size = self.basis.shape[1]
        (start, stop, _), (first, last, _) = band.indices(size), self.band.indices(size)
        spectra = self.spectra[..., max(start - first, 0) : stop - first]
        if start < first or stop > last:
            margins = max(first - start, 0), max(stop - last, 0)
            spectra = np.pad(spectra, [(0, 0)] * (spectra.ndim - 1) + [margins])
        return Response(spectra, self.basis, self.cfo, band)

    def link_energy(self) -> RealArray:
        """The energy that a unit symbol delivers, ICI included: (..., rx, tx, subcarrier)."""
        gram = self.basis @ self.basis.T / self.basis.shape[1]
        gram = gram.astype(np.result_type(self.spectra.real, np.float32))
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
                return Response(spectra, polynomials(terms, size), common, self.band)
            terms = min(size, terms + 1 + terms // 4)

    def _distinct_cfo(self) -> RealArray:
        """With one offset at a receive antenna, its links can share their transforms."""
        first = self.cfo[..., :1]
        return first if (self.cfo == first).all() else self.cfo


def superpose(
    terms: Sequence[ComplexArray], sent: ComplexArray, places: slice | IntArray, size: int
) -> ComplexArray:
    """Each term (..., rx, tx, place) times `sent` (..., tx, place), summed over tx.

    The result (term, ..., rx, bin) is on a transform of this `size`, and 0 off the `places`.
    """
    sent = sent[..., None, :, :]
    outer = np.broadcast_shapes(terms[0].shape, sent.shape)[:-2]
    bins = np.zeros((len(terms), *outer, size), np.result_type(terms[0], sent))
    is_view = isinstance(places, slice)
    for own, term in zip(bins, terms, strict=True):
        total = np.multiply(term[..., 0, :], sent[..., 0, :], own[..., places] if is_view else None)
        for tx in range(1, sent.shape[-2]):
            total += term[..., tx, :] * sent[..., tx, :]
        if not is_view:
            own[..., places] = total
    return bins


def under_envelopes(bins: ComplexArray, envelopes: ComplexArray) -> ComplexArray:
    """The samples of each term of `superpose`, times its envelope, summed. It overwrites `bins`."""
    first, *others = sum_tones(bins)
    signal = first * envelopes[0]
    for samples, envelope in zip(others, envelopes[1:], strict=False):
        signal += np.multiply(samples, envelope, out=first)
    return np.asarray(signal)


@remembered(8)
def _envelopes(basis: RealArray, kind: np.dtype[Any]) -> ComplexArray:
    return np.asarray(basis * centring(basis.shape[1]), kind)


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
        return max(8, self.coefficients.itemsize) * self.cfo[:, 0].size * self.basis.size

    def astype(self, precision: type) -> "Channel":
        return replace(self, coefficients=self.coefficients.astype(precision, copy=False))

    def mean_response(self) -> ComplexArray:
        """Over each symbol, with the offset's turn: (trial, symbol, rx, tx, subcarrier)."""
        size, offsets = self.basis.shape[1], np.unique(self.cfo, return_inverse=True)
        means = (cfo_ramp(offsets[0], size) @ self.basis.T / size)[
            offsets[1].reshape(self.cfo.shape)
        ]
        gains = self.coefficients @ means[..., None].astype(np.result_type(self.coefficients, 1j))
        steady = replace(self, coefficients=gains, basis=np.ones((1, size)))
        return steady.response().spectra[..., 0, :]

    def response(self, band: slice = WHOLE) -> Response:
        """On these subcarriers, in the precision of the coefficients."""
        if np.iscomplexobj(self.basis):
            mixture, basis = orthogonalise(self.basis)
            real = replace(self, coefficients=self.coefficients @ mixture, basis=basis)
            return real.response(band)
        spectra = np.swapaxes(self.coefficients, -1, -2)
        if self.signatures is None:
            return Response(spectra[..., band], self.basis, self.cfo, band)
        kind = np.result_type(spectra, np.complex64)
        signatures = self.signatures[..., band]
        if signatures.dtype != kind:
            signatures = np.broadcast_to(unrepeated(signatures).astype(kind), signatures.shape)
        if signatures.ndim > 2:
            spectra = spectra @ signatures
        elif kind == np.complex64:  # a product for each trial, whose rounding is then its own
            rows = np.ascontiguousarray(spectra).reshape(len(spectra), -1, len(signatures))
            spectra = (rows @ signatures).reshape(*spectra.shape[:-1], -1)
        else:
            spectra = contract(spectra, signatures)
        return Response(spectra, self.basis, self.cfo, band)
