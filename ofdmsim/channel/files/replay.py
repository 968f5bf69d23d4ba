"""A file's gains, as the fading of a link.

`replay_file` opens and surveys a file. A `Dealing` says which stretch of it each trial uses, and a
`Replay` draws that stretch, resampled from the file's time steps to each symbol's polynomials.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy

from ofdmsim.channel.fading import Links, MeanSpectrum, Paths, Profile, Stretch, sum_rays
from ofdmsim.channel.files.channel_file import ChannelFile, Request, blaming, open_channel
from ofdmsim.channel.files.containers import TIME, Labelled
from ofdmsim.channel.files.response import Band, Taps
from ofdmsim.channel.files.survey import (
    Scales,
    Survey,
    Windows,
    band_edge,
    live_for,
    steps_in,
    survey,
)
from ofdmsim.channel.multipath import MAX_DOPPLER, Multipath, Statistics
from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.numerics.bases import interpolation_nodes
from ofdmsim.numerics.streams import Streams

_LONGEST_WINDOW = 256  # in steps; a shorter frame is one window
_STEPS_PER_SYMBOL = 4 * MAX_DOPPLER  # no more are needed
_TAPS_PER_RESOLUTION = 4  # a path half way between two is then missed by -33 dB
_HIGHEST = 0.4  # in cycles per time step: power above this counts as aliased
_ALIASED = 0.005  # the share of the power that may lie there
_PRIOR_TAIL = 1e-3  # the share of the power beyond the maximum Doppler that receivers are given
_SIMULATED_TAIL = 1e-5  # and beyond the maximum Doppler that is simulated
_REACH = 12  # the steps that are used on each side of a symbol
_FEWEST_REALISATIONS = 8  # with fewer, Student's factor alone widens an interval by over a fifth
_PARTS = 32  # into which fewer are divided: the usual number for the method of batch means
_GOLDEN, _SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1  # their multiples spread most evenly

Bands = tuple[tuple[float, float], ...]  # flat spectra that add up: (edge in cycles a step, power)


def replay_file(
    path: Path,
    request: Request,
    waveform: Waveform,
    normalise: str | None,
    route: int | None = None,
) -> Multipath:
    """The paths that a file replays, and what receivers are told of them."""
    with blaming(path):
        if not path.is_file():
            raise SettingError("is not a file; a relative path starts at the scenario's folder")
        file = open_channel(path, request)
        scales = _scales(file, request.band, normalise == "trial", waveform)
        found = survey(file, scales)
        spectrum, doppler = _spectrum(file, found, scales)
    paths, to_samples = np.flatnonzero(found.path_powers), waveform.sample_rate_hz
    if found.delays_s is None:
        taps = np.flatnonzero(found.tap_powers)
        told = Profile(taps * scales.tap_s * to_samples, found.tap_powers[taps])
        delays = np.full(len(paths), told.powers @ told.delays)
        profile = Profile(delays, found.path_powers[paths])
    else:
        told = profile = Profile(found.delays_s[paths] * to_samples, found.path_powers[paths])
    true_paths = told is profile and not file.is_response
    covariances = (found.rx_covariance, found.tx_covariance)
    return Multipath(
        profile,
        Replay(
            doppler,
            file,
            found,
            scales,
            waveform,
            paths,
            profile.powers,
            route=route if file.steps > 1 else None,
        ),
        Statistics.of_means(told, spectrum, *covariances, true_paths=true_paths),
        delays_vary=told is not profile,
        gain=found.mean_power if normalise == "none" else 1.0,
        peak=1.0 if found.levels is None else float(found.levels.max()),
    )


def _scales(file: ChannelFile, band: Band, levelled: bool, waveform: Waveform) -> Scales:
    symbol_s = waveform.symbol_samples / waveform.sample_rate_hz
    stride, step_s, window = 1, symbol_s / _STEPS_PER_SYMBOL, 1
    if file.steps > 1:
        rate_hz = file.rate_hz or 1 / symbol_s
        stride = max(1, min(int(rate_hz * step_s), file.steps - 1))
        step_s = stride / rate_hz
        window = min(steps_in(waveform.symbols * symbol_s / step_s), _LONGEST_WINDOW)
    tap_s = 1 / band.width_hz / _TAPS_PER_RESOLUTION
    return Scales(stride, step_s, window, tap_s, symbol_s, band, levelled)


def _spectrum(file: ChannelFile, found: Survey, scales: Scales) -> tuple[MeanSpectrum, float]:
    """The Doppler spectrum for receivers, and the fdT up to which the gains are simulated."""
    frequencies, powers = found.lines
    shifts = frequencies * scales.symbol_s / scales.step_s
    told = band_edge(shifts, powers, _PRIOR_TAIL)
    if told > MAX_DOPPLER:
        raise SettingError(f"its gains change as fast as fdT {told:.3g}, above {MAX_DOPPLER:g}")
    # The ends of a very small file add power at all frequencies.
    links = math.prod(file.shape[:2] if file.is_response else file.shape)
    allowed = _ALIASED + 2 / (file.realisations * links * file.steps)
    if (aliased := powers[frequencies > _HIGHEST].sum()) > allowed:
        raise SettingError(
            f"its rate of {1 / scales.step_s:.6g} Hz is too low for its Doppler: {aliased:.1%} of "
            f"the power lies above {_HIGHEST} of the rate; sample the gains faster or, if the "
            "steps are independent draws, call their axis 'realisation' in file_axes"
        )
    kept = shifts <= told
    simulated = band_edge(shifts, powers, _SIMULATED_TAIL)
    return MeanSpectrum.of(told, shifts[kept], powers[kept]), simulated


@dataclass(frozen=True)
class Dealing:
    """Which stretch of a file each trial uses, and which trials are then independent.

    A file is divided into parts that can be taken as independent: its realisations, or long pieces
    of them if they are few. The transmitters that read the file share the parts out. A file may be
    a route, in order, so parts and their stretches are visited in a low-discrepancy order: the
    first trials, however few, are spread evenly over all of it.
    """

    realisations: int
    stretches: int  # in a realisation
    pieces: int  # the parts of a realisation
    transmitters: int
    period: int  # the parts of one transmitter; trials this far apart use the same one

    @classmethod
    def of(cls, realisations: int, stretches: int, cycles: float, transmitters: int) -> Self:
        """`cycles` is a realisation's length times its RMS Doppler frequency.

        `period` is 0 if the file is too short for so many transmitters.
        """
        pieces = 1
        if realisations < _FEWEST_REALISATIONS:  # a piece must outlast the coherence time
            pieces = min(_PARTS * transmitters // realisations, int(cycles))
        pieces = min(stretches, max(pieces, -(-transmitters // realisations)))
        period = realisations * pieces // transmitters
        return cls(realisations, stretches, pieces, transmitters, period)

    @property
    def fresh_trials(self) -> int:
        """How many trials pass before a stretch is used again."""
        return self.period * (self.stretches // self.pieces)

    def place(self, trial: int, transmitter: int) -> tuple[int, int]:
        """A realisation, and a stretch in it."""
        visit, turn = divmod(trial, self.period)
        # Each run of neighbouring parts has one for every transmitter. In any one trial the
        # transmitters are in runs far apart, as neighbours on a route have similar channels.
        readers, period = self.transmitters, self.period
        run = (int(_spread(period)[turn]) + transmitter * period // readers) % period
        dealt = run * readers + (transmitter + _offset(run, readers)) % readers
        part = dealt * self.realisations * self.pieces // (period * readers)
        realisation, piece = divmod(part, self.pieces)
        first, stop = (self.stretches * p // self.pieces for p in (piece, piece + 1))
        count = stop - first
        index = int(_spread(count)[visit % count]) + _offset(turn, count)
        return realisation, first + index % count


@lru_cache(maxsize=16)
def _spread(count: int) -> IntArray:
    """A permutation of which every prefix is evenly spread: the ranks of the golden sequence."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))


