"""A file's gains, as the fading of a link."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray, power
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.files.channel_file import ChannelFile
from ofdmsim.channel.files.dealing import Dealing
from ofdmsim.channel.files.doppler import band_edge
from ofdmsim.channel.files.resampling import REACH, Bands, resampler
from ofdmsim.channel.files.survey import Scales, Survey
from ofdmsim.channel.links import Links
from ofdmsim.channel.rays import sum_rays
from ofdmsim.channel.stretch import Stretch
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform

_SLACK = 0.01  # of a step, by which a trial may outlast its stretch: rates are often rounded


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
        return max(1, math.ceil(symbols * self.steps_per_symbol - _SLACK)) if self.steps > 1 else 1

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
        in_time = "each with a Doppler shift" if file.dopplers else "static"
        if file.steps > 1:
            in_time = f"{file.steps} steps at {self.scales.stride / self.scales.step_s:.6g} Hz"
        return (
            f"{file.realisations} realisation(s), {rx} rx, {tx} tx, {paths} path(s), {in_time}; "
            f"mean power {10 * np.log10(self.survey.mean_power):z.1f} dB; "
            f"SHA-256 {file.digest[:8]}"
        )

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        assert self.dealing
        shape = (len(streams.trials), stretch.symbols, *links.shape)
        gains, delays = np.empty((*shape, stretch.terms), complex), np.empty(shape[:1] + shape[2:])
        for row, trial in enumerate(streams.trials):
            for user in range(links.users):
                own = slice(user * links.user_tx, (user + 1) * links.user_tx)
                realisation, index = self.dealing.place(trial, self.first_reader + user)
                gains[row, :, :, own] = self._gains(realisation, index * self.length, stretch)
                if self.survey.delays_s is None:
                    delays[row, :, own] = self._delays(realisation)
        if self.survey.delays_s is not None:
            return Paths(gains)
        return Paths(gains, delays=np.broadcast_to(delays[:, None], shape))

    def _gains(self, realisation: int, first: int, stretch: Stretch) -> ComplexArray:
        """(symbol, rx, tx, path, term). Step `first` is where the frame's first prefix begins."""
        file, stride = self.file, self.scales.stride
        start = max(0, first - REACH)
        stop = first + max(self.length, self.steps_for(stretch.stop)) + REACH
        steps = slice(start * stride, stop * stride, stride)
        gains = file.gains.read(realisation, 1, file.tx, steps)[0][:, :, self.paths].astype(complex)
        level = self.survey.mean_power
        if self.scales.levelled:
            level = power(gains[..., first - start :][..., : self.length]).sum(axis=2).mean() or 1.0
        gains /= np.sqrt(level * file.band_gain * self.shares)[:, None]
        prefix = self.waveform.cyclic_prefix / self.waveform.symbol_samples  # in symbols
        if self.steps == 1:
            shifts = self._shifts(realisation)
            return sum_rays(gains * np.exp(2j * np.pi * shifts * prefix), shifts, stretch)
        origin, count = first - start + prefix * self.steps_per_symbol, gains.shape[-1]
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

    def _delays(self, realisation: int) -> RealArray:
        """(rx, tx, path), in samples. A path without power may have any."""
        seconds = self.file.delays.read(realisation, 1, self.file.tx)[0][:, :, self.paths, 0]
        valid = (seconds >= 0) & (seconds <= self.scales.symbol_s)
        return np.where(valid, seconds.astype(float) * self.waveform.sample_rate_hz, 0.0)
