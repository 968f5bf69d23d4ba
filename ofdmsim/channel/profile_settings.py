"""A delay profile as users give it: by name, or as a table."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ofdmsim.channel.profiles import Profile, standard_profiles
from ofdmsim.errors import SettingError, suggestion
from ofdmsim.options import Options
from ofdmsim.spelling import canonical
from ofdmsim.waveform.grid import Waveform

Delay = Annotated[float, Field(ge=0)]
ProfileName = Annotated[str, AfterValidator(lambda name: canonical(name, standard_profiles()))]


class ProfileTable(Options):
    delays_samples: list[Delay] | None = None
    """Path delays in samples, not rounded."""
    delays_ns: list[Delay] | None = None
    """Or in nanoseconds."""
    powers_db: list[Annotated[float, Field(ge=-200, le=200)]] = Field(min_length=1)
    """Path powers; they are scaled to sum to 1."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("delays_samples", "delays_ns")
        delays = len(self.delays_samples or self.delays_ns or ())
        if delays != len(self.powers_db):
            raise SettingError(f"has {len(self.powers_db)} values for {delays} delays", "powers_db")
        return self


def build_profile(
    given: str | ProfileTable, delay_spread_ns: float | None, waveform: Waveform
) -> Profile:
    """Errors name the keys `profile` and `delay_spread_ns`."""
    if isinstance(given, ProfileTable):
        table = given.model_dump(exclude_none=True)
    elif given in standard_profiles():
        table = standard_profiles()[given]
    else:
        remedy = suggestion(given, standard_profiles())
        raise SettingError(f"unknown profile '{given}'; {remedy}", "profile")

    samples_per_ns = waveform.sample_rate_hz / 1e9
    if "delays_scaled" in table:
        if delay_spread_ns is None:
            raise SettingError(f"'{given}' needs delay_spread_ns beside it", "profile")
        delays = np.array(table["delays_scaled"]) * delay_spread_ns * samples_per_ns
    elif delay_spread_ns is not None:
        raise SettingError("only the TDL profiles can be scaled; remove it", "delay_spread_ns")
    elif "delays_ns" in table:
        delays = np.array(table["delays_ns"]) * waveform.sample_rate_hz / 1e9
    else:
        delays = np.array(table["delays_samples"])
    if delays.max() > waveform.cyclic_prefix + 1e-9:
        raise SettingError(
            f"a delay of {delays.max():.4g} samples is beyond the cyclic prefix of "
            f"{waveform.cyclic_prefix}; raise ofdm.cyclic_prefix or shorten the delays",
            "profile",
        )
    return Profile.from_db(delays, table["powers_db"])
