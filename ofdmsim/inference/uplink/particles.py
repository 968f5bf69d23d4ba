"""The steps of the Schmidt-Kalman particle filter.

A particle is an offset, with the Kalman mean of the taps given that offset's history. A source's
particles share one covariance of the taps, and their candidate offsets lie on one lattice, so
that a candidate's matrices are formed once however many particles consider it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ofdmsim.arrays import IntArray, RealArray, transform
from ofdmsim.filtering.kalman import Gaussian, predict, shrink
from ofdmsim.filtering.real_form import block_diagonal
from ofdmsim.filtering.resampling import normalise, systematic
from ofdmsim.inference.uplink.measurement import UplinkMeasurement
from ofdmsim.inference.uplink.model import OFFSET, TAPS, UplinkModel
from ofdmsim.inference.uplink.offset_likelihood import SourceView, likelihood

GRID_DEVIATIONS = 5  # of the drift, to either side of a particle's prediction
RESAMPLE_BELOW = 0.5  # the effective share of the particles

Place = tuple[int, int, int]  # trial, rx, source


@dataclass(frozen=True)
class OffsetParticles:
    states: RealArray  # (trial, rx, source, particle, state)
    log_weights: RealArray  # (trial, rx, source, particle)
    covariance: RealArray  # (trial, rx, source, state, state), about each particle

    def __getitem__(self, place: Place) -> "OffsetParticles":
        return OffsetParticles(self.states[place], self.log_weights[place], self.covariance[place])


@dataclass(frozen=True)
class OffsetGrid:
    """The offsets that each particle may take next."""

    candidates: RealArray  # (candidate,), distinct
    choices: IntArray  # (particle, point): which candidates
    log_prior: RealArray  # (particle, point)


@dataclass(frozen=True)
class ParticleBank:
    uplink: UplinkModel
    particles: int
    first_grid_points: int
    grid_points: int
    random: Sequence[Generator]

    def start(self, trials: int) -> OffsetParticles:
        prior = self.uplink.plain_prior(trials)
        states = np.repeat(prior.mean[..., None, :], self.particles, axis=-2)
        return OffsetParticles(states, np.zeros(states.shape[:-1]), prior.covariance)

    def predict(self, state: OffsetParticles, step: int = 1) -> OffsetParticles:
        """Each particle's taps turn by its own offset, and their covariance by the mean offset."""
        mean = (normalise(state.log_weights)[..., None, :] @ state.states)[..., 0, :]
        transition, noise = self.uplink.transition(mean, step), self.uplink.process_covariance
        covariance = predict(Gaussian(mean, state.covariance), transition, noise).covariance
        return OffsetParticles(
            self.uplink.advance(state.states, step), state.log_weights, covariance
        )

    def belief(self, state: OffsetParticles) -> Gaussian:
        weights = normalise(state.log_weights)[..., None]
        mean = (weights * state.states).sum(axis=-2)
        deviations = state.states - mean[..., None, :]
        spread = np.swapaxes(weights * deviations, -1, -2) @ deviations
        return Gaussian(mean, state.covariance + spread)

    def update(
        self, prior: OffsetParticles, measurement: UplinkMeasurement, age: int
    ) -> OffsetParticles:
        """Every source sees the others' predictions, so the order of the updates is immaterial."""
        state = OffsetParticles(*(np.zeros_like(part) for part in vars(prior).values()))
        shape = (*prior.log_weights.shape[1:3], self.particles + 1)
        uniform = np.array([generator.random(shape) for generator in self.random])
        least = 0.0 if self.uplink.as_published else RESAMPLE_BELOW
        for place, view in source_views(measurement, self.belief(prior)):
            grid = self.grid(prior.states[place][:, OFFSET], age)
            _update_source(prior[place], view, grid, uniform[place], least, out=state[place])
        return state

    def grid(self, predicted: RealArray, age: int) -> OffsetGrid:
        """At first the whole range with a flat prior; then around each particle's prediction.

        The paper's later grids span the whole range too, with fewer points.
        """
        limit = self.uplink.cfo_range
        if age == 0 or not limit:
            candidates = np.linspace(-limit, limit, self.first_grid_points if limit else 1)
            choices = np.tile(np.arange(len(candidates)), (len(predicted), 1))
            return OffsetGrid(candidates, choices, np.zeros(choices.shape))
        variance, half = self.uplink.drift_variance, (self.grid_points - 1) / 2
        if self.uplink.as_published:
            candidates = np.linspace(-limit, limit, self.grid_points)
            choices = np.tile(np.arange(self.grid_points), (len(predicted), 1))
            return OffsetGrid(
                candidates, choices, -((candidates - predicted[:, None]) ** 2) / (2 * variance)
            )
        step = GRID_DEVIATIONS * np.sqrt(variance) / half
        lattice = np.rint(predicted / step - half)[:, None] + np.arange(self.grid_points)
        distinct, choices = np.unique(lattice, return_inverse=True)
        log_prior = -((step * lattice - predicted[:, None]) ** 2) / (2 * variance)
        return OffsetGrid(step * distinct, choices.reshape(lattice.shape), log_prior)


