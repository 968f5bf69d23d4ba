"""The model: the channel's basis expansion and its prior.

    H_rt[k, q, n] = sum_{a, d, i} w[a, t, d, i] B[r, a] S_d[n] sum_p F_i[k, p] b_p[q]

The delay modes S (`DelayModes`), the Doppler basis F (`Eigenvectors`) and the directions B
(`smoothing.Directions`) are the Karhunen-Loeve basis of a `ChannelPrior`, so the weights w are
white. A term is one polynomial b_p, and `spectra` (term, symbol, rx, stream, subcarrier) hold H by
term. Each spectrum of the prior is a set of powers on a dictionary of atoms: a delay atom is one
path's frequency response, and a Doppler atom one way in which a gain can change over the window.

A `subcarrier` axis covers only the `Grid.span`, and a `bin` axis a whole transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.channel.model import superpose, under_envelopes
from ofdmsim.link.grid import Waveform
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    hermitian,
    power,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.caching import remembered

Index = IntArray | slice


def across_antennas(matrix: Array | None, values: ComplexArray, axis: int = 1) -> ComplexArray:
    """Matrices (..., rx, rx), or None for the identity, times values with rx on this `axis`."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype, copy=False) @ values.reshape(*values.shape[: axis + 1], -1)
    return np.asarray(flat.reshape(values.shape))


# ---- Tiles


@dataclass(frozen=True)
class DelayAtoms:
    """The frequency responses of single paths."""

    shapes: ComplexArray  # (delay, place)
    overlaps: Array  # (delay, delay): their mean products; real if the places are symmetric
    extended: ComplexArray  # (delay, target)

    @cached_property
    def single(self) -> tuple[ComplexArray, ComplexArray]:
        return self.shapes.astype(np.complex64), self.extended.astype(np.complex64)

    @cached_property
    def matched(self) -> ComplexArray:
        """The matched filters (place, delay), in single precision."""
        return np.ascontiguousarray(self.shapes.conj().T, np.complex64)


@dataclass(frozen=True, eq=False)
class TileShape:
    """A tile's layout, counted from its first bin. Tiles with the same one share their bases.

    The cost of a tile does not grow with the band, so that of a slot is linear in it.
    """

    size: int  # of the symbol's transform
    bins: int  # of the tile's own short one: its subcarriers, and a margin for their ICI
    places: IntArray  # the bins on which the source sends
    targets: IntArray  # those on which its channel is estimated, which may be other users' too
    most_terms: int

    def atoms(self, delays: RealArray) -> DelayAtoms:
        return _atoms(self, delays.tobytes())

    def deliver(self, spectra: Sequence[ComplexArray], sent: ComplexArray) -> ComplexArray:
        """What arrives, ICI included: (symbol, rx, bin), if `sent` is (symbol, stream, place).

        Each term of the `spectra` is (symbol, rx, stream, place).
        """
        bins = superpose(spectra, sent, self._places, self.bins)
        if len(bins) > 1:  # term 0 stays on its subcarriers
            leaked = under_envelopes(bins[1:], self._envelopes[1:])
            bins[0] += scipy.fft.fft(leaked, norm="forward", overwrite_x=True)
        return np.asarray(bins[0])

    def match(self, received: ComplexArray, sent: ComplexArray, terms: int) -> ComplexArray:
        """The adjoint of `deliver`: (term, symbol, rx, stream, place)."""
        matched = np.empty((terms, *received.shape[:2], *sent.shape[1:]), received.dtype)
        conjugate = sent[:, None].conj()
        np.multiply(received[:, :, None, self._places], conjugate, out=matched[0])
        if terms > 1:
            leaked = self._leaked(received, terms)
            np.multiply(leaked[:, :, :, None, self._places], conjugate, out=matched[1:])
        return matched

    def regressors(self, sent: ComplexArray, modes: ComplexArray, terms: int) -> ComplexArray:
        """What each coefficient puts on the bins: (symbol, term * stream * mode, bin)."""
        count, streams, _ = sent.shape
        direct = np.zeros((count, streams * len(modes), self.bins), modes.dtype)
        direct[..., self._places] = (sent[:, :, None] * modes).reshape(count, direct.shape[1], -1)
        return np.concatenate([direct, *self._leaked(direct, terms)], 1) if terms > 1 else direct

    def _leaked(self, values: ComplexArray, terms: int) -> ComplexArray:
        """Times each polynomial but the first: (term - 1, symbol, rx, bin)."""
        shaped = scipy.fft.ifft(values) * self._envelopes[1:terms]
        return np.asarray(scipy.fft.fft(shaped, overwrite_x=True))

    @cached_property
    def _places(self) -> Index:
        return as_slice(self.places)

    @cached_property
    def _envelopes(self) -> ComplexArray:
        """The polynomials (term, 1, 1, sample), as the tile's shorter transform sees them."""
        basis = polynomials(min(self.most_terms, self.size), self.size)
        shorter = np.fft.irfft(np.fft.rfft(basis), self.bins) * (self.bins / self.size)
        return shorter[:, None, None].astype(np.complex64)


