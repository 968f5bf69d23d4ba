"""From what a user names to a recording."""

from pathlib import Path

import numpy as np

from ofdmsim.arrays import Array
from ofdmsim.errors import InputError
from ofdmsim.recordings.dataset import Dataset
from ofdmsim.recordings.recording import Capture, Encoding, Recording
from ofdmsim.recordings.sigmf_reader import is_sigmf, read_sigmf


def open_recording(
    source: str | Path | Array,
    datatype: str | None = None,
    sample_rate_hz: float | None = None,
    channels: int | None = None,
) -> Recording:
    """SigMF, or a raw file if `datatype` is given, or an array (sample,) or (channel, sample).

    A rate that is given overrides that of the metadata.
    """
    if not isinstance(source, str | Path):
        return _in_memory(np.asarray(source), sample_rate_hz)
    path = Path(source)
    if is_sigmf(path) and not (datatype and path.is_file() and path.suffix == ".sigmf-data"):
        if datatype or channels:
            raise InputError(
                f"{path}: its metadata give the datatype and the channels; remove those flags, "
                "or name the .sigmf-data file to read it as raw samples"
            )
        return read_sigmf(path, sample_rate_hz)
    if not path.is_file():
        raise InputError(f"{path}: {'is not a regular file' if path.exists() else 'no such file'}")
    if datatype is None or sample_rate_hz is None:
        raise InputError(
            f"{path}: is not SigMF, so it needs --datatype and --sample-rate-hz, "
            "as in --datatype ci16_le --sample-rate-hz 20e6"
        )
    if channels is not None and channels < 1:
        raise InputError(f"{path}: needs at least one channel, got {channels}")
    encoding = Encoding.named(datatype.lower(), channels or 1, str(path))
    dataset = Dataset.of_file(path)
    capture = Capture(0, encoding.count(dataset.size, dataset.name), encoding.reader(dataset, 0))
    return Recording(str(path), sample_rate_hz, encoding.channels, (capture,))


def _in_memory(samples: Array, sample_rate_hz: float | None) -> Recording:
    name, rows = "the array", np.atleast_2d(samples)
    if not np.iscomplexobj(samples):
        raise InputError(f"{name}: is real-valued; decoding needs complex samples (I and Q)")
    if rows.ndim > 2 or len(rows) > rows.shape[1] > 0:
        raise InputError(f"{name}: has shape {samples.shape}; expected (channel, sample)")
    if sample_rate_hz is None:
        raise InputError(f"{name}: needs sample_rate_hz")
    capture = Capture(0, rows.shape[1], lambda first, count: rows[:, first : first + count])
    return Recording(name, sample_rate_hz, len(rows), (capture,))
