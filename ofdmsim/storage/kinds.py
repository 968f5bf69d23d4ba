"""The kinds of output, and how each is told from a stranger's file: by its contents alone.

In doubt a file is a stranger's. That includes one of ours that another program has saved again.
"""

import csv
import json
import re
import struct
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import scipy

from ofdmsim.storage import frames_file, result_file
from ofdmsim.storage.hdf5 import reading
from ofdmsim.storage.outputs import Kind

CHANNELS_COMMENT = b"channels measured by ofdmsim"  # of the ZIP archive
# The longest 802.11 packet and its radiotap header. Capturing tools state a round number.
PCAP_SNAP_LENGTH = 4095 + 14

_HEAD_BYTES = 2**16
_PNG, _PDF = b"\x89PNG\r\n\x1a\n", b"%PDF-1.4\n%\xac\xdc \xab\xba\n"  # the latter is Matplotlib's
_SVG, _POSTSCRIPT = b'<?xml version="1.0" encoding="utf-8" standalone="no"?>\n<!DOCTYPE', b"%!PS"
_RELEASED_DPI = 130


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_hdf5(path: Path, form: str, detected: bool = False) -> bool:
    with reading(path) as file:
        ours = str(file.attrs.get("format")) == form and "ofdmsim_version" in file.attrs
        return ours and ("detected" in file) == detected


def _starts(path: Path, pattern: bytes) -> bool:
    return re.match(pattern, _head(path)) is not None


def _is_export(path: Path) -> bool:
    """By its columns, in the layout that `export` gives each format."""
    head, names = _head(path), []
    if head.startswith(b"MATLAB 5.0 MAT-file Platform"):  # MATLAB itself puts a comma there
        with suppress(Exception):  # SciPy's errors on a damaged file are of many types
            names = [name for name, *_ in scipy.io.whosmat(path)]
    elif head.startswith(b"[\n {\n"):
        with suppress(ValueError):
            names = list(json.JSONDecoder().raw_decode(head[3:].decode(errors="ignore"))[0])
    elif b"\r" not in head and b"\0" not in head:
        names = next(csv.reader([head.partition(b"\n")[0].decode(errors="ignore")]), [])
    limits = any(f"{name}_low" in names and f"{name}_high" in names for name in names)
    verdicts = {"stop_reason", "outcome"} & {*names}
    return limits and bool(verdicts) and names[-1].endswith(("_high", "outcome", "scenario"))


def _is_channels(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.comment == CHANNELS_COMMENT
    return False


def picture_metadata(kind: Kind, form: str) -> dict[str, str] | None:
    """Matplotlib puts a creator only into these formats."""
    has_creator = form in ("png", "pdf", "svg", "eps", "ps")
    return {"Creator": f"{kind.name} by ofdmsim"} if has_creator else None


def _is_picture(path: Path, name: str, released_inches: Sequence[float]) -> bool:
    """It names its creator. A paper that includes it may too, but was not made by Matplotlib."""
    head, creator = _head(path), f"{name} by ofdmsim".encode()
    if not head.startswith(_PDF):
        named = head.startswith((_PNG, _SVG, _POSTSCRIPT)) and creator in head[:2000]
        return named or _released_size(path, released_inches) is not None
    whole = path.read_bytes()
    if whole.count(b"%%EOF") > 1:  # a viewer has added to it
        return False
    if b" by ofdmsim)" in whole:
        return creator in whole
    size = _released_size(path.with_suffix(".png"), released_inches)
    page = re.search(rb"/MediaBox\s+\[\s+0\s+0\s+([\d.]+)\s+([\d.]+)", whole)
    if not (size and page):
        return False
    return all(abs(float(page[1 + side]) / 72 - size[side]) < 0.02 for side in (0, 1))


def _released_size(path: Path, widths: Sequence[float]) -> tuple[float, float] | None:
    """Pictures up to release 0.3 name no creator. A PNG shows by its resolution and its width."""
    head = _head(path)[:2000] if path.is_file() else b""
    resolution = b"pHYs" + struct.pack(">I", round(_RELEASED_DPI / 0.0254))
    if not (head.startswith(_PNG) and b"Software\0Matplotlib" in head and resolution in head):
        return None
    width, height = (pixels / _RELEASED_DPI for pixels in struct.unpack(">II", head[16:24]))
    is_usual = (width, height) == (6.4, 4.8)  # Matplotlib's default
    fits = any(abs(width - inches) < 0.01 for inches in widths)
    return (width, height) if fits and not is_usual and b" by ofdmsim" not in head else None


def _picture(name: str, *released_inches: float) -> Kind:
    return Kind(name, partial(_is_picture, name=name, released_inches=released_inches))


RESULT = Kind("a result", partial(_is_hdf5, form=result_file.FORMAT))
RECEIVED = Kind("an output of `receive`", partial(_is_hdf5, form=result_file.FORMAT, detected=True))
FRAMES = Kind("a frames file", partial(_is_hdf5, form=frames_file.FORMAT))
EXPORT = Kind("an export", _is_export)
DECODED = Kind(
    "a table of frames",
    partial(
        _starts, pattern=rb"start_sample,snr_db,cfo_hz,doppler_hz,crc_ok,bytes,payload(,user)?\n"
    ),
)
PACKETS = Kind(
    "a capture", lambda path: _head(path)[16:20] == PCAP_SNAP_LENGTH.to_bytes(4, "little")
)
CHANNELS = Kind("a channel file", _is_channels)
MARGINS = Kind(
    "a table of margins",
    partial(_starts, pattern=rb"\| Table \| FRC \| Rx \| Channel \||table,.*,margin_db_high\r\n"),
)
PLOT = _picture("a plot of results", 5.4, 8.6, 12.9, 6.4, 12.8, 19.2)
CHANNEL_PICTURE = _picture("a picture of a channel", 13)
RECORDING_PICTURE = _picture("a picture of a recording", 12.5)
MARGINS_PICTURE = _picture("a picture of margins", 9)
