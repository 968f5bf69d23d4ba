"""Carrier frequency offsets, in subcarrier spacings, and the phase that they build up."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ofdmsim.arrays import IntArray, RealArray
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform

PhaseMode = Literal["continuous", "per_symbol"]
Sharing = Literal["none", "shared", "per_user", "per_link"]


@dataclass(frozen=True)
class Oscillator:
    """All that a receiver may know about the offsets, which is everything but their values.

    There is no offset (`none`), one for all links (`shared`), one for each user at each receive
    antenna (`per_user`), or one for each link. Drift is nu[k] = memory nu[k-1] + noise.
    """

    sharing: Sharing = "none"
    phase: PhaseMode = "continuous"
    max: float | None = None
    drift_memory: float = 1.0
    drift_variance: float = 0.0

    def offset_of_tx(self, waveform: Waveform) -> IntArray:
        """Which of a receive antenna's offsets each transmit antenna arrives with."""
        if self.sharing == "per_link":
            return np.arange(waveform.tx)
        return waveform.user_of_tx if self.sharing == "per_user" else np.zeros(waveform.tx, int)

    def membership(self, waveform: Waveform) -> RealArray:
        """The same as a 0/1 matrix (tx, offset), which has no columns without an offset."""
        index = self.offset_of_tx(waveform)
        count = 0 if self.sharing == "none" else index.max() + 1
        return np.asarray(index[:, None] == np.arange(count), float)

    def phase_step(self, waveform: Waveform) -> float:
        """Radians by which a unit offset advances the phase from one symbol's start to the next."""
        if self.phase == "per_symbol":
            return 0.0
        return 2 * np.pi * waveform.symbol_samples / waveform.subcarriers

    def start_phases(self, cfo: RealArray, waveform: Waveform) -> RealArray:
        """The phase reached at each symbol's start, from offsets (trial, symbol, ...)."""
        return np.asarray(self.phase_step(waveform) * (np.cumsum(cfo, axis=1) - cfo))

    def draw(
        self, value: RealArray | None, waveform: Waveform, rx: int, symbols: int, streams: Streams
    ) -> RealArray:
        """Offsets (trial, symbol, rx, tx) that start at `value`, or uniformly within `max`."""
        index = self.offset_of_tx(waveform)
        distinct = (1 if self.sharing == "shared" else rx, int(index.max()) + 1)
        cfo = np.zeros((len(streams.trials), symbols, *distinct))
        if self.drift_variance:
            steps = streams.draw("cfo drift", lambda g: g.standard_normal(cfo.shape[1:]))
            cfo += np.sqrt(self.drift_variance) * steps
        if self.max is None:
            cfo[:, 0] = 0.0 if value is None else value
        else:
            cfo[:, 0] = self.max * streams.draw("cfo", lambda g: g.uniform(-1, 1, distinct))
        if self.drift_memory == 1:
            cfo = np.cumsum(cfo, axis=1)
        else:
            for symbol in range(1, symbols):
                cfo[:, symbol] += self.drift_memory * cfo[:, symbol - 1]
        return np.broadcast_to(cfo[..., index], (*cfo.shape[:2], rx, waveform.tx))
