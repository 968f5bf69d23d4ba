"""What a receiver believes in place of the true model (docs/assume.md)."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import scipy
from pydantic import Field, model_validator

from ofdmsim.channel.fading import Fading, Jakes, Jittered
from ofdmsim.channel.model import Model
from ofdmsim.channel.profile_settings import SPECTRUM_KEYS, ProfileName, ProfileTable, build_profile
from ofdmsim.errors import SettingError, under
from ofdmsim.inference.bem.delays import (
    estimate_profile,
    estimation_cost,
    most_paths,
    require_estimable,
)
from ofdmsim.inference.timing import estimate_timing
from ofdmsim.options import Options
from ofdmsim.receivers.believed_profiles import sample_spaced, with_path_count
from ofdmsim.records import Observation

_J0_MINIMUM = 3.8317  # J0 falls all the way from 0 to here


class Assume(Options):
    noise_offset_db: float = Field(0.0, ge=-100, le=100)
    """How much stronger the receiver takes the noise to be."""
    fdT: float | None = Field(None, ge=0, le=4)
    """The Doppler that it believes."""
    fdT_std: float = Field(0.0, ge=0, le=1)
    """The standard deviation of a Gaussian error in its fdT, drawn for each trial."""
    profile: ProfileName | ProfileTable | None = None
    """The delay profile that it believes, given like channel.profile."""
    delay_spread_ns: float | None = Field(None, gt=0)
    """Of that profile, if it is a TDL one."""
    delays: Literal["known", "taps", "estimated"] = "known"
    """The profile's paths; sample-spaced taps; or what MDL and ESPRIT find in the training."""
    paths: int | None = Field(None, ge=1, le=1024)
    """How many paths or taps it models."""
    delay_std_samples: float = Field(0.0, ge=0, le=1000)
    """The standard deviation of a Gaussian error in each known delay, drawn for each trial."""
    timing: Literal["estimated", "ignored"] | None = None
    """Whether it shifts its profile by an estimate of the timing offset; it does if one is set."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.delay_spread_ns is not None and self.profile is None:
            raise SettingError("needs a TDL profile beside it", "delay_spread_ns")
        for key in SPECTRUM_KEYS:
            if getattr(self.profile, key, None):
                raise SettingError("only delays and powers are believed; remove it", "profile", key)
        if self.delays == "estimated" and self.profile is not None:
            raise SettingError("is not used when delays are estimated; remove it", "profile")
        if self.delays != "known" and self.delay_std_samples:
            raise SettingError("applies only to known delays; remove it", "delay_std_samples")
        return self

    @property
    def varies_by_trial(self) -> bool:
        """Whether these beliefs differ from trial to trial in any scenario."""
        return bool(self.fdT_std or self.delay_std_samples or self.delays == "estimated")

    def per_trial(self, model: Model) -> bool:
        """Whether each trial gets a model of its own, and so must be received alone."""
        return self.varies_by_trial or self._estimates_timing(model)

    def estimates_delays(self, model: Model) -> bool:
        """Whether the believed delays come from the samples, wholly or by a common shift."""
        return self.delays == "estimated" or self._estimates_timing(model)

    def _estimates_timing(self, model: Model) -> bool:
        return self.timing == "estimated" or (self.timing is None and model.mistimed)

    @property
    def keeps_paths(self) -> bool:
        """Whether believed paths and true paths correspond, so that gains can be compared."""
        return self.delays == "known" and self.profile is None and self.paths is None

    def cost(self, model: Model) -> tuple[float, int]:
        """Roughly the seconds and bytes that `believe` takes for a trial."""
        return estimation_cost(model) if self.delays == "estimated" else (0.0, 0)

    def nominal(self, model: Model) -> Model:
        """The believed model before the run. Raises `SettingError` if it cannot be formed.

        What varies by trial is left as it truly is, which gives the right sizes.
        """
        waveform, profile, fading = model.waveform, model.profile, model.fading
        noise_variance = model.noise_variance * 10 ** (self.noise_offset_db / 10)
        if self.fdT is not None:
            fading = _with_doppler(fading, self.fdT)
        if self.profile is not None:
            profile = build_profile(self.profile, self.delay_spread_ns, waveform)
        if self.delays == "estimated":
            with under("delays"):
                require_estimable(waveform)
                if model.mistimed:
                    raise SettingError(
                        "ESPRIT looks for paths within the prefix only; remove "
                        "channel.timing_offset_samples, or let the delays be known"
                    )
            if (self.paths or 0) > (most := most_paths(waveform)):
                raise SettingError(f"ESPRIT can find at most {most} paths here", "paths")
        if self.delays == "taps":
            count = self.paths or waveform.cyclic_prefix + 1
            profile, missed = sample_spaced(profile, count, waveform)
            noise_variance += missed * model.signal_power
        elif self.paths is not None:
            profile = with_path_count(profile, self.paths, waveform.cyclic_prefix)
        return replace(
            model,
            noise_variance=noise_variance,
            profile=profile,
            fading=fading,
            true_paths=model.true_paths and self.keeps_paths,
        )

    def believe(self, observation: Observation) -> Model:
        """The believed model for these trials: for the only one, if it varies by trial."""
        model = self.nominal(observation.model)
        if self._estimates_timing(model):
            assert len(observation.received) == 1
            offset = estimate_timing(replace(observation, model=model))
            profile = replace(model.profile, delays=model.profile.delays - offset)
            model = replace(model, profile=profile)
        if not self.varies_by_trial:
            return model
        # Child streams leave the estimator's own draws, and each other's, as they were.
        (generator,) = observation.random
        for_doppler, for_delays = generator.spawn(2)
        if self.fdT_std:
            doppler = abs(_doppler(model.fading) + self.fdT_std * for_doppler.standard_normal())
            model = replace(model, fading=_with_doppler(model.fading, doppler))
        if self.delays == "estimated":
            profile = estimate_profile(replace(observation, model=model), self.paths)
        else:
            errors = self.delay_std_samples * for_delays.standard_normal(model.profile.paths)
            profile = replace(model.profile, delays=model.profile.delays + errors)
        return replace(model, profile=profile)


def _doppler(fading: Fading) -> float:
    """fdT; for block fading, the least one whose Jakes correlation is the fading's memory."""
    if not hasattr(fading, "memory"):
        return fading.doppler
    angles = np.linspace(_J0_MINIMUM, 0, 4096)
    return float(np.interp(fading.memory, scipy.special.j0(angles), angles) / (2 * np.pi))


def _with_doppler(fading: Fading, doppler: float) -> Fading:
    """Block fading stays block fading; any other is taken to be Jakes's."""
    if isinstance(fading, Jittered):
        return replace(fading, fading=Jakes(doppler))
    if not hasattr(fading, "memory"):
        return Jakes(doppler)
    block: Any = fading
    changed: Fading = replace(block, memory=float(scipy.special.j0(2 * np.pi * doppler)))
    return changed
