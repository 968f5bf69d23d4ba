"""A Kalman filter on the pilots, with one gain for each path (docs/methods/random_set.md)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from typing import ClassVar

import numpy as np
import scipy

from ofdmsim.arrays import COMPLEX_BYTES, BoolArray, RealArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.kalman import Gaussian, condition
from ofdmsim.inference import taps
from ofdmsim.inference.history import first_known_symbol
from ofdmsim.inference.pilots import read_pilots, require_trackable
from ofdmsim.inference.taps import TapPrior
from ofdmsim.inference.walk import walk
from ofdmsim.records import Estimate, Observation
from ofdmsim.waveform.ofdm import delay_signatures

_GRID_POINTS_PER_SAMPLE = 3


class Kalman(Estimator):
    """AR(1) Kalman filter of the path gains, on the pilots; no CFO, and ICI left as noise."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains", "predicted_gains")
    feeds_back_decisions: ClassVar[bool] = False
    naive: bool = False
    """Under `birth_death`, model every path as a survivor, not by the fading's correlation."""

    def check(self, model: Model) -> None:
        require_trackable("kalman", model)

    def idle_options(self, usage: Usage) -> Idle:
        model = usage.model
        if not (isinstance(model.fading, BirthDeath) or model.delays_drift):
            yield ("naive",), "paths appear and vanish only under fading 'birth_death'"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        return model.waveform.users * update_seconds(self._size(model)) + detection

    def bytes_per_trial(self, model: Model) -> int:
        return model.waveform.users * update_bytes(self._size(model), model)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model = observation.model
        delays, prior = self._taps(model)
        signatures = delay_signatures(delays, model.waveform.subcarriers)
        overlaps = taps.own_overlaps(observation, signatures)
        live = np.ones(
            (len(observation.owner), model.waveform.symbols, 1, *prior.variance.shape), bool
        )
        predicted, gains, variances = [], [], []
        for before, after in track(observation, prior, live, delays):
            predicted.append(before.mean)
            gains.append(after.mean)
            variances.append(taps.response_variance(after.covariance, overlaps))
        on_grid = model.delays_drift
        estimate = taps.tap_estimate(model, gains, variances, signatures, are_paths=not on_grid)
        if on_grid:
            return estimate
        return replace(estimate, predicted_gains=taps.by_link(predicted, model)[..., None])

    def _taps(self, model: Model) -> tuple[RealArray, TapPrior]:
        """Drifting delays are uniform: taps at quadrature nodes give the response's covariance."""
        delays, powers = model.profile.delays, model.profile.powers
        if self.naive:
            return delays, TapPrior.of(model)
        if model.delays_drift:
            count = int(np.ceil(_GRID_POINTS_PER_SAMPLE * np.ptp(delays))) + 1
            nodes, weights = scipy.special.roots_sh_legendre(count)
            delays, powers = delays.min() + np.ptp(delays) * nodes, weights
        return delays, TapPrior.matched(model, powers)

    def _size(self, model: Model) -> int:
        return model.waveform.user_tx * len(self._taps(model)[0])


def track(
    observation: Observation, prior: TapPrior, live: BoolArray, delays: RealArray
) -> Iterator[tuple[Gaussian, Gaussian]]:
    """The taps before and after each symbol's update, given which of them are live.

    `live` is (trial, symbol, rx or 1, user, tap), and `delays` is (path,) or
    (trial, symbol, rx, user, stream, path).
    """
    trials, _, _, users, size = live.shape
    mean = np.zeros((trials, observation.model.rx, users, size), complex)
    nothing = Gaussian(mean, np.zeros((size, size), complex))
    pilots = list(read_pilots(observation))

    def predict(state: Gaussian, source: int, target: int) -> Gaussian:
        return prior.predict(state, live[:, source], live[:, target])

    def update(predicted: Gaussian, k: int) -> Gaussian:
        evidence = pilots[k].information(delays if delays.ndim == 1 else delays[:, k])
        return condition(predicted, evidence.about(predicted.mean))

    first = first_known_symbol(observation)
    start = prior.predict(nothing, np.zeros_like(live[:, first]), live[:, first])
    steps = walk(start, predict, update, range(len(pilots)), first)
    early = sorted(islice(steps, len(pilots) if first else 0), key=itemgetter(0))
    for _, predicted, state in chain(early, steps):  # in the symbols' order
        yield predicted, state


def update_seconds(size: int) -> float:
    """Of one update of `size` taps."""
    return 2e-6 + 1e-7 * size**2 + 1e-9 * size**3


def update_bytes(size: int, model: Model) -> int:
    return COMPLEX_BYTES * size * (10 * size + 4 * model.waveform.subcarriers)


ESTIMATOR = Kalman
