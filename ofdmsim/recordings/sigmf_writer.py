"""Write a SigMF pair or archive, a stretch at a time."""

import hashlib
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.errors import writing_to
from ofdmsim.recordings.dataset import Dataset, open_archive
from ofdmsim.recordings.sigmf_reader import ARCHIVES, META, UNPACKING, pair_of
from ofdmsim.storage.outputs import Kind, replacing
from ofdmsim.version import __version__

AnnotatedSamples = tuple[
    ComplexArray, dict[str, Any] | None
]  # (channel, sample), and its annotation
_EXTENSION = {"name": "ofdmsim", "version": "1.0.0", "optional": True}
_RECORDER = b'"core:recorder": "ofdmsim '


def files_of(path: Path) -> tuple[Path, ...]:
    return (path,) if path.name.endswith(ARCHIVES) else pair_of(path)


def write_sigmf(
    path: Path,
    stretches: Iterable[AnnotatedSamples],
    about: dict[str, Any],
    frequency_hz: float | None,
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


def _is_ours(path: Path) -> bool:
    """Its metadata name us as the recorder. A pair's samples must be those that they describe."""
    if path.name.endswith(ARCHIVES):
        with suppress(*UNPACKING), open_archive(path) as archive:
            metas = [name for name in archive.names if name.endswith(META)]
            return len(metas) == 1 and _RECORDER in archive.open(metas[0]).read()
        return False
    meta, data = pair_of(path)
    described = meta.read_bytes() if meta.is_file() else b""
    if _RECORDER not in described:
        return False
    return path == meta or Dataset.of_file(data).sha512().encode() in described


SIGMF = Kind("a recording", _is_ours)


def _write_samples(
    path: Path,
    stretches: Iterable[AnnotatedSamples],
    about: dict[str, Any],
    frequency_hz: float | None,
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
