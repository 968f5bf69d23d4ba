"""SigMF pairs, archives and collections, read and written a stretch at a time.

Only the metadata that decoding uses are checked, since real tools bend the rest. The `sigmf`
package serves only for writing: it would unpack a compressed archive into memory.
"""

import hashlib
import json
import lzma
import math
import re
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ofdmsim.capture.recording import Capture, Dataset, Encoding, Recording, note, reading_from
from ofdmsim.errors import InputError, writing_to
from ofdmsim.numerics.arrays import Array, ComplexArray
from ofdmsim.results.outputs import Kind, replacing
from ofdmsim.version import __version__

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_SAME_TUNING = 1e-8  # the share by which two synthesisers' stated frequencies may differ
_UNPACKING = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)
MOST_BYTES, MOST_VALUES = 10**9, 5_000_000  # of the metadata
_HASHED_AT_ONCE = 2**22


def names_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, *ARCHIVES))


def is_sigmf(path: Path) -> bool:
    """Also a pair's name without its ending."""
    is_stem = not path.exists() and Path(f"{path}{META}").is_file()
    return names_sigmf(path) or path.suffix == COLLECTION or is_stem


def pair_of(path: Path) -> tuple[Path, Path]:
    stem = str(path).removesuffix(META).removesuffix(DATA)
    return Path(stem + META), Path(stem + DATA)


def files_of(path: Path) -> tuple[Path, ...]:
    return (path,) if path.name.endswith(ARCHIVES) else pair_of(path)


# ---- Reading


def read_sigmf(path: Path, sample_rate_hz: float | None) -> Recording:
    is_archive = path.name.endswith(ARCHIVES)
    path = path if is_archive or path.suffix == COLLECTION else pair_of(path)[0]
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with reading_from(path):
        if is_archive:
            metadata, dataset = _open_archive(path)
        else:
            with path.open("rb") as file:
                metadata = _load_metadata(file, path, path.stat().st_size)
            if path.suffix == COLLECTION:
                return _read_collection(metadata.section("collection"), sample_rate_hz)
            if not (data := _data_of(path, metadata)).is_file():
                raise InputError(f"{path}: its data file {data} is missing")
            dataset = Dataset.of_file(data)
    about = metadata.section("global")
    if (datatype := about.text("datatype")) is None:
        raise about.fault("datatype", "a name such as cf32_le")
    encoding = Encoding.named(datatype, about.whole("num_channels", 1, least=1), str(path))
    if sample_rate_hz is None and (sample_rate_hz := about.number("sample_rate")) is None:
        raise InputError(f"{path}: has no core:sample_rate; give it with --sample-rate-hz")
    captures = _captures(metadata, dataset, encoding, sample_rate_hz)
    eight_bits = encoding.component.itemsize == 1
    recording = Recording(str(path), sample_rate_hz, encoding.channels, captures, eight_bits)
    stated = str(about.values.get("core:sha512")).lower()
    if re.fullmatch("[0-9a-f]{128}", stated) and _sha512(dataset) != stated:
        raise InputError(
            f"{dataset.name}: its checksum (hash) is not the metadata's core:sha512, so it is "
            "damaged, truncated or another recording's; to decode it anyway, remove that key"
        )
    return replace(recording, files=(path, dataset.path))


@dataclass(frozen=True)
class Keys:
    """Of one JSON object, without their prefix `core:`. A null counts as absent."""

    path: Path
    place: str
    values: dict[str, Any]

    @classmethod
    def of(cls, path: Path, place: str, given: object) -> "Keys":
        if not isinstance(given, dict):
            raise InputError(f"{path}: malformed metadata: {place}: expected an object")
        return cls(path, place, given)

    def section(self, name: str) -> "Keys":
        return Keys.of(self.path, name, self.values.get(name))

    def text(self, key: str) -> str | None:
        value = self.values.get(f"core:{key}")
        if not isinstance(value, str | None):
            raise self.fault(key, "text")
        return value

    def number(self, key: str) -> float | None:
        try:
            value = self.values.get(f"core:{key}")
            return None if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            raise self.fault(key, "a number") from None

    def whole(self, key: str, absent: int, least: int = 0) -> int:
        if (value := self.number(key)) is None:
            return absent
        if not (least <= value < 2**63 and value == int(value)):
            raise self.fault(key, f"a whole number from {least}")
        exact = self.values[f"core:{key}"]
        return exact if isinstance(exact, int) else int(value)

    def hint(self, key: str) -> float | None:
        """A number that decoding can do without."""
        try:
            value = self.number(key)
        except InputError:
            return None
        return value if value is not None and math.isfinite(value) else None

    def seconds(self) -> float | None:
        """Since 1970. Only the pcap uses it, so one that cannot be read is no reason to stop."""
        try:
            moment = datetime.fromisoformat(str(self.values.get("core:datetime")))
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            return None

    def fault(self, key: str, wanted: str) -> InputError:
        given = repr(self.values.get(f"core:{key}"))[:40]
        where = f"{self.path}: malformed metadata: {self.place}.core:{key}"
        return InputError(f"{where}: expected {wanted}, not {given}")


