"""TODO"""

import ast
import hashlib
import importlib
import importlib.util
import inspect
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
from typing import Any

import cloudpickle

from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.errors import InputError
from ofdmsim.options import Options
from ofdmsim.version import IMPORTED_AT

# ---- The files that a plug-in is made of: its module, and the user's modules that it imports.


_LIBRARIES = ("site-packages", "dist-packages")


def file_of(module: str, root: Path) -> Path | None:
    """Where a module lies under one entry of Python's path, if it does."""
    stem = root.joinpath(*module.split("."))
    files = [stem / "__init__.py", *(Path(f"{stem}{suffix}") for suffix in all_suffixes())]
    return next((file for file in files if file.is_file()), None)


def root_of(module: str, file: str) -> Path:
    """The entry of Python's path from which `file` is imported as `module`."""
    path = Path(file).absolute()
    return path.parents[min(module.count(".") + (path.stem == "__init__"), len(path.parents) - 1)]


def is_installed(path: Path) -> bool:
    in_library = any(part in _LIBRARIES for part in path.parts)
    return in_library or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_reserved(module: str) -> bool:
    return module.partition(".")[0] in (*sys.stdlib_module_names, "ofdmsim", "__main__")


def source_files(module: str, root: Path) -> dict[str, Path]:
    """By module name, each after those that it imports. Other libraries are left out."""
    files: dict[str, Path] = {}
    visited: set[str] = set()
    only = module.partition(".")[0] if is_installed(root) else None

    def visit(name: str) -> None:
        if not name or name in visited or is_reserved(name):
            return
        visited.add(name)
        if only in (None, name.partition(".")[0]):
            visit(name.rpartition(".")[0])
            if file := file_of(name, root):
                package = name if file.stem == "__init__" else name.rpartition(".")[0]
                for imported in _imports(file.read_bytes(), package):
                    visit(imported)
                files[name] = file

    visit(module)
    return files


