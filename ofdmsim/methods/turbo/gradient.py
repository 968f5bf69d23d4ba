"""Likelihood gradient: a channel's score and Fisher information, with the data marginalised.

On a resource element whose symbols have the posterior mean m and covariance V, with the residual e,
Fisher's identity gives

    g = W^H W (e m^H - H V) / s,    s = sigma^2 + iota + epsilon + xi

Here s is the noise, the residual ICI, and on data the channel's error and the excess noise.
g has mean zero at the true channel at any SNR, and its mean square is the element's Fisher
information. The correction H V applies only to term 0, a gain's mean over the symbol. The higher
terms are measured on the neighbouring subcarriers, whose noise is almost independent of this
element's m.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ofdmsim.methods.turbo.model import CfoCorrection, Colour, SourceEstimate, Tile, Window
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, power
from ofdmsim.numerics.linear_algebra import Operator


@dataclass(frozen=True)
class ChannelScores:
    """The gradient and Fisher information of a source's log-likelihood, after its CFO correction.

    With A the map from its spectra to the received subcarriers:

        gradient = A^H weighted_residual - correction
        Fisher information = A^H weights A

    In coloured noise that is only roughly so, with the floor's `precision` across the antennas.
    `weighting` then gives, for a tile, the true weights as an operator on (symbol, rx, bin).
    """

    symbols: ComplexArray  # m (symbol, stream, subcarrier)
    weighted_residual: ComplexArray  # W^H W e / s (symbol, rx, subcarrier)
    correction: ComplexArray | None  # W^H W H V / s (symbol, rx, stream, subcarrier), of term 0
    weights: RealArray  # eta / s (symbol, subcarrier)
    needs_exact: BoolArray  # (symbol,): pilots that still predict others need exact Gram matrices
    precision: Array | None = None  # (rx, rx)
    weighting: Callable[[Tile, IntArray | slice], Operator] | None = None  # for some symbols

    @cached_property
    def active(self) -> IntArray | slice:
        """The symbols that hold any information."""
        active = self.weights.any(axis=1)
        return slice(None) if active.all() or not active.any() else np.flatnonzero(active)

    def element_gradients(self) -> ComplexArray:
        """g, in each resource element's own gains: (symbol, rx, stream, subcarrier)."""
        gradients = self.weighted_residual[:, :, None] * self.symbols[:, None].conj()
        return np.asarray(gradients if self.correction is None else gradients - self.correction)


@dataclass(frozen=True)
class Misfit:
    """The residual's power on one source's subcarriers. Arrays are (symbol, subcarrier)."""

    power: RealArray  # the posterior mean of |y - H x|^2, at one whitened antenna
    expected: RealArray  # s
    known: BoolArray  # where no data arrive
    admitted: BoolArray  # where admitted data do
    information: RealArray  # eta (symbol,): its data's Fisher information, as a share of pilots'


def score(
    window: Window, source: SourceEstimate, residual: ComplexArray
) -> tuple[ChannelScores, Misfit]:
    """One source's scores. `residual` (symbol, rx, sample) has all sources cancelled."""
    inputs, symbols, noise = window.inputs, window.symbols, window.noise
    colour = noise.colour
    admitted = inputs.data & symbols.admitted[:, None]
    variance = predicted_noise(window, source) + admitted * noise.excess[:, None].astype(np.float32)
    weights = (inputs.known | admitted) / variance
    cfo = source.cfo.common if colour else source.cfo
    residual = source.cfo.demodulate(residual)
    if colour:
        residual = source.cfo.convert_to(cfo, residual * (weights > 0)[:, None])
        residual = colour.whitener.apply(residual)

    mean, own = symbols.mean[:, source.config.antennas], source.config.own
    misfit, correction = power(residual).sum(axis=1, dtype=np.float32) / residual.shape[1], None
    information: RealArray = np.ones(len(mean))
    step_information = information
    if admitted.any():
        gains = colour.whitener.apply(window.gains(cfo)) if colour else window.gains(cfo)
        correction, information, step_information = _data_terms(
            window, source, gains, residual, weights * (admitted & own), misfit
        )

    residual *= weights[:, None]
    weights *= inputs.known + admitted * step_information[:, None].astype(np.float32)
    scores = ChannelScores(mean, residual, correction, weights, inputs.has_pilots & window.growing)
    return (
        _unwhitened(scores, colour, source.cfo) if colour else scores,
        Misfit(misfit, variance, inputs.known & own, admitted & own, information),
    )


