"""One step of Fisher scoring for a source's channel over a window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, RealArray, contract, hermitian
from ofdmsim.filtering.conjugate_gradients import conjugate_gradients
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.basis import Directions, TileBasis
from ofdmsim.inference.turbo.smoother.grams import Grams
from ofdmsim.inference.turbo.smoother.likelihood import ChannelScores, TileLikelihood
from ofdmsim.inference.turbo.smoother.posterior import WeightCovariance
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior
from ofdmsim.inference.turbo.smoother.tiles import Tile


@dataclass(frozen=True)
class ChannelFit:
    """At the source's own tuning, which undoes its offsets."""

    spectra: ComplexArray  # (symbol, rx, stream, term, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the fit's degrees of freedom at one antenna
    # (symbol, rx, stream, subcarrier): what each data element has itself added to the first term
    onsager: ComplexArray | None = None

    @cached_property
    def extrinsic(self) -> ComplexArray:
        """The spectra as they would be on each element without that element's own data.

        This is the Onsager correction of approximate message passing. Detection and the next
        scores use these, so that a wrong decision does not reinforce itself.
        """
        if self.onsager is None:
            return self.spectra
        spectra = self.spectra.copy()
        spectra[:, :, :, 0] -= self.onsager
        return spectra

    @classmethod
    def blank(cls, prior: ChannelPrior, rx: int, streams: int, size: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = prior.doppler_atoms.shapes.shape[1], prior.term_powers[:2]
        errors = np.tile(powers * prior.delay_powers.sum() * streams, (symbols, 1))
        return cls(np.zeros((symbols, rx, streams, len(powers), size), np.complex64), errors, 0)


@dataclass(frozen=True)
class TileStep:
    likelihood: TileLikelihood
    grams: Grams
    covariance: WeightCovariance
    weights: ComplexArray  # (direction, stream * pair): the posterior mean
    coefficients: ComplexArray  # (symbol, rx, coefficient): the same
    change: ComplexArray  # of the coefficients, in the active symbols
    gradient: ComplexArray  # before that change


def step_tile(
    tile: Tile, basis: TileBasis, directions: Directions, old: ComplexArray, scores: ChannelScores
) -> TileStep:
    """One tile's posterior, from the `old` spectra at which the scores were taken.

    Coloured noise couples the antennas on each element. The covariance leaves that out, and serves
    as the preconditioner of conjugate gradients.
    """
    likelihood, grams = TileLikelihood(tile, basis, scores), Grams.of(tile, basis, scores)
    covariance = WeightCovariance.of(basis, grams.of_weights(basis), directions.gains)

    def expand(weights: ComplexArray) -> ComplexArray:
        return across_antennas(directions.vectors, basis.expand(weights))

    def gather(coefficients: ComplexArray) -> ComplexArray:
        return basis.gather(across_antennas(hermitian(directions.vectors), coefficients))

    gradient = likelihood.gradient()
    before = likelihood.on_modes(old[scores.active][:, :, :, : basis.terms, tile.places])
    before /= np.tile(len(tile.shape.places) * basis.modes.powers, basis.streams * basis.terms)
    if scores.weighting is None:
        weights = covariance.times(gather(gradient + grams.times(before)))
    else:
        weights = covariance.times(gather(across_antennas(scores.precision, grams.times(before))))
        weights += conjugate_gradients(
            lambda own: own + gather(likelihood.information_times(expand(own))),
            covariance.times,
            gather(gradient + likelihood.information_times(before - expand(weights))) - weights,
            constants.MOST_CONJUGATE_STEPS,
            constants.CONJUGATE_TOLERANCE * covariance.freedom.sum(),
        )
    after = expand(weights)
    return TileStep(likelihood, grams, covariance, weights, after, after - before, gradient)


def blend(
    steps: list[TileStep], directions: Directions, scores: ChannelScores, data: BoolArray
) -> ChannelFit:
    """The tiles' estimates, cross-faded. `data` is a mask (symbol, subcarrier)."""
    (symbols, rx, size), first = scores.weighted_residual.shape, steps[0].covariance.basis
    spectra = np.zeros((symbols, rx, first.streams, first.terms, size), steps[0].weights.dtype)
    variances, neglected, freedom = np.zeros((symbols, first.terms, rx)), 0.0, 0.0
    for step in steps:
        tile, covariance, basis = step.likelihood.tile, step.covariance, step.covariance.basis
        modes = basis.modes.extended * tile.shares.astype(spectra.real.dtype)
        spectra[..., tile.targets] += contract(
            step.coefficients.reshape(*spectra.shape[:-1], -1), modes
        )
        variances += covariance.errors() / len(steps)
        neglected += basis.neglected / len(steps)
        freedom += float(covariance.freedom.mean() * tile.shares.mean())
    errors = variances @ directions.gains / rx
    errors[:, 0] += first.streams * neglected * directions.gains.mean()
    if scores.correction is None or not constants.EXTRINSIC:
        return ChannelFit(spectra, errors, freedom)
    # An element moves its own gain by the gain's error covariance times its gradient.
    gradients = scores.element_gradients()
    gradients *= data[:, None, None]
    vectors = directions.vectors
    covariances = (vectors * variances[:, :1] / first.streams) @ hermitian(vectors)
    return ChannelFit(spectra, errors, freedom, across_antennas(covariances, gradients))


def across_antennas(matrix: Array | None, values: ComplexArray) -> ComplexArray:
    """Matrices (..., rx, rx), or None for the identity, times values (symbol, rx, ...)."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype) @ values.reshape(*values.shape[:2], -1)
    return np.asarray(flat.reshape(values.shape))
