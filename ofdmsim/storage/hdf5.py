"""HDF5 with labelled axes, as xarray reads it."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError
from ofdmsim.storage.outputs import replacing

_SLASH = "\N{DIVISION SLASH}"


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file, and name it in any error that its contents cause."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        # Through a Python file, so that no lock of another reader's, here or elsewhere, matters.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = "truncated or damaged" if h5py.is_hdf5(path) else "not an HDF5 file"
        raise InputError(f"{path}: {cause} ({str(error).partition(chr(10))[0]})") from None


@contextmanager
def writing(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file that replaces `path` once it is whole, and a check that all was written so far."""
    with replacing(path) as temporary, _DeferredErrorFile(temporary, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                yield file, raw.check
        finally:
            raw.check()


class _DeferredErrorFile(io.FileIO):
    """HDF5 cannot recover from a failed write, so the error is held back until `check`."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def escaped(name: str) -> str:
    """A label as an HDF5 name, in which a slash would start a group, and a dot be this one."""
    return "\N{ONE DOT LEADER}" if name == "." else name.replace("/", _SLASH)


def write_axes(group: h5py.Group, axes: Mapping[str, Array]) -> dict[str, h5py.Dataset]:
    """One dimension scale for each axis."""
    scales = {}
    for axis, labels in axes.items():
        name = escaped(axis)
        scales[axis] = group.create_dataset(name, data=labels, dtype=_stored(labels.dtype))
        scales[axis].make_scale(name)
    return scales


def create_array(
    group: h5py.Group, name: str, scales: Sequence[h5py.Dataset], dtype: Any, **options: Any
) -> h5py.Dataset:
    """An empty dataset with the given axes attached; `options` go to h5py."""
    shape = tuple(len(scale) for scale in scales)
    created = group.create_dataset(name, shape, _stored(np.dtype(dtype)), **options)
    for dimension, scale in zip(created.dims, scales, strict=True):
        dimension.attach_scale(scale)
    return created


def write_array(
    group: h5py.Group, name: str, scales: Sequence[h5py.Dataset], values: Array
) -> None:
    create_array(group, name, scales, values.dtype, data=values)


def _stored(dtype: np.dtype[Any]) -> Any:
    return h5py.string_dtype() if dtype.kind == "O" else dtype


def read_axes(dataset: h5py.Dataset, skip: int = 0) -> dict[str, Array]:
    axes = {}
    for dimension in list(dataset.dims)[skip:]:
        scale = dimension[0]
        labels = scale.asstr()[()] if h5py.check_string_dtype(scale.dtype) else scale[()]
        axes[scale.name.rpartition("/")[2].replace(_SLASH, "/")] = np.asarray(labels)
    return axes
