"""How a response spreads each subcarrier over the others.

A symbol on subcarrier n reaches subcarrier m with the gain

    sum_term L[term, m - n] spectra[term, n],    L = DFT(basis exp(j 2 pi cfo q / N)) / N

For a channel that is constant over the symbol, L[m - n] is the Dirichlet kernel mu(cfo + n - m).
"""

from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.response import Response
from ofdmsim.waveform.ofdm import cfo_ramp


def ici_coefficients(basis: RealArray, cfo: RealArray) -> ComplexArray:
    """L (..., term, m - n) for offsets (...). Without any offset, one table is shared by all."""
    if not cfo.any():
        return np.broadcast_to(
            _spectra_of(np.asarray(basis, float).tobytes(), len(basis)), (*cfo.shape, *basis.shape)
        )
    ramps = cfo_ramp(cfo, basis.shape[1])[..., None, :]
    return np.asarray(scipy.fft.fft(ramps * basis, norm="forward"))


@lru_cache(maxsize=8)
def _spectra_of(basis: bytes, terms: int) -> ComplexArray:
    return np.asarray(scipy.fft.fft(np.frombuffer(basis).reshape(terms, -1), norm="forward"))


def direct_gains(response: Response) -> ComplexArray:
    """The gain from each subcarrier to itself: (..., rx, tx, subcarrier)."""
    samples = response.basis.shape[1]
    ramps = cfo_ramp(response.cfo, samples)[..., None, :]
    return np.asarray((ramps @ response.basis.T / samples) @ response.spectra)[..., 0, :]


def leaked_power(response: Response, energy: RealArray, tuning: RealArray) -> RealArray:
    """The power that each subcarrier gets from all the others, for uncorrelated symbols.

    `energy` (batch, tx, subcarrier) is the symbols' variance. Each antenna is demodulated once for
    each offset in `tuning` (batch, rx, tuning), which gives (batch, rx, tuning, subcarrier).
    """
    spectra, basis = response.spectra, response.basis
    samples = basis.shape[1]
    # Neighbouring links with one offset, such as a user's, have one kernel.
    changes = (np.diff(response.cfo, axis=-1) != 0).any(axis=(0, 1))
    firsts = np.flatnonzero(np.append(True, changes))
    relative = response.cfo[:, :, None, firsts] - tuning[..., None]
    kernels = scipy.fft.fft(cfo_ramp(relative, samples)[..., None, :] * basis, norm="forward")
    kernels[..., 0] = 0
    weighted = spectra * energy[:, None, :, None]
    total = np.zeros((*tuning.shape, samples), complex)
    for term in range(len(basis)):  # with the terms before it, which count twice, and itself
        counts = np.append(np.full(term, 2), 1)[:, None]
        sent = weighted[..., term, None, :] * spectra[..., : term + 1, :].conj()
        sent = counts * np.add.reduceat(sent, firsts, axis=2)
        spread = kernels[..., term, None, :] * kernels[..., : term + 1, :].conj()
        total += (scipy.fft.fft(spread) * scipy.fft.fft(sent)[:, :, None]).sum(axis=(3, 4))
    return np.asarray(np.maximum(scipy.fft.ifft(total).real, 0))
