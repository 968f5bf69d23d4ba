"""A pass over a whole file: its faults, its timing and levels, and the statistics to be told.

The file is read block by block, and each block is cut into `Windows` of time, over which timing
and level are taken to be constant. Doppler frequencies are in cycles per time step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.channel.fading import gauss_legendre
from ofdmsim.channel.files.channel_file import ChannelFile
from ofdmsim.channel.files.containers import LONGEST_BLOCK, Labelled, blocks
from ofdmsim.channel.files.response import Band
from ofdmsim.errors import SettingError
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, RealArray, hermitian, power

_SHORTEST_DELAY_S = 1e-12  # light goes 0.3 mm
_SAME_DELAY = 1e-4  # in taps: delays that differ by less were only rounded differently
_SLACK = 0.01  # of a step, by which a trial may outlast its stretch: rates are often rounded
_NODES = 16  # frequencies at which responses are formed at once
_DETECTED = 1e-3  # a path is detected down to this share of the strongest one's power
_CYCLES = 20  # of the RMS Doppler frequency, over which a local mean is taken (Lee's method)
_EVIDENCE = 12  # twice the log-likelihood ratio by which a trend must beat a constant level
_GRID = 0.5 * np.linspace(0, 1, 768) ** 2  # of the Doppler lines: finest where slow fading lies
_TIE_BREAK = 0.1  # the weight by which the narrowest Doppler spectrum is preferred


@dataclass(frozen=True)
class Scales:
    """The resolutions in time and delay at which a link reads a file."""

    stride: int  # the decimation factor of the time steps
    step_s: float  # between the steps that are used; for rays, any time under half a Doppler cycle
    window: int  # the steps over which timing and level are taken to be constant
    tap_s: float  # between the taps of the mean profile
    symbol_s: float  # no two paths may be further apart
    band: Band
    levelled: bool  # whether each part of the file is normalised to the same power


def steps_in(duration: float) -> int:
    """The whole steps that cover a duration in steps."""
    return max(1, math.ceil(duration - _SLACK))


@dataclass(frozen=True, eq=False)
class Survey:
    """Delays are counted from the `origins_s`."""

    mean_power: float  # of a link, within the band
    path_powers: RealArray  # (path,): they sum to 1
    delays_s: RealArray | None  # (path,), unless they differ between realisations, links or times
    tap_powers: RealArray  # (tap,): the power by delay
    rx_covariance: ComplexArray  # with a mean diagonal of 1
    tx_covariance: ComplexArray
    path_covariance: ComplexArray  # on any scale
    lines: tuple[RealArray, RealArray]  # of the Doppler spectrum: cycles per step, and powers
    origins_s: RealArray  # (realisation, window): the first path's delay; infinite without one
    powers: RealArray  # (realisation, window): summed over the paths
    levels: RealArray | None = None  # the same without fast fading, over the mean, if they vary


@lru_cache(maxsize=64)
def survey(file: ChannelFile, scales: Scales) -> Survey:
    if scales.stride > 1:  # the steps in between are not read otherwise
        for first, size, steps in blocks(file.gains):
            file.gains.finite(first, size, file.tx, steps)
    found = _gather(file, scales, None)
    if scales.levelled:
        return found
    covariances = [found.rx_covariance, found.tx_covariance]
    if not file.is_response:  # whose taps may be many more than any one realisation uses
        covariances.append(found.path_covariance)
    levels = large_scale_levels(found.powers, scales.window, found.lines, covariances)
    # Without their levels, the strongest realisations would decide all the statistics.
    return found if levels is None else replace(_gather(file, scales, levels), levels=levels)


def _gather(file: ChannelFile, scales: Scales, levels: RealArray | None) -> Survey:
    rx, tx, paths = file.shape
    steps_used = -(-file.steps // scales.stride)
    origins, totals = np.zeros((2, file.realisations, -(-steps_used // scales.window)))
    energy = 0.0
    least, most = np.full(paths, np.inf), np.full(paths, -np.inf)
    taps = np.zeros(int(scales.symbol_s / scales.tap_s) + 2)
    across_rx, across_tx, across_paths = (np.zeros((n, n), complex) for n in file.shape)
    in_time, of_rays = Autocorrelation(), Shifts()
    for first, size, steps in blocks(file.gains, scales.stride, scales.window):
        gains = np.array(file.gains.finite(first, size, tx, steps), complex, order="C")
        windows = Windows.of(file, gains, first, steps, scales.window)
        start, lengths = steps.start // scales.stride // scales.window, windows.lengths
        here = np.s_[first : first + size, start : start + len(lengths)]
        origins[here] = windows.origins(scales, file.delays.name)
        # What the band does not see is left out, where that is one linear map for all the gains.
        shared = windows.shared_signatures(scales)
        seen = gains if shared is None else shared.T @ gains
        # A sum over paths fades less than the band's power, but fitted taps are no paths.
        by_step = power(seen if file.is_response else gains).sum(axis=(1, 2, 3))
        totals[here] = np.add.reduceat(by_step, np.cumsum(lengths) - lengths, axis=1) / lengths
        rx_grams, tx_grams = windows.band_grams(scales)
        each = np.trace(rx_grams, axis1=1, axis2=2).real
        energy += float(each.sum())

        weights = np.ones(size) if levels is None else 1 / levels[here].mean(axis=1)
        if scales.levelled:
            weights = gains.shape[-1] / np.where(each > 0, each, np.inf)
        amplitudes = np.sqrt(weights)[:, None, None, None, None]
        powers = windows.powers * amplitudes**2
        across_rx += np.tensordot(weights, rx_grams, 1)
        across_tx += np.tensordot(weights, tx_grams, 1)
        by_path = np.moveaxis(amplitudes * gains, 3, 0).reshape(paths, -1)
        across_paths += by_path @ hermitian(by_path)

        live, origin = windows.powers > 0, origins[here][:, :, None, None, None]
        early, late = (np.where(live, d - origin, 0) for d in (windows.earliest, windows.latest))
        least = np.minimum(least, early.min(axis=(0, 1, 2, 3), where=live, initial=np.inf))
        most = np.maximum(most, late.max(axis=(0, 1, 2, 3), where=live, initial=-np.inf))
        below, share = np.divmod(np.maximum(early + late, 0).ravel() / 2 / scales.tap_s, 1)
        for tap, part in ((below, 1 - share), (below + 1, share)):
            taps += np.bincount(tap.astype(int), part * powers.ravel(), len(taps))
        if file.dopplers:
            shifts = _per_path(file.dopplers, first, gains != 0)[0]
            of_rays.add(shifts[..., 0] * scales.step_s, powers[:, 0])
        else:
            in_time.add(amplitudes * seen)
    if not totals.any():
        raise SettingError(f"every value of '{file.gains.name}' is 0")
    if energy < 1e-12 * totals.sum():
        raise SettingError(f"the paths in '{file.gains.name}' cancel, and leave no power")
    if 0 < most.max() < _SHORTEST_DELAY_S:
        raise SettingError(
            f"the delays in '{file.delays.name}' span {most.max():.3g}, which is plainly not in "
            "seconds"
        )
    path_powers, are_fixed = across_paths.diagonal().real, most - least < _SAME_DELAY * scales.tap_s
    if are_fixed.all():
        signatures = _shared_signatures(tuple(np.where(path_powers > 0, most, 0).tolist()), scales)
        path_powers = _as_the_band_sees(across_paths, signatures)
    return Survey(
        mean_power=energy / (file.realisations * rx * tx * steps_used),
        path_powers=path_powers / path_powers.sum(),
        delays_s=most if are_fixed.all() else None,
        tap_powers=taps / taps.sum(),
        rx_covariance=across_rx * rx / np.trace(across_rx).real,
        tx_covariance=across_tx * tx / np.trace(across_tx).real,
        path_covariance=across_paths,
        lines=(of_rays if file.dopplers else in_time).lines(),
        origins_s=origins,
        powers=totals,
    )


def _as_the_band_sees(covariance: ComplexArray, signatures: ComplexArray) -> RealArray:
    """The paths' powers, each scaled by how far its unresolved neighbours add to it or cancel it.

    That is the power out of its matched filter, over what uncorrelated paths would give.
    """
    powers = covariance.diagonal().real

    def matched(across: ComplexArray) -> RealArray:
        return np.asarray(np.vecdot(signatures, signatures @ (across @ signatures.conj()).T).real)

    ratios = matched(signatures.T @ covariance) / (matched(signatures.T * powers) + 1e-300)
    return np.asarray(powers * np.maximum(ratios, 1e-12))


@dataclass(frozen=True)
class Windows:
    """Part of a file, cut into windows of time. Delays keep the axes of length 1 that they have."""

    gains: ComplexArray  # (realisation, window, rx, tx, path, step), filled up with zeros
    lengths: Array  # (window,), in steps
    powers: RealArray  # (realisation, window, rx, tx, path), summed over the steps
    earliest: RealArray  # on the same axes: each path's least delay, or 0 if it has no power
    latest: RealArray

    @classmethod
    def of(
        cls, file: ChannelFile, gains: ComplexArray, first: int, steps: slice, window: int
    ) -> "Windows":
        """`gains` are the file's at those `steps`, from the realisation `first` on."""

        def cut(values: Array) -> Array:
            length = min(window, values.shape[-1])
            values = np.pad(values, [(0, 0)] * 4 + [(0, -values.shape[-1] % length)])
            return np.moveaxis(values.reshape(*values.shape[:4], -1, length), 4, 1)

        delays, live = map(cut, _per_path(file.delays, first, gains != 0, steps))
        earliest = delays.min(axis=-1, where=live, initial=np.inf)
        latest = delays.max(axis=-1, where=live, initial=-np.inf)
        lengths = np.diff(np.r_[0 : gains.shape[-1] : window, gains.shape[-1]])
        limits = (np.where(live.any(axis=-1), limit, 0) for limit in (earliest, latest))
        return cls(gains := cut(gains), lengths, power(gains).sum(axis=-1), *limits)

    def origins(self, scales: Scales, name: str) -> RealArray:
        """(realisation, window): the delay of the first path, over all links."""
        earliest, latest, powers = (
            part.reshape(*part.shape[:2], -1)
            for part in np.broadcast_arrays(self.earliest, self.latest, self.powers)
        )
        span = latest.max(axis=-1, where=powers > 0, initial=-np.inf)
        span -= earliest.min(axis=-1, where=powers > 0, initial=np.inf)
        if span.max() > scales.symbol_s:
            raise SettingError(
                f"the delays in '{name}' span {span.max():.3g} s, which is more than a whole "
                f"symbol of {scales.symbol_s:.3g} s; give them in seconds"
            )
        return first_arrivals(earliest, powers, scales.band.prefix_s)

    def band_grams(self, scales: Scales) -> tuple[ComplexArray, ComplexArray]:
        """Each realisation's sums of H H^H across rx and across tx, as means over the band.

        Paths that the band does not resolve add as amplitudes, and may cancel.
        """
        count, _, rx, tx = self.gains.shape[:4]
        across_rx, across_tx = (np.zeros((count, n, n), complex) for n in (rx, tx))
        for signatures in self._signatures(scales):
            responses = self.gains.swapaxes(-1, -2) @ signatures
            for gram, axis in ((across_rx, 2), (across_tx, 3)):
                rows = np.moveaxis(responses, axis, 1).reshape(count, gram.shape[1], -1)
                gram += rows @ hermitian(rows)
        return across_rx, across_tx

    def shared_signatures(self, scales: Scales) -> ComplexArray | None:
        """(path, node), if all these gains have the same delays."""
        if math.prod(self.earliest.shape[:-1]) > 1 or (self.earliest != self.latest).any():
            return None
        delays, live = self.earliest.ravel(), self.powers.any(axis=(0, 1, 2, 3))
        delays = np.where(live, delays, delays[live.argmax()])
        return _shared_signatures(tuple(delays.tolist()), scales)

    def _signatures(self, scales: Scales) -> Iterator[ComplexArray]:
        """The paths' weighted responses (..., path, node) at Gauss-Legendre nodes in the band."""
        if (shared := self.shared_signatures(scales)) is not None:
            yield shared
            return
        delays = (self.earliest + self.latest) / 2
        every, live = np.broadcast_to(delays, self.powers.shape), self.powers > 0
        spans = every.max(axis=(2, 3, 4), where=live, initial=-np.inf)
        spans -= every.min(axis=(2, 3, 4), where=live, initial=np.inf)
        hertz, amplitudes = _nodes(max(0.0, float(spans.max())), scales)
        for start in range(0, len(hertz), _NODES):
            own = slice(start, start + _NODES)
            yield np.asarray(amplitudes[own] * np.exp(-2j * np.pi * delays[..., None] * hertz[own]))


