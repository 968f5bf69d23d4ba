"""The arrays in a `.npy`, `.npz`, `.mat` or HDF5 file, and the names of their axes.

`contents_of` lists a file's arrays. They stay on disk, and parts of them are read on demand. Only
numbers are read; nothing is run. A `Labelled` array is read in our order of the axes, whichever
program saved it.
"""

import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, product
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np
import scipy

from ofdmsim.errors import SettingError
from ofdmsim.numerics.arrays import Array

MOST_MAT_NUMBERS, MOST_MAT_BYTES = 50_000_000, 10**9  # an old .mat file's arrays are read whole
_MAPPED_BYTES = 2**23  # the most of a file that is in memory at once
_LARGEST_CHUNK = 256_000_000  # bytes
_MAT_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI")  # how the header of versions 5 to 7 ends
_NUMBERS = "iufc"  # numpy's kinds
_ZIP_HEADER = struct.Struct("<26xHH")  # of a member; it ends with the lengths of two more fields
_PICKLE = "pickle, which is never loaded, as it could run code; save plain arrays with numpy.savez"


class Stored(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """A slice for each axis."""


# By name. Calling one opens that array, so those that are not needed are never unpacked.
Contents = dict[str, Callable[[], Stored]]


def contents_of(path: Path) -> Contents:
    """The format is told by the file's first bytes. An array in a group is named `group/name`."""
    with path.open("rb") as file:
        header = file.read(128)
    if header.startswith(b"PK"):
        return _npz_contents(path)
    if header.startswith(np.lib.format.MAGIC_PREFIX):
        return {path.stem: partial(_open_npy, path)}
    if header[124:] in _MAT_VERSIONS:
        return _mat_contents(path)
    import h5py

    if h5py.is_hdf5(path):
        return _hdf5_contents(path)
    if header.startswith(b"\x80") or path.suffix in (".pkl", ".pickle"):
        raise SettingError(f"is a {_PICKLE}")
    raise SettingError("is not a .npz, .mat or HDF5 file" if header else "is empty")


def read_whole(array: Stored) -> Array:
    return array[(slice(None),) * len(array.shape)]


def is_complex(array: Stored) -> bool:
    """Judged by its first element, so it must not be empty."""
    return np.iscomplexobj(array[(slice(1),) * len(array.shape)])


def joined(real: Array, imag: Array) -> Array:
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values


# ---- NumPy's files.


@dataclass(frozen=True)
class Packed:
    """A contiguous array in a file, or in a compressed member of an archive."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    member: str | None = None  # if so, `offset` counts from its start

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        part = np.empty([len(own) for own in ranges], self.dtype)
        self._copy(ranges, part)
        return part

    @cached_property
    def _file(self) -> Path | IO[bytes]:
        """A member can be read only from its start, so it is unpacked to a temporary file."""
        if self.member is None:
            return self.path
        spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the array in it)
        weakref.finalize(self, spool.close)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            shutil.copyfileobj(file, spool)
        spool.flush()
        return spool

    def _copy(self, ranges: list[range], part: Array) -> None:
        """A memory map keeps every page that was touched, so a wide part is read in halves."""
        axes = [(own, self._stride(axis)) for axis, own in enumerate(ranges)]
        spans = [(own[-1] - own[0]) * stride for own, stride in axes]  # in bytes
        if sum(spans) <= _MAPPED_BYTES:
            first = self.offset + sum(own.start * stride for own, stride in axes)
            mapped = np.memmap(self._file, "u1", "r", first, sum(spans) + self.dtype.itemsize)
            strides = [own.step * stride for own, stride in axes]
            part[...] = np.ndarray(part.shape, self.dtype, mapped, strides=strides)
            return
        axis = int(np.argmax(spans))
        for half in (slice(len(ranges[axis]) // 2), slice(len(ranges[axis]) // 2, None)):
            narrower = [*ranges[:axis], ranges[axis][half], *ranges[axis + 1 :]]
            self._copy(narrower, part[(slice(None),) * axis + (half,)])

    def _stride(self, axis: int) -> int:
        """The bytes from one element to the next along an axis."""
        faster = self.shape[axis + 1 :] if self.order == "C" else self.shape[:axis]
        return self.dtype.itemsize * math.prod(faster)


def _npz_contents(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.endswith(".pkl") for member in members):  # as PyTorch saves
        raise SettingError(f"holds a {_PICKLE}")
    return {member.removesuffix(".npy"): partial(_open_member, path, member) for member in members}


def _open_npy(path: Path) -> Stored:
    with path.open("rb") as file:
        layout = _npy_layout(file, path.stem, path.stat().st_size)
        return Packed(path, file.tell(), *layout)


def _open_member(path: Path, member: str) -> Stored:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        entry = archive.getinfo(member)
        layout = _npy_layout(file, member.removesuffix(".npy"), entry.file_size)
        heading = file.tell()
        if entry.compress_type != zipfile.ZIP_STORED:
            return Packed(path, heading, *layout, member)
    with path.open("rb") as raw:
        raw.seek(entry.header_offset)
        fields = sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size)))
        return Packed(path, raw.tell() + fields + heading, *layout)


def _npy_layout(file: IO[bytes], name: str, size: int) -> tuple[Any, Any, Any]:
    """The type, shape and order. The file is left at its numbers."""
    npy = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, fortran, dtype = npy.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise SettingError(f"'{name}' is a {_PICKLE}")
    if dtype.kind not in _NUMBERS:
        raise SettingError(f"'{name}' is not a plain array of numbers")
    if size != file.tell() + dtype.itemsize * np.prod(shape, dtype=object):
        raise SettingError(f"is damaged: '{name}' does not have the size of its shape")
    return dtype, shape, "F" if fortran else "C"


# ---- MATLAB's files up to version 7, and HDF5, which its later ones are.


def _mat_contents(path: Path) -> Contents:
    if (size := path.stat().st_size) > MOST_MAT_BYTES:
        raise _too_large(f"has {size / 1e9:.3g} GB", f"{MOST_MAT_BYTES / 1e9:g} GB")
    contents: Contents = {}
    with _reading_mat(path) as file:
        variables = scipy.io.whosmat(file)
    for name, shape, kind in variables:
        if kind == "struct" and shape == (1, 1):
            fields = _load_mat(path, name, shape)
            for field in fields.dtype.names or ():
                full = f"{name}/{field}"
                contents[full] = partial(_numbers, full, fields[0, 0][field])
        else:
            contents[name] = partial(_open_mat, path, name, shape)
    return contents


@contextmanager
def _reading_mat(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield file
    except (TypeError, scipy.io.matlab.MatReadError) as error:
        raise ValueError(error) from None  # as other readers report damage


def _load_mat(path: Path, name: str, shape: tuple[int, ...]) -> Any:
    if math.prod(shape) > MOST_MAT_NUMBERS:
        raise _too_large(f"'{name}' has the shape {shape}", f"{MOST_MAT_NUMBERS:,} numbers")
    with _reading_mat(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


def _open_mat(path: Path, name: str, shape: tuple[int, ...]) -> Stored:
    return _numbers(name, _load_mat(path, name, shape))


def _too_large(fault: str, limit: str) -> SettingError:
    return SettingError(
        f"{fault}, and the limit for .mat files up to version 7 is {limit}; save it with -v7.3"
    )


def _numbers(name: str, values: object) -> Stored:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in _NUMBERS:
        raise SettingError(f"'{name}' is not a plain array of numbers")
    return values


def _hdf5_contents(path: Path) -> Contents:
    import h5py

    with h5py.File(path, "r") as file:
        names = list(file)
        file.visit(names.append)  # which passes over links
        kept = (name for name in names if not name.startswith("#"))  # MATLAB's own groups
        contents: Contents = {name: partial(_open_dataset, path, name) for name in kept}
        for name, values in file.attrs.items():
            contents.setdefault(name, partial(_numbers, name, np.asarray(values)))
    return contents


def _open_dataset(path: Path, name: str) -> Stored:
    import h5py

    elsewhere = SettingError(
        f"'{name}' lies in another file, which the hash would miss; copy it in"
    )
    with h5py.File(path, "r") as file:
        if isinstance(file.get(name, getlink=True), h5py.ExternalLink):
            raise elsewhere
        found = file[name]
        if not isinstance(found, h5py.Dataset) or not (
            found.dtype.kind in _NUMBERS or found.dtype.names == ("real", "imag")
        ):
            raise SettingError(f"'{name}' is not a plain array of numbers")
        if found.external or found.is_virtual or found.file != file:
            raise elsewhere
        if found.shape is None or found.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        if (chunk := found.dtype.itemsize * math.prod(found.chunks or ())) > _LARGEST_CHUNK:
            raise SettingError(
                f"'{name}' has chunks of {chunk / 1e6:.0f} MB, which can be read only whole; save "
                f"it in chunks of under {_LARGEST_CHUNK / 1e6:.0f} MB"
            )
        by_matlab = "MATLAB_class" in found.attrs
        return _Dataset(path, name, found.shape[::-1] if by_matlab else found.shape, by_matlab)


@dataclass(frozen=True)
class _Dataset:
    """The file is open only while it is read, so that its owner can still write it."""

    path: Path
    name: str
    shape: tuple[int, ...]
    transposed: bool  # MATLAB's version 7.3 stores the axes in reverse

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            values = np.asarray(file[self.name][index[::-1] if self.transposed else index])
        if values.dtype.names:
            values = joined(values["real"], values["imag"])
        return values.T if self.transposed else values


# ---- How other programs name a channel's arrays, and which of their axes is which.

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
                names = tuple(next(axes) if n > 1 else PATH for n in other.shape)
                return Labelled(name, other, names)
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
