"""SigMF pairs, archives and collections."""

import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError, writing_to
from ofdmsim.recordings.dataset import Dataset, open_archive
from ofdmsim.recordings.encoding import Encoding, note
from ofdmsim.recordings.recording import Capture, Recording
from ofdmsim.recordings.sigmf_metadata import Keys, load_metadata

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_SAME_TUNING = 1e-8  # the share by which two synthesisers' stated frequencies may differ
UNPACKING = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)


def names_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, *ARCHIVES))


def is_sigmf(path: Path) -> bool:
    """Also a pair's name without its ending."""
    is_stem = not path.exists() and Path(f"{path}{META}").is_file()
    return names_sigmf(path) or path.suffix == COLLECTION or is_stem


def pair_of(path: Path) -> tuple[Path, Path]:
    stem = str(path).removesuffix(META).removesuffix(DATA)
    return Path(stem + META), Path(stem + DATA)


def read_sigmf(path: Path, sample_rate_hz: float | None) -> Recording:
    is_archive = path.name.endswith(ARCHIVES)
    path = path if is_archive or path.suffix == COLLECTION else pair_of(path)[0]
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with _naming_faults(path):
        if path.suffix == COLLECTION:
            return _read_collection(path, sample_rate_hz)
        metadata, dataset = _open_archive(path) if is_archive else _open_pair(path)
    about = _global_keys(metadata)
    if (datatype := about.text("datatype")) is None:
        raise about.fault("datatype", "a name such as cf32_le")
    encoding = Encoding.named(datatype, about.whole("num_channels", 1, least=1), str(path))
    if sample_rate_hz is None and (sample_rate_hz := about.number("sample_rate")) is None:
        raise InputError(f"{path}: has no core:sample_rate; give it with --sample-rate-hz")
    captures = _captures(metadata, dataset, encoding, sample_rate_hz)
    eight_bits = encoding.component.itemsize == 1
    recording = Recording(str(path), sample_rate_hz, encoding.channels, captures, eight_bits)
    stated = str(about.values.get("core:sha512")).lower()
    if re.fullmatch("[0-9a-f]{128}", stated) and dataset.sha512() != stated:
        raise InputError(
            f"{dataset.name}: its checksum (hash) is not the metadata's core:sha512, so it is "
            "damaged, truncated or another recording's; to decode it anyway, remove that key"
        )
    return replace(recording, files=(path, dataset.path))


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    try:
        with writing_to(None):
            yield
    except UNPACKING:
        raise InputError(f"{path}: is truncated, or not a SigMF archive") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _global_keys(metadata: Keys) -> Keys:
    return Keys.of(metadata.path, "global", metadata.values.get("global"))


def _load(path: Path) -> Keys:
    with path.open("rb") as file:
        return load_metadata(file, path, path.stat().st_size)


def _data_of(meta: Path, metadata: Keys) -> Path:
    other = _global_keys(metadata).text("dataset")
    return meta.parent / other if other else pair_of(meta)[1]


def _open_pair(path: Path) -> tuple[Keys, Dataset]:
    metadata = _load(path)
    if not (data := _data_of(path, metadata)).is_file():
        raise InputError(f"{path}: its data file {data} is missing")
    return metadata, Dataset.of_file(data)


def _open_archive(path: Path) -> tuple[Keys, Dataset]:
    with open_archive(path) as archive:
        members = {Path(name): name for name in archive.names if not Path(name).match("._*")}
        metas = [member for member in members if member.suffix == META]
        if not metas:
            raise InputError(f"{path}: holds no {META} file; it is truncated, or not SigMF")
        if len(metas) > 1:
            raise InputError(f"{path}: holds {len(metas)} recordings; unpack it, and name one")
        name = members[metas[0]]
        metadata = load_metadata(archive.open(name), path, archive.size(name))
        if (data := _data_of(metas[0], metadata)) not in members:
            raise InputError(f"{path}: its data file {data} is missing")
        return metadata, archive.dataset(members[data])


def _read_collection(path: Path, sample_rate_hz: float | None) -> Recording:
    """Its streams are the antennas. The first one gives the times and frequencies."""
    listed = Keys.of(path, "collection", _load(path).values.get("collection"))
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


def _captures(
    metadata: Keys, dataset: Dataset, encoding: Encoding, rate_hz: float
) -> tuple[Capture, ...]:
    """A frequency holds until the next is stated. The first capture takes what lies before it."""
    about, given = _global_keys(metadata), metadata.values.get("captures")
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
