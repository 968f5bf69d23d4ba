"""A genie's interference covariance and impulse cancellation, in one trial."""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power, transform
from ofdmsim.channel.intrusion import Intrusion
from ofdmsim.channel.response import Response
from ofdmsim.filtering.bases import polynomials
from ofdmsim.waveform.ofdm import cfo_ramp

_NEGLIGIBLE = 1e-3  # of the noise


def told_covariance(
    told: Intrusion, symbols: IntArray, mean_cfo: RealArray, noise_variance: float
) -> ComplexArray | None:
    """The true covariance (symbol, subcarrier, rx, rx), once each symbol's `mean_cfo` is undone.

    The first two axes have length 1 if it does not vary. It is None for white noise.
    """
    covariance = None
    if told.noise_shares is not None:
        covariance = np.diag(noise_variance * told.noise_shares[0]).astype(complex)[None, None]
    if told.cell_spectra is None:
        return covariance
    assert told.cell_cfo is not None and told.cell_cuts is not None and told.cell_sends is not None
    spectra = told.cell_spectra[0, symbols].astype(complex)
    _, rx, cells, terms, size = spectra.shape
    covariance = noise_variance * np.eye(rx) if covariance is None else covariance
    for cell in range(cells):
        cfo = told.cell_cfo[0, symbols, :, cell, None] - mean_cfo[:, None, None]
        response = Response(spectra[:, :, cell, None], polynomials(terms, size), cfo)
        early = np.arange(size) < told.cell_cuts[0, cell]
        windows = told.cell_sends[0, symbols, cell][..., None] * np.array([early, ~early])
        covariance = covariance + _other_cell_covariance(
            response.on_polynomials(), windows, noise_variance
        )
    return np.asarray(covariance, complex)


def _other_cell_covariance(
    response: Response, windows: np.ndarray, noise_variance: float
) -> ComplexArray:
    """Each of the windows (symbol, part, sample) holds independent data of unit power.

    A subcarrier's own part is exact. In the ICI, the basis terms' powers are taken to add.
    """
    spectra, size = response.spectra[:, :, 0], response.basis.shape[1]
    envelopes = response.basis * cfo_ramp(response.cfo[:, 0], size)  # (symbol, term, sample)
    kernels = scipy.fft.fft(envelopes[:, None] * windows[:, :, None], norm="forward")
    own = np.einsum("bpt,brtn->bnrp", kernels[..., 0], spectra)
    covariance, spread = own @ hermitian(own), power(kernels).sum(axis=1)
    spread[..., 0] = 0
    leaked = spread.sum(axis=-1) * power(spectra).sum(axis=1).max(axis=-1)  # (symbol, term)
    for term in np.flatnonzero(leaked.max(axis=0) > _NEGLIGIBLE * noise_variance):
        products = spectra[:, :, None, term] * spectra[:, None, :, term].conj()
        products = scipy.fft.fft(products, overwrite_x=True) * scipy.fft.fft(
            spread[:, None, None, term]
        )
        covariance += np.moveaxis(scipy.fft.ifft(products, overwrite_x=True), -1, 1)
    return np.asarray(covariance)


def without_impulses(
    received: ComplexArray, expected: ComplexArray, gains: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """Samples (symbol, rx, sample) less the LMMSE estimate of each impulse, and the noise left.

    What the `expected` signal does not explain counts as white. So a strong impulse is replaced by
    that signal along its direction, and the error shrinks as the data become known.
    """
    hits, left = gains.any(axis=(1, 2)), received - expected
    unexplained = (power(left).mean(axis=1) * ~hits).sum(axis=1) / np.maximum(
        (~hits).sum(axis=1), 1
    )
    unexplained = np.maximum(unexplained, 1e-12 * power(left).mean())
    symbol, sample = np.nonzero(hits)
    columns = gains[symbol, :, :, sample].astype(complex)  # (hit, rx, impulse source)
    gram = hermitian(columns) @ columns + unexplained[symbol, None, None] * np.eye(gains.shape[2])
    estimator = columns @ np.linalg.solve(gram, hermitian(columns))
    cleaned = received.copy()
    cleaned[symbol, :, sample] -= transform(estimator, left[symbol, :, sample])
    errors = unexplained[symbol] * np.einsum("hrr->h", estimator).real
    return cleaned, np.bincount(symbol, errors, len(received)) / received[0].size
