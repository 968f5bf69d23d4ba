"""Which arrays of a file hold the channel, and which of their axes is which."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel.files.stored import Stored
from ofdmsim.errors import SettingError

Axes = tuple[str, ...]
AXES = REALISATION, RX, TX, PATH, TIME = ("realisation", "rx", "tx", "path", "time")
# The axes that an array of delays or Doppler shifts may have.
_PER_PATH = ((PATH,), (REALISATION, PATH), (REALISATION, RX, TX, PATH))


@dataclass(frozen=True)
class Form:
    """One program's names for the arrays, and its order of their axes."""

    gains: str
    delays: str
    layouts: tuple[Axes, ...]  # of the gains: the first has every axis
    described: str  # the axes, for error messages


# Each pair of Sionna's receivers and transmitters is one more realisation. Its ray tracer has no
# batch axis.
_SIONNA = (REALISATION, REALISATION, RX, REALISATION, TX, PATH, TIME)
FORMS = (
    Form("gains", "delays_s", (AXES,), "realisation, rx, tx, path, time"),
    Form(
        "a",
        "tau",
        (_SIONNA, _SIONNA[1:], _SIONNA[:-1]),
        "batch, receiver, rx, transmitter, tx, path, time",
    ),
    Form("pathGains", "pathDelays", ((TIME, PATH, TX, RX),), "time, path, tx, rx"),
)


@dataclass(frozen=True)
class Labelled:
    """A stored array with a name for each axis."""

    stored: Stored
    axes: Axes  # an axis of length 1 may have any name

    def length(self, name: str) -> int:
        return math.prod(self._lengths(name))

    @property
    def run(self) -> int:
        """How many consecutive realisations can be read together."""
        return max(self._lengths(REALISATION), default=1)

    def read(self, first: int, count: int, tx: int, steps: slice = slice(None)) -> Array:
        """(realisation, rx, tx, path, time), with 1 for a missing axis. Only within a run."""
        shape, index = self.stored.shape, [slice(None)] * len(self.axes)
        # The longest of several realisation axes counts fastest.
        order = sorted(range(len(shape)), key=lambda i: (AXES.index(self.axes[i]), shape[i]))
        for axis in reversed(order):
            if shape[axis] == 1:
                continue
            if self.axes[axis] == REALISATION:
                first, place = divmod(first, shape[axis])
                index[axis], count = slice(place, place + count), 1
            else:
                index[axis] = {TX: slice(tx), TIME: steps}.get(self.axes[axis], slice(None))
        values = np.asarray(self.stored[tuple(index)])
        lengths = Labelled(values, self.axes).length
        return values.transpose(order).reshape([lengths(name) for name in AXES])

    def alike(self, other: Stored) -> "Labelled | None":
        """Label `other` as having a value for each path of these gains; None if it does not fit."""
        for kept in _PER_PATH:
            own = zip(self.axes, self.stored.shape, strict=True)
            wanted = [(name, length) for name, length in own if name in kept and length > 1]
            if [length for _, length in wanted] == [n for n in other.shape if n > 1]:
                names = (name for name, _ in wanted)
                return Labelled(other, tuple(next(names) if n > 1 else PATH for n in other.shape))
        return None

    def _lengths(self, name: str) -> list[int]:
        return [n for axis, n in zip(self.axes, self.stored.shape, strict=True) if axis == name]


def label(
    form: Form, gains: Stored, delays: Stored, rx: int, tx: int | None, timed: bool
) -> tuple[Labelled, Labelled]:
    """Name the axes so that they fit the antennas and each other. `tx` is None for any number.

    If dropped axes leave a choice, prefer several paths, and then a time axis if `timed`.
    """
    fitting = [
        one
        for one in _labellings(form, gains)
        if one.length(RX) == rx and tx in (None, one.length(TX))
    ]
    if not fitting:
        raise SettingError(
            f"'{form.gains}' has the shape {gains.shape}, which does not fit {rx} rx and "
            f"{tx or 1} tx antenna(s); its axes are ({form.described})"
        )
    pairs = [(one, alike) for one in fitting if (alike := one.alike(delays))]
    if not pairs:
        raise SettingError(
            f"'{form.delays}' has the shape {delays.shape}, which does not fit the {gains.shape} "
            f"of '{form.gains}' with {rx} rx and {tx or 1} tx antenna(s); its axes are "
            f"({form.described})"
        )
    return max(pairs, key=lambda p: (p[0].length(PATH) > 1, (p[0].length(TIME) > 1) == timed))


def _labellings(form: Form, gains: Stored) -> Iterator[Labelled]:
    shape = gains.shape
    if whole := [axes for axes in form.layouts if len(axes) == len(shape)]:
        yield from (Labelled(gains, axes) for axes in whole)
    elif len(shape) == 2 and 1 in shape:  # MATLAB has no vectors, only rows and columns
        yield from (Labelled(gains, (name, name)) for name in form.layouts[0])
    else:
        yield from (Labelled(gains, axes) for axes in combinations(form.layouts[0], len(shape)))
