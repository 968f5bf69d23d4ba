"""The genie that knows the channel and the offsets."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ofdmsim.arrays import power
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, NOISE, PROFILE, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.records import Estimate, Observation, Secret

# Detection costs the square of the terms, and what lies this far below the noise changes nothing.
_NEGLIGIBLE = 1e-6


class Perfect(Estimator):
    """Genie: knows the true gains and offsets, and the interferers but for their data."""

    default_detector: ClassVar[str] = "soft_ic"
    handles_interference: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False
    reads_grid_pilots: ClassVar[bool] = False

    def secrets(self) -> frozenset[Secret]:
        return frozenset({"gains", "cfo", "intrusion"})

    def idle_options(self, usage: Usage) -> Idle:
        yield ("data_aided", *DOPPLER, *PROFILE), "estimator 'perfect' is told the true channel"
        if not usage.detector_uses_noise:
            yield NOISE, "neither estimator 'perfect' nor its detector weighs by the noise"

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        channel, cfo = observation.revealed.gains, observation.revealed.cfo
        assert channel is not None and cfo is not None
        powers = np.array(
            [power(one).sum(axis=(2, 3)).mean((0, 1)) for one in channel.coefficients]
        )
        from_here_on = np.cumsum(powers[:, ::-1], axis=1)[:, ::-1]
        matters = from_here_on > _NEGLIGIBLE * observation.model.noise_variance  # (trial, term)
        terms = max(1, int(matters.sum(axis=1).max()))
        kept = channel.coefficients[..., :terms] * matters[:, None, None, None, None, :terms]
        return Estimate(replace(channel, coefficients=kept, basis=channel.basis[:terms], cfo=cfo))


ESTIMATOR = Perfect
