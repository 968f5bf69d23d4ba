"""Encoding and layered decoding of NR's LDPC codes, one code block at a time.

Where each bit lies is worked out once for a code, as tables that the kernels follow. The decoder
holds a codeword as 16-bit integers, UNIT to an LLR of 1, and works on a row's checks side by side.
The compiler does not keep a check's state in vector registers across its edges unless the code says
so, hence the type `Lanes`. Its operators work lane by lane, and it is split to fit any processor.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ofdmsim.link.ldpc import (
    CORE_ROWS,
    PUNCTURED_COLUMNS,
    LiftedGraph,
    Segmentation,
    Selection,
    TransportChain,
)
from ofdmsim.link.transmitter import CERTAIN
from ofdmsim.numerics.arrays import Array, BitArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner
from ofdmsim.numerics.vector_kernels import vector_access

# ---- A vector of 16-bit integers as a value in compiled code


LANES = 64  # several registers: their chains of dependent operations overlap
Lanes = Any
_VECTOR, _WIDE = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))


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


load, store = vector_access(_LANES, align=1)  # of int16 or bytes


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
def average(typing: Any, a: Any, b: Any) -> Any:
    """(a + b) / 2, rounded up, where neither is negative, in one instruction."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both, one = builder.add(*(builder.zext(v, _WIDE) for v in values)), _WIDE([1] * LANES)
        return builder.trunc(builder.lshr(builder.add(both, one), one), _VECTOR)

    return _LANES(a, b), emit


@intrinsic  # type: ignore[untyped-decorator]
def signed(typing: Any, a: Any, b: Any) -> Any:
    """-a where b is negative, and a elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        negative = builder.icmp_signed("<", values[1], _VECTOR(None))
        return builder.select(negative, builder.sub(_VECTOR(None), values[0]), values[0])

    return _LANES(a, b), emit


@intrinsic  # type: ignore[untyped-decorator]
def total(typing: Any, a: Any, count: Any) -> Any:
    """The sum of the first `count` lanes, or of all if there are fewer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = ir.FunctionType(_WIDE.element, [_WIDE]), f"llvm.vector.reduce.add.v{LANES}i32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        short = builder.trunc(values[1], _VECTOR.element)
        first = builder.insert_element(_VECTOR(None), short, _WIDE.element(0))
        counts = builder.shuffle_vector(first, first, _WIDE(None))
        counted = builder.icmp_signed("<", _VECTOR(list(range(LANES))), counts)
        lanes = builder.select(counted, values[0], _VECTOR(None))
        return builder.call(function, [builder.sext(lanes, _WIDE)])

    return types.int32(a, types.intp), emit


# ---- CRCs


@compiled
def remainder(word: BitArray, weights: IntArray) -> int:
    """By a CRC's generator, with the `Crc.weights` of the word's length."""
    result = np.uint32(0)
    for index in range(len(word)):
        result = np.uint32(result ^ (weights[index] & np.uint32(-np.int32(word[index]))))
    return int(result)


@compiled
def fill_crcs(words: BitArray, weights: IntArray, length: int) -> None:
    """Overwrite the last `length` bits of each of `words` (word, bit) with its CRC."""
    for row in range(len(words)):
        word = words[row]
        checks = remainder(word[: len(word) - length], weights)
        for power in range(length):
            word[len(word) - 1 - power] = checks >> power & 1


def split(code: Segmentation, payload: BitArray) -> BitArray:
    """(payload bit,) gives (code block, bit), with the CRCs."""
    word = np.empty((1, code.payload_bits + code.crc.length), np.uint8)
    word[0, : code.payload_bits] = payload
    fill_crcs(word, code.weights, code.crc.length)
    if code.blocks == 1:
        return word
    blocks = np.empty((code.blocks, code.block_bits), np.uint8)
    blocks[:, : -code.block_crc.length] = word.reshape(code.blocks, -1)
    fill_crcs(blocks, code.block_weights, code.block_crc.length)
    return blocks


# ---- Encoding, with a byte for each bit


_BYTES = 2 * LANES  # of a vector


class Encoder(NamedTuple):
    """Each parity column is the exclusive or of cyclic shifts of earlier columns."""

    size: int  # the lifting size
    systematic_columns: int
    starts: IntArray  # (column + 1,): each column's first term
    terms: IntArray  # (term,): where it begins in `doubled`
    doubled: BitArray  # each column twice in a row, so that a cyclic shift is a plain slice
    codeword: BitArray