def _load_metadata(file: IO[bytes], path: Path, size: int) -> Keys:
    """JSON can be read only whole, so its size is checked first."""
    remedy = "remove its annotations, or name the .sigmf-data file with --datatype"
    if size > MOST_BYTES:
        raise InputError(f"{path}: its metadata exceed {MOST_BYTES / 1e9:g} GB; {remedy}")
    values = 0
    for piece in iter(partial(file.read, 2**20), b""):
        if (values := values + piece.count(b",") + piece.count(b"[")) > MOST_VALUES:
            raise InputError(f"{path}: its metadata have over {MOST_VALUES:,} values; {remedy}")
    file.seek(0)
    raw = file.read()
    try:  # Windows tools write descriptions in their own code page
        text = raw.decode(json.detect_encoding(raw), "replace")
        del raw
        return Keys.of(path, "its top level", json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        message = f"{path}:{error.lineno}: malformed metadata, not valid JSON: {error.msg}"
    except (ValueError, RecursionError):
        message = f"{path}: malformed metadata, not JSON text in UTF-8"
    raise InputError(message)


def _data_of(meta: Path, metadata: Keys) -> Path:
    other = metadata.section("global").text("dataset")
    return meta.parent / other if other else pair_of(meta)[1]


def _sha512(dataset: Dataset) -> str:
    digest = hashlib.sha512()
    for start in range(0, dataset.size, _HASHED_AT_ONCE):
        digest.update(dataset.read(start, min(_HASHED_AT_ONCE, dataset.size - start)))
    return digest.hexdigest()


def _captures(
    metadata: Keys, dataset: Dataset, encoding: Encoding, rate_hz: float
) -> tuple[Capture, ...]:
    """A frequency holds until the next is stated. The first capture takes what lies before it."""
    about, given = metadata.section("global"), metadata.values.get("captures")
    if not isinstance(given, list | None):
        raise InputError(f"{metadata.path}: malformed metadata: captures: expected a list")
    offset = about.whole("offset", 0)
    given = given or [dict[str, object]()]
    listed = [Keys.of(metadata.path, f"captures[{i}]", one) for i, one in enumerate(given)]
    listed.sort(key=lambda one: one.whole("sample_start", offset))
    starts = [one.whole("sample_start", offset) for one in listed]
    starts = [start - min(offset, starts[0]) for start in starts]
    headers = [one.whole("header_bytes", 0) for one in listed]
    extra = sum(headers) + about.whole("trailing_bytes", 0)
    count = encoding.count(dataset.size - extra, dataset.name)
    if starts[-1] > count:
        note(f"{dataset.name}: is truncated: it ends at sample {count}, before its last capture")
    edges = [0, *(min(start, count) for start in starts[1:]), count]
    times = _times(listed, starts, rate_hz or 1.0)
    captures, skipped, frequency_hz = [], 0, None
    for index, (start, stop) in enumerate(pairwise(edges)):
        skipped += headers[index]
        frequency_hz = listed[index].hint("frequency") or frequency_hz
        read = encoding.reader(dataset, skipped + start * encoding.sample_bytes)
        captures.append(Capture(start, stop - start, read, frequency_hz, times[index]))
    return tuple(captures)


def _times(listed: list[Keys], starts: list[int], rate_hz: float) -> list[float | None]:
    """The time of each capture's first sample, counted on from the last one that is stated.

    `core:global_index` tells of samples that were lost between captures.
    """
    stated, lost, clocks = [one.seconds() for one in listed], 0.0, []
    for one, start in zip(listed, starts, strict=True):
        lost = lost if (index := one.hint("global_index")) is None else index - start
        clocks.append((start + lost) / rate_hz)
    epochs = [None if t is None else t - clock for t, clock in zip(stated, clocks, strict=True)]
    if (epoch := next((e for e in epochs if e is not None), None)) is None:
        return stated
    times: list[float | None] = []
    for own, clock in zip(epochs, [clocks[0] - starts[0] / rate_hz, *clocks[1:]], strict=True):
        epoch = epoch if own is None else own
        times.append(epoch + clock)
    return times


def _read_collection(listed: Keys, sample_rate_hz: float | None) -> Recording:
    """Its streams are the antennas. The first one gives the times and frequencies."""
    path = listed.path
    try:
        streams = listed.values["core:streams"]
        names = [one["name"] if isinstance(one, dict) else one[0] for one in streams]
        metas = [pair_of(path.parent / name)[0] for name in names]
        first, *others = (read_sigmf(meta, sample_rate_hz) for meta in metas)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError):
        raise listed.fault("streams", "a list of recordings") from None
    for other in others:
        if difference := _difference(first, other):
            raise InputError(
                f"{path}: {other.name} differs from {first.name} in its {difference}, so they "
                "are not one radio's antennas; name one of them"
            )

    def stacked(capture: Capture) -> Capture:
        def read(start: int, count: int) -> Array:
            return np.vstack([one.read(capture.start + start, count) for one in (first, *others)])

        return replace(capture, read=read)

    channels = first.channels + sum(other.channels for other in others)
    captures = tuple(map(stacked, first.captures))
    files = tuple(file for one in (first, *others) for file in one.files)
    return replace(first, name=str(path), channels=channels, captures=captures, files=files)


