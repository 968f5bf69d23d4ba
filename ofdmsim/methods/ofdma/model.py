"""TODO"""

from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from ofdmsim.channel.model import Channel, Model, Response
from ofdmsim.errors import SettingError
from ofdmsim.link.ofdm import cfo_ramp, to_subcarriers
from ofdmsim.numerics.arrays import CHUNK_BYTES, ComplexArray, RealArray, power, transform
from ofdmsim.numerics.filtering import Gaussian, Information, shrink
from ofdmsim.numerics.linear_algebra import (
    block_diagonal,
    complex_vector,
    diagonal_blocks,
    real_matrix,
    real_vector,
    sandwich,
)
from ofdmsim.receiver.bem import band_power, linearise, regressors
from ofdmsim.receiver.detectors.soft_output import direct_gains, leaked_power
from ofdmsim.receiver.offset_search import OffsetSearch, candidate_grid, offsets_per_antenna
from ofdmsim.receiver.pilots import require_known_symbols, symbol_mean
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot
from ofdmsim.receiver.tracking import History, Reading, first_known_symbol, walk

# ---- The state that the uplink filters track, and how it moves from symbol to symbol.
#
# Each receive antenna is a problem of its own. There, a source is the transmit antennas that arrive
# with one offset: a user, in the paper. Its state is the real form of (taps, offset), where the taps
# run over (tx, path) and hold the oscillator's phase at the symbol's start:
#
#     taps' = memory exp(j phase_step offset) taps + noise,    offset' = drift_memory offset + noise
#
# The offset's imaginary part has no variance. It stays zero, and only keeps the algebra regular.


TAPS, OFFSET = slice(0, -2), -2  # within a source's state
DEFAULT_CFO_RANGE = 0.5


def dimensions(model: Model) -> tuple[int, int]:
    """The sources at a receive antenna, and the complex taps of each."""
    waveform = model.waveform
    sources = offsets_per_antenna(model) or waveform.users
    return sources, waveform.tx // sources * model.profile.paths


