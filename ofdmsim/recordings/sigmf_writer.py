"""Write a SigMF pair or archive, a stretch at a time."""

import hashlib
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.recordings.sigmf_reader import ARCHIVES, pair_of
from ofdmsim.storage.atomic import replacing, require_writable
from ofdmsim.version import __version__

AnnotatedSamples = tuple[
    ComplexArray, dict[str, Any] | None
]  # (channel, sample), and its annotation
_EXTENSION = {"name": "ofdmsim", "version": "1.0.0", "optional": True}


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
            new_meta.write_text(described.dumps() + "\n", encoding="utf-8")
        return
    require_writable(path)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        data, archive = Path(folder, "samples.sigmf-data"), Path(folder, path.name)
        described = _write_samples(data, stretches, about, frequency_hz)
        described.set_data_file(data, skip_checksum=True)
        described.tofile(archive)
        with replacing(path) as temporary:
            archive.replace(temporary)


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
