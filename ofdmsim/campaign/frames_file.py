"""The format of frames files (docs/frames.md): writing them, and reading any program's.

`AXES` gives each array's axes in our order. MATLAB stores an array with its axes reversed, and
without the trailing ones of length 1. A file may leave out any part of the truth.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ofdmsim.channel import interferers
from ofdmsim.channel.block_fading import BirthDeath
from ofdmsim.channel.model import Channel
from ofdmsim.channel.scene import UNNAMED, Scene
from ofdmsim.channel.source import Source
from ofdmsim.errors import InputError
from ofdmsim.link.grid import UNUSED, Waveform
from ofdmsim.link.ofdm import Precoder, delay_signatures
from ofdmsim.link.transmitter import Frames
from ofdmsim.numerics.arrays import (
    COMPLEX_BYTES,
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    chunks,
    power,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.records import Observation, Truth
from ofdmsim.results.outputs import (
    FRAMES_FORMAT,
    create_array,
    escaped,
    reading,
    write_axes,
    writing,
)
from ofdmsim.scenario.memory import terms_of
from ofdmsim.version import __version__

FORMAT_VERSION = 2  # a file without `gain_terms` and `superimposed` is of version 1
INTRUSION = "interference"  # the group of the true interference, which genies need
_LINKS = ("trial", "symbol", "rx", "tx")
AXES = {
    "received": ("trial", "symbol", "rx", "sample"),
    "symbols": ("trial", "symbol", "tx", "subcarrier"),
    "known": ("symbol", "tx", "subcarrier"),  # or with a trial axis first
    "gains": (*_LINKS, "path", "sample"),
    "gain_terms": (*_LINKS, "path", "term"),  # the same on `polynomials`, which `gain_basis` holds
    "superimposed": ("trial", "symbol", "tx", "subcarrier"),
    "cfo": _LINKS,
    "delays": (*_LINKS, "path"),
    "payload": ("trial", "block", "bit"),
}
_LARGE_BYTES = 32e6  # a coded trial's gains beyond this are stored in single precision
_REQUIRED = ("received", "symbols", "known")
_COMPLEX = ("received", "symbols", "gains", "gain_terms", "superimposed")
_ALL = slice(None)
Shape = tuple[int, ...]
_ROUNDING = 1e-3  # how far a stored symbol may lie from the one that is meant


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


def _gain_bytes(source: Source) -> int:
    """The size of one symbol's gains, sample by sample."""
    waveform, paths = source.waveform, source.multipath.profile.paths
    return COMPLEX_BYTES * source.rx * waveform.tx * paths * waveform.subcarriers


# ---- Writing.


def write_frames(
    path: Path,
    scene: Scene,
    scenario: str,
    count: int,
    trials: Iterable[Sequence[tuple[Observation, Truth]]],
    sampled: bool,
) -> None:
    """`trials` yields each source's view of `count` single trials. What they lack is left out."""
    with writing(path) as (file, check_written):
        version = 1 if sampled and not scene.first.waveform.is_superimposed else FORMAT_VERSION
        versions = {"format_version": version, "ofdmsim_version": __version__}
        file.attrs.update(format=FRAMES_FORMAT, scenario=scenario, **versions)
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
            root.write("received", AXES["received"], trial, views[0][0].received.astype(complex))
            for group, source, view in zip(groups, scene.sources.values(), views, strict=True):
                _write_view(group, source, trial, *view, sampled)
            if interference and (record := views[0][1].intrusion):
                for name, values in record.arrays.items():
                    values = values.astype(np.uint8) if values.dtype == bool else values
                    interference.write(name, interferers.AXES[name], trial, values)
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
    group: _Group, source: Source, trial: int, observation: Observation, truth: Truth, sampled: bool
) -> None:
    assert truth.labels is not None
    arrays = {
        "symbols": observation.with_data(truth.labels).astype(complex),
        "known": observation.known.astype(np.uint8),
        "superimposed": observation.superimposed,
        "cfo": truth.cfo,
        "delays": truth.delays,
        "payload": truth.payload,
    }
    for name, values in arrays.items():
        if values is not None:
            own_masks = name == "known" and source.waveform.assignment_varies
            group.write(name, ("trial",) * own_masks + AXES[name], trial, values)
    if isinstance(source.precoder, Precoder):
        group.write("precoder", ("antenna", "tx"), trial, source.precoder.matrix[None])
    if (true := truth.gains) is None or true.signatures is None:  # beams leave no paths
        return
    derotation = np.exp(-1j * source.oscillator.start_phases(true.cfo, source.waveform))
    terms = true.coefficients * derotation[..., None, None]
    if not sampled:
        group.write("gain_terms", AXES["gain_terms"], trial, terms.astype(source.precision))
        group.write("gain_basis", ("term", "sample"), trial, true.basis[None])
        return
    large = source.chain and source.waveform.symbols * _gain_bytes(source) > _LARGE_BYTES
    gains = group.dataset("gains", AXES["gains"], np.complex64 if large else complex)
    for part in chunks(terms.shape[1], _gain_bytes(source)):
        gains[trial, part] = (terms[0, part] @ true.basis).astype(gains.dtype, copy=False)


