"""Encoding and layered min-sum decoding of one code block, all of a row's checks at once.

Ratios are 16-bit integers, UNIT to 1. A column is stored twice in a row, so that any cyclic shift
of it is a plain slice, and it stays turned as the last row that wrote it saw it. Lanes beyond the
lifting size hold rubbish, which never reaches the others.
"""

from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import BitArray, IntArray, RealArray
from ofdmsim.coding.graphs import CORE_ROWS, Checks
from ofdmsim.coding.lane_kernels import LANES, Lanes, every, load, store, where_equal
from ofdmsim.compiled import compiled, inner

UNIT = 32
LIMIT = 1000  # of a ratio or a message: a bit sums at most 31 of them, which cannot overflow
KNEE = 106  # log(1 + exp(-x)) is taken as max(0, KNEE - x)^2 / 512, which is log 2 at 0
SURE = 6 * UNIT  # a bit that is surer still is no sign of progress
PATIENCE = 3  # iterations without progress, after which a block may be given up
HOPELESS = 0.3  # if clearly more than this share of its core's checks is broken; chance gives 0.5


class Workspace(NamedTuple):
    span: int  # the lifting size, rounded up to whole vectors
    pitch: int  # from one column to the next
    columns: IntArray  # (column * pitch,)
    turns: IntArray  # (column,): the bit that is stored first
    reads: IntArray  # (edge of a row,): where its slice begins
    row: IntArray  # (4 * span,): what is known of each check of the current row


