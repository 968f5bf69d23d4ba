"""The `interferers` section: other cells, tones and impulses."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.channel.interferers import FromOneDirection, Impulses, Interferer, OtherCell, Tone
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError, under
from ofdmsim.options import Count, Options
from ofdmsim.scenario.cfo_section import CfoSection, build_oscillator
from ofdmsim.scenario.channel_building import Surroundings, build_channel
from ofdmsim.scenario.channel_section import ChannelSection
from ofdmsim.standards.nr.dmrs import PRB_SUBCARRIERS
from ofdmsim.waveform.constellation import BITS, Constellation, Modulation
from ofdmsim.waveform.grid import Pattern, standard_waveform

MOST_INTERFERERS = 16
Span = Annotated[list[Count], Field(min_length=2, max_length=2)]

_KEYS_OF_KIND = {
    "ofdm": ("subcarriers", "prbs", "symbols", "modulation", "channel", "cfo"),
    "tone": ("frequency_hz",),
    "impulses": ("share", "length_samples"),
}
_NEEDED = {"tone": "frequency_hz", "impulses": "share"}


class InterfererSection(Options):
    kind: Literal["ofdm", "tone", "impulses"]
    """Another cell's signal on the same numerology, a steady carrier, or impulse noise."""
    inr_db: float | None = Field(None, ge=-100, le=100)
    """Its power over the thermal noise."""
    sir_db: float | None = Field(None, ge=-100, le=100)
    """Or the wanted signal's power over its own."""
    subcarriers: Span | None = None
    """The first and the last that it occupies, from the carrier's lowest; all if absent."""
    prbs: Span | None = None
    """Or, on NR, its first and last resource block."""
    symbols: Span | None = None
    """The first and the last of the frame in which it sends; all if absent."""
    modulation: Modulation | None = None
    """Of its random data; 16qam if absent."""
    channel: ChannelSection | None = None
    """With its timing offset. If absent, it comes from one direction and does not fade."""
    cfo: CfoSection | None = None
    """Its own offset; none if absent."""
    frequency_hz: float | None = None
    """Of a tone, from the carrier."""
    share: float | None = Field(None, gt=0, lt=1)
    """The share of the samples that impulses hit."""
    length_samples: int | None = Field(None, ge=1, le=100_000)
    """Of one impulse; 1 if absent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("inr_db", "sir_db")
        self.at_most_one("subcarriers", "prbs")
        for kind, keys in _KEYS_OF_KIND.items():
            for key in keys if kind != self.kind else ():
                if getattr(self, key) is not None:
                    raise SettingError(f"applies to kind '{kind}', not '{self.kind}'", key)
        if (needed := _NEEDED.get(self.kind)) and getattr(self, needed) is None:
            raise SettingError(f"missing; kind '{self.kind}' needs this key", needed)
        return self

    def build(
        self, users: list[Source], around: Surroundings, carrier: range, snr_db: float, is_nr: bool
    ) -> Interferer:
        """`carrier` is the subcarriers of the whole band."""
        first = users[0]
        waveform, noise = first.waveform, first.noise_variance
        if self.kind == "ofdm":
            power = self._power(noise, noise * 10 ** (snr_db / 10))
            return self._other_cell(first, around, self._band(carrier, is_nr), power)
        signal = sum(user.prior.signal_power for user in users)
        if self.share is not None:
            power = self._power(noise, signal)
            return Impulses(waveform, first.rx, power, self.share, self.length_samples or 1)
        if abs(cycles := (self.frequency_hz or 0.0) / waveform.sample_rate_hz) > 0.5:
            limit = f"{waveform.sample_rate_hz / 2:g} Hz"
            raise SettingError(f"lies beyond half the sample rate, {limit}", "frequency_hz")
        filled = np.any([user.waveform.filled() for user in users], axis=0).mean()
        return Tone(waveform, first.rx, first.starts, self._power(noise * filled, signal), cycles)

    def _power(self, noise: float, signal: float) -> float:
        if self.inr_db is not None:
            return float(noise * 10 ** (self.inr_db / 10))
        return float(signal / 10 ** ((self.sir_db or 0.0) / 10))

    def _band(self, carrier: range, is_nr: bool) -> range:
        if self.prbs is None:
            return _part(carrier, self.subcarriers, "subcarriers")
        if not is_nr:
            raise SettingError("only `nr` has resource blocks; give subcarriers", "prbs")
        starts = _part(carrier[::PRB_SUBCARRIERS], self.prbs, "prbs")
        return range(starts[0], starts[-1] + PRB_SUBCARRIERS)

    def _other_cell(
        self, user: Source, around: Surroundings, band: range, power: float
    ) -> OtherCell:
        ours, size = user.waveform, user.waveform.subcarriers
        waveform = standard_waveform(
            Pattern(np.zeros((ours.symbols, 1, len(band)), bool)),
            Constellation(BITS[self.modulation or "16qam"]),
            subcarriers=size,
            cyclic_prefix=ours.cyclic_prefix,
            sample_rate_hz=ours.sample_rate_hz,
            guard=(band.start, size - band.stop),
        )
        with under("channel"):
            section = self.channel or ChannelSection(fading="none")
            own = replace(around, antennas=around.antennas.of_interferer(), is_interferer=True)
            multipath = build_channel(section, waveform, own)
        if self.channel is None:
            multipath = replace(multipath, fading=FromOneDirection())
        with under("cfo"):
            oscillator, cfo_value = build_oscillator(self.cfo, user.rx, waveform, around.carrier_hz)
        sends = np.isin(frame := range(ours.symbols), _part(frame, self.symbols, "symbols"))
        source = Source(
            waveform,
            user.rx,
            user.noise_variance,
            multipath,
            oscillator,
            cfo_value,
            user_powers=np.array([power * multipath.gain]),
            starts=user.starts,
            exact=user.exact,
            silent_around=not sends.all(),
        )
        return OtherCell(source, sends)


def _part(whole: range, span: list[int] | None, key: str) -> range:
    first, last = span or (0, len(whole) - 1)
    if not first <= last < len(whole):
        raise SettingError(
            f"{span} is not a first and a last within 0 to {len(whole) - 1}, in that order", key
        )
    return whole[first : last + 1]
