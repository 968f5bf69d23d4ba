"""Samples as text. It is read once, a piece at a time, into a temporary file of numbers."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel.files.stored import Packed
from ofdmsim.errors import InputError
from ofdmsim.recordings.array_reader import MOST_CHANNELS, stream_of
from ofdmsim.recordings.encoding import note
from ofdmsim.recordings.stream import Stream

MOST_BYTES = 2**31
_PIECE, _MOST_HEADING = 2**20, 100  # characters, and lines
_SEPARATORS = str.maketrans(',;\t()[]"', " " * 8)
_WITH_DECIMAL_COMMAS = str.maketrans(',;\t()[]"', "." + " " * 7)
_NUMBER_FIRST = re.compile(r"[\s(\[\"]*[-+]?\.?\d")


def read_text(path: Path) -> Stream:
    """Columns are I and Q in turn, or complex numbers. So is one long line, or one column."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path}: is {size / 1e9:.1f} GB of text, and the limit is {MOST_BYTES / 1e9:.1f}; "
            "save the samples as .npy, WAV or SigMF"
        )
    spool = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the stream)
    with path.open("rb") as raw:
        encoding = "utf-16" if raw.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    with path.open(encoding=encoding, errors="replace") as file:
        first_line = _skip_heading(file, path)
        start = file.tell()
        separators = _WITH_DECIMAL_COMMAS if _has_decimal_commas(file.read(_PIECE)) else _SEPARATORS
        file.seek(start)
        kind: np.dtype[np.generic] = np.dtype(np.float32)
        count = width = 0
        for line, piece in _pieces(file, first_line, separators):
            if not count and re.search(r"\d\.?[ij]", piece):
                kind = np.dtype(np.complex64)
            if not width and "\n" in piece:
                width = count + len(piece.partition("\n")[0].split())
            values = _numbers(piece, kind, str(path), line)
            spool.write(values.tobytes())
            count += len(values)
    spool.flush()
    if stream := stream_of(Packed(spool, 0, kind, _shape(path, count, width, kind), "C")):
        return stream
    raise InputError(f"{path}: has {width} column(s); expected I and Q, in pairs, and nothing else")


def _shape(path: Path, count: int, width: int, kind: np.dtype[np.generic]) -> tuple[int, int]:
    if width in (0, 1, count):
        pair = 1 if kind.kind == "c" else 2
        if width == 1 < pair:
            note(f"{path}: its one column is read as I and Q in turn")
        return count // pair, pair
    if count % width and width > MOST_CHANNELS:
        raise InputError(f"{path}: its lines differ in length; the first has {width} numbers")
    if count % width:
        note(f"{path}: its {count} numbers do not fill {width} columns; the last are left out")
    return count // width, width


def _skip_heading(file: IO[str], path: Path) -> int:
    """Go to the first line that begins with a number, and give that line's number."""
    for line in range(1, _MOST_HEADING):
        start = file.tell()
        if _NUMBER_FIRST.match(file.readline(_PIECE)):
            file.seek(start)
            return line
    raise InputError(f"{path}: is text without samples; name the recording of I and Q")


def _has_decimal_commas(text: str) -> bool:
    """A comma between digits could also part two integers, but not in `-0,5`, `1,05` or `1,5;2`."""
    if re.search(r"\.|,\D|\D,|,\d+,", text):
        return False
    return bool(re.search(r"-0,|,0\d|,\d+;", text))


def _pieces(file: IO[str], line: int, separators: dict[int, int]) -> Iterator[tuple[int, str]]:
    """Pieces of text that end between two numbers, each with the number of its first line."""
    left = ""
    while more := file.read(_PIECE):
        text = left + more.translate(separators)
        end = max(text.rfind(" "), text.rfind("\n")) + 1 or len(text)
        yield line, text[:end]
        line, left = line + text.count("\n", 0, end), text[end:]
    yield line, left


def _numbers(piece: str, kind: np.dtype[np.generic], name: str, line: int) -> Array:
    read = complex if kind.kind == "c" else float
    piece = re.sub(r"(?<=[\d.])i", "j", piece).replace("+-", "-") if read is complex else piece
    try:
        with np.errstate(over="ignore"):
            return np.fromiter(map(read, piece.split()), kind)
    except ValueError:
        for number, row in enumerate(piece.split("\n"), line):
            for word in row.split():
                try:
                    read(word)
                except ValueError:
                    raise InputError(f"{name}:{number}: '{word[:30]}' is not a number") from None
        raise
