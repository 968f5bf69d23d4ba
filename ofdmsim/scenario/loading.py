"""From a file to a scenario whose every point has been validated."""

import itertools
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.errors import (
    InapplicableError,
    InputError,
    InputWarning,
    Key,
    SettingError,
    as_number,
    dotted,
    under,
)
from ofdmsim.scenario.checks import advice, check_plots, check_study
from ofdmsim.scenario.documents import (
    MAX_POINTS,
    Document,
    override,
    read_scenario,
    split_key,
    sweep_values,
    value_at,
    with_swept,
    with_value,
    write_yaml,
)
from ofdmsim.scenario.point import Point, build_point

_NOT_SWEPT = ("sweep", "plots", "extends", "find", "metrics")


@dataclass(frozen=True, repr=False)
class Scenario:
    name: str
    folder: Path  # where plug-ins are looked for
    sweep: dict[str, list[Any]]
    points: list[Point]  # the grid, with the last sweep key varying fastest
    partial: dict[Key, Any] = field(default_factory=dict)  # given keys that only some points have
    files: tuple[Path, ...] = ()  # its own, and those that it extends

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {len(self.points)} point(s) of {self.points[0].names}>"

    def to_yaml(self) -> str:
        """A scenario file that gives these points again, with the defaults written out."""
        plots = [plot.model_dump(exclude_defaults=True) for plot in self.points[0].settings.plots]
        settings = [point.resolved() for point in self.points]
        for key, value in self.partial.items():
            settings = [with_value(own, key, value) for own in settings]
        return write_yaml(settings, sweep=self.sweep, plots=plots)


def load_scenario(
    source: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a YAML file, or the same as a mapping. `overrides` maps dotted keys to new values.

    Raises `InputError`, which names the file, line and key, if any point could not be run.
    """
    name, folder, document = open_document(source, overrides)
    try:
        sweep = _read_sweep(document.data)
        points, partial = _build_points(document.data, sweep, folder)
        sweep = _as_understood(document.data, sweep, points)
        check_study(points, sweep)
        check_plots(points, sweep)
    except SettingError as error:
        raise InputError(f"{_place(document, error.key)}: {error}") from None
    for key, said in advice(points):
        warnings.warn(f"{_place(document, key)}: {dotted(key)}: {said}", InputWarning, stacklevel=2)
    return Scenario(name, folder, sweep, points, partial, document.files)


def open_document(
    source: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None
) -> tuple[str, Path, Document]:
    """A scenario's name, its folder, and its data before validation."""
    if isinstance(source, Mapping):
        name, folder, document = "scenario", Path.cwd(), Document(_plain(source), "scenario")
    else:
        path = Path(source)
        name, folder, document = path.stem, path.resolve().parent, read_scenario(path)
    for key, value in (overrides or {}).items():
        override(document, key, _plain(value))
    return name, folder, document


def _read_sweep(data: dict[str, Any]) -> dict[str, list[Any]]:
    section = data.get("sweep") or {}
    if not isinstance(section, dict):
        raise SettingError("expected dotted keys, each with its values", "sweep")
    sweep, receivers = {}, data.get("receivers")
    labels = receivers if isinstance(receivers, dict) else {}
    for name, given in section.items():
        with under("sweep", name):
            key = split_key(data, name)
            if key[0] in _NOT_SWEPT:
                raise SettingError("cannot be swept")
            if key[0] == "receivers" and len(key) > 2 and key[1] not in labels:
                raise SettingError(f"there is no receiver '{key[1]}'")
            sweep[name] = sweep_values(given)
    if (count := math.prod(map(len, sweep.values()))) > MAX_POINTS:
        raise SettingError(f"has {count} points, and the limit is {MAX_POINTS}", "sweep")
    return sweep


def _build_points(
    data: dict[str, Any], sweep: dict[str, list[Any]], folder: Path
) -> tuple[list[Point], dict[Key, Any]]:
    """The points, and the values of the keys outside the sweep that apply to only some of them."""
    if not sweep:
        return [build_point(data | {"sweep": {}}, folder)], {}
    keys = [split_key(data, name) for name in sweep]
    points: list[Point] = []
    left_out: dict[Key, list[InapplicableError]] = {}
    for values in itertools.product(*sweep.values()):
        point_data: dict[str, Any] = data | {"sweep": {}}
        for key, value in sorted(zip(keys, values, strict=True), key=lambda pair: len(pair[0])):
            point_data = with_swept(point_data, key, value)
        try:
            points.append(_build_leaving_out(point_data, folder, left_out))
        except SettingError as error:
            if not points:
                raise
            where = ", ".join(f"{name} = {v}" for name, v in zip(sweep, values, strict=True))
            raise SettingError(f"{error.message} (at {where})", *error.key) from None
        if points[-1].names != points[0].names:
            raise SettingError("every point needs the same receivers and bounds", "sweep")
    for errors in left_out.values():
        if len(errors) == len(points):
            raise errors[0]
    given = {key: value_at(data, key) for key in left_out if key not in keys}
    return points, {key: value for key, value in given.items() if value is not None}


def _build_leaving_out(
    data: dict[str, Any], folder: Path, left_out: dict[Key, list[InapplicableError]]
) -> Point:
    """Without the keys that do not apply here, which it adds to `left_out`."""
    try:
        return build_point(data, folder)
    except InapplicableError as error:
        place, name = error.key[:-1], error.key[-1]
        without = with_value(data, error.key, None)
        if place[:1] == ("users",):  # null also removes what a user takes from the top level
            without = with_value(data, place, (value_at(data, place) or {}) | {name: None})
        if without == data:
            raise
        left_out.setdefault(error.key, []).append(error)
    return _build_leaving_out(without, folder, left_out)


def _as_understood(
    data: dict[str, Any], sweep: dict[str, list[Any]], points: list[Point]
) -> dict[str, list[Any]]:
    """Swept text as the schema read it, so that `QPSK` and `"10"` label axes like `qpsk` and 10."""
    understood: dict[str, list[Any]] = {name: [] for name in sweep}
    stride = len(points)
    for name, values in sweep.items():
        stride, key, seen = stride // len(values), split_key(data, name), set()
        for index, value in enumerate(values):
            if isinstance(value, str):
                # A key that a standard sets is not among the resolved ones.
                read = value_at(points[index * stride].resolved(), key)
                value = as_number(value) if read is None or isinstance(read, float) else read
            identity = value if type(value) in (int, float) else json.dumps(value)
            if identity in seen:
                raise SettingError(f"lists {value} twice", "sweep", name)
            seen.add(identity)
            understood[name].append(value)
    return understood


def _place(document: Document, key: Key) -> str:
    """Where `key` was written. A swept key, or a section that only it creates, is in `sweep`."""
    sweep = document.data.get("sweep")
    for name in sweep if isinstance(sweep, dict) and key else ():
        inside = f"{dotted(key)}.".replace("[", ".").startswith(f"{name}.")
        if inside or (name.startswith(f"{dotted(key)}.") and key not in document.places):
            return document.place(("sweep", name))
    return document.place(key)


def _plain(value: Any) -> Any:
    """Python's ranges, tuples and numpy values, as YAML would have given them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
