"""The text of a file, however an editor saved it."""

import math
from pathlib import Path

import charset_normalizer

from ofdmsim.errors import InputError

MAX_FILE_BYTES = 256 * 1024
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{path}: is an HDF5 file, not a scenario; try `ofdmsim show`")
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES // 1024} KiB")
    return decoded(content, path)


def decoded(content: bytes, path: Path) -> str:
    # It is not prose: no file is too odd to read, and `coding: ...` in one declares nothing.
    text = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    ).best()
    if text is None:
        raise InputError(f"{path}: is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return str(text)
