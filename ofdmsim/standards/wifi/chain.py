"""The bits of a packet: SERVICE, the PSDU, the tail and the padding, scrambled and coded.

Each byte is sent lowest bit first. A payload's bits are in the order in which they are sent.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ofdmsim.arrays import BitArray, RealArray
from ofdmsim.coding import convolutional
from ofdmsim.coding.convolutional import MEMORY
from ofdmsim.coding.interface import CERTAIN, Decoded
from ofdmsim.standards.wifi.rates import Rate

FCS_BYTES = 4
_SERVICE_BITS = 16
_SEED_BITS = 7
_PERIOD = 2**_SEED_BITS - 1


@cache
def scrambler(seed: int) -> BitArray:
    """One period of x^7 + x^4 + 1. The seed is its first seven bits, the first one lowest."""
    bits = [seed >> place & 1 for place in range(_SEED_BITS)]
    while len(bits) < _PERIOD:
        bits.append(bits[-7] ^ bits[-4])
    return np.array(bits, np.uint8)


def to_bytes(bits: BitArray) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()


def to_bits(data: bytes) -> BitArray:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def with_fcs(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(FCS_BYTES, "little")


def encode_symbols(bits: BitArray, rate: Rate) -> BitArray:
    """Code, puncture and interleave the bits of whole symbols."""
    return convolutional.encode(bits).reshape(-1, 2 * rate.data_bits)[:, rate.sources].ravel()


def decode_symbols(llrs: RealArray, rate: Rate, flushed: int) -> tuple[BitArray, RealArray]:
    """The inverse of `encode_symbols`, and the extrinsic LLRs in the order of `llrs`."""
    by_symbol = llrs.reshape(-1, rate.coded_bits)
    outputs = np.zeros((len(by_symbol), 2 * rate.data_bits))
    outputs[:, rate.sources] = by_symbol
    posterior = convolutional.decode(outputs.reshape(-1, 2), flushed)
    return posterior.bits, posterior.extrinsic.reshape(outputs.shape)[:, rate.sources].ravel()


@dataclass(frozen=True)
class PacketChain:
    """The payload is the start of the PSDU. The chain adds the FCS, unless the payload has it."""

    rate: Rate
    psdu_bytes: int
    payload_bits: int

    @property
    def flushed(self) -> int:
        """The bits up to the end of the tail."""
        return _SERVICE_BITS + 8 * self.psdu_bytes + MEMORY

    @property
    def symbols(self) -> int:
        return -(-self.flushed // self.rate.data_bits)

    @property
    def coded_bits(self) -> int:
        return self.symbols * self.rate.coded_bits

    def psdu(self, payload: BitArray) -> bytes:
        return with_fcs(to_bytes(payload))[: self.psdu_bytes]

    def encode(self, payload: BitArray, transmission: int = 0) -> BitArray:
        psdu = self.psdu(payload)
        seed = 1 + zlib.adler32(psdu) % _PERIOD  # a transmitter's is arbitrary, but never 0
        bits = np.resize(scrambler(seed), self.symbols * self.rate.data_bits)
        bits[_SERVICE_BITS : self.flushed - MEMORY] ^= to_bits(psdu)
        bits[self.flushed - MEMORY : self.flushed] = 0
        return encode_symbols(bits, self.rate)

    def decoder(self) -> "PacketDecoder":
        return PacketDecoder(self)


@dataclass(frozen=True)
class PacketDecoder:
    """It reads the scrambler's seed off SERVICE, whose first bits are zeros."""

    chain: PacketChain

    def decode(self, ratios: RealArray, *, feedback: bool = False) -> Decoded:
        chain = self.chain
        bits, extrinsic = decode_symbols(ratios, chain.rate, chain.flushed)
        sequence = np.resize(scrambler(to_bytes(bits[:_SEED_BITS])[0]), len(bits))
        psdu = (bits ^ sequence)[_SERVICE_BITS : chain.flushed - MEMORY]
        data = to_bytes(psdu)
        crc_ok = len(data) > FCS_BYTES and with_fcs(data[:-FCS_BYTES]) == data
        decoded = Decoded(psdu[: chain.payload_bits], crc_ok)
        if not feedback:
            return decoded
        if crc_ok:  # the FCS confirms every bit but the padding
            steps = np.arange(chain.symbols)[:, None] * chain.rate.data_bits
            confirmed = (steps + chain.rate.sources // 2).ravel() < chain.flushed
            extrinsic[confirmed] = CERTAIN * (1 - 2.0 * encode_symbols(bits, chain.rate)[confirmed])
        return replace(decoded, extrinsic=np.clip(extrinsic, -CERTAIN, CERTAIN))

    def await_retransmission(self) -> None:
        """A packet that is sent again is scrambled afresh, so there is nothing to keep."""
