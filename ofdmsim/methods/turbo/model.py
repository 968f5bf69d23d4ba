"""The model: the channel's basis expansion and prior, and all that is known of one window.

    H_rt[k, q, n] = sum_{a, d, i} w[a, t, d, i] B[r, a] S_d[n] sum_p F_i[k, p] b_p[q]

The delay modes S (`DelayModes`), the Doppler basis F (`Eigenvectors`) and the directions B
(`smoothing.Directions`) are the Karhunen-Loeve basis of a `ChannelPrior`, so the weights w are
white. A term is one polynomial b_p, and `spectra` (term, symbol, rx, stream, subcarrier) hold H by
term. Each spectrum of the prior is a set of powers on a dictionary of atoms: a delay atom is one
path's frequency response, and a Doppler atom one way in which a gain can change over the window.

A `subcarrier` axis covers only the `Grid.span`, and a `bin` axis a whole transform.
The records are frozen. The other files hold the steps from one `Window` to a better one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.channel.model import Model, Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp, sum_tones, to_subcarriers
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
from ofdmsim.receiver.noise import whitened_span
from ofdmsim.receiver.records import Decisions, Observation, Snapshot

Index = IntArray | slice
# One way to explain the pilots: slow fading, and this offset for each source.
Explanation = tuple[float, ...]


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
        placed = np.zeros((len(spectra), *spectra[0].shape[:2], self.bins), spectra[0].dtype)
        for term, own in zip(placed, spectra, strict=True):
            total = own[:, :, 0] * sent[:, :1]
            for stream in range(1, sent.shape[1]):
                total += own[:, :, stream] * sent[:, stream, None]
            term[..., self._places] = total
        if len(placed) > 1:
            first, *others = self._shaped(scipy.fft.ifft(placed[1:], overwrite_x=True), len(placed))
            placed[0] += scipy.fft.fft(sum(others, first), overwrite_x=True)
        return np.asarray(placed[0])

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
        shaped = self._shaped(scipy.fft.ifft(values), terms)
        return np.asarray(scipy.fft.fft(shaped, overwrite_x=True))

    def _shaped(self, samples: ComplexArray, terms: int) -> ComplexArray:
        """Times each polynomial but the first: (term - 1, symbol, rx, sample)."""
        return samples * self._envelopes[1:terms]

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
def cut_tiles(own: BoolArray, band: IntArray, lowest: int, size: int, tuning: Tuning) -> list[Tile]:
    """Of equal width, for a source that sends on `own` (subcarrier,), from the bin `lowest` on."""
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
    skirts = [-tuning.skirt_lobes, tuning.skirt_lobes]
    ends = np.array([tuning.earliest_delay, latest]) * prefix / lobe + skirts
    step = lobe / tuning.delays_per_lobe
    first, last = np.rint(ends * tuning.delays_per_lobe)
    period = np.floor(waveform.subcarriers / lobe * tuning.delays_per_lobe)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * step)


def has_aliases(waveform: Waveform, prefixes: float, tuning: Tuning) -> bool:
    """Whether the pilots are too sparse to tell apart all delays in a span of so many prefixes."""
    unambiguous = waveform.pilot_counts.max() / waveform.user_tx * _lobe(waveform, tuning)
    return bool(unambiguous < prefixes * waveform.cyclic_prefix)


def _lobe(waveform: Waveform, tuning: Tuning) -> float:
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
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


# ---- Sources


@dataclass(frozen=True)
class SourceConfig:
    """What is known beforehand of a source: the antennas of one user that share an oscillator."""

    antennas: slice  # among all that send
    own: BoolArray  # (subcarrier,): its allocation
    tiles: list[Tile]
    model: Model  # of its user
    link_power: float  # according to that model

    @property
    def streams(self) -> int:
        return int(self.antennas.stop - self.antennas.start)

    @property
    def shared_oscillator(self) -> bool:
        """Whether the receive antennas have one oscillator."""
        return self.model.oscillator.sharing in ("none", "shared")


def source_configs(
    user: Observation, span: slice, tuning: Tuning, first: int = 0
) -> list[SourceConfig]:
    """Of one trial's observation, whose antennas are numbered from `first`."""
    model, waveform, configs = user.model, user.model.waveform, []
    streams = 1 if model.oscillator.sharing == "per_link" else waveform.user_tx
    for start in range(0, waveform.tx, streams):
        own = user.owner[0, span] == start // waveform.user_tx
        tiles = cut_tiles(own, waveform.band, span.start, waveform.subcarriers, tuning)
        antennas = slice(first + start, first + start + streams)
        configs.append(SourceConfig(antennas, own, tiles, model, float(model.tx_powers[start])))
    return configs


