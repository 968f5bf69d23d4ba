"""What a file is, by its content. Raw samples have no signature, and may begin with any bytes."""

import re
import zlib
from pathlib import Path
from typing import Literal

from ofdmsim.errors import InputError

Kind = Literal["WAV", "array", "text", "raw"]
_GLANCE = 4096
_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNPACK, _CONVERT = "unpack it first", "convert it to WAV or SigMF"
_NO_SAMPLES = "name the recording of I and Q"
_OTHERS = {
    rb"\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]..(JFIF|Exif)|GIF8[79]a": ("a picture", _NO_SAMPLES),
    rb"%PDF-": ("a PDF document", _NO_SAMPLES),
    rb"\x7fELF[\x01\x02]{2}": ("a program", _NO_SAMPLES),
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1\x02\0|\n\r\r\n.{4}M<": ("a packet capture", _NO_SAMPLES),
    rb"\xfd7zXZ\0|BZh\d1AY&SY|\x28\xb5\x2f\xfd|7z\xbc\xaf\x27|Rar!\x1a": ("compressed", _UNPACK),
    rb".{257}ustar": ("a tar archive", f"{_UNPACK}, or end a SigMF archive's name in .sigmf"),
    rb"fLaC[\0\x80]|OggS\0|ID3[\x02-\x04]\0|FORM.{4}AIF|riff\x2e\x91": ("audio", _CONVERT),
    rb"RIF[FX].{4}[A-Z ]{4}": ("a RIFF file, but no little-endian WAV", _CONVERT),
    rb"BLUE(EEEI|IEEE)": ("a MIDAS BLUE file", _CONVERT),
    rb"TDSm.{4}[\x68\x69]\x12": ("a TDMS file", _CONVERT),
}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19\x1b-\x1f\x7f]")


def kind_of(path: Path) -> Kind:
    """Refuses a file of a kind that holds no samples which can be read."""
    with path.open("rb") as file:
        head = file.read(_GLANCE)
        file.seek(max(0, path.stat().st_size - 1))
        last = file.read(1)
    if not head:
        raise InputError(f"{path}: holds no samples, as it is empty")
    if re.match(rb"(RIFF|RF64|BW64).{4}WAVE", head, re.S):
        return "WAV"
    is_matlab = head.startswith(b"MATLAB") and head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")
    if is_matlab or head.startswith((b"\x93NUMPY", b"PK\x03\x04", _HDF5, b"MATLAB 7.3")):
        return "array"
    if last == b"." and re.match(rb"\x80([\x02\x03][c}\](]|[\x04\x05]\x95.{4}\0{4})", head, re.S):
        raise InputError(
            f"{path}: is a pickle, which is never loaded, as it could run code; save the samples "
            "with numpy.save"
        )
    other = next((said for mark, said in _OTHERS.items() if re.match(mark, head, re.S)), None)
    if _is_gzip(head):
        other = "compressed", _UNPACK
    if path.suffix == ".sdriq":
        other = "an SDRangel file", _CONVERT
    if other:
        raise InputError(f"{path}: is {other[0]}; {other[1]}")
    return "text" if _is_text(head) else "raw"


def _is_gzip(head: bytes) -> bool:
    try:
        return head.startswith(b"\x1f\x8b\x08") and bool(zlib.decompressobj(31).decompress(head, 1))
    except zlib.error:
        return False


def _is_text(head: bytes) -> bool:
    """Mostly ASCII, without the control codes that any binary samples have."""
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        head = head.decode("utf-16", "replace").encode()
    return not _CONTROL.search(head) and 2 * sum(byte < 0x78 for byte in head) > len(head) > 3
