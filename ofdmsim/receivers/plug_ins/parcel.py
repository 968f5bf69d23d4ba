"""A plug-in as one run uses it, from start to end and in every process."""

import pickle
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import cloudpickle

from ofdmsim.errors import InputError
from ofdmsim.receivers.plug_ins.definitions import Definition
from ofdmsim.receivers.plug_ins.importing import import_current

_unpacked: dict[str, tuple["Parcel", type]] = {}
_in_use: ContextVar[dict[str, type] | None] = ContextVar("plug_ins", default=None)


@dataclass(frozen=True)
class Parcel:
    """A worker imports a class that has a file, and checks its digest. Any other travels whole."""

    name: str  # module:Class
    digest: str
    imports: tuple[tuple[str, Path | None, str], ...]  # each module, its root and its digest
    pickled: bytes | None = None
    obstacle: str = ""  # why it could not be pickled

    @classmethod
    def of(cls, name: str, method: type, folder: Path | None) -> "Parcel":
        module = name.partition(":")[0]
        imported = import_current(module, folder)
        if imported.root and method.__module__ != "__main__":
            parcel = cls(name, imported.digest, ((module, imported.root, imported.digest),))
        else:
            definition = Definition(method)
            used = {other: import_current(other, folder) for other in sorted(definition.modules)}
            imports = tuple((other, found.root, found.digest) for other, found in used.items())
            files = zlib.crc32("".join(found.digest for found in used.values()).encode())
            parcel = cls(
                name, f"{int(definition.digest, 16) ^ files:016x}", imports, *_pack(method)
            )
        _unpacked[name] = (parcel, method)
        return parcel

    def unpack(self) -> type:
        """Once in each process, so that an edit during the run changes nothing."""
        if self.name not in _unpacked or _unpacked[self.name][0] != self:
            _unpacked[self.name] = (self, self._load())
        return _unpacked[self.name][1]

    def _load(self) -> type:
        if self.obstacle:
            raise InputError(
                f"plug-in '{self.name}' cannot be sent to a worker: {self.obstacle}; move it to a "
                "file of its own, or use one job"
            )
        for module, root, digest in self.imports:
            try:
                imported = import_current(module, root)
            except Exception as error:
                raise InputError(
                    f"a worker cannot import plug-in '{module}': {type(error).__name__}: {error}; "
                    "copy it to every worker"
                ) from error
            if imported.digest != digest:
                raise InputError(
                    f"a worker found other code in plug-in '{module}' than the run began with; "
                    "give every worker the same files, and run again"
                )
        if self.pickled is None:
            return getattr(imported.module, self.name.partition(":")[2])  # type: ignore[no-any-return]
        return pickle.loads(self.pickled)  # type: ignore[no-any-return]


@contextmanager
def using(parcels: Iterable[Parcel]) -> Iterator[None]:
    """Inside, these plug-ins' names mean the classes that the run began with."""
    token = _in_use.set({parcel.name: parcel.unpack() for parcel in parcels})
    try:
        yield
    finally:
        _in_use.reset(token)


def in_use(name: str) -> type | None:
    return (_in_use.get() or {}).get(name)


def _pack(method: type) -> tuple[bytes | None, str]:
    module = sys.modules.get(method.__module__)
    made_by_hand = module and module.__name__ != "__main__" and not hasattr(module, "__file__")
    if made_by_hand:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(method), ""
    except Exception as error:  # it matters only if the run has workers
        return None, str(error) or type(error).__name__
    finally:
        if made_by_hand:
            cloudpickle.unregister_pickle_by_value(module)
