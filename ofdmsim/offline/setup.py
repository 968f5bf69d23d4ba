"""The part of a scenario that decoding reads: a standard, and one receiver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ofdmsim.errors import InputError, SettingError, suggestion
from ofdmsim.receivers.plug_ins.reads import named_files
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.receivers.registry import ESTIMATORS
from ofdmsim.recordings.air_of import air_of
from ofdmsim.scenario.loading import Scenario, open_document
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.schema import STANDARDS, Settings
from ofdmsim.scenario.sweep import split_key, sweep_values, with_swept
from ofdmsim.standards.air import Air

# The recording decides these. They are replaced by anything that lets a receiver be checked.
_NOT_READ = (
    *("ebn0_db", "frame", "users", "interferers", "radio"),
    *("trials", "find", "metrics", "bounds", "traces", "sweep", "plots"),
)
_OF_RECORDED_USER = ("channel", "cfo", "power_db")
_STAND_INS = {"snr_db": 20, "channel": {"fdT": 0.01}, "cfo": {"value": 0.0}}
_FROM_SIGNAL = ("wifi.mcs", "wifi.bytes")


@dataclass(frozen=True)
class Setup:
    air: Air
    point: Point
    label: str  # the receiver's
    folder: Path  # the scenario's, where plug-ins are looked for
    files: Sequence[Path] = ()  # the scenario's own, and those that it names

    @property
    def users(self) -> list[str]:
        """The labels of `users.each`, if there are any."""
        return [label for label in self.point.users if label]

    def receiver(self, user: str | None) -> Receiver:
        return self.point.receivers_by_source[self.label][self.users.index(user) if user else 0]

    @property
    def is_wifi(self) -> bool:
        return self.point.settings.wifi is not None


def set_up(
    source: str | Path | Mapping[str, Any] | Scenario,
    overrides: Mapping[str, Any] | None,
    receiver: str | None,
    channels: int,
) -> Setup:
    """`receiver` is a label of the scenario or an estimator; by default, the first usable one."""
    given = source
    if isinstance(source, Scenario):
        given = source.points[0].resolved() | {"sweep": source.sweep}
    assert not isinstance(given, Scenario)
    _, folder, document = open_document(given, overrides)
    folder = source.folder if isinstance(source, Scenario) else folder
    files = list(source.files if isinstance(source, Scenario) else document.files)
    files += set().union(*named_files(document.data, folder).values())
    try:
        data = _for_recording(document.data, channels)
        for label, section in _receivers(document.data.get("receivers"), receiver).items():
            chosen = data | {"receivers": {label: section}}
            point = build_point(_unswept(chosen, document.data.get("sweep"), label), folder)
            built, air = point.receivers[label], air_of(point)
            assert air is not None
            if built.detector and not (built.data_aided or built.estimator.secrets()):
                return Setup(air, point, label, folder, files)
        raise SettingError(
            "needs the truth or has no detector, so it cannot decode a recording; choose another, "
            "as with --receiver turbo",
            *("receivers", label),
        )
    except SettingError as error:
        raise InputError(f"{document.place(error.key)}: {error}") from None


def _for_recording(data: dict[str, Any], channels: int) -> dict[str, Any]:
    kept = {key: value for key, value in data.items() if key not in _NOT_READ}
    kept |= _users(data.get("users"))
    kept |= {name: {} for name in STANDARDS if kept.get(name, {}) is None}  # a bare `wifi:`
    if all(kept.get(name) is None for name in STANDARDS):
        Settings.parse(kept | _STAND_INS)  # if a key is misspelt, that is the better message
        raise SettingError(f"decoding needs a standard; add {' or '.join(STANDARDS)}")
    return kept | _STAND_INS | {"antennas": {"rx": channels}}


def _users(given: Any) -> dict[str, Any]:
    """Of several NR users, only what each sends."""
    if not isinstance(given, dict) or not isinstance(each := given.get("each"), dict) or not each:
        return {}
    sent = {
        label: {k: v for k, v in own.items() if k not in _OF_RECORDED_USER}
        if isinstance(own, dict)
        else own
        for label, own in each.items()
    }
    return {"users": {"each": sent}}


def _receivers(listed: Any, wanted: str | None) -> dict[str, Any]:
    if listed is not None and not isinstance(listed, dict):
        raise SettingError("expected labels, each with its keys", "receivers")
    if wanted is None:
        return listed or {"turbo": {}}
    if listed and wanted in listed:
        return {wanted: listed[wanted]}
    if ":" not in wanted and ESTIMATORS.spelled(wanted) not in ESTIMATORS:
        remedy = suggestion(wanted, [*(listed or ()), *ESTIMATORS.built_in()])
        raise InputError(f"--receiver {wanted}: no such receiver or estimator; {remedy}")
    return {wanted: {"estimator": wanted}}


def _unswept(data: dict[str, Any], sweep: Any, label: str) -> dict[str, Any]:
    """A swept key that matters must have one value."""
    read = (*(f"{name}." for name in (*STANDARDS, "ofdm")), f"receivers.{label}.")
    for name, given in sweep.items() if isinstance(sweep, dict) else ():
        if f"{name}.".startswith(read) and name not in _FROM_SIGNAL:
            first, *others = sweep_values(given)
            if others:
                remedy = f"choose a value, as with --set {name}={first}"
                raise SettingError(f"a recording is decoded one way; {remedy}", "sweep", name)
            data = with_swept(data, split_key(data, name), first)
    return data
