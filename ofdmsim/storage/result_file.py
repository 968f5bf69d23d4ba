"""Result files (docs/results.md). Averages are written for other tools; trials are read back."""

import json
import platform
import warnings
from functools import cache
from importlib import metadata
from itertools import repeat
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.errors import InputError, InputWarning
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.hdf5 import read_axes, reading, write_array, write_axes, writing
from ofdmsim.storage.makers import takes_users_by_label
from ofdmsim.storage.manifest import Manifest
from ofdmsim.storage.migration import migrated
from ofdmsim.storage.table_group import read_tables, write_tables
from ofdmsim.storage.trial_table import EMPTY
from ofdmsim.version import __version__

FORMAT = "ofdmsim results"
FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "joblib")


def save_results(results: Averages, path: Path) -> None:
    with writing(path) as (file, _):
        write_results(results, file)


def write_results(results: Averages, file: h5py.File) -> None:
    manifest = results._manifest
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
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
    write_tables(file.create_group("per_trial", track_order=True), tables, settings)
    if spare := {(index, 0): rows for index, rows in enumerate(results._spare.values())}:
        write_tables(file.create_group("spare", track_order=True), spare, list(results._spare))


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
        if str(attributes.get("format")) != FORMAT:
            raise InputError(f"{path}: an HDF5 file, but not an ofdmsim result")
        if (version := attributes["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} needs a newer ofdmsim")
        sweep = read_axes(file["trials"])
        receivers = tuple(sweep.pop("receiver"))
        settings, tables = read_tables(file["per_trial"])
        points, shards = tuple(map(json.loads, settings)), int(attributes["shards"])
        made_by = file["made_by"].asstr()[()].flat if "made_by" in file else repeat("{}")
        makers = tuple({name: json.loads(next(made_by)) for name in receivers} for _ in points)
        name, scenario = attributes["name"], attributes["scenario"]
        files = json.loads(attributes.get("plug_in_files", "{}"))
        manifest = Manifest(name, scenario, sweep, receivers, points, makers, shards, files)
        keys, spare = read_tables(file["spare"]) if "spare" in file else ((), {})
        versioned = (key for key in attributes if key.endswith("_version"))
        return Averages(
            manifest,
            tuple(migrated(tables.get((p, r), EMPTY), points[p]) for p, r in _places(manifest)),
            tuple(file["stop_reason"].asstr()[()].flat),
            {keys[i]: migrated(rows, json.loads(keys[i])) for (i, _), rows in spare.items()},
            {key: attributes[key] for key in versioned if key != "format_version"},
        )


def _places(manifest: Manifest) -> list[tuple[int, int]]:
    return [(p, r) for p in range(len(manifest.points)) for r in range(len(manifest.receivers))]


@cache
def _own_versions() -> dict[str, str]:
    versions = {"ofdmsim": __version__, "python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    return {f"{name}_version": version for name, version in versions.items()}
