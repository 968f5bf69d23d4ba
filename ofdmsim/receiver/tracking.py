"""The loop of every tracking filter: predict a symbol, update on it, go on to the next.

`walk` is the order of the symbols. `track` takes that walk with a decision-directed `Filter` of
gains and offsets, and gathers its beliefs into an estimate.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from ofdmsim.channel.model import Channel
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.receiver.records import Estimate, Observation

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


def first_known_symbol(observation: Observation) -> int:
    """Where a walk starts: at the first pilots, or at once if a genie tells the data."""
    if observation.data.any():
        return observation.model.waveform.first_pilot_symbol
    return 0


class Filter(Protocol[State]):
    """A tracker that holds one batch of frames, and its detector."""

    def predict(self, state: State, source: int, target: int) -> State:
        """Carry a belief to a neighbouring symbol."""

    def update(self, prior: State, symbol: int) -> tuple[State, ComplexArray, RealArray | float]:
        """Detect a symbol and condition on it.

        Gives the new belief, the pilots and decisions (trial, tx, subcarrier), and the noise
        (trial,) that the belief's errors add to a subcarrier.
        """

    def channel(self, state: State, symbol: int) -> Channel:
        """A belief's mean, with the leading axes (trial, rx, tx)."""


def track(
    tracker: Filter[State],
    prior: State,
    observation: Observation,
    first: int,
    *,
    trained: Sequence[tuple[Channel, Channel]] = (),
    to_paths: ComplexArray | None = None,
) -> Estimate:
    """Walk through the frame from a `prior` on symbol `first`.

    `trained` holds the predicted and updated channels of any leading symbols that the walk leaves
    out. `to_paths` (path, mode) is needed where the modes are not the paths themselves.
    """
    trials, symbols = observation.received.shape[:2]
    decided, error_variance = observation.symbols.astype(np.complex64), np.zeros((trials, symbols))

    def update(predicted: State, k: int) -> State:
        state, decided[:, k], error_variance[:, k] = tracker.update(predicted, k)
        return state

    stages = dict(enumerate(trained))
    steps = walk(prior, tracker.predict, update, range(len(trained), symbols), first)
    for k, predicted, state in steps:
        stages[k] = tracker.channel(predicted, k), tracker.channel(state, k)
    before, after = (_stack([stages[k][stage] for k in range(symbols)]) for stage in (0, 1))
    gains, predicted_gains = (
        one.coefficients if to_paths is None else to_paths @ one.coefficients
        for one in (after, before)
    )
    return Estimate(
        after, decided, gains, predicted_gains, after.cfo, before.cfo, error_variance=error_variance
    )


def _stack(symbols: Sequence[Channel]) -> Channel:
    coefficients = np.stack([one.coefficients for one in symbols], axis=1)
    cfo = np.stack([one.cfo for one in symbols], axis=1)
    return replace(symbols[0], coefficients=coefficients, cfo=cfo)
