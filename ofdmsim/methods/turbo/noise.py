"""Noise that is not white: impulses, tones, and a covariance across the antennas on each element.

Impulses and tones are found in the residual and subtracted from the samples. Each element then
gives a sample Z = E[(y - H x)(y - H x)^H] of the covariance, under the symbols' posterior. The
floor R0 is one matrix for the whole window. Above it, an element's covariance is

    R = (1 - beta) (an average of its neighbours' Z) + beta R0

Its own sample is left out: so its own wrong decision cannot raise its noise variance, and the
likelihood by which it chooses an average is a held-out one.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from ofdmsim.link.ofdm import centring
from ofdmsim.methods.turbo.gradient import predicted_noise
from ofdmsim.methods.turbo.model import Colour, Noise, Tones, Window, WindowInput
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray, contract, hermitian, power
from ofdmsim.numerics.linear_algebra import with_flat_floor
from ofdmsim.receiver.noise import Whitener, whitened_span

# ---- Impulses and tones


def clean_raw_samples(inputs: WindowInput) -> tuple[ComplexArray, Noise]:
    """The samples without the tones and impulses that show before any signal is cancelled."""
    count = len(inputs.data)
    samples, noise = _without_outliers(inputs, Noise(1.0, np.zeros(count)), 0.0, np.ones(count))
    if noise.tones:  # they may have hidden impulses
        return _without_outliers(inputs, noise, 0.0, np.ones(count))
    return samples, noise


def remove_outliers(window: Window, signal: ComplexArray, review: bool) -> Window:
    """Subtract tones and impulses. While none are known, only a review searches for them."""
    noise = window.noise
    if not (review or noise.tones or noise.impulses):
        return window
    samples, noise = _without_outliers(window.inputs, noise, signal, window.errors)
    return replace(window, samples=samples, noise=noise)


def _without_outliers(
    inputs: WindowInput, noise: Noise, signal: ComplexArray | float, errors: RealArray
) -> tuple[ComplexArray, Noise]:
    """The received samples less tones and impulses, and the noise that records them.

    `errors` (symbol,) is the power of the channel's error in the rebuilt `signal`.
    """
    residual, pilots = inputs.received - signal, inputs.pilots
    errors = (errors / inputs.waveform.user_tx).astype(np.float32)
    peaks = np.zeros(len(pilots))
    waveforms = scipy.fft.ifft(pilots[inputs.has_pilots], norm="ortho")
    peaks[inputs.has_pilots] = power(waveforms).sum(axis=1).max(axis=-1)
    others = residual - noise.tones.samples if noise.tones else residual
    impulses, share = find_impulses(others, errors * peaks, inputs.tuning)
    pilot_errors = errors[:, None] * power(pilots).sum(axis=1)
    tones = find_tones(residual - impulses, pilot_errors, inputs.tuning)
    samples = inputs.received - impulses - (tones.samples if tones else 0)
    return samples.astype(np.complex64, copy=False), replace(noise, tones=tones, impulses=share)


def find_impulses(
    residual: ComplexArray, pilot_errors: RealArray, tuning: Tuning
) -> tuple[ComplexArray, float]:
    """The impulses' MMSE estimate (symbol, rx, sample), and the share of the samples hit.

    It is (I - lambda Q^-1) e, where `levels` is lambda and Q the covariance of the `hits`.
    Pilots can be an impulse in time themselves, so `pilot_errors` (symbol,) gives the peak power
    that the channel's error may leave of them. The threshold holds even if the residual has rank
    one.
    """
    powers = power(residual).sum(axis=1) / residual.shape[1]
    middle = powers.shape[1] // 2
    levels = np.partition(powers, middle, axis=1)[:, middle] / np.log(2)  # mean from median
    limits = tuning.false_alarm_nats * (levels + pilot_errors) + 1e-30
    symbol, sample = np.nonzero(powers > limits[:, None])
    impulses = np.zeros_like(residual)
    if len(symbol):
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
    remaining, frequencies, found, size = residual, [], [], residual.shape[-1]
    for _ in range(tuning.most_tones):
        spectra = scipy.fft.fft(
            remaining * centring(size).astype(remaining.dtype), overwrite_x=True
        )
        powers = power(spectra).sum(axis=1) / remaining.shape[1]
        # A symbol whose data are not yet cancelled counts for less.
        weights = 1 / (np.minimum(powers, powers.mean(axis=1)[:, None]).mean(axis=1) + 1e-20)
        weights = (weights / weights.sum()).astype(np.float32)
        spectrum = weights @ powers
        around = np.sort(spectrum[_neighbours(size, tuning.tone_reach)], axis=1)[
            :, tuning.tone_reach
        ]
        peaks = spectrum > tuning.tone_peak * (around + weights @ pilot_errors)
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
    return (np.arange(size)[:, None] + np.arange(-reach, reach + 1)) % size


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
    """What the covariance is learnt from."""

    values: ComplexArray  # e (symbol, rx, subcarrier)
    gains: ComplexArray  # H (symbol, rx, stream, subcarrier)
    covariance: ComplexArray  # V (symbol, stream, stream, subcarrier)
    weights: RealArray  # (symbol, subcarrier): 0 where the data are not yet cancelled
    span: slice  # the subcarriers that need a covariance

    def moments(self, mixture: ComplexArray | None = None) -> ComplexArray:
        """Each element's Z (symbol, subcarrier of the span, rx, rx), after an antenna mix."""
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


