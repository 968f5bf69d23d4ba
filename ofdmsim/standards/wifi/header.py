"""The third stage of the search: read SIGNAL, and tell later standards' packets from ours."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.standards.wifi import grid
from ofdmsim.standards.wifi.grid import BAND, IS_PILOT, PREFIX, SIZE, SYMBOL, TRAINING
from ofdmsim.standards.wifi.long_training import Synchronised
from ofdmsim.standards.wifi.signal_field import Signal, read_signal
from ofdmsim.waveform.ofdm import delay_signatures, to_subcarriers

_DELAYS = np.arange(-PREFIX, 2.0 * PREFIX)
_SIGNATURES = delay_signatures(_DELAYS, SIZE)[:, BAND]
_PROFILE_FLOOR = 0.05 * ((_DELAYS >= 0) & (_DELAYS <= PREFIX)) / PREFIX + 1e-3 / len(_DELAYS)
_PHASES = np.linspace(-np.pi, np.pi, 64, endpoint=False)
_PHASE_SPREAD = 0.4  # the prior's standard deviation of SIGNAL's common phase, in radians
_QUADRATURE = 0.4  # QBPSK is detected at this share of its expected excess of Q over I
_LEAST_AGREEMENT = 0.75  # of the received SIGNAL with the decoded one
_REPEATED = 0.9  # the agreement above which the next symbol repeats SIGNAL
_LEAST_FLATNESS = 0.07  # the training's median power over its mean; 0.7 in Rayleigh fading


@dataclass(frozen=True)
class Header:
    signal: Signal
    is_legacy: bool  # 802.11n, ac and ax packets begin like ours at 6 Mbit/s


def window_starts(symbols: int) -> IntArray:
    """Of the grid's symbols, from the packet's start."""
    return grid.SHORT_SAMPLES + PREFIX + SYMBOL * np.arange(symbols)


def training_noise(elements: ComplexArray) -> float:
    """From the difference of the two training symbols in (symbol, rx, position)."""
    gains = elements[:2] * TRAINING.conj()[:, None]
    return float(max(power(gains[1] - gains[0]).mean() / 2, 1e-6 * power(gains).mean()))


def read_header(preamble: Synchronised) -> Header | None:
    elements = to_subcarriers(preamble.tuned.symbols(window_starts(5), SIZE))[..., BAND]
    spectrum = power(elements[:2]).mean(axis=(0, 1))
    if np.median(spectrum) < _LEAST_FLATNESS * spectrum.mean():
        return None  # a narrow signal, whose few strong elements would agree with any SIGNAL
    elements /= np.sqrt(spectrum.mean())
    noise = training_noise(elements)
    channel = _smooth((elements[:2] * TRAINING.conj()[:, None]).mean(axis=0), preamble, noise / 2)
    matched = (elements[2:] * channel.conj()).sum(axis=1)
    pilots = (matched[:, IS_PILOT] * grid.pilots(3)).sum(axis=1)
    data = matched[:, ~IS_PILOT]

    phase = _bpsk_phase(data[0] / noise, pilots[0] / noise)
    values = (data[0] * np.exp(-1j * phase)).real
    signal = read_signal(-values)
    if signal is None or _agreement(values, signal.elements) < _LEAST_AGREEMENT:
        return None
    if signal.mcs:
        return Header(signal, is_legacy=True)
    later = data[1:] * np.exp(-1j * np.angle(pilots[1:] + pilots[:-1] / 2))[:, None]
    strengths = power(channel).sum(axis=0)[~IS_PILOT]
    least = _QUADRATURE * np.sum(strengths**2) + 2 * noise * np.linalg.norm(strengths)
    rotated = (-(later**2).real.sum(axis=1) > least).any()  # HT-SIG or VHT-SIG-A
    repeated = _agreement(later[0].real, signal.elements) > _REPEATED  # RL-SIG
    return Header(signal, is_legacy=not (rotated or repeated))


def _smooth(gains: ComplexArray, preamble: Synchronised, noise: float) -> ComplexArray:
    """The LMMSE channel estimate (rx, position) under the measured profile, at unit power."""
    powers = (preamble.timing.shares(_DELAYS) + _PROFILE_FLOOR) * max(1 - 2 * noise, noise / 4)
    covariance = (hermitian(_SIGNATURES) * powers) @ _SIGNATURES
    return np.asarray(gains @ np.linalg.solve(covariance + noise * np.eye(len(BAND)), covariance))


def _bpsk_phase(data: ComplexArray, pilots: complex) -> float:
    """The likeliest common phase, from matched elements over the noise."""
    derotations = np.exp(-1j * _PHASES)
    values = 2 * np.outer(derotations, data).real
    likelihood = np.logaddexp(values, -values).sum(axis=1) + 2 * (derotations * pilots).real
    return float(_PHASES[np.argmax(likelihood - (_PHASES / _PHASE_SPREAD) ** 2 / 2)])


def _agreement(values: RealArray, elements: RealArray) -> float:
    """1 if every value has its element's sign. Noise reaches 0.8 with its nearest codeword."""
    return float(values @ elements / (np.abs(values).sum() + 1e-200))
