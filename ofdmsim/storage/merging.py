"""Shards, or any other disjoint parts of one scenario's trials, put together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.errors import InputError
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.groups import groups_of
from ofdmsim.storage.ledger import Ledger
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.outputs import has_contents
from ofdmsim.storage.result_file import read_results, read_stored


def merge_results(paths: Sequence[Path]) -> tuple[Averages, list[int]]:
    """The merged results, and the shards that are missing or unfinished."""
    merged, manifest = Ledger(), None
    held: list[Mapping[str, IntArray]] = []  # each file's trials
    read: dict[str, tuple[str, Path]] = {}  # for a plug-in's file: its digest, and who says so
    for path in paths:
        part = read_results(path)
        manifest = manifest or part._manifest
        _require_same(manifest, paths[0], part._manifest, path)
        manifest = replace(manifest, shards=max(manifest.shards, part._manifest.shards))
        ledger = Ledger.of(part)
        # A wider sweep deals the points out anew, so two shards may hold the same trials of one.
        whole_groups = any(group.number is not None for group in groups_of(manifest))
        for key in ledger:
            twice = np.intersect1d(merged[key].trial, ledger[key].trial, True)
            if len(twice) and not whole_groups:
                other = next(i for i, own in enumerate(held) if twice[0] in own.get(key, ()))
                raise InputError(
                    f"{path}: overlaps {paths[other]}: both hold trial {twice[0]}, which would "
                    "be counted twice"
                )
            merged.add(key, ledger[key])
        for key, files in ledger.files.items():
            merged.note(key, files)
        for cell in part._manifest.cells():
            for name, digest in ledger.files.get(cell.key, {}).items():
                if digest and (first := read.setdefault(name, (digest, path)))[0] != digest:
                    raise InputError(
                        f"{path}: a plug-in made its trials from another {Path(name).name} than "
                        f"those in {first[1]}; run the older shards again"
                    )
        held.append({key: ledger[key].trial for key in ledger})
        merged.versions = ledger.versions
    assert manifest is not None

    missing: set[int] = set()
    for group, cell, verdict in merged.verdicts(manifest):
        absent = np.setdiff1d(np.arange(verdict.trials), merged[cell.key].trial, True)
        owners = absent if group.number is None else np.full(len(absent), group.number)
        missing.update((owners % manifest.shards).tolist())
    return merged.results(manifest), sorted(missing)


def holds_more(path: Path, results: Averages) -> bool:
    """Whether replacing the file by `results` would lose a trial."""
    if not has_contents(path):
        return False
    old, new = Ledger.of(read_stored(path)), Ledger.of(results)
    return any(len(np.setdiff1d(old[key].trial, new[key].trial, True)) for key in old)


def _require_same(first: Manifest, first_path: Path, manifest: Manifest, path: Path) -> None:
    for name, change in first.revisions(manifest).items():
        raise InputError(
            f"{path}: other code made its trials of '{name}' than those in {first_path}: "
            f"{change}; run the older shards again"
        )
    if key := first.difference(manifest):
        raise InputError(f"{path}: is of another scenario than {first_path}: {key} differs")
    if {cell.key for cell in first.cells()} != {cell.key for cell in manifest.cells()}:
        raise InputError(
            f"{path}: other code made its trials than those in {first_path}; run the older shards "
            "again"
        )
