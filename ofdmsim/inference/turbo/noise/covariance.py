"""The noise's covariance across the antennas, on each resource element.

Each element gives a sample of it, E[(y - H x)(y - H x)^H] under the symbols' posterior. The floor
is one matrix for the whole window. Above it, an element's covariance is an average of its
neighbours' samples, shrunk towards the floor. Its own sample is left out: so its own wrong decision
cannot raise its noise variance, and the likelihood by which it chooses a window is a held-out one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.filtering.eigenvalues import with_flat_floor
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.whitening import Whitener

# The neighbouring subcarriers whose likelihoods are pooled to choose an element's averaging window.
_POOLED_OVER_SYMBOLS, _POOLED_IN_SYMBOL = 13, 49


@dataclass(frozen=True)
class Residuals:
    """What the covariance is learnt from."""

    values: ComplexArray  # (symbol, rx, subcarrier): y - H E[x]
    gains: ComplexArray  # (symbol, rx, stream, subcarrier): H
    covariance: ComplexArray  # (symbol, stream, stream, subcarrier): of x
    weights: RealArray  # (symbol, subcarrier): 0 where the data are not yet cancelled
    span: slice  # the subcarriers that need a covariance

    def moments(self, mixture: ComplexArray | None = None) -> ComplexArray:
        """Each element's sample (symbol, subcarrier of the span, rx, rx), after an antenna mix."""
        from ofdmsim.inference.turbo.noise.covariance_kernels import second_moments

        values, gains = self.values[..., self.span], self.gains[..., self.span]
        count, rx, width = values.shape
        if mixture is not None:
            mixture = mixture.astype(np.complex64)
            values = mixture @ values
            gains = (mixture @ gains.reshape(count, rx, -1)).reshape(gains.shape)
        values, gains, covariance = (
            np.ascontiguousarray(own, np.complex64)
            for own in (
                values.transpose(0, 2, 1),
                gains.transpose(0, 3, 2, 1),
                self.covariance[..., self.span].transpose(0, 3, 1, 2),
            )
        )
        moments = np.empty((count, width, rx, rx), np.complex64)
        second_moments(values, gains, covariance, moments)
        return moments


@dataclass(frozen=True)
class Colour:
    """A noise covariance that is not white. After whitening, the noise has the `variance`."""

    whitener: Whitener
    floor_whitener: ComplexArray  # (rx, rx), Hermitian
    relative_precision: RealArray  # (symbol, subcarrier): each element's precision over the floor's
    variance: float
    log_shape: float  # the mean of log(eigenvalue / variance) over all elements
    windows: IntArray  # (symbol, subcarrier of the span): the one chosen, or -1 for the floor alone

    @cached_property
    def precision(self) -> ComplexArray:
        """The floor's inverse, with a mean diagonal of 1."""
        return np.asarray(self.floor_whitener @ self.floor_whitener)


def is_coloured(residuals: Residuals, error_shares: RealArray) -> bool:
    """Test whether neighbouring elements' samples depart from white in the same way.

    The statistic is tr((Z1 - I)(Z2 - I)) / rx for neighbours' normalised samples Z1 and Z2. It
    estimates the variance of the covariance's eigenvalues. A symbol with soft decisions is
    normalised by its own power, since its excess noise covers any difference from the others.

    The channel's error also correlates neighbours, and so does its fit. `error_shares` (symbol,
    subcarrier) is the share of each sample that these explain, and their effect is subtracted.
    """
    moments, weights = residuals.moments(), residuals.weights[:, residuals.span]
    rx, used = moments.shape[-1], weights > 0
    traces = np.einsum("knrr->kn", moments).real
    sums, counts = (traces * used).sum(axis=1), used.sum(axis=1)
    certain = ~residuals.covariance.any(axis=(1, 2, 3))
    sums[certain], counts[certain] = sums[certain].sum(), counts[certain].sum()
    levels = sums / (rx * np.maximum(counts, 1))
    symbol, subcarrier = np.nonzero(used & (levels[:, None] > constants.LEAST_NOISE))
    pairs = np.flatnonzero(symbol[1:] == symbol[:-1])
    flat = moments.view(np.float32).reshape(*used.shape, -1)[symbol, subcarrier]
    flat /= levels[symbol, None].astype(np.float32)
    traces = traces[symbol, subcarrier] / levels[symbol]
    products = np.vecdot(flat[1:], flat[:-1]) - traces[1:] - traces[:-1] + rx
    products -= 2 * (rx * error_shares[:, residuals.span][symbol[1:], subcarrier[1:]]) ** 2
    own = weights[symbol, subcarrier][pairs].astype(float)
    total = own.sum() + 1e-30
    chance = constants.COLOUR_SIGMAS * np.sqrt(own @ own) / total
    return bool(own @ products[pairs] / total / rx > max(chance, constants.LEAST_COLOUR))


def learn_colour(residuals: Residuals, earlier: Colour | None, choose: bool) -> Colour:
    """Update the floor, then each element's covariance. `choose` reselects their windows."""
    if earlier is None:
        identity = np.eye(residuals.values.shape[1], dtype=np.complex64)
        plain = _estimate_floor(residuals, Whitener(identity[None, None], residuals.span), identity)
        earlier, choose = _colour_above_floor(plain, residuals, None), True
    floor = _estimate_floor(residuals, earlier.whitener, np.linalg.inv(earlier.floor_whitener))
    return _colour_above_floor(floor, residuals, None if choose else earlier.windows)


