"""The conventional estimators of packets (docs/wifi.md) and of OTFS (docs/waveforms.md).

For `preamble` and `decision_directed` one antenna sends on each subcarrier, so a resource element
measures one gain: y = h x + noise. `threshold` reads the response to an embedded impulse.
"""

from typing import ClassVar

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import to_subcarriers
from ofdmsim.link.spreading import Otfs
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, IntArray, RealArray, power
from ofdmsim.numerics.bases import interpolation_nodes, polynomials
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.pilots import leading_modes
from ofdmsim.receiver.records import Detector, Estimate, Observation, Snapshot

_TERMS = 3  # of the polynomials over a symbol, in `threshold`


def require_training(name: str, model: Model) -> None:
    if model.waveform.user_tx > 1:
        raise SettingError(
            f"estimator '{name}' cannot separate several antennas on a subcarrier; use 'lmmse'"
        )
    if not model.waveform.training_symbols:
        raise SettingError(
            f"estimator '{name}' needs a frame that begins with fully known symbols, as with "
            "`wifi` or frame.training_symbols; use 'lmmse'"
        )
    if (pattern := model.waveform.pattern) and pattern.symbols is not None:
        silent = pattern.known & (pattern.symbols[0] == 0)
        if silent[: model.waveform.training_symbols].all(axis=0).any():
            raise SettingError(
                f"estimator '{name}' needs training on every subcarrier, and this frame's leaves "
                "some empty; use 'ls' or 'lmmse'"
            )


def preamble_length(observation: Observation) -> int:
    """The training symbols. With `data_aided`, as many as it takes to cover every subcarrier."""
    first_sent = observation.symbols.any(axis=2).argmax(axis=1)
    return max(observation.model.waveform.training_symbols, int(first_sent.max()) + 1)


def as_channel(observation: Observation, response: ComplexArray) -> Channel:
    """From (trial, symbol, rx, subcarrier): each subcarrier's gain goes to its owner's link."""
    occupied = observation.model.waveform.occupied(observation.owner)
    return Channel.from_frequency_response(response[..., None, :] * occupied[:, None, None])


def training_estimate(
    observation: Observation, elements: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """Least squares on each subcarrier (trial, rx, subcarrier), and the energy behind it."""
    training = slice(preamble_length(observation))
    symbols = observation.symbols[:, training].sum(axis=2, keepdims=True)
    energy = power(symbols).sum(axis=1)
    return (elements[:, training] * symbols.conj()).sum(axis=1) / np.maximum(energy, 1e-12), energy


def with_pilot_phase(
    observation: Observation, response: ComplexArray, elements: ComplexArray, symbols: slice
) -> ComplexArray:
    """A response, corrected for the common phase error of each user's pilots in these symbols.

    It and `elements` are (trial, symbol, rx, subcarrier). The receive antennas share the phase.
    """
    matched = (elements[:, symbols] * response.conj()).sum(axis=2, keepdims=True)
    turns = np.exp(1j * np.angle((matched * observation.symbols[:, symbols].conj()).sum(axis=-1)))
    occupied = observation.model.waveform.occupied(observation.owner)
    return np.asarray(response * (turns @ occupied)[:, :, None])


class Preamble(Estimator):
    """The training symbols' estimate on each subcarrier, turned by each symbol's pilots."""

    ignores_cfo: ClassVar[bool] = True
    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        require_training("preamble", model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, elements = observation.model, to_subcarriers(observation.received)
        response, _ = training_estimate(observation, elements)
        turned = with_pilot_phase(observation, response[:, None], elements, slice(None))
        error = model.noise_variance / preamble_length(observation)
        return Estimate(as_channel(observation, turned), error_variance=error)


class DecisionDirected(Estimator):
    """From the training on, averages each symbol's hard decisions over time and frequency."""

    ignores_cfo: ClassVar[bool] = True
    estimated_parts: ClassVar[tuple[str, ...]] = ()

    memory: float = Field(0.5, ge=0, le=1)
    """The weight that earlier symbols keep from one symbol to the next."""

    def check(self, model: Model) -> None:
        require_training("decision_directed", model)
        if model.waveform.user_subcarriers < len(model.waveform.band):
            raise SettingError("estimator 'decision_directed' needs one user who fills the band")

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, elements = observation.model, to_subcarriers(observation.received)
        modes, training = leading_modes(model), preamble_length(observation)
        # Wiener's filter across the band, for as many symbols as the average holds.
        averaged = max(training, min((1 + self.memory) / (1.001 - self.memory), len(elements[0])))
        mode_noise = model.noise_variance / (averaged * len(model.waveform.band))
        weights = modes.powers / (modes.powers + mode_noise / model.tx_powers[0])
        analysis = modes.signatures.T.conj() * weights / len(model.waveform.band)
        noise = model.noise_variance + mode_noise * weights.sum()

        # The average (trial, 1, rx, subcarrier), and the energy of the symbols behind it.
        response, energy = (part[:, None] for part in training_estimate(observation, elements))
        predicted = []
        for k in range(model.waveform.symbols):
            now, smooth = slice(k, k + 1), response @ analysis @ modes.signatures
            response = with_pilot_phase(observation, smooth, elements, now)
            predicted.append(response)  # to detect by: this symbol's decisions have not biased it
            if k < training:
                continue
            symbols = observation.symbols[:, now]
            if detector and observation.data[:, k].any():
                channel = as_channel(observation, response)
                snapshot = Snapshot.of(observation, now, channel.response(), noise)
                symbols = detector.detect(snapshot).symbols[:, None]
            energy = self.memory * energy + power(symbols)
            innovation = (elements[:, now] - response * symbols) * symbols.conj()
            response = response + innovation / np.maximum(energy, 1e-12)
        channel = as_channel(observation, np.concatenate(predicted, axis=1))
        return Estimate(channel, error_variance=noise - model.noise_variance)


class Threshold(Estimator):
    """Keeps the delay-Doppler bins behind the embedded pilot that stand out of the noise."""

    default_detector: ClassVar[str] = "soft_ic"
    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False
    reads_grid_pilots: ClassVar[bool] = False
    reads_pilots_alone: ClassVar[bool] = False

    sigmas: float = Field(3.0, ge=0, le=100)
    """A bin is kept if it exceeds so many standard deviations of the noise."""

    def check(self, model: Model) -> None:
        if model.waveform.embedded_pilot is None:
            raise SettingError("estimator 'threshold' needs frame.embedded_pilot", "estimator")
        if model.waveform.training_symbols:
            raise SettingError("'threshold' reads only its pilot, and not the data", "data_aided")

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
