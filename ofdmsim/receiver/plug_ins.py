"""Plug-ins: the code that runs is the code on disk, and a result knows what it was made from.

A run fixes each plug-in as a `Parcel`, which travels to the workers. Results store its digest,
which covers the module and the user's modules that it imports, or for a class without a file, as
in a notebook, its definition. They also store the digests of the data files that it reads.
"""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import io
import os
import pickle
import sys
import sysconfig
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import PathFinder, all_suffixes
from pathlib import Path
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.errors import InputError
from ofdmsim.options import Options
from ofdmsim.version import IMPORTED_AT

_unpacked: dict[str, tuple["Parcel", type]] = {}
_in_use: ContextVar[dict[str, type] | None] = ContextVar("plug_ins", default=None)


@dataclass(frozen=True)
class Parcel:
    """A plug-in as one run uses it, from start to end and in every process.

    A worker imports a class that has a file, and checks its digest. Any other travels whole.
    """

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
        own = import_current(module, folder)
        parents = (c.__module__ for c in method.__mro__ if issubclass(c, Options))
        modules = [method.__module__, *own.modules, *(p for p in parents if not _is_reserved(p))]
        if own.root and method.__module__ != "__main__":
            parcel = cls(name, own.digest, ((module, own.root, own.digest),), tuple(modules))
        else:
            definition = _Definition(method)
            used = {other: import_current(other, folder) for other in sorted(definition.modules)}
            imports = tuple((other, found.root, found.digest) for other, found in used.items())
            files = zlib.crc32("".join(found.digest for found in used.values()).encode())
            digest = f"{int(definition.digest, 16) ^ files:016x}"
            modules += [covered for found in used.values() for covered in found.modules]
            for cached in definition.caches if _has_old_copy(modules) else ():
                cached.cache_clear()
            parcel = cls(name, digest, imports, tuple(modules), *_pack(method))
        _watch(modules)
        _unpacked[name] = (parcel, method)
        return parcel

    def unpack(self) -> type:
        """Once in each process, so that an edit during the run changes nothing."""
        if self.name not in _unpacked or _unpacked[self.name][0] != self:
            _unpacked[self.name] = (self, self._load())
        return _unpacked[self.name][1]

    def _load(self) -> Any:
        if self.obstacle:
            raise InputError(
                f"plug-in '{self.name}' cannot be sent to a worker: {self.obstacle}; move it to a "
                "file of its own, or use one job"
            )
        for module, root, digest in self.imports:
            try:
                found = import_current(module, root)
            except Exception as error:
                raise InputError(
                    f"a worker cannot import plug-in '{module}': {type(error).__name__}: {error}; "
                    "copy it to every worker"
                ) from error
            if found.digest != digest:
                raise InputError(
                    f"a worker found other code in plug-in '{module}' than the run began with; "
                    "give every worker the same files, and run again"
                )
        _watch(self.modules)
        if self.pickled:
            return pickle.loads(self.pickled)
        return getattr(found.module, self.name.partition(":")[2])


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
        _Pickler(packed := io.BytesIO()).dump(method)
        return packed.getvalue(), ""
    except Exception as error:  # it matters only if the run has workers
        return None, str(error) or type(error).__name__
    finally:
        if made_by_hand:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        """A function under `functools.cache` would go by name, and a worker has no notebook."""
        is_cached = isinstance(value, type(_imports))  # the type has no public name
        if is_cached and (value.__module__ == "__main__" or not _loaded_from(value.__module__)):
            return lru_cache(**value.cache_parameters()), (value.__wrapped__,)
        return super().reducer_override(value)


# ---- Importing


_imported: dict[str, "Imported"] = {}
_appended: set[str] = set()  # the entries of Python's path that are ours


class Imported(NamedTuple):
    module: ModuleType
    root: Path | None = None  # the entry of Python's path; None if it has no file, like a notebook
    digest: str = ""
    modules: tuple[str, ...] = ()  # those that the digest covers


def import_current(name: str, folder: Path | None) -> Imported:
    """The module as it is on disk, whatever this process has imported under its name before.

    It is looked for in `folder`, then on Python's path, then in the working folder.
    """
    _search_also(folder)
    if (root := _find_root(name, folder)) is None:
        return Imported(importlib.import_module(name))
    files = _source_files(name, root)
    digest, before = _digest(files), _imported.get(name)
    is_loaded = before and before.module is sys.modules.get(name) and before.root == root
    if before and is_loaded and before.digest == digest and not _has_old_copy(files):
        return before

    edited = bool(before) or _has_old_copy(files)
    for module, file in files.items():
        _drop_old_bytecode(file)
        other = _loaded_from(module)
        if other and other != file.resolve() and (module == name or not is_installed(other)):
            _unload(module)  # a namesake from another folder
            edited = True
    is_shadowed = not is_installed(root) and any(_root_on_path(module) != root for module in files)
    if is_shadowed:
        sys.path.insert(0, str(root))
    try:
        _refresh(files, edited, is_installed(root))
        _imported[name] = Imported(importlib.import_module(name), root, digest, tuple(files))
    finally:
        if is_shadowed and str(root) in sys.path:
            sys.path.remove(str(root))
    return _imported[name]


