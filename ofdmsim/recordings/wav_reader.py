"""WAV and RF64 files, whose channels are I and Q in turn.

`scipy.io.wavfile` reads 24-bit files only whole, and none that a recorder left unfinished.
"""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.errors import InputError
from ofdmsim.recordings.dataset import Dataset
from ofdmsim.recordings.encoding import THREE_BYTES, Encoding, note
from ofdmsim.recordings.file_names import seconds_of
from ofdmsim.recordings.stream import Stream

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_COMPONENTS = {  # by format tag and size in bytes
    (_PCM, 1): "u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): THREE_BYTES,
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
_UNSTATED, _MOST_CHUNKS, _KEPT_BYTES = 2**32 - 1, 1000, 64


def read_wav(path: Path) -> Stream:
    chunks, offset, stated = _chunks(path)
    if len(form := chunks.get(b"fmt ", b"")) < 16:
        raise InputError(f"{path}: is a damaged WAV file: no format comes ahead of its samples")
    tag, channels, rate_hz, _, frame_bytes, _ = struct.unpack_from("<HHIIHH", form)
    tag = int.from_bytes(form[24:26], "little") if tag == _EXTENSIBLE else tag
    if channels % 2 or not channels:
        raise InputError(f"{path}: has {channels} channel(s); decoding needs I and Q, in pairs")
    if (component := _COMPONENTS.get((tag, frame_bytes // channels))) is None:
        raise InputError(f"{path}: is compressed (WAV format {tag}); save it as integers or floats")
    if stated == _UNSTATED and len(sizes := chunks.get(b"ds64", b"")) >= 16:
        stated = int.from_bytes(sizes[8:16], "little")
    size = path.stat().st_size - offset
    if size < stated != _UNSTATED:
        note(f"{path}: is truncated: it holds {size} of the {stated} bytes that its header states")
    elif stated not in (0, _UNSTATED) and size - stated < 2**32:  # else the 32-bit size wrapped
        size = stated
    encoding = Encoding(np.dtype(component), channels // 2)  # type: ignore[call-overload]
    stream = Stream.of_bytes(Dataset(str(path), path, offset, size), encoding)
    return _with_tuning(replace(stream, sample_rate_hz=rate_hz or None), chunks.get(b"auxi", b""))


def _chunks(path: Path) -> tuple[dict[bytes, bytes], int, int]:
    """The first bytes of each chunk before the data, then the data's offset and stated size."""
    chunks: dict[bytes, bytes] = {}
    with path.open("rb") as file:
        file.seek(12)
        for _ in range(_MOST_CHUNKS):
            if len(heading := file.read(8)) < 8:
                break
            name, size, start = heading[:4], int.from_bytes(heading[4:], "little"), file.tell()
            if name == b"data":
                return chunks, start, size
            chunks[name] = file.read(min(size, _KEPT_BYTES))
            file.seek(start + size + size % 2)
    raise InputError(f"{path}: is a truncated or damaged WAV file: it has no data chunk")


def _with_tuning(stream: Stream, auxiliary: bytes) -> Stream:
    """SpectraVue's chunk, which SDR# and HDSDR write too: two times, then the frequency."""
    if len(auxiliary) < 36:
        return stream
    year, month, _, *rest, milliseconds = struct.unpack_from("<8H", auxiliary)
    time = seconds_of(" ".join(map(str, (year, month, *rest))), "%Y %m %d %H %M %S")
    if time is None:  # another program's chunk of that name
        return stream
    frequency_hz = float(int.from_bytes(auxiliary[32:36], "little")) or None
    return replace(stream, frequency_hz=frequency_hz, time=time + milliseconds / 1e3)