def review_colour(window: Window, residual: ComplexArray, review: bool) -> Window:
    """Renew the noise's covariance. Only a review tests whether it is needed at all."""
    noise, tuning = window.noise, window.tuning
    # A channel that has not converged leaves a residual that looks like interference.
    converging = window.symbols.admitted.any() and window.update_power > tuning.colour_move
    if not noise.colour and (converging or not review):
        return window
    residuals = _residuals(window, residual)
    # The share of each residual that the channel's error or its fit explains. Noise that is already
    # known to be coloured gets no such allowance.
    fitted = min(1, window.freedom / (np.count_nonzero(residuals.weights) + 1))
    explained = np.maximum(1 - np.sqrt(residuals.weights), fitted) * (noise.colour is None)
    if review and not is_coloured(residuals, explained, tuning):
        return replace(window, noise=replace(noise, colour=None))
    return _with_colour(window, learn_colour(residuals, noise.colour, tuning, choose=review))


def with_new_colour(window: Window) -> Window:
    """Estimate the noise's covariance without a test, as when the previous window had one."""
    residuals = _residuals(window, window.samples - window.total_signal())
    return _with_colour(window, learn_colour(residuals, None, window.tuning, choose=True))


def _residuals(window: Window, residual: ComplexArray) -> Residuals:
    """Normalised by their predicted variance, with less weight where channel error dominates."""
    inputs, cfo = window.inputs, window.sources[0].cfo
    shares = np.float32(window.noise.variance) / predicted_noise(window, window.sources[0])
    weights = np.where(inputs.known | inputs.data & window.symbols.admitted[:, None], shares**2, 0)
    weighted = cfo.demodulate(residual) * (np.sqrt(shares) * (weights > 0))[:, None]
    return Residuals(
        cfo.convert_to(cfo.common, weighted),
        window.gains(cfo.common) * np.sqrt(shares)[:, None, None],
        window.symbols.covariance,
        weights,
        whitened_span(inputs.waveform),
    )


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
    moments, weights = residuals.moments(), residuals.weights[:, residuals.span]
    rx, used = moments.shape[-1], weights > 0
    traces = np.einsum("knrr->kn", moments).real
    sums, counts = (traces * used).sum(axis=1), used.sum(axis=1)
    certain = ~residuals.covariance.any(axis=(1, 2, 3))
    sums[certain], counts[certain] = sums[certain].sum(), counts[certain].sum()
    levels = sums / (rx * np.maximum(counts, 1))
    symbol, subcarrier = np.nonzero(used & (levels[:, None] > tuning.least_noise))
    pairs = np.flatnonzero(symbol[1:] == symbol[:-1])
    flat = moments.view(np.float32).reshape(*used.shape, -1)[symbol, subcarrier]
    flat /= levels[symbol, None].astype(np.float32)
    traces = traces[symbol, subcarrier] / levels[symbol]
    products = np.vecdot(flat[1:], flat[:-1]) - traces[1:] - traces[:-1] + rx
    products -= 2 * (rx * error_shares[:, residuals.span][symbol[1:], subcarrier[1:]]) ** 2
    own = weights[symbol, subcarrier][pairs].astype(float)
    total = own.sum() + 1e-30
    chance = tuning.colour_sigmas * np.sqrt(own @ own) / total
    return bool(own @ products[pairs] / total / rx > max(chance, tuning.least_colour))


