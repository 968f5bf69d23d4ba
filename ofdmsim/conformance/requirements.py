"""The rows of requirements.csv, the scenario that each stands for, and choosing among them."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from ofdmsim.errors import InputError, suggestion
from ofdmsim.standards.nr.tables import reference_channels

_NARROW_PRBS = 25
_TRAIN_SECTION = "8.2.4"
_TRANSMISSIONS = 4
# Annex A has a section of reference channels for each modulation and code rate.
_MODULATIONS = {"A3": "qpsk", "A4": "16qam", "A5": "64qam", "A9": "256qam"}


@dataclass(frozen=True)
class Requirement:
    table: str
    mapping: str
    frc: str
    rx: int
    channel: str  # a profile, or a track
    speed_kmh: float | None  # of a train
    doppler_hz: float
    percent: int  # of the maximum throughput
    snr_db: float

    @property
    def name(self) -> str:
        return f"{self.table}_{self.frc}_{self.rx}rx_{self.channel}"

    @property
    def modulation(self) -> str:
        return _MODULATIONS[self.frc.split("-")[2]]

    @property
    def propagation(self) -> str:
        if self.speed_kmh is None:
            return f"{self.channel} {self.doppler_hz:g} Hz"
        return f"{self.channel} {self.speed_kmh:g} km/h"

    @property
    def sizes(self) -> dict[str, int]:
        """Those of its reference channel: `spacing_khz`, `prbs`, `layers` and more."""
        return reference_channels()[self.frc]

    @property
    def is_default(self) -> bool:
        narrow = self.mapping == "a" and self.sizes["prbs"] <= _NARROW_PRBS
        return narrow or self.table.startswith(_TRAIN_SECTION)

    @property
    def words(self) -> set[str]:
        """By which a user can choose it."""
        sizes = self.sizes
        words = {self.table, self.frc.lower(), self.channel, self.modulation, f"{self.rx}rx"}
        words |= {f"{sizes['layers']}tx", f"{sizes['prbs']}prbs", f"{sizes['spacing_khz']}khz"}
        words |= {f"mapping_{self.mapping}", f"{self.percent}%"}
        return words | ({"train", f"{self.speed_kmh:g}kmh"} if self.speed_kmh else {"fading"})

    def scenario(self, doppler_factor: float = 1.0) -> dict[str, Any]:
        """At the required SNR, without receivers. A train gets its higher Doppler from speed."""
        channel: dict[str, Any] = {"doppler_hz": self.doppler_hz * doppler_factor}
        if self.speed_kmh is None:
            channel |= {"profile": self.channel}
        else:
            speed_kmh = self.speed_kmh * doppler_factor
            channel |= {"fading": "train", "track": self.channel, "speed_kmh": speed_kmh}
        return {
            "snr_db": self.snr_db,
            "nr": {"frc": self.frc, "mapping": self.mapping, "transmissions": _TRANSMISSIONS},
            "antennas": {"rx": self.rx},
            "channel": channel,
        }


@cache
def requirements() -> tuple[Requirement, ...]:
    text = resources.files(__package__).joinpath("requirements.csv").read_text(encoding="utf-8")
    return tuple(
        Requirement(
            *(row["table"], row["mapping"], row["frc"], int(row["rx"]), row["channel"]),
            speed_kmh=float(row["speed_kmh"]) if row["speed_kmh"] else None,
            doppler_hz=float(row["doppler_hz"]),
            percent=int(row["percent"]),
            snr_db=float(row["snr_db"]),
        )
        for row in csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
    )


def choose(filters: Sequence[str], everything: bool) -> list[Requirement]:
    """The rows that have all the words of any filter, among the default ones or among all."""
    wanted = [set(text.lower().replace(",", " ").split()) for text in filters] or [set()]
    vocabulary = {word for row in requirements() for word in row.words}
    for word in sorted(set().union(*wanted) - vocabulary):
        raise InputError(f"--rows: no row has '{word}'; {suggestion(word, sorted(vocabulary))}")
    found = [row for row in requirements() if any(words <= row.words for words in wanted)]
    if chosen := [row for row in found if everything or row.is_default]:
        return chosen
    reason = "those rows are not in the default set; add --all" if found else "no row has all of it"
    raise InputError(f"--rows {'; '.join(filters)}: {reason}")
