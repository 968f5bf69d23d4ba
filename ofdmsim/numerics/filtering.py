"""Kalman steps, the posterior of a whole Gaussian sequence, and particle steps.

Gaussians are real or circular complex, and their leading axes broadcast. Measurements come in
information form: J = G^H G / noise and b = G^H y / noise, for regressors G.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    hermitian,
    power,
    transform,
)

_NEGLIGIBLE = 1e-13  # of a unit variance: what is left of a covariance is mostly rounding error


@dataclass(frozen=True)
class Gaussian:
    mean: Array  # (..., state)
    covariance: Array  # (..., state, state)

    def __getitem__(self, index: Array | slice | int) -> "Gaussian":
        return Gaussian(self.mean[index], self.covariance[index])


@dataclass(frozen=True)
class Information:
    """Linear measurements, reduced to the size of the state.

    With regressors G and the residual e about the prior mean, these are G^H G / noise and
    G^H e / noise.
    """

    matrix: Array  # (..., state, state)
    vector: Array  # (..., state)

    def about(self, mean: Array) -> "Information":
        """From a residual taken about zero to one about `mean`: b' = b - J m."""
        return Information(self.matrix, self.vector - transform(self.matrix, mean))


def predict(state: Gaussian, transition: Array, process_covariance: Array) -> Gaussian:
    """m' = A m,  P' = A P A^H + U."""
    covariance = transition @ state.covariance @ hermitian(transition) + process_covariance
    return Gaussian(transform(transition, state.mean), covariance)


def condition(prior: Gaussian, evidence: Information) -> Gaussian:
    """Combine a prior with linear measurements."""
    return Conditioning(prior, evidence).posterior()


class Conditioning:
    """`condition` for measurements whose noise is still open: `weight` (...) scales J and b."""

    def __init__(self, prior: Gaussian, evidence: Information) -> None:
        self._prior, self._vector = prior, evidence.vector
        self._product = prior.covariance @ evidence.matrix

    def posterior(self, weight: RealArray | None = None) -> Gaussian:
        """m' = m + P' b."""
        product, vector = self._weighted(weight)
        covariance = _shrunk(self._prior.covariance, product)
        return Gaussian(self._prior.mean + transform(covariance, vector), covariance)

    def mean(self, weight: RealArray | None = None) -> Array:
        """m' = m + (I + P J)^-1 P b, at a third of the cost of P'."""
        product, vector = self._weighted(weight)
        system, pull = (
            product + np.eye(product.shape[-1]),
            self._prior.covariance @ vector[..., None],
        )
        return np.asarray(self._prior.mean + np.linalg.solve(system, pull)[..., 0])

    def _weighted(self, weight: RealArray | None) -> tuple[Array, Array]:
        if weight is None:
            return self._product, self._vector
        return self._product * weight[..., None, None], self._vector * weight[..., None]


def shrink(covariance: Array, information: Array) -> Array:
    """The covariance after a measurement, P' = (I + P J)^-1 P.

    The solve is state-sized, and P may be singular.
    """
    return _shrunk(covariance, covariance @ information)


def _shrunk(covariance: Array, product: Array) -> Array:
    system = product + np.eye(covariance.shape[-1])
    if system.shape[-1] == 1:
        return np.asarray(covariance / system.real)
    shrunk = np.linalg.solve(system, np.broadcast_to(covariance, system.shape))
    return np.asarray(0.5 * (shrunk + hermitian(shrunk)))


def log_density(error: ComplexArray, variance: RealArray | float) -> RealArray:
    """log CN(error; variance), without its constant."""
    return np.asarray(-power(error) / variance - np.log(variance))


def condition_scalars(
    mean: ComplexArray, variance: RealArray, measured: ComplexArray, noise: float
) -> tuple[ComplexArray, RealArray]:
    """`condition` for independent states that are each measured directly."""
    gain = variance / (variance + noise)
    return mean + gain * (measured - mean), gain * noise


