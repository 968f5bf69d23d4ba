"""The text of a scenario file, however an editor saved it."""

import codecs
import re
import warnings
from pathlib import Path

from ofdmsim.errors import InputError, InputWarning

MAX_FILE_BYTES = 256 * 1024
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"(^|\s)#.*")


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
    encoding = _encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{path}: not valid {encoding}: {error.reason}") from None
    lines = content.removeprefix(codecs.BOM_UTF8).splitlines()
    return "\n".join(_legacy_line(line, f"{path}:{n}") for n, line in enumerate(lines, start=1))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if 0 in content[:2]:  # UTF-16 without a mark: a scenario starts with an ASCII character
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _legacy_line(line: bytes, place: str) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        text = line.decode("cp1252", errors="replace")
    if not _COMMENT.sub("", text).isascii():
        message = f"{place}: not UTF-8, so read as Windows-1252: {text.strip()[:60]}"
        warnings.warn(message, InputWarning, stacklevel=2)
    return text