def _estimate_floor(
    residuals: Residuals, whitener: Whitener, root: ComplexArray
) -> tuple[RealArray, ComplexArray]:
    """The floor's eigenvalues and eigenvectors, by one step of Fisher scoring.

    With P each element's precision and Z its sample, it is mean(P)^-1 mean(P Z P) mean(P)^-1, so
    jammed elements get little weight. The sums are scaled by `root`, the earlier floor's square
    root, which makes single precision enough.
    """
    span, weights, root = residuals.span, residuals.weights, root.astype(np.complex64)
    both = np.concatenate([residuals.values[:, :, None], residuals.gains], axis=2)
    both = whitener.apply(whitener.apply(both), adjoint=True)[..., span]
    both = (root @ both.reshape(*both.shape[:2], -1)).reshape(both.shape)
    values, gains = both[:, :, 0], both[:, :, 1:]
    weights, rx = weights[:, span] / (weights.sum() + 1e-30), len(root)
    spread = np.einsum("krsn,kstn->krtn", gains, residuals.covariance[..., span])
    spread = (spread * weights[:, None, None]).reshape(len(both), rx, -1)
    moment = (values * weights[:, None]) @ hermitian(values)
    moment += spread @ hermitian(gains.reshape(len(both), rx, -1))
    roots = (whitener.matrices * np.sqrt(weights)[..., None, None]).reshape(-1, rx) @ root
    inverse = root @ np.linalg.inv(hermitian(roots) @ roots + 1e-9 * np.eye(rx))
    powers, vectors = np.linalg.eigh(
        inverse @ moment.sum(axis=0, dtype=complex) @ hermitian(inverse)
    )
    powers = with_flat_floor(powers, 1 / (power(weights).sum() + 1e-30))
    return np.maximum(powers, 1e-7 * powers[-1] + 1e-20), vectors


def _colour_above_floor(
    floor: tuple[RealArray, ComplexArray], residuals: Residuals, windows: IntArray | None
) -> Colour:
    """Each element's whitener, from its neighbours' samples shrunk towards the floor."""
    from ofdmsim.inference.turbo.noise.covariance_kernels import invert_roots

    (powers, vectors), span = floor, residuals.span
    root = (vectors / np.sqrt(powers)) @ hermitian(vectors)
    moments, weights = residuals.moments(root), residuals.weights[:, span]
    rx = len(root)
    windows = _choose_windows(moments, weights) if windows is None else windows
    roots = np.zeros_like(moments)
    roots[..., np.arange(rx), np.arange(rx)] = 1
    for index, window in enumerate(constants.COVARIANCE_WINDOWS):
        if (windows == index).any():
            invert_roots(*_neighbour_sums(moments, weights, *window), windows == index, roots)
    del moments  # on a wide carrier with many antennas, these arrays set the memory
    variance = float(1 / np.mean(1 / powers))
    relative_precision = np.zeros(residuals.weights.shape, np.float32)
    flat = roots.view(np.float32).reshape(*weights.shape, -1)
    relative_precision[:, span] = np.vecdot(flat, flat) / rx
    local = np.log(np.einsum("knrr->knr", roots).real).mean()
    log_shape = float(np.log(powers / variance).mean() - 2 * local)
    root *= np.sqrt(variance)
    matrices = (roots.reshape(-1, rx) @ root.astype(np.complex64)).reshape(roots.shape)
    return Colour(Whitener(matrices, span), root, relative_precision, variance, log_shape, windows)


def _neighbour_sums(
    moments: ComplexArray, weights: RealArray, subcarriers: float, symbols: float
) -> tuple[ComplexArray, RealArray, RealArray]:
    """The terms of the shrinkage estimate R = factor * sum + loading * I: sums, factors, loadings.

    The samples are whitened by the floor, which is thus I. It counts as two samples for each
    antenna.
    """
    from ofdmsim.inference.turbo.noise.covariance_kernels import sum_neighbours

    def summed(values: RealArray, weights: RealArray, scale: float) -> RealArray:
        room, sums = np.empty_like(values), np.empty_like(values)
        along, across = np.exp(-scale / np.array([subcarriers, symbols], np.float32))
        sum_neighbours(values, weights, along, across, room, sums)
        return np.asarray(sums)

    weights, rx = np.ascontiguousarray(weights, np.float32), moments.shape[-1]
    sums = summed(moments.view(np.float32).reshape(*weights.shape, -1), weights, 1)
    ones = np.ones((*weights.shape, 1), np.float32)
    total, squares = (summed(ones, weights**p, p)[..., 0].astype(float) + 1e-15**p for p in (1, 2))
    loading = 2 * rx / (2 * rx + total**2 / squares * (total > 1e-12))
    return sums.view(np.complex64).reshape(moments.shape), (1 - loading) / total, loading


def _choose_windows(moments: ComplexArray, weights: RealArray) -> IntArray:
    """For each element, the averaging window with the best held-out likelihood around it."""
    from ofdmsim.inference.turbo.noise.covariance_kernels import held_out_costs

    costs = np.zeros((1 + len(constants.COVARIANCE_WINDOWS), *weights.shape))
    costs[0] = (np.einsum("knrr->kn", moments).real - constants.FLOOR_BONUS) * weights
    room = np.empty(moments.shape[2:], np.complex64)
    weights = np.ascontiguousarray(weights, np.float32)
    for window, own in zip(constants.COVARIANCE_WINDOWS, costs[1:], strict=True):
        held_out_costs(*_neighbour_sums(moments, weights, *window), moments, weights, room, own)
    in_symbol = scipy.ndimage.uniform_filter1d(costs, _POOLED_IN_SYMBOL)
    throughout = scipy.ndimage.uniform_filter1d(
        costs.mean(axis=1, keepdims=True), _POOLED_OVER_SYMBOLS
    )
    return np.asarray((in_symbol + throughout).argmin(axis=0) - 1)
