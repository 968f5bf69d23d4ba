"""The gradient and the Fisher information of a channel's likelihood, with the data marginalised.

On a resource element whose symbols have the posterior mean m and covariance V, with the residual r
and the noise variance s, Fisher's identity gives the gradient

    g = (r m^H - H V) / s

It has mean zero at the true channel at any SNR, and its mean square is the element's Fisher
information. The correction H V applies only to term 0, a gain's mean over the symbol. The higher
terms are measured on the neighbouring subcarriers, whose noise is almost independent of this
element's m.
"""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, power
from ofdmsim.filtering.conjugate_gradients import Operator
from ofdmsim.inference.turbo.noise.covariance import Colour
from ofdmsim.inference.turbo.noise.level import Misfit
from ofdmsim.inference.turbo.smoother.likelihood import ChannelScores
from ofdmsim.inference.turbo.smoother.tiles import Tile
from ofdmsim.inference.turbo.source import SourceEstimate, Tuning
from ofdmsim.inference.turbo.window import Window

_LEAST_INFORMATION = 0.02  # as a share of pilots'; it bounds the size of a step
# How a subcarrier's ICI is divided among its neighbours: as 1 / distance^2.
_DISTANCES = np.arange(-6, 7)
_ICI_SHARES = (_DISTANCES != 0) / np.maximum(_DISTANCES**2, 1)
_ICI_SHARES = (_ICI_SHARES / _ICI_SHARES.sum()).astype(np.float32)


def score(
    window: Window, source: SourceEstimate, residual: ComplexArray
) -> tuple[ChannelScores, Misfit]:
    """One source's scores. `residual` (symbol, rx, sample) has all sources cancelled."""
    inputs, symbols, noise = window.inputs, window.symbols, window.noise
    colour = noise.colour
    admitted = inputs.data & symbols.admitted[:, None]
    variance = predicted_noise(window, source) + admitted * noise.excess[:, None].astype(np.float32)
    weights = (inputs.known | admitted) / variance
    tuning = source.tuning.common if colour else source.tuning
    residual = source.tuning.demodulate(residual)
    if colour:
        residual = source.tuning.convert_to(tuning, residual * (weights > 0)[:, None])
        residual = colour.whitener.apply(residual)

    mean, own = symbols.mean[:, source.config.antennas], source.config.own
    misfit, correction = power(residual).sum(axis=1, dtype=np.float32) / residual.shape[1], None
    information: RealArray = np.ones(len(mean))
    step_information = information
    if admitted.any():
        gains = colour.whitener.apply(window.gains(tuning)) if colour else window.gains(tuning)
        correction, information, step_information = _data_terms(
            window, source, gains, residual, weights * (admitted & own), misfit
        )

    residual *= weights[:, None]
    weights *= inputs.known + admitted * step_information[:, None].astype(np.float32)
    scores = ChannelScores(mean, residual, correction, weights, inputs.has_pilots & window.growing)
    return (
        _unwhitened(scores, colour, source.tuning) if colour else scores,
        Misfit(misfit, variance, inputs.known & own, admitted & own, information),
    )


def _unwhitened(scores: ChannelScores, colour: Colour, tuning: Tuning) -> ChannelScores:
    """From the whitened antennas, at their common tuning, to the real ones at the source's."""
    common, correction = tuning.common, scores.correction
    residual = common.convert_to(
        tuning, colour.whitener.apply(scores.weighted_residual, adjoint=True)
    )
    if correction is not None:
        correction = common.gains_in(tuning, colour.whitener.apply(correction, adjoint=True))
    turns = tuning.middle_phasors * common.middle_phasors.conj()

    def weighting(tile: Tile, symbols: IntArray | slice) -> Operator:
        whitener = colour.whitener.on(symbols, np.arange(tuning.size)[tile.bins])
        weights = scores.weights[symbols][:, None, tile.bins]
        short = replace(tuning, size=tile.shape.bins)

        def weigh(signal: ComplexArray) -> ComplexArray:
            converted = short.convert_to(short.common, signal * (weights > 0), symbols)
            weighted = whitener.apply(whitener.apply(converted) * weights, adjoint=True)
            return np.asarray(short.common.convert_to(short, weighted, symbols) * (weights > 0))

        return weigh

    return replace(
        scores,
        weighted_residual=residual * (scores.weights > 0)[:, None],
        correction=correction,
        weights=scores.weights * colour.relative_precision,
        precision=colour.precision * (turns.conj().T @ turns) / len(turns),
        weighting=weighting,
    )


