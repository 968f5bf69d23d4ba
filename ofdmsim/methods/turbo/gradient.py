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
from functools import cache
from typing import NamedTuple

import numpy as np

from ofdmsim.methods.turbo.model import Tile
from ofdmsim.methods.turbo.window import (
    CfoCorrection,
    Colour,
    Selection,
    SourceEstimate,
    Whitening,
    Window,
)
from ofdmsim.numerics.arrays import Array, ComplexArray, RealArray, power
from ofdmsim.numerics.linear_algebra import Operator


@dataclass(frozen=True)
class ChannelScores:
    """The gradient and Fisher information of a source's log-likelihood, after its CFO correction.

    With A the map from its spectra to the received subcarriers:

        gradient = A^H weighted_residual - correction
        Fisher information = A^H weights A

    In coloured noise that is only roughly so, with the floor's `precision` across the antennas.
    `weighting` then gives, for a tile, the true weights as an operator on (symbol, rx, bin).
    The arrays cover the `selection`'s active symbols.
    """

    selection: Selection
    symbols: ComplexArray  # m (symbol, stream, subcarrier)
    weighted_residual: ComplexArray  # W^H W e / s (symbol, rx, subcarrier)
    correction: ComplexArray | None  # W^H W H V / s (symbol, rx, stream, subcarrier), of term 0
    weights: RealArray  # eta / s (symbol, subcarrier)
    precision: Array | None = None  # (rx, rx)
    weighting: Callable[[Tile], Operator] | None = None

    def element_gradients(self, mask: RealArray | float = 1.0) -> ComplexArray:
        """g, in each element's own gains: (symbol, rx, stream, subcarrier). `mask` is 1 on data."""
        gradients = (self.weighted_residual * mask)[:, :, None] * self.symbols[:, None].conj()
        if self.correction is not None:
            gradients -= self.correction
        return np.asarray(gradients)


class Misfit(NamedTuple):
    """The residual's power on one source's subcarriers: (active symbol, subcarrier)."""

    power: RealArray  # the posterior mean of |y - H x|^2, at one whitened antenna
    expected: RealArray  # s
    known: RealArray  # 1 where no data arrive
    data: RealArray  # 1 where admitted data do
    information: RealArray  # eta (symbol,): its data's Fisher information, as a share of pilots'


def score(
    window: Window, source: SourceEstimate, signals: list[ComplexArray]
) -> tuple[ChannelScores, Misfit]:
    """One source's scores, with all the sources' `signals` cancelled."""
    from ofdmsim.methods.turbo.element_kernels import mean_power, weigh_data
    from ofdmsim.receiver.gradient_kernels import soft_correction

    symbols, chosen, colour = window.symbols, window.selection, window.noise.colour
    active, own, antennas = chosen.active, source.config.own, source.config.antennas
    excess, variance = window.noise.excess[active], predicted_noise(window, source)
    variance += window.on_data(window.noise.excess)
    weights = chosen.used / variance
    cfo, residual = source.cfo, window.residual(signals, source.cfo)
    if colour:
        cfo, whitening = cfo.common, colour.whitening[active]
        residual = window.converted(residual * chosen.used[:, None], source.cfo, cfo)
        residual = whitening.apply(residual)

    mean, data = np.ascontiguousarray(symbols.mean[active, antennas]), chosen.data * own
    misfit, correction, information = mean_power(residual), None, np.ones((2, len(mean)))
    if chosen.any_admitted:
        gains = whitening.apply(window.gains(cfo)) if colour else window.gains(cfo)
        streams, assumed = window.streams_of(source), window.detector_noise[active]
        correction, added = soft_correction(gains, symbols.covariance[active], streams)
        misfit += added
        uncertain = np.ascontiguousarray(symbols.variance[active, antennas])
        overstated, least = assumed / (assumed - excess), window.tuning.least_information
        least = window.tuning.least_among_aliases if window.inputs.has_aliases else least
        data_terms = residual, mean, uncertain, weights * data, misfit
        weigh_data(*data_terms, overstated, float(least), correction, information)

        if window.inputs.has_aliases and not window.inputs.coded:
            trust = _trust(added / variance, data, window)
            correction *= trust
            weights *= chosen.known + chosen.data * trust
    residual *= weights[:, None]
    weights *= chosen.known + chosen.data * information[1, :, None].astype(np.float32)
    scores = ChannelScores(chosen, mean, residual, correction, weights)
    return (
        _unwhitened(window, scores, colour, source.cfo) if colour else scores,
        Misfit(misfit, variance, chosen.known * own, data, information[0]),
    )


