"""The LDPC codes of TS 38.212, 5.3.2.

A codeword is a row of columns of `lifting` bits: the systematic ones, four of core parity, then
one for each further row of the graph. Check i of a row sums bit i + shift of each of its columns.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import IntArray

CORE_ROWS = 4
PUNCTURED_COLUMNS = 2  # the first two are never sent

_SET_OF_LIFTING = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}
LIFTINGS = tuple(sorted(_SET_OF_LIFTING))


class LiftedGraph(NamedTuple):
    """Some rows of a lifted graph, the core first. An edge is an entry of the base graph."""

    lifting: int
    systematic_columns: int
    width: int  # the columns up to the last that these rows reach
    starts: IntArray  # (row + 1,): each row's first edge
    columns: IntArray  # (edge,), ascending within a row
    shifts: IntArray  # (edge,)


@dataclass(frozen=True)
class BaseGraph:
    number: int
    systematic_columns: int
    columns: int
    version_starts: tuple[int, ...]  # of each redundancy version, in columns of the sent ones

    def checks(self, lifting: int, reached: IntArray) -> LiftedGraph:
        """The core, and the rows whose parity column is among those `reached`.

        Any other row holds a punctured bit of degree one, so all its messages are 0.
        """
        table = _table(self.number)
        rows = table[:, 0]
        table = table[(rows < CORE_ROWS) | np.isin(rows + self.systematic_columns, reached)]
        starts = np.append(np.unique(table[:, 0], return_index=True)[1], len(table))
        columns, shifts = table[:, 1].copy(), table[:, 2 + _SET_OF_LIFTING[lifting]] % lifting
        width = int(columns.max()) + 1
        return LiftedGraph(lifting, self.systematic_columns, width, starts, columns, shifts)


GRAPH_1 = BaseGraph(1, systematic_columns=22, columns=68, version_starts=(0, 17, 33, 56))
GRAPH_2 = BaseGraph(2, systematic_columns=10, columns=52, version_starts=(0, 13, 25, 43))


@cache
def _table(number: int) -> IntArray:
    lines = files(__package__).joinpath(f"base_graph_{number}.csv").read_text().splitlines()
    return np.loadtxt(lines[2:], np.int64, delimiter=",")