def predicted_noise(window: Window, source: SourceEstimate) -> RealArray:
    """Noise, residual ICI, and on data the channel's error: (symbol, subcarrier)."""
    errors = (window.errors * window.symbols.admitted)[:, None].astype(np.float32)
    return np.asarray(
        window.noise.variance + _residual_ici(window, source) + window.inputs.data * errors
    )


def _data_terms(
    window: Window,
    source: SourceEstimate,
    gains: ComplexArray,
    residual: ComplexArray,
    weights: RealArray,
    misfit: RealArray,
) -> tuple[ComplexArray, RealArray, RealArray]:
    """The correction H V / s, and each symbol's information: as measured, and as used for a step.

    Both are shares of the information that pilots would give. The second is at most what EM would
    assume, whose step is always safe. tr(H V H^H) / rx is added to `misfit` in place.
    """
    from ofdmsim.inference.turbo.scoring_kernels import weigh_data

    symbols, antennas, span = window.symbols, source.config.antennas, window.inputs.waveform.span
    mean = np.ascontiguousarray(symbols.mean[:, antennas])
    correction = np.zeros((*residual.shape[:2], *mean.shape[1:]), np.complex64)
    squares = np.zeros(weights.shape, np.float32)
    weigh_data(
        np.ascontiguousarray(gains, np.complex64),
        np.ascontiguousarray(residual, np.complex64),
        mean,
        symbols.covariance,
        weights,
        (window.streams_of(source).start, span.start, span.stop),
        np.empty(weights.shape[1], np.complex64),
        (correction, squares, misfit),
    )
    if_known = np.vecdot(power(mean).sum(axis=1), weights).astype(float) + 1e-30
    # An overstated noise shrinks the gradients. Undo that, so that certain symbols count as pilots.
    level = np.vecdot(misfit, weights) / np.maximum((weights > 0).sum(axis=1), 1)
    level = np.clip(
        level * window.detector_noise / (window.detector_noise - window.noise.excess), 1e-9, 1
    )
    information = np.vecdot(squares, weights**2) / (residual.shape[1] * if_known * level)
    most = 1 + np.vecdot(symbols.variance[:, antennas].sum(axis=1), weights) / if_known
    step_information = np.clip(information, _LEAST_INFORMATION, most)
    return correction, np.minimum(information, 1), step_information


def _residual_ici(window: Window, source: SourceEstimate) -> RealArray:
    """The ICI of uncertain symbols, and other sources' errors: (symbol, subcarrier)."""
    from ofdmsim.inference.turbo.scoring_kernels import add_leakage, spread_leakage

    symbols, colour, rx = window.symbols, window.noise.colour, window.samples.shape[1]
    leaked, total = np.zeros((2, *window.inputs.data.shape), np.float32)
    shares = (colour.precision.diagonal().real if colour else np.ones(rx)) / rx
    for other in window.sources:
        antennas, errors = other.config.antennas, other.fit.errors / other.config.streams
        leaks = np.ones(errors.shape[1])  # the share of each term that leaves its subcarrier
        leaks[0] = 0
        if other.config is not source.config:
            leaks[0] = np.mean(1 - np.sinc(other.tuning.offsets - source.tuning.offsets) ** 2)
            sent = power(symbols.mean[:, antennas]).sum(axis=1)
            leaked += sent * (errors @ leaks)[:, None]
            total += sent * errors[:, :1] * (1 - leaks[0])
        add_leakage(
            other.fit.spectra.astype(np.complex64, copy=False),
            np.outer(shares, leaks).astype(np.float32),
            (errors @ leaks).astype(np.float32),
            np.ascontiguousarray(symbols.variance[:, antennas]),
            leaked,
        )
    spread_leakage(leaked, _ICI_SHARES, total)
    return np.asarray(total)
