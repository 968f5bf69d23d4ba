"""The uplink's state and measurement, and the receiver that runs a filter on them.

Kim, Pun and Iltis, IEEE Trans. Commun. 2010; docs/methods/ofdma.md. Each receive antenna is a
problem of its own. There, a source is the transmit antennas that arrive with one offset: a user, in
the paper. Its state is the real form of (h, nu), where the taps h run over (tx, path) and hold the
oscillator's phase at the symbol's start:

    h_k = rho exp(j theta nu_(k-1)) h_(k-1) + u_k,    nu_k = a nu_(k-1) + v_k

rho is the fading's memory, theta the phase step and a the drift's memory. The offset's imaginary
part has no variance. It stays zero, and only keeps the algebra regular.
"""

from dataclasses import dataclass, replace
from typing import Generic, Protocol

import numpy as np

from ofdmsim.channel.model import Channel, Model, Response
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import cfo_ramp, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power, transform
from ofdmsim.numerics.filtering import Gaussian, Information
from ofdmsim.numerics.linear_algebra import (
    complex_vector,
    real_matrix,
    real_vector,
)
from ofdmsim.receiver.bem import band_power
from ofdmsim.receiver.detectors.soft_output import direct_gains, leaked_power
from ofdmsim.receiver.offset_search import cfo_limit, offsets_per_antenna
from ofdmsim.receiver.pilots import require_known_symbols, symbol_mean
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot
from ofdmsim.receiver.tracking import State, first_known_symbol, track

TAPS, OFFSET = slice(0, -2), -2  # within a source's state
MAX_STATES = 4096
SETTLING_SYMBOLS = 3


def dimensions(model: Model) -> tuple[int, int]:
    """The sources at a receive antenna, and the complex taps of each."""
    waveform = model.waveform
    sources = offsets_per_antenna(model) or waveform.users
    return sources, waveform.tx // sources * model.profile.paths


