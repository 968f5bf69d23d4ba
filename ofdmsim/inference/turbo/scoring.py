"""The gradient and the Fisher information of a channel's likelihood, with the data summed out.

On a resource element with the posterior mean m and covariance V, the residual r and the noise
variance s, the gradient is

    g = (r m^H - H V) / s

It has mean zero at the true channel at any SNR, and its mean square is the information that the
element holds. H V acts only on a gain's mean over the symbol: the higher terms are seen on the
neighbouring subcarriers, whose noise an element's own mean hardly depends on.
"""

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.noise.level import Misfit
from ofdmsim.inference.turbo.smoother.information import Scores
from ofdmsim.inference.turbo.source import Source
from ofdmsim.inference.turbo.window import Window

_LEAST_INFORMATION = 0.02
_DISTANCES = np.arange(-6, 7)
_ICI_SHARES = (_DISTANCES != 0) / np.maximum(_DISTANCES**2, 1)
_ICI_SHARES /= _ICI_SHARES.sum()


def score(window: Window, source: Source, residual: ComplexArray) -> tuple[Scores, Misfit]:
    """`residual` (symbol, rx, sample) is what all the sources leave of the samples."""
    given, symbols, noise, colour = window.given, window.symbols, window.noise, window.noise.colour
    taken = given.data & symbols.admitted[:, None]
    variance = predicted_noise(window, source) + taken * noise.excess[:, None].astype(np.float32)
    weights = (given.known | taken) / variance
    tuning = source.tuning.common if colour else source.tuning
    residual = source.tuning.demodulate(residual)
    if colour:
        residual = source.tuning.seen_in(tuning, residual * (weights > 0)[:, None])
        residual = colour.whitener.apply(residual)

    mean, correction = symbols.mean[:, source.sender.antennas], None
    misfit = power(residual).sum(axis=1) / residual.shape[1]
    information = curvature = np.ones(len(mean))
    if taken.any():
        gains = colour.whitener.apply(window.gains(tuning)) if colour else window.gains(tuning)
        correction = _times_covariance(gains, symbols.covariance)
        hidden = (correction * gains.conj()).real.sum(axis=(1, 2)) / residual.shape[1]
        correction = correction[:, :, window.streams_of(source)]
        own = weights * (taken & source.sender.own)
        slopes = residual[:, :, None] * mean.conj()[:, None] - correction
        undecided = symbols.variance[:, source.sender.antennas]
        information, curvature = _information(slopes, mean, undecided, hidden, own)
        correction *= own[:, None, None]
        # Data that the channel was fitted to lie closer to it than new data would.
        claimed = noise.variance + window.errors
        closer = constants.CLOSER*(symbols.ages > 1) * information * (claimed - noise.variance**2 / claimed)
        misfit += hidden + taken * closer[:, None].astype(np.float32)

    residual *= weights[:, None]
    weights *= given.known + taken * curvature[:, None].astype(np.float32)
    precision = None
    if colour:
        residual = tuning.seen_in(source.tuning, colour.whitener.apply(residual, adjoint=True))
        residual *= (weights > 0)[:, None]
        if correction is not None:
            correction = colour.whitener.apply(correction, adjoint=True)
            correction = tuning.gains_in(source.tuning, correction)
        turns = source.tuning.middles * tuning.middles.conj()
        precision = colour.precision * (turns.conj().T @ turns) / len(turns)
        weights *= colour.strengths
    own = source.sender.own
    return (
        Scores(mean, residual, correction, weights, precision, given.has_pilots),
        Misfit(misfit, variance, given.known & own, taken & own, information),
    )


def predicted_noise(window: Window, source: Source) -> RealArray:
    """On each element (symbol, subcarrier): noise, unresolved ICI, and on data the channel's error."""
    errors = (window.errors * window.symbols.admitted)[:, None].astype(np.float32)
    return np.asarray(window.noise.variance + _unresolved_ici(window, source) + window.given.data * errors)


def _times_covariance(gains: ComplexArray, covariance: ComplexArray) -> ComplexArray:
    """H V, for gains (symbol, rx, stream, subcarrier)."""
    product = gains[:, :, :1] * covariance[:, None, 0]
    for stream in range(1, gains.shape[2]):
        product += gains[:, :, stream, None] * covariance[:, None, stream]
    return product


def _information(
    slopes: ComplexArray,
    mean: ComplexArray,
    variance: RealArray,
    hidden: RealArray,
    weights: RealArray,
) -> tuple[RealArray, RealArray]:
    """What each symbol's data hold, as a share of what pilots would; and the share for a step.

    The latter is never above that of a step of EM, which is always safe.
    """
    if_known = np.vecdot(power(mean).sum(axis=1), weights).astype(float) + 1e-30
    measured = np.vecdot(power(slopes).sum(axis=(1, 2)), weights**2) / slopes.shape[1] / if_known
    # Where the noise is overstated the slopes are small, but sure decisions are still pilots.
    sure = 1 - np.vecdot(hidden, weights) / np.maximum((weights > 0).sum(axis=1), 1)
    information = np.maximum(measured, sure*constants.SURE)
    most = 1 + np.vecdot(variance.sum(axis=1), weights) / if_known
    curvature = np.clip(information / constants.DAMPING, _LEAST_INFORMATION, most)
    return np.minimum(information, 1), curvature


def _unresolved_ici(window: Window, source: Source) -> RealArray:
    """What uncertain symbols leak, and other sources' errors add: (symbol, subcarrier)."""
    symbols, colour = window.symbols, window.noise.colour
    leaked, direct = np.zeros((2, *window.given.data.shape), np.float32)
    rx = window.samples.shape[1]
    shares = (colour.precision.diagonal().real if colour else np.ones(rx)).astype(np.float32) / rx

    def over_antennas(energies: RealArray) -> RealArray:
        flat = shares @ energies.reshape(len(energies), rx, -1)
        return np.asarray(flat.reshape(len(energies), *energies.shape[2:]))

    for other in window.sources:
        spectra, antennas = other.fit.spectra, other.sender.antennas
        errors = (other.fit.errors / other.sender.streams).astype(np.float32)
        apart = float(np.mean(1 - np.sinc(other.tuning.offsets - source.tuning.offsets) ** 2))
        unseen = apart * errors[:, :1] + errors[:, 1:].sum(axis=1, keepdims=True)
        seen = over_antennas(power(spectra[:, :, :, 1:])).sum(axis=2)
        if other.sender is not source.sender:
            seen += apart * over_antennas(power(spectra[:, :, :, 0]))
            sent = power(symbols.mean[:, antennas]).sum(axis=1)
            leaked += sent * unseen
            direct += sent * errors[:, :1] * (1 - apart)
        leaked += ((seen + unseen[..., None]) * symbols.variance[:, antennas]).sum(axis=1)
    return np.asarray(scipy.ndimage.convolve1d(leaked, _ICI_SHARES, mode="wrap") + direct)
