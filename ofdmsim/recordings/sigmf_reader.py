"""SigMF pairs and archives. The `sigmf` package validates and unpacks; the samples are streamed."""

import hashlib
import json
import lzma
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ofdmsim.errors import InputError, dotted
from ofdmsim.recordings.recording import Capture, Encoding, Recording, read_bytes

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_HASHED_AT_ONCE = 2**22
_UNPACKING = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)


@dataclass(frozen=True)
class _Dataset:
    name: str
    source: Path | memoryview
    offset: int
    size: int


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
    if "core:sha512" in about and _sha512(dataset) != about["core:sha512"].lower():
        raise InputError(
            f"{dataset.name}: its checksum (hash) is not the metadata's core:sha512, so it is "
            "damaged, truncated or another recording's; to decode it anyway, remove that key"
        )
    return recording


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    from jsonschema import ValidationError
    from sigmf.error import SigMFError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what matters is checked here, as an error
            yield
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: malformed metadata, not valid JSON: {error.msg}"
        ) from None
    except ValidationError as error:
        where = f"{dotted(tuple(error.path))}: " if error.path else ""
        raise InputError(f"{path}: malformed metadata: {where}{error.message[:200]}") from None
    except (UnicodeDecodeError, RecursionError):
        raise InputError(f"{path}: malformed metadata, not JSON text") from None
    except _UNPACKING:
        raise InputError(f"{path}: is truncated, or not a SigMF archive") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except SigMFError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:  # from within an archive
        raise InputError(f"{path}: truncated data or malformed metadata: {error}") from None


def _open_pair(path: Path) -> tuple[dict[str, Any], _Dataset]:
    from sigmf import __specification__, validate

    metadata: Any = json.loads(path.read_text(encoding="utf-8-sig"))
    if isinstance(metadata, dict):  # recorders leave out what they have nothing to say in
        for part in ("captures", "annotations"):
            metadata.setdefault(part, [])
        if isinstance(metadata.get("global"), dict):
            metadata["global"]["core:version"] = __specification__
    validate.validate(metadata)
    other = metadata["global"].get("core:dataset")
    data = path.parent / other if other else pair_of(path)[1]
    if not data.is_file():
        raise InputError(f"{path}: its data file {data} is missing")
    return metadata, _Dataset(str(data), data, 0, data.stat().st_size)


def _open_archive(path: Path) -> tuple[dict[str, Any], _Dataset]:
    from sigmf.sigmffile import fromarchive

    opened = fromarchive(path, skip_checksum=True)
    metadata = opened.ordered_metadata()
    # The package has stepped over the first header and the trailer; `_captures` does that here.
    first = metadata["captures"][0] if metadata["captures"] else {}
    header = first.get("core:header_bytes", 0) if opened.data_offset % tarfile.BLOCKSIZE else 0
    size = opened.data_size_bytes + header + metadata["global"].get("core:trailing_bytes", 0)
    source = path if opened.data_file else opened.data_buffer.getbuffer()
    return metadata, _Dataset(str(path), source, opened.data_offset - header, size)


def _captures(
    metadata: dict[str, Any], dataset: _Dataset, encoding: Encoding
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
    captures, skipped = [], dataset.offset
    for capture, header, start, stop in zip(listed, headers, starts, starts[1:], strict=False):
        skipped += header
        read = encoding.reader(dataset.source, skipped + start * encoding.sample_bytes)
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


def _sha512(dataset: _Dataset) -> str:
    digest = hashlib.sha512()
    for start in range(0, dataset.size, _HASHED_AT_ONCE):
        size = min(_HASHED_AT_ONCE, dataset.size - start)
        digest.update(read_bytes(dataset.source, dataset.offset + start, size))
    return digest.hexdigest()
