"""The conventional packet receiver (docs/wifi.md)."""

from typing import ClassVar

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, NOISE, PROFILE, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.training import (
    as_channel,
    preamble_length,
    require_training,
    training_estimate,
    with_pilot_phase,
)
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.ofdm import to_subcarriers


class Preamble(Estimator):
    """The training symbols' estimate on each subcarrier, turned by each symbol's pilots."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ()
    feeds_back_decisions: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        require_training("preamble", model)

    def idle_options(self, usage: Usage) -> Idle:
        yield (*DOPPLER, *PROFILE), "estimator 'preamble' uses no channel statistics"
        if not usage.detector_uses_noise:
            yield NOISE, "neither estimator 'preamble' nor its detector weighs by the noise"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        return 5e-8 * model.rx * model.waveform.subcarriers + detection

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, elements = observation.model, to_subcarriers(observation.received)
        response, _ = training_estimate(observation, elements)
        turned = with_pilot_phase(observation, response[:, None], elements, slice(None))
        error = model.noise_variance / preamble_length(observation)
        return Estimate(as_channel(observation, turned), error_variance=error)


ESTIMATOR = Preamble
