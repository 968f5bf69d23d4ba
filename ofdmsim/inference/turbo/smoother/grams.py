"""The Fisher information on a tile's coefficients and weights, as matrices."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, contract, power
from ofdmsim.filtering.hermitian import gram, mirror
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.basis import TileBasis
from ofdmsim.inference.turbo.smoother.likelihood import ChannelScores
from ofdmsim.inference.turbo.smoother.tiles import Tile


@dataclass(frozen=True)
class Grams:
    """The Fisher information on each symbol's coefficients, for one antenna.

    Random data on many subcarriers make the streams and terms almost orthogonal. For such symbols
    the Gram matrix is replaced by its expectation, `levels` times `modes`, which is almost free.
    The gradient stays exact, so the rounds converge to the same channel.
    """

    symbols: IntArray  # those whose matrices are exact
    exact: ComplexArray  # (exact symbol, coefficient, coefficient)
    levels: RealArray  # (symbol, stream): the weighted energy sent; 0 for an exact symbol
    modes: ComplexArray  # (mode, mode): the expected matrix at a level of 1

    @classmethod
    def of(cls, tile: Tile, basis: TileBasis, scores: ChannelScores) -> "Grams":
        modes, weights = basis.modes.shapes, scores.weights[:, tile.bins]
        sent = scores.symbols[..., tile.places].astype(modes.dtype, copy=False)
        energies = power(sent) * scores.weights[:, None, tile.places]
        each = energies.sum(axis=1, dtype=float)
        count = each.sum(axis=1) ** 2 / (np.vecdot(each, each) + 1e-300)
        few = count < constants.SUBCARRIERS_PER_MODE * basis.streams * len(modes)
        symbols = np.flatnonzero((count > 0) & (scores.needs_exact | few))
        exact = np.zeros((0, *[basis.streams * basis.terms * len(modes)] * 2), modes.dtype)
        if len(symbols):
            regressors = tile.shape.regressors(sent[symbols], modes, basis.terms)
            regressors *= np.sqrt(weights[symbols, None])
            exact = mirror(gram(regressors))
        energies[symbols] = 0
        profile = energies.sum(axis=(0, 1))
        profile /= profile.sum() + 1e-30
        return cls(symbols, exact, energies.sum(axis=-1), (modes.conj() * profile) @ modes.T)

    def times(self, coefficients: ComplexArray) -> ComplexArray:
        count, rx, _ = coefficients.shape
        by_mode = coefficients.reshape(count, rx, self.levels.shape[1], -1, len(self.modes))
        products = contract(by_mode, self.modes.T) * self.levels[:, None, :, None, None]
        products = products.reshape(coefficients.shape)
        products[self.symbols] = coefficients[self.symbols] @ self.exact.swapaxes(1, 2)
        return np.asarray(products)

    def diagonals(self) -> RealArray:
        """(symbol, stream, term, mode)"""
        (count, streams), modes = self.levels.shape, len(self.modes)
        diagonals = np.empty((count, streams, self.exact.shape[1] // streams // modes, modes))
        diagonals[:] = self.levels[..., None, None] * self.modes.diagonal().real
        exact = np.einsum("kii->ki", self.exact).real
        diagonals[self.symbols] = exact.reshape(len(exact), *diagonals.shape[1:])
        return diagonals

    def of_weights(self, basis: TileBasis) -> ComplexArray:
        """The information on the basis's weights: (stream * pair, stream * pair)."""
        (mode, vector), doppler, streams = basis.pairs, basis.doppler.shapes, basis.streams
        information = np.zeros((streams, len(mode), streams, len(mode)), doppler.dtype)
        if len(self.symbols):
            information[:] = _reduced(self.exact, doppler[:, self.symbols], basis)
        if self.levels.any():
            flat, across = doppler.reshape(len(doppler), -1), self.modes[mode][:, mode]
            for stream, levels in enumerate(self.levels.repeat(basis.terms, axis=0).T):
                in_time = (flat.conj() * levels) @ flat.T
                information[stream, :, stream] += across * in_time[vector][:, vector]
        return information.reshape(streams * len(mode), -1)


def _reduced(grams: ComplexArray, doppler: ComplexArray, basis: TileBasis) -> ComplexArray:
    """The sum over the symbols of F^H G F, where F maps the weights to a symbol's coefficients."""
    (vectors, count, terms), (mode, vector) = doppler.shape, basis.pairs
    streams, modes = basis.streams, len(basis.modes.powers)
    by_mode = grams.reshape(count, streams, terms, modes, -1)
    adjoints = doppler.conj().swapaxes(0, 1)
    half = np.empty((count, terms, streams, len(mode), streams, modes), grams.dtype)
    edges = np.searchsorted(mode, np.arange(modes + 1)).tolist()
    for own, pairs in enumerate(slice(*edge) for edge in pairwise(edges)):
        block = adjoints[:, None, vector[pairs]] @ by_mode[:, :, :, own]
        block = block.reshape(*block.shape[:3], streams, terms, modes)
        half[:, :, :, pairs] = block.transpose(0, 4, 1, 2, 3, 5)
    whole = doppler.reshape(vectors, -1) @ half.reshape(count * terms, -1)
    whole = whole.reshape(vectors, streams, len(mode), streams, modes)
    return np.asarray(whole[vector, ..., mode].transpose(1, 2, 3, 0))
