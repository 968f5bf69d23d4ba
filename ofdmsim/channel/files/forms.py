"""How other programs name a channel's arrays, and which of their axes is which."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel.files.stored import Stored
from ofdmsim.errors import SettingError

Axes = tuple[str, ...]
AXES = REALISATION, RX, TX, PATH, TIME = ("realisation", "rx", "tx", "path", "time")
SUBCARRIER = "subcarrier"  # a response has it in place of the path
_ORDER = {name: place for place, name in enumerate(AXES)} | {SUBCARRIER: AXES.index(PATH)}
_BLOCK = 2**17  # numbers that are read at once
_SHORTEST_BLOCK, LONGEST_BLOCK = 64, 512  # in time steps


@dataclass(frozen=True)
class Layout:
    """One program's order of the axes."""

    axes: Axes
    by_matlab: bool = False  # which drops axes of length 1 from the end only


@dataclass(frozen=True)
class Form:
    """One program's names for the arrays."""

    gains: str
    delays: str | None  # None for a frequency response
    layouts: tuple[Layout, ...]


# Each pair of Sionna's receivers and transmitters is one more realisation. Its ray tracer has no
# batch axis.
_SIONNA = (REALISATION, REALISATION, RX, REALISATION, TX)
PATH_FORMS = (
    Form("gains", "delays_s", (Layout(AXES), Layout(AXES[:-1]))),
    Form(
        "a",
        "tau",
        tuple(map(Layout, [(*_SIONNA, PATH, TIME), (*_SIONNA[1:], PATH, TIME), (*_SIONNA, PATH)])),
    ),
    Form("pathGains", "pathDelays", (Layout((TIME, PATH, TX, RX), by_matlab=True),)),
    Form("coeff", "delay", (Layout((RX, TX, PATH, TIME), by_matlab=True),)),  # QuaDRiGa
)
RESPONSE_LAYOUTS = (
    Layout((REALISATION, TIME, RX, TX, SUBCARRIER)),
    Layout((SUBCARRIER, TIME, RX, TX), by_matlab=True),  # nrPerfectChannelEstimate
    Layout((RX, TX, SUBCARRIER, TIME), by_matlab=True),  # QuaDRiGa
    Layout((*_SIONNA, TIME, SUBCARRIER)),
    Layout((*_SIONNA[1:], TIME, SUBCARRIER)),
)
FORMS = (
    *PATH_FORMS,
    *(Form(name, None, RESPONSE_LAYOUTS) for name in ("response", "H", "h_freq", "h_f", "cfr")),
)