def workspace(checks: Checks) -> Workspace:
    span = -(-checks.lifting // LANES) * LANES
    pitch, (turns, reads) = 2 * span + LANES, np.zeros((2, checks.width), np.int64)
    return Workspace(span, pitch, aligned(checks.width * pitch), turns, reads, aligned(4 * span))


def aligned(count: int) -> IntArray:
    """Uninitialised 16-bit integers, whose vectors do not straddle cache lines."""
    spare = np.empty(count + LANES, np.int16)
    return spare[-spare.ctypes.data // 2 % LANES :][:count]


@compiled
def encode(checks: Checks, work: Workspace, bits: BitArray, codeword: BitArray) -> None:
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
        work.turns[column] = 0

    # In the sum of the core's rows all parity cancels, but for one shift of its first column.
    turn = 0
    for edge in range(checks.starts[CORE_ROWS]):
        if checks.columns[edge] == first:
            turn ^= checks.shifts[edge]
    _sum_rows(checks, work, 0, CORE_ROWS)
    _put_parity(work, size, first, turn, codeword)
    for row in range(len(checks.starts) - 1):
        if row != CORE_ROWS - 1:  # each other row ends in a new column, unshifted
            _sum_rows(checks, work, row, row + 1)
            _put_parity(work, size, checks.columns[checks.starts[row + 1] - 1], 0, codeword)


@inner
def _put_parity(work: Workspace, size: int, column: int, turn: int, codeword: BitArray) -> None:
    for start in range(work.span - LANES, -1, -LANES):
        _write(work, size, column, start, load(work.row, start))
    work.turns[column] = turn
    own, stored = codeword[column * size :], work.columns[_slice(work, size, column, 0) :]
    for index in range(size):
        own[index] = stored[index]


@compiled
def decode(
    checks: Checks,
    work: Workspace,
    ratios: RealArray,
    gain: float,
    messages: IntArray,
    told: IntArray,
    iterations: int,
    crc_weights: IntArray,
    bits: BitArray,
) -> bool:
    """Decide `bits` from a codeword's `ratios` times `gain`, and say whether they pass.

    `messages` (edge * span,) and their sum at each bit, `told`, are carried on from as they are;
    a block that fails leaves both ready for that.
    """
    size, scale = checks.lifting, np.float32(gain * UNIT)
    for column in range(checks.width):
        own, before = ratios[column * size :], told[column * size :]
        stored = work.columns[column * work.pitch :]
        for index in range(size):
            stored[index] = _quantised(own[index] * scale) + before[index]
        again = stored[size:]
        for index in range(size):
            again[index] = stored[index]
        work.turns[column] = 0

    surest, stalled, hopeless = 0, 0, HOPELESS * CORE_ROWS * size + 1.5 * np.sqrt(CORE_ROWS * size)
    for iteration in range(iterations):
        for row in range(len(checks.starts) - 1):
            _update_row(checks, work, row, messages)
        broken, sureness = _broken_checks(checks, work), _sureness(checks, work)
        surest, stalled = (sureness, 0) if sureness > 1.01 * surest else (surest, stalled + 1)
        last = (stalled >= PATIENCE and broken > hopeless) or iteration == iterations - 1
        if (last or not broken) and _decide(checks, work, crc_weights, bits):
            return True
        if last:
            break

    for column in range(checks.width):
        own, after = ratios[column * size :], told[column * size :]
        stored = work.columns[_slice(work, size, column, 0) :]
        for index in range(size):
            after[index] = stored[index] - _quantised(own[index] * scale)
    return False


@inner
def _update_row(checks: Checks, work: Workspace, row: int, messages: IntArray) -> None:
    """Adjusted min-sum: the two weakest bits hear what the others say, the rest what all say."""
    size, first = checks.lifting, checks.starts[row]
    degree = checks.starts[row + 1] - first
    columns, shifts = checks.columns[first:], checks.shifts[first:]
    for edge in range(degree):
        work.reads[edge] = _slice(work, size, columns[edge], shifts[edge])
        work.turns[columns[edge]] = shifts[edge]

    for start in range(0, work.span, LANES):
        least, second, rest, signs = every(LIMIT), every(LIMIT), every(LIMIT), every(0)
        at = first * work.span + start * degree
        for edge in range(degree):
            heard = load(work.columns, work.reads[np.uintp(edge)] + start) - load(messages, at)
            store(messages, at, heard)
            signs = signs ^ heard
            least, larger = min(least, abs(heard)), max(least, abs(heard))
            second, rest = min(second, larger), _box_plus(rest, max(second, larger))
            at += LANES
        store(work.row, 4 * start, least)
        store(work.row, 4 * start + LANES, second)
        store(work.row, 4 * start + 2 * LANES, rest)
        store(work.row, 4 * start + 3 * LANES, signs)

    for start in range(work.span - LANES, -1, -LANES):
        least, second = load(work.row, 4 * start), load(work.row, 4 * start + LANES)
        rest, signs = load(work.row, 4 * start + 2 * LANES), load(work.row, 4 * start + 3 * LANES)
        to_least, to_second = _box_plus(second, rest), _box_plus(least, rest)
        to_rest = _box_plus(least, to_least)
        at = first * work.span + start * degree
        for edge in range(degree):
            heard = load(messages, at)
            message = where_equal(abs(heard), second, to_second, to_rest)
            message = where_equal(abs(heard), least, to_least, message)
            negative = (signs ^ heard) >> every(15)
            message = (message ^ negative) - negative
            store(messages, at, message)
            _write(work, size, columns[np.uintp(edge)], start, heard + message)
            at += LANES


@inner
def _box_plus(a: Lanes, b: Lanes) -> Lanes:
    """The size of the ratio of two bits' sum: min + log(1 + e^-(a + b)) - log(1 + e^-|a - b|)."""
    low, high = min(a, b), max(a, b)
    room = every(KNEE) - high
    near, far = max(room + low, every(0)), max(room - low, every(0))
    return low - ((near * near - far * far + every(256)) >> every(9))


@inner
def _slice(work: Workspace, size: int, column: int, shift: int) -> int:
    """Where a column is found from its bit `shift` on."""
    ahead: int = shift - work.turns[column]
    return column * work.pitch + (ahead + size if ahead < 0 else ahead)


@inner
def _write(work: Workspace, size: int, column: int, start: int, lanes: Lanes) -> None:
    """Callers go from the last vector to the first, which overwrites the last one's rubbish."""
    store(work.columns, column * work.pitch + start, lanes)
    store(work.columns, column * work.pitch + start + size, lanes)


@inner
def _sum_rows(checks: Checks, work: Workspace, first: int, stop: int) -> None:
    """The exclusive or of these rows' slices, into `work.row`."""
    for start in range(0, work.span, LANES):
        store(work.row, start, every(0))
    for edge in range(checks.starts[first], checks.starts[stop]):
        at = _slice(work, checks.lifting, checks.columns[edge], checks.shifts[edge])
        for start in range(0, work.span, LANES):
            store(work.row, start, load(work.row, start) ^ load(work.columns, at + start))


@inner
def _broken_checks(checks: Checks, work: Workspace) -> int:
    """Of the core, which covers every systematic bit."""
    count = 0
    for row in range(CORE_ROWS):
        _sum_rows(checks, work, row, row + 1)
        for index in range(checks.lifting):
            count += work.row[index] < 0
    return count


@inner
def _sureness(checks: Checks, work: Workspace) -> int:
    total = 0
    for start in range(0, work.span, LANES):
        lanes = every(0)
        for column in range(checks.systematic_columns):
            lanes = lanes + min(abs(load(work.columns, column * work.pitch + start)), every(SURE))
        store(work.row, start, lanes)
    for index in range(checks.lifting):
        total += work.row[index]
    return total


@inner
def _decide(checks: Checks, work: Workspace, crc_weights: IntArray, bits: BitArray) -> bool:
    """A bit without evidence fails the block: all zeros would pass any checksum."""
    size, remainder, undecided = checks.lifting, np.uint32(0), False
    for column in range(-(-len(bits) // size)):
        own, weights = bits[column * size :], crc_weights[column * size :]
        stored = work.columns[_slice(work, size, column, 0) :]
        for index in range(min(size, len(own))):
            own[index] = stored[index] < 0
            remainder = np.uint32(remainder ^ weights[index] * (stored[index] < 0))
            undecided |= stored[index] == 0
    return not (remainder or undecided)


@inner
def _quantised(scaled: np.float32) -> np.int16:
    return np.int16(np.rint(min(max(scaled, np.float32(-LIMIT)), np.float32(LIMIT))))
