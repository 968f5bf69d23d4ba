"""Soft symbols, and the residual that they leave on the subcarriers, kept in step."""

import math
from typing import NamedTuple

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.compiled import inner

NEIGHBOURS = 4  # on each side, whose uncertainty is counted one by one
_FIRST_SHARE = 3 / math.pi**2  # so that this over the distance squared sums to 1 on both sides


class Symbols(NamedTuple):
    """A batch of OFDM symbols. An axis marked ? has length 1 if it makes no difference.

    A unit symbol of antenna t on subcarrier n arrives on subcarrier n + shift of antenna r as

        sum_term spectra[r, t, term, n] leakage[r, t, term, shift]

    where the shifts run over a window centred on 0, and wrap around the band.
    """

    spectra: ComplexArray  # (batch, rx, tx, term, subcarrier)
    leakage: RealArray  # (batch?, rx?, tx?, term, real or imaginary, shift)
    probes: ComplexArray  # (batch?, rx?, user, shift?): they undo a user's own offset
    probed: ComplexArray  # (batch?, rx?, tx?, term): what a probe sees of each term
    overlap: RealArray  # (batch?, user, user, 2 NEIGHBOURS + 1): power, as the first's probe sees
    term_gram: RealArray  # (term, term)
    data: BoolArray  # (batch, tx, subcarrier)
    owner: IntArray  # (batch, subcarrier)
    noise: RealArray  # (batch,)
    residual: RealArray  # (batch, rx, real or imaginary, subcarrier)
    mean: ComplexArray  # (batch, tx, subcarrier)
    variance: RealArray  # (batch, tx, subcarrier)
    best: ComplexArray  # (batch, tx, subcarrier)


class Work(NamedTuple):
    """Room for the one symbol in hand. Energies are means over the receive antennas."""

    diagonal: ComplexArray  # (subcarrier, rx, stream): the channel that the owner's probe sees
    direct: RealArray  # (subcarrier, stream): the energy of that
    leaked: RealArray  # (subcarrier, stream): the energy that goes elsewhere
    doubt: RealArray  # (direct or leaked, subcarrier): those energies, times the variance
    state: IntArray  # (subcarrier,)
    steps: ComplexArray  # (stream,)
    cells: IntArray  # (stream or subcarrier, unknown)
    columns: ComplexArray  # (unknown, row)
    target: ComplexArray  # (row,)


@inner
def pick(index: int, length: int) -> int:
    """An index into an axis that may have been collapsed."""
    return min(index, length - 1)


@inner
def prepare(s: Symbols, w: Work, item: int) -> float:
    """Fill in the diagonal and the energies. Returns the mean leaked power, if nothing is known."""
    size, rx, streams = w.diagonal.shape
    terms, total = len(s.term_gram), 0.0
    probed = s.probed[pick(item, len(s.probed))]
    for n in range(size):
        for stream in range(streams):
            t = max(s.owner[item, n], 0) * streams + stream
            direct = whole = 0.0
            for r in range(rx if s.data[item, t, n] else 0):
                seen = 0j
                for d in range(terms):
                    value = s.spectra[item, r, t, d, n]
                    seen += value * probed[pick(r, len(probed)), pick(t, probed.shape[1]), d]
                    whole += s.term_gram[d, d] * (value.real**2 + value.imag**2)
                    for e in range(d):
                        other = s.spectra[item, r, t, e, n]
                        whole += 2 * s.term_gram[d, e] * (value * other.conjugate()).real
                w.diagonal[n, r, stream] = seen
                direct += seen.real**2 + seen.imag**2
            w.direct[n, stream], w.leaked[n, stream] = direct / rx, max(whole - direct, 0.0) / rx
            total += w.leaked[n, stream]
        refresh_doubt(s, w, item, n)
    return float(total / size)


@inner
def refresh_doubt(s: Symbols, w: Work, item: int, n: int) -> None:
    streams = len(w.steps)
    first = max(s.owner[item, n], 0) * streams
    w.doubt[0, n] = w.doubt[1, n] = 0.0
    for stream in range(streams):
        w.doubt[0, n] += w.direct[n, stream] * s.variance[item, first + stream, n]
        w.doubt[1, n] += w.leaked[n, stream] * s.variance[item, first + stream, n]


@inner
def interference(s: Symbols, w: Work, item: int, n: int) -> tuple[float, float]:
    """The power that the neighbours' doubt leaves on n, and the power if all of them were open."""
    size, _, streams = w.diagonal.shape
    overlap = s.overlap[pick(item, len(s.overlap)), s.owner[item, n]]
    left = whole = 0.0
    for shift in range(-NEIGHBOURS, NEIGHBOURS + 1):
        m = wrap(n + shift, size)
        if shift and s.owner[item, m] >= 0:
            # Leakage falls as the distance squared; the outermost stand in for all beyond them.
            share = _FIRST_SHARE * (1 / shift**2 + (abs(shift) == NEIGHBOURS) / (NEIGHBOURS + 0.5))
            across = overlap[s.owner[item, m], shift + NEIGHBOURS]
            left += share * w.doubt[1, m] + across * w.doubt[0, m]
            for stream in range(streams):
                whole += share * w.leaked[m, stream] + across * w.direct[m, stream]
    return left, whole


@inner
def wrap(index: int, size: int) -> int:
    return index if 0 <= index < size else index % size


@inner
def probe(s: Symbols, item: int, r: int, n: int) -> complex:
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
def move(s: Symbols, w: Work, item: int, n: int) -> None:
    """Add `w.steps` to the means on subcarrier n, and take what they send off the residual."""
    size, rx, streams = w.diagonal.shape
    first, tables = s.owner[item, n] * streams, s.leakage[pick(item, len(s.leakage))]
    width, common = tables.shape[-1], tables.shape[1] == 1
    start = wrap(n - width // 2, size)
    before_wrap = min(width, size - start)
    for r in range(rx):
        real, imaginary = s.residual[item, r, 0], s.residual[item, r, 1]
        for d in range(len(s.term_gram)):
            amount = 0j
            for stream in range(streams):
                amount += s.spectra[item, r, first + stream, d, n] * w.steps[stream]
                if common and stream < streams - 1:
                    continue
                table = tables[pick(r, len(tables)), 0 if common else first + stream, d]
                x, y = table[0], table[1]
                _subtract(real[start:], imaginary[start:], x[:before_wrap], y, amount)
                _subtract(real, imaginary, x[before_wrap:], y[before_wrap:], amount)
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
