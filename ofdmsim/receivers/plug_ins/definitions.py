"""A digest of a class that has no file of its own, as in a script or a notebook.

It covers the class's code and all that this refers to, and so not the rest of the script.
"""

import hashlib
import inspect
import sys
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from ofdmsim.receivers.plug_ins.sources import is_installed, is_reserved

_NOT_THE_USERS = ("__", "_abc_", "model_")  # what Python and pydantic put into a class


class Definition:
    def __init__(self, method: type) -> None:
        self.modules: set[str] = set()  # the user's files that it draws on
        self.caches: list[Any] = []  # its functions under `functools.cache`
        self._home, self._hash = {method.__module__, "__main__"}, hashlib.sha256()
        self._seen: dict[int, object] = {}
        self._add(method)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()[:16]

    def _add(self, value: object) -> None:
        if isinstance(value, ModuleType):
            self._refer_to(value.__name__)
        elif isinstance(value, type | FunctionType):
            self._hash.update(value.__qualname__.encode())
            if value.__module__ not in self._home:
                self._refer_to(value.__module__)
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                self._add(self._parts(value))
        elif isinstance(value, CodeType):
            self._hash.update(value.co_code)
            self._add((value.co_names, value.co_consts))
        elif isinstance(value, list | tuple | dict):
            self._hash.update(f"[{len(value)}".encode())
            for item in value.items() if isinstance(value, dict) else value:
                self._add(item)
        elif isinstance(value, set | frozenset):
            self._add(sorted(map(repr, value)))
        elif isinstance(value, property):
            self._add(value.fget)
        elif wrapped := [getattr(value, a) for a in ("__wrapped__", "func") if hasattr(value, a)]:
            self.caches += [value] if hasattr(value, "cache_clear") else []
            self._add((wrapped, getattr(value, "args", ()), getattr(value, "keywords", ())))
        else:
            import joblib

            self._add(type(value))
            with suppress(Exception):  # such as an open file, which has no value to speak of
                self._hash.update(joblib.hash(value).encode())

    def _parts(self, value: type | FunctionType) -> list[object]:
        # What was imported from a user's file may be older than that file, so it counts too.
        if value.__module__ not in self._home | self.modules:
            return [getattr(value, "__wrapped__", None)]
        if isinstance(value, type):
            own = [
                (name, member)
                for name, member in vars(value).items()
                if inspect.isfunction(member) or not name.startswith(_NOT_THE_USERS)
            ]
            return [value.__bases__, own]
        names = sorted(_names(value.__code__) & value.__globals__.keys())
        cells = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        defaults = (value.__defaults__, value.__kwdefaults__)
        return [value.__code__, defaults, cells, [value.__globals__[name] for name in names]]

    def _refer_to(self, module: str) -> None:
        file = getattr(sys.modules.get(module), "__file__", None)
        if file and not is_reserved(module) and not is_installed(Path(file)):
            self.modules.add(module)
        self._hash.update(module.partition(".")[0].encode())


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
