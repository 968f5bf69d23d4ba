"""TODO"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from ofdmsim.channel.fading import Fading
from ofdmsim.link.grid import Waveform
from ofdmsim.methods.turbo import tuning
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    hermitian,
    power,
)
from ofdmsim.numerics.bases import polynomials

# ---- A source's subcarriers, cut into overlapping tiles that are each estimated on their own.
#
# The cost of a tile does not grow with the band, so that of a slot is linear in it. A tile has a
# short FFT of its own, and three sets of subcarriers:
#
#     bins:     those of that FFT, which are the tile's subcarriers and a margin for their ICI
#     places:   the bins on which the source sends
#     targets:  those on which its channel is estimated, which may be other users' too


_MARGIN = 6  # bins on each side


@dataclass(frozen=True)
class DelayAtoms:
    """The frequency responses of single paths."""

    shapes: ComplexArray  # (delay, place)
    overlaps: Array  # (delay, delay): their mean products; real if the places are symmetric
    extended: ComplexArray  # (delay, target)

    @cached_property
    def matched(self) -> ComplexArray:
        """The matched filters (place, delay), in single precision."""
        return np.ascontiguousarray(self.shapes.conj().T, np.complex64)


@dataclass(frozen=True, eq=False)
class TileShape:
    """A tile's layout, counted from its first bin. Tiles with the same one share their bases."""

    size: int  # of the symbol's transform
    bins: int  # of the tile's own
    places: IntArray
    targets: IntArray

    def atoms(self, delays: RealArray) -> DelayAtoms:
        return _atoms(self, delays.tobytes())

    def spread(self, values: ComplexArray) -> ComplexArray:
        """Multiply (..., term, place) by each term's polynomial in time: (..., term, bin)."""
        placed = np.zeros((*values.shape[:-1], self.bins), values.dtype)
        placed[..., self._places] = values
        if (terms := values.shape[-2]) > 1:
            shaped = scipy.fft.ifft(placed[..., 1:, :])
            shaped *= self._envelopes[1:terms].astype(values.dtype)
            placed[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)
        return placed

    def collect(self, received: ComplexArray, terms: int) -> ComplexArray:
        """The adjoint of `spread`, summed over its terms: (..., bin) gives (..., term, place)."""
        collected = np.empty((*received.shape[:-1], terms, len(self.places)), received.dtype)
        collected[..., 0, :] = received[..., self._places]
        if terms > 1:
            envelopes = self._envelopes[1:terms].conj().astype(received.dtype)
            shaped = scipy.fft.ifft(received)[..., None, :] * envelopes
            collected[..., 1:, :] = scipy.fft.fft(shaped, overwrite_x=True)[..., self._places]
        return collected

    def regressors(self, symbols: ComplexArray, modes: ComplexArray, terms: int) -> ComplexArray:
        """What each coefficient puts on the bins: (symbol, stream * term * mode, bin).

        `symbols` is (symbol, stream, place), and `modes` (mode, place).
        """
        regressors = np.empty((*symbols.shape[:2], terms, len(modes), self.bins), symbols.dtype)
        regressors[:, :, 0] = 0
        regressors[:, :, 0][..., self._places] = symbols[:, :, None] * modes.astype(symbols.dtype)
        if terms > 1:
            envelopes = self._envelopes[1:terms, None].astype(symbols.dtype)
            shaped = scipy.fft.ifft(regressors[:, :, :1]) * envelopes
            regressors[:, :, 1:] = scipy.fft.fft(shaped, overwrite_x=True)
        return regressors.reshape(len(symbols), -1, self.bins)

    @cached_property
    def _places(self) -> IntArray | slice:
        return as_slice(self.places)

    @cached_property
    def _envelopes(self) -> ComplexArray:
        """The polynomials (term, sample), as the tile's shorter transform sees them."""
        basis = polynomials(min(tuning.MOST_TERMS, self.size), self.size)
        shifts = np.rint(np.fft.fftfreq(self.bins) * self.bins).astype(int)
        return np.asarray(np.fft.ifft(np.fft.fft(basis)[:, shifts]) * (self.bins / self.size))


