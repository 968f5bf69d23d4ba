"""Where the numeric arrays lie in a MAT-file of MATLAB's versions 5 to 7.

`scipy.io.loadmat` reads only whole arrays, which may fill gigabytes.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ofdmsim.channel.files.stored import PIECE_BYTES, Contents, Packed, Split, Stored, spooled
from ofdmsim.errors import SettingError

HEADER_BYTES = 128
BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # by the header's last four bytes
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED, _TAG_BYTES = 15, 8
_NUMERIC_CLASSES, _OBJECT_CLASS, _COMPLEX_FLAG = range(6, 16), 17, 0x800


def matlab_contents(path: Path, order: str) -> Contents:
    contents: Contents = {}
    with path.open("rb") as file:
        start, end = HEADER_BYTES, file.seek(0, io.SEEK_END)
        while start < end:
            file.seek(start)
            kind, size = struct.unpack(f"{order}2I", file.read(_TAG_BYTES))
            if kind == _COMPRESSED:
                name, *_ = _heading(io.BytesIO(next(_inflated(path, start), b"")), 0, order)
            else:
                name, *_ = _heading(file, start, order)
            contents[name] = partial(_open, path, start, order, kind == _COMPRESSED)
            start += _TAG_BYTES + size
    return contents


def _open(path: Path, start: int, order: str, compressed: bool) -> Stored:
    if compressed:
        spool = spooled(_inflated(path, start))
        return _locate(spool, spool, 0, order)
    with path.open("rb") as file:
        return _locate(file, path, start, order)


def _locate(file: IO[bytes], home: Path | IO[bytes], start: int, order: str) -> Stored:
    name, flags, shape = _heading(file, start, order)
    if flags & 0xFF not in _NUMERIC_CLASSES:
        raise SettingError(f"'{name}' is not a plain array of numbers")
    parts = []
    for _ in range(2 if flags & _COMPLEX_FLAG else 1):
        kind, offset, _ = _pass_element(file, order)
        parts.append(Packed(home, offset, np.dtype(order + _TYPES[kind]), shape, "F"))
    return Split(*parts) if len(parts) == 2 else parts[0]


def _heading(file: IO[bytes], start: int, order: str) -> tuple[str, int, tuple[int, ...]]:
    """A variable's name, flags and shape. The file is left at its numbers."""

    def element() -> bytes:
        _, offset, size = _pass_element(file, order)
        following = file.tell()
        file.seek(offset)
        content = file.read(min(size, PIECE_BYTES))
        file.seek(following)
        return content

    file.seek(start + _TAG_BYTES)
    (flags,) = struct.unpack_from(f"{order}I", element())
    shape = np.frombuffer(b"" if flags & 0xFF == _OBJECT_CLASS else element(), f"{order}i4")
    return element().decode("latin-1"), flags, tuple(shape.tolist())


def _pass_element(file: IO[bytes], order: str) -> tuple[int, int, int]:
    """Step over an element, and give its type, and the place and size of its data."""
    kind, size = struct.unpack(f"{order}2I", file.read(_TAG_BYTES))
    if kind >> 16:  # up to four bytes lie within the tag
        return kind & 0xFFFF, file.tell() - 4, kind >> 16
    offset = file.tell()
    file.seek(size + -size % 8, io.SEEK_CUR)
    return kind, offset, size


def _inflated(path: Path, start: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    with path.open("rb") as file:
        file.seek(start + _TAG_BYTES)
        while not inflater.eof and (packed := inflater.unconsumed_tail or file.read(PIECE_BYTES)):
            yield inflater.decompress(packed, PIECE_BYTES)
        yield inflater.flush()
