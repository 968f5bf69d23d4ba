"""The arrays in a `.npy`, `.npz`, `.mat` or HDF5 file. Only numbers are read; nothing is run."""

import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import scipy

from ofdmsim.arrays import Array
from ofdmsim.channel.files.stored import Contents, Packed, Stored, joined
from ofdmsim.errors import SettingError

MOST_MAT_NUMBERS, MOST_MAT_BYTES = 50_000_000, 10**9  # an old .mat file's arrays are read whole
_MAT_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI")  # how the header of versions 5 to 7 ends
_NUMBERS = "iufc"  # numpy's kinds
_LARGEST_CHUNK = 256_000_000  # bytes
_ZIP_HEADER = struct.Struct("<26xHH")  # of a member; it ends with the lengths of two more fields
_PICKLE = "pickle, which is never loaded, as it could run code; save plain arrays with numpy.savez"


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


def _npy_layout(file: IO[bytes], name: str, size: int) -> tuple[Any, ...]:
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


def _open_member(path: Path, member: str) -> Stored:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        entry = archive.getinfo(member)
        layout = _npy_layout(file, member.removesuffix(".npy"), entry.file_size)
        heading = file.tell()
        if entry.compress_type != zipfile.ZIP_STORED:
            return _Compressed(path, member, heading, *layout)
    with path.open("rb") as raw:
        raw.seek(entry.header_offset)
        fields = sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size)))
        return Packed(path, raw.tell() + fields + heading, *layout)


@dataclass(frozen=True)
class _Compressed:
    """It can be read only from its start, so it is unpacked to a temporary file when needed."""

    path: Path
    member: str
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self._unpacked[index]

    @cached_property
    def _unpacked(self) -> Packed:
        spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the array in it)
        weakref.finalize(self, spool.close)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            shutil.copyfileobj(file, spool)
        spool.flush()
        return Packed(spool, self.offset, self.dtype, self.shape, self.order)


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
