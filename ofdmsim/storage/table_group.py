"""Tables of trials as one HDF5 group, passed a few cells at a time so that none is copied whole."""

import math
from collections.abc import Iterator, Sequence

import h5py
import numpy as np

from ofdmsim.metrics.scores import Scores, common_axes
from ofdmsim.records import Trace
from ofdmsim.storage.hdf5 import create_array, read_axes, write_array, write_axes
from ofdmsim.storage.trial_table import TrialTable, gather

Tables = dict[tuple[int, int], TrialTable]  # by point and receiver, in that order

_INDEX = ("point_index", "receiver_index", "trial")
_VALUES_AT_ONCE = 2**19


def write_tables(group: h5py.Group, tables: Tables, settings: Sequence[str]) -> None:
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


def read_tables(group: h5py.Group) -> tuple[tuple[str, ...], Tables]:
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
