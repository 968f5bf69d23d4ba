"""The bytes of a recording's samples: a file, or a member of an archive."""

import hashlib
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ofdmsim.errors import InputError

_HASHED_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Dataset:
    name: str
    path: Path
    offset: int
    size: int

    @classmethod
    def of_file(cls, path: Path) -> "Dataset":
        return cls(str(path), path, 0, path.stat().st_size)

    def read(self, start: int, size: int) -> bytes:
        """Not through a memory map, whose pages would pile up in the process."""
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset + start)
                data = file.read(size)
        except OSError as error:
            raise InputError(f"{self.name}: cannot be read: {error.strerror}") from None
        if len(data) < size:
            raise InputError(f"{self.name}: is truncated")
        return data

    def sha512(self) -> str:
        digest = hashlib.sha512()
        for start in range(0, self.size, _HASHED_AT_ONCE):
            digest.update(self.read(start, min(_HASHED_AT_ONCE, self.size - start)))
        return digest.hexdigest()


@dataclass(frozen=True)
class Archive:
    """The `sigmf` package would unpack a compressed archive into memory; this uses the disk."""

    path: Path
    opened: tarfile.TarFile | zipfile.ZipFile

    @property
    def names(self) -> list[str]:
        if isinstance(self.opened, zipfile.ZipFile):
            return self.opened.namelist()
        return [member.name for member in self.opened if member.isfile()]

    def size(self, name: str) -> int:
        if isinstance(self.opened, zipfile.ZipFile):
            return self.opened.getinfo(name).file_size
        return self.opened.getmember(name).size

    def open(self, name: str) -> IO[bytes]:
        if isinstance(self.opened, zipfile.ZipFile):
            try:
                return self.opened.open(name)
            except RuntimeError:  # also NotImplementedError, for a method such as Deflate64
                raise InputError(
                    f"{self.path}: is encrypted, or compressed by an unsupported method; unpack "
                    "it first"
                ) from None
        member = self.opened.extractfile(name)
        assert member is not None
        return member

    def dataset(self, name: str) -> Dataset:
        if isinstance(self.opened, tarfile.TarFile) and self.path.suffix == ".sigmf":
            member = self.opened.getmember(name)
            if not member.issparse():
                return Dataset(str(self.path), self.path, member.offset_data, member.size)
        folder = tempfile.mkdtemp(prefix="ofdmsim-")
        try:
            with self.open(name) as packed, (copy := Path(folder, "samples")).open("wb") as file:
                shutil.copyfileobj(packed, file)
        except BaseException:
            shutil.rmtree(folder)
            raise
        unpacked = Dataset(str(self.path), copy, 0, copy.stat().st_size)
        weakref.finalize(unpacked, shutil.rmtree, folder, ignore_errors=True)
        return unpacked


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield Archive(path, zipped)
    else:
        with tarfile.open(path, "r:" if path.suffix == ".sigmf" else "r:*") as tarred:
            yield Archive(path, tarred)
