"""A banded channel, its normal equations and their solver (docs/methods/soft_detection.md).

The lanes are neighbouring subcarriers, and a vector is sixteen of them. An unknown is a
(subcarrier, stream). A Hermitian matrix and its right-hand side are kept together, *augmented*, as
(batch, vector, stream, column, lane): column c has the entry c places left of the diagonal, and
the last column has the right-hand side. A Gaussian is [precision | precision times mean] in this
form, or [covariance | mean].
"""

from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled
from ofdmsim.numerics.lane_kernels import (
    LANES,
    conj,
    in_lanes,
    larger,
    load,
    new_tile,
    pair,
    read,
    real,
    store,
    transpose,
    write,
)


@in_lanes
def measure_energy(
    spectra: ComplexArray, data: BoolArray, energies: RealArray, totals: RealArray
) -> None:
    """Over the antennas: (batch, tx, term, subcarrier), and each lane's sum over the band."""
    batch, rx, tx, terms, size = spectra.shape
    for b in range(batch):
        for r in range(rx):
            for t in range(tx):
                for term in range(terms):
                    total = load(totals, b, t, term) if r else real(0.0)
                    for n in range(0, size, LANES):
                        gain = read(spectra, b, r, t, term, n)
                        energy = real(gain * conj(gain)) * read(data, b, t, n)
                        total += energy
                        if energies.shape[3]:
                            energy += read(energies, b, t, term, n) if r else real(0.0)
                            write(energies, energy, b, t, term, n)
                    store(totals, total, b, t, term)


@in_lanes
def collect_near(
    spectra: ComplexArray, data: BoolArray, taps: ComplexArray, reach: IntArray, near: ComplexArray
) -> None:
    """near[shift, n] = sum_term L[term, shift] spectra[term, n], within each symbol's reach.

    `taps` is L: (batch, rx, tx, term, shift). A stream has the sum of the users'
    antennas, of which only the owner's has data.
    """
    batch, rx, streams, shifts, size = near.shape
    for b in range(batch):
        for r in range(rx):
            for t in range(streams):
                for shift in range(shifts):
                    distance = shift - shifts // 2
                    terms = spectra.shape[3] if abs(distance) <= reach[b] else 0
                    at = taps.shape[4] // 2 + distance
                    for n in range(0, size, LANES):
                        total = pair(0.0, 0.0)
                        for tx in range(t, spectra.shape[2], streams):
                            gain = pair(0.0, 0.0)
                            for k in range(terms):
                                tap = taps[b, r, tx, k, at]
                                gain += pair(tap.real, tap.imag) * read(spectra, b, r, tx, k, n)
                            total += gain * read(data, b, tx, n)
                        write(near, total, b, r, t, shift, n)


@in_lanes
def add_signal(
    channel: ComplexArray,
    symbols: ComplexArray,
    sign: float,
    first: int,
    skipped: int,
    given: ComplexArray,
    total: ComplexArray,
) -> None:
    """total = given + sign H x, on (batch, rx, received subcarrier). H starts in row `first`.

    The shift `skipped` is left out. The symbols are (batch, rx or 1, stream, subcarrier).
    """
    batch, rx, streams, shifts, _ = channel.shape
    for b in range(batch):
        for r in range(rx):
            own = min(r, symbols.shape[1] - 1)
            for m in range(0, total.shape[2], LANES):
                signal = pair(0.0, 0.0)
                for shift in range(shifts):
                    n = m - first - shift
                    for t in range(0 if shift == skipped else streams):
                        signal += read(channel, b, r, t, shift, n) * read(symbols, b, own, t, n)
                write(total, read(given, b, r, m) + sign * signal, b, r, m)


@in_lanes
def add_far_ici(
    energies: RealArray,
    beyond: RealArray,
    variance: RealArray,
    shares: RealArray,
    period: int,
    leaked: RealArray,
    noise: RealArray,
) -> None:
    """Add what uncertain symbols leak beyond the band matrix, spread over their neighbours.

    `beyond` (batch, tx, term) is that part of each term's energy. `leaked` is room for a row of
    `noise` with the margins of the `shares`, and the subcarriers wrap round after `period`.
    """
    batch, tx, terms, size = energies.shape
    margin = (len(leaked) - size) // 2
    for b in range(batch):
        for n in range(0, len(leaked), LANES):
            total = real(0.0)
            for turn in range(-1, 2):
                at = n - margin + turn * period
                for t in range(tx if -LANES < at < size else 0):
                    for k in range(terms):
                        total += (
                            beyond[b, t, k] * read(energies, b, t, k, at) * read(variance, b, t, at)
                        )
            write(leaked, total, n)
        for m in range(0, noise.shape[1], LANES):
            total = read(noise, b, m)
            for distance in range(len(shares)):
                total += shares[distance] * read(leaked, m + distance)
            write(noise, total, b, m)


