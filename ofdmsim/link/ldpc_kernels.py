"""Encoding and layered decoding of NR's LDPC codes, one code block at a time.

Compiled code holds a codeword as 16-bit integers, UNIT to an LLR of 1, and works on a row's checks
side by side. The compiler does not keep a check's state in vector registers across its edges unless
the code says so, hence the type `Lanes`. Its operators work lane by lane, and it is split to fit
any processor.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ofdmsim.link.ldpc import (
    CORE_ROWS,
    LiftedGraph,
    Segmentation,
    Selection,
    TransportChain,
    select,
)
from ofdmsim.link.transmitter import CERTAIN, Decoded, Layout
from ofdmsim.numerics.arrays import BitArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner

# ---- A vector of 16-bit integers as a value in compiled code


LANES = 64  # several registers: their chains of dependent operations overlap
_MOST_EDGES = 76  # of a core; no graph has as many columns
Lanes = Any
_VECTOR = ir.VectorType(ir.IntType(16), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, operands: int, emit: Callable[..., Any]) -> None:
    def result(*kinds: Any) -> Any:
        return _LANES if all(kind == _LANES for kind in kinds) else None

    typer = (lambda a: result(a)) if operands == 1 else (lambda a, b: result(a, b))
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *[_LanesType] * operands)(
        lambda context, builder, signature, values: emit(builder, *values)
    )


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


_define(operator.add, 2, ir.IRBuilder.add)
_define(operator.sub, 2, ir.IRBuilder.sub)
_define(operator.mul, 2, ir.IRBuilder.mul)
_define(operator.xor, 2, ir.IRBuilder.xor)
_define(operator.rshift, 2, ir.IRBuilder.ashr)
_define(max, 2, _larger)
_define(min, 2, lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
_define(abs, 1, lambda builder, a: _larger(builder, a, builder.sub(_VECTOR(None), a)))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES] of a contiguous int16 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=2)

    return _LANES(array, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=2)

    return types.void(array, types.intp, _LANES), emit


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def every(typing: Any, constant: Any) -> Any:
    """A literal or a global constant in every lane."""
    return _LANES(constant), lambda *_: _VECTOR([constant.literal_value] * LANES)


@intrinsic  # type: ignore[untyped-decorator]
def excess(typing: Any, a: Any, b: Any) -> Any:
    """max(a - b, 0) where neither is negative, in one instruction."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.icmp_unsigned(">", *values)
        return builder.select(above, builder.sub(*values), _VECTOR(None))

    return _LANES(a, b), emit


@intrinsic  # type: ignore[untyped-decorator]
def where_equal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed("==", *values[:2]), *values[2:])

    return _LANES(a, b, then, otherwise), emit


# ---- A codeword in the workspace, and its parity


class Workspace(NamedTuple):
    """A column is stored twice in a row, so that any cyclic shift of it is a plain slice.

    It stays rotated by the shift of the last row that wrote it. Lanes beyond the lifting size hold
    rubbish, which never reaches the others.
    """

    span: int  # the lifting size, rounded up to whole vectors
    pitch: int  # from one column to the next
    columns: IntArray  # (column * pitch,)
    rotations: IntArray  # (column,): the bit that is stored first
    reads: IntArray  # (edge in hand,): where its slice begins
    row: IntArray  # (4 * span,): what is known of each check of the current row


@lru_cache(maxsize=16)
def workspace(lifting: int, width: int) -> Workspace:
    """It holds nothing between calls, so all blocks of a size share one, in the cache."""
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


# ---- Layered decoding of one code block


UNIT = 32
LIMIT = 1000  # of an LLR or a message: a bit sums at most 31 of them, which cannot overflow
KNEE = 106  # log(1 + exp(-x)) is taken as max(0, KNEE - x)^2 / 512, which is log 2 at 0
RAMP = 2 * UNIT  # or roughly as max(0, RAMP - x) / 4
SURE = 6 * UNIT  # a larger LLR is no further sign of progress
PATIENCE = 3  # iterations without progress, after which a block may be given up
HOPELESS = 0.3  # if clearly more than this share of its core's checks fails; chance gives 0.5

# The check-to-bit messages of one code block (edge * span,), and their sum at each of its bits.
CheckMessages = tuple[IntArray, IntArray]


def new_messages(messages: int, bits: int) -> CheckMessages:
    return aligned(messages), aligned(bits)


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


# ---- Between the coded bits of a transmission and the codeword that they were taken from


LARGEST = 1e30  # infinite LLRs must still add up