def _offset(index: int, count: int) -> int:
    """A second such sequence, below `count`, that does not keep step with the first."""
    return int(index * _SILVER % 1 * count)


@dataclass(frozen=True)
class Replay:
    """Time steps are counted after decimation by `Scales.stride`."""

    doppler: float
    file: ChannelFile
    survey: Survey
    scales: Scales
    waveform: Waveform
    paths: IntArray  # those of the file that ever have power
    shares: RealArray  # (path,): the profile's powers, by which the gains will be scaled again
    length: int = 1  # of a stretch, in steps
    dealing: Dealing | None = None
    first_reader: int = 0  # its first transmitter's index among all that read the file
    route: int | None = None  # on a drive: the symbols from one trial's start to the next one's
    skipped: float = 0.0  # the steps of each trial that come before the stretch

    @property
    def steps(self) -> int:
        return -(-self.file.steps // self.scales.stride)

    @property
    def steps_per_symbol(self) -> float:
        return self.scales.symbol_s / self.scales.step_s

    def steps_for(self, symbols: int) -> int:
        return steps_in(symbols * self.steps_per_symbol) if self.steps > 1 else 1

    @property
    def cycles(self) -> float:
        """A realisation's length times its RMS Doppler frequency."""
        frequencies, powers = self.survey.lines
        return self.steps * float(np.sqrt(powers @ frequencies**2))

    def dealt(
        self, length: int, cycles: float, transmitters: int = 1, first_reader: int = 0
    ) -> Self:
        """Cut into stretches of `length` steps. A file's readers must give the same `cycles`."""
        dealing = Dealing.of(self.file.realisations, self.steps // length, cycles, transmitters)
        if self.route:  # the trials overlap by what they do not score
            tiles = int((self.steps - length) / (self.route * self.steps_per_symbol)) + 1
            count = self.file.realisations
            dealing = Dealing(count, tiles, tiles, transmitters, count * tiles // transmitters)
        return replace(self, length=length, dealing=dealing, first_reader=first_reader)

    def in_slot(self, symbol: int) -> Self:
        """On a route, as if the trials began at this symbol and lasted one frame."""
        if not self.route:
            return self
        length, skipped = self.steps_for(self.waveform.symbols + 1), symbol * self.steps_per_symbol
        return replace(self, length=length + 1, skipped=skipped)

    def description(self) -> str:
        file, (rx, tx, paths) = self.file, self.file.shape
        across = f"{paths} path(s)"
        if isinstance(file.gains, Taps):
            error_db = 10 * np.log10(max(file.gains.misfit, 1e-10))
            across = f"a response as {paths} taps (error {error_db:.0f} dB)"
        in_time = "each with a Doppler shift" if file.dopplers else "static"
        if file.steps > 1:
            in_time = f"{file.steps} steps at {self.scales.stride / self.scales.step_s:.6g} Hz"
        level = f"mean power {10 * np.log10(self.survey.mean_power):z.1f} dB in the band"
        if (levels := self.survey.levels) is not None:
            low, high = 10 * np.log10([levels.min(), levels.max()])
            level += f", large-scale levels {low:+.0f} to {high:+.0f} dB from it"
        return (
            f"{file.realisations} realisation(s), {rx} rx, {tx} tx, {across}, {in_time}; {level}; "
            f"SHA-256 {file.digest[:8]}"
        )

    def levels(self, trial: int) -> RealArray:
        """Each user's large-scale level in a trial, over the file's mean power."""
        levels, places = self.survey.levels, self._places(trial)
        if levels is None:
            return np.ones(len(places))
        return np.array([levels[self._windows(*place)].mean() for place in places])

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        if self.route and len(stretch.starts) > 1:
            alone = replace(stretch, starts=(0,), transmission=0, horizon=stretch.symbols, lead=0)
            return self.in_slot(stretch.start).draw(links, alone, streams)
        shape = (len(streams.trials), stretch.symbols, *links.shape)
        gains = np.empty((*shape, stretch.terms), complex)
        drifts = self.file.delays.length(TIME) > 1
        delays = np.empty((shape[0], stretch.symbols if drifts else 1, *links.shape))
        for row, trial in enumerate(streams.trials):
            for user, (realisation, first) in enumerate(self._places(trial)):
                own = slice(user * links.user_tx, (user + 1) * links.user_tx)
                gains[row, :, :, own] = self._gains(realisation, first, stretch)
                if self.survey.delays_s is None:
                    delays[row, :, :, own] = self._delays(realisation, first, stretch)
        if self.survey.delays_s is not None:
            return Paths(gains)
        return Paths(gains, delays=np.broadcast_to(delays, shape))

    def _places(self, trial: int) -> list[tuple[int, int]]:
        """For each user, a realisation and the step at which the trial begins."""
        assert self.dealing
        readers = range(self.first_reader, self.first_reader + self.waveform.users)
        if self.route:
            period, stride = self.dealing.period, self.route * self.steps_per_symbol
            tiles = (divmod(trial % period + r * period, self.dealing.stretches) for r in readers)
            return [(own, int(tile * stride) + int(self.skipped)) for own, tile in tiles]
        places = (self.dealing.place(trial, reader) for reader in readers)
        return [(realisation, index * self.length) for realisation, index in places]

    def _windows(self, realisation: int, first: int) -> tuple[int, slice]:
        """Where the survey describes a trial."""
        window = self.scales.window
        return realisation, slice(first // window, (first + self.length - 1) // window + 1)

    def _read(self, array: Labelled, realisation: int, steps: slice) -> Array:
        """(rx, tx, path, step)"""
        return np.asarray(array.read(realisation, 1, self.file.tx, steps)[0][:, :, self.paths])

    def _steps(self, first: int, stop: int) -> slice:
        stride = self.scales.stride
        return slice(first * stride, stop * stride, stride)

    @property
    def _prefix(self) -> float:
        """In symbols."""
        return self.waveform.cyclic_prefix / self.waveform.symbol_samples

    @property
    def _lead(self) -> float:
        """The steps from where a trial begins to the start of its first FFT window."""
        lead = self._prefix * self.steps_per_symbol + self.skipped % 1
        if self.file.is_response:  # a symbol's response is that of the middle of its window
            lead -= (1 + self._prefix) / 2 * min(1, self.steps_per_symbol)
        return lead

    def _gains(self, realisation: int, first: int, stretch: Stretch) -> ComplexArray:
        """(symbol, rx, tx, path, term), for a trial that begins at the step `first`."""
        file, start = self.file, max(0, first - _REACH)
        stop = first + max(self.length, self.steps_for(stretch.stop)) + _REACH
        gains = file.gains.read(realisation, 1, file.tx, self._steps(start, stop)).astype(complex)
        level = self.survey.mean_power
        if self.scales.levelled:
            own = gains[..., first - start :][..., : self.length]
            steps = self._steps(first, first + self.length)
            windows = Windows.of(file, own, realisation, steps, self.scales.window)
            energy = np.trace(windows.band_grams(self.scales)[0][0]).real
            level = energy / own[:, :, :, 0].size or 1.0
        gains = gains[0][:, :, self.paths] / np.sqrt(level * self.shares)[:, None]
        if self.steps == 1:
            shifts = self._shifts(realisation)
            return sum_rays(gains * np.exp(2j * np.pi * shifts * self._prefix), shifts, stretch)
        origin, count = first - start + self._lead, gains.shape[-1]
        matrix = _resampler(stretch, origin, self.steps_per_symbol, count, self._bands)
        terms = matrix @ np.ascontiguousarray(gains.reshape(-1, count).T).view(float)
        terms = terms.view(complex).reshape(stretch.symbols, stretch.terms, *gains.shape[:-1])
        return np.asarray(np.moveaxis(terms, 1, -1))

    @property
    def _bands(self) -> Bands:
        """The spectrum that the interpolator assumes: the measured bulk and tail, and a floor."""

        def edge(beyond: float) -> float:
            return min(0.5, 1.1 * band_edge(*self.survey.lines, beyond) + 0.02)

        return (edge(1e-2), 1.0), (edge(1e-5), 1e-3), (0.5, 1e-10)

    def _shifts(self, realisation: int) -> RealArray:
        """Doppler shifts (rx, tx, path, 1), in cycles per symbol. A silent path may have any."""
        if self.file.dopplers is None:
            return np.zeros((1, 1, len(self.paths), 1))
        hertz = self._read(self.file.dopplers, realisation, slice(None))
        return np.where(np.isfinite(hertz), hertz.astype(float) * self.scales.symbol_s, 0.0)

    def _delays(self, realisation: int, first: int, stretch: Stretch) -> RealArray:
        """(symbol, rx, tx, path), in samples from the first path. A silent path may have any."""
        file, steps = self.file, self._steps(first, first + self.length + 1)
        seconds: RealArray = self._read(file.delays, realisation, steps).astype(float)
        if seconds.shape[-1] > 1:
            live = live_for(seconds, self._read(file.gains, realisation, steps) != 0)
            symbols = np.arange(stretch.start, stretch.stop)
            middles = symbols + stretch.within(np.array(stretch.samples / 2))
            seconds = _interpolate(seconds, live, self._lead + self.steps_per_symbol * middles)
        with np.errstate(invalid="ignore"):  # where the trial has no path at all
            seconds = seconds - self.survey.origins_s[self._windows(realisation, first)].min()
        seconds = np.where(abs(seconds) <= self.scales.symbol_s, seconds, 0.0)
        return np.moveaxis(seconds * self.waveform.sample_rate_hz, -1, 0)


@lru_cache(maxsize=32)
def _resampler(stretch: Stretch, origin: float, per_symbol: float, steps: int, bands: Bands) -> Any:
    """A sparse matrix (symbol * term, step). The stretch's time 0 lies at the step `origin`.

    The interpolator is Wiener's for a band-limited process. Unlike a windowed sinc, it needs no
    steps beyond a record's ends, and a record may be as short as one frame.

    The last step holds until the next one is due. From there on the gain stays as it is.
    """

    def correlation(lags: RealArray) -> RealArray:
        return np.asarray(sum(power * np.sinc(2 * edge * lags) for edge, power in bands))

    nodes, to_terms = interpolation_nodes(stretch.terms, stretch.samples)
    symbols = np.arange(stretch.start, stretch.stop)[:, None]
    times = np.minimum(origin + per_symbol * (symbols + stretch.within(nodes)), steps)
    window = np.arange(min(steps, int(per_symbol) + 2 * _REACH))
    firsts = np.rint(times.mean(axis=1) - window.mean()).astype(int)
    used = np.clip(firsts, 0, steps - len(window))[:, None] + window  # (symbol, step)
    cross = to_terms.T @ correlation(times[..., None] - used[:, None])
    covariance = correlation(np.subtract.outer(window, window))
    weights = np.linalg.solve(covariance, cross.reshape(-1, len(window)).T).T
    columns = np.repeat(used, stretch.terms, axis=0)
    starts = len(window) * np.arange(len(weights) + 1)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), steps))


def _interpolate(delays: RealArray, live: BoolArray, times: RealArray) -> RealArray:
    """Each path's delays (..., step) at other times: linearly, between steps where it is live."""
    found = np.full((*delays.shape[:-1], len(times)), np.nan)
    for path in zip(*np.nonzero(live.any(axis=-1)), strict=True):
        found[path] = np.interp(times, np.flatnonzero(live[path]), delays[path][live[path]])
    return found
