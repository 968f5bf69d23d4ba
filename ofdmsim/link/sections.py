"""The sections of a scenario that say what is sent: `ofdm`, `frame`, `users` and `code`.

Spreading and the embedded pilot are described in docs/waveforms.md.
"""

import re
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ofdmsim.errors import InapplicableError, SettingError, canonical, suggestion
from ofdmsim.link.grid import Assignment, EmbeddedPilot, Pattern, PilotSequence, Waveform
from ofdmsim.link.ofdm import Modulation
from ofdmsim.link.spreading import SPREADINGS, Afdm, Otfs, Spreading
from ofdmsim.options import Count, Decibels, Options

NO_SPREADING = "none"
DEFAULT_PILOT_SPACING = 4
MOST_USERS = 32  # of `each`


def _spreading_name(given: str) -> str:
    names = [NO_SPREADING, *SPREADINGS]
    if (name := canonical(given, names)) not in names:
        raise SettingError(f"unknown spreading '{given}'; {suggestion(given, names)}")
    return name


class SpreadingSection(Options):
    kind: str
    """`none`, `dft`, `otfs` or `afdm`."""
    c1: float | None = Field(None, ge=-1, le=1)
    """AFDM's chirp rate in time; 3 / (2 M) for M data subcarriers if absent."""
    c2: float | None = Field(None, ge=-1, le=1)
    """AFDM's chirp rate on the QAM symbols; sqrt(2) / M^2 if absent."""

    @field_validator("kind")
    @classmethod
    def _by_name(cls, given: str) -> str:
        return _spreading_name(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("c1", "c2"):
            if self.kind != "afdm" and getattr(self, key) is not None:
                raise InapplicableError(
                    f"only afdm has chirp rates, and '{self.kind}' has none", key
                )
        return self


def build_spreading(given: str | SpreadingSection | None) -> Spreading | None:
    if isinstance(given, SpreadingSection):
        return Afdm(given.c1, given.c2) if given.kind == "afdm" else build_spreading(given.kind)
    return None if given in (None, NO_SPREADING) else SPREADINGS[str(given)]()


class OfdmSection(Options):
    subcarriers: int = Field(128, ge=2, le=65536, multiple_of=2)
    """N, the size of the DFT."""
    cyclic_prefix: int = Field(16, ge=0, le=65536)
    """Ng, in samples."""
    sample_rate_hz: float = Field(2e6, gt=0)
    """Converts delays in ns, and speeds."""
    carrier_hz: float | None = Field(None, gt=0)
    """Needed with channel.speed_kmh."""
    modulation: Modulation = "qpsk"
    """Of the data, Gray mapped."""
    guard_subcarriers: list[Count] | None = Field(None, min_length=2, max_length=2)
    """Empty subcarriers at the band's edges: [below, above]."""
    null_dc: bool | None = None
    """Leave subcarrier 0 empty."""
    spreading: str | SpreadingSection | None = None
    """Of the data: `none`, `dft` (DFT-s-OFDM), `otfs`, `afdm`, or `{kind: afdm, c1, c2}`."""

    @field_validator("spreading")
    @classmethod
    def _by_name(cls, given: object) -> object:
        return _spreading_name(given) if isinstance(given, str) else given


class EmbeddedPilotSection(Options):
    boost_db: float | None = Field(None, ge=-20, le=100)
    """An impulse's energy over a data symbol's; all that the guard saves if absent."""
    guard: int | None = Field(None, ge=0, le=65536)
    """Empty delay bins on each side, at all Doppler bins; as long as the prefix if absent."""

    def embed_in(self, waveform: Waveform) -> Waveform:
        if not isinstance(waveform.spreading, Otfs):
            raise SettingError("lies in the delay-Doppler domain; set ofdm.spreading to otfs")
        if (
            waveform.users > 1
            or waveform.assignment_varies
            or np.ptp(np.flatnonzero(waveform.filled())) >= waveform.user_subcarriers
        ):
            raise SettingError("needs one user on adjacent subcarriers, with no null between them")
        symbols, antennas, size = shape = (waveform.symbols, waveform.tx, waveform.user_subcarriers)
        prefix = -(-waveform.cyclic_prefix * size // waveform.subcarriers)
        pilot = EmbeddedPilot(0.0, prefix if self.guard is None else self.guard)
        if (width := pilot.width(antennas)) >= size:
            raise SettingError(
                f"{pilot.guard} bins around {antennas} impulse(s) take {width} delay bins, and "
                f"leave none of the {size} for data",
                "guard",
            )
        energy = symbols * width if self.boost_db is None else 10 ** (self.boost_db / 10)
        pilot = replace(pilot, energy=energy)
        known, values = pilot.lay_out(shape)
        return replace(waveform, embedded_pilot=pilot).with_pattern(Pattern(known, values[None]))


class FrameSection(Options):
    symbols: int = Field(50, ge=1)
    """OFDM symbols in a trial, all counted."""
    training_symbols: int = Field(0, ge=0)
    """The first so many are fully known."""
    warmup_symbols: int = Field(0, ge=0)
    """The first so many are left out of averages."""
    pilot_spacing: int | None = Field(None, ge=1)
    """A pilot on every so many of a user's subcarriers; 4 unless `pilots` is given."""
    pilots: int | None = Field(None, ge=0)
    """Or this many for each user, evenly spread."""
    pilot_sequence: PilotSequence = "random"
    """Fresh QPSK for each antenna, symbol and trial; or phase-shift orthogonal."""
    pilot_symbols: list[Count] | None = Field(None, min_length=1)
    """The symbols that carry the pilots, counted from 0; all if absent."""
    pilot_shift: int | None = Field(None, ge=-65536, le=65536)
    """By how many subcarriers the pilots move from one such symbol to the next."""
    embedded_pilot: EmbeddedPilotSection | None = None
    """Under OTFS, in place of all other pilots: an impulse and its guard."""
    pilot_boost_db: float | None = Field(None, ge=-30, le=30)
    """The power of pilots and training over that of the data. The total energy stays."""
    superimposed: float | None = Field(None, ge=0, le=0.99)
    """This share of each data element's power is a known sequence; then no comb is the default."""
    pilots_from: str | None = Field(None, pattern=":")
    """`module:Class` of an `ofdmsim.Pilots`, whose design replaces all other pilots."""
    pilot_options: dict[str, Any] | None = None
    """The options of that class."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("pilot_spacing", "pilots")
        of_comb = ("pilot_spacing", "pilots", "pilot_sequence", "pilot_symbols", "pilot_shift")
        self.at_most_one("embedded_pilot", "pilots_from")
        sole = "the embedded pilot" if self.embedded_pilot else self.pilots_from
        for key in ("training_symbols", *of_comb, "pilot_boost_db", "superimposed") if sole else ():
            if getattr(self, key) not in (None, 0, "random"):
                raise SettingError(f"{sole} replaces all others; remove this key", key)
        if self.pilot_options and not self.pilots_from:
            raise InapplicableError("belongs to a class in pilots_from; add that", "pilot_options")
        if self.training_symbols > self.symbols:
            raise SettingError(
                f"{self.training_symbols} is more than frame.symbols ({self.symbols}), which "
                "counts the training too",
                "training_symbols",
            )
        if self.warmup_symbols >= self.symbols:
            raise SettingError(
                f"{self.warmup_symbols} leaves none of the {self.symbols} symbols to average; "
                "lower it or raise frame.symbols",
                "warmup_symbols",
            )
        for index, symbol in enumerate(listed := self.pilot_symbols or []):
            if symbol >= self.symbols or symbol in listed[:index]:
                beyond = f"is beyond the frame's last symbol, {self.symbols - 1}"
                fault = beyond if symbol >= self.symbols else "is listed twice"
                raise SettingError(f"{symbol} {fault}", "pilot_symbols", index)
        return self


class UserSection(Options):
    nr: dict[str, Any] | None = None
    """Laid over the top-level `nr`; null removes a key."""
    channel: dict[str, Any] | None = None
    """Laid over the top-level `channel`; null removes a key."""
    cfo: dict[str, Any] | None = None
    """Laid over the top-level `cfo`; null removes a key."""
    power_db: Decibels = 0.0
    """Its mean received power, over all its layers; the SNR is that of a user at 0 dB."""


class UsersSection(Options):
    count: int = Field(1, ge=1, le=65536)
    """Uplink users, on disjoint subcarriers."""
    subcarriers: int | None = Field(None, ge=1)
    """Of each user; an equal share of all if absent."""
    assignment: Assignment = "random"
    """`random` is drawn afresh for each trial."""
    powers_db: list[Decibels] | None = None
    """Each user's mean channel gain; the SNR is that of a user at 0 dB."""
    each: dict[str, UserSection] | None = Field(None, min_length=1)
    """On NR, by label: users with their own allocations, channels and offsets."""

    @field_validator("each", mode="before")
    @classmethod
    def _limited(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        if len(given) > MOST_USERS:
            raise SettingError(f"has {len(given)} users, and the limit is {MOST_USERS}")
        return {label: {} if own is None else own for label, own in given.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.powers_db is not None and len(self.powers_db) != self.count:
            raise SettingError(
                f"has {len(self.powers_db)} values for {self.count} user(s)", "powers_db"
            )
        return self


class CodeSection(Options):
    rate: float = Field(gt=0, lt=1)
    """Payload bits over coded bits, as 0.5 or 1/2."""

    @field_validator("rate", mode="before")
    @classmethod
    def _as_fraction(cls, given: object) -> object:
        parts = isinstance(given, str) and re.fullmatch(r"(\d{1,9}) ?/ ?([1-9]\d{0,8})", given)
        return int(parts[1]) / int(parts[2]) if parts else given