@dataclass(frozen=True)
class Tile:
    """Its properties give the subcarriers of its bins, places and targets."""

    shape: TileShape
    first: int  # the subcarrier of its first bin; the others may wrap around the band
    shares: RealArray  # (target,): its cross-fade weights, which are below 1 where tiles overlap

    @cached_property
    def bins(self) -> IntArray | slice:
        return as_slice((self.first + np.arange(self.shape.bins)) % self.shape.size)

    @cached_property
    def places(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.places) % self.shape.size)

    @cached_property
    def targets(self) -> IntArray | slice:
        return as_slice((self.first + self.shape.targets) % self.shape.size)


def tile_width(span: int) -> tuple[int, int]:
    """How many tiles cover a span of subcarriers, and their width."""
    overlap = tuning.TILE_OVERLAP
    count = max(1, -(-(span - overlap) // (tuning.TILE_SUBCARRIERS - overlap)))
    return count, -(-(span - overlap) // count) + overlap


def cut_tiles(own: IntArray, band: IntArray, size: int) -> list[Tile]:
    """Of equal width, for a source that sends on the ascending subcarriers `own` of the band."""
    count, width = tile_width(int(own[-1] - own[0]) + 1)
    bins = min(size, scipy.fft.next_fast_len(width + 2 * _MARGIN, real=True))
    starts = np.linspace(own[0], own[-1] + 1 - width, count).astype(int)
    starts = np.array([start for start in starts if ((own >= start) & (own < start + width)).any()])
    depths = np.minimum(band - starts[:, None] + 1, starts[:, None] + width - band)
    shares = np.maximum(depths, 0) ** 2.0 + 1e-9 * (depths == depths.max(axis=0))
    tiles = []
    for start, share in zip(starts, shares / shares.sum(axis=0), strict=True):
        first, inside = start - (bins - width) // 2, own[(own >= start) & (own < start + width)]
        shape = _shape(size, bins, (inside - first).tobytes(), (band[share > 0] - first).tobytes())
        tiles.append(Tile(shape, int(first), share[share > 0]))
    return tiles


@lru_cache(maxsize=16)
def _shape(size: int, bins: int, places: bytes, targets: bytes) -> TileShape:
    return TileShape(size, bins, np.frombuffer(places, int), np.frombuffer(targets, int))


@lru_cache(maxsize=16)
def _atoms(shape: TileShape, delays: bytes) -> DelayAtoms:
    rates, centre = -2j * np.pi / shape.size * np.frombuffer(delays)[:, None], shape.places.mean()
    shapes = np.exp(rates * (shape.places - centre))
    overlaps = np.real_if_close(shapes.conj() @ shapes.T / len(shape.places), tol=1e4)
    return DelayAtoms(shapes, overlaps, np.exp(rates * (shape.targets - centre)))


# ---- A channel's prior: a delay spectrum, a Doppler spectrum, and the antennas' covariance.
#
# Each spectrum is a set of powers on a dictionary of atoms. A delay atom is one path's frequency
# response, and a Doppler atom one way in which a gain can change over the window.


_SKIRT = 2  # lobes beyond the plausible delays


@dataclass(frozen=True, eq=False)
class DopplerAtoms:
    """Ways in which a gain of unit power can change over a window."""

    shapes: ComplexArray  # (atom, symbol, term)
    shifts: RealArray  # of the first atoms, which are Doppler shifts, in cycles per symbol


@dataclass(frozen=True)
class ChannelPrior:
    delays: RealArray  # (delay,), in samples
    delay_powers: RealArray  # of a link
    doppler_atoms: DopplerAtoms
    doppler_powers: RealArray  # (atom,); they sum to 1
    antennas: Array | None = None  # (rx, rx), with a mean diagonal of 1; None if independent
    exact_delays: bool = False  # whether the delays are fitted paths, and not the grid

    @property
    def mean_doppler(self) -> float:
        """The centre of the Doppler spectrum, in cycles per symbol."""
        shifts = self.doppler_atoms.shifts
        return float(self.doppler_powers[: len(shifts)] @ shifts)

    @property
    def term_powers(self) -> RealArray:
        return np.asarray(self.doppler_powers @ _term_powers(self.doppler_atoms))


def delay_grid(waveform: Waveform) -> RealArray:
    """The delays of the dictionary, in samples. A lobe is the delay resolution of one tile.

    The FFT window may be mistimed, so the grid starts at negative delays. It includes echoes well
    beyond the prefix if the pilots are dense enough to tell them from their aliases.
    """
    lobe, prefix = _lobe(waveform), waveform.cyclic_prefix
    sees_echoes = not has_aliases(waveform, tuning.LATEST_ECHO - tuning.EARLIEST_DELAY)
    latest = tuning.LATEST_ECHO if sees_echoes else tuning.LATEST_DELAY
    ends = np.array([tuning.EARLIEST_DELAY, latest]) * prefix / lobe + [-_SKIRT, _SKIRT]
    step = lobe / tuning.DELAYS_PER_LOBE
    first, last = np.rint(ends * tuning.DELAYS_PER_LOBE)
    period = np.floor(waveform.subcarriers / lobe * tuning.DELAYS_PER_LOBE)  # delays wrap around
    first = max(first, -(period // 4))
    return np.asarray(np.arange(first, min(last + 1, first + period)) * step)


def has_aliases(waveform: Waveform, prefixes: float) -> bool:
    """Whether the pilots are too sparse to tell apart all delays in a span of so many prefixes."""
    unambiguous = waveform.pilot_counts.max() / waveform.user_tx * _lobe(waveform)
    return bool(unambiguous < prefixes * waveform.cyclic_prefix)


def _lobe(waveform: Waveform) -> float:
    together = waveform.assignment == "contiguous"
    span = waveform.user_subcarriers if together else np.ptp(waveform.band) + 1
    return waveform.subcarriers / max(2, tile_width(int(span))[1])


@lru_cache(maxsize=8)
def doppler_atoms(symbols: int, size: int, symbol_samples: int) -> DopplerAtoms:
    """Doppler shifts; then gains that jump between symbols, as block fading and phase noise do."""
    lobes = max(symbols, 8)
    count = round(tuning.FASTEST_DOPPLER * lobes * tuning.SHIFTS_PER_LOBE)
    shifts = np.arange(-count, count + 1) / (lobes * tuning.SHIFTS_PER_LOBE)
    jumps = np.arange(-lobes, lobes) / (2 * lobes)
    basis = polynomials(min(tuning.MOST_TERMS, size), size)
    time = (np.arange(size) - (size - 1) / 2) / symbol_samples
    within = np.exp(2j * np.pi * np.outer(shifts, time)) @ basis.T / size
    within = np.vstack([within, np.eye(1, len(basis)).repeat(len(jumps), axis=0)])
    across = np.exp(2j * np.pi * np.outer(np.append(shifts, jumps), np.arange(symbols)))
    return DopplerAtoms(across[:, :, None] * within[:, None], shifts)


def known_atoms(
    fading: Fading, symbols: int, waveform: Waveform, deviation: float, continuous: bool
) -> tuple[DopplerAtoms, RealArray]:
    """The atoms and powers of a known fading, widened by a CFO error of this `deviation`."""
    size, whole = waveform.subcarriers, waveform.symbol_samples
    basis = polynomials(min(tuning.MOST_TERMS, size), size)
    nodes = np.linspace(0, size - 1, len(basis)).astype(int)
    lags = nodes[:, None] - nodes
    later = np.arange(symbols)[:, None, None] * whole * continuous + lags
    blurred = _correlations(fading, symbols, tuple(lags.ravel() / whole)).reshape(later.shape)
    blurred = blurred * np.exp(-2 * (np.pi * deviation * later / size) ** 2)
    to_terms = np.linalg.inv(basis[:, nodes].T)
    blocks = to_terms @ blurred @ to_terms.T
    apart = np.subtract.outer(range(symbols), range(symbols))
    covariance = np.concatenate([blocks, hermitian(blocks[:0:-1])])[apart].swapaxes(1, 2)
    values, vectors = leading_eigenpairs(
        covariance.reshape(symbols * len(basis), -1) / symbols, 1e-12
    )
    shapes = vectors.T.reshape(-1, symbols, len(basis)) * np.sqrt(symbols)
    return DopplerAtoms(shapes.astype(complex), np.zeros(0)), values


def leading_eigenpairs(covariance: Array, least: float) -> tuple[RealArray, Array]:
    """The eigenvalues above `least`, and at least one, falling; and their eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    count = max(1, int(np.sum(values > max(least, 1e-13 * values[-1]))))
    return values[::-1][:count], vectors[:, ::-1][:, :count].copy()


@lru_cache(maxsize=8)
def _correlations(fading: Fading, symbols: int, lags: tuple[float, ...]) -> RealArray:
    return np.array([fading.correlation(lag, np.array(lags)) for lag in range(symbols)])


@lru_cache(maxsize=8)
def _term_powers(atoms: DopplerAtoms) -> RealArray:
    return np.asarray(power(atoms.shapes).mean(axis=1))


# ---- The Karhunen-Loeve basis of a channel with given statistics.
#
#     spectra[symbol, rx, stream, term, place] = sum_direction sum_pair
#         antenna_vector[rx, direction] w[direction, stream, pair] doppler[symbol, term] mode[place]
#
# A pair is one delay mode and one Doppler basis vector. Its weights w are white.


_FAINT = 0.02  # of the least power that matters: atoms below it are left out of the modes
_SINGLE_PRECISION_SNR = 2e6  # of a whole tile; beyond it, rounding would swamp the prior


@dataclass(frozen=True)
class Eigenvectors:
    """Of a covariance, strongest first, each scaled to its own power."""

    shapes: ComplexArray  # (vector, ...)
    powers: RealArray  # (vector,): mean squares over the subcarriers or symbols
    atoms: Array  # (atom, vector): each atom as a sum of the shapes, if it is one


@dataclass(frozen=True)
class DelayModes(Eigenvectors):
    extended: ComplexArray  # (mode, target): the shapes on all that a tile estimates


@dataclass(frozen=True)
class TileBasis:
    """The pairs of a delay mode and a Doppler basis vector that stand out of the noise."""

    modes: DelayModes
    doppler: Eigenvectors  # its shapes are (vector, symbol, term)
    streams: int
    least: float  # the power above which a pair is kept
    link_power: float

    @cached_property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The mode and the Doppler basis vector of each."""
        powers = np.outer(self.modes.powers, self.doppler.powers)
        count = np.clip(np.sum(powers > self.least), 1, tuning.MOST_WEIGHTS // self.streams)
        kept = np.sort(np.argsort(-powers, axis=None)[:count])
        return np.divmod(kept, powers.shape[1])

    @property
    def terms(self) -> int:
        return int(self.doppler.shapes.shape[-1])

    def gather(self, coefficients: ComplexArray) -> ComplexArray:
        """The adjoint of `expand`."""
        (mode, vector), doppler, count = self.pairs, self.doppler.shapes, coefficients.shape[1]
        by_time = coefficients.reshape(len(coefficients), count, self.streams, self.terms, -1)
        by_time = by_time.transpose(0, 3, 1, 2, 4).reshape(doppler[0].size, -1)
        by_vector = doppler.reshape(len(doppler), -1).conj() @ by_time
        by_vector = by_vector.reshape(len(doppler), count, self.streams, -1)
        return np.asarray(by_vector[vector, ..., mode].transpose(1, 2, 0).reshape(count, -1))

    def expand(self, weights: ComplexArray) -> ComplexArray:
        """(direction, stream * pair) gives (symbol, direction, stream * term * mode)."""
        mode, vector = self.pairs
        doppler = self.doppler.shapes
        outer = (len(weights), self.streams)
        by_vector = np.zeros((len(doppler), *outer, len(self.modes.powers)), doppler.dtype)
        by_vector[vector, ..., mode] = weights.reshape(*outer, -1).transpose(2, 0, 1)
        by_time = doppler.reshape(len(doppler), -1).T @ by_vector.reshape(len(doppler), -1)
        by_time = by_time.reshape(*doppler.shape[1:], *outer, -1).transpose(0, 2, 3, 1, 4)
        return np.asarray(by_time.reshape(len(by_time), len(weights), -1))

    @cached_property
    def neglected(self) -> float:
        """The power of a link that the pairs leave out."""
        kept = self.modes.powers[self.pairs[0]] @ self.doppler.powers[self.pairs[1]]
        return max(0.0, self.link_power - float(kept))


@dataclass(frozen=True)
class Directions:
    """Combinations of the antennas in which both the channel and the noise are uncorrelated.

    Their gains are rounded to powers of two, so that directions can share a matrix inverse.
    """

    vectors: ComplexArray  # (rx, direction), each scaled to the channel's power along it
    gains: RealArray  # (direction,): of the SNR, over that of a link in white noise

    @classmethod
    def of(cls, antennas: Array | None, precision: Array | None, rx: int) -> "Directions":
        """From the channel's covariance and the noise's inverse one; None is the identity."""
        if antennas is None and precision is None:
            return cls(np.eye(rx, dtype=complex), np.ones(rx))
        powers, vectors = np.linalg.eigh(np.eye(rx) if antennas is None else antennas)
        root = vectors * np.sqrt(np.maximum(powers, 1e-9))
        weighted = root if precision is None else precision @ root
        gains, mixes = np.linalg.eigh(hermitian(root) @ weighted)
        gains = np.maximum(gains, 1e-9 * gains[-1])
        rounded = gains.mean() * 2 ** np.rint(np.log2(gains / gains.mean()))
        return cls(np.asarray(root @ mixes * np.sqrt(rounded / gains), complex), rounded)


def choose_bases(
    prior: ChannelPrior,
    tiles: list[Tile],
    streams: int,
    noise: float,
    gains: RealArray,
    coded: bool,
) -> dict[TileShape, TileBasis]:
    """A basis for each shape of tile, in single precision unless the SNR needs double.

    `gains` are those of the `Directions`.
    """
    elements = prior.doppler_atoms.shapes.shape[1] * max(len(t.shape.places) for t in tiles)
    least = noise / gains.max() * max(1 / elements, coded * tuning.CODED_LEAST)
    link_power = float(prior.delay_powers.sum())
    signal = link_power * streams * gains.mean()
    beyond = np.cumsum(prior.term_powers[::-1])[::-1] * signal
    terms = 1 + int(np.sum(beyond[1:] > tuning.MISSED_SHARE * noise))
    kind = np.complex64 if elements * signal / noise < _SINGLE_PRECISION_SNR else np.complex128
    modes = {s: delay_modes(s, prior, least, kind) for s in {tile.shape for tile in tiles}}
    strongest = max(own.powers[0] for own in modes.values())
    doppler = doppler_basis(prior, terms, least / strongest, kind)
    return {
        shape: TileBasis(own, doppler, streams, least, link_power) for shape, own in modes.items()
    }


def delay_modes(
    shape: TileShape, prior: ChannelPrior, least: float, kind: type = np.complex128
) -> DelayModes:
    """The modes (mode, place) with more than the power `least`, and at least one."""
    powers, atoms = prior.delay_powers, shape.atoms(prior.delays)
    used = np.flatnonzero(powers >= min(_FAINT * least, powers.max()))
    roots, overlaps = np.sqrt(powers[used]), atoms.overlaps[used]
    values, mixes = leading_eigenpairs(roots[:, None] * overlaps[:, used] * roots, least)
    mixes *= roots[:, None]
    shapes: ComplexArray = (mixes.T @ atoms.shapes[used]).astype(kind)
    whole = len(shape.targets) == len(shape.places)
    extended = shapes if whole else (mixes.T @ atoms.extended[used]).astype(kind)
    return DelayModes(shapes, values, (hermitian(mixes) @ overlaps).T / values, extended)


def doppler_basis(
    prior: ChannelPrior, terms: int, least: float, kind: type = np.complex128
) -> Eigenvectors:
    """The vectors (vector, symbol, term) with more than the share `least` of the power."""
    count, symbols, _ = prior.doppler_atoms.shapes.shape
    atoms = prior.doppler_atoms.shapes[..., :terms].reshape(count, -1) / np.sqrt(symbols)
    values, vectors = leading_eigenpairs((atoms.T * prior.doppler_powers) @ atoms.conj(), least)
    shapes = (vectors * np.sqrt(values * symbols)).T.reshape(-1, symbols, terms)
    return Eigenvectors(shapes.astype(kind), values, atoms @ vectors.conj() / np.sqrt(values))