def predicted_noise(window: Window, source: SourceEstimate) -> RealArray:
    """s - xi (symbol, subcarrier): noise, residual ICI, and on data the channel's error."""
    errors = (window.errors * window.symbols.admitted)[:, None].astype(np.float32)
    return np.asarray(
        window.noise.variance + _residual_ici(window, source) + window.inputs.data * errors
    )


def _residual_ici(window: Window, source: SourceEstimate) -> RealArray:
    """iota (symbol, subcarrier): the ICI of uncertain symbols, and other sources' errors."""
    from ofdmsim.methods.turbo.element_kernels import add_leakage, spread_leakage

    symbols, colour, rx = window.symbols, window.noise.colour, window.samples.shape[1]
    leaked, total = np.zeros((2, *window.inputs.data.shape), np.float32)
    shares = (colour.precision.diagonal().real if colour else np.ones(rx)) / rx
    for other in window.sources:
        antennas, errors = other.config.antennas, other.fit.errors / other.config.streams
        leaks = np.ones(errors.shape[1])  # the share of each term that leaves its subcarrier
        leaks[0] = 0
        if other.config is not source.config:
            leaks[0] = np.mean(1 - np.sinc(other.cfo.offsets - source.cfo.offsets) ** 2)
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
    spread_leakage(leaked, _ici_shares(window.tuning.ici_reach), total)
    return np.asarray(total)


def _data_terms(
    window: Window,
    source: SourceEstimate,
    gains: ComplexArray,
    residual: ComplexArray,
    weights: RealArray,
    misfit: RealArray,
) -> tuple[ComplexArray, RealArray, RealArray]:
    """The correction H V / s, and each symbol's eta: as measured, and as used for a step.

    Both are shares of the information that pilots would give. The second is at most what EM would
    assume, whose step is always safe. tr(H V H^H) / rx is added to `misfit` in place.
    """
    from ofdmsim.receiver.gradient_kernels import soft_correction, weigh_correction

    symbols, antennas, span = window.symbols, source.config.antennas, window.inputs.waveform.span
    mean, squares = np.ascontiguousarray(symbols.mean[:, antennas]), np.zeros_like(misfit)
    gains, residual = (np.ascontiguousarray(own, np.complex64) for own in (gains, residual))
    correction, added = soft_correction(gains, symbols.covariance, window.streams_of(source), span)
    weigh_correction(residual, mean, weights, correction, squares)
    misfit += added
    if_known = np.vecdot(power(mean).sum(axis=1), weights).astype(float) + 1e-30
    # An overstated noise shrinks the gradients. Undo that, so that certain symbols count as pilots.
    level = np.vecdot(misfit, weights) / np.maximum((weights > 0).sum(axis=1), 1)
    level = np.clip(
        level * window.detector_noise / (window.detector_noise - window.noise.excess), 1e-9, 1
    )
    information = np.vecdot(squares, weights**2) / (residual.shape[1] * if_known * level)
    most = 1 + np.vecdot(symbols.variance[:, antennas].sum(axis=1), weights) / if_known
    step_information = np.clip(information, window.tuning.least_information, most)
    return correction, np.minimum(information, 1), step_information


def _unwhitened(scores: ChannelScores, colour: Colour, cfo: CfoCorrection) -> ChannelScores:
    """From the whitened antennas, at their common CFO, to the real ones at the source's own."""
    common, correction = cfo.common, scores.correction
    residual = common.convert_to(cfo, colour.whitener.apply(scores.weighted_residual, adjoint=True))
    if correction is not None:
        correction = common.gains_in(cfo, colour.whitener.apply(correction, adjoint=True))
    turns = cfo.middle_phasors * common.middle_phasors.conj()

    def weighting(tile: Tile, symbols: IntArray | slice) -> Operator:
        whitener = colour.whitener.on(symbols, np.arange(cfo.size)[tile.bins])
        weights = scores.weights[symbols][:, None, tile.bins]
        short = replace(cfo, size=tile.shape.bins)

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


@cache
def _ici_shares(reach: int) -> RealArray:
    """How a subcarrier's ICI is divided among its neighbours: as 1 / distance^2."""
    distances = np.arange(-reach, reach + 1)
    shares = (distances != 0) / np.maximum(distances**2, 1)
    return np.asarray(shares / shares.sum(), np.float32)
