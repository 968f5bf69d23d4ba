"""Scenario files as plain data that remembers its lines, before any validation.

PyYAML only parses. Scalars are typed here by the rules of YAML 1.2, so `1e-5` is a number, while
`no` and `5:5:30` are text. Keys are always text, and none may be given twice. The data is built
from the parser's events, so a file that is too deep or too large is refused once that shows.
"""

import difflib
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import charset_normalizer
import yaml
from pydantic import Field

from ofdmsim.errors import (
    DECIMAL_COMMA,
    InputError,
    InputWarning,
    Key,
    SettingError,
    as_number,
    dotted,
    suggestion,
)
from ofdmsim.options import Options
from ofdmsim.scenario.schema import Settings

MAX_FILE_BYTES = 256 * 1024
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MAX_DEPTH = 32
MAX_VALUES = 25_000  # with every alias expanded
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TAG = "tag:yaml.org,2002:"
_PASTED = str.maketrans({"\xa0": " ", "\u2009": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
MAX_POINTS = 10_000
_SPREADING = ("ofdm", "spreading")
_NEVER_LISTS = ("ebn0_db", "snr_db")


@dataclass
class Document:
    """Data, and for each key in it a place to point the user at, such as `link.yaml:7`."""

    data: Any
    source: str
    places: dict[Key, str] = field(default_factory=dict)
    aliased: set[Key] = field(default_factory=set)  # the keys whose values are used elsewhere
    files: tuple[Path, ...] = ()  # the one that it was read from, and those that this extends

    def place(self, key: Key) -> str:
        """Where `key`, or the nearest section around it, was written."""
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, self.source)


def read_scenario(path: Path, extended_by: tuple[Path, ...] = ()) -> Document:
    """Read a file, with the top-level keys of the one that it extends."""
    document = parse_yaml(_read_text(path), str(path))
    document.files = (path.absolute(),)
    if not isinstance(document.data, dict):
        found = "is empty" if document.data is None else "does not hold `key: value` lines"
        raise InputError(f"{path}:1: the file {found}; `ofdmsim init` writes examples")
    # Drop a top-level key that only holds anchors, unless it looks like a misspelt setting.
    for key in {key[0] for key in document.aliased if key}:
        if not difflib.get_close_matches(str(key), Settings.model_fields, cutoff=0.8):
            document.data.pop(key, None)
    name = document.data.pop("extends", None)
    if name is None:
        return document
    parent_path, chain = path.parent / str(name), (*extended_by, path.resolve())
    if not parent_path.is_file() or parent_path.resolve() in chain:
        reason = "extends this file in turn" if parent_path.is_file() else "is not a file"
        raise InputError(f"{document.place(('extends',))}: extends: '{parent_path}' {reason}")
    if len(chain) > MAX_DEPTH:
        raise InputError(f"{path}: extends: a chain of more than {MAX_DEPTH} files")
    parent = read_scenario(parent_path, chain)
    inherited = {k: v for k, v in parent.places.items() if k and k[0] not in document.data}
    data, places = parent.data | document.data, inherited | document.places
    return Document(data, document.source, places, files=document.files + parent.files)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{path}: is an HDF5 file, not a scenario; try `ofdmsim show`")
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES // 1024} KiB")
    return decoded(content, path)


def decoded(content: bytes, path: Path) -> str:
    """The text of a file, however an editor saved it."""
    # It is not prose: no file is too odd to read, and `coding: ...` in one declares nothing.
    text = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if text is None:
        raise InputError(f"{path}: is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return str(text)


# ---- YAML, in and out.


def parse_yaml(text: str, source: str) -> Document:
    lines = re.split(r"\r\n?|\n", text.translate(_PASTED).rstrip("\x1a"))
    for number, line in enumerate(lines, start=1):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"{source}:{number}: indented with a tab; YAML needs spaces")
    text = "\n".join(lines).replace("\t", " ")
    try:
        return _Builder(text, source).build()
    except yaml.MarkedYAMLError as error:
        line_number = error.problem_mark.line + 1 if error.problem_mark else 1
        began = error.context_mark.line + 1 if error.context_mark else line_number
        context = f" ({error.context} from line {began})" if began != line_number else ""
        raise InputError(
            f"{source}:{line_number}: not valid YAML: {error.problem}{context}"
        ) from None
    except yaml.reader.ReaderError as error:
        place = f"{source}:{text.count(chr(10), 0, error.position) + 1}"
        raise InputError(f"{place}: not text: it holds the byte {error.character:#04x}") from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{source}: not valid YAML: a bad escape in quotes ({error})") from None


def _typed_scalar(text: str) -> Any:
    return _WORDS[text.lower()] if text.lower() in _WORDS else as_number(text)


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, Loader=yaml.BaseLoader)
        self.document = Document(None, source, {(): f"{source}:1"})
        self.anchors: dict[str, tuple[Any, Key]] = {}
        self.values = 0

    def build(self) -> Document:
        starts = (event for event in self.events if isinstance(event, yaml.DocumentStartEvent))
        for index, start in enumerate(starts):
            data = self.value(next(self.events), ())
            if index and data is not None:
                raise self.error(start, (), "a second document starts here; keep one in a file")
            self.document.data = self.document.data if index else data
        return self.document

    def value(self, event: Any, key: Key) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, key, f"no anchor &{event.anchor} is complete before here")
            data, origin = self.anchors[event.anchor]
            self.document.aliased.add(origin)
            return self.copy(data, origin, key, event)
        self.count(event, key)
        tag = (event.tag or "").removeprefix(_TAG)
        if tag not in ("", "str", "int", "float", "bool", "null", "map", "seq"):
            raise self.error(event, key, f"the tag {event.tag} is not supported; remove it")
        if isinstance(event, yaml.ScalarEvent):
            is_text = tag == "str" or (event.style and not tag)
            data = event.value if is_text else _typed_scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            data = self.sequence(key)
        else:
            data = self.mapping(key)
        if event.anchor:
            self.anchors[event.anchor] = (data, key)
        return data

    def sequence(self, key: Key) -> list[Any]:
        items: list[Any] = []
        events = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.document.places[(*key, len(items))] = self.place(event)
            items.append(self.value(event, (*key, len(items))))
            events.append(event)
        glued = [_glued(*pair) for pair in pairwise(events)]
        if any(glued) and not all(glued) and not any(a and b for a, b in pairwise(glued)):
            hint = f"read as {items}; if those were decimal commas, write points, as in 0.5"
            warnings.warn(str(self.error(events[0], key, hint)), InputWarning, stacklevel=2)
        return items

    def mapping(self, key: Key) -> dict[str, Any]:
        places, last = self.document.places, None
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, key, "a key must be plain text")
            if _glued(last, event):
                raise self.error(event, (*key, list(own)[-1]), DECIMAL_COMMA)
            inner = (*key, event.value)
            if event.value in own:
                first = places[inner].rpartition(":")[2]
                raise self.error(event, inner, f"duplicate key, also on line {first}")
            places[inner] = self.place(event)
            own[event.value] = self.value(last := next(self.events), inner)
        return self.merge(own, key) if "<<" in own else own

    def merge(self, own: dict[str, Any], key: Key) -> dict[str, Any]:
        """YAML's merge key: a mapping's own keys win, then those of the earlier source."""
        places, given = self.document.places, own.pop("<<")
        merged: dict[str, Any] = {}
        for index, source in enumerate(given if isinstance(given, list) else [given]):
            origin = (*key, "<<", index) if isinstance(given, list) else (*key, "<<")
            if not isinstance(source, dict):
                raise InputError(f"{places[origin]}: {dotted(origin)}: can merge only a section")
            for name in source:
                merged.setdefault(name, source[name])
                places.setdefault((*key, name), self.document.place((*origin, name)))
        return merged | own

    def copy(self, data: Any, origin: Key, key: Key, event: Any) -> Any:
        """Expand an alias. Errors inside it point at the lines of the anchor."""
        self.count(event, key)
        if not isinstance(data, dict | list):
            return data
        copies = {}
        for name, item in data.items() if isinstance(data, dict) else enumerate(data):
            self.document.places[(*key, name)] = self.document.place((*origin, name))
            copies[name] = self.copy(item, (*origin, name), (*key, name), event)
        return copies if isinstance(data, dict) else list(copies.values())

    def count(self, event: Any, key: Key) -> None:
        self.values += 1
        if len(key) > MAX_DEPTH:
            raise self.error(event, key[:2], f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self.values > MAX_VALUES:
            limit = f"more than the limit of {MAX_VALUES} values, with aliases expanded"
            raise self.error(event, key[:2], limit)

    def place(self, event: Any) -> str:
        return f"{self.document.source}:{event.start_mark.line + 1}"

    def error(self, event: Any, key: Key, message: str) -> InputError:
        return InputError(": ".join(filter(None, [self.place(event), dotted(key), message])))


def _glued(left: Any, right: Any) -> bool:
    """Whether two values were written as digits, a comma and digits, with no space between."""
    return (
        all(isinstance(event, yaml.ScalarEvent) and not event.style for event in (left, right))
        and right.start_mark.index == left.end_mark.index + 1
        and isinstance(as_number(left.value), int)
        and bool(re.fullmatch(r"[0-9]+([eE].*)?", right.value))
    )


def write_yaml(points: list[dict[str, Any]], **sections: Any) -> str:
    """What all the points' settings share, followed by `sections`."""
    data = _shared(points) | sections
    return yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _shared(mappings: list[dict[str, Any]]) -> dict[str, Any]:
    shared = {}
    for key, first in mappings[0].items():
        values = [mapping.get(key) for mapping in mappings]
        if all(isinstance(value, dict) for value in values):
            shared[key] = _shared([mapping[key] for mapping in mappings])
        elif all(key in mapping and mapping[key] == first for mapping in mappings):
            shared[key] = first
    return shared


class _Dumper(yaml.SafeDumper):
    """Also quotes text that only YAML 1.2 would take for a number, such as `1e3`."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = None if isinstance(_typed_scalar(text), str) else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


# ---- `--set`, and dotted keys into nested data.


def override(document: Document, name: str, value: Any) -> None:
    """Set a dotted key; None removes it. The new value holds at every point.

    A swept key stays swept when given a list or a range, and stops being swept otherwise.
    """
    place, key = f"{document.source}: --set", split_key(document.data, name)
    sweep = document.data.get("sweep")
    sweep = dict(sweep) if isinstance(sweep, dict) else {}
    try:
        _check_override(document.data, key, value)
        is_range = as_range(value) is not None
    except SettingError as error:
        raise InputError(f"{place}: {name}: {error}") from None
    sweeps = is_range or (isinstance(value, list) and (name in sweep or name in _NEVER_LISTS))
    if sweeps and key[0] != "sweep":
        key = ("sweep", name)
    elif sweep and key[0] != "sweep":
        for swept, values in list(sweep.items()):
            if f"{swept}.".startswith(f"{name}."):
                del sweep[swept]
            elif name.startswith(f"{swept}.") and isinstance(values, list):
                section = split_key(document.data, swept)
                inner = key[len(section) :]
                sweep[swept] = [with_value(v, inner, value, section) if v else v for v in values]
        document.data = document.data | {"sweep": sweep}
    document.data = with_value(document.data, key, value)
    document.places = {k: v for k, v in document.places.items() if k[: len(key)] != key}
    for length in range(1, len(key) + 1):
        document.places.setdefault(key[:length], place)


def _check_override(data: dict[str, Any], key: Key, value: Any) -> None:
    """Catch the mistakes that would leave no trace in the scenario."""
    labels = data.get("receivers") if isinstance(data.get("receivers"), dict) else None
    if key[0] == "extends":
        raise SettingError("can be given only in the file")
    if value is None and key[0] not in Settings.model_fields:
        raise SettingError(f"unknown key; {suggestion(key[0], Settings.model_fields)}")
    if labels and key[0] == "receivers" and len(key) > 1 and key[1] not in labels:
        adds = value is not None and key[2:] in ((), ("estimator",))
        if not adds:
            remedy = suggestion(key[1], labels)
            raise SettingError(
                f"there is no receiver '{key[1]}'; {remedy} (or set its estimator first)"
            )


def split_key(data: Any, dotted: str) -> Key:
    """Split at dots, except inside a label that exists, such as the receiver `v1.2`."""
    key: list[str] = []
    parts = dotted.split(".")
    while parts:
        names = (".".join(parts[:count]) for count in range(len(parts), 0, -1))
        known = (name for name in names if isinstance(data, dict) and name in data)
        name = ".".join(parts) if key == ["sweep"] else next(known, parts[0])
        key.append(name)
        parts = parts[name.count(".") + 1 :]
        data = data.get(name) if isinstance(data, dict) else None
    return tuple(key)


def value_at(data: Any, key: Key) -> Any:
    for part in key:
        data = data.get(part) if isinstance(data, dict) else None
    return data


def with_swept(data: Any, key: Key, value: Any) -> Any:
    """Like `with_value`, but a swept section keeps the keys that were given outside the sweep."""
    if isinstance(value, dict):
        value = _as_section(value_at(data, key), key) | value
    return with_value(data, key, value)


def with_value(data: Any, key: Key, value: Any, section: Key = ()) -> Any:
    """A copy of nested mappings with one key set, or removed by None.

    `section` is the key of `data` itself, if that is only a part of a scenario.
    """
    name, *rest = key
    copy = _as_section(data, section)
    if value is None and name not in copy:
        return data
    if rest:
        copy[name] = with_value(copy.get(name), tuple(rest), value, (*section, name))
    elif value is None:
        del copy[name]
    else:
        copy[name] = value
    return copy


def _as_section(data: Any, key: Key) -> dict[Any, Any]:
    """A new mapping of the keys in `data`. `spreading: afdm` is short for `{kind: afdm}`."""
    if key == _SPREADING and isinstance(data, str):
        return {"kind": data}
    return dict(data) if isinstance(data, dict) else {}


# ---- The values of a sweep.


class Range(Options):
    start: float
    stop: float
    """Included."""
    step: float = Field(1.0)

    def values(self) -> list[int | float]:
        # Decimal arithmetic makes 0:0.1:0.3 end in exactly the 0.3 that a list would hold.
        start, stop, step = (Decimal(repr(x)) for x in (self.start, self.stop, self.step))
        if step == 0 or (stop - start) * step < 0:
            raise SettingError(
                f"steps of {self.step:g} never get from {self.start:g} to {self.stop:g}; "
                "a range reads start:step:stop"
            )
        count = int((stop - start) / step) + 1
        if count > MAX_POINTS:
            raise SettingError(f"this range has more than {MAX_POINTS} values; widen the step")
        number = int if self.start.is_integer() and self.step.is_integer() else float
        return [number(start + index * step) for index in range(count)]


def as_range(given: Any) -> Range | None:
    """MATLAB's `start:stop` or `start:step:stop`, if that is what was given."""
    parts = [as_number(part) for part in given.split(":")] if type(given) is str else []
    if len(parts) not in (2, 3) or not all(type(part) in (int, float) for part in parts):
        return None
    step = parts[1] if len(parts) == 3 else 1
    return Range.parse({"start": parts[0], "step": step, "stop": parts[-1]})


def sweep_values(given: Any) -> list[Any]:
    """The values of one sweep key. A list may hold ranges, as in MATLAB's `[0:5:30]`."""
    if isinstance(given, dict):
        return list(Range.parse(given).values())
    values: list[Any] = []
    for item in given if isinstance(given, list) else [given]:
        span = as_range(item)
        values += span.values() if span else [item]
        if len(values) > MAX_POINTS:
            raise SettingError(f"has more than {MAX_POINTS} values")
    if not values or given is None:
        raise SettingError("has no values; give a list or a range")
    return values


# ---- The examples that ship with the package.


def examples_folder() -> Path:
    """Inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def summary(path: Path) -> str:
    """The first sentence of the comment that an example opens with."""
    lines = path.read_text(encoding="utf-8").splitlines()
    comment = " ".join(line.lstrip("# ") for line in takewhile(lambda s: s.startswith("#"), lines))
    return re.split(r"(?<=[.?])(?<!et al\.) (?=[A-Z`])", comment)[0]