@dataclass(frozen=True)
class Tile:
    """Where a `TileShape` lies among the subcarriers."""

    shape: TileShape
    places: Index
    targets: Index
    shares: RealArray  # (target,): its cross-fade weights, which are below 1 where tiles overlap
    inside: Index  # its bins that are subcarriers of the span
    subcarriers: Index  # of those

    def on_bins(self, values: Array, kind: type | np.dtype | None = None) -> Array:
        """(..., subcarrier) gives (..., bin)."""
        placed = np.zeros((*values.shape[:-1], self.shape.bins), kind or values.dtype)
        placed[..., self.inside] = values[..., self.subcarriers]
        return placed


@remembered(16)
def cut_tiles(
    own: BoolArray,
    band: IntArray,
    lowest: int,
    size: int,
    tuning: Tuning,
    jumps: tuple[int, ...] = (),
) -> list[Tile]:
    """Of equal width, for a source that sends on `own` (subcarrier,), from the bin `lowest` on.

    If the channel jumps, each bundle is a tile. They share their statistics as any tiles do.
    """
    if jumps:
        parts = [
            (np.isin(np.arange(len(own)), part - lowest), part) for part in np.split(band, jumps)
        ]
        tiles = (tile for part in parts for tile in _cut(*part, lowest, size, tuning))
        # What arrives in a bundle's margins has met another precoder.
        return [replace(t, inside=as_slice(t.shape.places), subcarriers=t.places) for t in tiles]
    return _cut(own, band, lowest, size, tuning)


def _cut(own: BoolArray, band: IntArray, lowest: int, size: int, tuning: Tuning) -> list[Tile]:
    used, band = np.flatnonzero(own), band - lowest
    count, width = tile_width(int(used[-1] - used[0]) + 1, tuning)
    bins = min(size, scipy.fft.next_fast_len(width + 2 * tuning.ici_reach, real=True))
    starts = np.linspace(used[0], used[-1] + 1 - width, count).astype(int)
    starts = np.array([start for start in starts if own[start : start + width].any()])
    depths = np.minimum(band - starts[:, None] + 1, starts[:, None] + width - band)
    shares = np.maximum(depths, 0) ** 2.0 + 1e-9 * (depths == depths.max(axis=0))
    tiles = []
    for start, share in zip(starts, shares / shares.sum(axis=0), strict=True):
        first, places = start - (bins - width) // 2, used[(used >= start) & (used < start + width)]
        targets, around = band[share > 0], (first + np.arange(bins)) % size
        shape = tile_shape(size, bins, places - first, targets - first, tuning.most_terms)
        inside, fade = np.flatnonzero(around < len(own)), share[share > 0].astype(np.float32)
        where = map(as_slice, (inside, around[inside]))
        tiles.append(Tile(shape, as_slice(places), as_slice(targets), fade, *where))
    return tiles


