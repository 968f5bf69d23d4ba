"""The sums over antennas and streams that the scores take on each resource element."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.compiled import compiled


@compiled
def weigh_data(
    gains: ComplexArray,
    residual: ComplexArray,
    mean: ComplexArray,
    covariance: ComplexArray,
    weights: RealArray,
    places: tuple[int, int, int],
    room: ComplexArray,
    results: tuple[ComplexArray, RealArray, RealArray],
) -> None:
    """Fill in H V / s, and add |r m^H - H V|^2 and tr(H V H^H) / rx to the other two results.

    `gains` and `covariance` cover all streams, and `mean` the source's own. `places` are its first
    stream, and the band's first and last subcarrier.
    """
    (symbols, rx, streams, _), (first, start, stop) = gains.shape, places
    (correction, squares, misfit), share = results, np.float32(1 / rx)
    for k in range(symbols):
        for r in range(rx):
            for u in range(streams):
                spread, hidden = room[start:stop], misfit[k, start:stop]
                for n in range(len(spread)):
                    spread[n] = 0
                for t in range(streams):
                    gain, entry = gains[k, r, t, start:stop], covariance[k, t, u, start:stop]
                    for n in range(len(spread)):
                        spread[n] += gain[n] * entry[n]
                gain = gains[k, r, u, start:stop]
                for n in range(len(spread)):
                    hidden[n] += share * (spread[n] * gain[n].conjugate()).real
                if 0 <= u - first < mean.shape[1]:
                    left, sent = residual[k, r, start:stop], mean[k, u - first, start:stop]
                    own, total = correction[k, r, u - first, start:stop], squares[k, start:stop]
                    weight = weights[k, start:stop]
                    for n in range(len(spread)):
                        gradient = left[n] * sent[n].conjugate() - spread[n]
                        total[n] += gradient.real * gradient.real + gradient.imag * gradient.imag
                        own[n] = spread[n] * weight[n]


@compiled
def add_leakage(
    spectra: ComplexArray,
    shares: RealArray,
    errors: RealArray,
    variance: RealArray,
    leaked: RealArray,
) -> None:
    """Each stream's variance, times its `errors` (symbol,) and `shares` (rx, term) of its power."""
    symbols, rx, streams, terms, size = spectra.shape
    for k in range(symbols):
        for t in range(streams):
            own, total = variance[k, t], leaked[k]
            for n in range(size):
                total[n] += errors[k] * own[n]
            for r in range(rx):
                for j in range(terms):
                    share, gain = shares[r, j], spectra[k, r, t, j]
                    for n in range(size if share else 0):
                        energy = gain[n].real * gain[n].real + gain[n].imag * gain[n].imag
                        total[n] += share * energy * own[n]


@compiled
def spread_leakage(leaked: RealArray, shares: RealArray, total: RealArray) -> None:
    """Add its circular convolution with the shares, which are centred."""
    symbols, size = leaked.shape
    for k in range(symbols):
        for index in range(len(shares)):
            shift, share = (index - len(shares) // 2) % size, shares[index]
            own, later, wrapped = leaked[k], total[k, shift:], leaked[k, size - shift :]
            for n in range(size - shift):
                later[n] += share * own[n]
            for n in range(shift):
                total[k, n] += share * wrapped[n]
