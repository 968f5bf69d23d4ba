"""Import a plug-in as it is on disk, whatever this process has imported under its name before."""

import importlib
import importlib.util
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from ofdmsim.receivers.plug_ins.reads import forget, has_old_copy, is_watched, read_by, watch
from ofdmsim.receivers.plug_ins.sources import (
    digest_of_files,
    file_of,
    is_installed,
    is_reserved,
    root_of,
    source_files,
)
from ofdmsim.version import IMPORTED_AT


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