def _difference(first: Recording, other: Recording) -> str | None:
    """What shows that two recordings are not of one signal, if anything."""
    if (other.sample_rate_hz, other.count) != (first.sample_rate_hz, first.count):
        return "rate or length"
    for start in sorted({capture.start for capture in (*first.captures, *other.captures)}):
        ours, theirs = (one.capture_at(start).frequency_hz for one in (first, other))
        if ours and theirs and abs(ours - theirs) > _SAME_TUNING * ours:
            return f"frequency, {theirs / 1e6:.9g} MHz against {ours / 1e6:.9g} MHz"
    ours, theirs = first.captures[0].time, other.captures[0].time
    if ours and theirs and abs(ours - theirs) > 1 + first.count / first.sample_rate_hz:
        return f"time, by {abs(ours - theirs):.0f} s"  # a time may be stated in whole seconds
    return None


class _Member(NamedTuple):
    size: int
    open: Callable[[], Any]
    offset: int | None = None  # in the archive, if its bytes lie there as they are


@contextmanager
def _members(path: Path) -> Iterator[dict[Path, _Member]]:
    """The files in a zip or tar archive. What goes wrong in unpacking them names the archive."""

    def unzip(member: zipfile.ZipInfo) -> IO[bytes]:
        try:
            return zipped.open(member.filename)
        except RuntimeError:  # also NotImplementedError, for a method such as Deflate64
            raise InputError(
                f"{path}: is encrypted, or compressed by an unsupported method; unpack it first"
            ) from None

    def in_tar(member: tarfile.TarInfo) -> _Member:
        offset = member.offset_data if is_plain and not member.issparse() else None
        return _Member(member.size, partial(tarred.extractfile, member), offset)

    is_plain = path.suffix == ".sigmf"
    try:
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as zipped:
                listed = zipped.infolist()
                yield {Path(m.filename): _Member(m.file_size, partial(unzip, m)) for m in listed}
        else:
            with tarfile.open(path, "r:" if is_plain else "r:*") as tarred:
                yield {Path(member.name): in_tar(member) for member in tarred if member.isfile()}
    except _UNPACKING:
        raise InputError(f"{path}: is truncated, or not a SigMF archive") from None