class UplinkModel:
    """A belief about each source has the axes (trial, rx, source, state).

    A joint belief has (trial, rx, source * state).
    """

    def __init__(
        self,
        model: Model,
        cfo_range: float | None = None,
        drift_variance: float | None = None,
        *,
        as_published: bool = False,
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
            self.cfo_range = cfo_range or oscillator.max or DEFAULT_CFO_RANGE
            self.drift_variance = drift_variance or oscillator.drift_variance
        self.drift_memory = oscillator.drift_memory
        self._memory = fading.dynamics.transition.item()
        self._phase_step = oscillator.phase_step(waveform)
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

    def predict_joint(self, belief: Gaussian, step: int = 1) -> Gaussian:
        mean = self.by_source(belief.mean)
        covariance = sandwich(self.transition(mean, step), belief.covariance)
        covariance = covariance + block_diagonal(self.process_covariance)
        return Gaussian(self.advance(mean, step).reshape(belief.mean.shape), covariance)

    def by_source(self, joint_mean: RealArray) -> RealArray:
        return joint_mean.reshape(*joint_mean.shape[:-1], self.sources, -1)

    def marginals(self, joint: Gaussian) -> Gaussian:
        return Gaussian(self.by_source(joint.mean), diagonal_blocks(joint.covariance, self.sources))

    def gains(self, mean: RealArray) -> ComplexArray:
        """(trial, rx, tx, path, term)"""
        taps = complex_vector(mean[..., TAPS])
        return taps.reshape(*mean.shape[:2], -1, self.model.profile.paths, 1)

    def of_links(self, of_sources: RealArray) -> RealArray:
        """(trial, rx, source) gives (trial, rx, tx)."""
        return np.repeat(of_sources, self.model.waveform.tx // self.sources, axis=-1)

    def response(self, mean: RealArray) -> Response:
        cfo = self.of_links(mean[..., OFFSET])
        return Channel(self.gains(mean), self.basis, cfo, self.signatures).response()

    def link_variances(self, belief: Gaussian) -> RealArray:
        """The variance of each link's frequency response, at most its power: (trial, rx, tx)."""
        # Errors in paths that lie close together are large, but cancel in the response.
        variances = (belief.covariance[..., TAPS, TAPS] * self._overlaps).sum(axis=-1)
        summed = variances.reshape(*variances.shape[:2], self.model.waveform.tx, -1).sum(axis=-1)
        return np.asarray(np.clip(summed, 0, self.model.tx_powers))

    def _factors(self, state: ComplexArray, step: int) -> ComplexArray:
        factors = np.empty_like(state)
        turn = np.exp(1j * step * self._phase_step * state[..., -1:].real)
        factors[..., :-1] = turn * (self._memory if step > 0 else np.conj(self._memory))
        factors[..., -1] = self.drift_memory
        return factors

    def _zero_mean(self, trials: int, covariance: RealArray) -> Gaussian:
        tiled = np.tile(covariance, (trials, self.model.rx, 1, 1, 1))
        return Gaussian(np.zeros(tiled.shape[:-1]), tiled)


def independent(belief: Gaussian) -> Gaussian:
    """The joint belief of uncorrelated sources."""
    mean = belief.mean.reshape(*belief.mean.shape[:-2], -1)
    return Gaussian(mean, block_diagonal(belief.covariance))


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
        matrix = real_matrix(adjoint @ np.swapaxes(self.jacobian, -1, -2))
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
        columns = regressors(symbols, uplink.signatures, uplink.basis)
        noise = np.full((*received.shape[:2], 1), uplink.noise_variance)
        if variance is not None:
            noise = noise + _unknown_power(uplink, belief, variance)
        shape = (len(symbols), uplink.sources, uplink.taps, -1)
        return cls(received, columns.reshape(shape), np.sqrt(2 / noise))

    def tangent(self, mean: RealArray) -> Tangent:
        """Linearise about states (trial, rx, source, state)."""
        # To `linearise`, each source at each antenna is a system of one link.
        taps = complex_vector(mean[..., None, None, TAPS])
        cfo = mean[..., None, None, OFFSET]
        model = linearise(self.columns[:, None, :, None], taps, cfo, np.ones((1, 1)))
        scale = self.scale[:, :, None]
        signals = whiten(model.signal[..., 0, :], scale)
        jacobian = whiten(model.jacobian.reshape(*mean.shape[:2], -1, signals.shape[-1]), scale)
        return Tangent(signals, jacobian, whiten(self.received, self.scale) - signals.sum(axis=2))


def whiten(samples: ComplexArray, scale: RealArray) -> ComplexArray:
    """Noise that differs between subcarriers needs their DFT; white noise does not."""
    return np.asarray((samples if scale.shape[-1] == 1 else to_subcarriers(samples)) * scale)


def _unknown_power(uplink: UplinkModel, belief: Gaussian, variance: RealArray) -> RealArray:
    """The power that the symbols' unknown parts put on each subcarrier: (trial, rx, subcarrier).

    It is averaged over offsets one standard deviation to either side of their mean.
    """
    mean = uplink.response(belief.mean)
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


# ---- A grid search for every source's offset in one symbol, to linearise about.


SWEEPS = 3
FEWEST_STEPS = 20  # to either side of zero
WIDEST_STEP = 0.025


def acquire(uplink: UplinkModel, measurement: UplinkMeasurement) -> RealArray:
    """Fit each source in turn, with the others' fits subtracted: (trial, rx, source, state)."""
    trials, rx, samples = measurement.received.shape
    limit = uplink.cfo_range
    candidates = candidate_grid(limit, min(WIDEST_STEP, limit / FEWEST_STEPS))
    finder = OffsetSearch(candidates, at_once=max(1, CHUNK_BYTES // measurement.received.nbytes))
    states = np.zeros((trials, rx, uplink.sources, uplink.taps + 1), complex)
    signals = np.zeros((uplink.sources, trials, rx, samples), complex)
    residual = measurement.received
    for _, source in np.ndindex(SWEEPS, uplink.sources):
        columns = measurement.columns[:, None, source]
        residual = residual + signals[source]
        powers = uplink.tap_powers[source]
        taps, cfo = _best_fit(residual, columns, powers, measurement.scale, finder)
        states[:, :, source, :-1], states[:, :, source, -1] = taps, cfo
        signals[source] = (taps[..., None, :] @ columns)[..., 0, :] * cfo_ramp(cfo, samples)
        residual = residual - signals[source]
    return real_vector(states)


def _best_fit(
    received: ComplexArray,
    columns: ComplexArray,
    tap_powers: RealArray,
    scale: RealArray,
    finder: OffsetSearch,
) -> tuple[ComplexArray, RealArray]:
    """The likeliest offset (trial, rx), and the regularised least-squares taps that go with it.

    A candidate is undone on the samples, so that all candidates share one solve.
    """
    samples = received.shape[-1]
    scale = scale[:, :, None] / np.sqrt(2)  # unit noise in each complex sample
    adjoint = whiten(columns, scale).conj()
    covariance = shrink(np.diag(tap_powers), adjoint @ np.swapaxes(adjoint.conj(), -1, -2))

    def fit(cfo: RealArray) -> tuple[ComplexArray, RealArray]:
        derotated = whiten(received[:, :, None] * cfo_ramp(-cfo, samples), scale)
        matched = transform(adjoint[:, :, None], derotated)
        taps = transform(covariance[:, :, None], matched)
        return taps, (matched.conj() * taps).real.sum(axis=-1) - power(derotated).sum(axis=-1)

    best = finder.best(lambda part: fit(part)[1])
    return fit(best[..., None])[0][:, :, 0], best


# ---- What the uplink filters do with each symbol: predict, detect all users, update.


MAX_STATES = 4096
SETTLING_SYMBOLS = 3

State = TypeVar("State")


class Filter(Protocol[State]):
    def start(self, trials: int) -> State:
        """What is known of a symbol before any is seen."""

    def predict(self, state: State, step: int) -> State:
        """One symbol on (1) or back (-1)."""

    def update(self, prior: State, measurement: UplinkMeasurement, age: int) -> State:
        """`age` is the distance from the symbol at which the walk began."""

    def belief(self, state: State) -> Gaussian:
        """Each source's mean and covariance."""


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


def track(
    tracker: Filter[State],
    uplink: UplinkModel,
    observation: Observation,
    detector: Detector | None,
    iterations: int = 1,
) -> Estimate:
    """Every one of a symbol's updates starts from its prediction, so that samples count once."""
    trials, symbols, rx, _ = observation.received.shape
    history = History(
        (trials, symbols, rx, uplink.model.waveform.tx), uplink.basis, uplink.signatures
    )
    decided, error_variance = observation.symbols.astype(np.complex64), np.empty((trials, symbols))
    first = first_known_symbol(observation)
    first_update, first_prediction = _first_reliable(observation, first)

    def believed(state: State) -> tuple[State, Gaussian]:
        return state, tracker.belief(state)

    def predict(last: tuple[State, Gaussian], source: int, target: int) -> tuple[State, Gaussian]:
        return believed(tracker.predict(last[0], target - source))

    def update(predicted: tuple[State, Gaussian], k: int) -> tuple[State, Gaussian]:
        prior, belief = predicted
        detecting = detector if observation.data[:, k].any() else None
        decisions, age = None, abs(k - first)
        for iteration in range(iterations if detecting else 1):
            if detecting and age >= (first_update if iteration else first_prediction):
                decisions = _detect(detecting, uplink, belief, observation, k, decisions)
            sent = _sent(decisions, observation, k)
            measurement = UplinkMeasurement.of(uplink, belief, observation.received[:, k], *sent)
            state, belief = believed(tracker.update(prior, measurement, age))
        if detecting:
            decisions = decisions or _detect(detecting, uplink, belief, observation, k, None)
            decided[:, k] = decisions.symbols
        error_variance[:, k] = _error_variance(uplink, belief)
        return state, belief

    def read(stage: tuple[State, Gaussian], k: int) -> Reading:
        return uplink.gains(stage[1].mean), uplink.of_links(stage[1].mean[..., OFFSET])

    start = believed(tracker.start(trials))
    history.record(walk(start, predict, update, range(symbols), first), read)
    return replace(history.estimate(decided), error_variance=error_variance)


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


def _unknowns(model: Model) -> int:
    """Of one user at one receive antenna; its offset counts as one."""
    return model.waveform.user_tx * model.profile.paths + (model.oscillator.sharing != "none")


def _detect(
    detector: Detector,
    uplink: UplinkModel,
    belief: Gaussian,
    observation: Observation,
    k: int,
    earlier: Decisions | None,
) -> Decisions:
    error = 0.0 if uplink.as_published else _error_variance(uplink, belief)
    noise = uplink.model.noise_variance + error
    snapshot = Snapshot.of(observation, k, uplink.response(belief.mean), noise)
    return detector.detect(replace(snapshot, earlier=earlier))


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


def _error_variance(uplink: UplinkModel, belief: Gaussian) -> RealArray:
    """The noise that the model's and the taps' errors add to an occupied subcarrier: (trial,)."""
    of_taps = uplink.link_variances(belief).mean(axis=(1, 2)) * uplink.model.waveform.user_tx
    return np.asarray(of_taps + (uplink.noise_variance - uplink.model.noise_variance))
