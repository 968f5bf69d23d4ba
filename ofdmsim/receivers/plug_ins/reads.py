"""The data files that a plug-in reads, such as a network's weights.

Python announces every file that it opens to audit hooks. A compiled library may open one unseen,
so the files that a receiver's options name count too.
"""

import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

from ofdmsim.channel.files.channel_file import digest_of
from ofdmsim.receivers.plug_ins.sources import is_installed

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