def log_evidence(prior: Gaussian, evidence: Information) -> RealArray:
    """log p(y | prior) - log p(y | zero state), from information J, b about the zero state.

    With e = b - J m, it is Re m^H (b + e) + e^H (I + P J)^-1 P e - log det(I + P J).
    """
    residual = evidence.about(prior.mean).vector
    system = prior.covariance @ evidence.matrix + np.eye(prior.mean.shape[-1])
    step = np.linalg.solve(system, prior.covariance @ residual[..., None])[..., 0]
    fit = prior.mean.conj() * (evidence.vector + residual) + residual.conj() * step
    return np.asarray(fit.real.sum(axis=-1) - np.linalg.slogdet(system).logabsdet)


# ---- Sequences of states


@dataclass(frozen=True)
class Autoregression:
    """c[k] = transition c[k-1] + noise, where c has the covariance `stationary`."""

    transition: RealArray
    noise: RealArray
    stationary: RealArray


def fit_autoregression(lag0: RealArray, lag1: RealArray) -> Autoregression:
    """Yule-Walker: A = R[1] R[0]^-1 and U = R[0] - A R[1]^T, with R[p] = E[c[k] c[k-p]^H]."""
    # A slowly varying process leaves its high terms without power, and R[0] must be invertible.
    stationary = 0.5 * (lag0 + lag0.T) + _NEGLIGIBLE * np.eye(len(lag0))
    transition = np.linalg.solve(stationary, lag1.T).T
    noise = stationary - transition @ lag1.T
    return Autoregression(transition, 0.5 * (noise + noise.T), stationary)


class SequencePosterior(Protocol):
    """A zero-mean Gaussian sequence of states, once all its steps have been measured.

    Many sets of measurements share their regressors. Covariances depend on J alone, so they are
    found once. Vectors b and means are (trial, step, state, column), with a column for each set.
    """

    @property
    def last_covariance(self) -> ComplexArray:
        """Of the last step's state: (trial, state, state)."""

    def means(self, vectors: ComplexArray) -> ComplexArray: ...

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        """b^H mean, (trial, column). The rest of ln p(y) depends on y only through its energy."""


