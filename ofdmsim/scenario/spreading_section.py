"""`ofdm.spreading` and `frame.embedded_pilot` (docs/waveforms.md)."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ofdmsim.errors import InapplicableError, SettingError, suggestion
from ofdmsim.options import Options
from ofdmsim.spelling import canonical
from ofdmsim.waveform.embedded_pilot import EmbeddedPilot
from ofdmsim.waveform.grid import Pattern, Waveform
from ofdmsim.waveform.spreading import SPREADINGS, Afdm, Otfs, Spreading

NO_SPREADING = "none"


def spreading_name(given: str) -> str:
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
        return spreading_name(given)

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
