"""The decoder of a transport block: its code blocks, their soft buffers, and the effort on each."""

from functools import lru_cache

import numpy as np

from ofdmsim.link.ldpc import (
    Reading,
    TransportChain,
    readings,
)
from ofdmsim.link.ldpc_kernels import (
    CheckMessages,
    combine,
    confirm,
    decode,
    encode,
    encoder,
    feed_back,
    information,
    new_messages,
    plausible_gain,
    remainder,
    schedule,
)
from ofdmsim.link.transmitter import Decoded, Layout
from ofdmsim.numerics.arrays import RealArray

FULL_ITERATIONS = 30
ROUND_ITERATIONS = 8
_TOLERANCE = 1.15  # a scale that is off by less costs too little to try again

_shared_messages = lru_cache(maxsize=16)(new_messages)  # for messages that no later call needs
_shared_llrs = lru_cache(maxsize=16)(np.empty)


class BlockDecoder:
    """A `Decoder`. A code block that has passed its CRC is never decoded again."""

    def __init__(self, chain: TransportChain, iterations: int = FULL_ITERATIONS) -> None:
        self._chain, self._code, self._iterations = chain, chain.code, iterations
        self._bits = np.zeros((self._code.blocks, self._code.block_bits), np.uint8)
        self._passed = [False] * self._code.blocks
        self._totals: dict[int, RealArray] = {}  # of each codeword, over all transmissions
        self._transmission = -1
        self.await_retransmission()

    def await_retransmission(self) -> None:
        self._transmission += 1
        self._versions = tuple(self._chain.versions(self._transmission))
        self._checks = self._versions[-1].checks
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
        grid, code = self._checked(ratios, layout, out), self._code
        if feedback and out is None:
            out = np.zeros_like(grid)
        for block, reading in enumerate(readings(self._versions, layout)):
            if feedback:
                assert out is not None
                self._one_round(block, reading, grid, out)
            elif not self._passed[block]:
                self._combine(block, reading, grid)
                if not self._full_effort(block) and all_or_nothing:
                    break
        word, passed = code.join(self._bits), all(self._passed)
        if passed and code.blocks > 1 and remainder(word, code.weights):  # one passed by chance
            passed, self._passed = False, [False] * code.blocks
            self._rounds.clear()
        return Decoded(word[: code.payload_bits], passed, out if feedback else None)

    def _checked(
        self, ratios: RealArray, layout: Layout | None, out: RealArray | None
    ) -> RealArray:
        """The LLRs in single precision. The kernels check no index."""
        expected = (self._chain.coded_bits,)
        if (shape := (ratios if layout is None else layout.places).shape) != expected:
            raise ValueError(f"expected LLRs of shape {expected}, got {shape}")
        if layout is not None and (ratios.ndim != 1 or len(ratios) < layout.extent):
            raise ValueError(f"expected a flat grid of {layout.extent} LLRs, got {ratios.shape}")
        if out is not None and (out.shape != ratios.shape or out.dtype != np.float32):
            raise ValueError(f"expected `out` to be float32 of shape {ratios.shape}")
        if ratios.dtype != np.float32:
            with np.errstate(over="ignore"):  # an LLR beyond its range becomes infinite
                ratios = ratios.astype(np.float32)
        return np.ascontiguousarray(ratios)

    def _combine(self, block: int, reading: Reading, grid: RealArray) -> RealArray:
        """Renew the block's totals. Gives this transmission's LLRs."""
        own = _shared_llrs(len(reading.sources), np.float32)
        totals = np.zeros(self._checks.width * self._checks.lifting, np.float32)
        if (earlier := self._earlier.get(block)) is not None:
            totals[: len(earlier)] = earlier
        totals[self._code.fillers] = np.inf
        combine(grid, reading.sources, reading.flips, reading.runs, own, totals)
        self._totals[block] = totals
        return own

    def _one_round(self, block: int, reading: Reading, grid: RealArray, out: RealArray) -> None:
        sources, flips, runs, places = reading
        if not self._passed[block]:
            own = self._combine(block, reading, grid)
            if not (resume := block in self._rounds):
                self._rounds[block] = new_messages(self._checks)
            state = self._rounds[block]
            if not self._iterate(block, 1.0, state, resume, ROUND_ITERATIONS):
                feed_back(out, sources, flips, runs, own, self._totals[block], state[1])
                return
        sent = np.empty_like(flips)
        encode(encoder(self._checks), self._bits[block], places, flips, sent)
        confirm(out, sources, sent)

    def _full_effort(self, block: int) -> bool:
        """On the LLRs' own scale, unless they claim less than the block's bits; then rescaled."""
        totals, fillers = self._totals[block], self._code.fillers
        afresh = (_shared_messages(self._checks), False, self._iterations)
        credible = information(totals, 1.0) >= fillers.stop
        if credible and self._iterate(block, 1.0, *afresh):
            return True
        gain = plausible_gain(totals, fillers.start, fillers.stop - fillers.start)
        tried = credible and 1 / _TOLERANCE < gain < _TOLERANCE
        return not tried and self._iterate(block, gain, *afresh)

    def _iterate(
        self, block: int, gain: float, state: CheckMessages, resume: bool, iterations: int
    ) -> bool:
        plan, totals, bits = schedule(self._checks), self._totals[block], self._bits[block]
        weights = self._code.block_weights
        self._passed[block] = decode(plan, totals, gain, state, resume, iterations, weights, bits)
        return self._passed[block]
