"""The format of frames files (docs/frames.md), and writing one."""

from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, chunks
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.records import Observation, Truth
from ofdmsim.storage.hdf5 import create_array, write_axes, writing
from ofdmsim.version import __version__

FORMAT, FORMAT_VERSION = "ofdmsim frames", 1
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


def axis_lengths(model: Model, trials: int) -> dict[str, int]:
    waveform = model.waveform
    links = dict(zip(_LINKS, (trials, waveform.symbols, model.rx, waveform.tx), strict=True))
    size = waveform.subcarriers
    blocks = {"block": waveform.users, "bit": model.chain.payload_bits} if model.chain else {}
    return links | {"path": model.profile.paths, "sample": size, "subcarrier": size} | blocks


def gain_bytes(model: Model) -> int:
    """Of one symbol's gains, sample by sample."""
    waveform = model.waveform
    return COMPLEX_BYTES * model.rx * waveform.tx * model.profile.paths * waveform.subcarriers


def write_frames(
    path: Path,
    model: Model,
    scenario: str,
    count: int,
    trials: Iterable[tuple[Observation, Truth]],
) -> None:
    """`trials` yields `count` batches of one trial. What their truth lacks is left out."""
    waveform = model.waveform
    large = model.chain and waveform.symbols * gain_bytes(model) > _LARGE_BYTES
    with writing(path) as (file, check_written):
        versions = {"format_version": FORMAT_VERSION, "ofdmsim_version": __version__}
        file.attrs.update(format=FORMAT, scenario=scenario, **versions)
        labels = {axis: np.arange(length) for axis, length in axis_lengths(model, count).items()}
        labels["subcarrier"] -= waveform.subcarriers // 2
        scales = write_axes(file, labels)

        def dataset(name: str, dtype: object) -> h5py.Dataset:
            own_masks = name == "known" and waveform.assignment_varies
            axes = ("trial", *AXES[name]) if own_masks else AXES[name]
            if name not in file:
                create_array(file, name, [scales[axis] for axis in axes], dtype)
            return file[name]

        for trial, (observation, truth) in enumerate(trials):
            assert truth.labels is not None
            arrays = {
                "received": observation.received,
                "symbols": observation.told(truth.labels).symbols,
                "known": observation.known.astype(np.uint8),
                "cfo": truth.cfo,
                "delays": truth.delays,
                "payload": truth.payload,
            }
            for name, values in arrays.items():
                if values is not None:
                    stored = dataset(name, values.dtype)
                    stored[trial if stored.ndim == values.ndim else ...] = values[0]
            if truth.gains is not None:
                gains = dataset("gains", np.complex64 if large else complex)
                _write_gains(gains, trial, truth.gains, model)
            check_written()


def _write_gains(dataset: h5py.Dataset, trial: int, true: Channel, model: Model) -> None:
    unturned = np.exp(-1j * model.oscillator.start_phases(true.cfo, model.waveform))
    coefficients = (true.coefficients * unturned[..., None, None])[0]
    for part in chunks(len(coefficients), gain_bytes(model)):
        dataset[trial, part] = (coefficients[part] @ true.basis).astype(dataset.dtype, copy=False)
