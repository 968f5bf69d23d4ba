"""Statistics over trials, with intervals from resampling whole trials.

A trial's frames depend only on the seed and its index, so any two runs of a link are paired.
"""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.setups import assert_agrees, generator, run

RESAMPLINGS = 1000


def trials(base, receiver, changes=None):
    """Each metric and trace of one receiver, or bound, at one point: {name: (trial, ...)}."""
    method = {"receivers": {"it": receiver}}
    if isinstance(receiver, str):
        method = {"receivers": {}, "bounds": [receiver]}
    return _simulate(json.dumps([base | method, changes or {}], sort_keys=True))


@cache
def _simulate(setup):
    results = run(*json.loads(setup))
    count = results["trials"].max()
    names = [name for name in results if f"{name}_low" in results]
    kept = [name for name in names if not np.isnan(results[name]).all()]
    return {name: np.array([results.trial(name, t)[0] for t in range(count)]) for name in kept}


@dataclass(frozen=True)
class Measured:
    label: str
    value: float
    resampled: np.ndarray

    def __str__(self):
        low, high = np.quantile(self.resampled, [0.025, 0.975])
        return f"{self.label}: {self.value:.3g} ({low:.3g} to {high:.3g})"

    @property
    def error(self):
        return self.resampled.std()

    def margin(self, limits):
        """Standard errors to the nearest limit, which tell how safe a check is from chance."""
        edges = np.array([edge for edge in limits if 0 < abs(edge) < np.inf])
        scale = np.log if min(self.resampled.min(), edges.min()) > 0 else np.asarray
        return np.abs(scale(edges) - scale(self.value)).min() / max(
            scale(self.resampled).std(), 1e-9
        )


def measure(label, statistic, *samples):
    """A statistic of the means of samples (trial, ...). Those of equal length are paired."""
    picks = {
        len(s): generator(len(s)).integers(len(s), size=(RESAMPLINGS, len(s))) for s in samples
    }
    means = [[sample[pick].mean(axis=0) for pick in picks[len(sample)]] for sample in samples]
    resampled = np.array([statistic(*one) for one in zip(*means, strict=True)])
    return Measured(label, statistic(*(sample.mean(axis=0) for sample in samples)), resampled)


def mean(label, sample):
    return measure(label, float, sample)


def ratio(label, first, second):
    return measure(label, np.divide, first, second)


def crossing(level, positions, curve):
    """Where a falling curve passes `level`, linear in its logarithm and extended at the ends."""
    logs = np.log(np.maximum(curve, 1e-9))
    left = np.clip((logs > np.log(level)).sum() - 1, 0, len(positions) - 2)
    slope = min(logs[left + 1] - logs[left], -1e-3) / (positions[left + 1] - positions[left])
    return positions[left] + (np.log(level) - logs[left]) / slope


def loss_db(label, level, worse, better):
    """How much more SNR one curve needs to reach a level. A curve is {dB: sample}."""

    def gap(first, second):
        return crossing(level, list(worse), first) - crossing(level, list(better), second)

    return measure(label, gap, *(np.column_stack(list(c.values())) for c in (worse, better)))


def expect(measured, limits, inside=True):
    """Fail if the value is on the wrong side of a limit by two standard errors, or by a tenth."""
    low, high = limits
    print(f"{measured}, {measured.margin(limits):.1f} errors from {low:.3g} or {high:.3g}")
    slack = min(2 * measured.error, abs(measured.value) / 10) * (1 if inside else -1)
    assert (low - slack <= measured.value <= high + slack) == inside, str(measured)


def expect_recorded(measured, recorded, uncertainty):
    """Within four standard errors of a value on record, whose own is `uncertainty` times it."""
    print(f"{measured}, recorded {recorded:.3g}")
    assert_agrees((measured.value, measured.error), recorded, uncertainty, errors=4)
