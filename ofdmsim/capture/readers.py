"""From what a user names to a recording: raw samples, WAV, arrays and text (docs/recordings.md).

A file's kind is told from its content, and nothing in it is ever executed. Its name may add the
datatype, the rate and the frequency. SigMF has a module of its own.
"""

import csv
import io
import math
import re
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from ofdmsim.capture.recording import (
    Capture,
    Dataset,
    Encoding,
    Recording,
    note,
    reading_from,
    signed,
    standard_name,
)
from ofdmsim.capture.sigmf import is_sigmf, read_sigmf
from ofdmsim.channel.files.channel_file import blaming
from ofdmsim.channel.files.containers import (
    Contents,
    Stored,
    contents_of,
    is_complex,
    joined,
    read_whole,
)
from ofdmsim.errors import InputError, SettingError, suggestion
from ofdmsim.numerics.arrays import Array
from ofdmsim.scenario.documents import decoded


@dataclass(frozen=True)
class Stream:
    """What a file of one capture holds, before its name and the flags are applied."""

    count: int
    channels: int
    read: Callable[[int, int], Array]  # as a `Capture`'s
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    time: float | None = None
    eight_bits: bool = False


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
    named = _read_name(path)
    with reading_from(path):
        stream = _read(path, datatype, channels, variable)
    if sample_rate_hz is None:
        sample_rate_hz = stream.sample_rate_hz or named.sample_rate_hz
        if not sample_rate_hz:
            raise InputError(f"{path}: states no sample rate; give it, as in --sample-rate-hz 20e6")
    frequency_hz, time = stream.frequency_hz or named.frequency_hz, stream.time or named.time
    captures = (Capture(0, stream.count, stream.read, frequency_hz, time),)
    return Recording(str(path), sample_rate_hz, stream.channels, captures, stream.eight_bits)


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


def _read(path: Path, datatype: str | None, channels: int | None, variable: str | None) -> Stream:
    kind = "raw" if path.suffix == ".sigmf-data" else _kind_of(path)
    if variable and kind not in ("array", "text"):
        raise InputError(f"{path}: has no named arrays or columns; remove --variable")
    if kind != "raw" and (datatype or channels):
        note(f"{path}: is read by its content, as {kind}; --datatype and --channels are not used")
    if kind == "array":
        return _read_arrays(path, variable)
    if kind == "WAV":
        return _read_wav(path)
    if kind == "text":
        return _read_text(path, variable)
    if not (datatype := datatype or _read_name(path).datatype):
        raise InputError(
            f"{path}: is not SigMF, WAV, an array or text, so it needs --datatype and "
            "--sample-rate-hz, as in --datatype ci16_le --sample-rate-hz 20e6"
        )
    if channels is not None and channels < 1:
        raise InputError(f"{path}: needs at least one channel, got {channels}")
    encoding = Encoding.named(datatype.lower(), channels or 1, str(path))
    dataset = Dataset.of_file(path)
    count, read = encoding.count(dataset.size, dataset.name), encoding.reader(dataset, 0)
    return Stream(count, encoding.channels, read, eight_bits=encoding.component.itemsize == 1)


# ---- What a file is. Raw samples have no signature, and may begin with any bytes.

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


def _kind_of(path: Path) -> Literal["WAV", "array", "text", "raw"]:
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


# ---- What the usual tools say in a file's name

_GQRX = re.compile(r"gqrx_(\d{8}_\d{6})_(\d+)_(\d+)_fc")
_RTL_433 = re.compile(r"_(\d+\.?\d*)M_(\d+\.?\d*)k(?:_|$)")
_URH = re.compile(r"-\d{8}_\d{6}-(.+)")  # Universal Radio Hacker writes 2.4 as 2_4 from there on
# A few digits ahead of a number may be its whole part, as in 30_72Msps, or something else.
_WITH_UNIT = r"((?<!\d)\d{{1,4}}[-_,p])?(?<![\d.])(?<![a-oq-z])(\d+\.?\d*)([kmg]?){}(?![a-z])"
_FACTORS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# Universal Radio Hacker counts the bits of I and Q together.
_ENDINGS = {"complex": "cf32", "complex16s": "ci8", "complex16u": "cu8", "complex32s": "ci16"}


@dataclass(frozen=True)
class Named:
    datatype: str | None = None
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    time: float | None = None


def _read_name(path: Path) -> Named:
    ending = path.suffix.lower().removeprefix(".")
    datatype = standard_name(_ENDINGS.get(ending, ending))
    if gqrx := _GQRX.search(path.stem):
        time = _seconds_of(gqrx[1], "%Y%m%d_%H%M%S")
        return Named("cf32_le", float(gqrx[3]), float(gqrx[2]), time)
    if rtl := _RTL_433.search(path.stem):
        return Named(datatype, 1e3 * float(rtl[2]), 1e6 * float(rtl[1]))
    stem = path.stem
    if (urh := _URH.search(stem)) and "-" in urh[1]:
        stem = re.sub(r"(?<=\d)[_,](?=\d)", ".", urh[1])
    return Named(datatype, _quantity(stem, "sps"), _quantity(stem, "hz"))


