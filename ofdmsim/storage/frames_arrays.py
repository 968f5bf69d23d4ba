"""The arrays of a frames file, in our order of axes whichever program wrote them.

MATLAB stores an array with its axes reversed, and without the trailing ones of length 1.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel import intrusion
from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source
from ofdmsim.errors import InputError
from ofdmsim.storage.frames_file import (
    AXES,
    FORMAT,
    FORMAT_VERSION,
    INTRUSION,
    axis_lengths,
    group_of,
)
from ofdmsim.storage.hdf5 import reading

_REQUIRED, _COMPLEX = ("received", "symbols", "known"), ("received", "symbols", "gains")
_ALL = slice(None)
Shape = tuple[int, ...]


@contextmanager
def open_frames(path: Path, scene: Scene) -> Iterator[list["FramesArrays"]]:
    """Each source's arrays. The payload is not checked here: the file's own mask sizes it."""
    if path.is_file() and not h5py.is_hdf5(path):
        with path.open("rb") as raw:
            if raw.read(10) == b"MATLAB 5.0":
                raise InputError(f"{path}: a MATLAB file that is not HDF5; save it with '-v7.3'")
    with reading(path) as file:
        yield [FramesArrays(path, file, label, source) for label, source in scene.sources.items()]


class FramesArrays:
    def __init__(self, path: Path, file: h5py.File, label: str, source: Source) -> None:
        attributes = file.attrs
        if (
            str(attributes.get("format")) == FORMAT
            and attributes["format_version"] > FORMAT_VERSION
        ):
            raise InputError(f"{path}: its format version needs a newer ofdmsim")
        names = (name for name in AXES if name != "payload" or source.chain)
        own = f"{group_of(label)}/" if label else ""
        places = {name: name if name == "received" else own + name for name in names}
        self._datasets = {
            n: file[p] for n, p in places.items() if isinstance(file.get(p), h5py.Dataset)
        }
        self.path, self.source, self._file = path, source, file
        for name in _REQUIRED:
            if name not in self:
                needed = ", ".join(_REQUIRED)
                raise InputError(f"{path}: no dataset '{places[name]}'; frames need {needed}")
        signals = [name for name in self._datasets if name != "payload"]
        self._reversed = min((False, True), key=lambda way: self._misfits(signals, way))
        self.trials = self._count(self._reversed)
        for name in signals:
            self.check(name)

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def check(self, name: str) -> None:
        dataset, expected = self._datasets[name], self._expected(name, self._reversed)
        if self._dropped(name, self._reversed) is None:
            shape = self._shape(name, self._reversed)
            raise InputError(
                f"{self.path}: '{name}' has shape {shape}{' in MATLAB' * self._reversed}, but the "
                f"scenario needs ({', '.join(expected)}) = {tuple(expected.values())}"
            )
        is_pair = name in _COMPLEX and dataset.dtype.names == ("real", "imag")  # MATLAB's
        if dataset.dtype.kind not in ("biufc" if name in _COMPLEX else "biuf") and not is_pair:
            raise InputError(
                f"{self.path}: '{name}' has the type {dataset.dtype}, which is not valid"
            )

    def read(self, name: str, trials: range, symbols: slice = _ALL) -> Array:
        """Some trials of a checked array. A mask that they all share has a trial axis of 1."""
        axes, dropped = self._expected(name, self._reversed), self._dropped(name, self._reversed)
        assert dropped is not None
        chosen = {"trial": slice(trials.start, trials.stop), "symbol": symbols}
        index = tuple(chosen.get(a, _ALL) for i, a in enumerate(axes) if i not in dropped)
        values = np.asarray(self._datasets[name][index[::-1] if self._reversed else index])
        values = np.expand_dims(values.T if self._reversed else values, dropped)
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        if not np.isfinite(values).all():
            starts = [chosen.get(axis, _ALL).start or 0 for axis in axes]
            place = np.argwhere(~np.isfinite(values))[0] + starts
            raise InputError(
                f"{self.path}: '{name}' holds NaN or infinity, first at {place.tolist()}"
            )
        values = values if "trial" in axes else values[None]
        if name in ("known", "payload"):
            if not np.isin(values, (0, 1)).all():
                raise InputError(f"{self.path}: '{name}' must hold only 0 and 1")
            return np.ascontiguousarray(values, np.uint8)
        return np.ascontiguousarray(values, complex if name in _COMPLEX else float)

    def read_intrusion(self, trials: range) -> intrusion.Intrusion | None:
        """Only as `generate` writes it."""
        group, arrays = self._file.get(INTRUSION), {}
        lengths = axis_lengths(self.source, self.trials)
        for name, axes in intrusion.AXES.items() if isinstance(group, h5py.Group) else ():
            if isinstance(dataset := group.get(name), h5py.Dataset):
                expected = tuple(
                    lengths.get(a, n) for a, n in zip(axes, dataset.shape, strict=False)
                )
                if dataset.ndim != len(axes) or dataset.shape != expected:
                    raise InputError(
                        f"{self.path}: '{INTRUSION}/{name}' has shape {dataset.shape}, which does "
                        f"not fit the scenario's ({', '.join(axes)})"
                    )
                arrays[name] = dataset[trials.start : trials.stop]
        return intrusion.Intrusion(**arrays) if arrays else None

    def _shape(self, name: str, reverse: bool) -> Shape:
        shape: Shape = self._datasets[name].shape or ()
        return shape[::-1] if reverse else shape

    def _count(self, reverse: bool) -> int:
        shape = self._shape("received", reverse)
        return max(1, shape[0]) if len(shape) == len(AXES["received"]) else 1

    def _expected(self, name: str, reverse: bool) -> dict[str, int]:
        own_masks = name == "known" and self._datasets[name].ndim == 4
        lengths = axis_lengths(self.source, self._count(reverse))
        return {axis: lengths[axis] for axis in ("trial",) * own_masks + AXES[name]}

    def _dropped(self, name: str, reverse: bool) -> Shape | None:
        """The axes of length 1 that the file leaves out, at either end. None if it does not fit."""
        shape, expected = self._shape(name, reverse), tuple(self._expected(name, reverse).values())
        for start in range(len(expected) - len(shape) + 1):
            dropped = (*range(start), *range(start + len(shape), len(expected)))
            fits = expected[start : start + len(shape)] == shape
            if shape and fits and all(expected[axis] == 1 for axis in dropped):
                return dropped
        return None

    def _misfits(self, names: list[str], reverse: bool) -> tuple[int, int]:
        """How many arrays do not fit, and then how many of their axes."""
        wrong = [name for name in names if self._dropped(name, reverse) is None]
        pairs = (
            zip(self._shape(name, reverse), self._expected(name, reverse).values(), strict=False)
            for name in wrong
        )
        return len(wrong), sum(a != b for pair in pairs for a, b in pair)
