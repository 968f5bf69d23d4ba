"""Which stored trials still hold, where their keys cannot tell.

A key has the settings and the code. It lacks the files that a plug-in reads, which are known only
once it has run, and the plug-ins that ran before it on the same samples.
"""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from ofdmsim.errors import InputWarning
from ofdmsim.receivers.plug_ins.reads import Files, named_files, state_of
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.makers import ROLES
from ofdmsim.storage.manifest import Manifest

_SET_ASIDE = "files_read"  # in the key of trials that were made from other files than today's
_SPOILT = "after_a_plug_in"


class PlugInFiles:
    """Keeps each plug-in's trials with the files that they were made from."""

    def __init__(self, manifest: Manifest, ledger: Ledger, folder: Path) -> None:
        self._manifest, self._ledger, self._folder = manifest, ledger, folder
        self._named: dict[str, dict[str, set[str]]] = {}  # by key, then by option
        self._of_any: dict[str, set[str]] = {}  # by option
        for key in {*ledger, *(cell.key for cell in manifest.cells())}:
            if settings := _plug_in_settings(key):
                self._named[key] = {}
                for option, paths in named_files(settings, folder).items():
                    self._named[key][option] = {os.path.relpath(path, folder) for path in paths}
                    self._of_any.setdefault(option, set()).update(self._named[key][option])

    def set_aside(self, output: Path | None) -> None:
        """Trials of other files stay in the ledger, and return if those files do."""
        self._warn(f"{output}: ", "they are computed again, and the old ones stay in the file")
        changes = {key: self._change(key) for key in self._ledger if key in self._named}
        for key in sorted(changes, key=lambda key: not changes[key]):  # first make room
            settings = json.loads(key)
            settings.pop(_SET_ASIDE, None)
            if changes[key]:
                settings[_SET_ASIDE] = self._ledger.files.get(key, "unrecorded")
            self._ledger.move(key, json.dumps(settings, sort_keys=True))

    def note(self, key: str, files: Files) -> None:
        """Receivers of one class share its module, but not the files that their options name."""
        named = self._named[key]
        others = set().union(*(self._of_any[option] for option in named))
        others = others.difference(*named.values())
        self._ledger.note(key, {path: files[path] for path in files.keys() - others})

    def warn_of_changes(self) -> None:
        self._warn("", "run again to compute them from the present one")

    def _warn(self, prefix: str, remedy: str) -> None:
        cells = (cell for cell in self._manifest.cells() if cell.key in self._named)
        changes = {
            self._manifest.receivers[cell.receiver]: change
            for cell in cells
            if cell.key in self._ledger and (change := self._change(cell.key))
        }
        for name, change in changes.items():
            said = f"{prefix}the trials of '{name}' were made from {change}; {remedy}"
            warnings.warn(said, InputWarning, stacklevel=4)

    def _change(self, key: str) -> str | None:
        if (files := self._ledger.files.get(key)) is None:
            return "files that were not recorded, if the plug-in reads any"
        changed = [p for p, was in files.items() if was and was != state_of(self._folder / p)]
        changed += sorted(set().union(*self._named[key].values()) - files.keys())
        return f"another {Path(changed[0]).name}" if changed else None


def _plug_in_settings(key: str) -> dict[str, Any] | None:
    settings = json.loads(key)["receiver"]
    is_plug_in = isinstance(settings, dict) and any(":" in settings[role] for role in ROLES)
    return settings if is_plug_in else None


def set_aside_spoilt(stored: Manifest, ledger: Ledger) -> list[str]:
    """Set aside the receivers that ran after a plug-in up to release 0.3, and name them.

    They got the same arrays as it did, and it may have edited those.
    """
    plug_ins = [cell.receiver for cell in stored.cells() if _plug_in_settings(cell.key)]
    if stored.files or not plug_ins:
        return []
    cells = [cell for cell in stored.cells() if cell.receiver > min(plug_ins)]
    cells = [cell for cell in cells if cell.receiver not in plug_ins and cell.key in ledger]
    for key in {cell.key for cell in cells}:
        ledger.move(key, json.dumps(json.loads(key) | {_SPOILT: True}, sort_keys=True))
    return list(dict.fromkeys(stored.receivers[cell.receiver] for cell in cells))
