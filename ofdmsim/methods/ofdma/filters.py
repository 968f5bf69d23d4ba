"""The uplink's filters, in the order of the paper: `schmidt_ekf`, `sk_apf`, then `joint_ekf`.

Each is an `UplinkFilter` on the state and the measurement of `model.py`, and is followed by its
estimator. Numbers in brackets are the paper's equations (docs/methods/ofdma.md).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.link.ofdm import cfo_ramp
from ofdmsim.methods.ofdma.model import (
    OFFSET,
    TAPS,
    UplinkMeasurement,
    UplinkModel,
    UplinkTracker,
    filter_bytes,
    require_identifiable,
    state_size,
    whiten,
)
from ofdmsim.numerics.arrays import (
    CHUNK_BYTES,
    COMPLEX_BYTES,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    power,
    transform,
)
from ofdmsim.numerics.filtering import (
    Gaussian,
    Information,
    condition,
    normalise,
    predict,
    shrink,
    systematic,
)
from ofdmsim.numerics.linear_algebra import (
    block_diagonal,
    diagonal_blocks,
    real_matrix,
    real_vector,
    sandwich,
)
from ofdmsim.receiver.bem import LOCK_THRESHOLD
from ofdmsim.receiver.interface import FromPaper
from ofdmsim.receiver.offset_search import CfoRange, OffsetSearch, candidate_grid, cfo_limit
from ofdmsim.receiver.records import Detector, Estimate, Observation

_NEGLIGIBLE = 1e-14  # of a covariance's largest eigenvalue
GRID_DEVIATIONS = 5  # of the drift, to either side of a particle's prediction
RESAMPLE_BELOW = 0.5  # the effective share of the particles
# The paper's value. Particles that cannot move would keep the first symbol's error for ever.
LEAST_DRIFT_VARIANCE = 1e-5
SWEEPS = 3  # over the sources, in the joint filter's search
FEWEST_STEPS, WIDEST_STEP = 20, 0.025  # of that search, to either side of zero


@dataclass(frozen=True)
class JointState:
    """What the EKFs share: one Gaussian over all sources, (trial, rx, source * state)."""

    uplink: UplinkModel

    def predict(self, state: Gaussian, step: int = 1) -> Gaussian:
        """(16), for all sources at once."""
        uplink, mean = self.uplink, self.by_source(state.mean)
        covariance = sandwich(uplink.transition(mean, step), state.covariance)
        covariance = covariance + block_diagonal(uplink.process_covariance)
        return Gaussian(uplink.advance(mean, step).reshape(state.mean.shape), covariance)

    def belief(self, state: Gaussian) -> Gaussian:
        blocks = diagonal_blocks(state.covariance, self.uplink.sources)
        return Gaussian(self.by_source(state.mean), blocks)

    def by_source(self, mean: RealArray) -> RealArray:
        return mean.reshape(*mean.shape[:-1], self.uplink.sources, -1)


def independent(belief: Gaussian) -> Gaussian:
    """The joint belief of uncorrelated sources."""
    mean = belief.mean.reshape(*belief.mean.shape[:-2], -1)
    return Gaussian(mean, block_diagonal(belief.covariance))


# ---- Parallel Schmidt EKFs, one for each user: (12) to (18).


@dataclass(frozen=True)
class SchmidtBank(JointState):
    """Each filter updates its own source, and only allows for the others' uncertainty.

    That gives exactly this source's rows of the joint update, which is how it is computed here.
    """

    cross_covariances: bool

    def start(self, trials: int) -> Gaussian:
        return independent(self.uplink.plain_prior(trials))

    def update(self, prior: Gaussian, measurement: UplinkMeasurement, age: int) -> Gaussian:
        """(15) and (18). In information form, so the gain (12) is never formed."""
        own = self.belief(prior)
        evidence = measurement.tangent(own.mean).information()
        if not self.cross_covariances:
            return independent(self.belief(condition(prior, evidence)))
        diagonal = block_diagonal(own.covariance)
        cross = _admissible(prior.covariance - diagonal, own.covariance)
        state = Gaussian(np.empty_like(prior.mean), np.empty_like(diagonal))
        size = own.mean.shape[-1]
        for source in range(self.uplink.sources):
            rows = slice(source * size, (source + 1) * size)
            covariance = diagonal.copy()
            covariance[..., rows, :] += cross[..., rows, :]
            covariance[..., rows] += np.swapaxes(cross[..., rows, :], -1, -2)
            joint = condition(Gaussian(prior.mean, covariance), evidence)
            state.mean[..., rows] = joint.mean[..., rows]
            state.covariance[..., rows, :] = joint.covariance[..., rows, :]
        return state


def _admissible(cross: RealArray, blocks: RealArray) -> RealArray:
    """Scale down any filter's cross-covariances that imply a correlation above 1.

    They can, because the other sources' covariances come from other filters.
    """
    values, vectors = np.linalg.eigh(blocks)
    values = np.where(values > _NEGLIGIBLE * values[..., -1:], values, np.inf)
    correlations = sandwich(vectors.mT / np.sqrt(values)[..., None], cross)
    rows = correlations.reshape(*blocks.shape[:-1], -1)
    largest = np.linalg.eigvalsh(rows @ rows.mT)[..., -1, None, None]
    scaled = cross.reshape(rows.shape) / np.sqrt(np.maximum(largest, 1))
    return np.asarray(scaled.reshape(cross.shape))


class SchmidtEkf(FromPaper):
    """Parallel Schmidt EKFs, each tracking one user's taps and offset at one antenna."""

    default_detector: ClassVar[str] = "qrd_m"
    published: ClassVar[Mapping[str, Any]] = {"cross_covariances": True}

    cross_covariances: bool = False
    """Each filter also keeps the covariance of its errors with the other users'."""

    def check(self, model: Model) -> None:
        require_identifiable("schmidt_ekf", model)

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        uplink = UplinkModel(observation.model, as_published=self.as_published)
        return UplinkTracker(
            SchmidtBank(uplink, self.cross_covariances), observation, detector
        ).run()