@compiled
def pick(codeword: BitArray, places: IntArray, flips: BitArray, coded: BitArray) -> None:
    for index in range(len(places)):
        coded[index] = codeword[places[index]] ^ flips[index]


@compiled
def combine(
    llrs: RealArray, places: IntArray, flips: BitArray, spare: RealArray, totals: RealArray
) -> None:
    """Add each coded bit's LLR to that of its place in the codeword."""
    for index in range(len(places)):  # this loop vectorises, and the next cannot
        spare[index] = _bounded(llrs[index]) * _sign(flips[index])
    for index in range(len(places)):
        totals[places[index]] += spare[index]


@compiled
def extrinsic_llrs(
    llrs: RealArray,
    places: IntArray,
    flips: BitArray,
    totals: RealArray,
    from_checks: RealArray,
    extrinsic: RealArray,
) -> None:
    """Each coded bit's extrinsic LLR: from the checks, and from its other copies."""
    for index in range(len(places)):
        place, sign = places[index], _sign(flips[index])
        copies = _certain_at_most(totals[place] * sign - _bounded(llrs[index]))
        extrinsic[index] = _certain_at_most(copies + from_checks[place] * sign)


@inner
def _certain_at_most(llr: np.float32) -> np.float32:
    return min(max(llr, np.float32(-CERTAIN)), np.float32(CERTAIN))


@inner
def _sign(flip: np.uint8) -> np.float32:
    return np.float32(1 - 2 * np.int32(flip))


@inner
def _bounded(llr: np.float32) -> np.float32:
    """NaN is no evidence."""
    bounded = min(max(llr, np.float32(-LARGEST)), np.float32(LARGEST))
    return bounded if llr == llr else np.float32(0)


# ---- A transport block


FULL_ITERATIONS = 30
ROUND_ITERATIONS = 8
FEEDBACK_SCALE = 0.9  # cycles in the graph make late messages a little overconfident

_shared_messages = lru_cache(maxsize=16)(new_messages)  # for messages that no later call needs


def encode_blocks(selection: Selection, blocks: dict[int, BitArray], coded: BitArray) -> None:
    """Write these code blocks' shares of `coded`."""
    checks = selection.checks
    work = workspace(checks.lifting, checks.width)
    codeword = np.empty(checks.width * checks.lifting, np.uint8)
    for block, bits in blocks.items():
        share = selection.shares[block]
        encode(checks, work, bits, codeword)
        pick(codeword, share.places, share.flips, coded[share.span])


