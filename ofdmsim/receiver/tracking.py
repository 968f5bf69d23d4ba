"""TODO"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from ofdmsim.channel.model import Channel
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.receiver.records import Estimate, Observation

# ---- The walk through a frame that every tracking filter takes.


State = TypeVar("State")


def walk(
    prior: State,
    predict: Callable[[State, int, int], State],
    update: Callable[[State, int], State],
    symbols: range,
    first: int | None = None,
) -> Iterator[tuple[int, State, State]]:
    """Yield each symbol with the beliefs before and after its update.

    `prior` is the belief about symbol `first`, the earliest if absent. The walk goes from there to
    the end, then back from there to the start. `predict(state, source, target)` carries a belief
    to a neighbouring symbol, and `update(state, symbol)` conditions it on one.
    """
    if not symbols:
        return
    first = symbols.start if first is None else first
    anchor = update(prior, first)
    yield first, prior, anchor
    for path in (range(first + 1, symbols.stop), range(first - 1, symbols.start - 1, -1)):
        state = anchor
        for symbol in path:
            predicted = predict(state, symbol - path.step, symbol)
            state = update(predicted, symbol)
            yield symbol, predicted, state


# ---- What a tracker believed of each symbol, gathered from its walk into an estimate.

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
