"""Encoding and decoding a transport block, one code block at a time."""

import numpy as np

from ofdmsim.arrays import BitArray, IntArray, RealArray
from ofdmsim.coding import ldpc_kernels
from ofdmsim.coding.combining_kernels import combine, leave_out_own, pick
from ofdmsim.coding.interface import CERTAIN, Decoded
from ofdmsim.coding.rate_matching import Layout, Selection, select
from ofdmsim.coding.rescaling import plausible_gain

FULL_ITERATIONS = 30
ROUND_ITERATIONS = 4
FEEDBACK_SCALE = 0.9  # cycles in the graph make late messages a little too sure


def encode_blocks(selection: Selection, blocks: dict[int, BitArray], coded: BitArray) -> None:
    """Write these code blocks' shares of `coded`."""
    checks = selection.checks
    work = ldpc_kernels.workspace(checks)
    codeword = np.empty(checks.width * checks.lifting, np.uint8)
    for block, bits in blocks.items():
        share = selection.shares[block]
        ldpc_kernels.encode(checks, work, bits, codeword)
        pick(codeword, share.places, share.flips, coded[share.span])


class BlockDecoder:
    """A `Decoder`. A code block that has passed its checksum is never decoded again."""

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
        self._work = ldpc_kernels.workspace(self._selection.checks)
        self._earlier = dict(self._totals)
        self._rounds: dict[int, tuple[IntArray, IntArray]] = {}

    def decode(self, ratios: RealArray, *, feedback: bool = False) -> Decoded:
        expected = (self._selection.shares[-1].span.stop,)
        if ratios.shape != expected:
            raise ValueError(f"expected ratios of shape {expected}, got {ratios.shape}")
        with np.errstate(over="ignore"):
            ratios = np.require(ratios, np.float32, ["C", "W"])
        attempt = self._one_round if feedback else self._full_effort
        for block in list(self._pending):
            self._combine(block, ratios)
            if attempt(block):
                self._pending.remove(block)
        extrinsic = self._extrinsic(ratios) if feedback else None
        word = self._code.join(self._bits)
        passed = not self._pending and self._code.crc.passes(word)
        if not passed and not self._pending:  # some code block passed by chance
            self._pending = list(range(self._code.blocks))
            self._rounds.clear()
        return Decoded(word[: self._code.payload_bits], passed, extrinsic)

    def _combine(self, block: int, ratios: RealArray) -> None:
        checks, share = self._selection.checks, self._selection.shares[block]
        totals = self._totals[block] = np.zeros(checks.width * checks.lifting, np.float32)
        if (earlier := self._earlier.get(block)) is not None:
            totals[: len(earlier)] = earlier
        totals[self._code.fillers] = np.inf
        combine(ratios[share.span], share.places, share.flips, totals)

    def _one_round(self, block: int) -> bool:
        if block not in self._rounds:
            self._rounds[block] = self._silence()
        return self._iterate(block, 1.0, self._rounds[block], ROUND_ITERATIONS)

    def _full_effort(self, block: int) -> bool:
        if self._iterate(block, 1.0, self._silence(), self._iterations):
            return True
        gain = plausible_gain(self._totals[block], self._code)
        return gain is not None and self._iterate(block, gain, self._silence(), self._iterations)

    def _silence(self) -> tuple[IntArray, IntArray]:
        """The checks' messages, and their sum at each bit, before the first iteration."""
        checks = self._selection.checks
        messages = ldpc_kernels.aligned(len(checks.columns) * self._work.span)
        messages.fill(0)
        return messages, np.zeros(checks.width * checks.lifting, np.int16)

    def _iterate(self, block: int, gain: float, said: tuple[IntArray, IntArray], most: int) -> bool:
        checks, totals, bits = self._selection.checks, self._totals[block], self._bits[block]
        return ldpc_kernels.decode(
            checks, self._work, totals, gain, *said, most, self._crc_weights, bits
        )

    def _extrinsic(self, ratios: RealArray) -> RealArray:
        passed = {b: bits for b, bits in enumerate(self._bits) if b not in self._pending}
        coded = np.zeros(len(ratios), np.uint8)
        if passed:
            encode_blocks(self._selection, passed, coded)
        extrinsic: RealArray = np.float32(CERTAIN) - np.float32(2 * CERTAIN) * coded
        for block in self._pending:
            share, (_, told) = self._selection.shares[block], self._rounds[block]
            checks_say = np.float32(FEEDBACK_SCALE / ldpc_kernels.UNIT) * told
            own, rest = ratios[share.span], extrinsic[share.span]
            leave_out_own(own, share.places, share.flips, self._totals[block], checks_say, rest)
        return extrinsic