class BlockDecoder:
    """A `Decoder`. A code block that has passed its CRC is never decoded again."""

    def __init__(self, chain: TransportChain, iterations: int = FULL_ITERATIONS) -> None:
        self._chain, self._code, self._iterations = chain, chain.code, iterations
        self._bits = np.zeros((self._code.blocks, self._code.block_bits), np.uint8)
        self._crc_weights = self._code.block_crc.weights(self._code.block_bits)
        self._pending = list(range(self._code.blocks))
        self._totals: dict[int, RealArray] = {}  # of each codeword, over all transmissions
        self._transmission = -1
        self.await_retransmission()

    def await_retransmission(self) -> None:
        self._transmission += 1
        self._selection = select(self._chain, self._transmission)
        checks = self._selection.checks
        self._work = workspace(checks.lifting, checks.width)
        self._sizes = (len(checks.columns) * self._work.span, checks.width * checks.lifting)
        self._earlier = dict(self._totals)
        self._rounds: dict[int, CheckMessages] = {}

    def decode(
        self,
        ratios: RealArray,
        layout: Layout | None = None,
        *,
        feedback: bool = False,
        out: RealArray | None = None,
        all_or_nothing: bool = False,
    ) -> Decoded:
        places = slice(None) if layout is None else layout.places
        signs = 1 if layout is None or layout.signs is None else layout.signs
        grid, ratios = ratios, signs * ratios[places]
        if ratios.shape != (expected := (self._chain.coded_bits,)):
            raise ValueError(f"expected LLRs of shape {expected}, got {ratios.shape}")
        if ratios.dtype != np.float32:
            with np.errstate(over="ignore"):  # an LLR beyond its range becomes infinite
                ratios = ratios.astype(np.float32)
        ratios = np.ascontiguousarray(ratios)
        attempt = self._one_round if feedback else self._full_effort
        for block in list(self._pending):
            self._combine(block, ratios)
            if attempt(block):
                self._pending.remove(block)
            elif all_or_nothing and not feedback:
                break
        extrinsic = None
        if feedback:
            extrinsic = np.zeros(len(grid), np.float32) if out is None else out
            extrinsic[places] = signs * self._extrinsic(ratios)
        word = self._code.join(self._bits)
        passed = not self._pending and (self._code.blocks == 1 or self._code.crc.passes(word))
        if not passed and not self._pending:  # some code block passed by chance
            self._pending = list(range(self._code.blocks))
            self._rounds.clear()
        return Decoded(word[: self._code.payload_bits], passed, extrinsic)

    def _combine(self, block: int, llrs: RealArray) -> None:
        checks, share = self._selection.checks, self._selection.shares[block]
        totals = self._totals[block] = np.zeros(checks.width * checks.lifting, np.float32)
        if (earlier := self._earlier.get(block)) is not None:
            totals[: len(earlier)] = earlier
        totals[self._code.fillers] = np.inf
        own = llrs[share.span]
        combine(own, share.places, share.flips, np.empty_like(own), totals)

    def _one_round(self, block: int) -> bool:
        if not (resume := block in self._rounds):
            self._rounds[block] = new_messages(*self._sizes)
        return self._iterate(block, 1.0, self._rounds[block], resume, ROUND_ITERATIONS)

    def _full_effort(self, block: int) -> bool:
        afresh = (_shared_messages(*self._sizes), False, self._iterations)
        if self._iterate(block, 1.0, *afresh):
            return True
        gain = plausible_gain(self._totals[block], self._code)
        return gain is not None and self._iterate(block, gain, *afresh)

    def _iterate(
        self, block: int, gain: float, state: CheckMessages, resume: bool, iterations: int
    ) -> bool:
        checks, totals, bits = self._selection.checks, self._totals[block], self._bits[block]
        return decode(
            checks, self._work, totals, gain, state, resume, iterations, self._crc_weights, bits
        )

    def _extrinsic(self, llrs: RealArray) -> RealArray:
        passed = {b: bits for b, bits in enumerate(self._bits) if b not in self._pending}
        coded = np.zeros(len(llrs), np.uint8)
        if passed:
            encode_blocks(self._selection, passed, coded)
        extrinsic: RealArray = np.float32(CERTAIN) - np.float32(2 * CERTAIN) * coded
        for block in self._pending:
            share, (_, sums) = self._selection.shares[block], self._rounds[block]
            from_checks = np.float32(FEEDBACK_SCALE / UNIT) * sums
            own, rest = llrs[share.span], extrinsic[share.span]
            extrinsic_llrs(own, share.places, share.flips, self._totals[block], from_checks, rest)
        return extrinsic


_SAMPLES = 64
_NEGLIGIBLE = 1e-20
_GAINS = 2.0 ** np.arange(-5, 5, 0.25)  # of LLRs whose median is 1
_MARGIN = 0.12  # these codes need about r + _MARGIN sqrt(r (1 - r)) of information at rate r
_TOLERANCE = 1.15  # a scale that is off by less costs too little to try again

_MAGNITUDES = np.linspace(0, 12, 49)
_ERRORS = 1 / (1 + np.exp(_MAGNITUDES))
_INFORMATION = 1 + _ERRORS * np.log2(_ERRORS) + (1 - _ERRORS) * np.log2(1 - _ERRORS)


def plausible_gain(totals: RealArray, code: Segmentation) -> float | None:
    """The gain at which a codeword's LLRs claim just the mutual information that decoding needs.

    It is a second chance for LLRs on a wrong scale: hard decisions, or a misjudged noise level.
    The scale matters only to a block that is barely decodable, and for such a block this is the
    right one. None if it is about 1, or if too few bits were received.
    """
    magnitudes = np.abs(totals)
    magnitudes[code.fillers] = 0
    magnitudes.sort()
    magnitudes = magnitudes[magnitudes.searchsorted(np.float32(_NEGLIGIBLE), "right") :]
    if len(magnitudes) <= code.block_bits:
        return None
    rate = code.block_bits / len(magnitudes)
    needed = min(rate + _MARGIN * np.sqrt(rate * (1 - rate)), (1 + rate) / 2)
    sample = magnitudes[(2 * np.arange(_SAMPLES) + 1) * len(magnitudes) // (2 * _SAMPLES)]
    gains = _GAINS / sample[_SAMPLES // 2]
    claimed = np.interp(np.outer(gains, sample), _MAGNITUDES, _INFORMATION).mean(axis=1)
    gain = float(np.interp(needed, claimed, gains))
    return None if 1 / _TOLERANCE < gain < _TOLERANCE else gain