@dataclass(frozen=True, eq=False)
class CfoCorrection:
    """Undoes a source's offsets over a window, with its phase counted from the first symbol."""

    offsets: RealArray  # (rx,)
    phase_step: float
    symbols: int
    size: int

    @cached_property
    def start_phasors(self) -> ComplexArray:
        """The CFO's rotation at each symbol's start: (symbol, rx)."""
        return np.exp(1j * self.phase_step * np.arange(self.symbols)[:, None] * self.offsets)

    @cached_property
    def middle_phasors(self) -> ComplexArray:
        """At each symbol's middle."""
        return np.asarray(self.start_phasors * np.exp(1j * np.pi * self.offsets), np.complex64)

    @cached_property
    def rotation(self) -> ComplexArray:
        """From the inverse DFT of compensated bins to the samples: (symbol, rx or 1, sample)."""
        distinct = slice(1 if self.common is self else None)
        within = cfo_ramp(self.offsets[distinct], self.size) * centring(self.size)
        starts = self.start_phasors[:, distinct, None].astype(np.complex64)
        return np.asarray(within.astype(np.complex64) * starts)

    @cached_property
    def _common(self) -> "CfoCorrection | None":
        if (self.offsets == self.offsets[0]).all():
            return None
        return replace(self, offsets=np.full(len(self.offsets), self.offsets.mean()))

    @property
    def common(self) -> "CfoCorrection":
        """With the mean offset at all antennas, so that an interferer keeps its direction."""
        return self._common or self

    def demodulate(self, samples: ComplexArray, symbols: Index = slice(None)) -> ComplexArray:
        """Samples (symbol, rx, sample) as bins."""
        return np.asarray(scipy.fft.fft(samples * self.rotation[symbols].conj(), overwrite_x=True))

    def modulate(self, bins: ComplexArray, symbols: Index = slice(None)) -> ComplexArray:
        samples = scipy.fft.ifft(bins, norm="forward")
        samples *= self.rotation[symbols]
        return np.asarray(samples)

    def convert_to(
        self, other: "CfoCorrection", bins: ComplexArray, symbols: Index
    ) -> ComplexArray:
        """The bins of some symbols, as another correction would demodulate them."""
        return bins if other is self else other.demodulate(self.modulate(bins, symbols), symbols)

    def gains_in(self, other: "CfoCorrection", gains: ComplexArray, symbols: Index) -> ComplexArray:
        """Gains (symbol, rx, stream, subcarrier) under another correction, ignoring the ICI."""
        if other is self:
            return gains
        kept = np.sinc(self.offsets - other.offsets).astype(np.float32)
        turns = self.middle_phasors * other.middle_phasors.conj() * kept
        return np.asarray(gains * turns[symbols][..., None, None])


