"""Result files (docs/results.md): writing, reading, merging, and their size.

The averages in a file are for other tools. Only its trials are read back.
"""

import json
import math
import platform
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from importlib import metadata
from itertools import repeat
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ofdmsim.errors import InputError, InputWarning, SettingError
from ofdmsim.numerics.arrays import IntArray, RealArray
from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import BY_SYMBOL, BY_USER, SAMPLING
from ofdmsim.results.metrics import Scores, common_axes, efficiency_scores, gather
from ofdmsim.results.outputs import (
    RESULTS_FORMAT,
    create_array,
    has_contents,
    read_axes,
    reading,
    write_array,
    write_axes,
    writing,
)
from ofdmsim.results.provenance import Manifest, takes_users_by_label
from ofdmsim.results.screening import Part, Parts
from ofdmsim.results.stopping import groups_of
from ofdmsim.results.trials import EMPTY, Averages, Ledger, TrialTable
from ofdmsim.scenario.formats import build_format
from ofdmsim.scenario.loading import Scenario
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.schema import STANDARDS, Settings, is_screened, most_trials, raced_keys
from ofdmsim.version import __version__

FORMAT_VERSION = 2  # adds screening; a file without any is written as 1, for older releases
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "joblib")
_INDEX = ("point_index", "receiver_index", "trial")
_VALUES_AT_ONCE = 2**19
_FORMAT_SECTIONS = ("ofdm", "antennas", "frame", "users", "code", *STANDARDS)
_DEFAULT_SIZE = 128  # subcarriers
_EMPTY_BYTES, _CELL_BYTES, _POINT_BYTES = 50_000, 500, 1000
_USUALLY_RECEIVED = 20_000  # at a screened point
_INDICES, _BIT_COUNTS, _BLOCK_COUNTS = 4, 2, 5

Tables = dict[tuple[int, int], TrialTable]  # by point and receiver, in that order


def save_results(results: Averages, path: Path) -> None:
    with writing(path) as (file, _):
        write_results(results, file)


def write_results(results: Averages, file: h5py.File) -> None:
    manifest = results._manifest
    file.attrs.update(
        format=RESULTS_FORMAT,
        format_version=FORMAT_VERSION if results._screenings else 1,
        name=manifest.name,
        scenario=manifest.scenario,
        shards=manifest.shards,
        **(results._versions or _own_versions()),
    )
    if manifest.files:
        file.attrs["plug_in_files"] = json.dumps(manifest.files)
    scales = write_axes(file, results.axes)
    for name in results:
        write_array(file, name, [scales[axis] for axis in results.dims(name)], results[name])
    makers = [json.dumps(point[name]) for point in manifest.makers for name in manifest.receivers]
    cells = [scales[axis] for axis in results.dims("trials")]
    write_array(file, "made_by", cells, np.array(makers, object).reshape(results["trials"].shape))
    tables = dict(zip(_places(manifest), results._cells, strict=True))
    settings = [json.dumps(point) for point in manifest.points]
    _write_tables(file.create_group("per_trial", track_order=True), tables, settings)
    if spare := {(index, 0): rows for index, rows in enumerate(results._spare.values())}:
        _write_tables(file.create_group("spare", track_order=True), spare, list(results._spare))
    for index, (key, parts) in enumerate(sorted(results._screenings.items())):
        _write_screening(file.create_group(f"screening/{index}"), key, parts)


def read_results(path: str | Path) -> Averages:
    """Read a result file. This never imports or runs anything that the file names."""
    results = read_stored(path)
    manifest = results._manifest
    by_place = not any(takes_users_by_label(m) for point in manifest.makers for m in point.values())
    if by_place and "frames" not in manifest.points[0] and manifest.user_numbers:
        warnings.warn(
            f"{path}: its release mixed the figures by user if the users were reordered between "
            "runs; run its scenario again, which computes them anew",
            InputWarning,
            stacklevel=3,
        )
    return results