def _refresh(files: Mapping[str, Path], edited: bool, installed: bool) -> None:
    """Watch these modules, and reload those that are loaded unless they are surely up to date.

    The user may have imported one first, and may since have edited it or its data: only an old
    file is surely what is loaded. A needless reload would undo what the user has set in it.
    """
    loaded = [module for module, file in files.items() if _loaded_from(module) == file.resolve()]
    unwatched = [module for module in loaded if module not in _read]
    _watch(files)
    edited = edited or any(_is_new(files[module]) for module in loaded)
    if not (edited or installed):
        for module in unwatched:  # run a copy, to see which files it reads
            if (spec := sys.modules[module].__spec__) and spec.loader:
                spec.loader.exec_module(importlib.util.module_from_spec(spec))
        edited = any(map(_is_new, read_by(unwatched)))
    for module in files if edited else files.keys() - loaded:
        _read[module].clear()
    for module in loaded if edited else ():
        importlib.reload(sys.modules[module])


def _is_new(path: Path) -> bool:
    return path.exists() and path.stat().st_mtime > IMPORTED_AT


def _search_also(folder: Path | None) -> None:
    """Put this scenario's folders on the path, in place of the last one's and their modules."""
    wanted = dict.fromkeys(str(place) for place in (folder, Path.cwd()) if place)
    dropped = _appended - wanted.keys()
    added = [entry for entry in wanted if entry not in sys.path]
    sys.path[:] = [entry for entry in sys.path if entry not in dropped] + added
    _appended.difference_update(dropped)
    _appended.update(added)
    for name in [name for name, imported in _imported.items() if str(imported.root) in dropped]:
        for module in _imported.pop(name).modules:
            _unload(module)
    importlib.invalidate_caches()


def _find_root(name: str, folder: Path | None) -> Path | None:
    if _is_reserved(name) or (name in sys.modules and _loaded_from(name) is None):
        return None
    if folder and _file_of(name, folder):
        return folder
    if root := _root_on_path(name):
        return root
    # Python may still find it by an import hook, or the user may have loaded it by hand.
    if not (file := getattr(importlib.import_module(name), "__file__", None)):
        return None
    path = Path(file).absolute()
    root = path.parents[min(name.count(".") + (path.stem == "__init__"), len(path.parents) - 1)]
    return root if _file_of(name, root) else None


def _root_on_path(name: str) -> Path | None:
    spec = PathFinder.find_spec(name.partition(".")[0])
    if spec is None:
        return None
    places = spec.submodule_search_locations or [str(spec.origin)]
    roots = (Path(place).absolute().parent for place in places)
    return next((root for root in roots if _file_of(name, root)), None)


def _file_of(module: str, root: Path) -> Path | None:
    """Where a module lies under one entry of Python's path, if it does."""
    stem = root.joinpath(*module.split("."))
    files = [stem / "__init__.py", *(Path(f"{stem}{suffix}") for suffix in all_suffixes())]
    return next((file for file in files if file.is_file()), None)


def _loaded_from(name: str) -> Path | None:
    file = getattr(sys.modules.get(name), "__file__", None)
    return Path(file).resolve() if file else None


def _unload(name: str) -> None:
    top = name.partition(".")[0]
    for loaded in [key for key in sys.modules if key.partition(".")[0] == top]:
        del sys.modules[loaded]


def _drop_old_bytecode(file: Path) -> None:
    """Python would miss an edit that keeps the file's size and comes within the same second."""
    with suppress(OSError):
        bytecode = Path(importlib.util.cache_from_source(str(file)))
        if bytecode.stat().st_mtime_ns <= file.stat().st_mtime_ns:
            bytecode.unlink()


def is_installed(path: Path) -> bool:
    in_library = "site-packages" in path.parts or "dist-packages" in path.parts
    return in_library or path.is_relative_to(sysconfig.get_path("stdlib"))


def _is_reserved(module: str) -> bool:
    return module.partition(".")[0] in (*sys.stdlib_module_names, "ofdmsim", "__main__")


# ---- The digest of the code


_NOT_THE_USERS = ("__", "_abc_", "model_")  # what Python and pydantic put into a class


def _source_files(module: str, root: Path) -> dict[str, Path]:
    """A module and the user's modules that it imports, each after those that it imports."""
    files: dict[str, Path] = {}
    visited: set[str] = set()
    only = module.partition(".")[0] if is_installed(root) else None

    def visit(name: str) -> None:
        if not name or name in visited or _is_reserved(name):
            return
        visited.add(name)
        if only in (None, name.partition(".")[0]):
            visit(name.rpartition(".")[0])
            if file := _file_of(name, root):
                package = name if file.stem == "__init__" else name.rpartition(".")[0]
                for imported in _imports(file.read_bytes(), package):
                    visit(imported)
                files[name] = file

    visit(module)
    return files


