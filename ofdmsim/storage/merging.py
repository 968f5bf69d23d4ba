"""Shards, or any other disjoint parts of one scenario's trials, put together."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.errors import InputError
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.result_file import load_results
from ofdmsim.storage.results import Results
from ofdmsim.storage.stopping import judge


def merge_results(paths: Sequence[Path]) -> tuple[Results, list[int]]:
    """The merged results, and the shards that are missing or unfinished."""
    parts = [load_results(path) for path in paths]
    layout = replace(parts[0]._layout, shards=max(part._layout.shards for part in parts))
    merged, ledgers = Ledger(), [Ledger.of(part) for part in parts]
    for index, (path, part, ledger) in enumerate(zip(paths, parts, ledgers, strict=True)):
        for name, change in layout.revisions(part._layout).items():
            raise InputError(
                f"{path}: other code made its trials of '{name}' than those in {paths[0]}: "
                f"{change}; run the older shards again"
            )
        if key := layout.difference(part._layout):
            raise InputError(f"{path}: is of another scenario than {paths[0]}: {key} differs")
        for key in ledger:
            if len(twice := np.intersect1d(merged[key].trial, ledger[key].trial)):
                other = next(i for i in range(index) if twice[0] in ledgers[i][key].trial)
                raise InputError(
                    f"{path}: overlaps {paths[other]}: both hold trial {twice[0]}, which would "
                    "be counted twice"
                )
            merged.add(key, ledger[key])

    missing: set[int] = set()
    for cell in layout.cells():
        rows = merged[cell.key]
        absent = np.setdiff1d(np.arange(judge(cell.trials, rows).trials), rows.trial)
        missing.update((absent % layout.shards).tolist())
    return merged.results(layout), sorted(missing)


def holds_more(path: Path, results: Results) -> bool:
    """Whether replacing the file by `results` would lose a trial."""
    old, new = Ledger.of(load_results(path)), Ledger.of(results)
    return any(len(np.setdiff1d(old[key].trial, new[key].trial)) for key in old)