def _seconds_of(stamp: str, form: str) -> float | None:
    """Since 1970, of a time in UTC."""
    try:
        return datetime.strptime(stamp, form).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def _quantity(stem: str, unit: str) -> float | None:
    """The largest, since a bandwidth may stand beside the frequency. None if any is in doubt."""
    found = re.findall(_WITH_UNIT.format(unit), stem.lower())
    if not found or any(ahead for ahead, _, _ in found):
        return None
    return max(float(number) * _FACTORS[prefix] for _, number, prefix in found)


# ---- WAV and RF64, whose channels are I and Q in turn

_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_UNSTATED, _LONGEST_HEADER = 2**32 - 1, 2**20


def _read_wav(path: Path) -> Stream:
    """libsndfile reads the header and converts the samples, but is not left to find their end.

    It trusts the stated size, which is stale if a recorder was stopped, and wraps at 4 GB.
    """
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
    time = _seconds_of(" ".join(map(str, (year, month, *rest))), "%Y %m %d %H %M %S")
    if time is None:  # another program's chunk of that name
        return None, None
    return float(frequency_hz) or None, time + milliseconds / 1e3


# ---- An array of a .npy, .npz, .mat or HDF5 file

MOST_CHANNELS = 256
_SHORTEST = 64  # among several arrays, a shorter one is not taken for the samples
_RATES = ("sample_rate_hz", "sample_rate", "samplerate", "samp_rate", "rate_hz", "fs")
_FREQUENCIES = ("frequency_hz", "centre_hz", "center_freq", "centerfrequency", "fc")
_WANTED = "complex samples, or I and Q in columns of their own"


def _read_arrays(path: Path, variable: str | None) -> Stream:
    @contextmanager
    def as_input_error() -> Iterator[None]:
        """The readers of channel files raise `SettingError`, but a recording is no scenario key."""
        try:
            with blaming(path):
                yield
        except SettingError as error:
            raise InputError(error.message) from None

    with as_input_error():
        contents = contents_of(path)
        stream = _choose_array(contents, variable)
        stated = _scalar(contents, _RATES), _scalar(contents, _FREQUENCIES)
    return Stream(stream.count, stream.channels, as_input_error()(stream.read), *stated)


def _stream_of(array: Stored) -> Stream | None:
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


def _choose_array(contents: Contents, variable: str | None) -> Stream:
    if variable is not None and variable not in contents:
        raise SettingError(f"has no array '{variable}'; {suggestion(variable, contents)}")
    if name := variable or (next(iter(contents)) if len(contents) == 1 else None):
        if stream := _stream_of(array := contents[name]()):
            return stream
        if 0 in array.shape:
            raise SettingError(f"holds no samples: '{name}' is empty")
        kind = "" if is_complex(array) else "real-valued, "
        raise SettingError(f"'{name}' is {kind}of the shape {array.shape}; expected {_WANTED}")
    candidates = {}
    for name, opener in contents.items():
        with suppress(SettingError):  # text, structures and objects
            if (stream := _stream_of(opener())) and stream.count >= _SHORTEST:
                candidates[name] = stream
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    names = ", ".join(map(repr, list(candidates or contents)[:8])) or "nothing"
    if candidates:
        raise SettingError(f"any of {names} could be the samples; choose one with --variable")
    raise SettingError(f"holds {names}, but no array of {_WANTED}")


def _scalar(contents: Contents, names: tuple[str, ...]) -> float | None:
    """The first finite scalar that is stored under one of these names."""
    for opener in (opener for name, opener in contents.items() if name.lower() in names):
        with suppress(SettingError):
            if np.prod((array := opener()).shape) == 1:
                value = float(np.real(read_whole(array)).item())
                if np.isfinite(value):
                    return value
    return None


# ---- A table of text

MOST_BYTES = 256_000_000
_GLANCED_LINES, _GLANCED_CHARACTERS = 200, 4096  # those that show the layout, and how much of each
_DELIMITERS = ";\t|, "
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\xa0\u202f", "--  ", "()[]")
_REAL = r"(?:(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:e[-+]?\d+)?)"
_NUMBER = re.compile(rf"[-+]?{_REAL}(?:[ij]| ?(?:[-+]|\+ ?-) ?{_REAL}[ij])?", re.I)
_MISSING = re.compile(r"|#?n/?a|nan|null|none|[-+]?inf|#.*[!?]", re.I)
_I = re.compile(r"(?<![a-z])(?:i|re|real|in.?phase)(?![a-z])", re.I)
_Q = re.compile(r"(?<![a-z])(?:q|im|imag|imaginary|quadrature)(?![a-z])", re.I)
_TIME = re.compile(r"(?:t|time|timestamp|index|idx)(?![a-z])", re.I)

