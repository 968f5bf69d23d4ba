"""Hard decisions under ICI (docs/methods/soft_ekf.md).

`detect` first decides single subcarriers, and then searches faded stretches of them jointly. All
along, the soft symbols and the residual that they leave on the subcarriers are kept in step.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ofdmsim.link.ofdm import Constellation, cfo_ramp
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
    split_parts,
)
from ofdmsim.numerics.compiled import compiled, inner
from ofdmsim.receiver.detectors.tree_kernels import Tree, new_tree, search

WINDOW = 128  # subcarriers over which a symbol's ICI is cancelled at once; an FFT does the rest
NEIGHBOURS = 4  # on each side, whose uncertainty is counted one by one
_TAIL = 0.01  # of the noise: a symbol's ICI is cancelled until no more than this is left
_LEAST_REACH = 2
# Leakage falls as the distance squared; the outermost neighbours stand in for all beyond them.
_DISTANCES = np.abs(np.arange(-NEIGHBOURS, NEIGHBOURS + 1))
_SHARES = np.where(_DISTANCES > 0, 3 / (np.pi * np.maximum(_DISTANCES, 1)) ** 2, 0)
_SHARES[[0, -1]] += (1 - _SHARES.sum()) / 2


MARGIN = 8  # received subcarriers on each side of a stretch; they hold over 90% of its ICI
GAP = 4  # undecided subcarriers further apart than this are searched separately
_SETTLED, _UNDECIDED, _SEARCHED = 0, 1, 2
_SWEEPS, _ATTEMPTS = 6, 8
_PROGRESS = 0.8  # another attempt follows one that left less than this of the residual
_SAFE_MARGIN = 10.0  # the log-likelihood margin over the runner-up that settles a decision
_NEIGHBOUR_SHARE = 0.15  # of the leaked power that one adjacent symbol's error may bring
_NEGLIGIBLE_CHANGE = 1e-3  # of the noise: a smaller change of a symbol is not cancelled
# The ICI over the noise that justifies a joint search: the least, and more if all are undecided.
_WORTH_COLLECTING, _COSTLY = 0.25, 2.0
_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS = 32, 12  # a joint search holds the larger of the two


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


@lru_cache(maxsize=8)
def tabulate_without_offsets(basis: bytes, size: int, users: int) -> dict[str, Array]:
    return tabulate(np.frombuffer(basis).reshape(-1, size), np.zeros((1, 1, 1)), users)


def tabulate(basis: RealArray, offsets: RealArray, users: int) -> dict[str, Array]:
    """The fields of `SymbolBatch` that describe the ICI of links with these offsets."""
    size = basis.shape[1]
    window, within_user = min(size, WINDOW), offsets
    probes: ComplexArray = np.ones((1, 1, 1, 1), complex)
    overlap = np.zeros((1, users, users, 2 * NEIGHBOURS + 1))
    if users > 1 and offsets.any():
        by_user = offsets.reshape(*offsets.shape[:2], users, -1)
        of_user = by_user.mean(axis=-1)
        within_user = (by_user - of_user[..., None]).reshape(offsets.shape)
        probes = _ici_pattern(cfo_ramp(of_user, size), window)
        apart = of_user[..., None, :] - of_user[..., None]
        overlap = power(np.sinc(apart[..., None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 1))).mean(1)
    leakage = _ici_pattern(cfo_ramp(offsets, size)[..., None, :] * basis, window)
    return {
        "leakage": split_parts(leakage),
        "tails": 2 * (power(leakage) * (np.arange(window) - window // 2) ** 2).max(axis=-1),
        "probes": probes,
        "probed": cfo_ramp(within_user, size) @ basis.T / size,
        "overlap": overlap,
        "term_powers": (basis**2).mean(axis=1),
    }


def _ici_pattern(envelopes: ComplexArray, window: int) -> ComplexArray:
    """How a tone with this envelope over the samples falls on the subcarriers around its own."""
    shifts = np.arange(window) - window // 2
    return np.ascontiguousarray(np.fft.fft(envelopes, norm="forward")[..., shifts])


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


@lru_cache(maxsize=4)
def new_scratch(
    rx: int, size: int, streams: int, survivors: int, constellation: Constellation
) -> tuple[SearchScratch, Tree]:
    """They hold nothing between calls, and a call keeps the interpreter lock."""
    unknowns = max(_STRETCH_UNKNOWNS, _STRETCH_SUBCARRIERS * streams)
    rows = rx * min(size, unknowns * GAP + 2 * MARGIN)
    tree = new_tree(unknowns, survivors, constellation, streams)
    work = SearchScratch(
        diagonal=np.empty((size, rx, streams), complex),
        direct=np.empty((size, streams)),
        leaked=np.empty((size, streams)),
        uncertain=np.empty((2, size)),
        residual_ici=np.empty(size),
        worst_ici=np.empty(size),
        state=np.empty(size, np.int64),
        steps=np.empty(streams, complex),
        unknowns=np.empty((2, unknowns), np.int64),
        columns=np.empty((unknowns, rows), complex),
        target=np.empty(rows, complex),
    )
    return work, tree


# ---- The two stages of the search


@compiled
def detect(s: SymbolBatch, w: SearchScratch, tree: Tree, provisional: bool) -> None:
    for item in range(len(s.noise)):
        leaked = prepare(s, w, item)
        for n in range(len(w.state)):
            w.state[n] = _UNDECIDED if _list_unknowns(s, w, item, n, 0) else _SETTLED
        unexplained = math.inf
        for _ in range(_ATTEMPTS):
            for _ in range(_SWEEPS):
                if _sweep(s, w, tree, item) < s.noise[item]:
                    break
            if provisional or not _worth_searching(s, w, item, leaked):
                break
            cut = _search_stretches(s, w, tree, item)
            before, unexplained = unexplained, _residual_power(s, item, 0, len(w.state))
            improving = cut and unexplained < _PROGRESS * before
            if not (_reopen(s, w, item, unexplained) or improving):
                break


@inner
def _worth_searching(s: SymbolBatch, w: SearchScratch, item: int, leaked: float) -> bool:
    """Not where it is mostly noise that leaves subcarriers undecided."""
    undecided = 0
    for state in w.state:
        undecided += state != _SETTLED
    needed = _WORTH_COLLECTING + _COSTLY * undecided / len(w.state)
    return bool(leaked > needed * s.noise[item] or s.probes.shape[-1] > 1)


@inner
def _sweep(s: SymbolBatch, w: SearchScratch, tree: Tree, item: int) -> float:
    """Decide each undecided subcarrier alone. Returns the largest change in any one's ICI."""
    size, rx, streams = w.diagonal.shape
    error_energy = (tree.real_levels[1] - tree.real_levels[0]) ** 2
    largest_change = 0.0
    for n in range(size):
        if w.state[n] != _UNDECIDED:
            continue
        count, first = _list_unknowns(s, w, item, n, 0), s.owner[item, n] * streams
        weight = 1 / (s.noise[item] + max(w.residual_ici[n], 0.0))
        for i in range(count):
            tree.matched[i] = 0
            for j in range(count):
                tree.gram[i, j] = 0
        for r in range(rx):
            row, value = w.diagonal[n, r], probe(s, item, r, n)
            for i in range(count):
                value += row[w.unknowns[0, i]] * s.mean[item, first + w.unknowns[0, i], n]
            for i in range(count):
                factor = weight * row[w.unknowns[0, i]].conjugate()
                tree.matched[i] += factor * value
                for j in range(count):
                    tree.gram[i, j] += factor * row[w.unknowns[0, j]]
        # A decision is settled only if it would also survive an unnoticed error next to it.
        needed = _SAFE_MARGIN * (1 + _NEIGHBOUR_SHARE * error_energy * w.worst_ici[n] * weight)
        if search(tree, count, needed) > needed:
            w.state[n] = _SETTLED
        largest_change = max(largest_change, _adopt(s, w, tree, item, 0, count) * w.worst_ici[n])
    return largest_change


