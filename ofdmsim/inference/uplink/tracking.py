"""What the uplink filters do with each symbol: predict, detect all users, update."""

from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.errors import SettingError
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.inference.history import History, Reading, first_known_symbol
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.inference.uplink.measurement import UplinkMeasurement
from ofdmsim.inference.uplink.model import OFFSET, UplinkModel, dimensions
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation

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
