"""What a result was computed from, so that trials are reused only where nothing has changed.

A receiver's *maker* is the code that made its trials: the revisions of its methods and of the
stages that they passed through, and its plug-ins' digests. A cell's *key* is its settings and its
maker. Trials of different keys are never averaged together. A run's `Manifest` holds all of this
as plain data, so that reading a file imports no plug-in.
"""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
import yaml
from pydantic_core import to_jsonable_python

from ofdmsim.channel.multipath import first_delay
from ofdmsim.channel.train import Train
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS, PILOTS, Registry
from ofdmsim.numerics.arrays import Array
from ofdmsim.options import Options
from ofdmsim.receiver.cfo_correction import CfoCorrected
from ofdmsim.receiver.plug_ins import Files, Parcel, named_files, read_by
from ofdmsim.receiver.scoring import METRICS
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.receivers import NO_DETECTOR, ReceiverSection
from ofdmsim.scenario.scenes import file_digests, replays, transmitters
from ofdmsim.scenario.schema import SNR_KEYS, FindSection, Settings, TrialsSection, raced_keys

FILES = "channel_file"
# Of the stages that receivers share; estimators and detectors carry their own. Raise one whenever
# its results change: stored trials that passed through it are then computed again.
# tests/revisions fails until that is done.
REVISIONS = {
    "transmitter": 1,  # payloads, pilots, the grid and the encoders
    "channel": 1,  # fading, oscillators, propagation and noise
    "coded_signal": 2,  # a coded link's own draws of these, and its precision
    FILES: 2,  # their reading, statistics and interpolation
    "first_path": 2,  # timing on it, where it is not at 0: several radio heads, or a late table
    "terminal_lock": 2,  # the offset that follows from a train's speed on the uplink
    "disturbances": 1,  # interferers and radios
    "whitening": 3,  # the noise's covariance, measured or given, and detection under it
    "irc": 3,  # the covariance that `ls` and `lmmse` measure
    "told_interference": 3,  # what the receivers that measure none are told
    "multiuser": 4,  # joint detection and cancellation of NR users
    "assume": 1,  # a receiver's assumed statistics, with its estimates of timing and delays
    "soft_output": 3,  # the LLRs and soft symbols that the detectors have in common
    "despreading": 1,  # the equalisers, and their iterations with the demapper
    "decoder_loop": 2,  # the rounds of detector and decoder, and HARQ
    "drive": 1,  # its endless channels, scheduler and link adaptation
    "ldpc_decoder": 3,
    "convolutional_decoder": 1,
    "metrics": 1,
}

# Of the effective SINR and of the strata. Received trials do not depend on it; screenings do.
RANKING_REVISION = 1
_RANKED_STAGES = ("transmitter", "channel", "coded_signal", FILES, "terminal_lock", "disturbances")

# By role or stage: its `revision`; for a plug-in also its `source` and the built-in it `extends`.
# The stage that replays channel files also has their `sha256`.
Maker = dict[str, dict[str, Any]]
ROLES: dict[str, Registry[Any]] = {"estimator": ESTIMATORS, "detector": DETECTORS}
_FIRST = {"revision": 1}  # what a file that names no maker was made by

_ABSENT, _RENAMED = "absent", "sweep."
# A receiver with another of these is another receiver: its stored trials are set aside.
_PAIRING = ("detector", "decoder_rounds", "interference")
_OF_THE_RUN = ("trials", "find", "receivers", "bounds")  # no trial's figures depend on these
_OF_THE_CAMPAIGN = ("receivers", "bounds", "trials", "find", "sweep", "plots")
_LISTS_OF_NAMES = ("traces", "metrics", "bounds", "best_of")


def maker_of(point: Point, label: str, plug_ins: Mapping[str, Parcel]) -> Maker:
    stages: Maker = {stage: {"revision": REVISIONS[stage]} for stage in stages_of(point, label)}
    if FILES in stages:
        stages[FILES]["sha256"] = file_digests(point.scene)
    if (design := point.model.waveform.design) and design.digest:
        stages["pilot_design"] = {"revision": 1, "sha256": [design.digest]}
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


def _of_plug_in(parcel: Parcel, registry: Registry[Any]) -> dict[str, Any]:
    method: Any = parcel.unpack()
    extends = {name: registry.find(name).revision for name in registry.extended_by(method)}
    record = {"revision": method.revision, "source": parcel.digest}
    return record | ({"extends": extends} if extends else {})


