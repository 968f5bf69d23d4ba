"""Shards, or any other disjoint parts of one scenario's trials, put together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.errors import InputError
from ofdmsim.storage.layout import Layout
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.result_file import load_results
from ofdmsim.storage.results import Results
from ofdmsim.storage.stopping import judge


def merge_results(paths: Sequence[Path]) -> tuple[Results, list[int]]:
    """The merged results, and the shards that are missing or unfinished."""
    merged, layout = Ledger(), None
    held: list[Mapping[str, IntArray]] = []  # each file's trials
    for path in paths:
        part = load_results(path)
        layout = layout or part._layout
        _require_same(layout, paths[0], part._layout, path)
        layout = replace(layout, shards=max(layout.shards, part._layout.shards))
        ledger = Ledger.of(part)
        for key in ledger:
            if len(twice := np.intersect1d(merged[key].trial, ledger[key].trial, True)):
                other = next(i for i, own in enumerate(held) if twice[0] in own.get(key, ()))
                raise InputError(
                    f"{path}: overlaps {paths[other]}: both hold trial {twice[0]}, which would "
                    "be counted twice"
                )
            merged.add(key, ledger[key])
        held.append({key: ledger[key].trial for key in ledger})
        merged.versions = ledger.versions
    assert layout is not None

    missing: set[int] = set()
    for cell in layout.cells():
        rows = merged[cell.key]
        absent = np.setdiff1d(np.arange(judge(cell.trials, rows).trials), rows.trial, True)
        missing.update((absent % layout.shards).tolist())
    return merged.results(layout), sorted(missing)


def holds_more(path: Path, results: Results) -> bool:
    """Whether replacing the file by `results` would lose a trial."""
    old, new = Ledger.of(load_results(path)), Ledger.of(results)
    return any(len(np.setdiff1d(old[key].trial, new[key].trial, True)) for key in old)


def _require_same(first: Layout, first_path: Path, layout: Layout, path: Path) -> None:
    for name, change in first.revisions(layout).items():
        raise InputError(
            f"{path}: other code made its trials of '{name}' than those in {first_path}: "
            f"{change}; run the older shards again"
        )
    if key := first.difference(layout):
        raise InputError(f"{path}: is of another scenario than {first_path}: {key} differs")
