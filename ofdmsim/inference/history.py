"""What a tracker believed of each symbol, gathered from its walk into an estimate."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.response import Channel
from ofdmsim.records import Estimate, Observation

State = TypeVar("State")
# Coefficients (trial, rx, tx, mode, term) and offsets (trial, rx, tx) in one symbol.
Reading = tuple[ComplexArray, RealArray]


def first_known_symbol(observation: Observation) -> int:
    """Where a walk starts: at the first pilots, or at once if a genie tells the data."""
    if observation.data.any():
        return observation.model.waveform.first_pilot_symbol
    return 0


class History:
    """Gains and offsets, before (stage 0) and after (stage 1) each symbol's update."""

    def __init__(self, links: tuple[int, ...], basis: RealArray, signatures: ComplexArray) -> None:
        """`links` is the size of (trial, symbol, rx, tx)."""
        self.basis, self.signatures = basis, signatures
        self.gains = np.empty((2, *links, len(signatures), len(basis)), complex)
        self.cfo = np.empty((2, *links))

    def record(
        self, steps: Iterable[tuple[int, State, State]], read: Callable[[State, int], Reading]
    ) -> None:
        """Take a walk, and keep what `read(state, symbol)` finds in its beliefs."""
        for symbol, *stages in steps:
            for stage, state in enumerate(stages):
                self.gains[stage, :, symbol], self.cfo[stage, :, symbol] = read(state, symbol)

    def estimate(self, decided: ComplexArray, to_paths: ComplexArray | None = None) -> Estimate:
        """`to_paths` (path, mode) is needed where the modes are not the paths themselves."""
        predicted, updated = self.gains if to_paths is None else to_paths @ self.gains
        channel = Channel(self.gains[1], self.basis, self.cfo[1], self.signatures)
        return Estimate(channel, decided, updated, predicted, self.cfo[1], self.cfo[0])
