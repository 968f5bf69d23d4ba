"""What the searches have to go on: a source's known cells, and which offsets are likely at all."""

from dataclasses import dataclass

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.inference.turbo.tiles import Tile
from ofdmsim.waveform.ofdm import centring, cfo_ramp

FINE_STEP = 0.02  # subcarriers


@dataclass(frozen=True)
class Known:
    """Of those symbols of a window that have any."""

    received: ComplexArray  # (symbol, rx, sample)
    symbols: ComplexArray  # (symbol, stream, subcarrier), 0 on data
    rows: BoolArray  # (symbol, subcarrier): where no data and no other user arrive directly
    times: IntArray  # (symbol,): their places in the window
    window: int  # its length
    tiles: list[Tile]  # those that are searched
    phase_step: float
    shared: bool  # whether the receive antennas have one oscillator
    crowded: bool  # whether data or other users arrive on further rows of these symbols

    def derotated(self, offsets: RealArray) -> ComplexArray:
        """The known rows under each candidate offset: (symbol, rx, candidate, subcarrier)."""
        size = self.received.shape[-1]
        ramps = (cfo_ramp(-offsets, size) * centring(size)).astype(np.complex64)
        rows = scipy.fft.fft(self.received[:, :, None] * ramps, overwrite_x=True)
        turns = np.exp(-1j * self.phase_step * np.outer(self.times, offsets)).astype(np.complex64)
        rows *= (turns[..., None] * self.rows[:, None])[:, None]
        return np.asarray(rows)


def log_prior(offsets: RealArray) -> RealArray:
    """Small offsets are likelier, which settles what the pilots leave ambiguous."""
    return np.asarray(-2 * np.log(0.03 + abs(offsets)))