def digest_of_files(files: Mapping[str, Path]) -> str:
    """The same wherever the files lie, and whichever system's line ends they have."""
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(f"\0{name}\0".encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@lru_cache(maxsize=1024)
def _imports(source: bytes, package: str) -> tuple[str, ...]:
    try:
        return tuple(name for node in ast.walk(ast.parse(source)) for name in _named(node, package))
    except (SyntaxError, ValueError):  # compiled code, or a mistake that importing will report
        return ()


def _named(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        above = package.rsplit(".", node.level - 1)[0] if node.level else ""
        start = ".".join(filter(None, (above, node.module)))
        yield from (f"{start}.{alias.name}" for alias in node.names if start)


# ---- The data files that a plug-in reads, such as a network's weights.
#
# Python announces every file that it opens to audit hooks. A compiled library may open one unseen,
# so the files that a receiver's options name count too.


# By path from the scenario's folder: the digest; None for an option that names an output.
Files = dict[str, str | None]

_ABSENT = "absent"
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_CODE = (".py", ".pyc", ".nbi", ".nbc")  # the last two are numba's cache
_SYSTEM = ("/dev/", "/proc/", "/sys/")

# By module, for as long as it is loaded: it may keep what it has read.
_read: dict[str, dict[Path, str]] = {}
_written: set[Path] = set()


def watch(modules: Iterable[str]) -> None:
    """From here on, note what these modules open when ofdmsim imports or calls them."""
    for module in modules:
        if not _read:
            sys.addaudithook(_on_event)
        _read.setdefault(module, {})


def is_watched(module: str) -> bool:
    return module in _read


def forget(modules: Iterable[str]) -> None:
    """For modules that are about to be loaded afresh."""
    for module in modules:
        _read.get(module, {}).clear()


def has_old_copy(modules: Iterable[str]) -> bool:
    """Whether a file has changed since these modules read it."""
    return any(state_of(path) != digest for path, digest in read_by(modules).items())


def files_of(modules: Iterable[str], settings: Mapping[str, Any], folder: Path) -> Files:
    """All that may have gone into the figures of a receiver with these modules and settings."""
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


def state_of(path: Path) -> str:
    try:
        return digest_of(path) if path.is_file() else _ABSENT
    except OSError:
        return _ABSENT


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [text for item in items for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def _absolute(path: str | Path) -> Path:
    """Links are not followed: `latest.pt` may point at other weights tomorrow."""
    return Path(os.path.normpath(Path(path).expanduser().absolute()))


def read_by(modules: Iterable[str]) -> dict[Path, str]:
    return {path: digest for module in modules for path, digest in _read.get(module, {}).items()}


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


# ---- Import a plug-in as it is on disk, whatever this process has imported under its name before.


@dataclass(frozen=True)
class Imported:
    module: ModuleType
    root: Path | None = None  # None if it has no file of its own, like a notebook
    digest: str = ""
    modules: tuple[str, ...] = ()  # those that the digest covers


_imported: dict[str, Imported] = {}
_appended: list[str] = []  # the entries of Python's path that are ours


def import_current(name: str, folder: Path | None) -> Imported:
    """Look in `folder`, then on Python's path, then in the working folder."""
    _search_also(folder)
    root = _find_root(name, folder)
    if root is None:
        return Imported(importlib.import_module(name))
    files = source_files(name, root)
    digest, before = digest_of_files(files), _imported.get(name)
    same = before and (before.module, before.root, before.digest) == (_loaded(name), root, digest)
    if before and same and not has_old_copy(files):
        return before

    strangers = [n for n, file in files.items() if _is_namesake(n, file, n == name)]
    for stranger in strangers:
        _forget(stranger)
    loaded = [n for n, file in files.items() if _file(n) == file.resolve()]
    # The user may have imported it, and then edited it: only an old file is surely what is loaded.
    edited = before or strangers or any(files[n].stat().st_mtime > IMPORTED_AT for n in loaded)
    edited = edited or has_old_copy(files)
    unwatched = [n for n in loaded if not (is_watched(n) or is_installed(root))]
    watch(files)
    for file in files.values():
        _drop_old_bytecode(file)
    path = list(sys.path)
    shadowed = any(_root_on_path(n) != root for n in files)
    sys.path[:0] = [str(root)] if shadowed and not is_installed(root) else []
    try:
        if unwatched and not edited:
            edited = _read_newer_files(unwatched)
        forget(files if edited else files.keys() - loaded)
        for stale in loaded if edited else ():
            importlib.reload(sys.modules[stale])
        module = importlib.import_module(name)
    finally:
        if sys.path[0] == str(root) and sys.path.count(str(root)) > path.count(str(root)):
            del sys.path[0]
    _imported[name] = Imported(module, root, digest, tuple(files))
    return _imported[name]


def _read_newer_files(modules: list[str]) -> bool:
    """Of modules that the user imported. A copy of each is run, to see which files it reads."""
    for name in modules:
        if (spec := sys.modules[name].__spec__) and spec.loader:
            spec.loader.exec_module(importlib.util.module_from_spec(spec))
    return any(path.exists() and path.stat().st_mtime > IMPORTED_AT for path in read_by(modules))


def _search_also(folder: Path | None) -> None:
    """Put this scenario's folders on the path, in place of the last one's and their modules."""
    wanted = [str(place) for place in (folder, Path.cwd()) if place]
    dropped = [entry for entry in _appended if entry not in wanted]
    sys.path[:] = [entry for entry in sys.path if entry not in dropped]
    _appended[:] = [entry for entry in _appended if entry in wanted]
    for entry in wanted:
        if entry not in sys.path:
            sys.path.append(entry)
            _appended.append(entry)
    for name, imported in list(_imported.items()):
        if str(imported.root) in dropped:
            del _imported[name]
            for module in imported.modules:
                _forget(module)
    importlib.invalidate_caches()


def _find_root(name: str, folder: Path | None) -> Path | None:
    if is_reserved(name) or (name in sys.modules and _file(name) is None):
        return None
    if folder and file_of(name, folder):
        return folder
    if root := _root_on_path(name):
        return root
    file = getattr(importlib.import_module(name), "__file__", None)  # by an import hook, or by hand
    return root_of(name, file) if file and file_of(name, root_of(name, file)) else None


def _root_on_path(name: str) -> Path | None:
    spec = PathFinder.find_spec(name.partition(".")[0])
    if spec is None:
        return None
    places = spec.submodule_search_locations or [str(spec.origin)]
    roots = (Path(place).absolute().parent for place in places)
    return next((root for root in roots if file_of(name, root)), None)


def _loaded(name: str) -> ModuleType | None:
    return sys.modules.get(name)


def _file(name: str) -> Path | None:
    file = getattr(_loaded(name), "__file__", None)
    return Path(file).resolve() if file else None


def _is_namesake(name: str, file: Path, even_if_installed: bool) -> bool:
    other = _file(name)
    return bool(
        other and other != file.resolve() and (even_if_installed or not is_installed(other))
    )


def _forget(name: str) -> None:
    top = name.partition(".")[0]
    for loaded in [key for key in sys.modules if key.partition(".")[0] == top]:
        del sys.modules[loaded]


def _drop_old_bytecode(file: Path) -> None:
    """Python would miss an edit that keeps the file's size and comes within the same second."""
    with suppress(OSError):
        bytecode = Path(importlib.util.cache_from_source(str(file)))
        if bytecode.stat().st_mtime_ns <= file.stat().st_mtime_ns:
            bytecode.unlink()


# ---- A digest of a class that has no file of its own, as in a script or a notebook.
#
# It covers the class's code and all that this refers to, and so not the rest of the script.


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


# ---- A plug-in as one run uses it, from start to end and in every process.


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
