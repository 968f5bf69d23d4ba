"""A frame's estimated channel as a tapped delay line, without its timing and carrier offsets."""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.offline.reception import Reception
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import cfo_ramp, delay_signatures, phase_ramp

_TAPS_PER_RESOLUTION = 2
_EARLIEST, _LATEST = -0.25, 1.25  # in prefixes, from the receiver's window
_REWEIGHTINGS = 12
_LEAST_ERROR = 1e-4  # over the channel's power: a closer fit needs taps that cancel each other
_BEFORE_FIRST = 1e-3  # the share of the power that may be left out ahead of the first tap


@dataclass(frozen=True)
class MeasuredChannel:
    gains: ComplexArray  # (rx, tx, tap, time): at the start of each symbol, and the frame's end
    band_power: float  # of a link, on the signal's subcarriers
    error: float  # the mean squared error there, over that power


def tap_delays(waveform: Waveform) -> RealArray:
    """In samples. A frame's first tap is its earliest path."""
    spacing = waveform.subcarriers / (np.ptp(waveform.band) + 1) / _TAPS_PER_RESOLUTION
    count = int((_LATEST - _EARLIEST) * waveform.cyclic_prefix / spacing) + 2
    return np.asarray(spacing * np.arange(count))


def measure_channel(reception: Reception) -> MeasuredChannel:
    waveform, estimate = reception.found.format.waveform, reception.estimate
    response, middle = estimate.channel.response(), waveform.subcarriers // 2
    at_middle = cfo_ramp(response.cfo[0], waveform.subcarriers)[..., middle, None]
    seen = response.basis[:, middle] @ response.spectra[0][..., waveform.band] * at_middle
    seen *= phase_ramp(-reception.residual_cfo, waveform.symbols)[:, None, None, None]
    level = float(power(seen).mean())
    stated = 0.0 if estimate.error_variance is None else np.mean(estimate.error_variance)
    error = float(stated) / waveform.tx / level
    rows = seen.reshape(-1, len(waveform.band)) / np.sqrt(level)
    taps, misfit = _sparse_taps(rows, waveform, max(error, _LEAST_ERROR))
    taps = taps.reshape(*seen.shape[:3], -1) * np.sqrt(level) * reception.scale
    middles = (
        np.arange(waveform.symbols) + (waveform.cyclic_prefix + middle) / waveform.symbol_samples
    )
    spline = scipy.interpolate.make_interp_spline(middles, taps, min(3, waveform.symbols - 1))
    gains = np.moveaxis(spline(np.arange(waveform.symbols + 1)), 0, -1)
    return MeasuredChannel(gains.astype(np.complex64), level * reception.scale**2, error + misfit)


def _sparse_taps(
    rows: ComplexArray, waveform: Waveform, noise: float
) -> tuple[ComplexArray, float]:
    """Fit taps (row, tap) to responses (row, subcarrier) of power 1; also the residual power.

    The taps are closer than the band resolves, so the fit is underdetermined. Reweighting by their
    powers (FOCUSS) gathers each path on a few taps, so that the delay profile has no sidelobes.
    """
    delays = tap_delays(waveform) + _EARLIEST * waveform.cyclic_prefix
    shapes = delay_signatures(delays, waveform.subcarriers)[:, waveform.band]
    matched, gram = rows @ hermitian(shapes), shapes @ hermitian(shapes)

    def fit(powers: RealArray, kept: IntArray) -> ComplexArray:
        ridge = np.diag(noise / (powers[kept] + 1e-12))
        return np.asarray(matched[:, kept] @ np.linalg.inv(gram[np.ix_(kept, kept)] + ridge))

    powers, every = np.full(len(delays), 1 / len(delays)), np.arange(len(delays))
    for _ in range(_REWEIGHTINGS):
        powers = power(fit(powers, every)).mean(axis=0)
    kept = every[np.cumsum(powers) > _BEFORE_FIRST * powers.sum()]
    taps = fit(powers, kept)
    misfit = float(power(rows - taps @ shapes[kept]).mean())
    return np.pad(taps, [(0, 0), (0, kept[0])]), misfit
