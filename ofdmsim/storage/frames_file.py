"""The format of frames files (docs/frames.md): writing one, and checking its shapes."""

from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.channel.model import Model
from ofdmsim.errors import InputError
from ofdmsim.records import Observation, Truth
from ofdmsim.storage.atomic import replacing
from ofdmsim.storage.hdf5 import create_array, reading, write_axes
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
}
_REQUIRED, COMPLEX = ("received", "symbols", "known"), ("received", "symbols", "gains")


def axis_lengths(model: Model, trials: int) -> dict[str, int]:
    waveform = model.waveform
    links = dict(zip(_LINKS, (trials, waveform.symbols, model.rx, waveform.tx), strict=True))
    size = waveform.subcarriers
    return links | {"path": model.profile.paths, "sample": size, "subcarrier": size}


def write_frames(
    path: Path, model: Model, scenario: str, count: int, trials: Iterable[tuple[Observation, Truth]]
) -> None:
    """`trials` yields `count` batches of one trial."""
    waveform = model.waveform
    own_masks = waveform.assignment_varies
    with replacing(path) as temporary, h5py.File(temporary, "w", track_order=True) as file:
        versions = {"format_version": FORMAT_VERSION, "ofdmsim_version": __version__}
        file.attrs.update(format=FORMAT, scenario=scenario, **versions)
        labels = {axis: np.arange(length) for axis, length in axis_lengths(model, count).items()}
        labels["subcarrier"] -= waveform.subcarriers // 2
        scales = write_axes(file, labels)
        for trial, (observation, truth) in enumerate(trials):
            assert truth.gains is not None and truth.cfo is not None and truth.labels is not None
            unturned = np.exp(-1j * model.oscillator.start_phases(truth.cfo, waveform))
            arrays = {
                "received": observation.received,
                "symbols": observation.told(truth.labels).symbols,
                "known": observation.known.astype(np.uint8),
                "gains": truth.gains.coefficients * unturned[..., None, None] @ truth.gains.basis,
                "cfo": truth.cfo,
                **({} if truth.delays is None else {"delays": truth.delays}),
            }
            for name, values in arrays.items():
                axes = ("trial", *AXES[name]) if name == "known" and own_masks else AXES[name]
                if name not in file:
                    create_array(file, name, [scales[axis] for axis in axes], values.dtype)
                file[name][trial if "trial" in axes else ...] = values[0]


def inspect_frames(path: Path, model: Model) -> int:
    """Check the datasets' types and shapes against the model, and return the number of trials."""
    with reading(path) as file:
        if (
            str(file.attrs.get("format")) == FORMAT
            and file.attrs["format_version"] > FORMAT_VERSION
        ):
            raise InputError(f"{path}: its format version needs a newer ofdmsim")
        for name in _REQUIRED:
            if not isinstance(file.get(name), h5py.Dataset):
                raise InputError(f"{path}: no dataset '{name}'; frames need {', '.join(_REQUIRED)}")
        trials = max(1, (*(file["received"].shape or ()), 1)[0])
        lengths = axis_lengths(model, trials)
        for name in (name for name in AXES if isinstance(file.get(name), h5py.Dataset)):
            dataset, axes = file[name], AXES[name]
            axes = ("trial", *axes) if name == "known" and dataset.ndim == 4 else axes
            expected = tuple(lengths[axis] for axis in axes)
            if dataset.shape != expected:
                raise InputError(
                    f"{path}: '{name}' has shape {dataset.shape}, but the scenario needs "
                    f"({', '.join(axes)}) = {expected}"
                )
            kinds = "biufc" if name in COMPLEX else "biuf"
            is_pair = name in COMPLEX and dataset.dtype.names == ("real", "imag")  # MATLAB's
            if dataset.dtype.kind not in kinds and not is_pair:
                raise InputError(
                    f"{path}: '{name}' has the type {dataset.dtype}, which is not valid"
                )
        return int(trials)
