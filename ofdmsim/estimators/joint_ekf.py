"""One extended Kalman filter over all users at each receive antenna (docs/methods/ofdma.md)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, power, transform
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import NO_CFO, NO_DECISIONS, Idle, Usage
from ofdmsim.estimators.published import FromPaper
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.measurement import LOCK_THRESHOLD
from ofdmsim.inference.uplink.acquisition import acquire
from ofdmsim.inference.uplink.measurement import UplinkMeasurement
from ofdmsim.inference.uplink.model import DEFAULT_CFO_RANGE, UplinkModel, independent
from ofdmsim.inference.uplink.tracking import require_identifiable, state_size, track
from ofdmsim.records import Estimate, Observation


class JointEkf(FromPaper):
    """One EKF for all users' taps and offsets, started by a grid search and relinearised."""

    default_detector: ClassVar[str] = "soft_ic"
    one_gain_per_symbol: ClassVar[bool] = True
    published: ClassVar[Mapping[str, Any]] = {
        "start": "plain",
        "linearisations": 1,
        "iterations": 1,
    }

    start: Literal["grid", "plain"] = "grid"
    """Search the first symbol for the offsets; or start from zero with P = I, as in the paper."""
    linearisations: int = Field(2, ge=1, le=100)
    """Linearisations in each update; twice as many straight after the grid search."""
    iterations: int = Field(2, ge=1, le=100)
    """Rounds of detection and update on each symbol."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The search covers plus or minus this: cfo.max, or else 0.5."""

    def check(self, model: Model) -> None:
        require_identifiable("joint_ekf", model)

    def cfo_reach(self, model: Model) -> float:
        return self.cfo_range or model.oscillator.max or DEFAULT_CFO_RANGE

    def idle_options(self, usage: Usage) -> Idle:
        if not usage.has_cfo:
            yield ("cfo_range",), NO_CFO
        if self.start == "plain":
            yield ("cfo_range",), "start 'plain' does not search for the offsets"
        if not usage.decides:
            yield ("iterations",), NO_DECISIONS

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        rounds = self.iterations if detection and model.waveform.data_subcarriers else 1
        return rounds * (self.linearisations * update_seconds(model) + detection)

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        uplink = UplinkModel(
            observation.model, self.cfo_range, as_published=bool(self.as_published)
        )
        ekf = JointFilter(uplink, self.start == "grid", self.linearisations)
        return track(ekf, uplink, observation, detector, self.iterations)


@dataclass(frozen=True)
class JointFilter:
    uplink: UplinkModel
    acquires: bool
    linearisations: int

    def start(self, trials: int) -> Gaussian:
        prior = self.uplink.true_prior if self.acquires else self.uplink.plain_prior
        return independent(prior(trials))

    def predict(self, state: Gaussian, step: int = 1) -> Gaussian:
        return self.uplink.predict_joint(state, step)

    def belief(self, state: Gaussian) -> Gaussian:
        return self.uplink.marginals(state)

    def update(self, prior: Gaussian, measurement: UplinkMeasurement, age: int) -> Gaussian:
        """Gauss-Newton steps, each from the prior: x <- x0 + P' (b + G (x - x0)).

        If a step leaves a residual far above the noise, the next takes that power as the noise.
        """
        about, steps = prior.mean, self.linearisations
        if self.acquires and age == 0 and self.uplink.cfo_range:
            about, steps = acquire(self.uplink, measurement).reshape(about.shape), 2 * steps
        for step in range(steps):
            tangent = measurement.tangent(self.uplink.by_source(about))
            evidence = tangent.information()
            matrix = evidence.matrix
            vector = evidence.vector + transform(matrix, about - prior.mean)
            if step:
                misfit = power(tangent.residual).mean(axis=-1, keepdims=True) / 2
                excess = np.where(misfit > LOCK_THRESHOLD, misfit, 1.0)
                matrix, vector = matrix / excess[..., None], vector / excess
            state = condition(prior, Information(matrix, vector))
            about = state.mean
        return state


def update_seconds(model: Model) -> float:
    """A rough cost of one joint update at every antenna."""
    size, samples = state_size(model), model.waveform.subcarriers
    return 5e-5 + model.rx * size * (1.2e-8 * samples + 1e-10 * size * samples + 3e-10 * size**2)


def filter_bytes(model: Model) -> int:
    size = state_size(model)
    return COMPLEX_BYTES * model.rx * size * (6 * size + 3 * model.waveform.subcarriers)


ESTIMATOR = JointEkf