# ---- Reading the arrays, in our order of axes.


@contextmanager
def open_frames(path: Path, scene: Scene) -> Iterator[list["FramesArrays"]]:
    """Each source's arrays. The payload is not checked here: the file's own mask sizes it."""
    if path.is_file() and not h5py.is_hdf5(path):
        with path.open("rb") as raw:
            if raw.read(10) == b"MATLAB 5.0":
                raise InputError(f"{path}: a MATLAB file that is not HDF5; save it with '-v7.3'")
    with reading(path) as file:
        yield [FramesArrays(path, file, label, source) for label, source in scene.sources.items()]


class FramesArrays:
    def __init__(self, path: Path, file: h5py.File, label: str, source: Source) -> None:
        attributes = file.attrs
        if (
            str(attributes.get("format")) == FRAMES_FORMAT
            and attributes["format_version"] > FORMAT_VERSION
        ):
            raise InputError(f"{path}: its format version needs a newer ofdmsim")
        names = (name for name in AXES if name != "payload" or source.chain)
        own = f"{group_of(label)}/" if label else ""
        places = {name: name if name == "received" else own + name for name in names}
        self._datasets = {
            n: file[p] for n, p in places.items() if isinstance(file.get(p), h5py.Dataset)
        }
        self.path, self.source, self._file = path, source, file
        required = (*_REQUIRED, *["superimposed"] * source.waveform.is_superimposed)
        if "superimposed" in self and not source.waveform.is_superimposed:
            raise InputError(f"{path}: has superimposed pilots, but the scenario has none")
        for name in required:
            if name not in self:
                needed = ", ".join(required)
                raise InputError(f"{path}: no dataset '{places[name]}'; frames need {needed}")
        signals = [name for name in self._datasets if name != "payload"]
        self._reversed = min((False, True), key=lambda way: self._misfits(signals, way))
        self.trials = self._count(self._reversed)
        for name in signals:
            self.check(name)

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def check(self, name: str) -> None:
        dataset, expected = self._datasets[name], self._expected(name, self._reversed)
        if self._dropped(name, self._reversed) is None:
            shape = self._shape(name, self._reversed)
            raise InputError(
                f"{self.path}: '{name}' has shape {shape}{' in MATLAB' * self._reversed}, but the "
                f"scenario needs ({', '.join(expected)}) = {tuple(expected.values())}"
            )
        is_pair = name in _COMPLEX and dataset.dtype.names == ("real", "imag")  # MATLAB's
        if dataset.dtype.kind not in ("biufc" if name in _COMPLEX else "biuf") and not is_pair:
            raise InputError(
                f"{self.path}: '{name}' has the type {dataset.dtype}, which is not valid"
            )

    def read(self, name: str, trials: range, symbols: slice = _ALL) -> Array:
        """Some trials of a checked array. A mask that they all share has a trial axis of 1."""
        axes, dropped = self._expected(name, self._reversed), self._dropped(name, self._reversed)
        assert dropped is not None
        chosen = {"trial": slice(trials.start, trials.stop), "symbol": symbols}
        index = tuple(chosen.get(a, _ALL) for i, a in enumerate(axes) if i not in dropped)
        values = np.asarray(self._datasets[name][index[::-1] if self._reversed else index])
        values = np.expand_dims(values.T if self._reversed else values, dropped)
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        if not np.isfinite(values).all():
            starts = [chosen.get(axis, _ALL).start or 0 for axis in axes]
            place = np.argwhere(~np.isfinite(values))[0] + starts
            raise InputError(
                f"{self.path}: '{name}' holds NaN or infinity, first at {place.tolist()}"
            )
        values = values if "trial" in axes else values[None]
        if name in ("known", "payload"):
            if not np.isin(values, (0, 1)).all():
                raise InputError(f"{self.path}: '{name}' must hold only 0 and 1")
            return np.ascontiguousarray(values, np.uint8)
        return np.ascontiguousarray(values, complex if name in _COMPLEX else float)

    def read_intrusion(self, trials: range) -> interferers.Intrusion | None:
        """Only as `generate` writes it."""
        group, arrays = self._file.get(INTRUSION), {}
        lengths = axis_lengths(self.source, self.trials)
        for name, axes in interferers.AXES.items() if isinstance(group, h5py.Group) else ():
            if isinstance(dataset := group.get(name), h5py.Dataset):
                expected = tuple(
                    lengths.get(a, n) for a, n in zip(axes, dataset.shape, strict=False)
                )
                if dataset.ndim != len(axes) or dataset.shape != expected:
                    raise InputError(
                        f"{self.path}: '{INTRUSION}/{name}' has shape {dataset.shape}, which does "
                        f"not fit the scenario's ({', '.join(axes)})"
                    )
                arrays[name] = dataset[trials.start : trials.stop]
        return interferers.Intrusion(**arrays) if arrays else None

    def _shape(self, name: str, reverse: bool) -> Shape:
        shape: Shape = self._datasets[name].shape or ()
        return shape[::-1] if reverse else shape

    def _count(self, reverse: bool) -> int:
        shape = self._shape("received", reverse)
        return max(1, shape[0]) if len(shape) == len(AXES["received"]) else 1

    def _expected(self, name: str, reverse: bool) -> dict[str, int]:
        own_masks = name == "known" and self._datasets[name].ndim == 4
        lengths = axis_lengths(self.source, self._count(reverse))
        if name == "gain_terms":  # MATLAB drops a last axis of length 1
            shape = self._shape(name, reverse)
            given = shape[-1] if len(shape) == len(AXES[name]) else 1
            lengths["term"] = min(max(given, 1), lengths["sample"])
        return {axis: lengths[axis] for axis in ("trial",) * own_masks + AXES[name]}

    def _dropped(self, name: str, reverse: bool) -> Shape | None:
        """The axes of length 1 that the file leaves out, at either end. None if it does not fit."""
        shape, expected = self._shape(name, reverse), tuple(self._expected(name, reverse).values())
        for start in range(len(expected) - len(shape) + 1):
            dropped = (*range(start), *range(start + len(shape), len(expected)))
            fits = expected[start : start + len(shape)] == shape
            if shape and fits and all(expected[axis] == 1 for axis in dropped):
                return dropped
        return None

    def _misfits(self, names: list[str], reverse: bool) -> tuple[int, int]:
        """How many arrays do not fit, and then how many of their axes."""
        wrong = [name for name in names if self._dropped(name, reverse) is None]
        pairs = (
            zip(self._shape(name, reverse), self._expected(name, reverse).values(), strict=False)
            for name in wrong
        )
        return len(wrong), sum(a != b for pair in pairs for a, b in pair)


