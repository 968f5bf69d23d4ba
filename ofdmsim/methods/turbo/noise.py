"""Noise that is not white: impulses, tones, and a covariance across the antennas on each element.

Impulses and tones are found in the residual and subtracted from the samples. Each element then
gives a sample Z = E[(y - H x)(y - H x)^H] of the covariance, under the symbols' posterior. The
floor R0 is one matrix for the whole window. Above it, an element's covariance is

    R = (1 - beta) (an average of its neighbours' Z) + beta R0

Its own sample is left out: so its own wrong decision cannot raise its noise variance, and the
likelihood by which it chooses an average is a held-out one.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
import scipy

from ofdmsim.link.ofdm import to_subcarriers
from ofdmsim.methods.turbo.gradient import predicted_noise
from ofdmsim.methods.turbo.model import Index, across_antennas
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import (
    Colour,
    Noise,
    Samples,
    Tones,
    Whitening,
    Window,
    WindowInput,
)
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    contract,
    hermitian,
    power,
)
from ofdmsim.numerics.linear_algebra import with_flat_floor

# ---- Impulses and tones


def clean_raw_samples(inputs: WindowInput) -> tuple[Samples, Noise]:
    """The samples without the tones and impulses that show before any signal is cancelled."""
    ones = np.ones(len(inputs.received))
    samples, noise = _without_outliers(inputs, Noise(1.0, 0 * ones), inputs.received, ones)
    if noise.tones:  # they may have hidden impulses
        return _without_outliers(inputs, noise, inputs.received, ones)
    return samples, noise


def remove_outliers(window: Window, signals: list[ComplexArray], review: bool) -> Window:
    """Subtract tones and impulses. While none are known, only a review searches for them."""
    before, active = window.noise, window.selection.active
    if not (review or before.has_outliers):
        return window
    residual = window.inputs.received.copy()
    for source, signal in zip(window.sources, signals, strict=True):
        residual[active] -= source.cfo.modulate(signal, active)
    samples, noise = _without_outliers(window.inputs, before, residual, window.errors)
    if not (before.has_outliers or noise.has_outliers):
        return window
    return replace(window, samples=samples, noise=noise)


def _without_outliers(
    inputs: WindowInput, noise: Noise, residual: ComplexArray, errors: RealArray
) -> tuple[Samples, Noise]:
    """The received samples less tones and impulses, and the noise that records them.

    `errors` (symbol,) is the power of the channel's error in the signal that `residual` lacks.
    """
    samples, grid = inputs.received, inputs.grid
    errors = (errors / inputs.waveform.user_tx).astype(np.float32)
    others = residual - noise.tones.samples if noise.tones else residual
    impulses, share = find_impulses(others, errors * grid.pilot_peaks, inputs.tuning)
    if share:
        samples, residual = samples - impulses, residual - impulses
    if tones := find_tones(residual, errors[:, None] * grid.pilot_powers, inputs.tuning):
        samples = samples - tones.samples
    return Samples(samples), Noise(noise.variance, noise.excess, noise.colour, tones, share)


def find_impulses(
    residual: ComplexArray, pilot_errors: RealArray, tuning: Tuning
) -> tuple[ComplexArray, float]:
    """The impulses' MMSE estimate (symbol, rx, sample), and the share of the samples hit.

    It is (I - lambda Q^-1) e, where `levels` is lambda and Q the covariance of the `hits`.
    Pilots can be an impulse in time themselves, so `pilot_errors` (symbol,) gives the peak power
    that the channel's error may leave of them. The threshold holds even if the residual has rank
    one.
    """
    from ofdmsim.methods.turbo.element_kernels import mean_power

    powers, middle = mean_power(residual), residual.shape[-1] // 2
    levels = np.partition(powers, middle, axis=1)[:, middle] / math.log(2)  # mean from median
    is_hit = powers > (tuning.false_alarm_nats * (levels + pilot_errors) + 1e-30)[:, None]
    if not is_hit.any():
        return np.zeros((1, 1, 1), residual.dtype), 0.0
    (symbol, sample), impulses = is_hit.nonzero(), np.zeros_like(residual)
    hits = residual[symbol, :, sample].astype(complex)
    values, vectors = np.linalg.eigh(hits.T @ hits.conj() / len(hits))
    shares = np.maximum(1 - levels[symbol, None] / np.maximum(values, 1e-30), 0)
    impulses[symbol, :, sample] = ((hits @ vectors.conj()) * shares) @ vectors.T
    return impulses, len(symbol) / powers.size


def find_tones(residual: ComplexArray, pilot_errors: RealArray, tuning: Tuning) -> Tones | None:
    """Narrowband interferers and a DC offset in the residual (symbol, rx, sample), strongest first.

    Pilots that repeat are tones too, so `pilot_errors` (symbol, subcarrier) gives the power that
    the channel's error may leave of them.
    """
    from ofdmsim.methods.turbo.element_kernels import mean_power

    remaining, frequencies, found, size = residual, [], [], residual.shape[-1]
    for _ in range(tuning.most_tones):
        powers = mean_power(to_subcarriers(remaining))
        # A symbol whose data are not yet cancelled counts for less.
        weights = 1 / (np.minimum(powers, powers.sum(axis=1)[:, None] / size).sum(axis=1) + 1e-20)
        weights /= weights.sum()
        spectrum = weights @ powers
        # At a peak, most of the neighbours lie below this limit, and so does their median.
        limits = spectrum / tuning.tone_peak - weights @ pilot_errors
        below = spectrum.take(_neighbours(size, tuning.tone_reach)) < limits
        peaks = below.sum(axis=0, dtype=np.int16) > tuning.tone_reach
        if not peaks.any():
            break
        strongest = int((spectrum * peaks).argmax()) - size // 2
        if (tone := _fit_tone(remaining, weights, strongest, tuning)) is None:
            break
        samples, frequency = tone
        remaining = remaining - samples
        frequencies.append(frequency)
        found.append(float(power(samples[0, :, 0]).mean()))
    return Tones(residual - remaining, tuple(frequencies), tuple(found)) if frequencies else None


@cache
def _neighbours(size: int, reach: int) -> IntArray:
    return (np.arange(-reach, reach + 1)[:, None] + np.arange(size)) % size


def _fit_tone(
    samples: ComplexArray, weights: RealArray, near: int, tuning: Tuning
) -> tuple[ComplexArray, float] | None:
    """The samples and frequency of the tone `near` a subcarrier; None if it is not significant.

    A grid search over the frequency and the phase advance is refined by Newton's method. The two
    are separate, so the fit stays coherent even if each symbol has been rotated on its own, as in a
    recording. The test compares the energy that is coherent across the symbols with the rest.
    """
    count, _, size = samples.shape
    within = (np.arange(size) - (size - 1) / 2) / size
    across = np.arange(count) - weights @ np.arange(count)

    def mixed(frequencies: RealArray, envelopes: RealArray | float = 1.0) -> ComplexArray:
        filters = np.exp(-2j * np.pi * np.outer(within, frequencies)) * envelopes / size
        return contract(samples, filters.astype(samples.dtype))

    reach, points = tuning.tone_grid
    nearby = near + np.linspace(-reach, reach, points)
    grid = scipy.fft.fft(
        mixed(nearby) * weights[:, None, None], tuning.tone_padding * count, axis=0
    )
    turn, fraction = np.unravel_index(power(grid).sum(axis=1).argmax(), grid[:, 0].shape)
    frequency, advance = nearby[fraction], turn / len(grid)
    for step in range(tuning.tone_steps + 1):
        both = mixed(np.array([frequency]), np.stack([np.ones(size), within], axis=1))
        level, moment = np.moveaxis(
            both * np.exp(-2j * np.pi * advance * across)[:, None, None], 2, 0
        )
        gains = weights @ level
        energy = float(power(gains).sum()) + 1e-30
        if step < tuning.tone_steps:
            frequency += np.vdot(gains, weights @ moment).imag / (2 * np.pi * within.var() * energy)
            spread = weights @ across**2 + 1e-30
            advance += np.vdot(gains, weights * across @ level).imag / (2 * np.pi * spread * energy)
    rest = float(weights @ power(level - gains).sum(axis=1)) + 1e-9 * energy
    if (1 / (weights @ weights) - 1) * np.log1p(energy / rest) < tuning.false_alarm_nats:
        return None
    phases = np.outer(np.exp(2j * np.pi * advance * across), gains).astype(samples.dtype)
    shape = np.exp(2j * np.pi * frequency * within).astype(samples.dtype)
    return phases[..., None] * shape, float(frequency)


# ---- The covariance


@dataclass(frozen=True)
class Residuals:
    """What the covariance is learnt from, in the active symbols: Z = A D A^H on each element."""

    columns: ComplexArray  # A = [e H] (symbol, rx, 1 + stream, subcarrier)
    core: ComplexArray  # D = diag(1, V), normalised (symbol, 1 + stream, 1 + stream, subcarrier)
    weights: RealArray  # (symbol, subcarrier): 0 where the data are not yet cancelled
    active: Index
    symbols: int  # of the window

    def moments(self, columns: ComplexArray, symbols: slice = slice(None)) -> ComplexArray:
        """Z (symbol, entry of its lower triangle, subcarrier), with other `columns` for A."""
        from ofdmsim.methods.turbo.covariance_kernels import outer_sums
        from ofdmsim.receiver.gradient_kernels import soft_correction

        return outer_sums(
            soft_correction(columns[symbols], self.core[symbols])[0], columns[symbols]
        )


def review_colour(window: Window, signals: list[ComplexArray], review: bool) -> Window:
    """Renew the noise's covariance. Only a review tests whether it is needed at all."""
    noise, tuning, inputs = window.noise, window.tuning, window.inputs
    # Among aliases, the first decisions are wrong between the pilots, and would pass for colour.
    is_early = inputs.has_aliases and window.selection.any_admitted and not window.fits_paths
    if not (noise.colour or (review and (inputs.coded or not is_early))):
        return window
    residuals = _residuals(window, signals)
    # The share of each residual that the channel's error or its fit explains. Noise that is already
    # known to be coloured gets no such allowance.
    fitted = min(1, window.freedom / (np.count_nonzero(residuals.weights) + 1))
    explained = np.maximum(1 - np.sqrt(residuals.weights), fitted) * (noise.colour is None)
    if review and not is_coloured(residuals, explained, tuning):
        return replace(window, noise=replace(noise, colour=None)) if noise.colour else window
    return _with_colour(window, learn_colour(residuals, noise.colour, tuning, choose=review))


