"""YAML to plain data that remembers its lines.

PyYAML only parses. Scalars are typed here by the rules of YAML 1.2, so `1e-5` is a number, while
`no` and `5:5:30` are text. Keys are always text, and none may be given twice. The data is built
from the parser's events, so a file that is too deep or too large is refused as soon as that shows.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from ofdmsim.errors import InputError, InputWarning, Key, dotted
from ofdmsim.spelling import DECIMAL_COMMA, as_number

MAX_DEPTH = 32
MAX_VALUES = 25_000  # with every alias expanded
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TAG = "tag:yaml.org,2002:"
_PASTED = str.maketrans({"\xa0": " ", "\u2009": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})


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


def typed_scalar(text: str) -> Any:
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
            data = event.value if is_text else typed_scalar(event.value)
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