def _nodes(span_s: float, scales: Scales) -> tuple[RealArray, RealArray]:
    """Enough frequencies for paths so far apart, and the roots of their weights."""
    centre, width = scales.band.centre_hz, scales.band.width_hz
    count = 4 * math.ceil(np.pi / 8 * width * min(span_s, scales.symbol_s)) + 4
    nodes, weights = gauss_legendre(count)
    return centre + width / 2 * nodes, np.sqrt(weights / 2)


@lru_cache(maxsize=4)
def _shared_signatures(delays: tuple[float, ...], scales: Scales) -> ComplexArray:
    """Only their inner products matter, so no more columns are needed than there are paths."""
    hertz, amplitudes = _nodes(max(delays) - min(delays), scales)
    signatures = amplitudes * np.exp(-2j * np.pi * np.outer(delays, hertz))
    return np.asarray(np.linalg.qr(signatures.T, "r")).T


def live_for(values: Array, live: BoolArray) -> BoolArray:
    """Which values serve a live gain. Along an axis of length 1, one serves all."""
    shared = tuple(axis for axis, length in enumerate(values.shape) if length == 1)
    return np.asarray(live.any(axis=shared, keepdims=True))


def _per_path(
    array: Labelled, first: int, live: BoolArray, steps: slice = slice(None)
) -> tuple[RealArray, BoolArray]:
    """The values that belong to some gains, and which of them belong to any that is `live`.

    The others become 0, as ray tracers pad their lists of paths with any number.
    """
    values = array.read(first, len(live), live.shape[2], steps)
    if np.iscomplexobj(values):
        raise SettingError(f"'{array.name}' is complex")
    live = live_for(values, live)
    values = np.where(live, values.astype(float), 0.0)
    if not np.isfinite(values).all():
        raise SettingError(f"'{array.name}' holds NaN or infinity")
    return values, live


