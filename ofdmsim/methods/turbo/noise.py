"""TODO"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy

from ofdmsim.link.ofdm import centring
from ofdmsim.methods.turbo import tuning
from ofdmsim.numerics.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    contract,
    hermitian,
    power,
)
from ofdmsim.numerics.linear_algebra import with_flat_floor
from ofdmsim.receiver.noise import Whitener

# ---- The noise variance, and each symbol's excess noise: channel error beyond the predicted one.


_MOST_EXCESS = 2.0  # the error of a channel that is unrelated to the true one


@dataclass(frozen=True)
class Misfit:
    """The residual's power on one source's subcarriers. Arrays are (symbol, subcarrier)."""

    power: RealArray  # the posterior mean of |y - H x|^2, at one whitened antenna
    expected: RealArray  # noise, residual ICI and the channel's error
    known: BoolArray  # where no data arrive
    admitted: BoolArray  # where admitted data do
    information: RealArray  # (symbol,): its data's Fisher information, as a share of pilots'


def next_variance(
    variance: float, misfits: list[Misfit], freedoms: list[float], excess: RealArray
) -> float:
    """One step of Fisher scoring for the noise variance, from pilots and nearly certain data.

    Each source's fit has absorbed some of its pilots' noise. That is corrected for by `freedoms`,
    the fits' degrees of freedom.
    """
    gradient = information = 0.0
    for misfit, freedom in zip(misfits, freedoms, strict=True):
        shares = misfit.information[:, None].astype(np.float32)
        inverse = 1 / misfit.expected
        total = float(np.vdot(misfit.known + misfit.admitted * shares, inverse)) + 1e-30
        unfitted = 1 - misfit.known * np.minimum(inverse * min(freedom / total, 1e30), 0.99)
        weights = (misfit.known * unfitted + misfit.admitted * shares**4) * inverse**2
        beyond = misfit.power / unfitted - misfit.expected
        beyond += misfit.admitted * excess[:, None].astype(np.float32)
        gradient += float(np.vdot(weights, beyond))
        information += float(weights.sum())
    factor = np.clip(1 + gradient / (information * variance + 1e-30), 0.03, 10)
    return max(tuning.LEAST_NOISE, variance * float(factor))


def next_excess(
    misfit: Misfit, excess: RealArray, detector_noise: RealArray, ages: IntArray, rx: int
) -> RealArray:
    """Raise it where a symbol's residual exceeds `detector_noise`, and lower it elsewhere.

    The added noise softens the symbol's decisions, so that wrong ones can still change. For the
    same reason the residual-ICI variance is phased in over the symbol's rounds.
    """
    count = np.maximum(misfit.admitted.sum(axis=1), 1)
    found, expected = (
        (a * misfit.admitted).sum(axis=1) / count for a in (misfit.power, misfit.expected)
    )
    phased_in = 1 - tuning.COOLING**ages / (tuning.COOLING or 1)
    allowed = detector_noise + phased_in * (expected - detector_noise)
    wanted = excess + np.clip(
        tuning.MISFIT_GAIN * (found - allowed), -detector_noise / 2, 2 * detector_noise
    )
    deviation = tuning.MISFIT_GAIN * detector_noise / np.sqrt(count * rx)
    return np.asarray(np.clip(wanted - deviation, 0, _MOST_EXCESS) * misfit.admitted.any(axis=1))


# ---- The noise's covariance across the antennas, on each resource element.
#
# Each element gives a sample of it, E[(y - H x)(y - H x)^H] under the symbols' posterior. The floor
# is one matrix for the whole window. Above it, an element's covariance is an average of its
# neighbours' samples, shrunk towards the floor. Its own sample is left out: so its own wrong decision
# cannot raise its noise variance, and the likelihood by which it chooses a window is a held-out one.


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
        from ofdmsim.methods.turbo.element_kernels import second_moments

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
    symbol, subcarrier = np.nonzero(used & (levels[:, None] > tuning.LEAST_NOISE))
    pairs = np.flatnonzero(symbol[1:] == symbol[:-1])
    flat = moments.view(np.float32).reshape(*used.shape, -1)[symbol, subcarrier]
    flat /= levels[symbol, None].astype(np.float32)
    traces = traces[symbol, subcarrier] / levels[symbol]
    products = np.vecdot(flat[1:], flat[:-1]) - traces[1:] - traces[:-1] + rx
    products -= 2 * (rx * error_shares[:, residuals.span][symbol[1:], subcarrier[1:]]) ** 2
    own = weights[symbol, subcarrier][pairs].astype(float)
    total = own.sum() + 1e-30
    chance = tuning.COLOUR_SIGMAS * np.sqrt(own @ own) / total
    return bool(own @ products[pairs] / total / rx > max(chance, tuning.LEAST_COLOUR))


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
    from ofdmsim.methods.turbo.element_kernels import invert_roots

    (powers, vectors), span = floor, residuals.span
    root = (vectors / np.sqrt(powers)) @ hermitian(vectors)
    moments, weights = residuals.moments(root), residuals.weights[:, span]
    rx = len(root)
    windows = _choose_windows(moments, weights) if windows is None else windows
    roots = np.zeros_like(moments)
    roots[..., np.arange(rx), np.arange(rx)] = 1
    for index, window in enumerate(tuning.COVARIANCE_WINDOWS):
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
    from ofdmsim.methods.turbo.element_kernels import sum_neighbours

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
    from ofdmsim.methods.turbo.element_kernels import held_out_costs

    costs = np.zeros((1 + len(tuning.COVARIANCE_WINDOWS), *weights.shape))
    costs[0] = (np.einsum("knrr->kn", moments).real - tuning.FLOOR_BONUS) * weights
    room = np.empty(moments.shape[2:], np.complex64)
    weights = np.ascontiguousarray(weights, np.float32)
    for window, own in zip(tuning.COVARIANCE_WINDOWS, costs[1:], strict=True):
        held_out_costs(*_neighbour_sums(moments, weights, *window), moments, weights, room, own)
    in_symbol = scipy.ndimage.uniform_filter1d(costs, _POOLED_IN_SYMBOL)
    throughout = scipy.ndimage.uniform_filter1d(
        costs.mean(axis=1, keepdims=True), _POOLED_OVER_SYMBOLS
    )
    return np.asarray((in_symbol + throughout).argmin(axis=0) - 1)


# ---- Narrowband interferers and a DC offset: each has one frequency, and one gain at each antenna.
#
# A tone's phase advance from symbol to symbol is fitted separately from its frequency. So the fit
# stays coherent even if each symbol has been rotated on its own, as in a recording.


_REACH = 6  # subcarriers on each side, over which the median is taken
_FRACTIONS = np.linspace(-0.6, 0.6, 7)  # of a subcarrier: the first grid around a peak
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Tones:
    samples: ComplexArray  # (symbol, rx, sample): their sum
    frequencies: tuple[float, ...]  # in subcarriers from the carrier, in the order found
    powers: tuple[float, ...]  # of a sample


def find_tones(residual: ComplexArray, pilot_errors: RealArray) -> Tones | None:
    """In the residual (symbol, rx, sample), strongest first.

    Pilots that repeat are tones too, so `pilot_errors` (symbol, subcarrier) gives the power that
    the channel's error may leave of them.
    """
    remaining, frequencies, found, size = residual, [], [], residual.shape[-1]
    for _ in range(tuning.MOST_TONES):
        spectra = scipy.fft.fft(
            remaining * centring(size).astype(remaining.dtype), overwrite_x=True
        )
        powers = power(spectra).sum(axis=1) / remaining.shape[1]
        # A symbol whose data are not yet cancelled counts for less.
        weights = 1 / (np.minimum(powers, powers.mean(axis=1)[:, None]).mean(axis=1) + 1e-20)
        weights = (weights / weights.sum()).astype(np.float32)
        spectrum = weights @ powers
        around = np.sort(spectrum[_neighbours(size)], axis=1)[:, _REACH]
        peaks = spectrum > tuning.TONE_PEAK * (around + weights @ pilot_errors)
        if not peaks.any():
            break
        strongest = int((spectrum * peaks).argmax()) - size // 2
        if (tone := _fit(remaining, weights, strongest)) is None:
            break
        samples, frequency = tone
        remaining = remaining - samples
        frequencies.append(frequency)
        found.append(float(power(samples[0, :, 0]).mean()))
    return Tones(residual - remaining, tuple(frequencies), tuple(found)) if frequencies else None


@cache
def _neighbours(size: int) -> IntArray:
    return (np.arange(size)[:, None] + np.arange(-_REACH, _REACH + 1)) % size


def _fit(samples: ComplexArray, weights: RealArray, near: int) -> tuple[ComplexArray, float] | None:
    """The samples and frequency of the tone `near` a subcarrier; None if it is not significant.

    A grid search over the frequency and the phase advance is refined by Newton's method. The test
    compares the energy that is coherent across the symbols with the rest.
    """
    count, _, size = samples.shape
    within = (np.arange(size) - (size - 1) / 2) / size
    across = np.arange(count) - weights @ np.arange(count)

    def mixed(frequencies: RealArray, envelopes: RealArray | float = 1.0) -> ComplexArray:
        filters = np.exp(-2j * np.pi * np.outer(within, frequencies)) * envelopes / size
        return contract(samples, filters.astype(samples.dtype))

    grid = scipy.fft.fft(mixed(near + _FRACTIONS) * weights[:, None, None], 8 * count, axis=0)
    turn, fraction = np.unravel_index(power(grid).sum(axis=1).argmax(), grid[:, 0].shape)
    frequency, advance = near + _FRACTIONS[fraction], turn / len(grid)
    for step in range(_NEWTON_STEPS + 1):
        both = mixed(np.array([frequency]), np.stack([np.ones(size), within], axis=1))
        level, moment = np.moveaxis(
            both * np.exp(-2j * np.pi * advance * across)[:, None, None], 2, 0
        )
        gains = weights @ level
        energy = float(power(gains).sum()) + 1e-30
        if step < _NEWTON_STEPS:
            frequency += np.vdot(gains, weights @ moment).imag / (2 * np.pi * within.var() * energy)
            spread = weights @ across**2 + 1e-30
            advance += np.vdot(gains, weights * across @ level).imag / (2 * np.pi * spread * energy)
    rest = float(weights @ power(level - gains).sum(axis=1)) + 1e-9 * energy
    if (1 / (weights @ weights) - 1) * np.log1p(energy / rest) < tuning.FALSE_ALARM_NATS:
        return None
    phases = np.outer(np.exp(2j * np.pi * advance * across), gains).astype(samples.dtype)
    shape = np.exp(2j * np.pi * frequency * within).astype(samples.dtype)
    return phases[..., None] * shape, float(frequency)


# ---- Detection and MMSE cancellation of impulsive noise, in the time domain.


def find_impulses(residual: ComplexArray, pilot_errors: RealArray) -> tuple[ComplexArray, float]:
    """The impulses (symbol, rx, sample) in the residual, and the share of samples hit.

    Pilots can be an impulse in time themselves, so `pilot_errors` (symbol,) gives the peak power
    that the channel's error may leave of them. The threshold holds even if the residual has rank
    one.
    """
    powers = power(residual).sum(axis=1) / residual.shape[1]
    middle = powers.shape[1] // 2
    levels = np.partition(powers, middle, axis=1)[:, middle] / np.log(2)  # mean from median
    limits = tuning.FALSE_ALARM_NATS * (levels + pilot_errors) + 1e-30
    symbol, sample = np.nonzero(powers > limits[:, None])
    impulses = np.zeros_like(residual)
    if len(symbol):
        hits = residual[symbol, :, sample].astype(complex)
        values, vectors = np.linalg.eigh(hits.T @ hits.conj() / len(hits))
        shares = np.maximum(1 - levels[symbol, None] / np.maximum(values, 1e-30), 0)
        impulses[symbol, :, sample] = ((hits @ vectors.conj()) * shares) @ vectors.T
    return impulses, len(symbol) / powers.size
