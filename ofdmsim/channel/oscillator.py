"""Carrier frequency offsets, in subcarrier spacings, and the phase that they build up."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.channel.phase_noise import Mask
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform

PhaseMode = Literal["continuous", "per_symbol"]
Sharing = Literal["none", "shared", "per_user", "per_link"]


@dataclass(frozen=True)
class Oscillator:
    """How the offsets behave, without their values.

    There is no offset (`none`), one for all links (`shared`), one for each user at each receive
    antenna (`per_user`), or one for each link. Drift is nu[k] = memory nu[k-1] + noise.
    """

    sharing: Sharing = "none"
    phase: PhaseMode = "continuous"
    max: float | None = None
    drift_memory: float = 1.0
    drift_variance: float = 0.0
    ramp: float = 0.0  # by how much every offset rises in a symbol; part of the truth
    phase_variance: float = 0.0  # of the Wiener phase noise's step from one sample to the next
    mask: Mask | None = None  # the spectrum of phase noise that adds to the Wiener process

    def structure(self, waveform: Waveform) -> RealArray:
        """The structure function E[(phase[q + lag] - phase[q])^2] within a symbol: (lag,)."""
        wiener = self.phase_variance * np.arange(waveform.subcarriers)
        return wiener + self.mask.structure(waveform) if self.mask else wiener

    def cpe_step_variance(self, waveform: Waveform) -> float:
        """The variance of the change in the common phase error, from one symbol to the next."""
        wiener = self.phase_variance * waveform.symbol_samples
        return wiener + (self.mask.cpe_step_variance(waveform) if self.mask else 0.0)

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
        distinct = self._distinct(waveform, rx)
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
        if self.ramp:  # each symbol takes the ramp's mean over it, so the phases sum correctly
            cfo += self.ramp * (np.arange(symbols) + 0.5)[:, None, None]
        return np.broadcast_to(cfo[..., index], (*cfo.shape[:2], rx, waveform.tx))

    def wander(
        self, waveform: Waveform, rx: int, stretch: Stretch, streams: Streams
    ) -> ComplexArray | None:
        """The rotation beyond each symbol's constant CFO: phase noise, and a ramp's curvature.

        It is (trial, symbol, rx or 1, offset, sample), or None if there is neither.
        """
        if not (self.ramp or self.phase_variance or self.mask):
            return None
        whole, distinct = waveform.symbol_samples, self._distinct(waveform, rx)
        time = stretch.within(np.arange(stretch.samples))
        phases = np.pi * self.ramp * whole / waveform.subcarriers * time * (time - 1)
        if self.phase_variance:
            # One Wiener step for each symbol, and a Brownian bridge within the drawn symbols.
            shape = (stretch.stop, *distinct, 1)
            steps = np.sqrt(whole) * streams.draw("phase noise", lambda g: g.standard_normal(shape))
            before = (np.cumsum(steps, axis=1) - steps)[:, stretch.start :]
            fine = (stretch.symbols, *distinct, whole)
            walk = streams.draw(stretch.fresh("phase jitter"), lambda g: g.standard_normal(fine))
            walk += (steps[:, stretch.start :] - walk.sum(axis=-1, keepdims=True)) / whole
            walk = before + np.cumsum(walk, axis=-1)[..., -stretch.samples :]
            phases = phases + np.sqrt(self.phase_variance) * walk
        if mask := self.mask:  # transmissions lie so far apart that their draws are independent
            drawn = streams.draw(
                stretch.fresh("phase mask"),
                lambda g: mask.draw(g, distinct, waveform, stretch.symbols),
            )
            phases = phases + drawn[..., -stretch.samples :]
        lead = (len(streams.trials), stretch.symbols, *distinct)
        return np.broadcast_to(np.exp(1j * phases), (*lead, stretch.samples))

    def _distinct(self, waveform: Waveform, rx: int) -> tuple[int, int]:
        """How many oscillators there are along the receive antennas, and at each."""
        return 1 if self.sharing == "shared" else rx, int(self.offset_of_tx(waveform).max()) + 1
