"""Layered LDPC decoding of one code block. LLRs are 16-bit integers, UNIT to 1."""

from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import BitArray, IntArray, RealArray
from ofdmsim.coding.column_kernels import Workspace, aligned, slice_at, sum_rows, write
from ofdmsim.coding.graphs import CORE_ROWS, LiftedGraph
from ofdmsim.coding.lane_kernels import LANES, Lanes, every, excess, load, store, where_equal
from ofdmsim.compiled import compiled, inner

UNIT = 32
LIMIT = 1000  # of an LLR or a message: a bit sums at most 31 of them, which cannot overflow
KNEE = 106  # log(1 + exp(-x)) is taken as max(0, KNEE - x)^2 / 512, which is log 2 at 0
RAMP = 2 * UNIT  # or roughly as max(0, RAMP - x) / 4
SURE = 6 * UNIT  # a larger LLR is no further sign of progress
PATIENCE = 3  # iterations without progress, after which a block may be given up
HOPELESS = 0.3  # if clearly more than this share of its core's checks fails; chance gives 0.5


class CheckMessages(NamedTuple):
    """The check-to-bit messages of one code block, and their sum at each bit."""

    messages: IntArray  # (edge * span,)
    sums: IntArray  # (bit of the codeword,)


def new_messages(messages: int, bits: int) -> CheckMessages:
    return CheckMessages(aligned(messages), aligned(bits))


@compiled
def decode(
    checks: LiftedGraph,
    work: Workspace,
    llrs: RealArray,
    gain: float,
    state: CheckMessages,
    resume: bool,
    iterations: int,
    crc_weights: IntArray,
    bits: BitArray,
) -> bool:
    """Decide `bits` from a codeword's `llrs` times `gain`, and say whether they pass.

    With `resume` it carries on from the `state` that a failed call left.
    """
    size, scale, (messages, sums) = checks.lifting, np.float32(gain * UNIT), state
    if not resume:
        for start in range(0, len(messages), LANES):
            store(messages, start, every(0))
        for index in range(len(sums)):
            sums[index] = 0
    for column in range(checks.width):
        own, before = llrs[column * size :], sums[column * size :]
        stored = work.columns[column * work.pitch :]
        for index in range(size):
            stored[index] = _quantised(own[index] * scale) + before[index]
        again = stored[size:]
        for index in range(size):
            again[index] = stored[index]
        work.rotations[column] = 0

    hopeless = HOPELESS * CORE_ROWS * size + 1.5 * np.sqrt(CORE_ROWS * size)
    most_reliable = stalled = 0
    for iteration in range(iterations):
        for row in range(len(checks.starts) - 1):
            _update_row(checks, work, row, messages)
        unsatisfied, stalled = _unsatisfied_checks(checks, work), stalled + 1
        if unsatisfied <= hopeless:
            stalled = 0
        else:
            reliability = _reliability(checks, work)
            if reliability > 1.01 * most_reliable:
                most_reliable, stalled = reliability, 0
        last = stalled == PATIENCE or iteration == iterations - 1
        if (last or not unsatisfied) and _decide(checks, work, crc_weights, bits):
            return True
        if last:
            break

    for column in range(checks.width):
        own, after = llrs[column * size :], sums[column * size :]
        stored = work.columns[slice_at(work, size, column, 0) :]
        for index in range(size):
            after[index] = stored[index] - _quantised(own[index] * scale)
    return False


@inner
def _update_row(checks: LiftedGraph, work: Workspace, row: int, messages: IntArray) -> None:
    """The check nodes of one layer, by the approximate min* rule.

    With (+) the box-plus, the two least reliable bits each get the (+) of all other inputs. Every
    other bit gets the (+) of all inputs, its own included, which is nearly the same.
    """
    size, first = checks.lifting, checks.starts[row]
    degree = checks.starts[row + 1] - first
    columns, shifts = checks.columns[first:], checks.shifts[first:]
    for edge in range(degree):
        work.reads[edge] = slice_at(work, size, columns[edge], shifts[edge])
        work.rotations[columns[edge]] = shifts[edge]

    for start in range(0, work.span, LANES):
        least, second, rest, signs = every(LIMIT), every(LIMIT), every(LIMIT), every(0)
        at = first * work.span + start * degree
        for edge in range(degree):
            incoming = load(work.columns, work.reads[np.uintp(edge)] + start) - load(messages, at)
            store(messages, at, incoming)
            signs = signs ^ incoming
            least, larger = min(least, abs(incoming)), max(least, abs(incoming))
            second, rest = min(second, larger), _rough_box_plus(rest, max(second, larger))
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
            incoming = load(messages, at)
            message = where_equal(abs(incoming), second, to_second, to_rest)
            message = where_equal(abs(incoming), least, to_least, message)
            negative = (signs ^ incoming) >> every(15)
            message = (message ^ negative) - negative
            store(messages, at, message)
            write(work, size, columns[np.uintp(edge)], start, incoming + message)
            at += LANES


@inner
def _box_plus(a: Lanes, b: Lanes) -> Lanes:
    """The LLR magnitude of two bits' sum: min + log(1 + e^-(a + b)) - log(1 + e^-|a - b|)."""
    low, high = min(a, b), max(a, b)
    near, far = excess(every(KNEE), high - low), excess(every(KNEE), high + low)
    return low - ((near * near - far * far + every(256)) >> every(9))


@inner
def _rough_box_plus(a: Lanes, b: Lanes) -> Lanes:
    """At half the cost, for the larger LLRs: the first logarithm is 0, and the second a ramp."""
    low, high = min(a, b), max(a, b)
    return excess(low, excess(every(RAMP), high - low) >> every(2))


@inner
def _unsatisfied_checks(checks: LiftedGraph, work: Workspace) -> int:
    """Of the core, which covers every systematic bit."""
    count = np.int16(0)
    for row in range(CORE_ROWS):
        sum_rows(checks, work, row, row + 1)
        for index in range(checks.lifting):
            count = np.int16(count - (work.row[index] >> 15))
    return int(count)


@inner
def _reliability(checks: LiftedGraph, work: Workspace) -> int:
    for start in range(0, work.span, LANES):
        lanes = every(0)
        for column in range(checks.systematic_columns):
            lanes = lanes + min(abs(load(work.columns, column * work.pitch + start)), every(SURE))
        store(work.row, start, lanes)
    total = 0
    for index in range(checks.lifting):
        total += work.row[index]
    return total


@inner
def _decide(checks: LiftedGraph, work: Workspace, crc_weights: IntArray, bits: BitArray) -> bool:
    """A bit without evidence fails the block: all zeros would pass any CRC."""
    size, remainder, undecided = checks.lifting, np.uint32(0), False
    for column in range(-(-len(bits) // size)):
        own, weights = bits[column * size :], crc_weights[column * size :]
        stored = work.columns[slice_at(work, size, column, 0) :]
        for index in range(min(size, len(own))):
            own[index] = stored[index] < 0
            remainder = np.uint32(remainder ^ weights[index] * (stored[index] < 0))
            undecided |= stored[index] == 0
    return not (remainder or undecided)


@inner
def _quantised(scaled: np.float32) -> np.int16:
    return np.int16(np.rint(min(max(scaled, np.float32(-LIMIT)), np.float32(LIMIT))))