def tile_width(span: int, tuning: Tuning) -> tuple[int, int]:
    """How many tiles cover a span of subcarriers, and their width."""
    overlap = tuning.tile_overlap
    count = max(1, -(-(span - overlap) // (tuning.tile_subcarriers - overlap)))
    return count, -(-(span - overlap) // count) + overlap


tile_shape = remembered(16)(TileShape)


@lru_cache(maxsize=16)
def _atoms(shape: TileShape, delays: bytes) -> DelayAtoms:
    rates, centre = -2j * np.pi / shape.size * np.frombuffer(delays)[:, None], shape.places.mean()
    shapes = np.exp(rates * (shape.places - centre))
    overlaps = np.real_if_close(shapes.conj() @ shapes.T / len(shape.places), tol=1e4)
    return DelayAtoms(shapes, overlaps, np.exp(rates * (shape.targets - centre)))


# ---- The prior


@dataclass(frozen=True, eq=False)
class DopplerAtoms:
    """Ways in which a gain of unit power can change over a window."""

    shapes: ComplexArray  # (atom, term, symbol)
    shifts: RealArray  # of the first atoms, which are Doppler shifts, in cycles per symbol

    @cached_property
    def term_powers(self) -> RealArray:
        """(atom, term)"""
        return np.asarray(power(self.shapes).mean(axis=2))


@dataclass(frozen=True)
class ChannelPrior:
    """A source's statistics: delay profile, Doppler spectrum and covariance across the antennas."""

    delays: RealArray  # (delay,), in samples
    delay_powers: RealArray  # of a link
    doppler_atoms: DopplerAtoms
    doppler_powers: RealArray  # (atom,); they sum to 1
    antennas: Array | None = None  # (rx, rx), with a mean diagonal of 1; None if independent
    exact_delays: bool = False  # whether the delays are fitted paths, and not the grid

    @property
    def term_powers(self) -> RealArray:
        return np.asarray(self.doppler_powers @ self.doppler_atoms.term_powers)

    def time_covariance(self, terms: int) -> ComplexArray:
        """Of a gain, over (term * symbol); its trace is the power of these terms."""
        shapes = self.doppler_atoms.shapes
        atoms = shapes[:, :terms].reshape(len(shapes), -1)
        return np.asarray((atoms.T * (self.doppler_powers / shapes.shape[2])) @ atoms.conj())


def delay_grid(waveform: Waveform, tuning: Tuning) -> RealArray:
    """The delays of the dictionary, in samples. A lobe is the delay resolution of one tile.

    The FFT window may be mistimed, so the grid starts at negative delays. It includes echoes well
    beyond the prefix if the pilots are dense enough to tell them from their aliases.
    """
    lobe, prefix = _lobe(waveform, tuning), waveform.cyclic_prefix
    sees_echoes = not has_aliases(waveform, tuning.latest_echo - tuning.earliest_delay, tuning)
    latest = tuning.latest_echo if sees_echoes else tuning.latest_delay
    ends = np.array([tuning.earliest_delay, latest]) * prefix / lobe
    # On few subcarriers a lobe is long, and a whole skirt would reach another layer's alias.
    # Where the delays themselves have aliases, there is nothing to gain by a shorter one.
    room = (_unambiguous(waveform, tuning) / lobe - np.ptp(ends) - 0.5) / 2
    skirt = np.clip(room, 0, tuning.skirt_lobes) if room > -0.25 else tuning.skirt_lobes
    ends += [-skirt, skirt]
    step = lobe / tuning.delays_per_lobe
    first, last = np.rint(ends * tuning.delays_per_lobe)
    period = np.floor(waveform.subcarriers / lobe * tuning.delays_per_lobe)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * step)


def has_aliases(waveform: Waveform, prefixes: float, tuning: Tuning) -> bool:
    """Whether the pilots are too sparse to tell apart all delays in a span of so many prefixes."""
    return _unambiguous(waveform, tuning) < prefixes * waveform.cyclic_prefix


def _unambiguous(waveform: Waveform, tuning: Tuning) -> float:
    """The span of delays, in samples, that one stream's pilots tell apart."""
    alone = waveform.pilots_alone
    pilots = alone.pilot_counts.max()
    if alone.pattern and alone.pattern.symbols is not None:  # which may have empty elements
        pilots = min(pilots, np.count_nonzero(alone.pattern.symbols[0].any(axis=1), axis=1).max())
    return float(pilots / waveform.user_tx / len(waveform.bundles) * _lobe(waveform, tuning))


def _lobe(waveform: Waveform, tuning: Tuning) -> float:
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
    span = max(one.stop - one.start for one in waveform.bundles) if waveform.jumps else span
    return waveform.subcarriers / max(2, tile_width(int(span), tuning)[1])


@lru_cache(maxsize=8)
def doppler_atoms(symbols: int, size: int, symbol_samples: int, tuning: Tuning) -> DopplerAtoms:
    """Doppler shifts; then gains that jump between symbols, as block fading and phase noise do."""
    lobes = max(symbols, tuning.least_lobes)
    count = round(tuning.fastest_doppler * lobes * tuning.shifts_per_lobe)
    shifts = np.arange(-count, count + 1) / (lobes * tuning.shifts_per_lobe)
    jumps = np.arange(-lobes, lobes) / (2 * lobes)
    basis = polynomials(min(tuning.most_terms, size), size)
    time = (np.arange(size) - (size - 1) / 2) / symbol_samples
    within = np.exp(2j * np.pi * np.outer(shifts, time)) @ basis.T / size
    within = np.vstack([within, np.eye(1, len(basis)).repeat(len(jumps), axis=0)])
    across = np.exp(2j * np.pi * np.outer(np.append(shifts, jumps), np.arange(symbols)))
    return DopplerAtoms(within[:, :, None] * across[:, None], shifts)


# ---- What real radios are like. The tails are heavy, so strong evidence still finds the rest.


@remembered(8)
def usual_delays(delays: RealArray, prefix: int, tuning: Tuning) -> RealArray:
    """The plain delay profile, which sums to 1: the mean of exponential ones of every spread."""
    prefix = max(prefix, 1)
    late = np.where(delays < 0, -tuning.early_factor, 1) * delays / prefix
    powers = (1 + late / tuning.longest_spread) ** -2 / (tuning.shortest_spread + late)
    return np.asarray(powers / powers.sum())


def offset_log_prior(offsets: RealArray, tuning: Tuning, is_flat: bool = False) -> RealArray:
    """Cauchy's, as a terminal is nearly tuned as a rule; or flat, with steeper tails."""
    if is_flat:
        return np.asarray(-np.log1p((offsets / tuning.told_offset) ** 8))
    return np.asarray(-np.log(tuning.small_offset**2 + offsets**2))


@lru_cache(maxsize=8)
def doppler_costs(atoms: DopplerAtoms, tuning: Tuning) -> RealArray:
    """Minus the log-prior of a spectrum that has all its power on one atom."""
    jumps = len(atoms.shapes) - len(atoms.shifts)
    rates = np.append(atoms.shifts, np.arange(jumps) / jumps - 0.5)
    is_jump = np.arange(len(rates)) >= len(atoms.shifts)
    return np.asarray(tuning.doppler_cost * (abs(rates) + is_jump * tuning.narrow_doppler))


# ---- The Karhunen-Loeve basis


@dataclass(frozen=True)
class Eigenvectors:
    """Of a covariance, strongest first, each scaled to its own power."""

    shapes: ComplexArray  # (vector, ...)
    powers: RealArray  # (vector,): mean squares over the subcarriers or symbols
    atoms: Array  # (atom, vector): each atom as a sum of the shapes, if it is one


@dataclass(frozen=True)
class DelayModes(Eigenvectors):
    extended: ComplexArray  # (mode, target): the shapes on all that a tile estimates


class TileBasis:
    """The pairs of a delay mode and a Doppler basis vector that stand out of the noise.

    Each stream has a weight for each pair with more than the power `least`, up to `most` pairs.
    """

    def __init__(
        self, modes: DelayModes, doppler: Eigenvectors, streams: int, least: float, most: int
    ) -> None:
        self.modes, self.doppler, self.streams, self.least = modes, doppler, streams, least  # S, F
        self.terms = int(doppler.shapes.shape[1])  # whose shapes are (vector, term, symbol)
        powers = (modes.powers[:, None] * doppler.powers).ravel()
        count = min(max(1, np.count_nonzero(powers > least)), most)
        kept = np.sort(np.argsort(-powers)[:count])
        self.power = float(powers[kept].sum())  # of a link
        each = (np.arange(streams)[:, None] * len(powers) + kept).ravel()
        grid = streams, len(modes.powers), len(doppler.powers)
        self.stream, self.mode, self.vector = np.array(np.unravel_index(each, grid))  # (weight,)
        self.matched = hermitian(modes.shapes)

    def gather(self, coefficients: ComplexArray, symbols: Index) -> ComplexArray:
        """The adjoint of `expand`."""
        doppler = self.doppler.shapes[..., symbols].reshape(len(self.doppler.powers), -1)
        by_vector = doppler.conj() @ coefficients.reshape(doppler.shape[1], -1)
        by_vector = by_vector.reshape(-1, *coefficients.shape[2:])
        return np.asarray(by_vector[self.vector, :, self.stream, self.mode].T)

    def expand(self, weights: ComplexArray, symbols: Index) -> ComplexArray:
        """(direction, weight) gives the coefficients (term, symbol, direction, stream, mode)."""
        doppler = self.doppler.shapes[..., symbols].reshape(len(self.doppler.powers), -1)
        inner = len(weights), self.streams, len(self.modes.powers)
        by_vector = np.zeros((len(doppler), *inner), doppler.dtype)
        by_vector[self.vector, :, self.stream, self.mode] = weights.T
        by_time = doppler.T @ by_vector.reshape(len(doppler), -1)
        return np.asarray(by_time.reshape(self.terms, -1, *inner))


def delay_modes(
    shape: TileShape, prior: ChannelPrior, least: float, faint: float, kind: type = np.complex64
) -> DelayModes:
    """The modes (mode, place) with more than the power `least`, and at least one.

    They may miss the share `faint` of that power on each delay.
    """
    roots, atoms = np.sqrt(prior.delay_powers)[:, None], shape.atoms(prior.delays)
    covariance = roots * atoms.overlaps * roots.T
    values, mixes = leading_eigenpairs(covariance, least, faint * least)
    mixes *= roots

    def mixed(shapes: ComplexArray) -> ComplexArray:
        parts = shapes if np.iscomplexobj(mixes) else shapes.view(shapes.real.dtype)  # is quicker
        return np.asarray(mixes.T.astype(parts.dtype) @ parts).view(shapes.dtype)

    on_places, on_targets = atoms.single if kind is np.complex64 else (atoms.shapes, atoms.extended)
    shapes = mixed(on_places)
    extended = shapes if len(shape.targets) == len(shape.places) else mixed(on_targets)
    return DelayModes(shapes, values, (hermitian(mixes) @ atoms.overlaps).T / values, extended)


def doppler_basis(
    prior: ChannelPrior, terms: int, least: float, faint: float, kind: type = np.complex128
) -> Eigenvectors:
    """The vectors (vector, term, symbol) with more than the share `least` of the power."""
    count, _, symbols = prior.doppler_atoms.shapes.shape
    faint *= least / symbols
    values, vectors = leading_eigenpairs(prior.time_covariance(terms), least, faint)
    norms, atoms = np.sqrt(values * symbols), prior.doppler_atoms.shapes[:, :terms]
    shapes = (vectors * norms).T.astype(kind, order="C").reshape(-1, terms, symbols)
    return Eigenvectors(shapes, values, atoms.reshape(count, -1) @ (vectors.conj() / norms))


def leading_eigenpairs(covariance: Array, least: float, faint: float) -> tuple[RealArray, Array]:
    """The eigenvalues above `least`, and at least one, falling; and their eigenvectors.

    They come from a pivoted Cholesky factor, which leaves at most `faint` on the diagonal. It has
    few columns, so the eigenproblem is small.
    """
    factorise = scipy.linalg.get_lapack_funcs("pstrf", (covariance,))
    faint = max(faint, 1e-15 * covariance.trace().real)
    triangle, pivots, rank, _ = factorise(covariance, faint, lower=True)
    factor = np.empty((len(covariance), max(1, rank)), covariance.dtype)
    steps = np.arange(len(factor))[:, None]
    factor[pivots - 1] = triangle[:, : factor.shape[1]] * (steps >= steps[: factor.shape[1], 0])
    values, mixes = np.linalg.eigh(hermitian(factor) @ factor)
    count = max(1, np.count_nonzero(values > max(least, 1e-13 * values[-1])))
    values = values[::-1][:count]
    return values, factor @ (mixes[:, ::-1][:, :count] / np.sqrt(values))
