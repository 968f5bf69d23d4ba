"""The `cfo` section. Offsets are in subcarrier spacings."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.arrays import RealArray
from ofdmsim.channel.oscillator import Oscillator, PhaseMode, Sharing
from ofdmsim.errors import SettingError
from ofdmsim.options import Options

Offset = Annotated[float, Field(ge=-100, le=100)]


class DriftSection(Options):
    memory: float = Field(1.0, ge=0, le=1)
    """nu[k] = memory nu[k-1] + noise."""
    variance: float = Field(ge=0, le=1)
    """Of that noise."""


class CfoSection(Options):
    value: Offset | list[list[Offset]] | None = None
    """One offset for all links, or a table with a row for each rx and a column for each tx."""
    max: float | None = Field(None, gt=0, le=100)
    """Or drawn uniformly within plus or minus this, for each user and receive antenna."""
    drift: DriftSection | None = None
    """How the offsets wander from symbol to symbol."""
    phase: PhaseMode = "continuous"
    """`continuous` is a real oscillator; `per_symbol` restarts the phase with each symbol."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("value", "max")
        return self

    def build(self, rx: int, tx: int) -> tuple[Oscillator, RealArray | None]:
        """What a receiver may know, and apart from it the value, which it may not."""
        sharing: Sharing = "per_user" if self.value is None else "shared"
        if isinstance(self.value, list):
            if [len(row) for row in self.value] != [tx] * rx:
                raise SettingError(f"the table needs {rx} row(s) (rx) of {tx} (tx)", "value")
            sharing = "per_link"
        drift = self.drift or DriftSection(variance=0.0)
        oscillator = Oscillator(sharing, self.phase, self.max, drift.memory, drift.variance)
        return oscillator, None if self.value is None else np.array(self.value)
