"""One receiver on a batch of frames. This is the only gate between the truth and an estimator."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError, under
from ofdmsim.estimators.interface import Estimator
from ofdmsim.metrics.names import BLOCK_METRICS
from ofdmsim.receivers.assume import Assume
from ofdmsim.receivers.detection import decode_frames, detect_frames
from ofdmsim.receivers.outputs import check_estimate, on_orthogonal_basis
from ofdmsim.records import Estimate, Observation, Truth

_SHARED_ARRAYS = ("received", "symbols", "known", "owner", "crosstalk")


@dataclass(frozen=True)
class Disturbance:
    """Interference as a receiver is told it: its mean power, but no direction and no timing.

    The estimator takes it for more white noise. The detector weighs each subcarrier and antenna.
    """

    mean: float  # on the user's subcarriers
    shape: RealArray  # (subcarrier, rx): noise and interference, over their mean
    beyond: RealArray  # (subcarrier,): outside the band, what exceeds twice that mean

    @classmethod
    def of(cls, added: RealArray, prior: Model) -> "Disturbance":
        own, noise = prior.waveform.filled(), prior.noise_variance
        mean = float(added[own].mean())
        beyond = np.maximum(added.mean(axis=1) - 2 * mean, 0)
        beyond[prior.waveform.band] = 0
        return cls(mean, (noise + added) / (noise + mean), beyond)

    def crosstalk(self, observation: Observation) -> RealArray | None:
        """So that no estimator takes the subcarriers beside the band for empty."""
        if not self.beyond.any():
            return observation.crosstalk
        others = 0.0 if observation.crosstalk is None else observation.crosstalk
        return np.zeros(observation.received[:, :, 0].shape) + others + self.beyond

    def covariance(self, believed: Observation) -> ComplexArray:
        model = believed.model
        diagonal = model.noise_variance * self.shape[..., None] * np.eye(model.rx, dtype=complex)
        return np.broadcast_to(diagonal, (len(believed.received), 1, *diagonal.shape))


@dataclass(frozen=True)
class Receiver:
    estimator: Estimator
    detector: Detector | None
    data_aided: bool
    assume: Assume
    settings: dict[str, Any]  # as in a scenario file, with every default filled in
    decoder_rounds: int = 1
    detects: bool = True  # whether the estimator may call the detector itself
    disturbance: Disturbance | None = None

    def is_plug_in(self, role: str) -> bool:
        """`role` is `estimator` or `detector`."""
        return ":" in self.settings[role]

    @property
    def has_plug_in(self) -> bool:
        return self.is_plug_in("estimator") or self.is_plug_in("detector")

    def told(self, prior: Model) -> Model:
        """A plug-in may edit what it is given, so it never gets the model that others read."""
        if self.disturbance is not None:
            prior = replace(prior, noise_variance=prior.noise_variance + self.disturbance.mean)
        return deepcopy(prior) if self.has_plug_in else prior

    def check(self, model: Model) -> None:
        with under("assume"):
            believed = self.assume.nominal(self.told(model))
        if "live" in self.estimator.secrets() and not believed.true_paths:
            raise SettingError(
                "a genie that knows the live paths cannot assume others, nor a mean profile",
                "assume",
            )
        self.estimator.check(self._for_estimator(believed))
        if self.detector and model.waveform.data_subcarriers:
            self.detector.check(believed)

    def seconds_per_symbol(self, model: Model) -> float:
        believed = self.assume.nominal(self.told(model))
        detection = self.detector.seconds_per_symbol(believed) if self.detector else 0.0
        inside, after = (0.0, detection) if self.data_aided else (detection, 0.0)
        believing = self.assume.cost(model)[0] / model.waveform.symbols
        estimating = self.estimator.seconds_per_symbol(self._for_estimator(believed), inside)
        return believing + estimating + after

    def bytes_per_trial(self, model: Model) -> int:
        believed = self._for_estimator(self.assume.nominal(self.told(model)))
        return self.assume.cost(model)[1] + self.estimator.bytes_per_trial(believed)

    def admit(self, observation: Observation, truth: Truth) -> Observation:
        """Of `truth`, only what a genie option declares is passed on."""
        revealed = Truth(**{secret: getattr(truth, secret) for secret in self.estimator.secrets()})
        arrays = {name: getattr(observation, name) for name in _SHARED_ARRAYS}
        if self.disturbance is not None:
            arrays["crosstalk"] = self.disturbance.crosstalk(observation)
        if self.has_plug_in:
            arrays, revealed = deepcopy((arrays, revealed))
        return replace(
            observation,
            **arrays,
            model=self.told(observation.model),
            revealed=revealed,
            decoders=observation.decoders or observation.fresh_decoders(),
            decoder_rounds=self.decoder_rounds,
        )

    def believe(self, observation: Observation, truth: Truth) -> Observation:
        """The observation as the estimator gets it: with its genie's knowledge and its beliefs."""
        admitted = self.admit(observation, truth)
        return replace(admitted, model=self.assume.believe(admitted))

    def receive(self, observation: Observation, truth: Truth) -> Estimate:
        observation = self.believe(observation, truth)
        return self.detect(observation, self.estimate(observation, truth))

    def estimate(self, believed: Observation, truth: Truth) -> Estimate:
        if self.data_aided:
            assert truth.labels is not None
            estimate = self.estimator.estimate(believed.told(truth.labels), None)
        else:
            decides = self.detects and believed.data.any()
            estimate = self.estimator.estimate(believed, self.detector if decides else None)
        check_estimate(estimate, believed, self.settings["estimator"])
        if self.disturbance is not None and estimate.noise_covariance is None:
            estimate = replace(estimate, noise_covariance=self.disturbance.covariance(believed))
        return on_orthogonal_basis(estimate) if self.is_plug_in("estimator") else estimate

    def detect(self, believed: Observation, estimate: Estimate) -> Estimate:
        """Detect and decode, as far as the estimator has not."""
        detector = self.detector if believed.data.any() else None
        if detector is None or not believed.wants("ber", *BLOCK_METRICS):
            estimate = replace(estimate, symbols=None)
        elif believed.decoders and estimate.payload is None:
            estimate = decode_frames(detector, believed, estimate)
        elif self.data_aided or not self.detects or estimate.symbols is None:
            estimate = detect_frames(detector, believed, estimate)
        return self.reported(estimate, believed)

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
