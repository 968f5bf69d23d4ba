"""A file's gains, as the fading of a link."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.files.channel_file import ChannelFile
from ofdmsim.channel.files.dealing import Dealing
from ofdmsim.channel.files.doppler import band_edge
from ofdmsim.channel.files.forms import TIME
from ofdmsim.channel.files.resampling import REACH, Bands, resampler
from ofdmsim.channel.files.response import Taps
from ofdmsim.channel.files.survey import Scales, Survey, Windows, live_for, steps_in
from ofdmsim.channel.links import Links
from ofdmsim.channel.rays import sum_rays
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform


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
        return replace(self, length=length, dealing=dealing, first_reader=first_reader)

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
        return np.array(
            [1.0 if levels is None else levels[self._windows(*p)].mean() for p in places]
        )

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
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
        places = (self.dealing.place(trial, reader) for reader in readers)
        return [(realisation, index * self.length) for realisation, index in places]

    def _windows(self, realisation: int, first: int) -> tuple[int, slice]:
        """Where the survey describes a trial."""
        window = self.scales.window
        return realisation, slice(first // window, (first + self.length - 1) // window + 1)

    def _steps(self, first: int, stop: int) -> slice:
        stride = self.scales.stride
        return slice(first * stride, stop * stride, stride)

    @property
    def _lead(self) -> float:
        """The steps from where a trial begins to the start of its first FFT window."""
        prefix = self.waveform.cyclic_prefix / self.waveform.symbol_samples  # in symbols
        lead = prefix * self.steps_per_symbol
        if self.file.is_response:  # a symbol's response is that of the middle of its window
            lead -= (1 + prefix) / 2 * min(1, self.steps_per_symbol)
        return lead

    def _gains(self, realisation: int, first: int, stretch: Stretch) -> ComplexArray:
        """(symbol, rx, tx, path, term), for a trial that begins at the step `first`."""
        file, start = self.file, max(0, first - REACH)
        stop = first + max(self.length, self.steps_for(stretch.stop)) + REACH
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
            prefix = self.waveform.cyclic_prefix / self.waveform.symbol_samples  # in symbols
            return sum_rays(gains * np.exp(2j * np.pi * shifts * prefix), shifts, stretch)
        origin, count = first - start + self._lead, gains.shape[-1]
        matrix = resampler(stretch, origin, self.steps_per_symbol, count, self._bands)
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
        hertz = self.file.dopplers.read(realisation, 1, self.file.tx)[0][:, :, self.paths]
        return np.where(np.isfinite(hertz), hertz.astype(float) * self.scales.symbol_s, 0.0)

    def _delays(self, realisation: int, first: int, stretch: Stretch) -> RealArray:
        """(symbol, rx, tx, path), in samples from the first path. A silent path may have any."""
        file, steps = self.file, self._steps(first, first + self.length + 1)
        seconds = file.delays.read(realisation, 1, file.tx, steps)[0][:, :, self.paths].astype(
            float
        )
        if seconds.shape[-1] > 1:
            live = file.gains.read(realisation, 1, file.tx, steps)[0][:, :, self.paths] != 0
            live = live_for(seconds, live)
            middles = np.arange(stretch.start, stretch.stop) + stretch.within(
                np.array(stretch.samples / 2)
            )
            seconds = _interpolate(seconds, live, self._lead + self.steps_per_symbol * middles)
        with np.errstate(invalid="ignore"):  # where the trial has no path at all
            seconds = seconds - self.survey.origins_s[self._windows(realisation, first)].min()
        seconds = np.where(abs(seconds) <= self.scales.symbol_s, seconds, 0.0)
        return np.moveaxis(seconds * self.waveform.sample_rate_hz, -1, 0)


def _interpolate(delays: RealArray, live: BoolArray, times: RealArray) -> RealArray:
    """Each path's delays (..., step) at other times: linearly, between steps where it is live."""
    found = np.full((*delays.shape[:-1], len(times)), np.nan)
    for path in zip(*np.nonzero(live.any(axis=-1)), strict=True):
        found[path] = np.interp(times, np.flatnonzero(live[path]), delays[path][live[path]])
    return found