def read_stored(path: str | Path) -> Averages:
    """The same without advice, for those who go on to write the file."""
    with reading(Path(path)) as file:
        attributes = file.attrs
        if str(attributes.get("format")) != RESULTS_FORMAT:
            raise InputError(f"{path}: an HDF5 file, but not an ofdmsim result")
        if (version := attributes["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} needs a newer ofdmsim")
        sweep = read_axes(file["trials"])
        receivers = tuple(sweep.pop("receiver"))
        settings, tables = _read_tables(file["per_trial"])
        points, shards = tuple(map(json.loads, settings)), int(attributes["shards"])
        made_by = file["made_by"].asstr()[()].flat if "made_by" in file else repeat("{}")
        makers = tuple({name: json.loads(next(made_by)) for name in receivers} for _ in points)
        name, scenario = attributes["name"], attributes["scenario"]
        files = json.loads(attributes.get("plug_in_files", "{}"))
        manifest = Manifest(name, scenario, sweep, receivers, points, makers, shards, files)
        keys, spare = _read_tables(file["spare"]) if "spare" in file else ((), {})
        versioned = (key for key in attributes if key.endswith("_version"))
        return Averages(
            manifest,
            tuple(_migrated(tables.get((p, r), EMPTY), points[p]) for p, r in _places(manifest)),
            tuple(file["stop_reason"].asstr()[()].flat),
            {keys[i]: _migrated(rows, json.loads(keys[i])) for (i, _), rows in spare.items()},
            {key: attributes[key] for key in versioned if key != "format_version"},
            dict(map(_read_screening, file.get("screening", {}).values())),
        )


def _places(manifest: Manifest) -> list[tuple[int, int]]:
    return [(p, r) for p in range(len(manifest.points)) for r in range(len(manifest.receivers))]


@cache
def _own_versions() -> dict[str, str]:
    versions = {"ofdmsim": __version__, "python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    return {f"{name}_version": version for name, version in versions.items()}


def _migrated(rows: TrialTable, settings: dict[str, Any]) -> TrialTable:
    """Release 0.2 stored no spectral efficiency, which follows from the throughput."""
    if "throughput" not in rows.scores or "spectral_efficiency" in rows.scores:
        return rows
    if "frames" in settings and "code" in settings:  # the frames file chose the block size
        return rows
    sections = {key: settings[key] for key in _FORMAT_SECTIONS if key in settings}
    if standard := {key: settings[key] for key in STANDARDS if key in settings}:
        # A spare trial's settings have every default filled in, which a standard would refuse.
        size = settings["ofdm"].get("subcarriers", _DEFAULT_SIZE)
        sections = standard | ({} if size == _DEFAULT_SIZE else {"ofdm": {"subcarriers": size}})
    if (peaks := _peaks(json.dumps(sections))) is None:
        return rows
    added = efficiency_scores(rows.scores, peaks, np.full(len(peaks), 1 / len(peaks)))
    return TrialTable(rows.trial, rows.scores | added)


@lru_cache(maxsize=64)
def _peaks(sections: str) -> RealArray | None:
    rest = {"snr_db": 0, "channel": {"fdT": 0}}
    try:
        sent = build_format(Settings.parse(json.loads(sections) | rest))
    except SettingError:
        return None
    return np.full(sent.waveform.users, sent.spectral_efficiency) if sent.chain else None


# ---- Tables of trials as one HDF5 group, passed a few cells at a time so that none is copied whole


def _write_tables(group: h5py.Group, tables: Tables, settings: Sequence[str]) -> None:
    cells, lengths = list(tables.values()), [len(rows) for rows in tables.values()]
    starts = np.cumsum([0, *lengths])
    axes = common_axes([rows.scores for rows in cells])
    scales = write_axes(
        group, {"row": np.arange(starts[-1]), "point": np.arange(len(settings))} | axes
    )
    write_array(group, "settings", [scales["point"]], np.array(settings, object))
    for name, index in zip(_INDEX, np.array(list(tables), int).reshape(-1, 2).T, strict=False):
        write_array(group, name, [scales["row"]], np.repeat(index, lengths))
    write_array(group, "trial", [scales["row"]], np.concatenate([rows.trial for rows in cells]))

    columns = {name: score.axes for rows in cells for name, score in rows.scores.items()}
    for name, own in columns.items():
        dataset = create_array(group, name, [scales[axis] for axis in ("row", *own)], float)
        for start, stop in _chunks(dataset, starts[-1]):
            parts = [
                (in_chunk, Trace(score.values[in_cell], score.axes))
                for cell, in_cell, in_chunk in _overlaps(starts, start, stop)
                if (score := cells[cell].scores.get(name))
            ]
            dataset[start:stop] = gather(stop - start, parts, {a: axes[a] for a in own}).values


def _read_tables(group: h5py.Group) -> tuple[tuple[str, ...], Tables]:
    """The settings, and the table of each point and receiver that has rows."""
    point, receiver, trial = (group[name][()] for name in _INDEX)
    firsts = np.flatnonzero(np.diff(point, prepend=-1) | np.diff(receiver, prepend=-1))
    starts = np.append(firsts, len(trial))
    scores: list[Scores] = [{} for _ in firsts]
    tables = {
        (int(point[first]), int(receiver[first])): TrialTable(trial[first:stop].copy(), own)
        for first, stop, own in zip(firsts, starts[1:], scores, strict=True)
    }
    del point, receiver, trial
    for name, dataset in group.items():
        if name in (*_INDEX, "settings") or dataset.is_scale:
            continue
        axes = read_axes(dataset, skip=1)
        for own, length in zip(scores, np.diff(starts), strict=True):
            own[name] = Trace(np.empty((length, *dataset.shape[1:])), axes)
        for start, stop in _chunks(dataset, starts[-1]):
            values = dataset[start:stop]
            for cell, in_cell, in_chunk in _overlaps(starts, start, stop):
                scores[cell][name].values[in_cell] = values[in_chunk]
    for own in scores:  # plain cells beside screened ones
        for name in (n for n in SAMPLING if n in own and np.isnan(own[n].values[0])):
            del own[name]
    return tuple(group["settings"].asstr()[()]), tables


def _chunks(dataset: h5py.Dataset, rows: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each range of rows that is transferred at once."""
    step = max(1, _VALUES_AT_ONCE // max(1, math.prod(dataset.shape[1:])))
    for start in range(0, rows, step):
        yield start, min(start + step, int(rows))


def _overlaps(starts: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
    """Each cell that a chunk meets, and their common rows as counted in the cell and the chunk."""
    for cell in range(starts.searchsorted(start, "right") - 1, starts.searchsorted(stop)):
        first, last = max(start, starts[cell]), min(stop, starts[cell + 1])
        in_cell = slice(first - starts[cell], last - starts[cell])
        yield cell, in_cell, slice(first - start, last - start)


# ---- A screening as one HDF5 group


def _write_screening(group: h5py.Group, key: str, parts: Parts) -> None:
    places, each = zip(*sorted(parts.items()), strict=True)
    counted = np.full((len(each), max(len(part.counted) for part in each) + 1), -1, np.int32)
    for row, part in zip(counted, each, strict=True):
        row[: len(part.counted)] = part.counted
    trial = np.concatenate([part.trial for part in each])
    lengths = {"part": len(each), "stratum": counted.shape[1], "row": len(trial)}
    scales = write_axes(group, {a: np.arange(n, dtype=np.int32) for a, n in lengths.items()})
    group.attrs["settings"] = key
    for name, axes, values in (
        ("start", ["part"], np.array(places)[:, 0]),
        ("stop", ["part"], np.array(places)[:, 1]),
        ("counted", ["part", "stratum"], counted),
        ("trial", ["row"], trial.astype(np.int32)),
        ("sinr_db", ["row"], np.concatenate([part.sinr_db for part in each])),
    ):
        write_array(group, name, [scales[axis] for axis in axes], values)


def _read_screening(group: h5py.Group) -> tuple[str, Parts]:
    start, stop, counted, trial = (
        group[name][()].astype(int) for name in ("start", "stop", "counted", "trial")
    )
    ends = np.cumsum(stop - start - counted.clip(0).sum(axis=1))[:-1]
    listed = (np.split(values, ends) for values in (trial, group["sinr_db"][()]))
    each = map(Part, (row[row >= 0] for row in counted), *listed)
    places = zip(start.tolist(), stop.tolist(), strict=True)
    return group.attrs["settings"], dict(zip(places, each, strict=True))


# ---- Merging shards


def merge_results(paths: Sequence[Path]) -> tuple[Averages, list[int]]:
    """Disjoint parts of one scenario put together, and the shards that are yet to finish."""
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
        for key, parts in ledger.screenings.items():
            merged.screening(key).add(parts)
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
        spans, trials = merged.wanted(group, cell, verdict.trials)
        absent = np.setdiff1d(trials, merged[cell.key].trial, True)
        owners = absent if group.number is None else np.full(len(absent) + len(spans), group.number)
        missing.update((owners % manifest.shards).tolist())
    return merged.results(manifest), sorted(missing)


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


def holds_more(path: Path, results: Averages) -> bool:
    """Whether replacing the file by `results` would lose a trial."""
    if not has_contents(path):
        return False
    old, new = Ledger.of(read_stored(path)), Ledger.of(results)
    return any(len(np.setdiff1d(old[key].trial, new[key].trial, True)) for key in old)


# ---- The size, foretold


def result_bytes(scenario: Scenario) -> int:
    """Roughly the size of the result file, and of a run's trials in memory.

    That is if every point runs to its most trials, or a screened one to the usual number. An
    estimator's own traces are not counted.
    """
    points, cells = scenario.points, len(scenario.points[0].names)
    rows = cells * sum(received_trials(points[index]) for index in points.stand_ins)
    rows = round(rows * share_of_grid(scenario))
    fixed = _EMPTY_BYTES + len(points) * (_POINT_BYTES + cells * _CELL_BYTES)
    return fixed + 8 * rows * max(map(_numbers_a_row, scenario.built))


def received_trials(point: Point) -> int:
    """The most; or under `screen`, about as many as a rare error takes."""
    rule = point.settings.trials
    return min(most_trials(rule), _USUALLY_RECEIVED) if is_screened(rule) else most_trials(rule)


def share_of_grid(scenario: Scenario) -> float:
    """The share of its points' most trials that a search or a race needs, at most."""
    settings = scenario.points[0].settings
    if not settings.find and not raced_keys(settings.trials):
        return 1.0
    manifest = Manifest.of(scenario)
    whole = sum(most_trials(cell.trials) for cell in manifest.cells())
    return sum(group.most_trials for group in groups_of(manifest)) / whole


def _numbers_a_row(point: Point) -> int:
    model, waveform = point.model, point.model.waveform
    metrics = 4 + 3 * (model.oscillator.sharing != "none") + 4 * (model.chain is not None)
    numbers = _INDICES + _BIT_COUNTS + _BLOCK_COUNTS * (model.chain is not None) + metrics
    numbers += (point.user_count > 1) * point.user_count * metrics
    for trace in point.traces:
        if trace == "trajectories":
            numbers += waveform.symbols * (4 * model.profile.paths + 2) * len(point.users)
        elif BY_SYMBOL in trace:
            numbers += waveform.symbols * (point.user_count if trace.endswith(BY_USER) else 1)
    return numbers