@lru_cache(maxsize=32)
def encoder(checks: LiftedGraph) -> Encoder:
    """Of the columns that these rows reach. All blocks share its buffers."""
    size, first, width = checks.lifting, checks.systematic_columns, checks.width
    rows, columns, shifts = checks.rows, checks.columns, checks.shifts
    # In the sum of the core's rows all parity cancels, but for one shift of its first column.
    rotation = np.bitwise_xor.reduce(shifts[(rows < CORE_ROWS) & (columns == first)])
    summed = (rows < CORE_ROWS) & (columns < first)
    # Each row but the core's last ends in a new column, unshifted.
    ends = columns[rows.searchsorted(rows, "right") - 1]
    others = (columns < ends) & (rows != CORE_ROWS - 1)
    targets = np.concatenate([np.full(summed.sum(), first), ends[others]])
    homes = columns * (2 * size + _BYTES)
    terms = np.concatenate([(homes + (shifts - rotation) % size)[summed], (homes + shifts)[others]])
    doubled, codeword = np.zeros((2, width * (2 * size + _BYTES)), np.uint8)
    return Encoder(size, first, targets.searchsorted(range(width + 1)), terms, doubled, codeword)


@compiled
def encode(
    plan: Encoder, bits: BitArray, places: IntArray, flips: BitArray, coded: BitArray
) -> None:
    """From a code block's `bits`, write those of its `BlockShare`."""
    size, codeword, doubled = plan.size, plan.codeword, plan.doubled
    for index in range(len(bits)):
        codeword[index] = bits[index]
    for start in range(len(bits), plan.systematic_columns * size, _BYTES):
        store(codeword, start, every(0))
    for column in range(len(plan.starts) - 1):
        if column >= plan.systematic_columns:
            terms = plan.terms[plan.starts[column] : plan.starts[column + 1]]
            for start in range(0, size, _BYTES):
                store(codeword, column * size + start, _sum_of(doubled, terms, start))
        home = column * (2 * size + _BYTES)
        for copy in (home, home + size):
            for start in range(0, size, _BYTES):
                store(doubled, copy + start, load(codeword, column * size + start))
    for index in range(len(places)):
        coded[index] = codeword[places[index]]
    for index in range(len(places)):  # this loop vectorises, and the last cannot
        coded[index] ^= flips[index]


@inner
def _sum_of(array: Array, places: IntArray, offset: int) -> Lanes:
    """The exclusive or of the vectors at these places."""
    lanes = every(0)
    for index in range(len(places)):
        lanes = lanes ^ load(array, places[index] + offset)
    return lanes