# ---- The likelihood of one source's offset, with its taps and the other sources summed out.
#
# With H the source's columns at a candidate offset, (f, P) its taps' prior, and (Jo, Po) the other
# sources' Jacobian and covariance, the whitened residual e is Gaussian, as in (24):
#
#     e ~ N(H f, I + H P H^T + Jo Po Jo^T)
#
# Two uses of the matrix inversion lemma leave only state-sized solves:
#
#     W = (I + Po Jo^T Jo)^-1 Po,    C = Jo^T H,    A = H^T H - C^T W C,    b = H^T e - C^T W Jo^T e
#     P' = (I + P A)^-1 P,    u = b - A f
#     log likelihood = ((b + u)^T f + u^T P' u - log det(I + P A)) / 2 + a constant


@dataclass(frozen=True)
class SourceView:
    """One symbol at one antenna, as one source's filter sees it."""

    columns: ComplexArray  # (tap, sample), not whitened
    scale: RealArray  # (subcarrier or 1,)
    residual: ComplexArray  # (sample,): e, what the others' predicted signals leave
    others_jacobian: ComplexArray  # (others' states / 2, sample)
    others_covariance: RealArray  # W


@dataclass(frozen=True)
class Likelihood:
    log: RealArray  # (candidate, particle)
    matrix: RealArray  # A: (candidate, state, state)
    vector: RealArray  # b: (candidate, state)
    covariance: RealArray  # P': (candidate, state, state)


def likelihood(
    view: SourceView, candidates: RealArray, means: RealArray, covariance: RealArray
) -> Likelihood:
    """For each candidate offset and each of the taps' prior means (particle, state)."""
    widest = view.columns.shape[1] + len(view.others_covariance) + len(means)
    parts = [
        vars(_evaluate(view, candidates[part], means, covariance)).values()
        for part in chunks(len(candidates), COMPLEX_BYTES * len(view.columns) * widest)
    ]
    return Likelihood(*map(np.concatenate, zip(*parts, strict=True)))


def _evaluate(
    view: SourceView, candidates: RealArray, means: RealArray, covariance: RealArray
) -> Likelihood:
    taps, samples = view.columns.shape
    columns = whiten(view.columns * cfo_ramp(candidates, samples)[:, None], view.scale)
    adjoint = columns.conj()
    overlap = real_matrix(adjoint.reshape(-1, samples) @ view.others_jacobian.T)  # C^T, stacked
    shape = (len(candidates), 2 * taps, len(view.others_covariance))
    explained = (overlap @ view.others_covariance).reshape(shape)
    matrix = real_matrix(adjoint @ np.swapaxes(columns, 1, 2))
    matrix -= explained @ np.swapaxes(overlap.reshape(shape), 1, 2)
    vector = real_vector(adjoint @ view.residual)
    vector -= explained @ real_vector(view.others_jacobian.conj() @ view.residual)

    posterior = shrink(covariance, matrix)
    log_determinant = np.linalg.slogdet(np.eye(2 * taps) + covariance @ matrix).logabsdet
    innovation = vector[:, None] - means @ matrix
    terms = (vector[:, None] + innovation) * means + (innovation @ posterior) * innovation
    fit = terms.sum(axis=-1)
    return Likelihood((fit - log_determinant[:, None]) / 2, matrix, vector, posterior)


