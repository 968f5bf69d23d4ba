"""The `cfo` section. Offsets are in subcarrier spacings."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ofdmsim.arrays import RealArray
from ofdmsim.channel.oscillator import Oscillator, PhaseMode, Sharing
from ofdmsim.channel.phase_noise import Corners, Mask, tr38803
from ofdmsim.errors import SettingError, under
from ofdmsim.options import Options
from ofdmsim.waveform.grid import Waveform

MAX_OFFSET = 100
_MOST_JITTER = 2 * np.pi  # in rad^2, as from a linewidth of one subcarrier spacing

Offset = Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)]
Positive = Annotated[float, Field(ge=1e-3, le=1e12)]
Exponent = Annotated[float, Field(gt=0, le=8)]


class DriftSection(Options):
    memory: float = Field(1.0, ge=0, le=1)
    """nu[k] = memory nu[k-1] + noise."""
    variance: float = Field(ge=0, le=1)
    """The variance of that noise."""


class MaskSection(Options):
    level_dbc_hz: float = Field(ge=-250, le=100)
    """The spectrum's value below every pole and zero."""
    poles_hz: list[Positive] = Field(min_length=1, max_length=16)
    """The spectrum falls above each of these frequencies."""
    zeros_hz: list[Positive] = Field(default_factory=list, max_length=16)
    """The spectrum rises above each of these frequencies."""
    pole_exponents: list[Exponent] | None = None
    """Each pole's exponent; 2, which is 20 dB a decade, if absent."""
    zero_exponents: list[Exponent] | None = None
    """Each zero's exponent; 2 if absent."""

    def build(self) -> Mask:
        return Mask(self.level_dbc_hz, self._corners("zero"), self._corners("pole"))

    def _corners(self, kind: str) -> Corners:
        corners, exponents = getattr(self, f"{kind}s_hz"), getattr(self, key := f"{kind}_exponents")
        if exponents is not None and len(exponents) != len(corners):
            raise SettingError(f"has {len(exponents)} value(s) for {len(corners)} {kind}(s)", key)
        return tuple(zip(corners, exponents or [2.0] * len(corners), strict=True))


class CfoSection(Options):
    value: Offset | list[list[Offset]] | None = None
    """One offset for all links, or a table with a row for each rx and a column for each tx."""
    value_hz: float | list[list[float]] | None = None
    """Or the same in Hz."""
    max: float | None = Field(None, gt=0, le=MAX_OFFSET)
    """Or drawn uniformly within plus or minus this, for each user and receive antenna."""
    drift: DriftSection | None = None
    """How the offsets drift from symbol to symbol."""
    phase: PhaseMode = "continuous"
    """`continuous` is a real oscillator; `per_symbol` restarts the phase with each symbol."""
    ramp_hz_per_s: float | None = None
    """How fast every offset rises, as under a low satellite."""
    linewidth_hz: float | None = Field(None, ge=0)
    """Of Wiener phase noise: the full width of the oscillator's line at half its power."""
    phase_noise: Literal["tr38803"] | MaskSection | None = None
    """Phase noise by TR 38.803's model at ofdm.carrier_hz, or by poles and zeros."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("value", "max", "value_hz")
        if self.ramp_hz_per_s is None and self.linewidth_hz is None and not self.phase_noise:
            self.exactly_one("value", "max", "value_hz")
        return self

    def build(
        self, rx: int, waveform: Waveform, carrier_hz: float | None
    ) -> tuple[Oscillator, RealArray | None]:
        """How the offsets behave, and their value if it is fixed."""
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
        with under("phase_noise"):
            mask = self._mask(waveform, carrier_hz)
        return Oscillator(
            sharing, self.phase, self.max, drift.memory, drift.variance, ramp, phase_variance, mask
        ), value

    def _mask(self, waveform: Waveform, carrier_hz: float | None) -> Mask | None:
        if self.phase_noise is None:
            return None
        if isinstance(self.phase_noise, MaskSection):
            mask = self.phase_noise.build()
        elif carrier_hz is None:
            raise SettingError("needs ofdm.carrier_hz, with which this phase noise grows")
        else:
            mask = tr38803(carrier_hz)
        if not (within := mask.structure(waveform).max()) <= _MOST_JITTER:
            raise SettingError(
                f"moves the phase by {within**0.5:.3g} rad RMS within one symbol, which leaves no "
                "subcarriers; lower the level, which is in dBc/Hz"
            )
        return mask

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


def build_oscillator(
    section: CfoSection | None, rx: int, waveform: Waveform, carrier_hz: float | None
) -> tuple[Oscillator, RealArray | None]:
    """Like `CfoSection.build`; without a section, the oscillator is ideal."""
    return section.build(rx, waveform, carrier_hz) if section else (Oscillator(), None)