# ---- From the arrays to an observation, and to as much of the truth as they hold.


def read_views(
    files: Sequence[FramesArrays], trials: range, gains: bool = True
) -> list[tuple[Observation, Truth]]:
    """Some trials of a file, as each source sees them. The true `gains` are most of it."""
    received, intrusion = files[0].read("received", trials), files[0].read_intrusion(trials)
    views = (_read_view(file, received, trials, gains) for file in files)
    return [(observation, replace(truth, intrusion=intrusion)) for observation, truth in views]


def _read_view(
    file: FramesArrays, received: ComplexArray, trials: range, gains: bool
) -> tuple[Observation, Truth]:
    """The observation holds only the known symbols."""
    source = file.source
    frames = _read_grid(file, source.waveform, trials)
    observation = Observation.of(received, frames, source.prior)
    if "payload" in file:
        file.check("payload")
    cfo, delays, payload = (
        file.read(name, trials) if name in file else None for name in ("cfo", "delays", "payload")
    )
    if cfo is None and source.oscillator.sharing == "none":
        cfo = np.zeros((*observation.received.shape[:3], source.waveform.tx))
    channel = live = None
    knows_delays = delays is not None or not source.delays_drift
    has_gains = "gains" in file or "gain_terms" in file
    if gains and has_gains and cfo is not None and knows_delays:  # else there is no channel
        channel = _true_channel(source, _read_gains(file, source, trials), cfo, delays)
        if isinstance(source.multipath.fading, BirthDeath):
            live = channel.coefficients[..., 0] != 0
    labels = _labels(file, observation, frames.symbols)
    if labels is None and payload is not None:
        labels = observation.encoded(payload)
    return observation, Truth(labels, channel, cfo, live, delays, payload)