Row = tuple[int, list[str]]  # its line's number, and its cells


@dataclass(frozen=True)
class _Layout:
    first: int  # the index of the first row of samples
    width: int
    numeric: list[int]  # the columns that hold numbers, but for `counting`
    headings: list[str]  # of each column, or none
    counting: list[int]  # the columns that count rows or time


def _read_text(path: Path, variable: str | None) -> Stream:
    """`variable` lists columns, by heading or number. A very wide table has time along its rows."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path}: is {size / 1e6:.0f} MB of text, and the limit is {MOST_BYTES / 1e6:.0f}; "
            "save the samples as .npy, WAV or SigMF"
        )
    text = decoded(path.read_bytes(), path)
    # Brackets around one real number are a spreadsheet's minus sign; around more, they only group.
    marks = ".," if re.search(r"\)[;\t]|[;\t]\(", text) else "."
    text = re.sub(rf"\((\d+(?:[{marks}]\d+)?)\)", r"-\1", text).translate(_PLAIN)
    rows = _rows(path, text, _delimiter(text))
    glance = list(islice(rows, _GLANCED_LINES))
    layout = _layout(path, [cells for _, cells in glance])
    columns = _named_columns(path, layout, variable) if variable else _default_columns(path, layout)
    numbers = _numbers(path, chain(glance[layout.first :], rows), columns, layout.width)
    values: Array = np.fromiter(numbers, np.complex64).reshape(-1, len(columns))
    values = values if values.imag.any() else values.real
    # Integers with a mark at each thousand read as fractions, of which none is below 1.
    sizes = abs(values.real)
    fractions = sizes[sizes % 1 != 0]
    if 0 < fractions.size < 0.9 * sizes.size and fractions.min() > 1 and 99 < sizes.max() < 1000:
        raise InputError(
            f"{path}: {fractions[0]:.3f} among whole numbers may be {1000 * fractions[0]:.0f}; "
            "save it without thousands separators"
        )
    if np.isrealobj(values) and 1 in values.shape and values.size > 2:
        if layout.counting or variable:
            raise InputError(f"{path}: one real column is not I and Q; name both with --variable")
        if len(columns) == 1:
            note(f"{path}: its one column is read as I and Q in turn")
        values = values.ravel()[: values.size // 2 * 2].reshape(-1, 2)
    if stream := _stream_of(values):
        return stream
    raise InputError(
        f"{path}: has {len(columns)} column(s) of numbers; name those of I and Q, by their "
        "headings or numbers, as in --variable 2,3"
    )


def _lines(text: str) -> Iterator[str]:
    return (line[1].strip(" ") for line in re.finditer(r"([^\r\n]*)(?:\r\n?|\n|$)", text))


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """That which makes most of the text numbers. `csv.Sniffer` would split at decimal commas."""
    lines = [line[:_GLANCED_CHARACTERS] for line in islice(_lines(text), _GLANCED_LINES) if line]
    lines = lines[len(lines) // 2 :]
    # Two integers do not look like -0,5 or 1,05, so there the comma is a decimal mark.
    is_decimal = all(line.count(",") < 2 and "." not in line for line in lines) and any(
        re.search(r"-0,|,0\d", line) for line in lines
    )

    def merit(delimiter: str) -> tuple[int, int]:
        cells = (cell.strip() for line in lines for cell in next(_cells([line], delimiter)))
        numbers = list(filter(_is_number, cells))
        return len("".join(numbers).replace(",", "")), len(numbers)

    return max(_DELIMITERS.replace(",", "" if is_decimal else ","), key=merit)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Without blank lines. A row of empty cells between others may have been a sample."""
    line, empty, begun = 0, 0, False
    try:
        for line, cells in enumerate(_cells(_lines(text), delimiter), 1):
            if not "".join(cells).strip():
                empty = empty or (line if begun and len(cells) > 1 else 0)
                continue
            if empty > 0:
                note(f"{path}:{empty}: rows without any value are skipped, and this is the first")
                empty = -1
            begun = begun or _is_number(cells[0])
            yield line, cells
    except csv.Error:
        raise InputError(f"{path}:{line + 1}: is not a row of a table") from None


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _layout(path: Path, rows: list[list[str]]) -> _Layout:
    """The later rows show the columns. Titles, headings and units may precede the samples."""
    later = [row for row in rows[len(rows) // 2 :] if any(map(_is_number, row))]
    if not later:
        raise InputError(f"{path}: is text without samples; name the recording of I and Q")
    width = Counter(map(len, later)).most_common(1)[0][0]
    later = [row for row in later if len(row) == width]
    numeric = [c for c in range(width) if 2 * sum(_is_number(r[c]) for r in later) >= len(later)]
    has_fractions = any(re.search("[.,ij]", row[c]) for row in later for c in numeric)

    def holds_samples(row: list[str]) -> bool:
        """Even with a fault, which is reported later."""
        labels = [cell for cell in row if cell]
        if labels == [str(n) for n in range(len(labels))] and (has_fractions or not row[0]):
            return False  # the headings that pandas makes up
        cells = [row[column].strip() for column in numeric if column < len(row)]
        fits = all(_is_number(cell) or _MISSING.fullmatch(cell) for cell in cells)
        return len(cells) == len(numeric) and any(cells) and (fits or _is_number(row[0]))

    first = next((index for index, row in enumerate(rows) if holds_samples(row)), 0)
    above = [(i, _as_headings(row, width)) for i, row in enumerate(rows[:first])]
    above = [(i, row) for i, row in above if row]
    naming = [(i, row) for i, row in above if any(map(_I.search, row)) and any(map(_Q.search, row))]
    at, headings = (naming or above or [(first, [])])[-1]
    if naming:  # below the headings, any row with a number is one of samples
        first = next((i for i in range(at + 1, first) if any(map(_is_number, rows[i]))), first)

    def counts(column: int) -> bool:
        values = [_cell_number(row[column]).real for row in later if _is_number(row[column])]
        rises = len(values) > 8 and all(a < b for a, b in pairwise(values))
        return rises or bool(headings and _TIME.match(headings[column]))

    kept = [column for column in numeric if not counts(column)]
    return _Layout(first, width, kept, headings, sorted({*numeric} - {*kept}))


def _as_headings(row: list[str], width: int) -> list[str]:
    """None if they do not fit the columns."""
    cells = [cell.strip("#% ") for cell in row[row[0] in ("#", "%") :]]
    return cells + [""] * (width - len(cells)) if len(cells) in (width, width - 1) else []


def _named_columns(path: Path, layout: _Layout, variable: str) -> list[int]:
    numbers = {str(column + 1): column for column in range(layout.width)}
    known = numbers | {heading: column for column, heading in enumerate(layout.headings) if heading}
    names = [name.translate(_PLAIN).strip() for name in variable.split(",")]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{path}: has no column '{unknown[0]}'; {suggestion(unknown[0], known)}")
    return [known[name] for name in names]


def _default_columns(path: Path, layout: _Layout) -> list[int]:
    """Each antenna's I and Q if the headings name them; otherwise all the samples' columns."""
    headings, columns = layout.headings, layout.numeric
    named = [(c, heading) for c, heading in enumerate(headings) if c not in layout.counting]
    real, imaginary = (
        [column for column, heading in named if own.search(heading) and not other.search(heading)]
        for own, other in ((_I, _Q), (_Q, _I))
    )
    if len(real) != len(imaginary) or not (real or columns):
        raise InputError(
            f"{path}: has {len(real)} column(s) headed as I, and {len(imaginary)} as Q; name the "
            "samples' columns, as in --variable 2,3"
        )
    if real:
        return [column for pair in zip(real, imaginary, strict=True) for column in pair]
    if len(columns) > 1 and headings and not all(headings[c].isdigit() for c in columns):
        listed = ", ".join(f"'{headings[column]}'" for column in columns)
        note(f"{path}: no headings name I and Q, so it takes {listed}; or choose with --variable")
    return columns


def _numbers(path: Path, rows: Iterator[Row], columns: list[int], width: int) -> Iterator[complex]:
    needed = max(columns) + 1
    for line, cells in rows:
        if cells[0].startswith(("# ", "%")):
            continue
        if len(cells) < needed and next(rows, None) is None:
            note(f"{path}:{line}: the last row is incomplete, and is left out")
            return
        if len(cells) < needed or any(cells[width:]):
            raise InputError(f"{path}:{line}: has {len(cells)} value(s), and other rows {width}")
        for column in columns:
            if not abs(value := _cell_number(cells[column])) < 1e38:
                cell = cells[column].strip()
                fault = f"'{cell[:30]}' is not a number" if cell else "a value is missing"
                raise InputError(f"{path}:{line}: {fault} in column {column + 1}; write 0 if lost")
            yield value


def _cell_number(cell: str) -> complex:
    """NaN if it is none."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        plain = cell.lower().replace(",", ".").replace(" ", "").replace("+-", "-").replace("i", "j")
        return complex(plain) if _is_number(cell) else math.nan