def stages_of(point: Point, label: str) -> list[str]:
    """The stages on which the figures of one receiver or bound depend."""
    stages = ["transmitter", "channel", "metrics"]
    if point.model.chain:
        stages.append("coded_signal")
    if point.settings.interferers or point.settings.radio:
        stages.append("disturbances")
    if replays(point.scene):
        stages.append(FILES)
    if point.settings.drive:
        stages.append("drive")
    stages += _geometry_stages(point, label)
    if not (receiver := point.receivers.get(label)):  # a bound
        return stages
    stages.append("assume")
    if point.scene.is_disturbed or receiver.estimator.measures_noise():
        stages.append("whitening")
    if receiver.estimator.measures_noise():
        stages.append("irc")
    if receiver.disturbance:
        stages.append("told_interference")
    if len(point.scene.sources) > 1:
        stages.append("multiuser")
    if not receiver.detector:
        return stages
    estimator = receiver.settings["estimator"]
    may_use_llrs = estimator == "turbo" or ":" in estimator  # even without a code
    spread = any(model.waveform.spreading for model in point.models)
    equalises = spread or receiver.settings["detector"] == "block_lmmse"
    if point.model.chain or equalises or may_use_llrs:
        stages.append("soft_output")
    if equalises:
        stages.append("despreading")
    if point.model.chain:
        code = "convolutional" if point.settings.wifi else "ldpc"
        stages += ["decoder_loop", f"{code}_decoder"]
    return stages


def _geometry_stages(point: Point, label: str) -> list[str]:
    sections = [own.channel for own in point.users.values()]
    profiles = [own.profile for own in sections]
    if (receiver := point.receivers.get(label)) and receiver.assume.profile:
        profiles.append(receiver.assume.profile)
    is_late = any(first_delay(profile, point.model.waveform) for profile in profiles)
    sections += [own.channel for own in (point.settings.interferers or {}).values() if own.channel]
    fadings = [source.multipath.fading for _, source in transmitters(point.scene)]
    trains = [fading for fading in fadings if isinstance(fading, Train)]
    by_speed = any(own.track and own.fdT is None and own.doppler_hz is None for own in sections)
    applies = {
        "first_path": is_late or any(train.track.heads > 1 for train in trains),
        "terminal_lock": by_speed and any(train.locked for train in trains),
    }
    return [stage for stage, there in applies.items() if there]


def takes_users_by_label(maker: Maker) -> bool:
    """Releases up to 0.3 took them by their place in the scenario."""
    return bool(maker.get("multiuser", _FIRST)["revision"] >= 3)


def _revised(old: Maker, before: Any, new: Maker, after: Any) -> str | None:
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


def plug_ins_of(scenario: Scenario) -> dict[str, Parcel]:
    return plug_ins_in(scenario.built, scenario.folder)


def plug_ins_in(points: Iterable[Point], folder: Path) -> dict[str, Parcel]:
    named: dict[str, Registry[Any]] = {}
    for point in points:
        if point.settings.frame.pilots_from:
            named[point.settings.frame.pilots_from] = PILOTS
        for receiver, (role, registry) in product(point.receivers.values(), ROLES.items()):
            if ":" in receiver.settings[role]:
                named[receiver.settings[role]] = registry
    return {
        name: Parcel.of(name, registry.find(name, folder), folder)
        for name, registry in named.items()
    }


def inputs_of(scenario: Scenario) -> list[Path]:
    """The scenario's own files, its channel files, and its plug-ins with their data."""
    return [*scenario.files, *inputs_in(scenario.built, scenario.folder)]


def inputs_in(points: Sequence[Point], folder: Path) -> Iterator[Path]:
    for point in points:
        yield from (replay.file.path for replay in replays(point.scene).values())
        for receiver in point.receivers.values():
            if any(":" in receiver.settings[role] for role in ROLES):
                yield from set().union(*named_files(receiver.settings, folder).values())
    for parcel in plug_ins_in(points, folder).values():
        sources = (getattr(sys.modules.get(name), "__file__", None) for name in parcel.modules)
        yield from (*map(Path, filter(None, sources)), *read_by(parcel.modules))


@dataclass(frozen=True)
class Cell:
    """One entry of the results' table: a receiver or bound at one sweep point."""

    point: int
    receiver: int
    key: str  # all that its figures depend on: cells with equal keys are computed once
    trials: int | TrialsSection
    screening: str = ""  # the key of its screening, if it has one: equal for all SNRs and receivers


@dataclass(frozen=True)
class Manifest:
    """The settings and the makers of every point and receiver of a run."""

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
        has_trajectories = any("trajectories" in point.traces for point in scenario.built)
        taken = ("trials", "cfo") if has_trajectories else ("trials",)
        sweep = {
            _RENAMED + key if key in taken else key: _sweep_labels(values)
            for key, values in scenario.sweep.items()
        }
        grid, names = scenario.points, tuple(scenario.points[0].names)
        own = {i: {n: maker_of(p, n, plug_ins) for n in names} for i, p in grid.built.items()}
        points, makers = tuple(grid.resolved()), tuple(own[index] for index in grid.stand_ins)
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
                screening = ""
                if isinstance(rule, TrialsSection) and rule.screen:
                    metric = self.find.metric if self.find else rule.metric
                    screening = _screening_key(model, metric, self.makers[point][name])
                cells.append(Cell(point, receiver, key, rule, screening))
        return cells

    @cached_property
    def _complete(self) -> list[dict[str, Any]]:
        """The points' settings with today's defaults, so that a newer key is not a change."""
        points, curves = [], dict[str, dict[str, Any]]()  # a search may have very many SNRs
        for settings, makers in zip(self.points, self.makers, strict=True):
            snr = {key: settings[key] for key in SNR_KEYS if key in settings}
            if (curve := json.dumps([settings | dict.fromkeys(snr), makers])) not in curves:
                receivers = {
                    name: _complete_receiver(receiver, makers[name])
                    for name, receiver in settings["receivers"].items()
                }
                signal = _without_file_paths(_complete_signal(settings))
                curves[curve] = signal | {"receivers": receivers}
            points.append(curves[curve] | snr)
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
                if change := _revised(*old, *new):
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
                is_swept = section != "." and any(other.startswith(section) for other in swept)
                follows = _ABSENT in before | after and is_swept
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


