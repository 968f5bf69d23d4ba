"""The Karhunen-Loeve basis of a channel with given statistics.

    spectra[symbol, rx, stream, term, place] = sum_direction sum_pair
        antenna_vector[rx, direction] w[direction, stream, pair] doppler[symbol, term] mode[place]

A pair is one delay mode and one Doppler basis vector. Its weights w are white.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, IntArray, RealArray, hermitian
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior, leading_eigenpairs
from ofdmsim.inference.turbo.smoother.tiles import Tile, TileShape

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
        count = np.clip(np.sum(powers > self.least), 1, constants.MOST_WEIGHTS // self.streams)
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
    least = noise / gains.max() * max(1 / elements, coded * constants.CODED_LEAST)
    link_power = float(prior.delay_powers.sum())
    signal = link_power * streams * gains.mean()
    beyond = np.cumsum(prior.term_powers[::-1])[::-1] * signal
    terms = 1 + int(np.sum(beyond[1:] > constants.MISSED_SHARE * noise))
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