def _labels(file: FramesArrays, observation: Observation, symbols: ComplexArray) -> IntArray | None:
    """The bits of the data, unless the file leaves the data at zero."""
    constellation, data = observation.model.waveform.constellation, symbols[observation.data]
    if len(data) and not data.any():
        return None
    if (abs(data - constellation.nearest(data)) > _ROUNDING).any():
        raise InputError(
            f"{file.path}: the data in 'symbols' are not unit-energy points of ofdm.modulation; "
            "correct one or the other, or set unknown data to 0"
        )
    return constellation.labels(symbols)


def _read_gains(file: FramesArrays, source: Source, trials: range) -> ComplexArray:
    """The gains as polynomial coefficients, read a few symbols at a time to bound the memory."""
    if "gain_terms" in file:
        return file.read("gain_terms", trials)
    fits = [
        _fit(source, file.read("gains", range(trial, trial + 1), part)[0])
        for trial in trials
        for part in chunks(source.waveform.symbols, _gain_bytes(source))
    ]
    terms = max(fit.shape[-1] for fit in fits)
    padded = [np.pad(fit, [(0, 0)] * 4 + [(0, terms - fit.shape[-1])]) for fit in fits]
    return np.concatenate(padded).reshape(len(trials), -1, *padded[0].shape[1:])


def _fit(source: Source, gains: ComplexArray) -> ComplexArray:
    """Polynomial coefficients that keep all of the gains, to single precision or better."""
    size = source.waveform.subcarriers
    terms, energy = terms_of(source), power(gains).sum()
    while True:
        coefficients = gains @ polynomials(terms, size).T / size
        if terms == size or energy - size * power(coefficients).sum() <= 1e-12 * energy:
            return np.asarray(coefficients)
        terms = min(size, 2 * terms)


def _true_channel(
    source: Source, coefficients: ComplexArray, cfo: RealArray, delays: RealArray | None
) -> Channel:
    size, signatures = source.waveform.subcarriers, source.signatures
    rotation = np.exp(1j * source.oscillator.start_phases(cfo, source.waveform))
    coefficients *= rotation[..., None, None]
    if delays is not None:
        first = delays[:, :, :1, :1]
        distinct = delay_signatures(first if (delays == first).all() else delays, size)
        signatures = np.broadcast_to(distinct, (*delays.shape, size))
    return Channel(coefficients, polynomials(coefficients.shape[-1], size), cfo, signatures)