def _sweep_labels(values: list[Any]) -> Array:
    """A sweep's values as labels: numbers if all are, else text.

    Of sections swept as a whole, the labels show the keys that differ.
    """
    if all(type(value) in (int, float) and abs(value) < 2**63 for value in values):
        return np.array(values)
    if len(values) > 1 and all(isinstance(value, dict) for value in values):
        same = [k for k, v in values[0].items() if all(other.get(k) == v for other in values)]
        values = [{k: v for k, v in value.items() if k not in same} for value in values]
    return np.array([_text(value) for value in values], object)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=math.inf)
    return text.strip()[1:-1].removeprefix("{").removesuffix("}")


# ---- Keys: settings in one form, whichever release stored them


def current_key(stored: str) -> str:
    """A cell's key from a file, as this version would write it."""
    model = json.loads(stored)
    receiver, maker = model.pop("receiver"), model.pop("made_by", {})
    return _key(_complete_signal(model), _complete_receiver(receiver, maker), maker)


def _key(model: dict[str, Any], receiver: Any, maker: Maker) -> str:
    """Only what differs from revision 1 of a built-in method enters, as 0.1 stored no maker."""
    revised = {role: record for role, record in maker.items() if record != _FIRST}
    made_by = {"made_by": revised} if revised else {}
    return json.dumps(model | {"receiver": receiver} | made_by, sort_keys=True)


def _screening_key(model: dict[str, Any], metric: str, maker: Maker) -> str:
    """In the form of a cell's key, with the metric that is ranked for in place of the receiver."""
    signal = {k: v for k, v in model.items() if k not in (*SNR_KEYS, "metrics")}
    signal["traces"] = []
    stages = {stage: maker[stage] for stage in _RANKED_STAGES if stage in maker}
    ranked_for = metric if metric == "residual_bler" else "bler"
    return _key(signal, ranked_for, stages | {"ranking": {"revision": RANKING_REVISION}})


def _complete_signal(settings: dict[str, Any]) -> dict[str, Any]:
    """A point's stored settings, but for its receivers, with any newer keys at their defaults.

    A new key's default must mean what its absence meant; if it cannot, raise the method's revision.
    """
    complete = _complete(settings, Settings)
    return {k: v for k, v in complete.items() if k in settings or k not in _OF_THE_CAMPAIGN}


def _complete_receiver(settings: Any, maker: Maker) -> Any:
    """No plug-in is imported: it gains only the keys of the built-in method that it extends."""
    if not isinstance(settings, dict):  # a bound's name
        return settings
    settings = _complete(settings, ReceiverSection)
    for role, registry in ROLES.items():
        for name in (settings[role], *maker.get(role, {}).get("extends", ())):
            if name in registry:
                settings = _complete(settings, registry.find(name))
    return settings


def _complete(stored: dict[str, Any], section: type[Options]) -> dict[str, Any]:
    complete = dict(stored)
    for key, spec in section.model_fields.items():
        if key in stored:
            if isinstance(given := stored[key], dict) and key != "receivers":
                kinds = _sections(spec.annotation)
                if fitting := [kind for kind in kinds if given.keys() <= kind.model_fields.keys()]:
                    complete[key] = _complete(given, fitting[0])
        elif not spec.is_required():
            default = spec.get_default(call_default_factory=True)
            if default is not None:
                complete[key] = to_jsonable_python(default, exclude_none=True)
    return complete


def _sections(annotation: Any) -> list[type[Options]]:
    if isinstance(annotation, type) and issubclass(annotation, Options):
        return [annotation]
    return [section for part in get_args(annotation) for section in _sections(part)]


def _without_file_paths(settings: dict[str, Any], section: str = "") -> dict[str, Any]:
    """A channel file is identified by its hash, which the maker holds, and not by its path."""
    inner = {k: _without_file_paths(v, k) for k, v in settings.items() if isinstance(v, dict)}
    has_file = section == "channel" and isinstance(settings.get("file"), str)
    return settings | inner | ({"file": "a file"} if has_file else {})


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
