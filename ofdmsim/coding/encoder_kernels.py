"""The parity of one code block."""

from ofdmsim.arrays import BitArray
from ofdmsim.coding.column_kernels import Workspace, slice_at, sum_rows, write
from ofdmsim.coding.graphs import CORE_ROWS, LiftedGraph
from ofdmsim.coding.lane_kernels import LANES, load
from ofdmsim.compiled import compiled, inner


@compiled
def encode(checks: LiftedGraph, work: Workspace, bits: BitArray, codeword: BitArray) -> None:
    """Fill the columns of `codeword` that the rows reach."""
    size, first = checks.lifting, checks.systematic_columns
    for index in range(len(codeword)):
        codeword[index] = 0
    for index in range(len(bits)):
        codeword[index] = bits[index]
    for column in range(checks.width):
        own, stored = codeword[column * size :], work.columns[column * work.pitch :]
        again = stored[size:]
        for index in range(size):
            stored[index] = again[index] = own[index]
        work.rotations[column] = 0

    # In the sum of the core's rows all parity cancels, but for one shift of its first column.
    rotation = 0
    for edge in range(checks.starts[CORE_ROWS]):
        if checks.columns[edge] == first:
            rotation ^= checks.shifts[edge]
    sum_rows(checks, work, 0, CORE_ROWS)
    _put_parity(work, size, first, rotation, codeword)
    for row in range(len(checks.starts) - 1):
        if row != CORE_ROWS - 1:  # each other row ends in a new column, unshifted
            sum_rows(checks, work, row, row + 1)
            _put_parity(work, size, checks.columns[checks.starts[row + 1] - 1], 0, codeword)


@inner
def _put_parity(work: Workspace, size: int, column: int, rotation: int, codeword: BitArray) -> None:
    for start in range(work.span - LANES, -1, -LANES):
        write(work, size, column, start, load(work.row, start))
    work.rotations[column] = rotation
    own, stored = codeword[column * size :], work.columns[slice_at(work, size, column, 0) :]
    for index in range(size):
        own[index] = stored[index]
