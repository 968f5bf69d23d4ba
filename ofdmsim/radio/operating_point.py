"""An amplifier under one waveform: the back-off that it needs, and what it does to the signal."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, power
from ofdmsim.errors import SettingError
from ofdmsim.radio.amplifier import OVERSAMPLING, Amplifier
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import oversample, to_subcarriers
from ofdmsim.waveform.transmitter import transmit

LEAST_BACKOFF_DB, MOST_BACKOFF_DB = -10.0, 60.0
_SAMPLES = 2**16  # of the test signal, before oversampling
_FILLED = 0.9  # the occupied bandwidth over the channel spacing


@lru_cache(maxsize=64)
def under_waveform(amplifier: Amplifier, waveform: Waveform) -> Amplifier:
    """The amplifier, with its gain and distortion measured on a spread waveform's data."""
    if waveform.spreading is None or not waveform.data_cells:
        return amplifier
    signal = _TestSignal.of(waveform)
    margin = (OVERSAMPLING - 1) * waveform.subcarriers // 2
    sent, output = signal.elements[signal.data], signal.through(amplifier)[..., margin:-margin]
    gain = float(np.vdot(sent, output[signal.data]).real / power(sent).sum())
    distortion = float(power(output[signal.data] / gain - sent).sum() / power(sent).sum())
    return replace(amplifier, measured=(gain, distortion))


@lru_cache(maxsize=64)
def backoff_for(aclr_db: float, smoothness: float, waveform: Waveform) -> float:
    """The least input back-off that meets this ACLR in both adjacent channels."""
    signal = _TestSignal.of(waveform)
    used = np.flatnonzero(signal.elements.any(axis=(0, 1)))
    own = np.arange(used[0], used[-1] + 1) + (OVERSAMPLING - 1) * waveform.subcarriers // 2
    spacing = round(len(own) / _FILLED)

    def margin_db(backoff_db: float) -> float:
        spectrum = power(signal.through(Amplifier(backoff_db, smoothness))).sum(axis=(0, 1))
        leaked = max(spectrum[own - spacing].sum(), spectrum[own + spacing].sum())
        return float(10 * np.log10(spectrum[own].sum() / max(leaked, 1e-300)) - aclr_db)

    if margin_db(LEAST_BACKOFF_DB) >= 0:
        return LEAST_BACKOFF_DB
    if margin_db(MOST_BACKOFF_DB) < 0:
        raise SettingError(f"no back-off up to {MOST_BACKOFF_DB:g} dB reaches it", "aclr_db")
    return float(scipy.optimize.brentq(margin_db, LEAST_BACKOFF_DB, MOST_BACKOFF_DB, xtol=1e-3))


@dataclass(frozen=True)
class _TestSignal:
    """The first antenna's frames. They do not depend on the scenario's seed."""

    elements: ComplexArray  # (trial, symbol, subcarrier)
    data: BoolArray  # which of those carry data
    mean_power: float

    @classmethod
    def of(cls, waveform: Waveform) -> "_TestSignal":
        trials = -(-_SAMPLES // (waveform.symbols * waveform.subcarriers))
        frames = transmit(waveform, Streams(0, range(trials)))
        data = (frames.owner[:, None] == 0) & ~frames.known[:, :, 0]
        return cls(frames.elements(waveform)[:, :, 0], data, waveform.sample_power)

    def through(self, amplifier: Amplifier) -> ComplexArray:
        """The output's subcarriers, with those beyond the sample rate."""
        fine = oversample(self.elements, OVERSAMPLING)
        return to_subcarriers(fine * amplifier.gain(OVERSAMPLING * power(fine) / self.mean_power))
