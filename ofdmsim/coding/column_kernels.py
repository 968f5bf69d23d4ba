"""A codeword as compiled code holds it: 16-bit integers, with a row's checks side by side.

A column is stored twice in a row, so that any cyclic shift of it is a plain slice, and it stays
rotated by the shift of the last row that wrote it. Lanes beyond the lifting size hold rubbish,
which never reaches the others.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import IntArray
from ofdmsim.coding.graphs import LiftedGraph
from ofdmsim.coding.lane_kernels import LANES, Lanes, every, load, store
from ofdmsim.compiled import inner

_MOST_EDGES = 76  # of a core; no graph has as many columns


class Workspace(NamedTuple):
    span: int  # the lifting size, rounded up to whole vectors
    pitch: int  # from one column to the next
    columns: IntArray  # (column * pitch,)
    rotations: IntArray  # (column,): the bit that is stored first
    reads: IntArray  # (edge in hand,): where its slice begins
    row: IntArray  # (4 * span,): what is known of each check of the current row


def workspace(checks: LiftedGraph) -> Workspace:
    """It holds nothing between calls, so all blocks of a size share one, in the cache."""
    return _workspace(checks.lifting, checks.width)


@lru_cache(maxsize=16)
def _workspace(lifting: int, width: int) -> Workspace:
    span = -(-lifting // LANES) * LANES
    pitch, (rotations, reads) = 2 * span + LANES, np.zeros((2, _MOST_EDGES), np.int64)
    return Workspace(span, pitch, aligned(width * pitch), rotations, reads, aligned(4 * span))


def aligned(count: int) -> IntArray:
    """Uninitialised 16-bit integers, whose vectors do not straddle cache lines."""
    spare = np.empty(count + LANES, np.int16)
    return spare[-spare.ctypes.data // 2 % LANES :][:count]


@inner
def slice_at(work: Workspace, size: int, column: int, shift: int) -> int:
    """Where a column is found from its bit `shift` on."""
    ahead: int = shift - work.rotations[column]
    return column * work.pitch + (ahead + size if ahead < 0 else ahead)


@inner
def write(work: Workspace, size: int, column: int, start: int, lanes: Lanes) -> None:
    """Callers go from the last vector to the first, which overwrites the last one's rubbish."""
    store(work.columns, column * work.pitch + start, lanes)
    store(work.columns, column * work.pitch + start + size, lanes)


@inner
def sum_rows(checks: LiftedGraph, work: Workspace, first: int, stop: int) -> None:
    """The exclusive or of these rows' slices, into `work.row`."""
    begin, count = checks.starts[first], checks.starts[stop] - checks.starts[first]
    columns, shifts = checks.columns[begin:], checks.shifts[begin:]
    for edge in range(count):
        work.reads[edge] = slice_at(work, checks.lifting, columns[edge], shifts[edge])
    for start in range(0, work.span, LANES):
        lanes = every(0)
        for edge in range(count):
            lanes = lanes ^ load(work.columns, work.reads[edge] + start)
        store(work.row, start, lanes)