@dataclass(frozen=True)
class ChannelFit:
    """A source's channel estimate, after its own CFO correction.

    `extrinsic` is term 0 as it would be on each element without that element's own data: the
    Onsager correction of approximate message passing. Detection and the next scores use it, so
    that a wrong decision does not reinforce itself.
    """

    spectra: ComplexArray  # (term, symbol, rx, stream, subcarrier)
    extrinsic: ComplexArray  # H - Sigma g (symbol, rx, stream, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the fit's degrees of freedom at one antenna

    @cached_property
    def total_errors(self) -> RealArray:
        return np.asarray(self.errors.sum(axis=1))

    @property
    def extrinsic_terms(self) -> list[ComplexArray]:
        return [self.extrinsic, *self.spectra[1:]]

    @classmethod
    def blank(cls, prior: ChannelPrior, rx: int, streams: int, width: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = prior.doppler_atoms.shapes.shape[2], prior.term_powers[:2]
        errors = np.full((symbols, len(powers)), powers * prior.delay_powers.sum() * streams)
        spectra = np.zeros((1, symbols, rx, streams, width), np.complex64)
        return cls(spectra, spectra[0], errors, 0)


@dataclass(frozen=True)
class Damping:
    """What Aitken's rule remembers of the last round."""

    sizes: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the first term


@dataclass(frozen=True)
class SourceEstimate:
    """What the receiver has estimated of a source so far."""

    config: SourceConfig
    cfo: CfoCorrection
    # The prior, or how to learn it. That waits until it is read, as this round may be the last.
    statistics: ChannelPrior | Callable[[], ChannelPrior]
    fit: ChannelFit
    bases: dict[TileShape, TileBasis] | None = None  # kept until the prior changes
    damping: Damping | None = None

    @cached_property
    def prior(self) -> ChannelPrior:
        return self.statistics() if callable(self.statistics) else self.statistics

    def with_prior(self, prior: ChannelPrior | Callable[[], ChannelPrior]) -> "SourceEstimate":
        return SourceEstimate(self.config, self.cfo, prior, self.fit, None, self.damping)

    def with_fit(self, fit: ChannelFit) -> "SourceEstimate":
        return replace(self, statistics=self.prior, fit=fit)

    def with_cfo_change(self, change: RealArray) -> "SourceEstimate":
        """With other offsets (rx,), and the same phase in the middle of each symbol."""
        cfo, fit = replace(self.cfo, offsets=self.cfo.offsets + change), self.fit
        back = (self.cfo.middle_phasors * cfo.middle_phasors.conj())[..., None, None]
        fit = replace(fit, spectra=fit.spectra * back, extrinsic=fit.extrinsic * back)
        return replace(self.with_fit(fit), cfo=cfo)


# ---- A window


@remembered(4)
def _grid(pilots: ComplexArray, data: BoolArray, band: IntArray, start: int, stop: int) -> "Grid":
    return Grid(pilots, data, band, slice(start, stop))


class Grid:
    """A window's resource elements. Most trials of a point have the same ones, and share this."""

    def __init__(self, pilots: ComplexArray, data: BoolArray, band: IntArray, span: slice) -> None:
        """`pilots` and `data` are (symbol, tx, bin). The `span` is the band and a small margin."""
        self.span, pilots = span, pilots.astype(np.complex64)
        self.pilots = pilots[..., span].copy()  # (symbol, tx, subcarrier), 0 on data
        self.variance = data[..., span].astype(np.float32)  # likewise, before detection
        self.data = np.asarray(data[..., span].any(axis=1))  # (symbol, subcarrier): any arrive
        self.known = np.isin(np.arange(span.start, span.stop), band) & ~self.data
        self.has_pilots = np.asarray(pilots.any(axis=(1, 2)))
        self.data_symbols = np.flatnonzero(self.data.any(axis=1))
        self.for_detector = pilots[self.data_symbols], data[self.data_symbols]
        self.pilot_powers = power(pilots).sum(axis=1)  # (symbol, bin)
        self.pilot_peaks = power(scipy.fft.ifft(pilots, norm="ortho")).sum(axis=1).max(axis=-1)


class Selection:
    """The elements that the channel is fitted to: the known ones, and the admitted symbols' data.

    Only the `active` symbols have any, and the scores and residuals cover only those.
    """

    def __init__(self, grid: Grid, admitted: bytes) -> None:
        self.admitted = np.frombuffer(admitted, bool).copy()  # (symbol,)
        self.any_admitted = bool(self.admitted.any())
        self.growing = not self.admitted[grid.data_symbols].all()  # some are still to be admitted
        active = self.admitted | grid.has_pilots | grid.known.any(axis=1)
        self.numbers = np.flatnonzero(active | ~active.any())
        self.active = as_slice(self.numbers)
        # Masks (active symbol, subcarrier)
        self.known = grid.known[self.active].astype(np.float32)
        self.data = (grid.data & self.admitted[:, None])[self.active].astype(np.float32)
        self.used = self.known + self.data
        # Pilots that still predict other symbols need exact Gram matrices.
        self.needs_exact = grid.has_pilots[self.active] & self.growing


_selection = lru_cache(maxsize=32)(Selection)


@dataclass(frozen=True)
class WindowInput:
    """What stays the same from round to round."""

    observation: Observation  # of one trial, at unit power
    sources: list[SourceConfig]
    learns: bool  # whether the statistics are learnt, or taken from the model
    cfo_limit: float  # the CFOs are expected within plus or minus this
    tuning: Tuning
    symbols: slice  # of its frame
    kept: slice  # those of them whose results are taken from this window
    explanation: Explanation | None = None  # that is tried, if not the likeliest one

    @property
    def waveform(self) -> Waveform:
        return self.observation.model.waveform

    @property
    def coded(self) -> bool:
        return bool(self.observation.decoders)

    @property
    def received(self) -> ComplexArray:
        return self.observation.received[0, self.symbols]

    @cached_property
    def grid(self) -> Grid:
        one, span = self.observation, whitened_span(self.waveform)
        pilots, data = one.symbols[0, self.symbols], one.data[0, self.symbols]
        return _grid(pilots, data, self.waveform.band, span.start, span.stop)

    @cached_property
    def whole(self) -> TileShape:
        """The span in the symbol's own transform."""
        size, places = self.waveform.subcarriers, np.r_[self.grid.span]
        return tile_shape(size, size, places, places, self.tuning.most_terms)

    @cached_property
    def detected(self) -> tuple[IntArray, BoolArray]:
        """The symbols with data, counted in the frame; and which of them are kept."""
        detected = self.grid.data_symbols + int(self.symbols.start)
        return detected, (detected >= self.kept.start) & (detected < self.kept.stop)

    def on_bins(self, values: ComplexArray) -> ComplexArray:
        """(..., subcarrier) gives (..., bin)."""
        placed = np.zeros((*values.shape[:-1], self.waveform.subcarriers), values.dtype)
        placed[..., self.grid.span] = values
        return placed


class Samples:
    """A window's samples (symbol, rx, sample), which remember their last few transforms."""

    def __init__(self, values: ComplexArray) -> None:
        self.values, signs = values, centring(values.shape[-1]).astype(np.complex64)

        @lru_cache(maxsize=4)
        def bins(cfo: CfoCorrection) -> ComplexArray:
            return cfo.demodulate(values)

        @lru_cache(maxsize=1)
        def derotated(cfo: CfoCorrection) -> ComplexArray:
            return values * (cfo.rotation.conj() / signs)

        self.bins, self.derotated = bins, derotated


@dataclass(frozen=True)
class SoftSymbols:
    """The moments of the sent symbols: posterior where admitted, and prior elsewhere."""

    mean: ComplexArray  # m (symbol, tx, subcarrier)
    variance: RealArray  # likewise
    covariance: ComplexArray  # V (symbol, stream, stream, subcarrier), 0 unless admitted
    ages: IntArray  # (symbol,): the rounds for which each has been admitted, this one included

    @classmethod
    def blank(cls, inputs: WindowInput) -> "SoftSymbols":
        grid, streams = inputs.grid, inputs.waveform.user_tx
        covariance = np.zeros((len(grid.data), streams, streams, grid.data.shape[1]), np.complex64)
        return cls(grid.pilots, grid.variance, covariance, np.zeros(len(grid.data), int))

    @cached_property
    def admitted(self) -> BoolArray:
        return self.ages > 0


@dataclass(frozen=True)
class Whitening:
    """W = L F on each element: F whitens the noise floor, and L what then remains."""

    floor: ComplexArray  # F (rx, rx), Hermitian
    local: ComplexArray  # L (symbol, entry of a lower triangle, subcarrier)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Whitening":
        return Whitening(self.floor, np.ascontiguousarray(self.local[index]))

    def apply(self, values: ComplexArray) -> ComplexArray:
        """To (symbol, rx, ..., subcarrier)."""
        return self.locally(across_antennas(self.floor, values), adjoint=False)

    def adjoint(self, values: ComplexArray) -> ComplexArray:
        return across_antennas(self.floor, self.locally(values, adjoint=True))

    def locally(self, values: ComplexArray, adjoint: bool) -> ComplexArray:
        """L or its adjoint alone."""
        from ofdmsim.methods.turbo.covariance_kernels import multiply_triangles

        shape = (*values.shape[:2], -1, values.shape[-1])
        flat = np.ascontiguousarray(values, np.complex64).reshape(shape)
        multiply_triangles(self.local, adjoint, flat, products := np.zeros(flat.shape, flat.dtype))
        return products.reshape(values.shape).astype(values.dtype, copy=False)


@dataclass(frozen=True)
class Colour:
    """A noise covariance that is not white. After whitening, the noise has the `variance`."""

    whitening: Whitening
    relative_precision: RealArray  # (symbol, subcarrier): each element's precision over the floor's
    variance: float
    log_shape: float  # the mean of log(eigenvalue / variance) over all elements
    windows: IntArray  # (symbol, subcarrier): the one chosen, or -1 for the floor alone

    @cached_property
    def precision(self) -> ComplexArray:
        """The floor's inverse, with a mean diagonal of 1."""
        return np.asarray(self.whitening.floor @ self.whitening.floor)


@dataclass(frozen=True)
class Tones:
    samples: ComplexArray  # (symbol, rx, sample): their sum
    frequencies: tuple[float, ...]  # in subcarriers from the carrier, in the order found
    powers: tuple[float, ...]  # of a sample


@dataclass(frozen=True)
class Noise:
    variance: float  # sigma^2, after whitening
    excess: RealArray  # xi (symbol,): the channel's measured error power, less the predicted one
    colour: Colour | None = None  # None if it is white
    tones: Tones | None = None
    impulses: float = 0.0  # the share of the samples that they hit

    @property
    def has_outliers(self) -> bool:
        return bool(self.tones or self.impulses)

    @property
    def log_power(self) -> float:
        """The covariance's log-determinant, as a mean over the elements and antennas."""
        return float(np.log(self.variance) + (self.colour.log_shape if self.colour else 0))


@dataclass(frozen=True)
class Window:
    """The receiver's state over one window. It is a `Segment` for `take_rounds`."""

    inputs: WindowInput
    samples: Samples  # those received, less tones and impulses
    sources: tuple[SourceEstimate, ...]
    symbols: SoftSymbols
    noise: Noise
    update_power: float = np.inf  # the power of the channel's last update, over the noise
    rounds: int = 0  # with data
    fits_paths: bool = False  # whether exact delays are refitted while symbols are being admitted
    alternatives: tuple[Explanation, ...] = ()  # that the search left open, likeliest first

    @property
    def tuning(self) -> Tuning:
        return self.inputs.tuning

    @property
    def rx(self) -> int:
        return int(self.samples.values.shape[1])

    @property
    def detected(self) -> IntArray:
        return self.inputs.detected[0]

    @property
    def kept(self) -> BoolArray:
        return self.inputs.detected[1]

    @property
    def selection(self) -> Selection:
        return _selection(self.inputs.grid, self.symbols.admitted.tobytes())

    @property
    def change(self) -> float:
        """What `take_rounds` tests for convergence."""
        return np.inf if self.selection.growing else self.update_power

    @property
    def errors(self) -> RealArray:
        """epsilon (symbol,): the power that the channels' predicted errors add to a subcarrier."""
        first, *others = (source.fit.total_errors for source in self.sources)
        return sum(others, first) / self.inputs.waveform.users if others else first

    @cached_property
    def detector_noise(self) -> RealArray:
        """The noise variance that is given to the detector: (symbol,)."""
        return np.asarray(self.noise.variance + self.errors + self.noise.excess)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of all the channel fits, at one antenna."""
        return sum(source.fit.freedom for source in self.sources)

    def signal(self, source: SourceEstimate) -> ComplexArray:
        """What its soft symbols deliver, after its CFO correction: (active symbol, rx, bin)."""
        active = self.selection.active
        terms = [term[active] for term in source.fit.extrinsic_terms]
        return self.inputs.whole.deliver(terms, self.symbols.mean[active, source.config.antennas])

    def signals(self) -> list[ComplexArray]:
        return [self.signal(source) for source in self.sources]

    def residual(self, signals: list[ComplexArray], cfo: CfoCorrection) -> ComplexArray:
        """e (active symbol, rx, subcarrier): the samples less all `signals`, under a correction."""
        active, span = self.selection.active, self.inputs.grid.span
        residual = self.samples.bins(cfo)[active, :, span]
        for source, signal in zip(self.sources, signals, strict=True):
            residual = residual - source.cfo.convert_to(cfo, signal, active)[..., span]
        return residual

    def converted(self, values: ComplexArray, old: CfoCorrection, new: CfoCorrection) -> Array:
        """Values (active symbol, rx, subcarrier), from one correction to another."""
        if new is old:
            return values
        bins = old.convert_to(new, self.inputs.on_bins(values), self.selection.active)
        return bins[..., self.inputs.grid.span].copy()

    def gains(self, cfo: CfoCorrection) -> ComplexArray:
        """The extrinsic channel without ICI: (active symbol, rx, stream, subcarrier)."""
        active = self.selection.active
        each = [s.cfo.gains_in(cfo, s.fit.extrinsic[active], active) for s in self.sources]
        if len(each) == 1:
            return each[0]
        count, rx, _, width = each[0].shape
        gains = np.zeros((count, rx, self.inputs.waveform.user_tx, width), np.complex64)
        for source, own in zip(self.sources, each, strict=True):
            gains[:, :, self.streams_of(source)] += own * source.config.own
        return gains

    def streams_of(self, source: SourceEstimate) -> slice:
        """Its antennas, counted among those that send on its subcarriers."""
        first = source.config.antennas.start % self.inputs.waveform.user_tx
        return slice(first, first + source.config.streams)

    def response(
        self, parts: Sequence[Sequence[ComplexArray]], symbols: Index, base: CfoCorrection
    ) -> Response:
        """The whole channel during some symbols, after the correction `base`.

        `parts` has each source's terms.
        """
        waveform, band = self.inputs.waveform, self.inputs.waveform.span
        outer, terms = (*base.start_phasors[symbols].shape, waveform.tx), max(map(len, parts))
        spectra = np.zeros((*outer, terms, band.stop - band.start), np.complex64)
        cfo = np.zeros(outer)
        for source, part in zip(self.sources, parts, strict=True):
            own = spectra[:, :, source.config.antennas]
            for term, values in enumerate(part):
                own[:, :, :, term] = values[symbols, :, :, self._band]
            if source.cfo is not base:
                turns = (source.cfo.start_phasors * base.start_phasors.conj())[symbols]
                own *= turns.astype(np.complex64)[..., None, None, None]
                cfo[:, :, source.config.antennas] = (source.cfo.offsets - base.offsets)[:, None]
        return Response(spectra, polynomials(terms, waveform.subcarriers), cfo, band)

    @property
    def _band(self) -> slice:
        """The subcarriers between the guard bands."""
        band, lowest = self.inputs.waveform.span, self.inputs.grid.span.start
        return slice(band.start - lowest, band.stop - lowest)

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """The detector's input: the data symbols and the extrinsic channel, whitened."""
        inputs, colour, cfo = self.inputs, self.noise.colour, self.sources[0].cfo.common
        own, (pilots, data) = inputs.grid.data_symbols, inputs.grid.for_detector
        received, spectrum = self.samples.derotated(cfo)[own], self.samples.bins(cfo)[own]
        response = self.response([s.fit.extrinsic_terms for s in self.sources], own, cfo)
        if colour:
            # The signal is rebuilt from the whitened channel, and only the residual is whitened as
            # received. So the detector's ICI cancellation stays exact.
            sent = pilots if earlier is None or earlier.mean is None else earlier.mean
            whitening = colour.whitening[own]
            residual: Array = (spectrum - to_subcarriers(response.apply(sent)))[
                ..., inputs.grid.span
            ]
            residual = sum_tones(inputs.on_bins(whitening.apply(residual)))
            if np.ptp(response.cfo, axis=1).any():  # antennas can be mixed only at the same offsets
                response = response.on_polynomials()
            spectra = whitening[:, :, self._band].apply(response.spectra)
            response = replace(response, spectra=spectra.astype(np.complex64, copy=False))
            received = np.asarray(residual * centring(cfo.size).astype(np.complex64))
            received += response.apply(sent)
        crosstalk = inputs.observation.crosstalk
        return Snapshot(
            received,
            pilots,
            data,
            inputs.observation.owner.repeat(len(own), axis=0),
            response,
            self.detector_noise[own],
            inputs.waveform,
            crosstalk=None if crosstalk is None else crosstalk[0, self.detected],
            needs="moments",
            spectrum=None if colour else spectrum,
        )
