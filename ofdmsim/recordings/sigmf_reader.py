"""SigMF pairs and archives. The `sigmf` package validates the metadata and reads the datatype."""

import json
import lzma
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ofdmsim.errors import InputError, dotted
from ofdmsim.recordings.dataset import Dataset, open_archive
from ofdmsim.recordings.recording import Capture, Encoding, Recording

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_UNPACKING = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)


def names_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, *ARCHIVES))


def is_sigmf(path: Path) -> bool:
    """Also a pair's name without its ending."""
    return names_sigmf(path) or (not path.exists() and Path(f"{path}{META}").is_file())


def pair_of(path: Path) -> tuple[Path, Path]:
    stem = str(path).removesuffix(META).removesuffix(DATA)
    return Path(stem + META), Path(stem + DATA)


def read_sigmf(path: Path, sample_rate_hz: float | None) -> Recording:
    is_archive = path.name.endswith(ARCHIVES)
    path = path if is_archive else pair_of(path)[0]
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with _naming_faults(path):
        metadata, dataset = _open_archive(path) if is_archive else _open_pair(path)
    about = metadata["global"]
    channels = int(about.get("core:num_channels", 1))
    encoding = Encoding.named(about["core:datatype"], channels, str(path))
    if sample_rate_hz is None and (sample_rate_hz := about.get("core:sample_rate")) is None:
        raise InputError(f"{path}: has no core:sample_rate; give it with --sample-rate-hz")
    captures = _captures(metadata, dataset, encoding)
    recording = Recording(str(path), sample_rate_hz, channels, captures)
    if "core:sha512" in about and dataset.sha512() != about["core:sha512"].lower():
        raise InputError(
            f"{dataset.name}: its checksum (hash) is not the metadata's core:sha512, so it is "
            "damaged, truncated or another recording's; to decode it anyway, remove that key"
        )
    return recording


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    from jsonschema import ValidationError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of extensions that were not declared
            yield
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: malformed metadata, not valid JSON: {error.msg}"
        ) from None
    except ValidationError as error:
        where = f"{dotted(tuple(error.path))}: " if error.path else ""
        raise InputError(f"{path}: malformed metadata: {where}{error.message[:200]}") from None
    except (UnicodeDecodeError, RecursionError):
        raise InputError(f"{path}: malformed metadata, not JSON text in UTF-8") from None
    except _UNPACKING:
        raise InputError(f"{path}: is truncated, or not a SigMF archive") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _validated(text: bytes) -> dict[str, Any]:
    from sigmf import __specification__, validate

    metadata: Any = json.loads(text)
    if isinstance(metadata, dict):  # recorders leave out what they have nothing to say in
        for part in ("captures", "annotations"):
            metadata.setdefault(part, [])
        if isinstance(metadata.get("global"), dict):
            metadata["global"]["core:version"] = __specification__
    validate.validate(metadata)
    return dict(metadata)


def _data_of(meta: Path, metadata: dict[str, Any]) -> Path:
    other = metadata["global"].get("core:dataset")
    return meta.parent / other if other else pair_of(meta)[1]


def _open_pair(path: Path) -> tuple[dict[str, Any], Dataset]:
    metadata = _validated(path.read_bytes())
    if not (data := _data_of(path, metadata)).is_file():
        raise InputError(f"{path}: its data file {data} is missing")
    return metadata, Dataset.of_file(data)


def _open_archive(path: Path) -> tuple[dict[str, Any], Dataset]:
    with open_archive(path) as archive:
        members = {Path(name): name for name in archive.names if not Path(name).match("._*")}
        metas = [member for member in members if member.suffix == META]
        if not metas:
            raise InputError(f"{path}: holds no {META} file; it is truncated, or not SigMF")
        if len(metas) > 1:
            raise InputError(f"{path}: holds {len(metas)} recordings; unpack it, and name one")
        metadata = _validated(archive.open(members[metas[0]]).read())
        if (data := _data_of(metas[0], metadata)) not in members:
            raise InputError(f"{path}: its data file {data} is missing")
        return metadata, archive.dataset(members[data])


def _captures(
    metadata: dict[str, Any], dataset: Dataset, encoding: Encoding
) -> tuple[Capture, ...]:
    listed = metadata["captures"] or [{"core:sample_start": 0}]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in listed]
    extra = sum(headers) + int(metadata["global"].get("core:trailing_bytes", 0))
    count = encoding.count(dataset.size - extra, dataset.name)
    origin = min(metadata["global"].get("core:offset", 0), listed[0]["core:sample_start"])
    marks = [*listed, *metadata["annotations"]]
    needed = max(m["core:sample_start"] + m.get("core:sample_count", 0) for m in marks) - origin
    if needed > count:
        raise InputError(
            f"{dataset.name}: is truncated: it holds {count} samples, but the metadata describe "
            f"{needed}"
        )
    starts = [0, *(int(capture["core:sample_start"] - origin) for capture in listed[1:]), count]
    captures, skipped = [], 0
    for capture, header, start, stop in zip(listed, headers, starts, starts[1:], strict=False):
        skipped += header
        read = encoding.reader(dataset, skipped + start * encoding.sample_bytes)
        time = _seconds(capture.get("core:datetime"))
        captures.append(Capture(start, stop - start, read, capture.get("core:frequency"), time))
    return tuple(captures)


def _seconds(stamp: str | None) -> float | None:
    """Only the pcap uses it, so one that cannot be read is no reason to stop."""
    try:
        moment = datetime.fromisoformat(stamp or "")
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