@dataclass(frozen=True, eq=False)
class Labelled:
    """A stored array with a name for each axis."""

    name: str
    stored: Stored
    axes: Axes  # an axis of length 1 may have any name

    def length(self, name: str) -> int:
        return math.prod(self._lengths(name))

    @property
    def run(self) -> int:
        """How many consecutive realisations can be read together."""
        return max(self._lengths(REALISATION), default=1)

    @property
    def reading(self) -> Axes:
        """The names of the axes that are longer than 1."""
        return tuple(axis for axis, n in zip(self.axes, self.stored.shape, strict=True) if n > 1)

    def read(self, first: int, count: int, tx: int, steps: slice = slice(None)) -> Array:
        """(realisation, rx, tx, path, time), with 1 for a missing axis. Only within a run."""
        shape, index = self.stored.shape, [slice(None)] * len(self.axes)
        # The longest of several realisation axes counts fastest.
        order = sorted(range(len(shape)), key=lambda i: (_ORDER[self.axes[i]], shape[i]))
        for axis in reversed(order):
            if shape[axis] == 1:
                continue
            if self.axes[axis] == REALISATION:
                first, place = divmod(first, shape[axis])
                index[axis], count = slice(place, place + count), 1
            else:
                index[axis] = {TX: slice(tx), TIME: steps}.get(self.axes[axis], slice(None))
        values, lengths = np.asarray(self.stored[tuple(index)]), [1] * len(AXES)
        for name, length in zip(self.axes, values.shape, strict=True):
            lengths[_ORDER[name]] *= length
        return values.transpose(order).reshape(lengths)

    def finite(self, first: int, count: int, tx: int, steps: slice) -> Array:
        """As `read`, for an array that may hold no NaN."""
        values = self.read(first, count, tx, steps)
        if not (finite := np.isfinite(values).all(axis=(1, 2, 3, 4))).all():
            raise SettingError(
                f"'{self.name}' holds NaN or infinity, in realisation {first + np.argmin(finite)}"
            )
        return values

    def alike(self, name: str, other: Stored) -> "Labelled | None":
        """Label `other` as having a value for each path of these gains; None if it does not fit.

        Its axes come in the same order. It may lack the realisation, the antennas and the time.
        """
        shape, lengths = self.stored.shape, [n for n in other.shape if n > 1]
        if len(other.shape) == len(shape) > 2:  # as for broadcasting
            aligned = Labelled(name, other, self.axes)
            kept = {*aligned.reading, PATH}
            own = zip(self.axes, shape, strict=True)
            if other.shape == tuple(n if axis in kept else 1 for axis, n in own):
                return aligned
        for time, antennas, realisation in product(
            [(), (TIME,)], [(), (RX, TX)], [(), (REALISATION,)]
        ):
            kept = {PATH, *time, *antennas, *realisation}
            own = zip(self.axes, shape, strict=True)
            wanted = [(axis, n) for axis, n in own if axis in kept and n > 1]
            if [n for _, n in wanted] == lengths:
                axes = (axis for axis, _ in wanted)
                return Labelled(
                    name, other, tuple(next(axes) if n > 1 else PATH for n in other.shape)
                )
        return None

    def _lengths(self, name: str) -> list[int]:
        return [n for axis, n in zip(self.axes, self.stored.shape, strict=True) if axis == name]


def blocks(array: Labelled, stride: int = 1, window: int = 1) -> Iterator[tuple[int, int, slice]]:
    """The first realisation, their number and the time steps of parts that cover an array.

    Every `stride`-th step is taken, and a part holds whole windows of those.
    """
    realisations, steps = array.length(REALISATION), array.length(TIME)
    rows = math.prod(array.stored.shape) // (realisations * steps)
    length = int(np.clip(_BLOCK // rows, _SHORTEST_BLOCK, LONGEST_BLOCK))
    length = min(steps, stride * window * max(1, length // window))
    run, size = array.run, max(1, _BLOCK // (rows * -(-length // stride)))
    for outer in range(0, realisations, run):
        for inner in range(0, run, size):
            for start in range(0, steps, length):
                yield outer + inner, min(size, run - inner), slice(start, start + length, stride)


def as_stated(name: str, array: Stored, axes: Axes) -> Labelled:
    """With the user's own `axes`. Those of length 1 may be left out, or missing from the end."""
    shape = array.shape
    if len(axes) != len(shape) and len(axes) == sum(n > 1 for n in shape):
        names = iter(axes)
        return Labelled(name, array, tuple(next(names) if n > 1 else TIME for n in shape))
    if math.prod(shape[len(axes) :]) > 1:
        raise SettingError(
            f"'{name}' has the shape {shape}, but only {len(axes)} axes are named", "file_axes"
        )
    return Labelled(name, array, (*axes, *[TIME] * len(shape))[: len(shape)])


def labellings(name: str, array: Stored, layouts: Iterable[Layout]) -> Iterator[Labelled]:
    """All that the array may be in these layouts, from which axes of length 1 may be missing."""
    shape = array.shape
    for layout in layouts:
        if len(layout.axes) < len(shape):
            continue
        if layout.by_matlab:
            yield Labelled(name, array, layout.axes[: len(shape)])
        elif len(shape) == 2 and 1 in shape:  # a .mat file has no vectors, only rows and columns
            yield from (Labelled(name, array, (axis, axis)) for axis in layout.axes)
        else:
            yield from (Labelled(name, array, own) for own in combinations(layout.axes, len(shape)))
