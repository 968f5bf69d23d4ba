"""One pass over a whole file: its faults, and the statistics that receivers are told."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray, power
from ofdmsim.channel.files.channel_file import ChannelFile
from ofdmsim.channel.files.doppler import LONGEST_BLOCK, Autocorrelation, Shifts
from ofdmsim.channel.files.forms import Labelled
from ofdmsim.errors import SettingError

_BLOCK = 2**17  # gains that are read at once
_SHORTEST_BLOCK = 64  # in steps
_SHORTEST_DELAY_S = 1e-12  # light goes 0.3 mm


@dataclass(frozen=True)
class Scales:
    """The resolutions in time and delay at which a link reads a file."""

    stride: int  # the decimation factor of the time steps
    step_s: float  # between the steps that are used; for rays, any time under half a Doppler cycle
    tap_s: float  # between the taps of the mean profile
    symbol_s: float  # no delay may be longer
    levelled: bool  # whether each part of the file is normalised to the same power


@dataclass(frozen=True, eq=False)
class Survey:
    mean_power: float  # of a link
    path_powers: RealArray  # (path,): shares of that
    delays_s: RealArray | None  # (path,), unless they differ between realisations or links
    tap_powers: RealArray  # (tap,): the power by delay
    rx_covariance: ComplexArray  # with a mean diagonal of 1
    tx_covariance: ComplexArray
    lines: tuple[RealArray, RealArray]  # of the Doppler spectrum: cycles per step, and powers


@lru_cache(maxsize=256)
def survey(file: ChannelFile, scales: Scales) -> Survey:
    _require_finite(file)
    rx, tx, paths = file.shape
    energy, count, path_powers = 0.0, 0, np.zeros(paths)
    least, most = np.full(paths, np.inf), np.full(paths, -np.inf)
    taps = np.zeros(int(scales.symbol_s / scales.tap_s) + 2)
    across_rx, across_tx = np.zeros((rx, rx), complex), np.zeros((tx, tx), complex)
    in_time, of_rays = Autocorrelation(), Shifts()
    for first, size, steps in _blocks(file, scales.stride):
        gains = np.array(file.gains.read(first, size, tx, steps), complex, order="C")
        each = power(gains).sum(axis=(1, 2, 3, 4), keepdims=True)
        energy, count = energy + float(each.sum()), count + gains.size // paths
        if scales.levelled:
            gains *= np.sqrt(gains.shape[-1] / np.where(each > 0, each, 1))
        powers = power(gains).sum(axis=-1)
        path_powers += powers.sum(axis=(0, 1, 2))
        across_rx += _gram(gains, 1)
        across_tx += _gram(gains, 2)

        live = powers > 0  # ray tracers pad their lists of paths with any delay
        delays = _per_path(file.delays, file.form.delays, first, live)
        _require_seconds(delays, file.form.delays, scales.symbol_s)
        least = np.minimum(least, delays.min(axis=(0, 1, 2), where=live, initial=np.inf))
        most = np.maximum(most, delays.max(axis=(0, 1, 2), where=live, initial=-np.inf))
        below, share = np.divmod(delays.ravel() / scales.tap_s, 1)
        for tap, part in ((below, 1 - share), (below + 1, share)):
            taps += np.bincount(tap.astype(int), part * powers.ravel(), len(taps))
        if file.dopplers:
            shifts = _per_path(file.dopplers, "dopplers_hz", first, live)
            of_rays.add(shifts * scales.step_s, powers)
        else:
            in_time.add(gains)
    if not (total := path_powers.sum()):
        raise SettingError(f"every value of '{file.form.gains}' is 0")
    if 0 < most.max() < _SHORTEST_DELAY_S:
        raise SettingError(
            f"the longest delay in '{file.form.delays}' is {most.max():.3g}, which is plainly not "
            "in seconds"
        )
    return Survey(
        mean_power=energy / count,
        path_powers=path_powers / total,
        delays_s=None if (least < most).any() else most,
        tap_powers=taps / total,
        rx_covariance=across_rx * rx / total,
        tx_covariance=across_tx * tx / total,
        lines=(of_rays if file.dopplers else in_time).lines(),
    )


def _blocks(file: ChannelFile, stride: int) -> Iterator[tuple[int, int, slice]]:
    """The first realisation, their number and the time steps of parts that cover the file."""
    rows = int(np.prod(file.shape))
    steps = min(file.steps, stride * int(np.clip(_BLOCK // rows, _SHORTEST_BLOCK, LONGEST_BLOCK)))
    run, size = file.gains.run, max(1, _BLOCK // (rows * -(-steps // stride)))
    for outer in range(0, file.realisations, run):
        for inner in range(0, run, size):
            for start in range(0, file.steps, steps):
                yield outer + inner, min(size, run - inner), slice(start, start + steps, stride)


def _require_finite(file: ChannelFile) -> None:
    for first, size, steps in _blocks(file, 1):
        finite = np.isfinite(file.gains.read(first, size, file.tx, steps)).all(axis=(1, 2, 3, 4))
        if not finite.all():
            raise SettingError(
                f"'{file.form.gains}' holds NaN or infinity, in realisation "
                f"{first + np.argmin(finite)}"
            )


def _per_path(array: Labelled, name: str, first: int, live: Array) -> RealArray:
    """(realisation, rx, tx, path), with 0 for paths that are not live."""
    values = array.read(first, len(live), live.shape[2])[..., 0]
    if np.iscomplexobj(values):
        raise SettingError(f"'{name}' is complex")
    values = np.where(live, values.astype(float), 0.0)
    if not np.isfinite(values).all():
        raise SettingError(f"'{name}' holds NaN or infinity")
    return values


def _require_seconds(delays: RealArray, name: str, symbol_s: float) -> None:
    if delays.min() < 0:
        raise SettingError(f"'{name}' holds the negative delay {delays.min():.3g}")
    if delays.max() > symbol_s:
        raise SettingError(
            f"'{name}' holds a delay of {delays.max():.3g} s, beyond a whole symbol of "
            f"{symbol_s:.3g} s; give the delays in seconds, counted from the first path"
        )


def _gram(gains: ComplexArray, axis: int) -> ComplexArray:
    rows = np.moveaxis(gains, axis, 0).reshape(gains.shape[axis], -1)
    return np.asarray(rows @ rows.conj().T)
