"""Power delay profiles. Delays are in samples and never rounded; powers sum to 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, Self

import numpy as np
import yaml

from ofdmsim.arrays import RealArray


@dataclass(frozen=True)
class Profile:
    delays: RealArray  # (path,)
    powers: RealArray  # (path,)

    @classmethod
    def from_db(cls, delays: Sequence[float] | RealArray, powers_db: Sequence[float]) -> Self:
        powers = 10 ** ((np.asarray(powers_db, float) - max(powers_db)) / 10)
        return cls(np.asarray(delays, float), powers / powers.sum())

    @property
    def paths(self) -> int:
        return len(self.delays)

    @property
    def rms_spread(self) -> float:
        return float(np.sqrt(self.powers @ (self.delays - self.powers @ self.delays) ** 2))


def standard_profiles() -> dict[str, dict[str, Any]]:
    return data_table("profiles.yaml")


@cache
def data_table(file: str) -> dict[str, dict[str, Any]]:
    """The rows of one of this package's YAML files, by name."""
    text = resources.files(__package__).joinpath(file).read_text(encoding="utf-8")
    return dict(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