def with_new_colour(window: Window) -> Window:
    """Estimate the noise's covariance without a test, as when the previous window had one."""
    residuals = _residuals(window, window.signals())
    return _with_colour(window, learn_colour(residuals, None, window.tuning, choose=True))


def _residuals(window: Window, signals: list[ComplexArray]) -> Residuals:
    """Normalised by their predicted variance, with less weight where channel error dominates."""
    chosen, source, cfo = window.selection, window.sources[0], window.sources[0].cfo
    shares = np.float32(window.noise.variance) / predicted_noise(window, source) * chosen.used
    roots = np.sqrt(shares)[:, None]
    columns = window.converted(window.residual(signals, cfo) * roots, cfo, cfo.common)[:, :, None]
    if chosen.any_admitted:
        columns = np.concatenate([columns, window.gains(cfo.common)], axis=2)
    core = np.zeros((len(shares), *columns.shape[2:3] * 2, shares.shape[1]), np.complex64)
    core[:, 0, 0] = 1
    if chosen.any_admitted:
        core[:, 1:, 1:] = window.symbols.covariance[chosen.active] * shares[:, None, None]
    return Residuals(columns, core, shares**2, chosen.active, len(chosen.admitted))


def _with_colour(window: Window, colour: Colour) -> Window:
    """Adopt a covariance. A first one replaces the excess, which had stood in for it."""
    noise = window.noise
    variance = max(min(colour.variance, noise.variance), window.tuning.least_noise)
    excess = noise.excess * bool(noise.colour)
    return replace(window, noise=replace(noise, colour=colour, variance=variance, excess=excess))


