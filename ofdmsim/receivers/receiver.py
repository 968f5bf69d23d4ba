"""One receiver on a batch of frames. This is the only gate between the truth and an estimator."""

from dataclasses import dataclass, replace
from typing import Any

from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError, under
from ofdmsim.estimators.interface import Estimator
from ofdmsim.metrics.names import BLOCK_METRICS
from ofdmsim.receivers.assume import Assume
from ofdmsim.receivers.detection import decode_frames, detect_frames
from ofdmsim.receivers.outputs import check_estimate
from ofdmsim.records import Estimate, Observation, Truth


@dataclass(frozen=True)
class Receiver:
    estimator: Estimator
    detector: Detector | None
    data_aided: bool
    assume: Assume
    settings: dict[str, Any]  # as in a scenario file, with every default filled in
    decoder_rounds: int = 1
    detects: bool = True  # whether the estimator may call the detector itself

    def check(self, model: Model) -> None:
        with under("assume"):
            believed = self.assume.nominal(model)
        if "live" in self.estimator.secrets() and not believed.true_paths:
            raise SettingError(
                "a genie that knows the live paths cannot assume others, nor a mean profile",
                "assume",
            )
        self.estimator.check(self._for_estimator(believed))
        if self.detector and model.waveform.data_subcarriers:
            self.detector.check(believed)

    def seconds_per_symbol(self, model: Model) -> float:
        believed = self.assume.nominal(model)
        detection = self.detector.seconds_per_symbol(believed) if self.detector else 0.0
        inside, after = (0.0, detection) if self.data_aided else (detection, 0.0)
        believing = self.assume.cost(model)[0] / model.waveform.symbols
        estimating = self.estimator.seconds_per_symbol(self._for_estimator(believed), inside)
        return believing + estimating + after

    def bytes_per_trial(self, model: Model) -> int:
        believed = self._for_estimator(self.assume.nominal(model))
        return self.assume.cost(model)[1] + self.estimator.bytes_per_trial(believed)

    def admit(self, observation: Observation, truth: Truth) -> Observation:
        """Of `truth`, only what a genie option declares is passed on."""
        revealed = Truth(**{secret: getattr(truth, secret) for secret in self.estimator.secrets()})
        decoders = observation.decoders or observation.fresh_decoders()
        return replace(
            observation, revealed=revealed, decoders=decoders, decoder_rounds=self.decoder_rounds
        )

    def believe(self, observation: Observation, truth: Truth) -> Observation:
        """The observation as the estimator gets it: with its genie's knowledge and its beliefs."""
        admitted = self.admit(observation, truth)
        return replace(admitted, model=self.assume.believe(admitted))

    def receive(self, observation: Observation, truth: Truth) -> Estimate:
        """Estimate and detect."""
        observation = self.believe(observation, truth)
        detector = self.detector if observation.data.any() else None
        if self.data_aided:
            assert truth.labels is not None
            estimate = self.estimator.estimate(observation.told(truth.labels), None)
        else:
            estimate = self.estimator.estimate(observation, detector if self.detects else None)
        check_estimate(estimate, observation, self.settings["estimator"])

        if detector is None or not observation.wants("ber", *BLOCK_METRICS):
            estimate = replace(estimate, symbols=None)
        elif observation.decoders and estimate.payload is None:
            estimate = decode_frames(detector, observation, estimate)
        elif self.data_aided or not self.detects or estimate.symbols is None:
            estimate = detect_frames(detector, observation, estimate)
        return self.reported(estimate, observation)

    def reported(self, estimate: Estimate, observation: Observation) -> Estimate:
        """Without the parts that were told, or that have no counterpart in the truth."""
        secrets = self.estimator.secrets()
        if "gains" in secrets or not observation.model.true_paths:
            estimate = replace(estimate, gains=None, predicted_gains=None, live=None)
        if "cfo" in secrets or observation.model.oscillator.sharing == "none":
            estimate = replace(estimate, cfo=None, predicted_cfo=None)
        return estimate

    def _for_estimator(self, model: Model) -> Model:
        return model.all_training() if self.data_aided else model
