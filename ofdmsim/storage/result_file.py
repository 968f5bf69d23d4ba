"""Result files (docs/results.md). Averages are written for other tools; trials are read back."""

import platform
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.errors import InputError
from ofdmsim.records import Trace
from ofdmsim.storage.atomic import replacing
from ofdmsim.storage.hdf5 import read_axes, reading, write_array, write_axes
from ofdmsim.storage.results import Results
from ofdmsim.storage.trial_table import TrialTable
from ofdmsim.version import __version__

FORMAT = "ofdmsim results"
FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "joblib")
_INDEX = ("point_index", "receiver_index", "trial")


def save_results(results: Results, path: Path) -> None:
    with replacing(path) as temporary, h5py.File(temporary, "w", track_order=True) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            name=results.name,
            scenario=results.scenario,
            ofdmsim_version=__version__,
            python_version=platform.python_version(),
            **{f"{library}_version": metadata.version(library) for library in _LIBRARIES},
        )
        scales = write_axes(file, results.axes)
        for name in results:
            write_array(
                file, name, [scales[axis] for axis in results.dims(name)], data=results[name]
            )

        table, group = results._table, file.create_group("per_trial", track_order=True)
        own_axes = {k: v for score in table.scores.values() for k, v in score.axes.items()}
        scales = write_axes(group, {"row": np.arange(len(table)), **own_axes})
        for name, index in zip(_INDEX, (table.point, table.receiver, table.trial), strict=True):
            write_array(group, name, [scales["row"]], data=index)
        for name, score in table.scores.items():
            axes = [scales[axis] for axis in ("row", *score.axes)]
            write_array(group, name, axes, data=score.values)


def load_results(path: str | Path) -> Results:
    """Read a result file. This never imports or runs anything that the file names."""
    with reading(Path(path)) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path}: an HDF5 file, but not an ofdmsim result")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} needs a newer ofdmsim")
        sweep = read_axes(file["trials"])
        receivers = tuple(sweep.pop("receiver"))
        group = file["per_trial"]
        scores = {
            name: Trace(dataset[()], dict(list(read_axes(dataset).items())[1:]))
            for name, dataset in group.items()
            if name not in _INDEX and not dataset.is_scale
        }
        point, receiver, trial = (group[name][()] for name in _INDEX)
        table = TrialTable(point, receiver, trial, scores)
        return Results(file.attrs["name"], file.attrs["scenario"], sweep, receivers, table)