def is_coloured(residuals: Residuals, error_shares: RealArray, tuning: Tuning) -> bool:
    """Test whether neighbouring elements' samples depart from white in the same way.

    The statistic is tr((Z1 - I)(Z2 - I)) / rx for neighbours' normalised samples Z1 and Z2. It
    estimates the variance of the covariance's eigenvalues. A symbol with soft decisions is
    normalised by its own power, since its excess noise covers any difference from the others.

    The channel's error also correlates neighbours, and so does its fit. `error_shares` (symbol,
    subcarrier) is the share of each sample that these explain, and their effect is subtracted.
    """
    from ofdmsim.methods.turbo.covariance_kernels import compare_neighbours

    (count, rx, _, size), weights = residuals.columns.shape, residuals.weights
    sums = np.zeros((count, 7))
    for part in chunks(count, 4 * rx * rx * size):
        moments = residuals.moments(residuals.columns, part)
        compare_neighbours(moments, rx, weights[part], error_shares[part], sums[part])
    certain = ~residuals.core[:, 1:].any(axis=(1, 2, 3))
    sums[certain, :2] = sums[certain, :2].sum(axis=0)
    levels = sums[:, 1] / (rx * np.maximum(sums[:, 0], 1))
    heard = levels > tuning.least_noise
    (total, squares, products, traces, explained), levels = sums[heard, 2:].T, levels[heard]
    statistic = (products / levels - traces) / levels + rx * total - 2 * rx**2 * explained
    chance = tuning.colour_sigmas * math.sqrt(squares.sum())
    return bool(statistic.sum() / rx > max(chance, tuning.least_colour * total.sum()))