# ---- The grid: who owns each subcarrier, and where the pilots lie.


def _read_grid(file: FramesArrays, waveform: Waveform, trials: range) -> Frames:
    symbols = file.read("symbols", trials)
    owner = _owners(file, waveform, symbols)
    known = (file.read("known", trials) > 0) & waveform.occupied(owner)[:, None]
    known = np.broadcast_to(known, symbols.shape)
    on_top = file.read("superimposed", trials) if "superimposed" in file else None
    frames = Frames(symbols, known, owner, superimposed=on_top)
    has_own_pilots = waveform.pattern and waveform.pattern.symbols is not None
    return _of_standard(file, waveform, frames) if has_own_pilots else frames


def common_mask(file: FramesArrays) -> BoolArray:
    """The resource elements known to every user in every trial: (symbol, stream, position)."""
    waveform = file.source.waveform
    always, ever = np.ones_like(waveform.known), np.zeros_like(waveform.known)
    for trial in range(file.trials):
        frames = _read_grid(file, waveform, range(trial, trial + 1))
        for user in range(waveform.users):
            own = frames.known[0][_user_elements(user, frames.owner[0], waveform)]
            always &= own
            ever |= own
    if file.source.chain and (always != ever).any():
        raise InputError(
            f"{file.path}: 'known' differs between users or trials, but with a code every block "
            "needs the same data resource elements"
        )
    return always


def _user_elements(user: int, owner: IntArray, waveform: Waveform) -> tuple[slice, slice, Array]:
    """The index of a user's (symbol, stream, position) in one trial's (symbol, tx, subcarrier)."""
    antennas = slice(user * waveform.user_tx, (user + 1) * waveform.user_tx)
    return slice(None), antennas, np.flatnonzero(owner == user)


def _owners(file: FramesArrays, waveform: Waveform, symbols: ComplexArray) -> IntArray:
    """A random assignment is read off the symbols; any other is the scenario's."""
    if not waveform.assignment_varies:
        owner = np.full((len(symbols), waveform.subcarriers), UNUSED)
        owner[:, waveform.assign(np.random.default_rng(0))] = np.arange(waveform.users)[:, None]
        return owner
    sends = np.asarray(symbols.any(axis=1))
    owner = np.where(sends.any(axis=1), waveform.user_of_tx[sends.argmax(axis=1)], UNUSED)
    owned = (owner[..., None] == np.arange(waveform.users)).sum(axis=1)
    if (owned != waveform.user_subcarriers).any():
        raise InputError(
            f"{file.path}: 'symbols' does not give each user {waveform.user_subcarriers} "
            "subcarriers; a random assignment is read off the nonzero symbols, so it needs "
            "training or the data"
        )
    return owner


def _of_standard(file: FramesArrays, waveform: Waveform, given: Frames) -> Frames:
    """The standard's own pilots. The file may leave any of them out, but not contradict them."""
    assert waveform.pattern and waveform.pattern.symbols is not None
    elements, shape = _user_elements(0, given.owner[0], waveform), given.symbols.shape
    known, pilots = np.zeros(shape[1:], bool), np.zeros(shape[1:], complex)
    known[elements], pilots[elements] = waveform.known, waveform.pattern.symbols[0]
    faults = {
        "'known' marks a data resource element": given.known & ~known,
        "'symbols' has another pilot": (
            known & (given.symbols != 0) & (abs(given.symbols - pilots) > _ROUNDING)
        ),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            _, symbol, tx, subcarrier = np.argwhere(wrong)[0]
            raise InputError(
                f"{file.path}: against the scenario's standard, {fault} at symbol {symbol}, tx "
                f"{tx}, subcarrier {subcarrier - shape[-1] // 2}; set its allocation, reference "
                "signals, identities and slot to the file's"
            )
    symbols = np.where(known, pilots, given.symbols)
    return Frames(symbols, np.broadcast_to(known, shape), given.owner)
