"""The exact filter of taps that appear and vanish (docs/methods/random_set.md).

Orthogonal pilots measure each tap alone, and death erases its past. So its posterior is an atom at
zero and one Gaussian for each symbol in which it may have been born.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.evidence import condition_scalars, log_density
from ofdmsim.filtering.resampling import normalise
from ofdmsim.inference import taps
from ofdmsim.inference.pilots import read_pilots, require_trackable, taps_are_orthogonal
from ofdmsim.records import Estimate, Observation

_LEAST_WEIGHT = 1e-300
_COMPONENTS = 16


@dataclass(frozen=True)
class Mixture:
    """Gaussians (..., component), from the oldest to the youngest."""

    weight: RealArray
    mean: ComplexArray
    variance: RealArray

    def __getitem__(self, components: slice) -> "Mixture":
        return Mixture(*(values[..., components] for values in vars(self).values()))

    def __add__(self, younger: "Mixture") -> "Mixture":
        pairs = zip(vars(self).values(), vars(younger).values(), strict=True)
        return Mixture(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def merged(self) -> "Mixture":
        """One Gaussian with the same weight, mean and variance."""
        weight = self.weight.sum(axis=-1, keepdims=True)
        share = self.weight / weight
        mean = (share * self.mean).sum(axis=-1, keepdims=True)
        spread = share * (self.variance + power(self.mean - mean))
        return Mixture(weight, mean, spread.sum(axis=-1, keepdims=True))


class PerTap(Estimator):
    """Exact Bayesian filter of each tap under `birth_death`; needs orthogonal pilots."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "live")
    feeds_back_decisions: ClassVar[bool] = False
    components: int = Field(_COMPONENTS, ge=1, le=100_000)
    """Gaussians for each tap; older ones are merged. As many as there are symbols is exact."""
    readout: Literal["mean", "gmap3"] = "mean"
    """The posterior mean, or the mean given the most probable set of live paths."""

    def check(self, model: Model) -> None:
        taps.require_birth_death("per_tap", model)
        require_trackable("per_tap", model)
        taps.require_pilots_from_the_start("per_tap", model)
        if model.delays_drift or not taps_are_orthogonal(model):
            raise SettingError(
                "estimator 'per_tap' needs each tap measured alone: fixed whole-sample delays, and "
                "enough evenly spaced pilots with frame.pilot_sequence 'orthogonal' (data are not "
                "orthogonal); otherwise use estimator 'rbpf'"
            )

    def idle_options(self, usage: Usage) -> Idle:
        if (symbols := usage.model.waveform.symbols) <= min(self.components, _COMPONENTS):
            yield ("components",), f"the default is already exact for {symbols} symbols"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        return 3e-5 + 1e-7 * self._gaussians(model) + detection

    def bytes_per_trial(self, model: Model) -> int:
        return 10 * COMPLEX_BYTES * self._gaussians(model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, (*taps.tap_shape(observation), 1)
        prior = taps.TapPrior.of(model)
        idle = np.full(shape, 1 - prior.live_share)
        zero, fresh = np.zeros(shape, complex), np.broadcast_to(prior.variance[..., None], shape)
        mixture = Mixture(1 - idle, zero, fresh)
        gains, variances, live = [], [], []
        for k, pilots in enumerate(read_pilots(observation)):
            if k:
                newborn = Mixture(idle * prior.birth, zero, fresh)
                dying = prior.death * mixture.weight.sum(axis=-1, keepdims=True)
                idle, mixture = idle * (1 - prior.birth) + dying, _age(mixture, prior) + newborn
            idle, mixture = _update(idle, mixture, *pilots.separate(model.profile.delays))
            if mixture.weight.shape[-1] > self.components:
                mixture = mixture[:2].merged() + mixture[2:]

            p_live, mean, variance = (values[..., 0] for values in vars(mixture.merged()).values())
            live.append(p_live > 0.5)
            gains.append(mean * (p_live if self.readout == "mean" else live[-1]))
            if_live = variance + power(mean - gains[-1])
            variances.append(p_live * if_live + idle[..., 0] * power(gains[-1]))
        estimate = taps.tap_estimate(model, gains, variances, model.signatures, are_paths=True)
        return replace(estimate, live=taps.by_link(live, model))

    def _gaussians(self, model: Model) -> int:
        return model.rx * model.path_powers.size * min(self.components, model.waveform.symbols)


def _age(mixture: Mixture, prior: taps.TapPrior) -> Mixture:
    variance = prior.memory**2 * mixture.variance + prior.innovation[..., None]
    return Mixture(mixture.weight * (1 - prior.death), prior.memory * mixture.mean, variance)


def _update(
    idle: RealArray, mixture: Mixture, measured: ComplexArray, noise: float
) -> tuple[RealArray, Mixture]:
    """The idle atom is a Gaussian of zero mean and variance, and is weighed as one."""
    whole = Mixture(idle, np.zeros(idle.shape, complex), np.zeros(idle.shape)) + mixture
    fit = log_density(measured[..., None] - whole.mean, whole.variance + noise)
    weight = normalise(np.log(np.maximum(whole.weight, _LEAST_WEIGHT)) + fit)
    mean, variance = condition_scalars(whole.mean, whole.variance, measured[..., None], noise)
    return weight[..., :1], Mixture(np.maximum(weight, _LEAST_WEIGHT), mean, variance)[1:]


ESTIMATOR = PerTap
