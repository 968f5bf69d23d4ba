"""Finding a carrier offset: score a grid of candidates, pool the antennas, refine the best.

The caller supplies the log-likelihood, for each receive antenna on its own. Offsets are in
subcarrier spacings, with the axes (trial, oscillator, ...): one oscillator if the antennas share
it, else one for each. Any further axes are searches of their own, such as one for each user.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ofdmsim.channel.model import Model
from ofdmsim.numerics.arrays import RealArray

CANDIDATES_AT_ONCE = 64
NEWTON_STEPS = 5
_WIDEST_STEP = 0.1

# The type of every estimator's `cfo_range` option.
CfoRange = Annotated[float | None, Field(gt=0, le=100)]
Search = Literal["pilots", "uplink", "soft_ekf", "turbo", "turbo_shared", "training"]
# How far each search looks if neither that option nor cfo.max says.
_DEFAULT_RANGES: dict[Search, float] = {
    "pilots": 0.5,  # the conventional correction, and what `lmmse` allows for without it
    "uplink": 0.5,  # the OFDMA filters
    "soft_ekf": 1.0,
    "turbo": 2.0,
    "turbo_shared": 0.5,  # a subcarrier away, an NR user's pilots are those of the other CDM group
    "training": 3.0,  # `em`, `map`, and the estimates of the timing and the delays
}


def cfo_limit(search: Search, model: Model | None, cfo_range: float | None = None) -> float:
    """The largest offset sought: `cfo_range`, else the model's maximum, else the search's default.

    A receiver that is not told the statistics passes no model.
    """
    return cfo_range or (model.oscillator.max if model else None) or _DEFAULT_RANGES[search]


@dataclass(frozen=True)
class Parabola:
    """A log-likelihood near given offsets, each part with the axes (trial, rx, ...)."""

    value: RealArray
    gradient: RealArray
    information: RealArray  # minus the second derivative


# Candidates (candidate,) that all trials share give (trial, rx, ..., candidate).
GridLikelihood = Callable[[RealArray], RealArray]
# Offsets (trial, oscillator, ...) give the likelihood about them.
LocalLikelihood = Callable[[RealArray], Parabola]


def offsets_per_antenna(model: Model) -> int:
    """How many distinct offsets a receive antenna sees; 0 if there is no CFO."""
    return int(model.oscillator.membership(model.waveform).shape[1])


def candidate_grid(limit: float, step: float) -> RealArray:
    """Even candidates from -limit through 0 to limit, at most `step` apart."""
    count = max(1, int(np.ceil(limit / step - 1e-9)))
    return np.round(np.arange(-count, count + 1) * limit / count, 12)


def lobe_step(model: Model, symbols: int) -> float:
    """A step that lands on the main lobe of the likelihood of a span of so many symbols.

    With a real oscillator the lobe narrows as the span grows, down to the Doppler band.
    """
    if model.oscillator.phase != "continuous":
        return _WIDEST_STEP
    return min(_WIDEST_STEP, max(0.2 / symbols, model.fading.doppler / 4))


def pool(values: RealArray, shared: bool) -> RealArray:
    """Add up each oscillator's antennas: (trial, rx, ...) gives (trial, oscillator, ...)."""
    return values.sum(axis=1, keepdims=True) if shared else values


@dataclass(frozen=True)
class OffsetSearch:
    candidates: RealArray  # ascending and even, as from `candidate_grid`
    shared: bool = False  # whether the receive antennas have one oscillator
    at_once: int = CANDIDATES_AT_ONCE  # bounds the memory that the likelihood needs

    def scores(self, likelihood: GridLikelihood) -> RealArray:
        """(trial, oscillator, ..., candidate)"""
        parts = np.array_split(self.candidates, -(-len(self.candidates) // self.at_once))
        return pool(np.concatenate([likelihood(part) for part in parts], axis=-1), self.shared)

    def best(self, likelihood: GridLikelihood) -> RealArray:
        """The likeliest candidate: (trial, oscillator, ...)."""
        return np.asarray(self.candidates[self.scores(likelihood).argmax(axis=-1)])

    def refine(
        self, likelihood: LocalLikelihood, cfo: RealArray, steps: int = NEWTON_STEPS
    ) -> RealArray:
        """`cfo`, then the offsets after each Newton step: (step + 1, trial, oscillator, ...).

        A step goes at most one spacing, and never off the grid. One that would lower the
        likelihood is not taken, and the next is shorter.
        """

        def about(offsets: RealArray) -> tuple[RealArray, RealArray]:
            near = likelihood(offsets)
            parts = (near.value, near.gradient, near.information)
            value, gradient, information = (pool(part, self.shared) for part in parts)
            return value, newton_step(gradient, information)

        low, high = self.candidates[[0, -1]]
        spacing = self.candidates[1] - low
        path, (value, move) = [cfo], about(cfo)
        for _ in range(steps):
            tried = np.clip(cfo + np.clip(move, -spacing, spacing), low, high)
            value_there, move_there = about(tried)
            better = value_there >= value
            move = np.where(better, move_there, (tried - cfo) / 3)
            cfo, value = np.where(better, tried, cfo), np.where(better, value_there, value)
            path.append(cfo)
        return np.array(path)


def by_differences(likelihood: Callable[[RealArray], RealArray], step: float) -> LocalLikelihood:
    """For a likelihood that gives no derivatives: the parabola through three of its values."""

    def near(cfo: RealArray) -> Parabola:
        below, value, above = (likelihood(cfo + shift) for shift in (-step, 0.0, step))
        return Parabola(value, (above - below) / (2 * step), (2 * value - above - below) / step**2)

    return near


def newton_step(gradient: RealArray, information: RealArray) -> RealArray:
    """Newton's step towards a maximum; it goes uphill whatever the curvature's sign."""
    return np.asarray(gradient / np.maximum(np.abs(information), 1e-100))