@inner
def _reopen(s: SymbolBatch, w: SearchScratch, item: int, total: float) -> bool:
    """Reopen the decisions around any subcarrier whose residual is too large to be noise."""
    size, rx, _ = w.diagonal.shape
    # The noise may be understated. The smaller residuals measure it, as they hold few errors.
    quiet, count = 0.0, 0
    for m in range(size):
        own = _residual_power(s, item, m, m + 1)
        if own <= total / size:
            quiet, count = quiet + own, count + 1
    level = max(s.noise[item], 1.5 * quiet / (rx * max(count, 1)))
    reopened = False
    for m in range(size):
        if _residual_power(s, item, m, m + 1) > (_SAFE_MARGIN + 2 * rx) * level:
            for shift in range(-GAP // 2, GAP // 2 + 1):
                n = wrap(m + shift, size)
                if w.state[n] == _SETTLED and _list_unknowns(s, w, item, n, 0):
                    w.state[n], reopened = _SEARCHED, True
    return reopened


@inner
def _residual_power(s: SymbolBatch, item: int, start: int, stop: int) -> float:
    total = 0.0
    for parts in s.residual[item]:
        for m in range(start, stop):
            total += parts[0, m] ** 2 + parts[1, m] ** 2
    return total


@inner
def _search_stretches(s: SymbolBatch, w: SearchScratch, tree: Tree, item: int) -> bool:
    """Search runs of undecided subcarriers jointly. Returns whether a long run was cut up."""
    size, _, streams = w.diagonal.shape
    origin = 0  # the band is a circle, so start in a gap if there is one
    while origin < size and w.state[origin] + w.state[origin - 1] + w.state[origin - 2] > 0:
        origin += 1
    position, cut = origin, False
    while position < origin + size:
        count, start, last, end = 0, position, position, position
        while end < origin + size and (count == 0 or end - last <= GAP):
            if w.state[end % size] != _SETTLED:
                if count + streams > len(tree.mean):
                    break
                start = start if count else end
                count, last = _list_unknowns(s, w, item, end % size, count), end
            end += 1
        if count:
            _search_stretch(s, w, tree, item, count, start, last)
        if end < origin + size and end - last <= GAP:  # it did not fit: go on from its middle
            position, cut = (start + last) // 2 + 1, True
        else:
            position = end
    return cut


@inner
def _search_stretch(
    s: SymbolBatch, w: SearchScratch, tree: Tree, item: int, count: int, start: int, last: int
) -> None:
    """Search some unknowns on the received subcarriers around them, with all else cancelled."""
    size, rx, streams = w.diagonal.shape
    tables = s.leakage[pick(item, len(s.leakage))]
    width, span = tables.shape[-1], min(size, last - start + 1 + 2 * MARGIN)
    for r in range(rx):
        for row in range(span):
            m = wrap(start - MARGIN + row, size)
            w.target[r * span + row] = complex(s.residual[item, r, 0, m], s.residual[item, r, 1, m])
    for i in range(count):
        n = w.unknowns[1, i]
        t, column = s.owner[item, n] * streams + w.unknowns[0, i], w.columns[i]
        spread_variance(s, w, item, n, 0.0)
        for r in range(rx):
            table = tables[pick(r, len(tables)), pick(t, tables.shape[1])]
            for row in range(span):
                shift, entry = wrap(start - MARGIN + row - n + width // 2, size), 0j
                for d in range(len(table) if shift < width else 0):
                    leak = complex(table[d, 0, shift], table[d, 1, shift])
                    entry += s.spectra[item, r, t, d, n] * leak
                column[r * span + row] = entry
                w.target[r * span + row] += entry * s.mean[item, t, n]
    ici = 0.0
    for i in range(count):
        ici += max(w.residual_ici[w.unknowns[1, i]], 0.0) / count
    # An undecided subcarrier outside the stretch is noisy, and so weighs less.
    weight = 1 / (s.noise[item] + ici)
    for row in range(span):
        uncertain = w.uncertain[0, wrap(start - MARGIN + row, size)]
        if uncertain > 0:
            scale = (1 + uncertain * weight) ** -0.5
            for r in range(rx):
                w.target[r * span + row] *= scale
                for i in range(count):
                    w.columns[i, r * span + row] *= scale
    for i in range(count):
        tree.matched[i] = weight * _dot(w.columns[i], w.target, rx * span)
        for j in range(i + 1):
            tree.gram[i, j] = weight * _dot(w.columns[i], w.columns[j], rx * span)
            tree.gram[j, i] = tree.gram[i, j].conjugate()
    search(tree, count, 0.0)
    first = 0
    for i in range(1, count + 1):
        if i == count or w.unknowns[1, i] != w.unknowns[1, first]:
            _adopt(s, w, tree, item, first, i)
            w.state[w.unknowns[1, first]], first = _SEARCHED, i


@inner
def _dot(a: ComplexArray, b: ComplexArray, length: int) -> complex:
    real = imaginary = 0.0
    for m in range(length):
        real += a[m].real * b[m].real + a[m].imag * b[m].imag
        imaginary += a[m].real * b[m].imag - a[m].imag * b[m].real
    return complex(real, imaginary)


@inner
def _list_unknowns(s: SymbolBatch, w: SearchScratch, item: int, n: int, count: int) -> int:
    """Append subcarrier n's data symbols to the first `count` unknowns. Gives the new count."""
    streams = len(w.steps)
    for stream in range(streams):
        if s.data[item, max(s.owner[item, n], 0) * streams + stream, n]:
            w.unknowns[0, count], w.unknowns[1, count] = stream, n
            count += 1
    return count


@inner
def _adopt(s: SymbolBatch, w: SearchScratch, tree: Tree, item: int, first: int, stop: int) -> float:
    """Take over the search's results for one subcarrier. Returns how far its means moved."""
    streams, n = len(w.steps), w.unknowns[1, first]
    for stream in range(streams):
        w.steps[stream] = 0
    moved = signal = 0.0
    for i in range(first, stop):
        stream = w.unknowns[0, i]
        t = s.owner[item, n] * streams + stream
        step = w.steps[stream] = tree.mean[i] - s.mean[item, t, n]
        s.variance[item, t, n], s.best[item, t, n] = tree.covariance[i, 0].real, tree.best[i]
        for j in range(first, i + 1):
            s.covariance[item, stream, w.unknowns[0, j], n] = tree.covariance[i, i - j]
            s.covariance[item, w.unknowns[0, j], stream, n] = tree.covariance[i, i - j].conjugate()
        moved += step.real**2 + step.imag**2
        signal += (step.real**2 + step.imag**2) * (w.direct[n, stream] + w.leaked[n, stream])
    if signal > _NEGLIGIBLE_CHANGE * s.noise[item]:
        move(s, w, item, n)
    spread_variance(s, w, item, n, 1.0)
    return moved


# ---- Keeping the soft symbols, the residual and the ICI's powers in step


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
