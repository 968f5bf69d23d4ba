"""What a bit chain must do. An LLR is log P(0) / P(1).

Coded bits are the labels of a user's QAM symbols, highest bit first. The symbols are in the order
(symbol, subcarrier, antenna), so a standard's layer and constellation mappings are in its chain.
"""

from dataclasses import dataclass
from typing import Protocol

from ofdmsim.arrays import BitArray, RealArray

CERTAIN = 60.0  # the LLR of a bit that a CRC has confirmed; no LLR is larger


@dataclass(frozen=True)
class Decoded:
    payload: BitArray  # (payload bit,)
    crc_ok: bool
    extrinsic: RealArray | None = None  # (coded bit,): LLRs that leave out each bit's own input


class Decoder(Protocol):
    """The state of one block: its earlier transmissions, and the messages of earlier rounds."""

    def decode(self, ratios: RealArray, *, feedback: bool = False) -> Decoded:
        """Decode this transmission's LLRs (coded bit,), which replace those of the last call.

        With `feedback` it is one short round of a turbo loop, and gives the extrinsic LLRs.
        Without, it makes its full effort.
        """

    def await_retransmission(self) -> None:
        """Keep the last LLRs for combining; the next ones are of the next transmission."""


class BitChain(Protocol):
    @property
    def payload_bits(self) -> int: ...

    @property
    def coded_bits(self) -> int: ...

    def encode(self, payload: BitArray, transmission: int = 0) -> BitArray:
        """(payload bit,) gives (coded bit,). Transmissions count from 0."""

    def decoder(self) -> Decoder: ...
