"""The input of the searches: a source's pilots, and the prior of its offset."""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray, power
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.search.beams import Beams
from ofdmsim.inference.turbo.smoother.tiles import Tile
from ofdmsim.inference.turbo.source import SourceConfig
from ofdmsim.inference.turbo.window import WindowInput
from ofdmsim.waveform.ofdm import centring, cfo_ramp


@dataclass(frozen=True)
class PilotSymbols:
    """The OFDM symbols of a window in which a source sends pilots."""

    config: SourceConfig
    received: ComplexArray  # (symbol, rx, sample)
    symbols: ComplexArray  # (symbol, stream, subcarrier), 0 on data
    clear: BoolArray  # (symbol, subcarrier): where no data and no other user arrive directly
    times: IntArray  # (symbol,): their places in the window
    window: int  # its length
    data_precision: float  # the inverse of the power on the other subcarriers; 0 if there are none
    beams: Beams | None  # if `received` has the strongest of these in the place of the antennas

    @classmethod
    def of(
        cls, inputs: WindowInput, config: SourceConfig, samples: ComplexArray, alone: bool
    ) -> "PilotSymbols":
        """`alone` says that the other sources have been cancelled."""
        sent, band = inputs.pilots[:, config.antennas], inputs.waveform.band
        sending, clear = sent.any(axis=1), config.own & ~inputs.data
        if not alone:  # another CDM group has the same pilots, which would pass for this one's ICI
            clear &= sending | ~inputs.pilots.any(axis=1)
        has_pilots = (sending & clear).any(axis=1)
        times = np.flatnonzero(has_pilots) if has_pilots.any() else np.arange(1)
        data_precision = 0.0
        if not clear[times][:, band].all():
            filled = inputs.waveform.users * inputs.waveform.user_subcarriers / samples.shape[-1]
            data_precision = filled / (float(power(samples).mean()) + 1e-30)
        received, beams = samples[times], None
        if inputs.learns and config.shared_oscillator:
            spectra = scipy.fft.fft(samples * centring(samples.shape[-1]).astype(np.complex64))
            beams = Beams.of(spectra[..., config.own])
            received = beams.strongest @ received if beams else received
        return cls(
            config, received, sent[times], clear[times], times, len(sent), data_precision, beams
        )

    @property
    def tiles(self) -> list[Tile]:
        return self.config.tiles[: constants.SEARCHED_TILES]

    @property
    def phase_step(self) -> float:
        return self.config.model.oscillator.phase_step(self.config.model.waveform)

    def derotated(self, offsets: RealArray) -> ComplexArray:
        """The clear subcarriers under each offset: (symbol, rx, offset, subcarrier)."""
        size = self.received.shape[-1]
        ramps = (cfo_ramp(-offsets, size) * centring(size)).astype(np.complex64)
        spectra = scipy.fft.fft(self.received[:, :, None] * ramps, overwrite_x=True)
        turns = np.exp(-1j * self.phase_step * np.outer(self.times, offsets)).astype(np.complex64)
        spectra *= (turns[..., None] * self.clear[:, None])[:, None]
        return np.asarray(spectra)


def log_prior(offsets: RealArray) -> RealArray:
    """The log-prior of a CFO. It favours small ones, which resolves aliases."""
    return np.asarray(-2 * np.log(0.03 + abs(offsets)))
