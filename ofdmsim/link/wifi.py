"""The packets of IEEE 802.11a/g/p (docs/wifi.md), from the code to the grid and the `wifi` section.

Each byte is sent lowest bit first, and a payload's bits are in the order in which they are sent.
An LLR is log P(0) / P(1).
"""

import zlib
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field

from ofdmsim.link.grid import Pattern, standard_waveform, usable_subcarriers
from ofdmsim.link.ofdm import Constellation
from ofdmsim.link.transmitter import CERTAIN, Decoded, Format, Layout
from ofdmsim.numerics.arrays import BitArray, ComplexArray, IntArray, RealArray
from ofdmsim.options import Options

# ---- The convolutional code of rate 1/2, whose register starts at zero, and the eight rates


GENERATORS = (0o133, 0o171)  # the highest bit taps the newest input
MEMORY = 6
STATES = 2**MEMORY
_METRIC_RANGE = 2**27  # of a whole path, so that 32-bit sums need no renormalising
# (output, j): 1 where the branch from state 2 j with input 0 sends a 0, else -1.
_ONES = np.bitwise_count(np.array(GENERATORS)[:, None] & np.arange(0, STATES, 2))
_BUTTERFLY_SIGNS = np.where(_ONES & 1, -1, 1).astype(np.int32)


def encode(bits: BitArray) -> BitArray:
    """(step,) gives (step, output)."""
    taps = np.array(GENERATORS)[:, None] >> np.arange(MEMORY, -1, -1) & 1
    outputs = [np.convolve(bits, row)[: len(bits)] & 1 for row in taps]
    return np.stack(outputs, axis=-1).astype(np.uint8)


def decode(llrs: RealArray, flushed: int) -> tuple[BitArray, RealArray]:
    """Max-log BCJR on LLRs (step, output), which are 0 where a bit was punctured.

    It gives the likeliest path's input (step,), and each coded bit's LLR from all the others.
    The register is known to be zero again after `flushed` steps; any later input is free.
    """
    from ofdmsim.link.wifi_kernels import forward_backward

    steps = len(llrs)
    scale = _METRIC_RANGE / max(float(np.abs(llrs).sum()), 1e-30)
    metrics = np.rint(np.asarray(llrs, float) * scale).astype(np.int32, order="C")
    forward, backward = np.empty((steps + 1, STATES), np.int32), np.empty((2, STATES), np.int32)
    posteriors = np.empty((steps, 3), np.int32)
    forward_backward(metrics, _BUTTERFLY_SIGNS, flushed, forward, backward, posteriors)
    return (posteriors[:, 0] < 0).astype(np.uint8), (posteriors[:, 1:] / 2 - metrics) / scale


DATA_SUBCARRIERS = 48

# Of the encoder's outputs A0 B0 A1 B1 ..., those that are sent.
_HALF, _TWO_THIRDS, _THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)


