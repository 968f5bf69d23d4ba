"""One hypothesis about the live paths, as a Gaussian in their gains and their delays.

The state is real: every tap's real part, then its imaginary part, then its delay. The pilots are
linearised in the delays, so these need not be drawn. An idle tap has zero gain and covariance.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, power, transform
from ofdmsim.filtering.kalman import Gaussian, shrink
from ofdmsim.inference.pilots import Pilots

Span = tuple[float, float]


@dataclass(frozen=True)
class LaplaceFit:
    """A Gaussian prior, conditioned on one symbol's pilots."""

    posterior: Gaussian
    log_evidence: RealArray
    residual: ComplexArray  # (..., pilot)
    jacobian: ComplexArray  # (..., state, pilot)


def split(state: RealArray) -> tuple[ComplexArray, RealArray]:
    """The gains and the delays, each (..., tap)."""
    real, imaginary, delays = np.split(state, 3, axis=-1)
    return real + 1j * imaginary, delays


def join(real: Array, imaginary: Array, delays: Array) -> Array:
    return np.concatenate(np.broadcast_arrays(real, imaginary, delays), axis=-1)


def fit(
    prior: Gaussian, start: RealArray, pilots: Pilots, span: Span, iterations: int
) -> LaplaceFit:
    """Gauss-Newton steps from `start`, then Laplace's estimate of the evidence."""
    size, noise = start.shape[-1] // 3, pilots.noise_variance
    state = start
    residual, jacobian = _linearise(state, pilots)
    for _ in range(iterations):
        rows = jacobian.view(float)
        matrix = rows @ np.swapaxes(rows, -1, -2) * (2 / noise)
        vector = transform(rows, residual.view(float)) * (2 / noise)
        vector += transform(matrix, state - prior.mean)
        system = prior.covariance @ matrix + np.eye(3 * size)
        step = np.linalg.solve(system, prior.covariance @ vector[..., None])[..., 0]
        state = prior.mean + step
        state[..., 2 * size :] = np.clip(state[..., 2 * size :], *span)
        residual, jacobian = _linearise(state, pilots)
    # The step is P times this gradient, so their product is its length in the prior's metric.
    length = np.abs((step * (vector - transform(matrix, step))).sum(axis=-1))
    volume = np.linalg.slogdet(system).logabsdet
    log_evidence = -power(residual).sum(axis=-1) / noise - (length + volume) / 2
    return LaplaceFit(
        Gaussian(state, shrink(prior.covariance, matrix)), log_evidence, residual, jacobian
    )


def added_path_likelihood(
    fitted: LaplaceFit, columns: ComplexArray, noise: float
) -> tuple[ComplexArray, RealArray]:
    """The likelihood of further gains g, whose signals are `columns` (..., column, pilot).

    Each would multiply the evidence by about exp(2 Re conj(g) matched - precision |g|^2), once the
    hypothesis has adjusted itself. Returns the matched filter's output and the precision.
    """
    matched = transform(columns.conj(), fitted.residual / noise)
    shared = np.ascontiguousarray(fitted.jacobian @ np.swapaxes(columns.conj(), -1, -2)).view(float)
    absorbed = np.einsum("...ij,...ij->...j", shared, fitted.posterior.covariance @ shared)
    precision = power(columns).sum(axis=-1) / noise
    return matched, np.maximum(precision - (absorbed[..., ::2] + absorbed[..., 1::2]) / noise**2, 0)


def _linearise(state: RealArray, pilots: Pilots) -> tuple[ComplexArray, ComplexArray]:
    gains, delays = split(state)
    columns = pilots.columns(delays.reshape(*delays.shape[:-1], pilots.symbols.shape[-2], -1))
    signals = gains[..., None] * columns
    in_delays = signals * (-2j * np.pi * pilots.frequency[..., None, :])
    jacobian = np.concatenate([columns, 1j * columns, in_delays], axis=-2)
    residual = pilots.received - signals.sum(axis=-2)
    return np.ascontiguousarray(residual), np.ascontiguousarray(jacobian)
