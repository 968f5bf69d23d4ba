"""A recording as a standard needs it: at its own rate, with its carrier at the centre."""

import warnings
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ofdmsim.arrays import ComplexArray
from ofdmsim.errors import InputError, InputWarning
from ofdmsim.filtering.interpolation import interpolate
from ofdmsim.recordings.recording import Recording

_OFFSET_ROOM = 1.04  # the band that is kept, over the signal's: it may lie off the centre
_READ_AT_ONCE = 2**20


@dataclass(frozen=True)
class Baseband:
    """A stretch of a recording during which the radio stayed on one frequency."""

    recording: Recording
    span: range  # of the recording's samples
    step: float  # recorded samples per sample at the standard's rate
    edge: float  # how far from its centre the signal reaches, in cycles per recorded sample
    centre_hz: float  # of the signal, from the recording's centre

    @property
    def count(self) -> int:
        return round(len(self.span) / self.step)

    def recorded(self, time: float) -> int:
        """The recording's sample that is nearest to a time here."""
        return self.span.start + min(max(0, round(time * self.step)), len(self.span) - 1)

    def read(self, start: int, count: int) -> ComplexArray:
        most = max(1, int(_READ_AT_ONCE / self.step))
        if count > most and self.step > 1:
            parts = range(0, count, most)
            return np.hstack([self.read(start + n, min(most, count - n)) for n in parts])
        first, edge = self.span.start + start * self.step, _OFFSET_ROOM * self.edge
        return interpolate(self._centred, first, self.step, count, edge)

    def _centred(self, start: int, count: int) -> ComplexArray:
        samples = self.recording.read(start, count, self.span)
        if self.centre_hz:
            cycles = self.centre_hz / self.recording.sample_rate_hz * (start + np.arange(count))
            samples *= np.exp(-2j * np.pi * cycles)
        return samples


def basebands(
    recording: Recording, sample_rate_hz: float, edge_hz: float, carrier_hz: float | None
) -> list[Baseband]:
    """A signal at `carrier_hz` is picked out of any capture whose band holds it."""
    rate = recording.sample_rate_hz
    if rate < 2 * edge_hz:
        raise InputError(
            f"{recording.name}: its sample rate of {rate / 1e6:g} MS/s is too low for this "
            f"signal, which needs {2 * edge_hz / 1e6:.4g} MS/s or more; check the rate, and the "
            "scenario's bandwidth"
        )
    stretches, missed = [], set()
    for frequency, group in groupby(recording.captures, lambda capture: capture.frequency_hz):
        captures = list(group)
        span = range(captures[0].start, captures[-1].start + captures[-1].count)
        centre_hz = carrier_hz - frequency if carrier_hz and frequency else 0.0
        if recording.signal_hz is not None:
            centre_hz = recording.signal_hz
        elif abs(centre_hz) + edge_hz > rate / 2:
            missed.add(f"{(frequency or 0) / 1e6:g}")
            centre_hz = 0.0
        if span:
            step = rate / sample_rate_hz
            stretches.append(Baseband(recording, span, step, edge_hz / rate, centre_hz))
    if missed:
        warnings.warn(
            f"{recording.name}: ofdm.carrier_hz lies outside what was recorded at "
            f"{', '.join(sorted(missed))} MHz; looking at the centre of that band instead",
            InputWarning,
            stacklevel=2,
        )
    return stretches
