"""One step of Fisher scoring for a source's channel over a window."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, contract, hermitian
from ofdmsim.inference.turbo.smoother.basis import Directions, TileBasis
from ofdmsim.inference.turbo.smoother.information import Grams, Scores, gradient
from ofdmsim.inference.turbo.smoother.posterior import WeightPosterior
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
    tile: Tile
    grams: Grams
    slopes: ComplexArray  # (symbol, rx, coefficient): the gradient, before the step
    posterior: WeightPosterior
    coefficients: ComplexArray  # likewise: after the step
    move: ComplexArray  # and their change, in the symbols that are heard


def step_tile(
    tile: Tile, basis: TileBasis, directions: Directions, old: ComplexArray, scores: Scores
) -> TileStep:
    """From the `old` spectra, at which the scores were taken."""
    modes, grams = basis.modes.shapes, Grams.of(tile, basis, scores)
    heard, shape = scores.heard, (*old.shape[:3], basis.terms, len(modes))
    residual = scores.weighted_residual[heard][..., tile.bins].astype(modes.dtype, copy=False)
    (slopes, before), adjoint = np.zeros((2, *shape), modes.dtype), hermitian(modes)
    slopes[heard] = contract(gradient(tile, scores, residual, basis.terms), adjoint)
    shared = old[heard][:, :, :, : basis.terms, tile.places]
    norms = (modes.shape[1] * basis.modes.powers).astype(modes.real.dtype)
    before[heard, :, :, : shared.shape[3]] = contract(shared, adjoint) / norms
    slopes, before = (part.reshape(*old.shape[:2], -1) for part in (slopes, before))
    matched = slopes + across_antennas(scores.precision, grams.times(before))
    matched = across_antennas(hermitian(directions.vectors), matched)
    posterior = WeightPosterior.of(basis, grams.of_weights(basis), matched, directions.gains)
    after = across_antennas(directions.vectors, posterior.coefficients())
    return TileStep(tile, grams, slopes, posterior, after, after - before)


def step_tiles(
    tiles: list[Tile],
    bases: dict[Shape, TileBasis],
    directions: Directions,
    old: ChannelFit,
    scores: Scores,
) -> list[TileStep]:
    return [step_tile(tile, bases[tile.shape], directions, old.spectra, scores) for tile in tiles]


def blend(steps: list[TileStep], old: ChannelFit, link_power: float) -> ChannelFit:
    """The tiles' estimates, faded into each other. `link_power` is as the whitened noise sees it."""
    (symbols, rx, streams, _, size), terms = old.spectra.shape, steps[0].posterior.basis.terms
    spectra = np.zeros((symbols, rx, streams, terms, size), steps[0].coefficients.dtype)
    errors, freedom = np.zeros((symbols, terms)), 0.0
    for step in steps:
        tile, posterior = step.tile, step.posterior
        modes = posterior.basis.modes.extended * tile.shares.astype(spectra.real.dtype)
        by_mode = step.coefficients.reshape(*spectra.shape[:-1], -1)
        spectra[..., tile.targets] += contract(by_mode, modes)
        errors += posterior.errors() / len(steps)
        errors[:, 0] += streams * link_power * posterior.basis.neglected / len(steps)
        freedom += float(posterior.freedom.mean() * tile.shares.mean())
    return ChannelFit(spectra, errors, freedom)


def across_antennas(matrix: Array | None, values: ComplexArray) -> ComplexArray:
    """A matrix (rx, rx), or None for the identity, times values (symbol, rx, ...)."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype) @ values.reshape(*values.shape[:2], -1)
    return np.asarray(flat.reshape(values.shape))
