"""A bank of Schmidt extended Kalman filters, one for each user (docs/methods/ofdma.md).

A Schmidt filter updates its own source and only allows for the others' uncertainty. That gives
exactly this source's rows of the joint update, which is how it is computed here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.estimators.joint_ekf import filter_bytes, update_seconds
from ofdmsim.estimators.published import FromPaper
from ofdmsim.filtering.kalman import Gaussian, condition
from ofdmsim.filtering.real_form import block_diagonal, sandwich
from ofdmsim.inference.uplink.measurement import UplinkMeasurement
from ofdmsim.inference.uplink.model import UplinkModel, dimensions, independent
from ofdmsim.inference.uplink.tracking import require_identifiable, track
from ofdmsim.records import Estimate, Observation

_NEGLIGIBLE = 1e-14  # of a covariance's largest eigenvalue


class SchmidtEkf(FromPaper):
    """Parallel Schmidt EKFs, each tracking one user's taps and offset at one antenna."""

    default_detector: ClassVar[str] = "qrd_m"
    one_gain_per_symbol: ClassVar[bool] = True
    published: ClassVar[Mapping[str, Any]] = {"cross_covariances": True}

    cross_covariances: bool = False
    """Each filter also keeps the covariance of its errors with the other users'."""

    def check(self, model: Model) -> None:
        require_identifiable("schmidt_ekf", model)

    def idle_options(self, usage: Usage) -> Idle:
        if dimensions(usage.model)[0] == 1:
            yield ("cross_covariances",), "there is only one filter at each receive antenna"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        updates = dimensions(model)[0] if self.cross_covariances else 1
        return updates * update_seconds(model) + detection

    def bytes_per_trial(self, model: Model) -> int:
        return filter_bytes(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        uplink = UplinkModel(observation.model, as_published=bool(self.as_published))
        return track(SchmidtBank(uplink, self.cross_covariances), uplink, observation, detector)


@dataclass(frozen=True)
class SchmidtBank:
    """The state is a joint belief, in whose covariance each filter owns its source's rows."""

    uplink: UplinkModel
    cross_covariances: bool

    def start(self, trials: int) -> Gaussian:
        return independent(self.uplink.plain_prior(trials))

    def predict(self, state: Gaussian, step: int = 1) -> Gaussian:
        return self.uplink.predict_joint(state, step)

    def belief(self, state: Gaussian) -> Gaussian:
        return self.uplink.marginals(state)

    def update(self, prior: Gaussian, measurement: UplinkMeasurement, age: int) -> Gaussian:
        own = self.belief(prior)
        evidence = measurement.tangent(own.mean).information()
        if not self.cross_covariances:
            return independent(self.belief(condition(prior, evidence)))
        diagonal = block_diagonal(own.covariance)
        cross = _admissible(prior.covariance - diagonal, own.covariance)
        state = Gaussian(np.empty_like(prior.mean), np.empty_like(diagonal))
        size = own.mean.shape[-1]
        for source in range(self.uplink.sources):
            rows = slice(source * size, (source + 1) * size)
            covariance = diagonal.copy()
            covariance[..., rows, :] += cross[..., rows, :]
            covariance[..., rows] += np.swapaxes(cross[..., rows, :], -1, -2)
            joint = condition(Gaussian(prior.mean, covariance), evidence)
            state.mean[..., rows] = joint.mean[..., rows]
            state.covariance[..., rows, :] = joint.covariance[..., rows, :]
        return state


def _admissible(cross: RealArray, blocks: RealArray) -> RealArray:
    """Scale down any filter's cross-covariances that imply a correlation above 1.

    They can, because the other sources' covariances come from other filters.
    """
    values, vectors = np.linalg.eigh(blocks)
    values = np.where(values > _NEGLIGIBLE * values[..., -1:], values, np.inf)
    correlations = sandwich(np.swapaxes(vectors, -1, -2) / np.sqrt(values)[..., None], cross)
    rows = correlations.reshape(*blocks.shape[:-1], -1)
    largest = np.linalg.eigvalsh(rows @ np.swapaxes(rows, -1, -2))[..., -1, None, None]
    scaled = cross.reshape(rows.shape) / np.sqrt(np.maximum(largest, 1))
    return np.asarray(scaled.reshape(cross.shape))


ESTIMATOR = SchmidtEkf
