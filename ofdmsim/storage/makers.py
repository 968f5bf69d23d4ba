"""Provenance: the code revisions that made a receiver's trials, called their maker.

Trials of different makers are never averaged together.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ofdmsim.receivers.build import NO_DETECTOR
from ofdmsim.receivers.cfo_correction import CfoCorrected
from ofdmsim.receivers.plug_ins.parcel import Parcel
from ofdmsim.receivers.plug_ins.reads import named_files, read_by
from ofdmsim.receivers.registry import DETECTORS, ESTIMATORS, Registry
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.replays import file_digests, replays
from ofdmsim.storage.stages import FILES, REVISIONS, stages_of

# By role or stage: its `revision`; for a plug-in also its `source` and the built-in it `extends`.
# The stage that replays channel files also has their `sha256`.
Maker = dict[str, dict[str, Any]]
ROLES: dict[str, Registry[Any]] = {"estimator": ESTIMATORS, "detector": DETECTORS}
_FIRST = {"revision": 1}  # what a file that names no maker was made by


def plug_ins_of(scenario: Scenario) -> dict[str, Parcel]:
    return plug_ins_in(scenario.points, scenario.folder)


def plug_ins_in(points: Iterable[Point], folder: Path) -> dict[str, Parcel]:
    named = {
        receiver.settings[role]: registry
        for point in points
        for receiver in point.receivers.values()
        for role, registry in ROLES.items()
        if ":" in receiver.settings[role]
    }
    return {
        name: Parcel.of(name, registry.find(name, folder), folder)
        for name, registry in named.items()
    }


def inputs_of(scenario: Scenario) -> list[Path]:
    """The scenario's own files, its channel files, and its plug-ins with their data."""
    return [*scenario.files, *inputs_in(scenario.points, scenario.folder)]


def inputs_in(points: Sequence[Point], folder: Path) -> Iterator[Path]:
    for point in points:
        yield from (replay.file.path for replay in replays(point.scene).values())
        for receiver in point.receivers.values():
            if any(":" in receiver.settings[role] for role in ROLES):
                yield from set().union(*named_files(receiver.settings, folder).values())
    for parcel in plug_ins_in(points, folder).values():
        sources = (getattr(sys.modules.get(name), "__file__", None) for name in parcel.modules)
        yield from (*map(Path, filter(None, sources)), *read_by(parcel.modules))


def maker_of(point: Point, label: str, plug_ins: Mapping[str, Parcel]) -> Maker:
    stages: Maker = {stage: {"revision": REVISIONS[stage]} for stage in stages_of(point, label)}
    if FILES in stages:
        stages[FILES]["sha256"] = file_digests(point.scene)
    if label in point.bounds:
        return {"bound": {"revision": point.bounds[label].revision}} | stages
    receiver, maker = point.receivers[label], {}
    for role, registry in ROLES.items():
        if (name := receiver.settings[role]) in plug_ins:
            maker[role] = _of_plug_in(plug_ins[name], registry)
        elif name != NO_DETECTOR:
            maker[role] = {"revision": registry.find(name).revision}
    each = zip(
        (own.estimator for own in point.receivers_by_source[label]), point.models, strict=True
    )
    if corrections := [e.revision_for(model) for e, model in each if isinstance(e, CfoCorrected)]:
        maker["cfo_correction"] = {"revision": max(corrections)}
    return maker | stages


def takes_users_by_label(maker: Maker) -> bool:
    """Releases up to 0.3 took them by their place in the scenario."""
    return bool(maker.get("multiuser", _FIRST)["revision"] >= 3)


def essentials(maker: Maker) -> Maker:
    """The entries that differ from revision 1 of a built-in method. Only they enter a key."""
    return {role: record for role, record in maker.items() if record != _FIRST}


def revised(old: Maker, before: Any, new: Maker, after: Any) -> str | None:
    """How a method that both use has changed. `before` and `after` are the receivers' settings."""
    for role in new | old:
        names = [_name(role, settings) for settings in (before, after)]
        was, now = old.get(role, _FIRST), new.get(role, _FIRST)
        if names[0] == names[1] and was != now and (role in new or role in ROLES):
            plug_in = ":" in names[0]
            return f"{names[0]} {_describe(was, plug_in)}, not {_describe(now, plug_in)}"
    return None


def _name(role: str, settings: Any) -> str:
    """A bound's settings are its name."""
    return str(settings if role == "bound" else settings[role] if role in ROLES else role)


def _describe(record: dict[str, Any], plug_in: bool) -> str:
    if "sha256" in record:
        hashes = " and ".join(digest[:8] for digest in dict.fromkeys(record["sha256"]))
        return f"revision {record['revision']} of hash {hashes}"
    if not plug_in:
        return f"revision {record['revision']}"
    if "source" not in record:
        return "of unrecorded source"
    parents = [f" on {name} revision {n}" for name, n in record.get("extends", {}).items()]
    return f"revision {record['revision']} of source {record['source'][:8]}{''.join(parents)}"


def _of_plug_in(parcel: Parcel, registry: Registry[Any]) -> dict[str, Any]:
    method: Any = parcel.unpack()
    files = [parent.__module__.removeprefix(f"{registry.package}.") for parent in method.__mro__]
    extends = {file: registry.find(file).revision for file in files if file in registry}
    record = {"revision": method.revision, "source": parcel.digest}
    return record | ({"extends": extends} if extends else {})
