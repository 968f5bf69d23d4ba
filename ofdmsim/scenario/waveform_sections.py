"""The sections that say what is sent: `ofdm`, `frame`, `users` and `code`."""

import re
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ofdmsim.errors import SettingError, under
from ofdmsim.options import Count, Decibels, Options
from ofdmsim.scenario.antennas_section import AntennasSection
from ofdmsim.scenario.memory import require_frame_memory
from ofdmsim.scenario.spreading_section import (
    EmbeddedPilotSection,
    SpreadingSection,
    build_spreading,
    spreading_name,
)
from ofdmsim.waveform.constellation import BITS, Constellation, Modulation
from ofdmsim.waveform.grid import Assignment, PilotSequence, Waveform, usable_subcarriers

DEFAULT_PILOT_SPACING = 4
MOST_USERS = 32  # of `each`

_OF_GRID_PILOTS = (
    "training_symbols",
    "pilot_spacing",
    "pilots",
    "pilot_sequence",
    "pilot_symbols",
    "pilot_shift",
)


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
        return spreading_name(given) if isinstance(given, str) else given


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
    """Under OTFS, in place of all other pilots: an impulse and its guard, for `threshold`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("pilot_spacing", "pilots")
        for key in _OF_GRID_PILOTS if self.embedded_pilot else ():
            if getattr(self, key) not in (None, 0, "random"):
                raise SettingError("the embedded pilot replaces all others; remove this key", key)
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


def build_waveform(
    ofdm: OfdmSection, antennas: AntennasSection, frame: FrameSection, users: UsersSection
) -> Waveform:
    below, above = ofdm.guard_subcarriers or (0, 0)
    width = len(usable_subcarriers(ofdm.subcarriers, (below, above), bool(ofdm.null_dc)))
    if not width:
        raise SettingError(
            f"leaves none of the {ofdm.subcarriers} subcarriers", "ofdm", "guard_subcarriers"
        )
    own = users.subcarriers or max(1, width // users.count)
    if users.count * own > width:
        usable = "" if width == ofdm.subcarriers else f", of which {width} are usable"
        raise SettingError(
            f"{users.count} user(s) with {own} subcarrier(s) each need {users.count * own}, but "
            f"ofdm.subcarriers is {ofdm.subcarriers}{usable}",
            "users",
            "subcarriers" if users.subcarriers else "count",
        )
    if frame.pilots is None:
        pilots = np.arange(0, own, min(own, frame.pilot_spacing or DEFAULT_PILOT_SPACING))
    elif frame.pilots <= own:
        pilots = np.arange(frame.pilots) * own // max(1, frame.pilots)
    else:
        raise SettingError(f"{frame.pilots} is more than the {own} subcarriers", "frame", "pilots")
    waveform = Waveform(
        subcarriers=ofdm.subcarriers,
        cyclic_prefix=ofdm.cyclic_prefix,
        sample_rate_hz=ofdm.sample_rate_hz,
        constellation=Constellation(BITS[ofdm.modulation]),
        symbols=frame.symbols,
        training_symbols=frame.training_symbols,
        pilot_positions=tuple(pilots.tolist()),
        pilot_sequence=frame.pilot_sequence,
        users=users.count,
        user_tx=antennas.tx,
        user_subcarriers=own,
        assignment=users.assignment,
        guard=(below, above),
        null_dc=bool(ofdm.null_dc),
        pilot_symbols=tuple(sorted(frame.pilot_symbols)) if frame.pilot_symbols else None,
        pilot_shift=frame.pilot_shift or 0,
        spreading=build_spreading(ofdm.spreading),
    )
    require_frame_memory(waveform, antennas.rx)
    with under("frame", "embedded_pilot"):
        return frame.embedded_pilot.embed_in(waveform) if frame.embedded_pilot else waveform
