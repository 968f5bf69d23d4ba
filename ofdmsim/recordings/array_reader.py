"""Samples in an array of a `.npy`, `.npz`, `.mat` or HDF5 file. Only numbers are read."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.channel.files.channel_file import blaming
from ofdmsim.channel.files.containers import contents_of
from ofdmsim.channel.files.stored import Contents, Stored, is_complex, joined, read_whole
from ofdmsim.errors import InputError, SettingError, suggestion
from ofdmsim.recordings.encoding import signed
from ofdmsim.recordings.stream import Stream

MOST_CHANNELS = 256
_SHORTEST = 64  # among several arrays, a shorter one is not taken for the samples
_RATES = ("sample_rate_hz", "sample_rate", "samplerate", "samp_rate", "rate_hz", "fs")
_FREQUENCIES = ("frequency_hz", "centre_hz", "center_freq", "centerfrequency", "fc")
_WANTED = "complex samples, or I and Q in columns of their own"


def read_arrays(path: Path, variable: str | None) -> Stream:
    with _as_input_error(path):
        contents = contents_of(path)
        stream = _choose(contents, variable)
        rate_hz, frequency_hz = _number(contents, _RATES), _number(contents, _FREQUENCIES)

    def read(first: int, count: int) -> Array:
        with _as_input_error(path):
            return stream.read(first, count)

    return replace(stream, read=read, sample_rate_hz=rate_hz, frequency_hz=frequency_hz)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    """The readers of channel files raise `SettingError`, but a recording is no scenario key."""
    try:
        with blaming(path):
            yield
    except SettingError as error:
        raise InputError(error.message) from None


def stream_of(array: Stored) -> Stream | None:
    """Its longest axis is time. One more may count the channels, or their I and Q in turn."""
    shape = array.shape
    if not shape or 0 in shape or sum(length > 1 for length in shape) > 2:
        return None
    time, width = int(np.argmax(shape)), int(np.prod(shape)) // max(shape)
    complex_valued = is_complex(array)
    if width > MOST_CHANNELS or (width % 2 and not complex_valued):
        return None

    def read(first: int, count: int) -> Array:
        index = [slice(None)] * len(shape)
        index[time] = slice(first, first + count)
        rows = np.moveaxis(array[tuple(index)], time, -1).reshape(width, count)
        return rows if complex_valued else joined(signed(rows[::2]), signed(rows[1::2]))

    return Stream(shape[time], width if complex_valued else width // 2, read)


def _choose(contents: Contents, variable: str | None) -> Stream:
    if variable is not None and variable not in contents:
        raise SettingError(f"has no array '{variable}'; {suggestion(variable, contents)}")
    if name := variable or (next(iter(contents)) if len(contents) == 1 else None):
        if stream := stream_of(array := contents[name]()):
            return stream
        if 0 in array.shape:
            raise SettingError(f"holds no samples: '{name}' is empty")
        kind = "" if is_complex(array) else "real-valued, "
        raise SettingError(f"'{name}' is {kind}of the shape {array.shape}; expected {_WANTED}")
    candidates = {}
    for name, opener in contents.items():
        with suppress(SettingError):  # text, structures and objects
            if (stream := stream_of(opener())) and stream.count >= _SHORTEST:
                candidates[name] = stream
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    names = ", ".join(map(repr, list(candidates or contents)[:8])) or "nothing"
    if candidates:
        raise SettingError(f"any of {names} could be the samples; choose one with --variable")
    raise SettingError(f"holds {names}, but no array of {_WANTED}")


def _number(contents: Contents, names: tuple[str, ...]) -> float | None:
    """The first finite scalar that is stored under one of these names."""
    for opener in (opener for name, opener in contents.items() if name.lower() in names):
        with suppress(SettingError):
            if np.prod((array := opener()).shape) == 1:
                value = float(np.real(read_whole(array)).item())
                if np.isfinite(value):
                    return value
    return None
