"""Which stored trials still hold, where their keys cannot tell.

A key has the settings and the code. It lacks the files that a plug-in reads, which are known only
once it has run. And releases up to 0.3 filed each user's figures by its place in the scenario, so
their trials are mislabelled if the users were reordered between two runs.
"""

import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.campaign.planning import Need
from ofdmsim.errors import InputWarning
from ofdmsim.receivers.multiuser import overlapping
from ofdmsim.receivers.plug_ins.reads import Files, named_files, state_of
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.trials_section import boundaries
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.makers import ROLES, USER_ORDER
from ofdmsim.storage.manifest import Cell, Manifest
from ofdmsim.storage.trial_table import TrialTable

_SET_ASIDE = "files_read"  # in the key of trials that were made from other files than today's
_ROUNDING = 1e-2  # a sum over the users in another order, after iterations in single precision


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


def spot_checks(scenario: Scenario, manifest: Manifest, ledger: Ledger) -> list[Need]:
    """The trials to compute again, to see whether a cell's users are labelled rightly."""
    return [
        Need(cell.point, [cell], missing)
        for cell, _, sample in _filed_by_place(scenario, manifest, ledger)
        if len(missing := np.setdiff1d(sample.trial, ledger[cell.key].trial))
    ]


def keep_confirmed(scenario: Scenario, manifest: Manifest, ledger: Ledger) -> None:
    """Take over each cell whose spot checks gave the stored figures."""
    refuted = set()
    for cell, old_key, sample in _filed_by_place(scenario, manifest, ledger):
        again = ledger[cell.key][np.isin(ledger[cell.key].trial, sample.trial)]
        if _agree(sample, again):
            ledger.move(old_key, cell.key)
        elif len(ledger[cell.key]) < len(ledger[old_key]):
            refuted.add(manifest.receivers[cell.receiver])
    for name in sorted(refuted):
        warnings.warn(
            f"stored trials of '{name}' depend on the order in which the users were written; they "
            "are computed again, and the old ones stay in the file",
            InputWarning,
            stacklevel=3,
        )


def _filed_by_place(
    scenario: Scenario, manifest: Manifest, ledger: Ledger
) -> Iterator[tuple[Cell, str, TrialTable]]:
    """Each cell with such trials, their key, and those among them that tell the users apart."""
    for cell in {cell.key: cell for cell in manifest.cells()}.values():
        settings, point = json.loads(cell.key), scenario.points[cell.point]
        if not settings.get("made_by", {}).pop(USER_ORDER, None):
            continue
        # Users that overlap were also estimated in their written order.
        apart = len(overlapping([model.waveform for model in point.models])) == len(point.users)
        alike = apart or list(point.settings.users.each or ()) == list(point.users)
        if alike and (old_key := json.dumps(settings, sort_keys=True)) in ledger:
            yield cell, old_key, ledger[old_key][_sample(ledger[old_key], len(point.users))]


def _sample(rows: TrialTable, users: int) -> IntArray:
    """Each run added a stretch of trials. So each user is looked at in stretches that grow by a
    quarter, in the first and the last trial in which its figures differ from another user's.
    """
    by_user = [
        np.moveaxis(score.values, 1 + list(score.axes).index("user"), 1)[:, :users]
        for score in rows.scores.values()
        if "user" in score.axes
    ]
    edges, chosen = [0, *boundaries(1, len(rows))], {0, len(rows) - 1}
    for one, other in zip(*np.triu_indices(users, 1), strict=True):
        differs = np.zeros(len(rows), bool)
        for values in by_user:
            unequal = ~np.isclose(values[:, one], values[:, other], _ROUNDING, 0, equal_nan=True)
            differs |= unequal.reshape(len(rows), -1).any(axis=1)
        telling = np.flatnonzero(differs)
        for stretch in np.split(telling, np.searchsorted(telling, edges)):
            chosen.update(stretch[:1].tolist(), stretch[-1:].tolist())
    return np.array(sorted(chosen))


def _agree(stored: TrialTable, again: TrialTable) -> bool:
    return all(
        name in again.scores
        and score.values.shape == again.scores[name].values.shape
        and np.allclose(score.values, again.scores[name].values, _ROUNDING, 0, equal_nan=True)
        for name, score in stored.scores.items()
    )
