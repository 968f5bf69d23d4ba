"""Frames as test vectors: the file's format (docs/frames.md), and writing it."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, Array, chunks
from ofdmsim.channel import intrusion
from ofdmsim.channel.response import Channel
from ofdmsim.channel.scene import UNNAMED, Scene
from ofdmsim.channel.source import Source
from ofdmsim.records import Observation, Truth
from ofdmsim.storage.hdf5 import create_array, escaped, write_axes, writing
from ofdmsim.version import __version__

FORMAT, FORMAT_VERSION = "ofdmsim frames", 1
INTRUSION = "interference"  # the group of the true interference, which genies need
_LINKS = ("trial", "symbol", "rx", "tx")
AXES = {
    "received": ("trial", "symbol", "rx", "sample"),
    "symbols": ("trial", "symbol", "tx", "subcarrier"),
    "known": ("symbol", "tx", "subcarrier"),  # or with a trial axis first
    "gains": (*_LINKS, "path", "sample"),
    "cfo": _LINKS,
    "delays": (*_LINKS, "path"),
    "payload": ("trial", "block", "bit"),
}
_LARGE_BYTES = 32e6  # a coded trial's gains beyond this are stored in single precision


def group_of(label: str) -> str:
    """Where a source's arrays lie. All share the root's `received`."""
    return "." if label == UNNAMED else f"users/{escaped(label)}"


def axis_lengths(source: Source, trials: int) -> dict[str, int]:
    waveform, paths = source.waveform, source.multipath.profile.paths
    links = dict(zip(_LINKS, (trials, waveform.symbols, source.rx, waveform.tx), strict=True))
    size = waveform.subcarriers
    blocks = {"block": waveform.users, "bit": source.chain.payload_bits} if source.chain else {}
    return links | {"path": paths, "sample": size, "subcarrier": size} | blocks


def axis_labels(lengths: Mapping[str, int]) -> dict[str, Array]:
    """Subcarriers count from the carrier."""
    return {axis: np.arange(n) - (axis == "subcarrier") * (n // 2) for axis, n in lengths.items()}


def gain_bytes(source: Source) -> int:
    """The size of one symbol's gains, sample by sample."""
    waveform, paths = source.waveform, source.multipath.profile.paths
    return COMPLEX_BYTES * source.rx * waveform.tx * paths * waveform.subcarriers


def write_frames(
    path: Path,
    scene: Scene,
    scenario: str,
    count: int,
    trials: Iterable[Sequence[tuple[Observation, Truth]]],
) -> None:
    """`trials` yields each source's view of `count` single trials. What they lack is left out."""
    with writing(path) as (file, check_written):
        versions = {"format_version": FORMAT_VERSION, "ofdmsim_version": __version__}
        file.attrs.update(format=FORMAT, scenario=scenario, **versions)
        root = _Group(file, axis_lengths(scene.first, count))
        groups = [
            _Group(file.create_group(group_of(label)), axis_lengths(source, count))
            if label
            else root
            for label, source in scene.sources.items()
        ]
        interference = None
        if scene.is_disturbed:
            interference = _Group(file.create_group(INTRUSION), {"trial": count})
        for trial, views in enumerate(trials):
            root.write("received", AXES["received"], trial, views[0][0].received)
            for group, source, view in zip(groups, scene.sources.values(), views, strict=True):
                _write_view(group, source, trial, *view)
            if interference and (record := views[0][1].intrusion):
                for name, values in record.arrays.items():
                    values = values.astype(np.uint8) if values.dtype == bool else values
                    interference.write(name, intrusion.AXES[name], trial, values)
            check_written()


class _Group:
    """An HDF5 group whose datasets and axes are created when they are first written."""

    def __init__(self, group: h5py.Group, lengths: Mapping[str, int]) -> None:
        self._group, self._scales = group, write_axes(group, axis_labels(lengths))

    def dataset(self, name: str, axes: Sequence[str], dtype: object) -> h5py.Dataset:
        if name not in self._group:
            create_array(self._group, name, [self._scales[axis] for axis in axes], dtype)
        return self._group[name]

    def write(self, name: str, axes: Sequence[str], trial: int, values: Array) -> None:
        """`values` has a trial axis of length 1, whether or not `axes` has one."""
        lengths = zip(reversed(axes), reversed(values.shape), strict=False)
        new = {axis: length for axis, length in lengths if axis not in self._scales}
        self._scales |= write_axes(self._group, axis_labels(new))
        self.dataset(name, axes, values.dtype)[trial if "trial" in axes else ...] = values[0]


def _write_view(
    group: _Group, source: Source, trial: int, observation: Observation, truth: Truth
) -> None:
    assert truth.labels is not None
    arrays = {
        "symbols": observation.with_data(truth.labels),
        "known": observation.known.astype(np.uint8),
        "cfo": truth.cfo,
        "delays": truth.delays,
        "payload": truth.payload,
    }
    for name, values in arrays.items():
        if values is not None:
            own_masks = name == "known" and source.waveform.assignment_varies
            group.write(name, ("trial",) * own_masks + AXES[name], trial, values)
    if source.precoder:
        group.write("precoder", ("antenna", "tx"), trial, source.precoder.matrix[None])
    if truth.gains is not None:
        large = source.chain and source.waveform.symbols * gain_bytes(source) > _LARGE_BYTES
        gains = group.dataset("gains", AXES["gains"], np.complex64 if large else complex)
        _write_gains(gains, trial, truth.gains, source)


def _write_gains(dataset: h5py.Dataset, trial: int, true: Channel, source: Source) -> None:
    derotation = np.exp(-1j * source.oscillator.start_phases(true.cfo, source.waveform))
    coefficients = (true.coefficients * derotation[..., None, None])[0]
    for part in chunks(len(coefficients), gain_bytes(source)):
        dataset[trial, part] = (coefficients[part] @ true.basis).astype(dataset.dtype, copy=False)
