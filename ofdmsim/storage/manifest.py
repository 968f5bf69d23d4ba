"""What a result was computed from: plain data, so that reading a file imports no plug-in."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from ofdmsim.arrays import Array
from ofdmsim.metrics.names import METRICS
from ofdmsim.receivers.plug_ins.parcel import Parcel
from ofdmsim.receivers.plug_ins.reads import Files
from ofdmsim.scenario.find_section import FindSection
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.trials_section import TrialsSection, raced_keys
from ofdmsim.storage.defaults import complete_receiver, complete_signal
from ofdmsim.storage.labels import sweep_labels
from ofdmsim.storage.makers import (
    ROLES,
    Maker,
    essentials,
    maker_of,
    plug_ins_of,
    revised,
    takes_users_by_label,
)

_ABSENT, _RENAMED = "absent", "sweep."
# A receiver with another of these is another receiver: its stored trials are set aside.
_PAIRING = ("detector", "decoder_rounds", "interference")
_OF_THE_RUN = ("trials", "find", "receivers", "bounds")  # no trial's figures depend on these
_LISTS_OF_NAMES = ("traces", "metrics", "bounds", "best_of")


@dataclass(frozen=True)
class Cell:
    """One entry of the results' table: a receiver or bound at one sweep point."""

    point: int
    receiver: int
    key: str  # all that its figures depend on: cells with equal keys are computed once
    trials: int | TrialsSection


@dataclass(frozen=True)
class Manifest:
    """The settings and the code revisions of every point and receiver of a run."""

    name: str
    scenario: str  # as YAML
    sweep: Mapping[str, Array]
    receivers: tuple[str, ...]
    points: tuple[dict[str, Any], ...]  # each one's resolved settings
    makers: tuple[dict[str, Maker], ...]  # for each point, by receiver
    shards: int = 1  # how many the trials were dealt out to
    files: Mapping[str, Files] = field(default_factory=dict)  # by key: what its plug-ins read

    @classmethod
    def of(
        cls, scenario: Scenario, shards: int = 1, plug_ins: Mapping[str, Parcel] | None = None
    ) -> "Manifest":
        plug_ins = plug_ins_of(scenario) if plug_ins is None else plug_ins
        # An axis cannot share its name with a dataset.
        has_trajectories = any("trajectories" in point.traces for point in scenario.points)
        taken = ("trials", "cfo") if has_trajectories else ("trials",)
        sweep = {
            _RENAMED + key if key in taken else key: sweep_labels(values)
            for key, values in scenario.sweep.items()
        }
        points = tuple(point.resolved() for point in scenario.points)
        names = tuple(scenario.points[0].names)
        makers = tuple({n: maker_of(p, n, plug_ins) for n in names} for p in scenario.points)
        return cls(scenario.name, scenario.to_yaml(), sweep, names, points, makers, shards)

    @cached_property
    def find(self) -> FindSection | None:
        return FindSection.parse(given) if (given := self.points[0].get("find")) else None

    @property
    def raced(self) -> list[str]:
        """The axes of `trials.best_of`."""
        return [self.axis_of(key) for key in raced_keys(self.cells()[0].trials)]

    @property
    def race_metric(self) -> str:
        return str(self.points[0]["trials"]["metric"])

    @property
    def metrics(self) -> list[str]:
        """The metrics that the scenario asks for."""
        return list(self.points[0].get("metrics") or METRICS)

    @property
    def digests(self) -> set[str]:
        """The SHA-256 of the channel files, and of the files that plug-ins read."""
        records = (r for point in self.makers for maker in point.values() for r in maker.values())
        of_channels = {digest for record in records for digest in record.get("sha256", ())}
        return of_channels | {d for files in self.files.values() for d in files.values() if d}

    def axis_of(self, key: str) -> str:
        """The name of a sweep key's axis."""
        return _RENAMED + key if _RENAMED + key in self.sweep else key

    @cached_property
    def user_numbers(self) -> dict[str, list[int]]:
        """By key: where NR users, in the order of their labels, lie on the results' `user` axis.

        That axis has them as they are written. A sweep may leave some out at some points.
        """
        written = [list(point.get("users", {}).get("each") or ()) for point in self.points]
        everyone = list(dict.fromkeys(label for labels in written for label in labels))
        numbers = {}
        for cell in self.cells():
            if len(labels := written[cell.point]) > 1:
                maker = self.makers[cell.point][self.receivers[cell.receiver]]
                axis = everyone if takes_users_by_label(maker) else labels
                numbers[cell.key] = [axis.index(label) for label in sorted(labels)]
        return numbers

    def cells(self) -> list[Cell]:
        return self._cells

    @cached_property
    def _cells(self) -> list[Cell]:
        cells = []
        for point, settings in enumerate(self._complete):
            trials, model = settings["trials"], _model(settings)
            rule = trials if isinstance(trials, int) else TrialsSection.parse(trials)
            for receiver, name in enumerate(self.receivers):
                method = settings["receivers"].get(name, name)
                key = _key(model, method, self.makers[point][name])
                cells.append(Cell(point, receiver, key, rule))
        return cells

    @cached_property
    def _complete(self) -> list[dict[str, Any]]:
        """The points' settings with today's defaults, so that a newer key is not a change."""
        points = []
        for settings, makers in zip(self.points, self.makers, strict=True):
            receivers = {
                name: complete_receiver(receiver, makers[name])
                for name, receiver in settings["receivers"].items()
            }
            points.append(_without_file_paths(complete_signal(settings)) | {"receivers": receivers})
        return points

    def revisions(self, stored: "Manifest") -> dict[str, str]:
        """For each receiver whose code has changed, what made its stored trials."""
        changes = {}
        for name in (name for name in self.receivers if name in stored.receivers):
            current = self._versions(name)
            # Points may pass through different stages, so some pairs differ though no code changed.
            before = stored._versions(name)
            gone = [old for old in before if old not in current]
            for old, new in product(gone, (new for new in current if new not in before)):
                if change := revised(*old, *new):
                    changes[name] = change
        return changes

    def _versions(self, name: str) -> list[tuple[Maker, Any]]:
        """One receiver's makers and settings, once for each choice of methods."""
        distinct = {}
        for settings, makers in zip(self.points, self.makers, strict=True):
            own = settings["receivers"].get(name, name)
            methods = [own[role] for role in ROLES] if isinstance(own, dict) else own
            distinct[json.dumps([methods, makers[name]])] = (makers[name], own)
        return list(distinct.values())

    def set_aside(self, stored: "Manifest") -> dict[str, str]:
        """For each receiver that must start again, what made its stored trials."""
        changes, swept = {}, (*self.sweep, *stored.sweep)
        for name in (name for name in self.receivers if name in stored.receivers):
            if any(f"{key}.".startswith(f"receivers.{name}.") for key in swept):
                continue
            then, now = stored._pairings(name), self._pairings(name)
            if then.isdisjoint(now):
                changes[name] = f"{min(then)}, not {min(now)}"
        return changes | self.revisions(stored)

    def _pairings(self, name: str) -> set[str]:
        """A receiver's values of `_PAIRING` at each point, in words."""
        each = (settings["receivers"].get(name, {}) for settings in self.points)
        return {" and ".join(f"{k} {own[k]}" for k in _PAIRING if k in own) for own in each}

    def changed_model(self, stored: "Manifest") -> str | None:
        """The first key that makes this another experiment, and not more of the stored one.

        Trials, sweep values and receivers may come and go. Every other setting must stay,
        but for the options of a receiver whose stored trials are set aside anyway.
        """
        common = (set(self.receivers) & set(stored.receivers)) - self.revisions(stored).keys()
        common = {name for name in common if self._pairings(name) == stored._pairings(name)}
        old, new = (manifest._values(common) for manifest in (stored, self))
        swept = tuple(f"{key.removeprefix(_RENAMED)}." for key in (*self.sweep, *stored.sweep))
        for key in dict.fromkeys([*new, *old]):
            before, after = old.get(key, {_ABSENT}), new.get(key, {_ABSENT})
            if before != after and len(before) == len(after) == 1:
                # An option that only a swept choice brings along is free, like the choice.
                section = key.rpartition(".")[0] + "."
                follows = _ABSENT in before | after and section != "." and _under(section, swept)
                if not (f"{key}.".startswith(swept) or follows):
                    return f"{key} was {before.pop()} and is now {after.pop()}"
        return None

    def difference(self, other: "Manifest") -> str | None:
        """The first key in which two manifests differ, but for the order of what has a label."""
        if self.sweep.keys() != other.sweep.keys() or len(self.points) != len(other.points):
            return "sweep"
        if set(self.receivers) != set(other.receivers):
            return "receivers"
        ours, theirs = ([dict(_flatten(_sorted(p))) for p in m._complete] for m in (self, other))
        keys = list(dict.fromkeys(key for point in (*ours, *theirs) for key in point))
        for key in keys:
            if {point.get(key) for point in ours} != {point.get(key) for point in theirs}:
                return key
        left, right = ({tuple(map(p.get, keys)) for p in points} for points in (ours, theirs))
        return None if left == right else "sweep"

    def _values(self, receivers: set[str]) -> dict[str, set[str]]:
        """For each dotted key, the values that it takes over the points."""
        values: dict[str, set[str]] = {}
        for settings in self._complete:
            kept = {k: v for k, v in settings["receivers"].items() if k in receivers}
            for key, value in _flatten(_model(settings) | {"receivers": kept}):
                values.setdefault(key, set()).add(value)
        return values


