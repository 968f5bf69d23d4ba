"""The steps that find, in a window's residual, whatever is not white noise."""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.noise.covariance import Colour, Residuals, is_coloured, learn_colour
from ofdmsim.inference.turbo.noise.impulses import find_impulses
from ofdmsim.inference.turbo.noise.tones import find_tones
from ofdmsim.inference.turbo.scoring import predicted_noise
from ofdmsim.inference.turbo.window import Noise, Window, WindowInput
from ofdmsim.inference.whitening import whitened_span


def remove_outliers(window: Window, signal: ComplexArray, review: bool) -> Window:
    """Subtract tones and impulses. While none are known, only a review searches for them."""
    noise = window.noise
    if not (review or noise.tones or noise.impulses):
        return window
    samples, noise = without_outliers(window.inputs, noise, signal, window.errors)
    return replace(window, samples=samples, noise=noise)


def without_outliers(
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
    impulses, share = find_impulses(others, errors * peaks)
    tones = find_tones(residual - impulses, errors[:, None] * power(pilots).sum(axis=1))
    samples = inputs.received - impulses - (tones.samples if tones else 0)
    return samples.astype(np.complex64, copy=False), replace(noise, tones=tones, impulses=share)


def review_colour(window: Window, residual: ComplexArray, review: bool) -> Window:
    """Renew the noise's covariance. Only a review tests whether it is needed at all."""
    noise = window.noise
    # A channel that has not converged leaves a residual that looks like interference.
    converging = window.symbols.admitted.any() and window.update_power > constants.COLOUR_MOVE
    if not noise.colour and (converging or not review):
        return window
    residuals = _residuals(window, residual)
    # The share of each residual that the channel's error or its fit explains. Noise that is already
    # known to be coloured gets no such allowance.
    fitted = min(1, window.freedom / (np.count_nonzero(residuals.weights) + 1))
    explained = np.maximum(1 - np.sqrt(residuals.weights), fitted) * (noise.colour is None)
    if review and not is_coloured(residuals, explained):
        return replace(window, noise=replace(noise, colour=None))
    return _with_colour(window, learn_colour(residuals, noise.colour, choose=review))


def with_new_colour(window: Window) -> Window:
    """Estimate the noise's covariance without a test, as when the previous window had one."""
    residuals = _residuals(window, window.samples - window.signal())
    return _with_colour(window, learn_colour(residuals, None, choose=True))


def _residuals(window: Window, residual: ComplexArray) -> Residuals:
    """Normalised by their predicted variance, with less weight where channel error dominates."""
    inputs, tuning = window.inputs, window.sources[0].tuning
    shares = np.float32(window.noise.variance) / predicted_noise(window, window.sources[0])
    weights = np.where(inputs.known | inputs.data & window.symbols.admitted[:, None], shares**2, 0)
    weighted = tuning.demodulate(residual) * (np.sqrt(shares) * (weights > 0))[:, None]
    return Residuals(
        tuning.convert_to(tuning.common, weighted),
        window.gains(tuning.common) * np.sqrt(shares)[:, None, None],
        window.symbols.covariance,
        weights,
        whitened_span(inputs.waveform),
    )


def _with_colour(window: Window, colour: Colour) -> Window:
    """Adopt a covariance. A first one replaces the excess, which had stood in for it."""
    noise = window.noise
    variance = max(min(colour.variance, noise.variance), constants.LEAST_NOISE)
    excess = noise.excess * bool(noise.colour)
    return replace(window, noise=replace(noise, colour=colour, variance=variance, excess=excess))