class UplinkModel:
    """The state's prior and its dynamics. Beliefs have the axes (trial, rx, source, state)."""

    def __init__(
        self,
        model: Model,
        cfo_range: float | None = None,
        drift_variance: float | None = None,
        *,
        as_published: bool | None = None,
    ) -> None:
        """The paper's filters take the accumulated phase as exact, and allow for no model error."""
        self.as_published = as_published
        waveform, oscillator = model.waveform, model.oscillator
        samples, fading = waveform.subcarriers, symbol_mean(model)
        self.model, self.signatures, self.basis = model, model.signatures, np.ones((1, samples))
        self.sources, self.taps = dimensions(model)
        self.tap_powers = model.path_powers.reshape(self.sources, self.taps)
        # The taps are means over a symbol; what the gains do within it counts as noise.
        missed = 0.0 if as_published else fading.residual
        self.noise_variance = model.noise_variance + missed * band_power(model)
        band = self.signatures[:, waveform.band]
        overlaps = band.conj() @ band.T / band.shape[1]
        self._overlaps = real_matrix(np.kron(np.eye(waveform.tx // self.sources), overlaps))
        self.cfo_range = self.drift_variance = 0.0
        if oscillator.sharing != "none":
            self.cfo_range = cfo_limit("uplink", model, cfo_range)
            self.drift_variance = drift_variance or oscillator.drift_variance
        self.drift_memory = oscillator.drift_memory  # a
        self._memory = fading.dynamics.transition.item()  # rho
        self._phase_step = oscillator.phase_step(waveform)  # theta
        innovation = max(0.0, fading.dynamics.noise.item()) * self.tap_powers
        self.process_covariance = _covariance(innovation, self.drift_variance)

    def true_prior(self, trials: int) -> Gaussian:
        """The delay profile's powers, and the variance of a uniform offset."""
        return self._zero_mean(trials, _covariance(self.tap_powers, self.cfo_range**2 / 3))

    def plain_prior(self, trials: int) -> Gaussian:
        """The paper's P = I, in units of each user's power."""
        powers = np.repeat(self.model.tx_powers, self.model.profile.paths)
        variances = 2 * powers.reshape(self.tap_powers.shape)
        return self._zero_mean(trials, _covariance(variances, float(self.cfo_range > 0)))

    def advance(self, mean: RealArray, step: int = 1) -> RealArray:
        """One symbol on, or back, for states (..., state)."""
        state = complex_vector(mean)
        return real_vector(state * self._factors(state, step))

    def transition(self, mean: RealArray, step: int = 1) -> RealArray:
        """The Jacobian of `advance`: (..., state, state)."""
        state = complex_vector(mean)
        factors = self._factors(state, step)
        jacobian = factors[..., None] * np.eye(self.taps + 1)
        if not self.as_published:
            jacobian[..., :-1, -1] = 1j * step * self._phase_step * (factors * state)[..., :-1]
        return real_matrix(jacobian)

    def channel(self, mean: RealArray) -> Channel:
        """Its leading axes are (trial, rx, tx)."""
        taps = complex_vector(mean[..., TAPS]).reshape(*mean.shape[:2], -1, len(self.signatures), 1)
        return Channel(taps, self.basis, self.of_links(mean[..., OFFSET]), self.signatures)

    def of_links(self, of_sources: RealArray) -> RealArray:
        """(trial, rx, source) gives (trial, rx, tx)."""
        return np.repeat(of_sources, self.model.waveform.tx // self.sources, axis=-1)

    def link_variances(self, belief: Gaussian) -> RealArray:
        """The variance of each link's frequency response, at most its power: (trial, rx, tx)."""
        # Errors in paths that lie close together are large, but cancel in the response.
        variances = (belief.covariance[..., TAPS, TAPS] * self._overlaps).sum(axis=-1)
        summed = variances.reshape(*variances.shape[:2], self.model.waveform.tx, -1).sum(axis=-1)
        return np.asarray(np.clip(summed, 0, self.model.tx_powers))

    def error_variance(self, belief: Gaussian) -> RealArray:
        """The noise that the model's and the taps' errors add to a used subcarrier: (trial,)."""
        of_taps = self.link_variances(belief).mean(axis=(1, 2)) * self.model.waveform.user_tx
        return np.asarray(of_taps + (self.noise_variance - self.model.noise_variance))

    def _factors(self, state: ComplexArray, step: int) -> ComplexArray:
        """The state equation: rho exp(j theta nu) for each tap, then a for the offset."""
        factors = np.empty_like(state)
        turn = np.exp(1j * step * self._phase_step * state[..., -1:].real)
        factors[..., :-1] = turn * (self._memory if step > 0 else np.conj(self._memory))
        factors[..., -1] = self.drift_memory
        return factors

    def _zero_mean(self, trials: int, covariance: RealArray) -> Gaussian:
        tiled = np.tile(covariance, (trials, self.model.rx, 1, 1, 1))
        return Gaussian(np.zeros(tiled.shape[:-1]), tiled)


def _covariance(tap_variances: RealArray, offset_variance: float) -> RealArray:
    diagonal = np.pad(np.repeat(tap_variances / 2, 2, axis=-1), ((0, 0), (0, 2)))
    diagonal[:, OFFSET] = offset_variance
    return np.asarray(diagonal[..., None] * np.eye(diagonal.shape[-1]))


# ---- One symbol as a measurement of the sources' states, whitened to unit noise in each real part.


@dataclass(frozen=True)
class Tangent:
    """The measurement, linearised about one mean. All three parts are whitened."""

    signals: ComplexArray  # (trial, rx, source, sample)
    jacobian: ComplexArray  # (trial, rx, source * (tap + 1), sample)
    residual: ComplexArray  # (trial, rx, sample)

    def information(self) -> Information:
        """About the joint real state."""
        adjoint = self.jacobian.conj()
        matrix = real_matrix(adjoint @ self.jacobian.mT)
        return Information(matrix, real_vector(transform(adjoint, self.residual)))


@dataclass(frozen=True)
class UplinkMeasurement:
    received: ComplexArray  # (trial, rx, sample)
    columns: ComplexArray  # (trial, source, tap, sample): what a unit tap delivers without offset
    scale: RealArray  # (trial, rx, subcarrier or 1): sqrt(2 / noise variance)

    @classmethod
    def of(
        cls,
        uplink: UplinkModel,
        belief: Gaussian,
        received: ComplexArray,
        symbols: ComplexArray,
        variance: RealArray | None = None,
    ) -> "UplinkMeasurement":
        """Symbols (trial, tx, subcarrier) are certain, unless they come with a `variance`."""
        columns = to_samples(symbols[..., None, :] * uplink.signatures)
        noise = np.full((*received.shape[:2], 1), uplink.noise_variance)
        if variance is not None:
            noise = noise + _unknown_power(uplink, belief, variance)
        shape = (len(symbols), uplink.sources, uplink.taps, -1)
        return cls(received, columns.reshape(shape), np.sqrt(2 / noise))

    def tangent(self, mean: RealArray) -> Tangent:
        """Linearise about states (trial, rx, source, state): the paper's (8) to (11).

        A source delivers exp(j 2 pi nu q / N) sum_tap h[tap] columns[tap, q].
        """
        samples, scale = self.received.shape[-1], self.scale[:, :, None]
        columns, ramp = self.columns[:, None], cfo_ramp(mean[..., None, OFFSET], samples)
        delivered = (complex_vector(mean[..., None, TAPS]) @ columns) * ramp
        in_offset = delivered * (2j * np.pi * np.arange(samples) / samples)
        jacobian = np.concatenate([columns * ramp, in_offset], axis=-2)
        jacobian = whiten(jacobian.reshape(*mean.shape[:2], -1, samples), scale)
        signals = whiten(delivered[..., 0, :], scale)
        return Tangent(signals, jacobian, whiten(self.received, self.scale) - signals.sum(axis=2))


def whiten(samples: ComplexArray, scale: RealArray) -> ComplexArray:
    """Noise that differs between subcarriers needs their DFT; white noise does not."""
    return np.asarray((samples if scale.shape[-1] == 1 else to_subcarriers(samples)) * scale)


def _unknown_power(uplink: UplinkModel, belief: Gaussian, variance: RealArray) -> RealArray:
    """The power that the symbols' unknown parts put on each subcarrier: (trial, rx, subcarrier).

    It is averaged over offsets one standard deviation to either side of their mean.
    """
    mean = uplink.channel(belief.mean).response()
    magnitude = np.sqrt(power(mean.spectra) + uplink.link_variances(belief)[..., None, None])
    spread = np.clip(belief.covariance[..., OFFSET, OFFSET], 0, uplink.cfo_range**2 / 3)
    deviation = uplink.of_links(np.sqrt(spread))
    untuned = np.zeros((*deviation.shape[:2], 1))
    total = np.zeros(1)
    for cfo in (mean.cfo - deviation, mean.cfo + deviation):
        response = Response(magnitude.astype(complex), mean.basis, cfo)
        direct = (power(direct_gains(response)) * variance[:, None]).sum(axis=2)
        total = total + direct + leaked_power(response, variance, untuned)[:, :, 0]
    return total / 2


# ---- What the uplink filters do with each symbol: predict, detect all users, update.


class UplinkFilter(Protocol[State]):
    @property
    def uplink(self) -> UplinkModel: ...

    def start(self, trials: int) -> State:
        """What is known of a symbol before any is seen."""

    def predict(self, state: State, step: int) -> State:
        """One symbol on (1) or back (-1)."""

    def update(self, prior: State, measurement: UplinkMeasurement, age: int) -> State:
        """`age` is the distance from the symbol at which the walk began."""

    def belief(self, state: State) -> Gaussian:
        """Each source's mean and covariance."""


@dataclass
class UplinkTracker(Generic[State]):
    """The `Filter` of one batch of frames: an uplink filter in turn with the detector."""

    filter: UplinkFilter[State]
    observation: Observation
    detector: Detector | None
    iterations: int = 1

    def __post_init__(self) -> None:
        self.uplink, self.first = self.filter.uplink, first_known_symbol(self.observation)
        self.first_update, self.first_prediction = _first_reliable(self.observation, self.first)

    def run(self) -> Estimate:
        prior = self.filter.start(len(self.observation.received))
        return track(self, prior, self.observation, self.first)

    def predict(self, state: State, source: int, target: int) -> State:
        return self.filter.predict(state, target - source)

    def update(self, prior: State, k: int) -> tuple[State, ComplexArray, RealArray]:
        """Every one of a symbol's updates starts from its prediction, so samples count once."""
        observation, belief = self.observation, self.filter.belief(prior)
        detector = self.detector if observation.data[:, k].any() else None
        received, decisions, age = observation.received[:, k], None, abs(k - self.first)
        for iteration in range(self.iterations if detector else 1):
            if detector and age >= (self.first_update if iteration else self.first_prediction):
                decisions = detector.detect(replace(self._snapshot(belief, k), earlier=decisions))
            sent = _sent(decisions, observation, k)
            measurement = UplinkMeasurement.of(self.uplink, belief, received, *sent)
            state = self.filter.update(prior, measurement, age)
            belief = self.filter.belief(state)
        if detector and decisions is None:
            decisions = detector.detect(self._snapshot(belief, k))
        symbols = observation.symbols[:, k] if decisions is None else decisions.symbols
        return state, symbols, self.uplink.error_variance(belief)

    def channel(self, state: State, k: int) -> Channel:
        return self.uplink.channel(self.filter.belief(state).mean)

    def _snapshot(self, belief: Gaussian, k: int) -> Snapshot:
        uplink = self.uplink
        error = 0.0 if uplink.as_published else uplink.error_variance(belief)
        response = uplink.channel(belief.mean).response()
        return Snapshot.of(self.observation, k, response, uplink.model.noise_variance + error)


def _first_reliable(observation: Observation, start: int) -> tuple[int, int]:
    """How far from `start` an update, and a prediction, are fit to make decisions by.

    Each user must have sent as many known subcarriers as it has unknowns. Pilots among unknown
    data give only a rough offset, so without training the prediction takes a little longer.
    """
    model = observation.model
    by_user = observation.known.reshape(*observation.known.shape[:2], model.waveform.users, -1)
    known = by_user.sum(axis=-1).min(axis=(0, 2)) / model.waveform.user_tx
    first = int(np.searchsorted(np.cumsum(known[start:]), _unknowns(model)))
    return first, first + (SETTLING_SYMBOLS if observation.data[:, start].any() else 1)


def _sent(
    decisions: Decisions | None, observation: Observation, k: int
) -> tuple[ComplexArray, RealArray | None]:
    """The mean of what was sent, and its variance unless it is taken as certain."""
    if decisions is None:
        data = observation.data[:, k]
        return observation.symbols[:, k], data.astype(float) if data.any() else None
    if decisions.mean is None or decisions.variance is None:
        return decisions.symbols, None
    return decisions.mean, decisions.variance


def _unknowns(model: Model) -> int:
    """Of one user at one receive antenna; its offset counts as one."""
    return model.waveform.user_tx * model.profile.paths + (model.oscillator.sharing != "none")


def state_size(model: Model) -> int:
    """The real states of all sources at one receive antenna."""
    sources, taps = dimensions(model)
    return 2 * sources * (taps + 1)


def require_identifiable(name: str, model: Model) -> None:
    """Refuse a scenario in which even a training symbol would not determine a user's state."""
    require_known_symbols(name, model)
    waveform, paths = model.waveform, model.profile.paths
    offset = model.oscillator.sharing != "none"
    if waveform.user_subcarriers < (needed := _unknowns(model)):
        raise SettingError(
            f"estimator '{name}' cannot identify {waveform.user_tx * paths} taps "
            f"({waveform.user_tx} tx x {paths} paths){' and an offset' * offset} from a user's "
            f"{waveform.user_subcarriers} subcarrier(s); raise users.subcarriers to at least "
            f"{needed}, or use fewer antennas or paths"
        )
    if (states := state_size(model)) > MAX_STATES:
        raise SettingError(
            f"estimator '{name}' would track {states} states at each receive antenna, and its "
            f"limit is {MAX_STATES}; use fewer users, antennas or paths"
        )


def filter_bytes(model: Model) -> int:
    size = state_size(model)
    return COMPLEX_BYTES * model.rx * size * (6 * size + 3 * model.waveform.subcarriers)
