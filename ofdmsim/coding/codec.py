"""Encoding and decoding a transport block, one code block at a time."""

from functools import lru_cache

import numpy as np

from ofdmsim.arrays import BitArray, RealArray
from ofdmsim.coding.column_kernels import workspace
from ofdmsim.coding.combining_kernels import combine, extrinsic_llrs, pick
from ofdmsim.coding.decoder_kernels import UNIT, CheckMessages, decode, new_messages
from ofdmsim.coding.encoder_kernels import encode
from ofdmsim.coding.interface import CERTAIN, Decoded
from ofdmsim.coding.rate_matching import Layout, Selection, select
from ofdmsim.coding.rescaling import plausible_gain

FULL_ITERATIONS = 30
ROUND_ITERATIONS = 8
FEEDBACK_SCALE = 0.9  # cycles in the graph make late messages a little overconfident

_shared_messages = lru_cache(maxsize=16)(new_messages)  # for messages that no later call needs


def encode_blocks(selection: Selection, blocks: dict[int, BitArray], coded: BitArray) -> None:
    """Write these code blocks' shares of `coded`."""
    checks = selection.checks
    work = workspace(checks)
    codeword = np.empty(checks.width * checks.lifting, np.uint8)
    for block, bits in blocks.items():
        share = selection.shares[block]
        encode(checks, work, bits, codeword)
        pick(codeword, share.places, share.flips, coded[share.span])


def _single_precision(llrs: RealArray) -> RealArray:
    """An LLR beyond its range becomes infinite, without a warning."""
    if llrs.dtype != np.float32:
        with np.errstate(over="ignore"):
            llrs = llrs.astype(np.float32)
    return np.ascontiguousarray(llrs)


class BlockDecoder:
    """A `Decoder`. A code block that has passed its CRC is never decoded again."""

    def __init__(self, layout: Layout, iterations: int = FULL_ITERATIONS) -> None:
        self._layout, self._code, self._iterations = layout, layout.code, iterations
        self._bits = np.zeros((self._code.blocks, self._code.block_bits), np.uint8)
        self._crc_weights = self._code.block_crc.weights(self._code.block_bits)
        self._pending = list(range(self._code.blocks))
        self._totals: dict[int, RealArray] = {}  # of each codeword, over all transmissions
        self._transmission = -1
        self.await_retransmission()

    def await_retransmission(self) -> None:
        self._transmission += 1
        self._selection = select(self._layout, self._transmission)
        checks = self._selection.checks
        self._work = workspace(checks)
        self._sizes = (len(checks.columns) * self._work.span, checks.width * checks.lifting)
        self._earlier = dict(self._totals)
        self._rounds: dict[int, CheckMessages] = {}

    def decode(self, ratios: RealArray, *, feedback: bool = False) -> Decoded:
        expected = (self._selection.shares[-1].span.stop,)
        if ratios.shape != expected:
            raise ValueError(f"expected LLRs of shape {expected}, got {ratios.shape}")
        ratios = _single_precision(ratios)
        attempt = self._one_round if feedback else self._full_effort
        for block in list(self._pending):
            self._combine(block, ratios)
            if attempt(block):
                self._pending.remove(block)
        extrinsic = self._extrinsic(ratios) if feedback else None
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