def source_views(
    measurement: UplinkMeasurement, belief: Gaussian
) -> Iterator[tuple[Place, SourceView]]:
    """The symbol as each source's filter sees it, the others being linearised about `belief`."""
    tangent = measurement.tangent(belief.mean)
    information = tangent.information().matrix
    trials, rx, sources, size = belief.mean.shape
    for source in range(sources):
        others = np.repeat(np.arange(sources) != source, size)
        covariance = block_diagonal(np.delete(belief.covariance, source, axis=2))
        spread = shrink(covariance, information[..., others, :][..., others])
        jacobian = tangent.jacobian[:, :, others[::2]]
        residual = tangent.residual + tangent.signals[:, :, source]
        for at in np.ndindex(trials, rx):
            columns, scale = measurement.columns[at[0], source], measurement.scale[at]
            view = SourceView(columns, scale, residual[at], jacobian[at], spread[at])
            yield (at[0], at[1], source), view


def _update_source(
    prior: OffsetParticles,
    view: SourceView,
    grid: OffsetGrid,
    uniform: RealArray,
    least: float,
    out: OffsetParticles,
) -> None:
    """Weigh, resample below the effective share `least`, draw the offsets, and update the taps."""
    means, count = prior.states[:, TAPS], len(prior.states)
    fit = likelihood(view, grid.candidates, means, prior.covariance[TAPS, TAPS])
    ancestors: IntArray = np.arange(count)
    log_posterior = fit.log[grid.choices, ancestors[:, None]] + grid.log_prior
    peak = log_posterior.max(axis=-1)
    cumulative = np.cumsum(np.exp(log_posterior - peak[:, None]), axis=-1)
    log_weights = prior.log_weights + peak + np.log(cumulative[:, -1])
    weights = normalise(log_weights)
    if 1 / (weights @ weights) < least * count:
        ancestors = systematic(weights, np.asarray(uniform[-1]))
        log_weights, weights = np.zeros(count), np.full(count, 1 / count)

    cumulative, means = cumulative[ancestors], means[ancestors]
    points = (cumulative < uniform[:-1, None] * cumulative[:, -1:]).sum(axis=-1)
    drawn = grid.choices[ancestors, points]
    innovation = fit.vector[drawn] - transform(fit.matrix[drawn], means)
    out.states[:, TAPS] = means + transform(fit.covariance[drawn], innovation)
    out.states[:, OFFSET] = grid.candidates[drawn]
    out.log_weights[:] = log_weights - log_weights.max()
    shares = np.bincount(drawn, weights, len(grid.candidates))
    out.covariance[TAPS, TAPS] = np.einsum("c,cij->ij", shares, fit.covariance)
