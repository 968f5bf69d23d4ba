"""Soft symbols, and the residual that they leave on the subcarriers, kept in step."""

from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.compiled import inner

NEIGHBOURS = 4  # on each side, whose uncertainty is counted one by one
_TAIL = 0.01  # of the noise: a symbol's ICI is cancelled until no more than this is left
_LEAST_REACH = 2
# Leakage falls as the distance squared; the outermost neighbours stand in for all beyond them.
_DISTANCES = np.abs(np.arange(-NEIGHBOURS, NEIGHBOURS + 1))
_SHARES = np.where(_DISTANCES > 0, 3 / (np.pi * np.maximum(_DISTANCES, 1)) ** 2, 0)
_SHARES[[0, -1]] += (1 - _SHARES.sum()) / 2


class SymbolBatch(NamedTuple):
    """A batch of OFDM symbols. An axis marked ? has length 1 if it makes no difference.

    A unit symbol of antenna t on subcarrier n arrives on subcarrier n + shift of antenna r as

        sum_term spectra[r, t, term, n] leakage[r, t, term, shift]

    where the shifts run over a window centred on 0, and wrap around the band.
    """

    spectra: ComplexArray  # (batch, rx, tx, term, subcarrier)
    leakage: RealArray  # (batch?, rx?, tx?, term, real or imaginary, shift)
    tails: RealArray  # (batch?, rx?, tx?, term): beyond a shift, at most this over it leaks
    probes: ComplexArray  # (batch?, rx?, user, shift?): filters that undo a user's own offset
    probed: ComplexArray  # (batch?, rx?, tx?, term): what a probe sees of each term
    overlap: RealArray  # (batch?, user, user, 2 NEIGHBOURS + 1): power, as the first's probe sees
    term_powers: RealArray  # (term,): they add up, as the basis is all but orthogonal
    data: BoolArray  # (batch, tx, subcarrier)
    owner: IntArray  # (batch, subcarrier)
    noise: RealArray  # (batch,)
    residual: RealArray  # (batch, rx, real or imaginary, subcarrier)
    mean: ComplexArray  # (batch, tx, subcarrier)
    variance: RealArray  # (batch, tx, subcarrier)
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)
    best: ComplexArray  # (batch, tx, subcarrier)


class SearchScratch(NamedTuple):
    """For the one OFDM symbol in hand. Energies are means over the receive antennas."""

    diagonal: ComplexArray  # (subcarrier, rx, stream): the channel that the owner's probe sees
    direct: RealArray  # (subcarrier, stream): the energy of that
    leaked: RealArray  # (subcarrier, stream): the energy that goes elsewhere
    uncertain: RealArray  # (direct or leaked, subcarrier): those energies, times the variance
    residual_ici: RealArray  # (subcarrier,): the power that the neighbours' variance puts there
    worst_ici: RealArray  # (subcarrier,): that power, if nothing were known of them
    state: IntArray  # (subcarrier,)
    steps: ComplexArray  # (stream,)
    unknowns: IntArray  # (stream or subcarrier, unknown)
    columns: ComplexArray  # (unknown, rx * received subcarrier)
    target: ComplexArray  # (rx * received subcarrier,)


@inner
def pick(index: int, length: int) -> int:
    """An index into an axis that may have been collapsed."""
    return min(index, length - 1)


@inner
def prepare(s: SymbolBatch, w: SearchScratch, item: int) -> float:
    """Fill in the diagonal and the powers. Returns the mean leaked power, if nothing is known."""
    size, rx, streams = w.diagonal.shape
    terms, total = len(s.term_powers), 0.0
    probed = s.probed[pick(item, len(s.probed))]
    for n in range(size):
        w.uncertain[0, n] = w.uncertain[1, n] = w.residual_ici[n] = w.worst_ici[n] = 0.0
    for n in range(size):
        all_direct = all_leaked = 0.0
        for stream in range(streams):
            t = max(s.owner[item, n], 0) * streams + stream
            direct = whole = 0.0
            for r in range(rx if s.data[item, t, n] else 0):
                seen, means = 0j, probed[pick(r, len(probed)), pick(t, probed.shape[1])]
                for d in range(terms):
                    value = s.spectra[item, r, t, d, n]
                    seen += value * means[d]
                    whole += s.term_powers[d] * (value.real**2 + value.imag**2)
                w.diagonal[n, r, stream] = seen
                direct += seen.real**2 + seen.imag**2
            w.direct[n, stream], w.leaked[n, stream] = direct / rx, max(whole - direct, 0.0) / rx
            all_direct += w.direct[n, stream]
            all_leaked += w.leaked[n, stream]
        if all_direct + all_leaked > 0:
            total += all_leaked
            _spread(s, item, n, all_direct, all_leaked, w.worst_ici)
            spread_variance(s, w, item, n, 1.0)
    return float(total / size)


