"""The walk through a frame that every tracking filter takes."""

from collections.abc import Callable, Iterator
from typing import TypeVar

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