@dataclass(frozen=True)
class Rate:
    field: tuple[int, ...]  # R1 to R4 of SIGNAL
    bits_per_subcarrier: int
    puncturing: tuple[int, ...]

    @property
    def coded_bits(self) -> int:
        """Per symbol: N_CBPS."""
        return DATA_SUBCARRIERS * self.bits_per_subcarrier

    @property
    def data_bits(self) -> int:
        """Per symbol: N_DBPS."""
        return self.coded_bits * len(self.puncturing) // (2 * sum(self.puncturing))

    @cached_property
    def sources(self) -> IntArray:
        """Puncturing and interleaving: the encoder's output that each bit of a symbol carries."""
        size, group = self.coded_bits, max(self.bits_per_subcarrier // 2, 1)
        index = np.arange(size)
        spread = size // 16 * (index % 16) + index // 16
        place = group * (spread // group) + (spread + size - 16 * spread // size) % group
        sent = np.flatnonzero(np.resize(self.puncturing, 2 * self.data_bits))
        return np.asarray(sent[np.argsort(place)])


RATES = (
    Rate((1, 1, 0, 1), 1, _HALF),
    Rate((1, 1, 1, 1), 1, _THREE_QUARTERS),
    Rate((0, 1, 0, 1), 2, _HALF),
    Rate((0, 1, 1, 1), 2, _THREE_QUARTERS),
    Rate((1, 0, 0, 1), 4, _HALF),
    Rate((1, 0, 1, 1), 4, _THREE_QUARTERS),
    Rate((0, 0, 0, 1), 6, _TWO_THIRDS),
    Rate((0, 0, 1, 1), 6, _THREE_QUARTERS),
)


# ---- The bits of a packet: SERVICE, the PSDU, the tail and the padding, scrambled and coded


FCS_BYTES = 4
_SERVICE_BITS = 16
_SEED_BITS = 7
_PERIOD = 2**_SEED_BITS - 1
_LENGTH_PLACES = np.arange(12)
MAX_BYTES = 4095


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
    return encode(bits).reshape(-1, 2 * rate.data_bits)[:, rate.sources].ravel()


def decode_symbols(llrs: RealArray, rate: Rate, flushed: int) -> tuple[BitArray, RealArray]:
    """The inverse of `encode_symbols`, and the extrinsic LLRs in the order of `llrs`."""
    by_symbol = llrs.reshape(-1, rate.coded_bits)
    outputs = np.zeros((len(by_symbol), 2 * rate.data_bits))
    outputs[:, rate.sources] = by_symbol
    bits, extrinsic = decode(outputs.reshape(-1, 2), flushed)
    return bits, extrinsic.reshape(outputs.shape)[:, rate.sources].ravel()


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

    def decoder(self) -> Self:
        """Decoding keeps no state, so the chain is its own `Decoder`."""
        return self

    def decode(
        self,
        ratios: RealArray,
        layout: Layout | None = None,
        *,
        feedback: bool = False,
        out: RealArray | None = None,
        all_or_nothing: bool = False,
    ) -> Decoded:
        """It reads the scrambler's seed off SERVICE, whose first bits are zeros."""
        places = slice(None) if layout is None else layout.places
        signs = 1 if layout is None or layout.signs is None else layout.signs
        bits, extrinsic = decode_symbols(signs * ratios[places], self.rate, self.flushed)
        sequence = np.resize(scrambler(to_bytes(bits[:_SEED_BITS])[0]), len(bits))
        psdu = (bits ^ sequence)[_SERVICE_BITS : self.flushed - MEMORY]
        data = to_bytes(psdu)
        crc_ok = len(data) > FCS_BYTES and with_fcs(data[:-FCS_BYTES]) == data
        decoded = Decoded(psdu[: self.payload_bits], crc_ok)
        if not feedback:
            return decoded
        if crc_ok:  # the FCS confirms every bit but the padding
            steps = np.arange(self.symbols)[:, None] * self.rate.data_bits
            confirmed = (steps + self.rate.sources // 2).ravel() < self.flushed
            extrinsic[confirmed] = CERTAIN * (1 - 2.0 * encode_symbols(bits, self.rate)[confirmed])
        out = np.zeros(len(ratios)) if out is None else out
        out[places] = signs * np.clip(extrinsic, -CERTAIN, CERTAIN)
        return replace(decoded, extrinsic=out)

    def await_retransmission(self) -> None:
        """A packet that is sent again is scrambled afresh, so there is nothing to keep."""


@dataclass(frozen=True)
class Signal:
    """SIGNAL: the symbol that gives a packet's rate and length."""

    mcs: int
    psdu_bytes: int

    @property
    def bits(self) -> BitArray:
        """RATE, a reserved 0, LENGTH with its lowest bit first, even parity and the tail."""
        fields = [*RATES[self.mcs].field, 0, *(self.psdu_bytes >> _LENGTH_PLACES & 1)]
        return np.array([*fields, sum(fields) % 2, *[0] * MEMORY], np.uint8)

    @property
    def elements(self) -> RealArray:
        """BPSK on the 48 data subcarriers."""
        return 2.0 * encode_symbols(self.bits, RATES[0]) - 1


def read_signal(llrs: RealArray) -> Signal | None:
    """From the LLRs of the 48 resource elements; None unless every field is valid."""
    bits, _ = decode_symbols(llrs, RATES[0], RATES[0].data_bits)
    length = int(bits[5:17] @ (1 << _LENGTH_PLACES))
    for mcs, rate in enumerate(RATES):
        if rate.field == tuple(bits[:4]) and length:
            signal = Signal(mcs, length)
            return signal if np.array_equal(signal.bits, bits) else None
    return None


# ---- A packet as a grid: two long training symbols, SIGNAL, and the data with four pilots


SIZE, PREFIX, SYMBOL = 64, 16, 80
GUARD = (6, 5)
SHORT_PERIOD, SHORT_SAMPLES = 16, 160
HEADER_SYMBOLS = 3  # the long training and SIGNAL

BAND = usable_subcarriers(SIZE, GUARD, null_dc=True)
TONES = BAND - SIZE // 2  # each position's subcarrier number
IS_PILOT = np.isin(TONES, (-21, -7, 7, 21))


def _signs(text: str) -> RealArray:
    return np.array([{"+": 1.0, "-": -1.0}[sign] for sign in text])


LONG = _signs("++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++")
# The long training is a double prefix and two periods, 160 samples. Cut into two ordinary symbols
# of 80, its first is the sequence delayed by one prefix, so the even grid is exact.
TRAINING = np.array([LONG * (-1j) ** (TONES % 4), LONG])
SHORT = np.zeros(len(BAND), complex)
SHORT[TONES % 4 == 0] = np.sqrt(13 / 6) * (1 + 1j) * _signs("+-+--+--++++")
_POLARITY_SEED = 0b1110000  # what a register of ones puts out first


def pilots(symbols: int) -> RealArray:
    """(symbol, pilot), from SIGNAL on."""
    return np.outer(1 - 2.0 * np.resize(scrambler(_POLARITY_SEED), symbols), _signs("+++-"))


def on_band(elements: ComplexArray | RealArray) -> ComplexArray:
    """(..., position) as (..., subcarrier)."""
    whole = np.zeros((*elements.shape[:-1], SIZE), complex)
    whole[..., BAND] = elements
    return whole


def packet_format(signal: Signal, payload_bytes: int, sample_rate_hz: float) -> Format:
    """SIGNAL counts as known: a receiver has read it before it turns to the data."""
    rate = RATES[signal.mcs]
    chain = PacketChain(rate, signal.psdu_bytes, 8 * payload_bytes)
    symbols = np.zeros((HEADER_SYMBOLS + chain.symbols, len(BAND)), complex)
    symbols[:2] = TRAINING
    symbols[2, ~IS_PILOT] = signal.elements
    symbols[2:, IS_PILOT] = pilots(1 + chain.symbols)
    waveform = standard_waveform(
        Pattern(symbols[:, None] != 0, symbols[None, :, None]),
        Constellation(rate.bits_per_subcarrier),
        subcarriers=SIZE,
        cyclic_prefix=PREFIX,
        sample_rate_hz=sample_rate_hz,
        guard=GUARD,
        null_dc=True,
    )
    return Format(waveform, chain)


class WifiSection(Options):
    bandwidth_mhz: Literal[5, 10, 20] = 20
    """20 is 802.11a/g, 10 is 802.11p, and 5 is quarter-clocked. It is also the sample rate."""
    mcs: int = Field(2, ge=0, le=7)
    """0 to 7 are 6, 9, 12, 18, 24, 36, 48 and 54 Mbit/s at 20 MHz."""
    bytes: int = Field(300, gt=FCS_BYTES, le=MAX_BYTES)
    """The length of the PSDU, with its FCS of 4."""

    @property
    def sample_rate_hz(self) -> float:
        return 1e6 * self.bandwidth_mhz

    def build(self, subcarriers: int | None) -> Format:
        """The standard has one transform size, so the scenario has no say in it."""
        signal = Signal(self.mcs, self.bytes)
        return packet_format(signal, self.bytes - FCS_BYTES, self.sample_rate_hz)