class Smoother:
    """The posterior of a stationary AR(1) sequence, by recursions of the size of one state."""

    def __init__(self, dynamics: Autoregression, information: ComplexArray) -> None:
        self._transition = transition = dynamics.transition.astype(complex)
        self._information = information
        self._filtered = [shrink(dynamics.stationary, information[:, 0])]
        for step in range(1, information.shape[1]):
            predicted = transition @ self._filtered[-1] @ transition.T + dynamics.noise
            self._filtered.append(shrink(predicted, information[:, step]))

    @property
    def last_covariance(self) -> ComplexArray:
        return self._filtered[-1]

    def forward(self, vectors: ComplexArray) -> ComplexArray:
        """The filter's means, each from its own step and the earlier ones."""
        means = np.empty_like(vectors)
        means[:, 0] = self._filtered[0] @ vectors[:, 0]
        for step in range(1, len(self._filtered)):
            means[:, step] = self._update(means[:, step - 1], vectors[:, step], step)[0]
        return means

    def predictions(self, filtered: ComplexArray) -> ComplexArray:
        """The means before each step's update, from those after it."""
        predicted = np.zeros_like(filtered)
        predicted[:, 1:] = self._transition @ filtered[:, :-1]
        return predicted

    def means(self, vectors: ComplexArray) -> ComplexArray:
        """The smoothed means, c[k] = f[k] + S[k] u[k], by the Bryson-Frazier recursion

            u[k] = A^T (u[k+1] + b[k+1] - J[k+1] c[k+1])

        It equals Rauch, Tung and Striebel's, but inverts no covariance, which may be singular.
        """
        means = self.forward(vectors)
        adjoint = np.zeros_like(vectors[:, 0])
        for step in range(len(self._filtered) - 1, 0, -1):
            unexplained = vectors[:, step] - self._information[:, step] @ means[:, step]
            adjoint = self._transition.T @ (adjoint + unexplained)
            means[:, step - 1] += self._filtered[step - 1] @ adjoint
        return means

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        """From the innovations, so the forward pass is enough."""
        mean = self._filtered[0] @ vectors[:, 0]
        total = real_inner(mean, vectors[:, 0])
        for step in range(1, len(self._filtered)):
            mean, predicted, innovation = self._update(mean, vectors[:, step], step)
            total += real_inner(predicted, vectors[:, step]) + real_inner(mean, innovation)
        return total

    def _update(
        self, previous: ComplexArray, vector: ComplexArray, step: int
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The filtered mean, and the prediction and innovation that it came from."""
        predicted = self._transition @ previous
        innovation = vector - self._information[:, step] @ predicted
        return predicted + self._filtered[step] @ innovation, predicted, innovation


def real_inner(left: ComplexArray, right: ComplexArray) -> RealArray:
    """Re(left^H right) for each column: (..., state, column) gives (..., column)."""
    return np.asarray(np.vecdot(left.mT, right.mT).real)


def stationary_factor(lags: RealArray) -> RealArray:
    """T (step, term, rank) with T[k] T[m]^T = lags[k - m], by a pivoted Cholesky decomposition.

    `lags` is (step, term, term). Only the pivots' columns of the covariance are formed.
    """
    steps, terms, _ = lags.shape
    two_sided = np.concatenate([np.swapaxes(lags[:0:-1], 1, 2), lags])
    left = np.tile(np.diag(lags[0]), steps)
    rows = np.empty((0, steps * terms))
    while left.max() > _NEGLIGIBLE:
        pivot = int(left.argmax())
        step, term = divmod(pivot, terms)
        column = two_sided[steps - 1 - step :][:steps, :, term].ravel()
        row = (column - rows[:, pivot] @ rows) / np.sqrt(left[pivot])
        rows, left = np.vstack([rows, row]), left - row**2
        left[pivot] = 0
    return np.ascontiguousarray(rows.T).reshape(steps, terms, -1)


@dataclass(frozen=True)
class LowRankPrior:
    """Independent band-limited sequences, each a factor times a few white unknowns.

    Their covariance is singular, and this way nothing but I + (the unknowns' information) is
    inverted. A step's state is in the order (sequence, term), and the unknowns (sequence, rank).
    """

    factor: RealArray  # (step, term, rank), of a sequence of unit power
    powers: RealArray  # (sequence,)

    @property
    def scales(self) -> RealArray:
        """The amplitude that each white unknown stands for."""
        return np.repeat(np.sqrt(self.powers), self.factor.shape[-1])

    def reduce(self, matrices: ComplexArray) -> ComplexArray:
        """sum_k T[k]^T J[k] T[k]: (trial, step, state, state) gives (trial, unknown, unknown)."""
        steps, terms, rank = self.factor.shape
        trials, flat = len(matrices), self.factor.reshape(-1, rank)
        blocks = []
        for rows in np.split(matrices, len(self.powers), axis=2):
            half = rows.reshape(trials, steps, -1, terms) @ self.factor
            blocks.append(flat.T @ half.reshape(trials, steps * terms, -1))
        return np.asarray(np.concatenate(blocks, axis=1) * np.outer(self.scales, self.scales))

    def gather(self, vectors: ComplexArray) -> ComplexArray:
        """sum_k T[k]^T b[k]: (trial, step, state, column) gives (trial, unknown, column)."""
        steps, terms, rank = self.factor.shape
        trials, columns = len(vectors), vectors.shape[-1]
        by_sequence = np.swapaxes(vectors.reshape(trials, steps, -1, terms, columns), 1, 2)
        stacked = by_sequence.reshape(trials, -1, steps * terms, columns)
        gathered = self.factor.reshape(-1, rank).T @ stacked
        return np.asarray(gathered.reshape(trials, -1, columns) * self.scales[:, None])

    def spread(self, unknowns: ComplexArray) -> ComplexArray:
        """The states that the unknowns make: the transpose of `gather`."""
        steps, terms, rank = self.factor.shape
        trials, columns = len(unknowns), unknowns.shape[-1]
        scaled = (unknowns * self.scales[:, None]).reshape(trials, -1, rank, columns)
        states = (self.factor.reshape(-1, rank) @ scaled).reshape(trials, -1, steps, terms, columns)
        return np.swapaxes(states, 1, 2).reshape(trials, steps, -1, columns)


class BatchPosterior:
    """A `SequencePosterior` in one solve, from `information` (trial, step, state, state)."""

    def __init__(self, prior: LowRankPrior, information: ComplexArray) -> None:
        self._prior = prior
        self._covariance = shrink(np.eye(len(prior.scales)), prior.reduce(information))

    @property
    def last_covariance(self) -> ComplexArray:
        last = np.kron(np.diag(np.sqrt(self._prior.powers)), self._prior.factor[-1])
        return np.asarray(last @ self._covariance @ last.T)

    def means(self, vectors: ComplexArray) -> ComplexArray:
        return self._prior.spread(self._covariance @ self._prior.gather(vectors))

    def log_likelihood(self, vectors: ComplexArray) -> RealArray:
        gathered = self._prior.gather(vectors)
        return real_inner(gathered, self._covariance @ gathered)


# ---- Particles, which lie along the last axis


def normalise(log_weights: RealArray) -> RealArray:
    """Weights that sum to 1, from logarithms of any size."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def systematic(weights: RealArray, uniform: RealArray) -> IntArray:
    """Each new particle's ancestor, from weights (..., particle) and one draw (...) in [0, 1)."""
    count = weights.shape[-1]
    reached = np.ceil(np.cumsum(weights, axis=-1) * count - uniform[..., None])
    reached = np.clip(reached, 0, count).astype(np.intp)
    reached[..., -1] = count
    copies = np.diff(reached, axis=-1, prepend=0)
    ancestors = np.repeat(np.arange(weights.size), copies.ravel()) % count
    return np.asarray(ancestors).reshape(weights.shape)


def choose(weights: RealArray, uniform: RealArray) -> IntArray:
    """One index from each row of weights (..., choice), by one draw (...) in [0, 1)."""
    reached = np.cumsum(weights, axis=-1)
    return np.asarray((reached[..., :-1] <= uniform[..., None] * reached[..., -1:]).sum(axis=-1))


def thin(log_weights: RealArray, count: int, uniform: RealArray) -> tuple[IntArray, RealArray]:
    """Keep `count` particles, none twice, by priority sampling with one draw for each.

    Returns their indices and the logarithm of the chance that each had. A weight divided by that
    chance is unbiased.
    """
    priorities = log_weights - np.log1p(-uniform)
    order = np.argsort(-priorities, axis=-1)
    kept = order[..., :count]
    if count >= order.shape[-1]:
        return kept, np.zeros(kept.shape)
    threshold = select(priorities, order[..., count : count + 1])
    return kept, np.minimum(select(log_weights, kept) - threshold, 0.0)


def select(values: Array, indices: IntArray) -> Array:
    """The particles `indices` (..., chosen) of `values` (..., particle, *any further axes)."""
    leading = np.ix_(*map(range, indices.shape[:-1]))
    return np.asarray(values[(*(axis[..., None] for axis in leading), indices)])


class Pools:
    """Particles with equal keys (..., particle). The heaviest of a pool stands for it."""

    def __init__(self, keys: Array, weights: RealArray) -> None:
        order = np.lexsort((-weights, keys), axis=-1)
        ordered = select(keys, order)
        opens = np.ones(keys.shape, bool)
        opens[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
        offsets = np.arange(0, keys.size, keys.shape[-1]).reshape(*keys.shape[:-1], 1)
        members, starts = (order + offsets).ravel(), opens.ravel()
        leaders = members[starts][np.cumsum(starts) - 1]
        self._sum = scipy.sparse.coo_array(
            (np.ones(keys.size), (leaders, members)), (keys.size,) * 2
        )

    def total(self, values: Array) -> Array:
        """Sum (..., particle, *axes) over each pool, into its leader's place; others get 0."""
        return np.asarray(self._sum @ values.reshape(self._sum.shape[1], -1)).reshape(values.shape)