@in_lanes
def form_normal_equations(
    channel: ComplexArray,
    received: ComplexArray,
    noise: RealArray,
    floor: RealArray,
    equations: ComplexArray,
) -> None:
    """[H^H W H | H^H W y], with W = 1 / (noise + floor)."""
    batch, rx, streams, shifts, _ = channel.shape
    for b in range(batch):
        for v in range(equations.shape[1]):
            n = v * LANES
            for t in range(streams):
                for c in range(shifts * streams + 1):
                    store(equations, 0.0, b, v, t, c)
            for shift in range(shifts):
                weight = 1 / larger(read(noise, b, n + shift) + floor[b], 1e-37)
                for t in range(streams):
                    matched = pair(0.0, 0.0)
                    for r in range(rx):
                        adjoint = conj(read(channel, b, r, t, shift, n))
                        matched += adjoint * read(received, b, r, n + shift)
                    matched = matched * weight + load(equations, b, v, t, shifts * streams)
                    store(equations, matched, b, v, t, shifts * streams)
                    for back in range(shifts - shift):
                        for u in range(streams if back else t + 1):
                            entry, c = pair(0.0, 0.0), back * streams + t - u
                            for r in range(rx):
                                adjoint = conj(read(channel, b, r, t, shift, n))
                                entry += adjoint * read(channel, b, r, u, shift + back, n - back)
                            entry = entry * weight + load(equations, b, v, t, c)
                            store(equations, entry, b, v, t, c)


@in_lanes
def solve(
    equations: ComplexArray,
    sites: ComplexArray,
    found: ComplexArray,
    factor: ComplexArray,
    inverse: ComplexArray,
) -> None:
    """The [covariance | mean] of each subcarrier's streams, under priors [precision | mean].

    The recursions run along the second axis. `factor` (unknown, column) gets L of L D L^H, with
    1 / D for its diagonal. Takahashi's recursion gives the inverse within the band, of which
    `inverse` holds the last rows, a power of two in number.
    """
    batch, length, streams, columns, _ = equations.shape
    width, count, ring = columns - 1, length * streams, len(inverse) - 1
    for b in range(batch):
        for n in range(length):
            for t in range(streams):
                i = n * streams + t
                reach = min(i, width - streams + t)
                for c in range(reach, 0, -1):  # first the row of L D
                    entry = load(equations, b, n, t, c)
                    for k in range(c + 1, reach + 1):
                        entry -= load(factor, i, k) * conj(load(factor, i - c, k - c))
                    store(factor, entry, i, c)
                precision = real(load(sites, b, n, t, 0))
                pivot = diagonal = real(load(equations, b, n, t, 0))
                value = load(equations, b, n, t, width) + precision * load(sites, b, n, t, 1)
                for c in range(reach, 0, -1):
                    entry = load(factor, i, c)
                    scaled = entry * real(load(factor, i - c, 0))
                    pivot -= real(scaled * conj(entry))
                    value -= scaled * load(factor, i - c, width)
                    store(factor, scaled, i, c)
                store(factor, 1 / (larger(pivot, 1e-7 * diagonal) + precision), i, 0)
                store(factor, value, i, width)
        for n in range(length - 1, -1, -1):
            for t in range(streams - 1, -1, -1):
                i = n * streams + t
                reach, diagonal = min(width - t, count - i), real(load(factor, i, 0))
                value = load(factor, i, width) * diagonal
                for c in range(reach - 1, 0, -1):
                    entry = pair(0.0, 0.0)
                    for k in range(c + 1, reach):
                        entry -= conj(load(inverse, (i + k) & ring, k - c)) * load(factor, i + k, k)
                    for k in range(c, 0, -1):
                        entry -= load(inverse, (i + c) & ring, c - k) * load(factor, i + k, k)
                    store(inverse, entry, (i + c) & ring, c)
                    if t + c < streams:
                        store(found, entry, b, n, t + c, c)
                    adjoint = conj(load(factor, i + c, c))
                    diagonal -= real(adjoint * entry)
                    value -= adjoint * load(factor, i + c, width)
                store(inverse, diagonal, i & ring, 0)
                store(factor, value, i, width)
                store(found, diagonal, b, n, t, 0)
                store(found, value, b, n, t, streams)


@in_lanes
def swap_lanes(source: RealArray, target: RealArray) -> None:
    """Swap the second axis of (vector, up to 16, plane, lane) with the lanes.

    A recursion along the subcarriers cannot be vectorised along them, but it can run for sixteen
    OFDM symbols at once. Spare lanes repeat the last one.
    """
    vectors, count, planes, _ = source.shape
    tile = new_tile()
    for v in range(vectors):
        for plane in range(planes):
            for i in range(LANES):
                store(tile, load(source, v, min(i, count - 1), plane), i)
            transpose(tile)
            for i in range(LANES):
                if i < target.shape[1]:
                    store(target, load(tile, i), v, i, plane)


@compiled
def multiply(
    matrices: ComplexArray, start: int, values: ComplexArray, products: ComplexArray
) -> None:
    """Matrices (symbol or 1, rx, rx, subcarrier from `start`) times the values, onto `products`.

    Those are (symbol, rx, column, subcarrier), in either precision.
    """
    symbols, rx, columns, _ = values.shape
    for k in range(symbols):
        for c in range(columns):
            for r in range(rx):
                for s in range(rx):
                    entries = matrices[min(k, len(matrices) - 1), r, s]
                    given, total = values[k, s, c, start:], products[k, r, c, start:]
                    for n in range(len(entries)):
                        total[n] += entries[n] * given[n]
