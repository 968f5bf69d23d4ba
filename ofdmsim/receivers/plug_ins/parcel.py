"""A plug-in as one run uses it, from start to end and in every process."""

import pickle
import sys
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from ofdmsim.errors import InputError
from ofdmsim.options import Options
from ofdmsim.receivers.plug_ins.definitions import Definition
from ofdmsim.receivers.plug_ins.importing import import_current
from ofdmsim.receivers.plug_ins.reads import has_old_copy, watch
from ofdmsim.receivers.plug_ins.sources import is_reserved

_unpacked: dict[str, tuple["Parcel", type]] = {}
_in_use: ContextVar[dict[str, type] | None] = ContextVar("plug_ins", default=None)


@dataclass(frozen=True)
class Parcel:
    """A worker imports a class that has a file, and checks its digest. Any other travels whole."""

    name: str  # module:Class
    digest: str
    imports: tuple[tuple[str, Path | None, str], ...]  # each module, its root and its digest
    modules: tuple[str, ...]  # those whose reading of files counts
    pickled: bytes | None = None
    obstacle: str = ""  # why it could not be pickled
    run: uuid.UUID = field(default_factory=uuid.uuid4)  # so a cluster's workers look at it afresh

    @classmethod
    def of(cls, name: str, method: type, folder: Path | None) -> "Parcel":
        module = name.partition(":")[0]
        imported = import_current(module, folder)
        parents = [c.__module__ for c in method.__mro__ if issubclass(c, Options)]
        modules = [method.__module__, *imported.modules]
        modules += [parent for parent in parents if not is_reserved(parent)]
        imports: tuple[tuple[str, Path | None, str], ...]
        if imported.root and method.__module__ != "__main__":
            imports = ((module, imported.root, imported.digest),)
            parcel = cls(name, imported.digest, imports, tuple(modules))
        else:
            definition = Definition(method)
            used = {other: import_current(other, folder) for other in sorted(definition.modules)}
            imports = tuple((other, found.root, found.digest) for other, found in used.items())
            files = zlib.crc32("".join(found.digest for found in used.values()).encode())
            digest = f"{int(definition.digest, 16) ^ files:016x}"
            modules += [own for found in used.values() for own in found.modules]
            for cached in definition.caches if has_old_copy(modules) else ():
                cached.cache_clear()
            parcel = cls(name, digest, imports, tuple(modules), *_pack(method))
        watch(modules)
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
        watch(self.modules)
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
