"""The check that stops a diverged receiver before its NaNs or huge values become results."""

import numpy as np

from ofdmsim.arrays import Array, unrepeated
from ofdmsim.errors import InputError

_LARGEST = 1e15  # signals have unit power; the square of this still fits single precision


class DivergenceError(InputError):
    """A receiver gave NaN, infinity, or a value far beyond any that could be meant."""


def require_bounded(who: str, part: str, values: Array, largest: float = _LARGEST) -> None:
    flat = unrepeated(values).ravel(order="K")
    parts = flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
    top = max(float(parts.max(initial=0)), -float(parts.min(initial=0)))
    if not np.isfinite(top):
        raise DivergenceError(f"{who} gave {part} with NaN or infinite values")
    if top > largest:
        raise DivergenceError(f"{who} diverged: it gave {part} as large as {top:.0e}")
