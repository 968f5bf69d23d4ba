"""From a file to a scenario whose every point has been validated."""

import copy
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, overload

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
from ofdmsim.scenario.schema import SNR_KEYS

_NOT_SWEPT = ("sweep", "plots", "figure", "extends", "find", "metrics")
_MOST_SEARCHED_POINTS = 250_000  # even one that is never visited has its place in the results


@dataclass(frozen=True, repr=False)
class Scenario:
    name: str
    folder: Path  # where plug-ins are looked for
    sweep: dict[str, list[Any]]
    points: "Grid"  # the last sweep key varies fastest
    partial: dict[Key, Any] = field(default_factory=dict)  # given keys that only some points have
    files: tuple[Path, ...] = ()  # its own, and those that it extends

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {len(self.points)} point(s) of {self.points[0].names}>"

    @property
    def built(self) -> list[Point]:
        """All points, but of a search's SNRs only those that stand in for the rest."""
        return list(self.points.built.values())

    def to_yaml(self) -> str:
        """A scenario file that gives these points again, with the defaults written out."""
        plots = [plot.model_dump(exclude_defaults=True) for plot in self.points[0].settings.plots]
        settings = [point.resolved() for point in self.built]
        for key, value in self.partial.items():
            settings = [with_value(own, key, value) for own in settings]
        figure = self.points[0].settings.figure
        look = {"figure": figure.model_dump(exclude_defaults=True)} if figure else {}
        return write_yaml(settings, sweep=self.sweep, plots=plots, **look)


def load_scenario(
    source: str | Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a YAML file, or the same as a mapping. `overrides` maps dotted keys to new values.

    Raises `InputError`, which names the file, line and key, if any point could not be run.
    """
    name, folder, document = open_document(source, overrides)
    try:
        sweep = _read_sweep(document.data)
        points = Grid(document.data, sweep, folder)
        partial, built = _partial(document.data, sweep, points), list(points.built.values())
        sweep = _as_understood(document.data, sweep, points)
        check_study(built, sweep)
        check_plots(built, sweep)
    except SettingError as error:
        raise InputError(f"{_place(document, error.key)}: {error}") from None
    for key, said in advice(built):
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
    count, searched = math.prod(map(len, sweep.values())), _searched_key(data, sweep)
    if count > (most := _MOST_SEARCHED_POINTS if searched else MAX_POINTS):
        raise SettingError(f"has {count} points, and the limit is {most}", "sweep")
    if searched and (curves := count // len(sweep[searched])) > MAX_POINTS:
        raise SettingError(f"has {curves} curves, and the limit is {MAX_POINTS}", "sweep")
    return sweep


def _searched_key(data: dict[str, Any], sweep: dict[str, list[Any]]) -> str | None:
    """The swept SNR, if `find` searches along it."""
    swept = [key for key in SNR_KEYS if key in sweep]
    if not data.get("find") or len(swept) != 1:
        return None
    are_numbers = all(type(v) in (int, float) and math.isfinite(v) for v in sweep[swept[0]])
    return swept[0] if are_numbers else None


class Grid(Sequence[Point]):
    """The points of a sweep. Most SNRs of a search are never visited, and so never built.

    What a point takes from its SNR, such as a receiver's defaults or its need for memory, changes
    in one direction. So if two points of a curve are alike, one stands in for all between them.
    """

    def __init__(self, data: dict[str, Any], sweep: dict[str, list[Any]], folder: Path) -> None:
        self._data, self._sweep, self._folder = data, sweep, folder
        self.searched = _searched_key(data, sweep)
        self.left_out: dict[Key, list[InapplicableError]] = {}  # from each point that is built
        self._points: dict[int, Point] = {}
        places = np.arange(math.prod(self._shape))
        self.stand_ins: list[int] = places.tolist()
        if self.searched:
            axis = list(sweep).index(self.searched)
            curves = np.moveaxis(places.reshape(self._shape), axis, -1)
            for curve in curves.reshape(-1, self._shape[axis])[:, np.argsort(sweep[self.searched])]:
                self._bisect(curve.tolist())
        self.built = {index: self[index] for index in sorted(set(self.stand_ins))}

    def __len__(self) -> int:
        return len(self.stand_ins)

    @overload
    def __getitem__(self, index: int) -> Point: ...
    @overload
    def __getitem__(self, index: slice) -> list[Point]: ...
    def __getitem__(self, index: int | slice) -> Point | list[Point]:
        if isinstance(place := range(len(self))[index], range):
            return [self[one] for one in place]
        if place not in self._points:
            self._points[place] = self._build(place)
        return self._points[place]

    def rebuilt(self, rebuild: Callable[[Point], Point]) -> "Grid":
        again = copy.copy(self)
        again.built = {index: rebuild(point) for index, point in self.built.items()}
        again._points = dict(again.built)
        return again

    def resolved(self) -> list[dict[str, Any]]:
        """Each point's `Point.resolved`."""
        own = {index: point.resolved() for index, point in self.built.items()}
        if not (key := self.searched):
            return list(own.values())
        snrs = np.unravel_index(range(len(self)), self._shape)[list(self._sweep).index(key)]
        pairs = zip(self.stand_ins, snrs, strict=True)
        return [own[index] | {key: float(self._sweep[key][snr])} for index, snr in pairs]

    @property
    def _shape(self) -> list[int]:
        return [len(values) for values in self._sweep.values()]

    def _bisect(self, curve: list[int]) -> None:
        first, last = (
            (point.resolved() | dict.fromkeys(SNR_KEYS), point.scene.has_coloured_noise)
            for point in (self[curve[0]], self[curve[-1]])
        )
        if first == last:
            for index in curve[1:-1]:
                self.stand_ins[index] = curve[0]
        elif len(curve) > 2:
            self._bisect(curve[: len(curve) // 2 + 1])
            self._bisect(curve[len(curve) // 2 :])

    def _build(self, index: int) -> Point:
        if not self._sweep:
            return build_point(self._data | {"sweep": {}}, self._folder)
        places = zip(self._sweep.items(), np.unravel_index(index, self._shape), strict=True)
        values = {name: own[place] for (name, own), place in places}
        data: dict[str, Any] = self._data | {"sweep": {}}
        for name in sorted(values, key=lambda name: len(split_key(self._data, name))):
            data = with_swept(data, split_key(self._data, name), values[name])
        try:
            point = _build_leaving_out(data, self._folder, self.left_out)
        except SettingError as error:
            if not self._points:
                raise
            where = ", ".join(f"{name} = {value}" for name, value in values.items())
            raise SettingError(f"{error.message} (at {where})", *error.key) from None
        if point.names != next(iter(self._points.values()), point).names:
            raise SettingError("every point needs the same receivers and bounds", "sweep")
        return point


def _partial(data: dict[str, Any], sweep: dict[str, list[Any]], grid: Grid) -> dict[Key, Any]:
    """The values of the keys outside the sweep that apply to only some of the points."""
    for errors in grid.left_out.values():
        if len(errors) == len(grid.built):
            raise errors[0]
    swept = [split_key(data, name) for name in sweep]
    given = {key: value_at(data, key) for key in grid.left_out if key not in swept}
    return {key: value for key, value in given.items() if value is not None}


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
    data: dict[str, Any], sweep: dict[str, list[Any]], points: Grid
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
