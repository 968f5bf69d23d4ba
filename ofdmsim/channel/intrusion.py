"""What a genie is told of a frame's interference and DC offset: everything but the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray

# The axis "spark" counts the impulsive interferers, and "cell" the interfering cells.
AXES = {
    "noise_shares": ("trial", "rx"),
    "steady": ("trial", "symbol", "rx", "sample"),
    "impulse_gains": ("trial", "symbol", "rx", "spark", "sample"),
    "cell_spectra": ("trial", "symbol", "rx", "cell", "term", "subcarrier"),
    "cell_cfo": ("trial", "symbol", "rx", "cell"),
    "cell_cuts": ("trial", "cell"),
    "cell_sends": ("trial", "symbol", "cell", "part"),
}


@dataclass(frozen=True)
class Intrusion:
    """Each array has its `AXES`, and is None if the frame has nothing of the kind."""

    noise_shares: RealArray | None = None  # each antenna's noise over the model's, if they differ
    steady: ComplexArray | None = None  # tones and DC, which carry no data
    impulse_gains: ComplexArray | None = None  # of unit Gaussians; 0 where no sample is hit
    # Other cells: each one's `Response`, on orthogonal polynomials, and 0 where it does not send.
    cell_spectra: ComplexArray | None = None
    cell_cfo: RealArray | None = None
    cell_cuts: IntArray | None = None  # the sample of a window at which its next symbol begins
    cell_sends: BoolArray | None = None  # whether it sends before that sample, and from it on

    @classmethod
    def of_all(cls, parts: Sequence["Intrusion"]) -> "Intrusion":
        joined = {}
        for name, axes in AXES.items():
            if arrays := [part.arrays[name] for part in parts if name in part.arrays]:
                joined[name] = _join(arrays, axes)
        return cls(**joined)

    @property
    def arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def __getitem__(self, trials: slice) -> "Intrusion":
        return Intrusion(**{name: values[trials] for name, values in self.arrays.items()})

    def amplified(self, gains: RealArray) -> "Intrusion":
        """With the signals, which are the complex arrays, times each antenna's gain (rx,)."""
        scaled = {
            name: values * gains.reshape(-1, *[1] * (values.ndim - 3)).astype(values.dtype)
            for name, values in self.arrays.items()
            if np.iscomplexobj(values)
        }
        return replace(self, **scaled)


def _join(arrays: list[Array], axes: tuple[str, ...]) -> Array:
    """Concatenated if an axis counts the interferers; otherwise summed."""
    if "term" in axes:
        terms = max(values.shape[-2] for values in arrays)
        arrays = [np.pad(v, [(0, 0)] * 4 + [(0, terms - v.shape[-2]), (0, 0)]) for v in arrays]
    for index, axis in enumerate(axes):
        if axis in ("spark", "cell"):
            return np.concatenate(arrays, index)
    return np.asarray(np.sum(arrays, axis=0))
