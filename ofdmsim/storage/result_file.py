"""Result files (docs/results.md). Averages are written for other tools; trials are read back."""

import io
import json
import platform
from importlib import metadata
from itertools import repeat
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.errors import InputError
from ofdmsim.records import Trace
from ofdmsim.storage.atomic import replacing
from ofdmsim.storage.hdf5 import read_axes, reading, write_array, write_axes
from ofdmsim.storage.layout import Layout
from ofdmsim.storage.results import Results, Spare
from ofdmsim.storage.trial_table import TrialTable
from ofdmsim.version import __version__

FORMAT = "ofdmsim results"
FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "joblib")
_INDEX = ("point_index", "receiver_index", "trial")


def save_results(results: Results, path: Path) -> None:
    # Built in memory: HDF5 does not recover from a full disk, while a plain write just fails.
    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        write_results(results, file)
    with replacing(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def write_results(results: Results, file: h5py.File) -> None:
    layout = results._layout
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        name=layout.name,
        scenario=layout.scenario,
        shards=layout.shards,
        ofdmsim_version=__version__,
        python_version=platform.python_version(),
        **{f"{library}_version": metadata.version(library) for library in _LIBRARIES},
    )
    scales = write_axes(file, results.axes)
    for name in results:
        write_array(file, name, [scales[axis] for axis in results.dims(name)], results[name])
    makers = [json.dumps(point[name]) for point in layout.makers for name in layout.receivers]
    cells = [scales[axis] for axis in results.dims("trials")]
    write_array(file, "made_by", cells, np.array(makers, object).reshape(results["trials"].shape))
    settings = [json.dumps(point) for point in layout.points]
    _write_table(file.create_group("per_trial", track_order=True), results._table, settings)
    if results._spare.keys:
        spare = file.create_group("spare", track_order=True)
        _write_table(spare, results._spare.table, list(results._spare.keys))


def load_results(path: str | Path) -> Results:
    """Read a result file. This never imports or runs anything that the file names."""
    with reading(Path(path)) as file:
        attributes = file.attrs
        if str(attributes.get("format")) != FORMAT:
            raise InputError(f"{path}: an HDF5 file, but not an ofdmsim result")
        if (version := attributes["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} needs a newer ofdmsim")
        sweep = read_axes(file["trials"])
        receivers = tuple(sweep.pop("receiver"))
        settings, table = _read_table(file["per_trial"])
        points, shards = tuple(map(json.loads, settings)), int(attributes["shards"])
        made_by = file["made_by"].asstr()[()].flat if "made_by" in file else repeat("{}")
        makers = tuple({name: json.loads(next(made_by)) for name in receivers} for _ in points)
        layout = Layout(
            attributes["name"], attributes["scenario"], sweep, receivers, points, makers, shards
        )
        spare = Spare(*_read_table(file["spare"])) if "spare" in file else Spare((), table[:0])
        return Results(layout, table, tuple(file["stop_reason"].asstr()[()].flat), spare)


def _write_table(group: h5py.Group, table: TrialTable, settings: list[str]) -> None:
    own = {k: v for score in table.scores.values() for k, v in score.axes.items()}
    counts = {"row": np.arange(len(table)), "point": np.arange(len(settings))}
    scales = write_axes(group, counts | own)
    write_array(group, "settings", [scales["point"]], np.array(settings, object))
    for name, index in zip(_INDEX, (table.point, table.receiver, table.trial), strict=True):
        write_array(group, name, [scales["row"]], index)
    for name, score in table.scores.items():
        write_array(group, name, [scales[axis] for axis in ("row", *score.axes)], score.values)


def _read_table(group: h5py.Group) -> tuple[tuple[str, ...], TrialTable]:
    scores = {
        name: Trace(dataset[()], dict(list(read_axes(dataset).items())[1:]))
        for name, dataset in group.items()
        if name not in (*_INDEX, "settings") and not dataset.is_scale
    }
    point, receiver, trial = (group[name][()] for name in _INDEX)
    return tuple(group["settings"].asstr()[()]), TrialTable(point, receiver, trial, scores)
