"""From what a user names to a recording."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError, writing_to
from ofdmsim.recordings.array_reader import read_arrays
from ofdmsim.recordings.dataset import Dataset
from ofdmsim.recordings.encoding import Encoding, note
from ofdmsim.recordings.file_kinds import kind_of
from ofdmsim.recordings.file_names import read_name
from ofdmsim.recordings.recording import Capture, Recording
from ofdmsim.recordings.sigmf_reader import is_sigmf, read_sigmf
from ofdmsim.recordings.stream import Stream
from ofdmsim.recordings.text_reader import read_text
from ofdmsim.recordings.wav_reader import read_wav


def open_recording(
    source: str | Path | Array,
    datatype: str | None = None,
    sample_rate_hz: float | None = None,
    channels: int | None = None,
    variable: str | None = None,
) -> Recording:
    """A file (docs/recordings.md), or an array (sample,) or (channel, sample).

    A rate that is given overrides the file's own, and that overrides the one in its name.
    """
    if not isinstance(source, str | Path):
        return _in_memory(np.asarray(source), sample_rate_hz)
    path = Path(source)
    if is_sigmf(path) and not (datatype and path.is_file() and path.suffix == ".sigmf-data"):
        if datatype or channels or variable:
            raise InputError(
                f"{path}: its metadata give the datatype and the channels; remove those flags, "
                "or name the .sigmf-data file to read it as raw samples"
            )
        return read_sigmf(path, sample_rate_hz)
    if not path.is_file():
        raise InputError(f"{path}: {'is not a regular file' if path.exists() else 'no such file'}")
    named = read_name(path)
    try:
        with writing_to(None):
            stream = _read(path, datatype, channels, variable)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if sample_rate_hz is None:
        sample_rate_hz = stream.sample_rate_hz or named.sample_rate_hz
        if not sample_rate_hz:
            raise InputError(f"{path}: states no sample rate; give it, as in --sample-rate-hz 20e6")
    frequency_hz, time = stream.frequency_hz or named.frequency_hz, stream.time or named.time
    captures = (Capture(0, stream.count, stream.read, frequency_hz, time),)
    return Recording(str(path), sample_rate_hz, stream.channels, captures, stream.eight_bits)


def as_meant(
    recording: Recording, swap_iq: bool, centre_hz: float | None, carrier_hz: float | None
) -> Recording:
    """Apply --swap-iq and --centre-hz.

    Within the recorded band, `centre_hz` is the signal's offset from the middle. Beyond it, it is
    the frequency that the radio was tuned to.
    """
    recording = replace(recording, swapped=swap_iq)
    if centre_hz is None:
        return recording
    if abs(centre_hz) < recording.sample_rate_hz / 2:
        return replace(recording, signal_hz=centre_hz)
    if not (carrier_hz and 0 < centre_hz < math.inf):
        raise InputError(
            f"--centre-hz {centre_hz:g}: lies outside the recorded band of "
            f"±{recording.sample_rate_hz / 2:g} Hz; give the signal's offset from its middle, or "
            "the frequency that the radio was tuned to together with ofdm.carrier_hz"
        )
    return recording.tuned_to(centre_hz)


def _read(path: Path, datatype: str | None, channels: int | None, variable: str | None) -> Stream:
    kind = "raw" if path.suffix == ".sigmf-data" else kind_of(path)
    if variable and kind not in ("array", "text"):
        raise InputError(f"{path}: has no named arrays or columns; remove --variable")
    if kind != "raw" and (datatype or channels):
        note(f"{path}: is read by its content, as {kind}; --datatype and --channels are not used")
    if kind == "array":
        return read_arrays(path, variable)
    if kind == "WAV":
        return read_wav(path)
    if kind == "text":
        return read_text(path, variable)
    if not (datatype := datatype or read_name(path).datatype):
        raise InputError(
            f"{path}: is not SigMF, WAV, an array or text, so it needs --datatype and "
            "--sample-rate-hz, as in --datatype ci16_le --sample-rate-hz 20e6"
        )
    if channels is not None and channels < 1:
        raise InputError(f"{path}: needs at least one channel, got {channels}")
    encoding = Encoding.named(datatype.lower(), channels or 1, str(path))
    return Stream.of_bytes(Dataset.of_file(path), encoding)


def _in_memory(samples: Array, sample_rate_hz: float | None) -> Recording:
    name, rows = "the array", np.atleast_2d(samples)
    if not np.iscomplexobj(samples):
        raise InputError(f"{name}: is real-valued; decoding needs complex samples (I and Q)")
    if rows.ndim > 2 or len(rows) > rows.shape[1] > 0:
        raise InputError(f"{name}: has shape {samples.shape}; expected (channel, sample)")
    if not rows.size:
        raise InputError(f"{name}: holds no samples")
    if sample_rate_hz is None:
        raise InputError(f"{name}: needs sample_rate_hz")
    capture = Capture(0, rows.shape[1], lambda first, count: rows[:, first : first + count])
    return Recording(name, sample_rate_hz, len(rows), (capture,))
