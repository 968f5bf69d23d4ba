"""The `cfo` section. Offsets are in subcarrier spacings."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.arrays import RealArray
from ofdmsim.channel.oscillator import Oscillator, PhaseMode, Sharing
from ofdmsim.errors import SettingError
from ofdmsim.options import Options
from ofdmsim.waveform.grid import Waveform

MAX_OFFSET = 100

Offset = Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)]


class DriftSection(Options):
    memory: float = Field(1.0, ge=0, le=1)
    """nu[k] = memory nu[k-1] + noise."""
    variance: float = Field(ge=0, le=1)
    """Of that noise."""


class CfoSection(Options):
    value: Offset | list[list[Offset]] | None = None
    """One offset for all links, or a table with a row for each rx and a column for each tx."""
    value_hz: float | list[list[float]] | None = None
    """Or the same in Hz."""
    max: float | None = Field(None, gt=0, le=MAX_OFFSET)
    """Or drawn uniformly within plus or minus this, for each user and receive antenna."""
    drift: DriftSection | None = None
    """How the offsets wander from symbol to symbol."""
    phase: PhaseMode = "continuous"
    """`continuous` is a real oscillator; `per_symbol` restarts the phase with each symbol."""
    ramp_hz_per_s: float | None = None
    """How fast every offset rises, as under a low satellite."""
    linewidth_hz: float | None = Field(None, ge=0)
    """Of Wiener phase noise: the full width of the oscillator's line at half its power."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("value", "max", "value_hz")
        if self.ramp_hz_per_s is None and self.linewidth_hz is None:
            self.exactly_one("value", "max", "value_hz")
        return self

    def build(self, rx: int, waveform: Waveform) -> tuple[Oscillator, RealArray | None]:
        """What a receiver may know, and apart from it the value, which it may not."""
        value = self._value(rx, waveform)
        sharing: Sharing = "per_user" if value is None else "per_link" if value.ndim else "shared"
        drift = self.drift or DriftSection(variance=0.0)
        rate, spacing_hz = waveform.sample_rate_hz, waveform.sample_rate_hz / waveform.subcarriers
        ramp = (self.ramp_hz_per_s or 0.0) / spacing_hz * waveform.symbol_samples / rate
        if abs(ramp) > 1:
            raise SettingError(
                f"moves the offset by {ramp:.3g} subcarrier spacings in one symbol; the most is 1",
                "ramp_hz_per_s",
            )
        if (self.linewidth_hz or 0.0) > spacing_hz:
            raise SettingError(
                f"is wider than the subcarrier spacing of {spacing_hz:g} Hz", "linewidth_hz"
            )
        phase_variance = 2 * np.pi * (self.linewidth_hz or 0.0) / rate
        return Oscillator(
            sharing, self.phase, self.max, drift.memory, drift.variance, ramp, phase_variance
        ), value

    def _value(self, rx: int, waveform: Waveform) -> RealArray | None:
        if self.max is not None:
            return None
        key = "value" if self.value_hz is None else "value_hz"
        given, tx = getattr(self, key), waveform.tx
        if isinstance(given, list) and [len(row) for row in given] != [tx] * rx:
            raise SettingError(f"the table needs {rx} row(s) (rx) of {tx} (tx)", key)
        value = np.array(given or 0.0, float)
        if key == "value_hz":
            value *= waveform.subcarriers / waveform.sample_rate_hz
        if (largest := np.abs(value).max()) > MAX_OFFSET:
            raise SettingError(f"is {largest:.4g} subcarrier spacings, above {MAX_OFFSET}", key)
        return value