# ---- The Schmidt-Kalman approximate particle filter (SK-APF): Algorithm 1.
#
# A particle is an offset, with the Kalman mean of the taps given that offset's history. A source's
# particles share one covariance of the taps, and their candidate offsets lie on one lattice, so
# that a candidate's matrices are formed once however many particles consider it.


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
        """The particles' mean (36) and covariance (37)."""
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
        share = 0.0 if self.uplink.as_published else RESAMPLE_BELOW
        for place, view in source_views(measurement, self.belief(prior)):
            grid = self.grid(prior.states[place][:, OFFSET], age)
            _update_source(prior[place], view, grid, uniform[place], share, out=state[place])
        return state

    def grid(self, predicted: RealArray, age: int) -> OffsetGrid:
        """At first the whole range with a flat prior; then around each particle's prediction.

        The paper's later grids (28) span the whole range too, with fewer points.
        """
        limit, variance = self.uplink.cfo_range, self.uplink.drift_variance
        flat = age == 0 or not limit
        if flat or self.uplink.as_published:
            points = self.first_grid_points if age == 0 else self.grid_points
            candidates = np.linspace(-limit, limit, points if limit else 1)
            choices = np.tile(np.arange(len(candidates)), (len(predicted), 1))
            squares = (candidates - predicted[:, None]) ** 2
            return OffsetGrid(candidates, choices, -squares / (np.inf if flat else 2 * variance))
        half = (self.grid_points - 1) / 2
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
    resample_below: float,
    out: OffsetParticles,
) -> None:
    """Weigh (25), resample, draw the offsets (29), and update the taps (35).

    Algorithm 1 weighs last. A weight does not depend on the draw, so it can precede resampling.
    """
    means, count = prior.states[:, TAPS], len(prior.states)
    fit = likelihood(view, grid.candidates, means, prior.covariance[TAPS, TAPS])
    ancestors: IntArray = np.arange(count)
    log_posterior = fit.log[grid.choices, ancestors[:, None]] + grid.log_prior
    peak = log_posterior.max(axis=-1)
    cumulative = np.cumsum(np.exp(log_posterior - peak[:, None]), axis=-1)
    log_weights = prior.log_weights + peak + np.log(cumulative[:, -1])
    weights = normalise(log_weights)
    if 1 / (weights @ weights) < resample_below * count:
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