@lru_cache(maxsize=1024)
def _imports(source: bytes, package: str) -> tuple[str, ...]:
    """Every name that the source imports, whether or not it is that of a module."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError):  # compiled code, or a mistake that importing reports
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                above = package.rsplit(".", node.level - 1)[0] if node.level else ""
                start = ".".join(filter(None, (above, node.module)))
                names += [f"{start}.{alias.name}" for alias in node.names if start]
    return tuple(names)


def _digest(files: Mapping[str, Path]) -> str:
    """The same wherever the files lie, and whichever system's line ends they have."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(f"\0{name}\0".encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


class _Definition:
    """The digest of a class's code and all that it refers to, but not of the rest of its script.

    Results store it, so what is hashed, and in which order, must never change.
    """

    def __init__(self, method: type) -> None:
        self.modules: set[str] = set()  # the user's files that it draws on
        self.caches: list[Any] = []  # its functions under `functools.cache`
        self._home, self._hash = {method.__module__, "__main__"}, hashlib.sha256()
        self._seen: dict[int, object] = {}
        self._add(method)
        self.digest = self._hash.hexdigest()[:16]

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
        if file and not _is_reserved(module) and not is_installed(Path(file)):
            self.modules.add(module)
        self._hash.update(module.partition(".")[0].encode())


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


# ---- Data files, such as a network's weights


# By path from the scenario's folder: the digest; None for an option that names an output.
Files = dict[str, str | None]

_ABSENT = "absent"
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_CODE = (".py", ".pyc", ".nbi", ".nbc")  # the last two are numba's cache
_SYSTEM = ("/dev/", "/proc/", "/sys/")

# By module, for as long as it is loaded: it may keep what it has read.
_read: dict[str, dict[Path, str]] = {}
_written: set[Path] = set()


def files_of(modules: Iterable[str], settings: Mapping[str, Any], folder: Path) -> Files:
    """All that may have gone into the figures of a receiver with these modules and settings.

    Python announces every file that it opens to audit hooks. A compiled library may open one
    unseen, so the files that the options name count too.
    """
    named = (path for paths in named_files(settings, folder).values() for path in paths)
    files = {path: None if path in _written else state_of(path) for path in named}
    for path, digest in read_by(modules).items():
        if digest == _ABSENT or path.exists():  # else it was a temporary file
            files[path] = digest
    return {os.path.relpath(path, folder): digest for path, digest in files.items()}


def named_files(settings: Mapping[str, Any], folder: Path) -> dict[str, set[Path]]:
    """By option, the files that it names, from the working folder or from the scenario's."""
    named = {}
    for option, value in settings.items():
        paths = (_absolute(start / text) for text in _texts(value) for start in (Path(), folder))
        if found := set(filter(os.path.isfile, paths)):
            named[option] = found
    return named


def read_by(modules: Iterable[str]) -> dict[Path, str]:
    """The files that these modules have read, each with its digest at that time."""
    return {path: digest for module in modules for path, digest in _read.get(module, {}).items()}


def state_of(path: Path) -> str:
    """A file's digest, or "absent"."""
    with suppress(OSError):
        if path.is_file():
            return digest_of(path)
    return _ABSENT


def _has_old_copy(modules: Iterable[str]) -> bool:
    """Whether a file has changed since these modules read it."""
    return any(state_of(path) != digest for path, digest in read_by(modules).items())


def _watch(modules: Iterable[str]) -> None:
    """From here on, note what these modules open when ofdmsim imports or calls them."""
    for module in modules:
        if not _read:
            sys.addaudithook(_on_event)
        _read.setdefault(module, {})


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or isinstance(arguments[0], int):
        return
    if (module := _opener(sys._getframe().f_back)) is None:
        return
    with suppress(OSError, ValueError, RuntimeError):  # which the opening itself will report
        path = _absolute(os.fsdecode(arguments[0]))
        of_a_library = is_installed(path) and module.partition(".")[0] not in path.parts
        if arguments[2] & _WRITING:
            _written.add(path)
            _read[module].pop(path, None)
        elif not (of_a_library or path.suffix in _CODE or str(path).startswith(_SYSTEM)):
            _read[module][path] = state_of(path)


def _opener(frame: FrameType | None) -> str | None:
    """The watched module on whose behalf a file is opened, while ofdmsim is using that module."""
    opener = None
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.partition(".")[0] == "ofdmsim":
            return opener
        if opener is None and name in _read:
            opener = name
        elif opener is None and name.startswith(("importlib._bootstrap", "_frozen_importlib")):
            return None  # a library that is being imported
        frame = frame.f_back
    return None


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [text for item in items for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def _absolute(path: str | Path) -> Path:
    """Links are not followed: `latest.pt` may point at other weights tomorrow."""
    return Path(os.path.normpath(Path(path).expanduser().absolute()))
