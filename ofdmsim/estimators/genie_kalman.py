"""The Kalman filter that is told which paths are live, and where (docs/methods/random_set.md)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.estimators.kalman import track, update_bytes, update_seconds
from ofdmsim.filtering.kalman import Gaussian
from ofdmsim.inference import taps
from ofdmsim.inference.pilots import require_trackable
from ofdmsim.records import Estimate, Observation, Secret, Truth
from ofdmsim.waveform.ofdm import delay_signatures


class GenieKalman(Estimator):
    """Genie: a Kalman filter on the pilots that knows the live paths and their delays."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "predicted_gains")
    feeds_back_decisions: ClassVar[bool] = False

    def secrets(self) -> frozenset[Secret]:
        return frozenset({"live", "delays"})

    def check(self, model: Model) -> None:
        require_trackable("genie_kalman", model)

    def idle_options(self, usage: Usage) -> Idle:
        if usage.model.delays_drift:
            keys = ("assume.delay_std_samples", "assume.timing")
            yield keys, "estimator 'genie_kalman' is told the drifting delays"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size = model.waveform.user_tx * model.profile.paths
        return model.rx * model.waveform.users * update_seconds(size) + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        size, filters = waveform.user_tx * model.profile.paths, model.rx * waveform.users
        signatures = 2 * COMPLEX_BYTES * size * waveform.subcarriers * waveform.symbols
        return filters * (update_bytes(size, model) + model.delays_drift * signatures)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, truth = observation.model, observation.revealed
        predicted, gains, variances = [], [], []
        for before, after, signatures in track_true_paths(observation, truth):
            predicted.append(before.mean)
            gains.append(after.mean)
            overlaps = taps.own_overlaps(observation, signatures)
            variances.append(taps.response_variance(after.covariance, overlaps))
        delays = model.profile.delays if truth.delays is None else truth.delays
        signatures = delay_signatures(delays, model.waveform.subcarriers)
        estimate = taps.tap_estimate(model, gains, variances, signatures, are_paths=True)
        return replace(estimate, predicted_gains=taps.by_link(predicted, model)[..., None])


def track_true_paths(
    observation: Observation, truth: Truth
) -> Iterator[tuple[Gaussian, Gaussian, ComplexArray]]:
    """For each symbol: the taps before and after its update, and their signatures."""
    model, waveform = observation.model, observation.model.waveform
    trials, rx, users, size = taps.tap_shape(observation)
    leading = (trials, waveform.symbols, rx, users)
    live = np.ones((*leading, size), bool) if truth.live is None else truth.live
    delays = model.profile.delays
    if truth.delays is not None:
        delays = truth.delays.reshape(*leading, waveform.user_tx, -1)
    steps = track(observation, taps.TapPrior.of(model), live.reshape(*leading, size), delays)
    for k, (before, after) in enumerate(steps):
        now = delays if truth.delays is None else delays[:, k]
        yield before, after, delay_signatures(now, waveform.subcarriers)


ESTIMATOR = GenieKalman