def _open_archive(path: Path) -> tuple[Keys, Dataset]:
    """Packed samples go to a temporary file, which lasts as long as their dataset."""
    with _members(path) as members:
        metas = [name for name in members if name.suffix == META and not name.match("._*")]
        if not metas:
            raise InputError(f"{path}: holds no {META} file; it is truncated, or not SigMF")
        if len(metas) > 1:
            raise InputError(f"{path}: holds {len(metas)} recordings; unpack it, and name one")
        metadata = _load_metadata(members[metas[0]].open(), path, members[metas[0]].size)
        if not (data := members.get(name := _data_of(metas[0], metadata))):
            raise InputError(f"{path}: its data file {name} is missing")
        if data.offset is not None:
            return metadata, Dataset(str(path), path, data.offset, data.size)
        folder = tempfile.mkdtemp(prefix="ofdmsim-")
        try:
            with data.open() as packed, (copy := Path(folder, "samples")).open("wb") as file:
                shutil.copyfileobj(packed, file)
        except BaseException:
            shutil.rmtree(folder)
            raise
    unpacked = Dataset(str(path), copy, 0, copy.stat().st_size)
    weakref.finalize(unpacked, shutil.rmtree, folder, ignore_errors=True)
    return metadata, unpacked


# ---- Writing

Stretch = tuple[ComplexArray, dict[str, Any] | None]  # (channel, sample), and its annotation
_EXTENSION = {"name": "ofdmsim", "version": "1.0.0", "optional": True}
_RECORDER = b'"core:recorder": "ofdmsim '


def write_sigmf(
    path: Path, stretches: Iterable[Stretch], about: dict[str, Any], frequency_hz: float | None
) -> None:
    """`about` goes into the global object. An annotation's start counts from its stretch's."""
    if not path.name.endswith(ARCHIVES):
        meta, data = pair_of(path)
        with replacing(meta) as new_meta, replacing(data) as new_data:
            described = _write_samples(new_data, stretches, about, frequency_hz)
            with writing_to(meta):
                new_meta.write_text(described.dumps() + "\n", encoding="utf-8")
        return
    with (
        replacing(path) as temporary,
        tempfile.TemporaryDirectory(dir=temporary.parent, prefix=".") as folder,
    ):
        data, archive = Path(folder, "samples.sigmf-data"), Path(folder, path.name)
        described = _write_samples(data, stretches, about, frequency_hz)
        described.set_data_file(data, skip_checksum=True)
        described.tofile(archive)
        archive.replace(temporary)


def _write_samples(
    path: Path, stretches: Iterable[Stretch], about: dict[str, Any], frequency_hz: float | None
) -> Any:
    from sigmf import SigMFFile

    digest, annotations, count, channels = hashlib.sha512(), [], 0, 1
    with path.open("wb") as file:
        for samples, annotation in stretches:
            data = np.asarray(samples.T, "<c8").tobytes()
            file.write(data)
            digest.update(data)
            if annotation:
                start = count + annotation["core:sample_start"]
                annotations.append(annotation | {"core:sample_start": start})
            channels, count = len(samples), count + samples.shape[1]
    own = {
        "core:datatype": "cf32_le",
        "core:num_channels": channels,
        "core:sha512": digest.hexdigest(),
        "core:recorder": f"ofdmsim {__version__}",
        "core:extensions": [_EXTENSION],
    }
    capture = {"core:sample_start": 0} | ({"core:frequency": frequency_hz} if frequency_hz else {})
    described = SigMFFile(
        {"global": about | own, "captures": [capture], "annotations": annotations}
    )
    described.validate()
    return described


def _is_ours(path: Path) -> bool:
    """Its metadata name us as the recorder. A pair's samples must be those that they describe."""
    if path.name.endswith(ARCHIVES):
        with suppress(InputError), _members(path) as members:
            metas = [member for name, member in members.items() if name.suffix == META]
            return len(metas) == 1 and _RECORDER in metas[0].open().read()
        return False
    meta, data = pair_of(path)
    described = meta.read_bytes() if meta.is_file() else b""
    if _RECORDER not in described:
        return False
    return path == meta or _sha512(Dataset.of_file(data)).encode() in described


SIGMF = Kind("a recording", _is_ours)
