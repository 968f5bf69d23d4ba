"""The simulator's stages, to be called from a program of your own (docs/library.md)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from ofdmsim.campaign.frames import require_single_slots
from ofdmsim.campaign.pipeline import View, simulate_views
from ofdmsim.channel.model import Model
from ofdmsim.errors import InputError, SettingError
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.numerics.arrays import keep_heap
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.receiver import Receiver
from ofdmsim.receiver.records import (
    Decisions,
    Detector,
    Estimate,
    Observation,
    Secret,
    Snapshot,
    Truth,
)
from ofdmsim.receiver.rounds import DECODER_ROUNDS
from ofdmsim.scenario.loading import Scenario, load_scenario
from ofdmsim.scenario.point import Point, batch_size
from ofdmsim.scenario.receivers import NO_DETECTOR, ReceiverSection, build_receiver
from ofdmsim.scenario.schema import most_trials


@dataclass(frozen=True)
class Batch:
    """Some trials of one sweep point. Among several NR users, `observation` is the first one's."""

    observation: Observation
    truth: Truth
    settings: dict[str, Any]  # the point's, as in a scenario file, with every default filled in
    trials: range
    users: dict[str, View]  # with `users.each`: each one's observation and truth, by label


def generate(
    scenario: Scenario | str | Path | Mapping[str, Any], trials: int | range | None = None
) -> Iterator[Batch]:
    """The frames that `run` would simulate, a batch at a time, for each sweep point in turn.

    `trials` is a count or a range of trial numbers; the scenario's if absent.
    """
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if trials is not None and not (isinstance(trials, int | range) and _numbers(trials)[:1]):
        raise InputError(
            f"trials must be a positive count or a range that has some, not {trials!r}"
        )
    if isinstance(trials, range) and min(trials[0], trials[-1]) < 0:
        raise InputError(f"trials are numbered from 0, and {trials} has lower numbers")
    require_single_slots(loaded)
    keep_heap()
    return (batch for point in loaded.points for batch in _batches(point, trials))


def _numbers(trials: int | range) -> range:
    return trials if isinstance(trials, range) else range(trials)


def _batches(point: Point, trials: int | range | None) -> Iterator[Batch]:
    numbers, size = _numbers(trials or most_trials(point.settings.trials)), batch_size(point)
    for start in range(0, len(numbers), size):
        streams = Streams(point.seed, numbers[start : start + size])
        each = zip(simulate_views(point, streams), point.scene.streams_of(streams), strict=True)
        views = [
            (replace(seen, random=own.generators("receiver"), decoder_rounds=DECODER_ROUNDS), truth)
            for (seen, truth), own in each
        ]
        users = (
            dict(zip(point.scene.sources, views, strict=True)) if point.settings.users.each else {}
        )
        yield Batch(*views[0], point.resolved(), numbers[start : start + size], users)


class BuiltInEstimator(Estimator):
    """What `estimator` returns. Call it, or call its `estimate` from a plug-in's."""

    section: ReceiverSection

    def __call__(self, observation: Observation, truth: Truth | None = None) -> Estimate:
        """The channel, the decisions and any payload. Only a genie needs the `truth`."""
        receiver = _receiver(self.section, observation.model)
        if truth is None and (receiver.estimator.secrets() or receiver.data_aided):
            raise InputError(f"'{self.section.estimator}' is a genie here; pass the truth too")
        if not receiver.per_trial(observation.model) or len(observation.received) == 1:
            return receiver.receive(observation, truth or Truth())
        raise InputError("its beliefs differ by trial; call it on one, as observation[0:1]")

    def secrets(self) -> frozenset[Secret]:
        kind = ESTIMATORS.find(self.section.estimator)
        options = (self.section.model_extra or {}).items()
        return kind.parse(
            {key: value for key, value in options if key in kind.model_fields}
        ).secrets()

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        """As a scenario's receiver would, with its CFO correction, but with this `detector`."""
        receiver = _receiver(self.section, replace(observation.model, mistimed=False))
        receiver = replace(receiver, detector=detector, decoder_rounds=observation.decoder_rounds)
        believed = replace(observation, model=replace(observation.model, mistimed=False))
        if receiver.learns:
            raise InputError("statistics: learnt needs a drive's past slots; use it in a scenario")
        if receiver.one_at_a_time and len(observation.received) > 1:
            raise InputError("with PT-RS, call it on one trial at a time, as observation[0:1]")
        believed = receiver.believe(believed, observation.revealed)
        return receiver.estimate(believed, observation.revealed)


class BuiltInDetector(Detector):
    """What `detector` returns. Call it, or call its `detect` from a plug-in's."""

    handles_spreading: ClassVar[bool] = True

    name: str
    inner: Detector

    def __call__(self, observation: Observation, estimate: Estimate) -> Estimate:
        """The estimate with `symbols`, and with a code also `payload` and `crc_ok`."""
        options = {"estimator": "perfect", "detector": self.name} | self.inner.model_dump()
        receiver = _receiver(ReceiverSection.parse(options), observation.model)
        receiver = replace(receiver, decoder_rounds=observation.decoder_rounds)
        undecided = replace(estimate, symbols=None, payload=None, crc_ok=None)
        found = receiver.detect(receiver.admit(observation, Truth()), undecided)
        return replace(estimate, symbols=found.symbols, payload=found.payload, crc_ok=found.crc_ok)

    def check(self, model: Model) -> None:
        self.inner.check(model)

    def detect(self, snapshot: Snapshot) -> Decisions:
        return self.inner.detect(snapshot)


def estimator(name: str, **options: Any) -> BuiltInEstimator:
    """A built-in estimator. The options are the keys of a scenario's receiver, `detector` too."""
    try:
        section = ReceiverSection.parse({"estimator": name} | options)
        ESTIMATORS.find(section.estimator)
        if section.detector not in (None, NO_DETECTOR):
            DETECTORS.find(str(section.detector))
    except SettingError as error:
        raise InputError(str(error)) from None
    return BuiltInEstimator(section=section)


def detector(name: str, **options: Any) -> BuiltInDetector:
    """A built-in detector, with its options."""
    try:
        name = DETECTORS.spelled(name)
        return BuiltInDetector(name=name, inner=DETECTORS.find(name).parse(options))
    except SettingError as error:
        raise InputError(str(error)) from None


def _receiver(section: ReceiverSection, model: Model) -> Receiver:
    try:
        return build_receiver(section, model, None)
    except SettingError as error:
        raise InputError(f"'{section.estimator}': {error}") from None
