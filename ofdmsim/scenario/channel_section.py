"""The `channel` section: delay profile and fading."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import j0

from ofdmsim.channel.fading import Fading, Fixed, GaussMarkov, Jakes
from ofdmsim.channel.profile_settings import ProfileTable
from ofdmsim.errors import SettingError
from ofdmsim.options import Options
from ofdmsim.waveform.grid import Waveform

SPEED_OF_LIGHT = 299_792_458.0
MAX_DOPPLER = 4.0

_KEYS_OF_FADING = {
    "jakes": ("fdT", "speed_kmh"),
    "gauss_markov": ("fdT", "speed_kmh", "memory"),
    "none": (),
}


class ChannelSection(Options):
    profile: str | ProfileTable = "flat"
    """A name from `ofdmsim list`, or a table of delays and powers."""
    delay_spread_ns: float | None = Field(None, gt=0)
    """The RMS delay spread of a TDL profile."""
    fading: Literal["jakes", "gauss_markov", "none"] = "jakes"
    """`jakes` varies within a symbol; the others are constant over one."""
    fdT: float | None = Field(None, ge=0, le=MAX_DOPPLER)
    """The maximum Doppler frequency times the symbol's duration, prefix included."""
    speed_kmh: float | None = Field(None, ge=0)
    """Or the speed, with ofdm.carrier_hz."""
    memory: float | None = Field(None, ge=0, le=1)
    """The correlation of a gain from one symbol to the next."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        own = _KEYS_OF_FADING[self.fading]
        for key in dict.fromkeys(key for keys in _KEYS_OF_FADING.values() for key in keys):
            if key not in own and getattr(self, key) is not None:
                raise SettingError(f"does not apply to fading '{self.fading}'; remove it", key)
        if own:
            self.exactly_one(*own)
        return self

    def doppler(self, waveform: Waveform, carrier_hz: float | None) -> float:
        """fdT, however it was given."""
        if self.speed_kmh is None:
            return self.fdT or 0.0
        if carrier_hz is None:
            raise SettingError("needs ofdm.carrier_hz", "speed_kmh")
        doppler_hz = self.speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT
        doppler = doppler_hz * waveform.symbol_samples / waveform.sample_rate_hz
        if doppler > MAX_DOPPLER:
            raise SettingError(f"gives fdT {doppler:.3g}, above {MAX_DOPPLER:g}", "speed_kmh")
        return doppler

    def build_fading(self, waveform: Waveform, carrier_hz: float | None) -> Fading:
        doppler = self.doppler(waveform, carrier_hz)
        if self.fading == "jakes":
            return Jakes(doppler)
        if self.fading == "gauss_markov":
            return GaussMarkov(
                float(j0(2 * np.pi * doppler)) if self.memory is None else self.memory
            )
        return Fixed()
