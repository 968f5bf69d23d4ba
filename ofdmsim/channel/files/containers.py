"""The arrays in a `.npy`, `.npz`, `.mat` or HDF5 file. Only numbers are read; nothing is run."""

import math
import struct
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel.files.matlab import BYTE_ORDERS, HEADER_BYTES, matlab_contents
from ofdmsim.channel.files.stored import PIECE_BYTES, Contents, Packed, Stored, joined, spooled
from ofdmsim.errors import SettingError

_NUMBERS = "iufc"  # numpy's kinds
_LARGEST_CHUNK = 256_000_000  # bytes
_ZIP_HEADER = struct.Struct("<26xHH")  # of a member; it ends with the lengths of two more fields
_PICKLE = "pickle, which is never loaded, as it could run code; save plain arrays with numpy.savez"


def contents_of(path: Path) -> Contents:
    """The format is told by the file's first bytes, not by its name."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    if header.startswith(b"PK"):
        return _npz_contents(path)
    if header.startswith(np.lib.format.MAGIC_PREFIX):
        return {path.stem: partial(_open_npy, path)}
    if order := BYTE_ORDERS.get(header[-4:]):
        return matlab_contents(path, order)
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
            return Packed(spooled(iter(partial(file.read, PIECE_BYTES), b"")), 0, *layout)
    with path.open("rb") as raw:
        raw.seek(entry.header_offset)
        fields = sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size)))
        return Packed(path, raw.tell() + fields + heading, *layout)


def _hdf5_contents(path: Path) -> Contents:
    import h5py

    with h5py.File(path, "r") as file:
        contents: Contents = {name: partial(_open_dataset, path, name) for name in file}
        if "rate_hz" in file.attrs:
            contents.setdefault("rate_hz", partial(np.asarray, file.attrs["rate_hz"], float))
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
