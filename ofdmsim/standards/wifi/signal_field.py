"""SIGNAL: the symbol that gives a packet's rate and length."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import BitArray, RealArray
from ofdmsim.coding.convolutional import MEMORY
from ofdmsim.standards.wifi.chain import decode_symbols, encode_symbols
from ofdmsim.standards.wifi.rates import RATES

_LENGTH_PLACES = np.arange(12)
MAX_BYTES = 4095


@dataclass(frozen=True)
class Signal:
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
