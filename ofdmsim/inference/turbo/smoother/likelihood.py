"""The log-likelihood of a tile's channel, to second order about the current estimate.

A coefficient is one (stream, term, mode) of one symbol and antenna. Arrays of coefficients are
(symbol, rx, coefficient).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, contract, hermitian
from ofdmsim.filtering.conjugate_gradients import Operator
from ofdmsim.inference.turbo.smoother.basis import TileBasis
from ofdmsim.inference.turbo.smoother.tiles import Tile


@dataclass(frozen=True)
class ChannelScores:
    """The gradient and Fisher information of a source's log-likelihood, at its own tuning.

    With A the map from its spectra to the received subcarriers:

        gradient = A^H weighted_residual - correction
        Fisher information = A^H weights A

    In coloured noise that is only roughly so, with the floor's `precision` across the antennas.
    `weighting` then gives, for a tile, the true weights as an operator on (symbol, rx, bin).
    """

    symbols: ComplexArray  # (symbol, stream, subcarrier): their means
    weighted_residual: ComplexArray  # (symbol, rx, subcarrier)
    correction: ComplexArray | None  # (symbol, rx, stream, subcarrier), of the first term
    weights: RealArray  # (symbol, subcarrier)
    needs_exact: BoolArray  # (symbol,): pilots that still predict others need exact Gram matrices
    precision: Array | None = None  # (rx, rx)
    weighting: Callable[[Tile, IntArray | slice], Operator] | None = None  # for some symbols

    @cached_property
    def active(self) -> IntArray | slice:
        """The symbols that hold any information."""
        active = self.weights.any(axis=1)
        return slice(None) if active.all() or not active.any() else np.flatnonzero(active)

    def element_gradients(self) -> ComplexArray:
        """In each resource element's own gains: (symbol, rx, stream, subcarrier)."""
        gradients = self.weighted_residual[:, :, None] * self.symbols[:, None].conj()
        return np.asarray(gradients if self.correction is None else gradients - self.correction)


class TileLikelihood:
    """Values on the bins and the places cover the active symbols only."""

    def __init__(self, tile: Tile, basis: TileBasis, scores: ChannelScores) -> None:
        self.tile, self.basis, self.scores = tile, basis, scores
        self._modes, self._adjoint = basis.modes.shapes, hermitian(basis.modes.shapes)
        self.sent = scores.symbols[scores.active][..., tile.places]
        self._residual = scores.weighted_residual[scores.active][..., tile.bins]
        self._weighting = scores.weighting and scores.weighting(tile, scores.active)

    def gradient(self) -> ComplexArray:
        return self.on_modes(self.gradients(self._residual, self.basis.terms))

    def gradients_after(self, change: ComplexArray) -> ComplexArray:
        """The first term's gradient on the places, once the coefficients have moved."""
        return self.gradients(self._residual - self._weighted_signal(change), 1)

    def information_times(self, coefficients: ComplexArray) -> ComplexArray:
        return self.on_modes(self._matched(self._weighted_signal(coefficients), self.basis.terms))

    def gradients(self, residual: ComplexArray, terms: int) -> ComplexArray:
        """(symbol, rx, stream, term, place)"""
        gradients, correction = self._matched(residual, terms), self.scores.correction
        if correction is not None:
            gradients[:, :, :, 0] -= correction[self.scores.active][..., self.tile.places]
        return gradients

    def on_modes(self, values: ComplexArray) -> ComplexArray:
        """Their products with the modes, as coefficients; 0 for any symbol or term they lack."""
        shape = (len(self.scores.weights), *values.shape[1:3], self.basis.terms, len(self._modes))
        products = np.zeros(shape, self._modes.dtype)
        products[self.scores.active, :, :, : values.shape[3]] = contract(values, self._adjoint)
        return products.reshape(*shape[:2], -1)

    def _matched(self, received: ComplexArray, terms: int) -> ComplexArray:
        collected = self.tile.shape.collect(received.astype(self._modes.dtype, copy=False), terms)
        return np.asarray(collected[:, :, None] * self.sent[:, None, :, None].conj())

    def _weighted_signal(self, coefficients: ComplexArray) -> ComplexArray:
        own = coefficients[self.scores.active]
        own = own.reshape(*own.shape[:2], self.basis.streams, self.basis.terms, -1)
        terms = (contract(own, self._modes) * self.sent[:, None, :, None]).sum(axis=2)
        signal = self.tile.shape.spread(terms).sum(axis=2)
        if self._weighting:
            return self._weighting(signal)
        return np.asarray(signal * self.scores.weights[self.scores.active][:, None, self.tile.bins])
