"""One step of Fisher scoring for a source's channel over a window."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, contract, hermitian
from ofdmsim.filtering.conjugate_gradients import conjugate_gradients
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.basis import Directions, TileBasis
from ofdmsim.inference.turbo.smoother.grams import Grams
from ofdmsim.inference.turbo.smoother.likelihood import Scores, TileLikelihood
from ofdmsim.inference.turbo.smoother.posterior import WeightCovariance
from ofdmsim.inference.turbo.smoother.statistics import Statistics
from ofdmsim.inference.turbo.smoother.tiles import Shape, Tile


@dataclass(frozen=True)
class ChannelFit:
    """In the source's own frame, where its offsets are undone."""

    spectra: ComplexArray  # (symbol, rx, stream, term, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the weights of one antenna that the measurements have settled

    @classmethod
    def blank(cls, statistics: Statistics, rx: int, streams: int, size: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = statistics.doppler_atoms.shapes.shape[1], statistics.term_powers[:2]
        errors = np.tile(powers * statistics.delay_powers.sum() * streams, (symbols, 1))
        return cls(np.zeros((symbols, rx, streams, len(powers), size), np.complex64), errors, 0)


@dataclass(frozen=True)
class TileStep:
    likelihood: TileLikelihood
    grams: Grams
    covariance: WeightCovariance
    weights: ComplexArray  # (direction, stream * pair): the posterior mean
    coefficients: ComplexArray  # (symbol, rx, coefficient): the same
    move: ComplexArray  # their change, in the symbols that are heard
    gradient: ComplexArray  # before it


def step_tile(
    tile: Tile, basis: TileBasis, directions: Directions, old: ComplexArray, scores: Scores
) -> TileStep:
    """From the `old` spectra, at which the scores were taken.

    Coloured noise couples the antennas on each element. The covariance leaves that out, and
    serves as the preconditioner of conjugate gradients.
    """
    likelihood, grams = TileLikelihood(tile, basis, scores), Grams.of(tile, basis, scores)
    covariance = WeightCovariance.of(basis, grams.of_weights(basis), directions.gains)

    def expand(weights: ComplexArray) -> ComplexArray:
        return across_antennas(directions.vectors, basis.expand(weights))

    def gather(coefficients: ComplexArray) -> ComplexArray:
        return basis.gather(across_antennas(hermitian(directions.vectors), coefficients))

    gradient = likelihood.gradient()
    before = likelihood.on_modes(old[scores.heard][:, :, :, : basis.terms, tile.places])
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


def step_tiles(
    tiles: list[Tile],
    bases: dict[Shape, TileBasis],
    directions: Directions,
    old: ChannelFit,
    scores: Scores,
) -> list[TileStep]:
    return [step_tile(tile, bases[tile.shape], directions, old.spectra, scores) for tile in tiles]


def blend(steps: list[TileStep], old: ChannelFit, link_power: float) -> ChannelFit:
    """The tiles' estimates, faded into each other. `link_power` is that after whitening."""
    (symbols, rx, streams, _, size), terms = old.spectra.shape, steps[0].covariance.basis.terms
    spectra = np.zeros((symbols, rx, streams, terms, size), steps[0].coefficients.dtype)
    errors, freedom = np.zeros((symbols, terms)), 0.0
    for step in steps:
        tile, covariance = step.likelihood.tile, step.covariance
        modes = covariance.basis.modes.extended * tile.shares.astype(spectra.real.dtype)
        by_mode = step.coefficients.reshape(*spectra.shape[:-1], -1)
        spectra[..., tile.targets] += contract(by_mode, modes)
        errors += covariance.errors() / len(steps)
        errors[:, 0] += streams * link_power * covariance.basis.neglected / len(steps)
        freedom += float(covariance.freedom.mean() * tile.shares.mean())
    return ChannelFit(spectra, errors, freedom)


def across_antennas(matrix: Array | None, values: ComplexArray) -> ComplexArray:
    """A matrix (rx, rx), or None for the identity, times values (symbol, rx, ...)."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype) @ values.reshape(*values.shape[:2], -1)
    return np.asarray(flat.reshape(values.shape))
