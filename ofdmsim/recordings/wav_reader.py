"""WAV and RF64 files, whose channels are I and Q in turn.

libsndfile reads the header and converts the samples. It is not left to find their end: it trusts
the stated size, which is stale if a recorder was stopped, and wraps at 4 GB.
"""

import io
import re
import struct
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError
from ofdmsim.recordings.dataset import Dataset
from ofdmsim.recordings.encoding import note
from ofdmsim.recordings.file_names import seconds_of
from ofdmsim.recordings.stream import Stream

_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_UNSTATED, _LONGEST_HEADER = 2**32 - 1, 2**20


def read_wav(path: Path) -> Stream:
    import soundfile

    try:
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as wav:
            offset, frames, subtype = file.raw.tell(), wav.frames, wav.subtype
            channels, rate_hz = wav.channels, wav.samplerate
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path}: is a damaged or unusual WAV file ({error.error_string.rstrip('.')}); "
            "save it again as WAV or RF64, of integers or floats"
        ) from None
    if channels % 2:
        raise InputError(f"{path}: has {channels} channel(s); decoding needs I and Q, in pairs")
    if subtype not in _BYTES:
        raise InputError(f"{path}: is compressed ({subtype}); save it as integers or floats")
    dataset, step = Dataset.of_file(path), channels * _BYTES[subtype]
    header, held = dataset.read(0, min(offset, _LONGEST_HEADER)), dataset.size - offset
    if held < (stated := int.from_bytes(header[-4:], "little")) != _UNSTATED:
        note(f"{path}: is truncated: it holds {held} of the {stated} bytes that its header states")
    if not _begins_metadata(dataset, offset + frames * step):
        frames = held // step
    full_scale = 2.0 ** (8 * _BYTES[subtype] - 1) if subtype.startswith("PCM") else 1.0

    def read(first: int, count: int) -> Array:
        data = io.BytesIO(dataset.read(offset + first * step, count * step))
        form = {"samplerate": rate_hz, "channels": channels, "subtype": subtype, "endian": "LITTLE"}
        parts, _ = soundfile.read(data, dtype="float32", format="RAW", **form)
        return np.asarray((parts * full_scale).view(np.complex64).T)

    return Stream(frames, channels // 2, read, rate_hz, *_tuning(header), subtype == "PCM_U8")


def _begins_metadata(dataset: Dataset, start: int) -> bool:
    """Whether a chunk or a tag follows there, and not more samples."""
    left = dataset.size - start
    heading = dataset.read(start, min(left, 8))
    fits = int.from_bytes(heading[4:], "little") <= min(left, _LONGEST_HEADER * 16)
    return heading.startswith(b"ID3") or (fits and bool(re.match(rb"[A-Za-z_][\w ]{3}", heading)))


def _tuning(header: bytes) -> tuple[float | None, float | None]:
    """The frequency and time in SpectraVue's chunk, which SDR# and HDSDR write too."""
    if not (chunk := re.search(rb"auxi.{4}(.{36})", header, re.S)):
        return None, None
    year, month, _, *rest, milliseconds, frequency_hz = struct.unpack("<8H16xI", chunk[1])
    time = seconds_of(" ".join(map(str, (year, month, *rest))), "%Y %m %d %H %M %S")
    if time is None:  # another program's chunk of that name
        return None, None
    return float(frequency_hz) or None, time + milliseconds / 1e3