def _trust(doubts: RealArray, data: RealArray, window: Window) -> RealArray:
    """How far each subcarrier's data count, so that the estimate spreads out from the pilots.

    `doubts` is tr(H V H^H) / (rx s). Where s hides the constellation, that comes to 1 for each
    stream, and the data say nothing. Where the channel's error is large, all symbols share it, and
    their decisions are wrong alike. Counted in full, either would make a wrong channel certain.
    """
    tuning, waveform, used = window.tuning, window.inputs.waveform, data.any(axis=0)
    mean = (doubts * data).sum(axis=0) / np.maximum(data.sum(axis=0), 1)
    certainty = (1 - mean * window.rx / waveform.user_tx).clip(tuning.least_information, 1)
    trust = (certainty / certainty[used].max(initial=tuning.least_information)).clip(0, 1)
    if (profile := window.error_profile) is not None:
        errors, points = profile * window.errors.mean() + 1e-30, waveform.constellation.points
        harmless = tuning.safe_error * power(points[1:] - points[0]).min()
        limit = max(tuning.next_subcarriers * errors[used].min(initial=np.inf), harmless)
        trust *= np.minimum(1, limit / errors)
    return np.asarray(trust**tuning.trust_exponent, np.float32)


def predicted_noise(window: Window, source: SourceEstimate) -> RealArray:
    """s - xi (active symbol, subcarrier): noise, residual ICI, and on data the channel's error.

    The residual ICI iota is that of uncertain symbols, and of other sources' channel errors.
    """
    from ofdmsim.methods.turbo.element_kernels import add_leakage, spread_leakage

    symbols, chosen, colour, rx = window.symbols, window.selection, window.noise.colour, window.rx
    total = window.on_data(window.errors)
    total += np.float32(window.noise.variance)
    leaked = np.zeros(total.shape, np.float32)
    antenna_shares = (colour.precision.diagonal().real if colour else np.ones(rx)) / rx
    for other in window.sources:
        antennas, errors = other.config.antennas, other.fit.errors / other.config.streams
        leaks = np.ones(errors.shape[1])  # the share of each term that leaves its subcarrier
        leaks[0] = 0
        if other.config is not source.config:
            leaks[0] = np.mean(1 - np.sinc(other.cfo.offsets - source.cfo.offsets) ** 2)
            sent = power(symbols.mean[chosen.active, antennas]).sum(axis=1)
            leaked += sent * (errors[chosen.active] @ leaks)[:, None]
            total += sent * errors[chosen.active, :1] * (1 - leaks[0])
        shares = leaks[:, None] * antenna_shares
        variance = np.ascontiguousarray(symbols.variance[:, antennas])
        add_leakage(other.fit.spectra, shares, errors @ leaks, variance, chosen.numbers, leaked)
    spread_leakage(leaked, _ici_shares(window.tuning.ici_reach), total)
    return np.asarray(total)


def _unwhitened(
    window: Window, scores: ChannelScores, colour: Colour, cfo: CfoCorrection
) -> ChannelScores:
    """From the whitened antennas, at their common CFO, to the real ones at the source's own."""
    chosen, common, correction = scores.selection, cfo.common, scores.correction
    active, whitening, precision = chosen.active, colour.whitening[chosen.active], colour.precision
    residual = whitening.adjoint(scores.weighted_residual)
    if correction is not None:
        correction = common.gains_in(cfo, whitening.adjoint(correction), active)
    if common is not cfo:
        residual = window.converted(residual, common, cfo) * chosen.used[:, None]
        turns = cfo.middle_phasors * common.middle_phasors.conj()
        precision = precision * (turns.conj().T @ turns) / len(turns)

    def weighting(tile: Tile) -> Operator:
        own = Whitening(whitening.floor, tile.on_bins(whitening.local))
        weights = tile.on_bins(scores.weights)[:, None]
        short, used = replace(cfo, size=tile.shape.bins), weights > 0

        def weigh(signal: ComplexArray) -> ComplexArray:
            if common is cfo:
                return own.adjoint(own.apply(signal) * weights)
            signal = own.apply(short.convert_to(short.common, signal * used, active)) * weights
            return short.common.convert_to(short, own.adjoint(signal), active) * used

        return weigh

    weights = scores.weights * colour.relative_precision[active]
    return ChannelScores(
        chosen, scores.symbols, residual, correction, weights, precision, weighting
    )


@cache
def _ici_shares(reach: int) -> RealArray:
    """How a subcarrier's ICI is divided among its neighbours: as 1 / distance^2."""
    distances = np.arange(-reach, reach + 1)
    shares = (distances != 0) / np.maximum(distances**2, 1)
    return np.asarray(shares / shares.sum(), np.float32)
