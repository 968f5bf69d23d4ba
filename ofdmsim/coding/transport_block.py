"""The bit chain of NR's shared channels (TS 38.212, 6.2 and 7.2), on any grid."""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import BitArray
from ofdmsim.coding.interface import Decoder
from ofdmsim.coding.rate_matching import Layout, select
from ofdmsim.coding.segmentation import SMALL_SIZES, payload_size, segment
from ofdmsim.errors import SettingError


@dataclass(frozen=True)
class TransportChain:
    """A `BitChain`. Its sizes need no compiled code, so that is imported only on use."""

    layout: Layout

    @property
    def payload_bits(self) -> int:
        return self.layout.code.payload_bits

    @property
    def coded_bits(self) -> int:
        return self.layout.qam_symbols * self.layout.bits_per_symbol

    @property
    def decodable_at_once(self) -> bool:
        """Whether one transmission holds the three parity columns that give the punctured two."""
        code = self.layout.code
        return self.layout.shares[0] >= code.block_bits + code.lifting

    def encode(self, payload: BitArray, transmission: int = 0) -> BitArray:
        from ofdmsim.coding.codec import encode_blocks

        if payload.shape != (self.payload_bits,):
            raise ValueError(f"expected {self.payload_bits} payload bits, got {payload.shape}")
        blocks = self.layout.code.split(payload.astype(np.uint8, copy=False))
        coded = np.empty(self.coded_bits, np.uint8)
        encode_blocks(select(self.layout, transmission), dict(enumerate(blocks)), coded)
        return coded

    def decoder(self) -> Decoder:
        from ofdmsim.coding.codec import BlockDecoder

        return BlockDecoder(self.layout)


def scrambling_seed(rnti: int, cell_id: int) -> int:
    return (rnti << 15) + cell_id


@lru_cache(maxsize=256)
def chain_at_rate(
    rate: float, qam_symbols: int, bits_per_symbol: int, streams: int
) -> TransportChain:
    """The chain whose payload is the standard's size nearest to `rate`.

    `qam_symbols` counts all streams. Its errors belong to the key `rate`.
    """
    coded_bits, exact = qam_symbols * bits_per_symbol, Fraction(rate).limit_denominator(10**6)
    longer = "give the frame more data resource elements"
    if not 0 < rate < 1:
        raise SettingError(f"{rate:g} is not between 0 and 1", "rate")
    if coded_bits * exact < SMALL_SIZES[0]:
        raise SettingError(
            f"{rate:g} of a user's {coded_bits} coded bits is less than the smallest block, "
            f"{SMALL_SIZES[0]} bits; raise the rate or {longer}",
            "rate",
        )
    code = segment(payload_size(coded_bits, exact), exact)
    layers = 1 if qam_symbols % streams else streams
    chain = TransportChain(
        Layout(code, qam_symbols, bits_per_symbol, layers, scrambling_seed(1, 0))
    )
    if not chain.decodable_at_once:
        raise SettingError(
            f"{rate:g} puts {code.payload_bits} bits and their checksums into {coded_bits} coded "
            f"bits, which leaves too little parity to decode even without noise; lower the rate"
            + (f" or {longer}" if code.blocks == 1 else ""),
            "rate",
        )
    return chain