def learn_colour(
    residuals: Residuals, earlier: Colour | None, tuning: Tuning, choose: bool
) -> Colour:
    """Update the floor, then each element's covariance. `choose` reselects their windows."""
    if earlier is None:
        identity = np.eye(residuals.values.shape[1], dtype=np.complex64)
        plain = _estimate_floor(residuals, Whitener(identity[None, None], residuals.span), identity)
        earlier, choose = _colour_above_floor(plain, residuals, None, tuning), True
    floor = _estimate_floor(residuals, earlier.whitener, np.linalg.inv(earlier.floor_whitener))
    return _colour_above_floor(floor, residuals, None if choose else earlier.windows, tuning)


def _estimate_floor(
    residuals: Residuals, whitener: Whitener, root: ComplexArray
) -> tuple[RealArray, ComplexArray]:
    """R0's eigenvalues and eigenvectors, by one step of Fisher scoring.

    R0 = mean(Lambda)^-1 mean(Lambda Z Lambda) mean(Lambda)^-1, with Lambda each element's
    precision, so jammed elements get little weight. The sums are scaled by `root`, the earlier
    floor's square root, which makes single precision enough.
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
    floor: tuple[RealArray, ComplexArray],
    residuals: Residuals,
    windows: IntArray | None,
    tuning: Tuning,
) -> Colour:
    """Each element's whitener, from its neighbours' samples shrunk towards the floor."""
    from ofdmsim.methods.turbo.element_kernels import invert_roots

    (powers, vectors), span = floor, residuals.span
    root = (vectors / np.sqrt(powers)) @ hermitian(vectors)
    moments, weights = residuals.moments(root), residuals.weights[:, span]
    rx = len(root)
    windows = _choose_windows(moments, weights, tuning) if windows is None else windows
    roots = np.zeros_like(moments)
    roots[..., np.arange(rx), np.arange(rx)] = 1
    for index, window in enumerate(tuning.covariance_windows):
        if (windows == index).any():
            invert_roots(
                *_neighbour_sums(moments, weights, window, tuning), windows == index, roots
            )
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
    moments: ComplexArray, weights: RealArray, window: tuple[float, float], tuning: Tuning
) -> tuple[ComplexArray, RealArray, RealArray]:
    """The terms of the shrinkage estimate R = factor * sum + beta * I: sums, factors and betas.

    The samples are whitened by the floor, which is thus I.
    """
    from ofdmsim.methods.turbo.element_kernels import sum_neighbours

    def summed(values: RealArray, weights: RealArray, scale: float) -> RealArray:
        room, sums = np.empty_like(values), np.empty_like(values)
        along, across = np.exp(-scale / np.array(window, np.float32))
        sum_neighbours(values, weights, along, across, room, sums)
        return np.asarray(sums)

    weights, rx = np.ascontiguousarray(weights, np.float32), moments.shape[-1]
    sums = summed(moments.view(np.float32).reshape(*weights.shape, -1), weights, 1)
    ones = np.ones((*weights.shape, 1), np.float32)
    total, squares = (summed(ones, weights**p, p)[..., 0].astype(float) + 1e-15**p for p in (1, 2))
    beta = (
        tuning.floor_samples
        * rx
        / (tuning.floor_samples * rx + total**2 / squares * (total > 1e-12))
    )
    return sums.view(np.complex64).reshape(moments.shape), (1 - beta) / total, beta


def _choose_windows(moments: ComplexArray, weights: RealArray, tuning: Tuning) -> IntArray:
    """For each element, the averaging window with the best held-out likelihood around it."""
    from ofdmsim.methods.turbo.element_kernels import held_out_costs

    costs = np.zeros((1 + len(tuning.covariance_windows), *weights.shape))
    costs[0] = (np.einsum("knrr->kn", moments).real - tuning.floor_bonus) * weights
    room = np.empty(moments.shape[2:], np.complex64)
    weights = np.ascontiguousarray(weights, np.float32)
    for window, own in zip(tuning.covariance_windows, costs[1:], strict=True):
        held_out_costs(
            *_neighbour_sums(moments, weights, window, tuning), moments, weights, room, own
        )
    in_symbol = scipy.ndimage.uniform_filter1d(costs, tuning.pooled_in_symbol)
    throughout = scipy.ndimage.uniform_filter1d(
        costs.mean(axis=1, keepdims=True), tuning.pooled_over_symbols
    )
    return np.asarray((in_symbol + throughout).argmin(axis=0) - 1)
