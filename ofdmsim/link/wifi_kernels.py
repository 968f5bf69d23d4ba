"""The trellis of the convolutional code, 32 butterflies at a time.

A state holds the newest input highest. Butterfly j joins the states 2 j and 2 j + 1 to j (input 0)
and j + 32 (input 1). Both generators tap both ends of the register, so its straight branches share
one metric and its crossed ones have the opposite. Every sum is cast back to 32 bits, because numba
would widen it and so halve the vectors.
"""

from typing import Any

from numpy import int32

from ofdmsim.numerics.arrays import Array
from ofdmsim.numerics.compiled import compiled, inner

_HALF = 32
_IMPOSSIBLE = -(2**29)


@compiled
def forward_backward(
    metrics: Array, signs: Array, flushed: int, forward: Array, backward: Array, posteriors: Array
) -> None:
    """Fill `posteriors` (step, 3) with the max-log LLRs of the input and of both outputs.

    Each is the metric of the best path with a 0, less that of the best with a 1.
    """
    steps = len(metrics)
    forward[0, :] = _IMPOSSIBLE
    forward[0, 0] = 0
    for step in range(steps):
        _forward_step(forward[step], metrics[step, 0], metrics[step, 1], signs, forward[step + 1])
        if step + 1 == flushed:
            forward[step + 1, 1:] = _IMPOSSIBLE
    backward[steps & 1, :] = 0
    for step in range(steps - 1, -1, -1):
        after, first, second = backward[(step + 1) & 1], metrics[step, 0], metrics[step, 1]
        if step + 1 == flushed:
            after[1:] = _IMPOSSIBLE
        _posterior_step(forward[step], after, first, second, signs, posteriors[step])
        _backward_step(after, first, second, signs, backward[step & 1])


@inner
def _forward_step(before: Array, first: Any, second: Any, signs: Array, after: Array) -> None:
    for j in range(len(after) // 2):
        branch = int32(signs[0, j] * first + signs[1, j] * second)
        even, odd = before[2 * j], before[2 * j + 1]
        after[j] = max(int32(even + branch), int32(odd - branch))
        after[j + _HALF] = max(int32(even - branch), int32(odd + branch))


@inner
def _backward_step(after: Array, first: Any, second: Any, signs: Array, before: Array) -> None:
    for j in range(len(after) // 2):
        branch = int32(signs[0, j] * first + signs[1, j] * second)
        low, high = after[j], after[j + _HALF]
        before[2 * j] = max(int32(low + branch), int32(high - branch))
        before[2 * j + 1] = max(int32(low - branch), int32(high + branch))


@inner
def _posterior_step(
    before: Array, after: Array, first: Any, second: Any, signs: Array, posteriors: Array
) -> None:
    input_0 = input_1 = first_0 = first_1 = second_0 = second_1 = int32(2 * _IMPOSSIBLE)
    for j in range(len(after) // 2):
        branch = int32(signs[0, j] * first + signs[1, j] * second)
        even, odd, low, high = before[2 * j], before[2 * j + 1], after[j], after[j + _HALF]
        even_low, odd_high = int32(even + branch + low), int32(odd + branch + high)
        odd_low, even_high = int32(odd - branch + low), int32(even - branch + high)
        straight, crossed = max(even_low, odd_high), max(odd_low, even_high)
        input_0 = max(input_0, max(even_low, odd_low))
        input_1 = max(input_1, max(even_high, odd_high))
        first_0 = max(first_0, straight if signs[0, j] > 0 else crossed)
        first_1 = max(first_1, crossed if signs[0, j] > 0 else straight)
        second_0 = max(second_0, straight if signs[1, j] > 0 else crossed)
        second_1 = max(second_1, crossed if signs[1, j] > 0 else straight)
    posteriors[0] = input_0 - input_1
    posteriors[1], posteriors[2] = first_0 - first_1, second_0 - second_1
