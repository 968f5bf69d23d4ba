"""The conventional tracker of vehicular receivers (docs/wifi.md)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector, Snapshot
from ofdmsim.detectors.usage import DOPPLER, Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.training import (
    as_channel,
    preamble_length,
    require_training,
    training_estimate,
    with_pilot_phase,
)
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.ofdm import to_subcarriers


@dataclass(frozen=True)
class _Average:
    response: ComplexArray  # (trial, 1, rx, subcarrier)
    energy: RealArray  # (trial, 1, 1, subcarrier): of the symbols behind it, as they are forgotten


class DecisionDirected(Estimator):
    """From the training on, averages each symbol's hard decisions over time and frequency."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ()
    memory: float = Field(0.5, ge=0, le=1)
    """The weight that earlier symbols keep from one symbol to the next."""

    def check(self, model: Model) -> None:
        require_training("decision_directed", model)
        if model.waveform.user_subcarriers < len(model.waveform.band):
            raise SettingError("estimator 'decision_directed' needs one user who fills the band")

    def idle_options(self, usage: Usage) -> Idle:
        yield DOPPLER, "estimator 'decision_directed' averages by its `memory`, not by the Doppler"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        return 2e-5 + 2 * detection

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, elements = observation.model, to_subcarriers(observation.received)
        modes, training = leading_modes(model), preamble_length(observation)
        # Wiener's filter across the band, for as many symbols as the average holds.
        averaged = max(training, min((1 + self.memory) / (1.001 - self.memory), len(elements[0])))
        mode_noise = model.noise_variance / (averaged * len(model.waveform.band))
        weights = modes.powers / (modes.powers + mode_noise / model.tx_powers[0])
        analysis = modes.signatures.T.conj() * weights / len(model.waveform.band)
        noise = model.noise_variance + mode_noise * weights.sum()

        def predict(average: _Average, symbol: int) -> _Average:
            smooth = average.response @ analysis @ modes.signatures
            response = with_pilot_phase(observation, smooth, elements, slice(symbol, symbol + 1))
            return _Average(response, average.energy)

        def update(average: _Average, symbol: int) -> _Average:
            if symbol < training:
                return average
            now = slice(symbol, symbol + 1)
            symbols = observation.symbols[:, now]
            if detector and observation.data[:, symbol].any():
                response = as_channel(observation, average.response).response()
                snapshot = Snapshot.of(observation, now, response, noise)
                symbols = detector.detect(snapshot).symbols[:, None]
            energy = self.memory * average.energy + power(symbols)
            innovation = (elements[:, now] - average.response * symbols) * symbols.conj()
            return _Average(average.response + innovation / np.maximum(energy, 1e-12), energy)

        response, energy = training_estimate(observation, elements)
        steps = walk(
            predict(_Average(response[:, None], energy[:, None]), 0),
            lambda average, _, target: predict(average, target),
            update,
            range(model.waveform.symbols),
        )
        # A symbol is detected on the prediction, which its own decisions have not biased.
        predicted = np.concatenate([before.response for _, before, _ in steps], axis=1)
        error = noise - model.noise_variance
        return Estimate(as_channel(observation, predicted), error_variance=error)


ESTIMATOR = DecisionDirected