class SkApf(FromPaper):
    """Particles for each user's offset, Kalman filters for its taps, the others as nuisance."""

    default_detector: ClassVar[str] = "qrd_m"

    particles: int = Field(40, ge=1, le=10_000)
    """For each user at each receive antenna."""
    first_grid_points: int = Field(101, ge=2, le=2001)
    """Candidate offsets in the first symbol, across the whole range."""
    grid_points: int = Field(11, ge=3, le=201)
    """Candidate offsets of a particle in later symbols, within 5 deviations of the drift."""
    cfo_range: CfoRange = None
    """The first grid covers plus or minus this: cfo.max, or else 0.5."""
    drift_variance: float | None = Field(None, ge=1e-12, le=1)
    """Of a particle's step from symbol to symbol: cfo.drift.variance, but at least 1e-5."""

    def check(self, model: Model) -> None:
        require_identifiable("sk_apf", model)

    def cfo_reach(self, model: Model) -> float:
        return cfo_limit("uplink", model, self.cfo_range)

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model) + 48 * model.rx * self.particles * state_size(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        drift = self.drift_variance or max(model.oscillator.drift_variance, LEAST_DRIFT_VARIANCE)
        uplink = UplinkModel(model, self.cfo_range, drift, as_published=self.as_published)
        particles = self.particles if uplink.cfo_range else 1  # without offsets all would be alike
        bank = ParticleBank(
            uplink, particles, self.first_grid_points, self.grid_points, observation.random
        )
        return UplinkTracker(bank, observation, detector).run()


# ---- One EKF over all users, which the paper rejects; here a grid search starts it.


@dataclass(frozen=True)
class JointFilter(JointState):
    acquires: bool
    linearisations: int

    def start(self, trials: int) -> Gaussian:
        prior = self.uplink.true_prior if self.acquires else self.uplink.plain_prior
        return independent(prior(trials))

    def update(self, prior: Gaussian, measurement: UplinkMeasurement, age: int) -> Gaussian:
        """Gauss-Newton steps, each from the prior: x <- x0 + P' (b + J (x - x0)).

        J and b are the `Information` about the last x, and x0 is the prior's mean.
        If a step leaves a residual far above the noise, the next takes that power as the noise.
        """
        about, steps = prior.mean, self.linearisations
        if self.acquires and age == 0 and self.uplink.cfo_range:
            about, steps = acquire(self.uplink, measurement).reshape(about.shape), 2 * steps
        for step in range(steps):
            tangent = measurement.tangent(self.by_source(about))
            evidence = tangent.information()
            matrix = evidence.matrix
            vector = evidence.vector + transform(matrix, about - prior.mean)
            if step:
                misfit = power(tangent.residual).mean(axis=-1, keepdims=True) / 2
                excess = np.where(misfit > LOCK_THRESHOLD, misfit, 1.0)
                matrix, vector = matrix / excess[..., None], vector / excess
            state = condition(prior, Information(matrix, vector))
            about = state.mean
        return state


def acquire(uplink: UplinkModel, measurement: UplinkMeasurement) -> RealArray:
    """Fit each source in turn, with the others' fits subtracted: (trial, rx, source, state)."""
    trials, rx, samples = measurement.received.shape
    limit = uplink.cfo_range
    candidates = candidate_grid(limit, min(WIDEST_STEP, limit / FEWEST_STEPS))
    finder = OffsetSearch(candidates, at_once=max(1, CHUNK_BYTES // measurement.received.nbytes))
    states = np.zeros((trials, rx, uplink.sources, uplink.taps + 1), complex)
    signals = np.zeros((uplink.sources, trials, rx, samples), complex)
    residual = measurement.received
    for _, source in np.ndindex(SWEEPS, uplink.sources):
        columns = measurement.columns[:, None, source]
        residual = residual + signals[source]
        powers = uplink.tap_powers[source]
        taps, cfo = _best_fit(residual, columns, powers, measurement.scale, finder)
        states[:, :, source, :-1], states[:, :, source, -1] = taps, cfo
        signals[source] = (taps[..., None, :] @ columns)[..., 0, :] * cfo_ramp(cfo, samples)
        residual = residual - signals[source]
    return real_vector(states)


def _best_fit(
    received: ComplexArray,
    columns: ComplexArray,
    tap_powers: RealArray,
    scale: RealArray,
    finder: OffsetSearch,
) -> tuple[ComplexArray, RealArray]:
    """The likeliest offset (trial, rx), and the regularised least-squares taps that go with it.

    A candidate is undone on the samples, so that all candidates share one solve.
    """
    samples = received.shape[-1]
    scale = scale[:, :, None] / np.sqrt(2)  # unit noise in each complex sample
    adjoint = whiten(columns, scale).conj()
    covariance = shrink(np.diag(tap_powers), adjoint @ np.swapaxes(adjoint.conj(), -1, -2))

    def fit(cfo: RealArray) -> tuple[ComplexArray, RealArray]:
        derotated = whiten(received[:, :, None] * cfo_ramp(-cfo, samples), scale)
        matched = transform(adjoint[:, :, None], derotated)
        taps = transform(covariance[:, :, None], matched)
        return taps, (matched.conj() * taps).real.sum(axis=-1) - power(derotated).sum(axis=-1)

    best = finder.best(lambda part: fit(part)[1])
    return fit(best[..., None])[0][:, :, 0], best


class JointEkf(FromPaper):
    """One EKF for all users' taps and offsets, started by a grid search and relinearised."""

    default_detector: ClassVar[str] = "soft_ic"
    published: ClassVar[Mapping[str, Any]] = {
        "start": "plain",
        "linearisations": 1,
        "iterations": 1,
    }

    start: Literal["grid", "plain"] = "grid"
    """Search the first symbol for the offsets; or start from zero with P = I, as in the paper."""
    linearisations: int = Field(2, ge=1, le=100)
    """Linearisations in each update; twice as many straight after the grid search."""
    iterations: int = Field(2, ge=1, le=100)
    """Rounds of detection and update on each symbol."""
    cfo_range: CfoRange = None
    """The search covers plus or minus this: cfo.max, or else 0.5."""

    def check(self, model: Model) -> None:
        require_identifiable("joint_ekf", model)

    def cfo_reach(self, model: Model) -> float:
        return cfo_limit("uplink", model, self.cfo_range)

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        uplink = UplinkModel(observation.model, self.cfo_range, as_published=self.as_published)
        ekf = JointFilter(uplink, self.start == "grid", self.linearisations)
        return UplinkTracker(ekf, observation, detector, self.iterations).run()