def learn_colour(
    residuals: Residuals, earlier: Colour | None, tuning: Tuning, choose: bool
) -> Colour:
    """Update the floor, then each element's covariance. `choose` reselects their windows."""
    if earlier is None:
        count, rx, _, size = residuals.columns.shape
        local = np.zeros((count, rx * (rx + 1) // 2, size), np.complex64)
        local[:, _diagonal(rx)] = 1
        plain = _estimate_floor(residuals, Whitening(np.eye(rx, dtype=complex), local))
        earlier, choose = _colour_above_floor(plain, residuals, None, tuning), True
    floor = _estimate_floor(residuals, earlier.whitening[residuals.active])
    return _colour_above_floor(floor, residuals, None if choose else earlier.windows, tuning)


@cache
def _triangle(rx: int) -> tuple[IntArray, ...]:
    """The row and the column of each entry."""
    return np.tril_indices(rx)


@cache
def _diagonal(rx: int) -> IntArray:
    return np.flatnonzero(np.equal(*_triangle(rx)))


def _estimate_floor(residuals: Residuals, whitening: Whitening) -> tuple[RealArray, ComplexArray]:
    """R0's eigenvalues and eigenvectors, by one step of Fisher scoring.

    R0 = mean(Lambda)^-1 mean(Lambda Z Lambda) mean(Lambda)^-1, with Lambda each element's
    precision, so jammed elements get little weight. The means are taken with the earlier floor
    whitened, which makes single precision enough.
    """
    from ofdmsim.methods.turbo.covariance_kernels import add_precisions

    local, rx = whitening.local, len(whitening.floor)
    weights = residuals.weights / (residuals.weights.sum() + 1e-30)
    moments = residuals.moments(whitening.locally(whitening.apply(residuals.columns), adjoint=True))
    precisions, (rows, columns) = np.zeros(local.shape[1:], local.dtype), _triangle(rx)
    add_precisions(local, local * weights[:, None], rx, precisions)
    sums = np.array([np.vecdot(weights[:, None], moments).sum(axis=0), precisions.sum(axis=1)])
    moment, precision = both = np.empty((2, rx, rx), complex)
    both[:, columns, rows], both[:, rows, columns] = sums.conj(), sums
    inverse = np.linalg.inv((precision + 1e-9 * np.eye(rx)) @ whitening.floor)
    powers, vectors = np.linalg.eigh(inverse @ moment @ hermitian(inverse))
    samples = 1 / (np.vdot(weights, weights) + 1e-30)
    # With hardly more samples than antennas, the weakest directions would seem free of noise.
    least = max(1e-7, min(1, rx / samples) ** 3 / rx) * powers[-1]
    return np.maximum(with_flat_floor(powers, samples), least + 1e-20), vectors


def _colour_above_floor(
    floor: tuple[RealArray, ComplexArray],
    residuals: Residuals,
    windows: IntArray | None,
    tuning: Tuning,
) -> Colour:
    """Each element's whitener, from its neighbours' samples shrunk towards the floor."""
    from ofdmsim.methods.turbo.element_kernels import mean_power

    (powers, vectors), weights, rx = floor, residuals.weights[:, None], len(floor[0])
    root = (vectors / np.sqrt(powers)) @ hermitian(vectors)
    columns = across_antennas(root, residuals.columns)
    samples: Array = np.concatenate([residuals.moments(columns), weights**0, weights], axis=1)
    samples *= weights
    every = dict(enumerate(tuning.covariance_windows))
    sums = {
        index: _neighbour_sums(samples, residuals, window)
        for index, window in every.items()
        if windows is None or (windows == index).any()
    }
    if windows is None:
        windows = _choose_windows(list(sums.values()), columns, residuals, tuning)
    chosen = np.zeros((residuals.symbols, *samples.shape[1:]), np.complex64)
    while sums:  # on a wide carrier with many antennas, these arrays set the memory
        index, own = sums.popitem()
        np.copyto(chosen, own, where=(windows == index)[:, None])
    local, variance = _shrunk_roots(chosen, rx, tuning), float(rx / np.sum(1 / powers))
    log_shape = np.log(powers / variance).mean() - 2 * np.log(local[:, _diagonal(rx)].real).mean()
    whitening, relative = (
        Whitening(root * np.sqrt(variance), local),
        mean_power(local) * (rx + 1) / 2,
    )
    return Colour(whitening, relative, variance, float(log_shape), windows)


def _neighbour_sums(
    samples: ComplexArray, residuals: Residuals, window: tuple[float, float]
) -> ComplexArray:
    """For all symbols, the sums under an exponential window that leaves out its centre.

    The entries of the `samples` are those of w Z, then w, and w^2, which gets the squared window.
    """
    from ofdmsim.methods.turbo.covariance_kernels import add_neighbours

    (_, entries, size), count = samples.shape, residuals.symbols
    across, squared = _time_windows(count, window[1])[:, :, residuals.active]
    parts = samples.view(np.float32)
    sums = (across @ parts.reshape(len(parts), -1)).reshape(count, entries, -1)
    sums[:, -1] = squared @ parts[:, -1]
    decays = np.full(entries, math.exp(-1 / window[0]), np.float32)
    decays[-1] *= decays[-1]
    rows = np.full(count, -1)
    rows[residuals.active] = np.arange(len(parts))
    add_neighbours(parts, rows, decays, np.empty(2 * size, np.float32), sums)
    return np.asarray(sums.view(np.complex64))


@lru_cache(maxsize=16)
def _time_windows(symbols: int, length: float) -> RealArray:
    """Each other symbol's weight, and its square: (2, symbol, symbol)."""
    apart = abs(np.subtract.outer(range(symbols), range(symbols)))
    shares = np.exp(-np.multiply.outer([1, 2], apart) / length)
    return np.asarray(shares * ((apart > 0) & (shares > 1e-12)), np.float32)


def _shrunk_roots(sums: ComplexArray, rx: int, tuning: Tuning) -> ComplexArray:
    """L, for R = (1 - beta) mean + beta I. Whitened by itself, the floor is I."""
    from ofdmsim.methods.turbo.covariance_kernels import invert_roots

    (count, entries, size), prior = sums.shape, tuning.floor_samples * rx
    total, squares = sums[:, -2].real + 1e-15, sums[:, -1].real + 1e-30
    beta = prior / (prior + total**2 / squares * (total > 1e-12))
    roots, room = np.zeros((count, entries - 2, size), sums.dtype), np.empty((rx, size), sums.dtype)
    invert_roots(sums, (1 - beta) / total, beta, room, roots)
    return roots


def _choose_windows(
    sums: list[ComplexArray], columns: ComplexArray, residuals: Residuals, tuning: Tuning
) -> IntArray:
    """For each element, the averaging window with the best held-out likelihood around it.

    An element's cost is log det R + tr(R^-1 Z).
    """
    from ofdmsim.receiver.gradient_kernels import soft_correction

    (_, rx, _, size), active, core = columns.shape, residuals.active, residuals.core
    costs = np.zeros((1 + len(sums), residuals.symbols, size), np.float32)
    costs[0, active] = rx * soft_correction(columns, core)[1] - tuning.floor_bonus
    for own, cost in zip(sums, costs[1:], strict=True):
        local = _shrunk_roots(own[active], rx, tuning)
        whitened = Whitening(np.eye(rx, dtype=complex), local).locally(columns, adjoint=False)
        log_root = np.log(local[:, _diagonal(rx)].real).sum(axis=1)
        cost[active] = rx * soft_correction(whitened, core)[1] - 2 * log_root
    costs[:, active] *= residuals.weights
    pooled = scipy.ndimage.uniform_filter1d(costs, tuning.pooled_in_symbol)
    pooled += scipy.ndimage.uniform_filter1d(
        costs.mean(axis=1, keepdims=True), tuning.pooled_over_symbols
    )
    return np.asarray(pooled.argmin(axis=0) - 1)