@inner
def spread_variance(s: SymbolBatch, w: SearchScratch, item: int, n: int, share: float) -> None:
    """Update the residual ICI that subcarrier n gives others; a `share` of 0 removes it."""
    streams = len(w.steps)
    first, direct, leaked = s.owner[item, n] * streams, 0.0, 0.0
    for stream in range(streams):
        direct += share * w.direct[n, stream] * s.variance[item, first + stream, n]
        leaked += share * w.leaked[n, stream] * s.variance[item, first + stream, n]
    if direct != w.uncertain[0, n] or leaked != w.uncertain[1, n]:
        _spread(s, item, n, direct - w.uncertain[0, n], leaked - w.uncertain[1, n], w.residual_ici)
        w.uncertain[0, n], w.uncertain[1, n] = direct, leaked


@inner
def _spread(
    s: SymbolBatch, item: int, n: int, direct: float, leaked: float, onto: RealArray
) -> None:
    """Add to the neighbours the power that reaches them from subcarrier n."""
    for index in range(2 * NEIGHBOURS + 1):
        onto[wrap(n + NEIGHBOURS - index, len(onto))] += _SHARES[index] * leaked
    if s.probes.shape[-1] > 1:
        for index in range(2 * NEIGHBOURS + 1):
            m = wrap(n + NEIGHBOURS - index, len(onto))
            overlap = s.overlap[item, max(s.owner[item, m], 0), s.owner[item, n], index]
            onto[m] += overlap * direct * (m != n)


@inner
def wrap(index: int, size: int) -> int:
    return index if 0 <= index < size else index % size


@inner
def probe(s: SymbolBatch, item: int, r: int, n: int) -> complex:
    """The residual on subcarrier n, with its owner's offset undone."""
    real, imaginary = s.residual[item, r, 0], s.residual[item, r, 1]
    width = s.probes.shape[-1]
    if width == 1:
        return complex(real[n], imaginary[n])
    weights, total = s.probes[item, r, s.owner[item, n]], 0j
    for index in range(width):
        m = wrap(n + index - width // 2, len(real))
        total += weights[index].conjugate() * complex(real[m], imaginary[m])
    return total


@inner
def move(s: SymbolBatch, w: SearchScratch, item: int, n: int) -> None:
    """Add `w.steps` to the means on subcarrier n, and take what they send off the residual."""
    size, rx, streams = w.diagonal.shape
    first, which = s.owner[item, n] * streams, pick(item, len(s.leakage))
    middle, common = s.leakage.shape[-1] // 2, s.leakage.shape[2] == 1
    tolerance = 1 / (_TAIL * s.noise[item])
    for r in range(rx):
        real, imaginary = s.residual[item, r, 0], s.residual[item, r, 1]
        for d in range(len(s.term_powers)):
            amount = 0j
            for stream in range(streams):
                amount += s.spectra[item, r, first + stream, d, n] * w.steps[stream]
                if common and stream < streams - 1:
                    continue
                link = (which, pick(r, s.leakage.shape[1]), 0 if common else first + stream, d)
                tail = s.tails[link] * (amount.real**2 + amount.imag**2) * tolerance
                reach = int(min(middle, tail + _LEAST_REACH))
                start, count = wrap(n - reach, size), min(2 * reach + 1, s.leakage.shape[-1])
                x, y = s.leakage[link][0, middle - reach :], s.leakage[link][1, middle - reach :]
                split = min(count, size - start)  # where the band wraps around
                _subtract(real[start:], imaginary[start:], x[:split], y, amount)
                _subtract(real, imaginary, x[split:count], y[split:], amount)
                amount = 0j
    for stream in range(streams):
        s.mean[item, first + stream, n] += w.steps[stream]


@inner
def _subtract(
    real: RealArray, imaginary: RealArray, x: RealArray, y: RealArray, amount: complex
) -> None:
    for m in range(len(x)):
        real[m] -= amount.real * x[m] - amount.imag * y[m]
        imaginary[m] -= amount.real * y[m] + amount.imag * x[m]
