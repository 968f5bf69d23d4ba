"""YAML to plain data that remembers its lines.

PyYAML only parses. Scalars are typed here by the rules of YAML 1.2, so `1e-5` is a number, while
`no` and `5:5:30` are text. Keys are always text, and none may be given twice.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ofdmsim.errors import InputError, Key, dotted

_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}


@dataclass
class Document:
    """Data, and for each key in it a place to point the user at, such as `link.yaml:7`."""

    data: Any
    source: str
    places: dict[Key, str] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        """Where `key`, or the nearest section around it, was written."""
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, self.source)


def read_yaml(path: Path) -> Document:
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not UTF-8 text: {error.reason}") from None
    return parse_yaml(text, str(path))


def parse_yaml(text: str, source: str) -> Document:
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{source}:{line}: not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None
    document = Document(None, source, {(): f"{source}:1"})
    document.data = None if root is None else _convert(root, (), document)
    return document


def typed_scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else text


def _convert(node: yaml.Node, key: Key, document: Document) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else typed_scalar(node.value)
    if isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            document.places[(*key, index)] = f"{document.source}:{item.start_mark.line + 1}"
        return [_convert(item, (*key, index), document) for index, item in enumerate(node.value)]
    mapping = {}
    for name_node, value_node in node.value:
        place = f"{document.source}:{name_node.start_mark.line + 1}"
        if not isinstance(name_node, yaml.ScalarNode):
            raise InputError(f"{place}: a key must be plain text")
        inner = (*key, name_node.value)
        if name_node.value in mapping:
            first = document.places[inner].rpartition(":")[2]
            raise InputError(f"{place}: {dotted(inner)}: duplicate key, also on line {first}")
        document.places[inner] = place
        mapping[name_node.value] = _convert(value_node, inner, document)
    return mapping
