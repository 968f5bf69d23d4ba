"""A packet as a grid: two long training symbols, SIGNAL, and the data with four pilots.

The long training is a double prefix and two periods, 160 samples. Cut into two ordinary symbols of
80, its first is the sequence delayed by one prefix, so the even grid is exact.
"""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.standards.interface import Format
from ofdmsim.standards.wifi.chain import PacketChain, scrambler
from ofdmsim.standards.wifi.rates import RATES
from ofdmsim.standards.wifi.signal_field import Signal
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.grid import Pattern, standard_waveform, usable_subcarriers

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