# ---- The Doppler spectrum, gathered block by block.


class Autocorrelation:
    """The autocorrelation of the gains over time.

    A record may be shorter than one Doppler cycle, which no periodogram resolves. So lines of
    non-negative power are fitted to the autocorrelation.
    """

    def __init__(self) -> None:
        self._products, self._energies = np.zeros((2, LONGEST_BLOCK))

    def add(self, gains: ComplexArray) -> None:
        """(..., time)"""
        steps = gains.shape[-1]
        rows = gains.reshape(-1, steps)
        taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) ** 2  # abrupt ends would leak
        periodogram = power(scipy.fft.fft(rows * taper, 2 * steps)).sum(axis=0)
        self._products[:steps] += scipy.fft.ifft(periodogram)[:steps].real
        # Each lag is scaled by the energy of the very samples that it pairs.
        paired = np.correlate(power(rows).sum(axis=0) * taper, taper, "full")
        self._energies[:steps] += (paired + paired[::-1])[steps - 1 :] / 2

    def lines(self) -> tuple[RealArray, RealArray]:
        """Frequencies and their shares of the power, by weighted non-negative least squares."""
        lags = np.flatnonzero(self._energies[: LONGEST_BLOCK // 2] > 1e-9 * self._energies[0])
        if len(lags) == 1:
            return np.zeros(1), np.ones(1)
        measured = self._products[lags] / self._energies[lags]
        # A lag's sampling error grows with the change that it sees, and as its pairs get fewer.
        errors = np.maximum.accumulate(1 - measured) + 1e-9
        errors *= np.sqrt(self._energies[0] / self._energies[lags])
        errors[0] = errors[1] / 10
        tones = np.cos(2 * np.pi * np.outer(lags, _GRID)) / errors[:, None]
        # Few lags fit many spectra. The last row prefers the narrowest.
        system = np.vstack([tones, _TIE_BREAK * (2 * _GRID) ** 4])
        # Not `nnls`: up to SciPy 1.14 it squares the condition number, which reaches 1e15 here.
        wanted = np.r_[measured / errors, 0]
        powers = scipy.optimize.lsq_linear(system, wanted, (0, np.inf), "bvls").x
        return _GRID[powers > 0], powers[powers > 0] / powers.sum()


class Shifts:
    """The Doppler spectrum of rays that state their shifts, from 0 to 0.5."""

    def __init__(self) -> None:
        self._powers, self._moments = np.zeros((2, len(_GRID) + 1))

    def add(self, shifts: RealArray, powers: RealArray) -> None:
        shifts, powers = (part.ravel() for part in np.broadcast_arrays(np.abs(shifts), powers))
        line = np.searchsorted(_GRID, shifts)
        self._powers += np.bincount(line, powers, len(self._powers))
        self._moments += np.bincount(line, powers * shifts, len(self._powers))

    def lines(self) -> tuple[RealArray, RealArray]:
        used = self._powers > 0
        return self._moments[used] / self._powers[used], self._powers[used] / self._powers.sum()


def band_edge(frequencies: RealArray, powers: RealArray, beyond: float) -> float:
    """The lowest of the ascending `frequencies` with at most `beyond` of the power above it."""
    return float(frequencies[np.argmax(1 - np.cumsum(powers) <= beyond)])


# ---- What changes slowly along a file, and what a modem therefore follows: timing and level.


def first_arrivals(delays: RealArray, powers: RealArray, prefix: float) -> RealArray:
    """Where the receiver's window begins, from paths on the last axis; infinite if none is live.

    That is at the earliest path. But a measured impulse response begins with noise, so paths too
    weak to be detected are passed over where they would push a detected one out of the prefix.
    """
    detected = powers > _DETECTED * powers.max(axis=-1, keepdims=True)
    earliest = delays.min(axis=-1, where=powers > 0, initial=np.inf)
    first = delays.min(axis=-1, where=detected, initial=np.inf)
    last = delays.max(axis=-1, where=detected, initial=-np.inf)
    return np.asarray(np.where(last - earliest > prefix, first, earliest))


def large_scale_levels(
    powers: RealArray,
    window: int,
    lines: tuple[RealArray, RealArray],
    covariances: list[ComplexArray],
) -> RealArray | None:
    """Path loss and shadowing, over the mean power; None if fast fading explains all variation.

    `powers` (realisation, window) are summed over the paths, in windows of so many steps. `lines`
    are the Doppler spectrum, and `covariances` those across the antennas and across the paths.
    """
    frequencies, shares = lines
    windows = powers.shape[1]
    cycles = windows * window * np.sqrt(shares @ frequencies**2)
    spans = int(np.clip(cycles / _CYCLES, 1, windows))
    edges = np.arange(spans + 1) * windows // spans
    means = (np.add.reduceat(powers, edges[:-1], axis=1) / np.diff(edges)).ravel()
    if len(means) == 1:
        return None
    # The diversity order of each dimension alone is a lower bound on that of all together.
    orders = [np.trace(matrix).real ** 2 / power(matrix).sum() for matrix in covariances]
    orders.append(_time_diversity(lines, windows * window / spans))
    measured = np.log(np.maximum(means, means[means > 0].min()))
    levels = _without_fading(measured, float(scipy.special.polygamma(1, max(orders))))
    if np.ptp(levels) < 1e-3:
        return None
    levels = np.exp(levels)
    levels *= np.mean(means / levels) / means.mean()
    return np.repeat(levels.reshape(-1, spans), np.diff(edges), axis=1)


def _time_diversity(lines: tuple[RealArray, RealArray], steps: float) -> float:
    """Of a mean over so many steps. Halved, as making the spectrum symmetric may double it."""
    frequencies, shares = lines
    lags = (np.arange(512) + 0.5) / 512
    correlation = np.cos(2 * np.pi * steps * np.outer(lags, frequencies)) @ shares
    return float(0.5 / np.average(correlation**2, weights=1 - lags))


def _without_fading(measured: RealArray, fading_variance: float) -> RealArray:
    """From log powers in the file's order, and the most variance that Rayleigh fading gives them.

    Each is predicted by its neighbours alone, so its own fading stays out; cross-validation
    chooses how many. Only if that misses by more than fading can explain, as for independent
    drops with their own path loss, is each its own level.
    """
    count, index = len(measured), np.arange(len(measured))
    measured = measured - (mean := measured.mean())
    best, error = np.zeros(count), float(measured.var(ddof=1))
    to_beat, sums = error * np.exp(-_EVIDENCE / count), np.r_[0, np.cumsum(measured)]
    for reach in 2 ** np.arange(int(np.log2(count))):
        low, high = np.maximum(index - reach, 0), np.minimum(index + reach + 1, count)
        predicted = (sums[high] - sums[low] - measured) / (high - low - 1)
        if (missed := float(np.mean((measured - predicted) ** 2))) < to_beat:
            best, error, to_beat = predicted, missed, missed
    # The nearest two neighbours miss by 1.5 times the variance. Its estimate from log-exponential
    # values has a relative standard error of 2.1 / sqrt(count), and three of those are allowed.
    by_fading = fading_variance * (1.5 + 6.3 / np.sqrt(count))
    return np.asarray(mean + (measured if error > by_fading else best))