def current_key(stored: str) -> str:
    """A cell's key from a file, as this version would write it."""
    model = json.loads(stored)
    receiver, maker = model.pop("receiver"), model.pop("made_by", {})
    return _key(complete_signal(model), complete_receiver(receiver, maker), maker)


def _key(model: dict[str, Any], receiver: Any, maker: Maker) -> str:
    made_by = {"made_by": essentials(maker)} if essentials(maker) else {}
    return json.dumps(model | {"receiver": receiver} | made_by, sort_keys=True)


def _without_file_paths(settings: dict[str, Any], section: str = "") -> dict[str, Any]:
    """A channel file is identified by its hash, which the maker holds, and not by its path."""
    inner = {k: _without_file_paths(v, k) for k, v in settings.items() if isinstance(v, dict)}
    has_file = section == "channel" and isinstance(settings.get("file"), str)
    return settings | inner | ({"file": "a file"} if has_file else {})


def _under(section: str, keys: tuple[str, ...]) -> bool:
    return any(key.startswith(section) for key in keys)


def _model(settings: dict[str, Any]) -> dict[str, Any]:
    return _sorted({k: v for k, v in settings.items() if k not in _OF_THE_RUN})


def _sorted(settings: dict[str, Any]) -> dict[str, Any]:
    """With the lists of names in one order."""
    lists = {key: sorted(settings[key]) for key in _LISTS_OF_NAMES if settings.get(key)}
    if isinstance(trials := settings.get("trials"), dict):
        return settings | lists | {"trials": _sorted(trials)}
    return settings | lists


def _flatten(data: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in data.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False)
