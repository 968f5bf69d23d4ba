"""OTFS's usual estimator: the response to an embedded impulse (docs/waveforms.md)."""

from typing import ClassVar

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, IntArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.bases import interpolation_nodes, polynomials
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import to_subcarriers
from ofdmsim.waveform.spreading import Otfs

_TERMS = 3  # polynomials over a symbol


class Threshold(Estimator):
    """Keeps the delay-Doppler bins behind the embedded pilot that stand out of the noise."""

    default_detector: ClassVar[str] = "soft_ic"
    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False
    reads_grid_pilots: ClassVar[bool] = False

    sigmas: float = Field(3.0, ge=0, le=100)
    """A bin is kept if it exceeds so many standard deviations of the noise."""

    def check(self, model: Model) -> None:
        if model.waveform.embedded_pilot is None:
            raise SettingError("estimator 'threshold' needs frame.embedded_pilot", "estimator")
        if model.waveform.training_symbols:
            raise SettingError("'threshold' reads only its pilot, and not the data", "data_aided")

    def idle_options(self, usage: Usage) -> Idle:
        yield DOPPLER, "estimator 'threshold' reads all Doppler bins"

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        assert waveform.embedded_pilot is not None
        taps = waveform.tx * (waveform.embedded_pilot.guard + 1) * _TERMS
        return COMPLEX_BYTES * waveform.symbols * model.rx * (2 * waveform.subcarriers + taps)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        assert waveform.embedded_pilot is not None
        pilot, size = waveform.embedded_pilot, waveform.user_subcarriers
        own, lags = waveform.filled(), _lags(model, pilot.guard)
        bins = pilot.delay_bins(waveform.tx, size)[:, None] + lags  # (tx, lag)
        noise, missed = _disturbance(model, bins, lags)
        elements = to_subcarriers(observation.received)[..., own].swapaxes(0, 1)
        received = Otfs().despread(elements)[..., bins]  # (Doppler bin, trial, rx, tx, lag)
        kept = power(received) > self.sigmas**2 * noise
        taps = scipy.fft.ifft(received * kept, axis=0, norm="forward") / np.sqrt(pilot.energy)
        signatures = np.zeros((len(lags), waveform.subcarriers), complex)
        signatures[:, own] = np.exp(-2j * np.pi * np.outer(lags, np.arange(size)) / size)
        gains = _within_symbols(taps, bins * waveform.subcarriers / size, waveform)
        # A kept bin errs by its noise, and the others by what they held above theirs.
        errors = np.where(kept, noise, power(received) - noise).sum(axis=(0, 3, 4)).mean(axis=1)
        errors = np.maximum(errors, 0) / pilot.energy + missed
        basis = polynomials(gains.shape[-1], waveform.subcarriers)
        return Estimate(
            Channel(gains, basis, np.zeros(gains.shape[:4]), signatures),
            error_variance=np.repeat(errors[:, None], waveform.symbols, axis=1),
        )


def _lags(model: Model, guard: int) -> IntArray:
    """A guard that is longer than the profile also takes in the paths' precursors."""
    delays = _delays_in_bins(model)
    first = round((delays.min() + delays.max() - guard) / 2)
    return np.arange(guard + 1) + min(0, max(first, -guard))


def _delays_in_bins(model: Model) -> RealArray:
    return model.profile.delays * model.waveform.user_subcarriers / model.waveform.subcarriers


def _disturbance(model: Model, bins: IntArray, lags: IntArray) -> tuple[RealArray, float]:
    """The noise and the data's leakage on each bin, and the channel's power at other lags.

    A path between two delay bins reaches all of them, by Dirichlet's kernel.
    """
    waveform, size = model.waveform, model.waveform.user_subcarriers
    turns = np.exp(-2j * np.pi * np.outer(_delays_in_bins(model), np.arange(size)) / size)
    by_lag = model.tx_powers.sum() * model.profile.powers @ power(scipy.fft.ifft(turns))
    data = np.flatnonzero(~waveform.known[0, 0])
    leakage = by_lag[(bins[..., None] - data) % size].sum(axis=-1)
    return model.noise_variance + leakage, max(0.0, float(by_lag.sum() - by_lag[lags].sum()))


def _within_symbols(taps: ComplexArray, instants: RealArray, waveform: Waveform) -> ComplexArray:
    """Polynomials (trial, symbol, rx, tx, lag, term), from a spline through each tap's samples.

    `taps` is (symbol, trial, rx, tx, lag), each taken at the sample `instants` (tx, lag).
    """
    if waveform.symbols == 1:
        return np.asarray(taps.swapaxes(0, 1)[..., None])
    nodes, to_terms = interpolation_nodes(min(_TERMS, waveform.subcarriers), waveform.subcarriers)
    symbols = np.arange(waveform.symbols)
    gains = np.empty((*taps.swapaxes(0, 1).shape, to_terms.shape[1]), complex)
    for (tx, lag), instant in np.ndenumerate(instants):
        spline = scipy.interpolate.CubicSpline(symbols, taps[..., tx, lag], bc_type="natural")
        at_nodes = spline(symbols[:, None] + (nodes - instant) / waveform.symbol_samples)
        gains[..., tx, lag, :] = np.einsum("kqbr,qj->bkrj", at_nodes, to_terms)
    return gains


ESTIMATOR = Threshold
