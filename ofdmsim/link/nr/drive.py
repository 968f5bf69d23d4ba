"""The scenario's `drive` section: which slots carry data, and what data (docs/drive.md)."""

import math
from typing import Self

from pydantic import Field, field_validator, model_validator

from ofdmsim.errors import SettingError
from ofdmsim.link.nr.section import NrSection
from ofdmsim.options import Options

MOST_SLOTS = 100_000


class AdaptSection(Options):
    bler: float = Field(0.1, gt=0, lt=1)
    """The outer loop's target, for first transmissions."""
    delay_slots: int = Field(4, ge=1, le=1000)
    """From a slot to the first one that its report and acknowledgement can affect."""
    step_db: float = Field(0.5, ge=0, le=10)
    """By which a failed block raises the outer loop's margin; 0 turns that loop off."""
    layers: bool = True
    """Whether it also chooses the layers, up to nr.layers. A codebook's stay as they are."""
    sounding_slots: int = Field(40, ge=1, le=MOST_SLOTS)
    """After so many slots on fewer layers, one block is sent on all, to measure them."""


class PacketsSection(Options):
    bytes: int = Field(ge=1, le=1_000_000)
    """Of each packet. A block carries as many whole ones as fit."""
    every_ms: float = Field(ge=0.01, le=1e5)
    """Their period. Each trial draws the first one's arrival."""
    deadline_ms: float = Field(50.0, gt=0, le=10_000)
    """A packet that has not arrived by then is lost."""


class DriveSection(Options):
    slots: int = Field(ge=2, le=MOST_SLOTS)
    """Consecutive slots in a trial."""
    warmup_slots: int | None = Field(None, ge=0)
    """The first so many are not scored; a tenth if absent."""
    stride_slots: int | None = Field(None, ge=1, le=10**9)
    """On a route, from one trial's start to the next one's; the scored slots if absent."""
    tdd: str | None = Field(None, min_length=1, max_length=160)
    """A pattern of D, U and S slots, such as DDDSU; S carries nothing. Every slot if absent."""
    processes: int = Field(16, ge=1, le=32)
    """HARQ processes. Each waits nr.harq_gap_slots for its acknowledgement."""
    adapt: AdaptSection | None = None
    """Link adaptation; the MCS and the layers are fixed if absent."""
    packets: PacketsSection | None = None
    """Periodic traffic; a full buffer if absent."""
    memory: bool = True
    """Whether receivers may remember past slots."""
    speed_kmh: float | None = Field(None, gt=0)
    """Gives the position, where the channel has no speed of its own, as with a file."""
    bin_m: float = Field(100.0, ge=0.01)
    """The width of a bin of the traces by position."""

    @field_validator("tdd")
    @classmethod
    def _of_slots(cls, given: str | None) -> str | None:
        if given and set(given.upper()) - set("DUS"):
            raise SettingError(f"'{given}' may hold only D, U and S, one for each slot")
        return given and given.upper()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.scored) < (period := len(self.tdd or "D")):
            key = "slots" if self.warmup_slots is None else "warmup_slots"
            raise SettingError(f"leaves fewer than {period} slot(s) to score", key)
        return self

    @property
    def scored(self) -> range:
        warmup = self.slots // 10 if self.warmup_slots is None else self.warmup_slots
        return range(warmup, self.slots)

    @property
    def stride(self) -> int:
        return self.stride_slots or len(self.scored)

    def usable(self, nr: NrSection) -> list[bool]:
        """For each slot of the pattern, whether it belongs to this link."""
        own = "D" if nr.link == "down" else "U"
        return [kind == own for kind in self.tdd or own]

    def horizon(self, nr: NrSection) -> int:
        """With the slots in which the last scored blocks and packets may still arrive."""
        wait = nr.harq_gap_slots + 2 * len(self.tdd or "")
        queued = self.packets.deadline_ms / nr.shared_channel.slot_ms if self.packets else 0
        return self.slots + (nr.transmissions - 1) * wait + math.ceil(queued)