def encode_payload(chain: TransportChain, payload: BitArray, selection: Selection) -> BitArray:
    coded = np.empty(chain.coded_bits // chain.repetitions, np.uint8)
    plan = encoder(selection.checks)
    for share, bits in zip(selection.shares, split(chain.code, payload), strict=True):
        encode(plan, bits, share.places, share.flips, coded[share.span])
    return coded


# ---- Layered decoding of one code block


UNIT = 32
LIMIT = 1000  # of an LLR or a message: a bit sums at most 31 of them, which cannot overflow
KNEE = 106  # log(1 + exp(-x)) is taken as max(0, KNEE - x)^2 / 512, which is log 2 at 0
RAMP = 22  # or roughly by its tangent there, max(0, RAMP - x / 2)
OWN = 4  # makes up for a bit's own input in the box-plus of all: 0.02 dB at the lowest rates
SURE = 6 * UNIT  # a larger LLR is no further sign of progress
PATIENCE = 3  # iterations without progress, after which a block may be given up
HOPELESS = 0.3  # if clearly more than this share of its core's checks fails; chance gives 0.5
_KEPT = 3  # vectors that say what a check sends


class Schedule(NamedTuple):
    """The layers in their order, and where in `columns` each finds its vectors of bits.

    A layer writes a column rotated by its shift, so that its stores are aligned. The column's first
    vector is repeated after its end, so that a vector from any bit on is a plain slice. Lanes
    beyond the lifting size hold rubbish, which never reaches the others.
    """

    size: int  # the lifting size
    systematic_columns: int
    starts: IntArray  # (layer + 1,): each layer's first edge
    homes: IntArray  # (edge,): where its column begins
    reads: IntArray  # (first iteration or a later one, vector, edge)
    core_starts: IntArray  # (core row + 1,)
    core_reads: IntArray  # (vector, edge of the core), after an iteration
    unrotated: IntArray  # (vector, column), after an iteration
    # Buffers. They hold nothing between calls, so all blocks share them, in the cache.
    columns: IntArray
    word: IntArray  # the codeword in its plain order
    replies: IntArray  # (vector * _KEPT * LANES,), of the current layer


@lru_cache(maxsize=32)
def schedule(checks: LiftedGraph) -> Schedule:
    """Rows with fewer punctured bits, and then fewer bits, go first: they have the most to say."""
    size, width, rows = checks.lifting, checks.width, checks.rows
    firsts = np.arange(0, size, LANES)[:, None]
    pitch = LANES * (len(firsts) + 1)

    def places(columns: IntArray, ahead: IntArray) -> IntArray:
        return np.ascontiguousarray(columns * pitch + (ahead + firsts) % size, np.uint32)

    punctured = np.bincount(rows, checks.columns < PUNCTURED_COLUMNS)
    order = np.lexsort((rows, np.bincount(rows)[rows], punctured[rows]))
    columns, shifts = checks.columns[order], checks.shifts[order]
    rotations, found = np.zeros(width, int), np.empty((2, len(order)), int)
    for iteration, edge in np.ndindex(found.shape):
        found[iteration, edge], rotations[columns[edge]] = rotations[columns[edge]], shifts[edge]
    core = rows < CORE_ROWS
    return Schedule(
        size,
        checks.systematic_columns,
        starts=np.flatnonzero(np.diff(rows[order], prepend=-1, append=-1)),
        homes=(columns * pitch).astype(np.uint32),
        reads=places(columns, (shifts - found)[:, None]),
        core_starts=rows.searchsorted(range(CORE_ROWS + 1)),
        core_reads=places(checks.columns[core], (checks.shifts - rotations[checks.columns])[core]),
        unrotated=places(np.arange(width), -rotations),
        columns=aligned(width * pitch),
        word=aligned(width * size + LANES),
        replies=aligned(_KEPT * pitch),
    )


def aligned(count: int) -> IntArray:
    """Uninitialised 16-bit integers, whose vectors do not straddle cache lines."""
    spare = np.empty(count + LANES, np.int16)
    return spare[-spare.ctypes.data // 2 % LANES :][:count]


# The check-to-bit messages of one code block, and their sum at each of its bits.
CheckMessages = tuple[IntArray, IntArray]


def new_messages(checks: LiftedGraph) -> CheckMessages:
    count = len(checks.columns) * -(-checks.lifting // LANES) * LANES
    both = aligned(count + checks.width * checks.lifting)
    return both[:count], both[count:]


@compiled
def decode(
    plan: Schedule,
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
    size, word, scale, (messages, sums) = plan.size, plan.word, np.float32(gain * UNIT), state
    for index in range(len(llrs)):
        word[index] = _quantised(llrs[index] * scale) + (sums[index] if resume else np.int16(0))
    vectors, width = plan.unrotated.shape
    for column in range(width):
        home = column * (vectors + 1) * LANES
        for start in range(0, size, LANES):
            store(plan.columns, home + start, load(word, column * size + start))
        store(plan.columns, home + size, load(word, column * size))

    hopeless = HOPELESS + 1.5 / np.sqrt(CORE_ROWS * size)
    most_reliable = stalled = 0
    for iteration in range(iterations):
        reads, is_first = plan.reads[min(iteration, 1)], not (resume or iteration)
        for layer in range(len(plan.starts) - 1):
            _update_layer(plan, reads, layer, messages, is_first)
        unsatisfied, stalled = _unsatisfied_share(plan), stalled + 1
        if unsatisfied <= hopeless:
            stalled = 0
        else:
            reliability = _reliability(plan)
            if reliability > 1.01 * most_reliable:
                most_reliable, stalled = reliability, 0
        last = stalled == PATIENCE or iteration == iterations - 1
        if (last or not unsatisfied) and _decide(plan, crc_weights, bits):
            return True
        if last:
            break

    for index in range(len(llrs)):
        sums[index] = word[index] - _quantised(llrs[index] * scale)
    return False


@inner
def _update_layer(
    plan: Schedule, reads: IntArray, layer: int, messages: IntArray, is_first: bool
) -> None:
    """The check nodes of one row, by the approximate min* rule.

    With (+) the box-plus, the least reliable bit gets the (+) of all other inputs. A bit that is
    more reliable gets that much less, down to the (+) of all inputs, its own included, which is
    nearly right for it. In the first iteration there are no earlier `messages` to take out.
    """
    columns, replies, first = plan.columns, plan.replies, plan.starts[layer]
    homes, vectors = plan.homes[first : plan.starts[layer + 1]], len(reads)
    at = first * vectors * LANES
    for vector in range(vectors):
        least, second, rest, signs = every(LIMIT), every(LIMIT), every(LIMIT), every(0)
        places = reads[vector][first:]
        for edge in range(len(homes)):
            incoming = load(columns, places[edge]) - (every(0) if is_first else load(messages, at))
            store(messages, at, incoming)
            signs = signs ^ incoming
            least, larger = min(least, abs(incoming)), max(least, abs(incoming))
            second, larger = min(second, larger), max(second, larger)
            rest = _rough_box_plus(rest, larger) if edge > 2 else min(rest, larger)
            at += LANES
        to_least, kept = _box_plus(second, rest), vector * _KEPT * LANES
        store(replies, kept, signs)
        store(replies, kept + LANES, least + to_least)
        store(replies, kept + 2 * LANES, _box_plus(least, to_least + every(OWN)))

    at = first * vectors * LANES
    for vector in range(vectors):
        kept = vector * _KEPT * LANES
        signs, peak = load(replies, kept), load(replies, kept + LANES)
        of_all = load(replies, kept + 2 * LANES)
        for edge in range(len(homes)):
            incoming = load(messages, at)
            message = signed(max(of_all, peak - abs(incoming)), signs ^ incoming)
            store(messages, at, message)
            store(columns, homes[edge] + vector * LANES, incoming + message)
            at += LANES
    for edge in range(len(homes)):
        store(columns, homes[edge] + plan.size, load(columns, homes[edge]))


@inner
def _box_plus(a: Lanes, b: Lanes) -> Lanes:
    """The LLR magnitude of two bits' sum: min + log(1 + e^-(a + b)) - log(1 + e^-|a - b|)."""
    low, high = min(a, b), max(a, b)
    near, far = excess(every(KNEE), high - low), excess(every(KNEE), high + low)
    return low - ((near * near - far * far + every(256)) >> every(9))


@inner
def _rough_box_plus(a: Lanes, b: Lanes) -> Lanes:
    """At a third of the cost, for the larger LLRs: the first logarithm is 0, the second a ramp."""
    return min(min(a, b), excess(average(a, b), every(RAMP)))


@inner
def _unsatisfied_share(plan: Schedule) -> float:
    """Of the core's checks, which cover every systematic bit. Unless it is 0, a sample will do."""
    for vector in range(len(plan.core_reads)):
        counts = every(0)
        for row in range(CORE_ROWS):
            places = plan.core_reads[vector][plan.core_starts[row] : plan.core_starts[row + 1]]
            counts = counts - (_sum_of(plan.columns, places, 0) >> every(15))
        count = total(counts, plan.size - vector * LANES)
        if count:
            return float(count / (CORE_ROWS * min(plan.size, LANES)))
    return 0.0


@inner
def _reliability(plan: Schedule) -> int:
    found = 0
    for vector in range(len(plan.unrotated)):
        places, sums = plan.unrotated[vector], every(0)
        for column in range(plan.systematic_columns):
            sums = sums + min(abs(load(plan.columns, places[column])), every(SURE))
        found += total(sums, plan.size - vector * LANES)
    return found


@inner
def _decide(plan: Schedule, crc_weights: IntArray, bits: BitArray) -> bool:
    """Fills `plan.word` too. A bit without evidence fails the block: zeros would pass any CRC."""
    word, (vectors, width), undecided = plan.word, plan.unrotated.shape, False
    for column in range(width):
        for vector in range(vectors):
            lanes = load(plan.columns, plan.unrotated[vector, column])
            store(word, column * plan.size + vector * LANES, lanes)
    for index in range(len(bits)):
        bits[index] = word[index] < 0
        undecided |= word[index] == 0
    return not (undecided or remainder(bits, crc_weights))


@inner
def _quantised(scaled: np.float32) -> np.int16:
    return np.int16(np.rint(min(max(scaled, np.float32(-LIMIT)), np.float32(LIMIT))))


# ---- Between a grid of LLRs and the codeword that its bits were taken from


LARGEST = 1e30  # infinite LLRs must still add up
FEEDBACK_SCALE = 0.9  # cycles in the graph make late messages a little overconfident


@compiled
def combine(
    grid: RealArray,
    sources: IntArray,
    flips: BitArray,
    runs: IntArray,
    own: RealArray,
    totals: RealArray,
) -> None:
    """Take a `Reading` of the grid into `own`, and add each LLR to its place in the codeword."""
    for index in range(len(sources)):  # this loop cannot vectorise, and the next can
        own[index] = grid[sources[index]]
    for run in range(len(runs)):
        place, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        llrs, inverted, sums = own[start:stop], flips[start:stop], totals[place:]
        for index in range(len(llrs)):
            llrs[index] = _bounded(llrs[index]) * _sign(inverted[index])
            sums[index] += llrs[index]


@compiled
def feed_back(
    grid: RealArray,
    sources: IntArray,
    flips: BitArray,
    runs: IntArray,
    own: RealArray,
    totals: RealArray,
    from_checks: IntArray,
) -> None:
    """Each coded bit's extrinsic LLR, from the checks and its other copies. It overwrites `own`."""
    for run in range(len(runs)):
        place, start, stop = runs[run, 0], runs[run, 1], runs[run, 2]
        llrs, inverted = own[start:stop], flips[start:stop]
        sums, messages = totals[place:], from_checks[place:]
        for index in range(len(llrs)):
            copies = _certain_at_most(sums[index] - llrs[index])
            checks = np.float32(FEEDBACK_SCALE / UNIT) * np.float32(messages[index])
            llrs[index] = _certain_at_most(copies + checks) * _sign(inverted[index])
    for index in range(len(sources)):
        grid[sources[index]] = own[index]


@compiled
def confirm(grid: RealArray, sources: IntArray, bits: BitArray) -> None:
    for index in range(len(sources)):
        grid[sources[index]] = _CERTAIN_LLRS[bits[index]]


_CERTAIN_LLRS = np.array([CERTAIN, -CERTAIN], np.float32)


@inner
def _certain_at_most(llr: np.float32) -> np.float32:
    return min(max(llr, np.float32(-CERTAIN)), np.float32(CERTAIN))


@inner
def _sign(flip: np.uint8) -> np.float32:
    return np.float32(-1) if flip else np.float32(1)


@inner
def _bounded(llr: np.float32) -> np.float32:
    """NaN is no evidence."""
    bounded = min(max(llr, np.float32(-LARGEST)), np.float32(LARGEST))
    return bounded if llr == llr else np.float32(0)


# ---- The scale of the LLRs


_NEGLIGIBLE = 1e-20
_MARGIN = 0.12  # these codes need about r + _MARGIN sqrt(r (1 - r)) of information at rate r
_OCTAVES = 110  # no gain is further from 1


@compiled
def information(llrs: RealArray, gain: float) -> float:
    """The mutual information that LLRs claim, in bits.

    The entropy of a bit with the LLR L is 1 / (1 + 0.18 L^2 + 0.0095 L^4 + 0.00037 L^6), to 0.003.
    """
    one, entropy = np.float32(1), np.float32(0)
    for index in range(len(llrs)):
        size = min(max(abs(llrs[index]) * np.float32(gain), np.float32(1e-3)), np.float32(1e3))
        square = size * size
        higher = np.float32(0.0095) + np.float32(0.00037) * square
        entropy += one / (one + square * (np.float32(0.18) + square * higher))
    return float(len(llrs) - entropy)


@compiled
def plausible_gain(llrs: RealArray, block_bits: int, fillers: int) -> float:
    """The gain at which a codeword's LLRs claim just the mutual information that decoding needs.

    It is for LLRs on a wrong scale: hard decisions, or a misjudged noise level. The scale matters
    only to a block that is barely decodable, and for such a block this is the right one. It is 1
    if too few bits were received.
    """
    received = -fillers
    for index in range(len(llrs)):
        received += abs(llrs[index]) > np.float32(_NEGLIGIBLE)
    if received <= block_bits:
        return 1.0
    rate = block_bits / received
    needed = fillers + received * min(rate + _MARGIN * np.sqrt(rate * (1 - rate)), (1 + rate) / 2)
    low, high, octave = -float(_OCTAVES), float(_OCTAVES), 0.0
    while high - low > 0.07:  # a bisection that looks near 1 first
        if information(llrs, 2.0**octave) < needed:
            low, octave = octave, min((octave + high) / 2, 2 * abs(octave) + 0.5)
        else:
            high, octave = octave, max((octave + low) / 2, -2 * abs(octave) - 0.5)
    return float(2.0**octave)
