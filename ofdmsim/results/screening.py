"""Screened trials: the strata of many ranked channels, and which of their trials are received.

This is double sampling for stratification (docs/screening.md). Stratum 0 is the better half of the
channels, and each further one the better half of the rest. A `Plan` screens the first so many
trials, and receives those members of each stratum that lie among the first trials, its *pool*.
A plan follows from the settings and from the trials of a smaller plan alone, and contains it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
import scipy

from ofdmsim.numerics.arrays import IntArray, RealArray
from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import SCREENED, STRATUM, WEIGHT, is_error
from ofdmsim.results.intervals import interval_of, ordinary_trials, stratum_variances
from ofdmsim.results.metrics import Scores
from ofdmsim.scenario.schema import MAX_SCREENED, MAX_TRIALS, TrialsSection, boundaries

LONGEST_PART = 2**14  # trials
_SHORTEST_PART = 256
_LISTED = 2**14  # a stratum's members are listed until about half as many have been met
_DEEPEST = 16  # the trials beyond an edge when it is set
_FEWEST = 2  # received trials of a stratum
# The screened trials that count as one received: for blocks, and for the quicker uncoded bits.
# A measured ratio would make runs differ.
_CODED_COST, _UNCODED_COST = 100, 20
_BEYOND = 5  # how far the pools go on growing once all is screened
_SCALES = 1.02 ** np.arange(1200)  # the sizes among which a plan is chosen


class Span(NamedTuple):
    """Trials to screen, of which those ranked below the last of the `edges` are listed."""

    start: int
    stop: int
    edges: tuple[float, ...] = ()


@dataclass(frozen=True)
class Part:
    """Some screened trials. The upper strata are only counted."""

    counted: IntArray  # (stratum,)
    trial: IntArray  # of the other strata
    sinr_db: RealArray

    @classmethod
    def of(cls, span: Span, sinr_db: RealArray) -> "Part":
        sinr_db, depth = sinr_db.astype(np.float32), len(span.edges)
        strata = _strata(span.edges, sinr_db)
        listed = np.flatnonzero(strata == depth)
        return cls(
            np.bincount(strata, minlength=depth)[:depth], span.start + listed, sinr_db[listed]
        )


Parts = dict[tuple[int, int], Part]  # by start and stop


class Plan(NamedTuple):
    screened: int
    pools: tuple[int, ...]  # by stratum, ascending; the last holds for all further ones


@dataclass(frozen=True)
class Sample:
    """The trials that a plan receives."""

    screened: int
    counts: IntArray  # (stratum,): of the screened trials
    trial: IntArray  # (row,), ascending
    stratum: IntArray  # (row,)

    def scores(self) -> Scores:
        """The columns that make a table of these trials a screened one."""
        weights = self.counts / self.screened / np.bincount(self.stratum)
        columns = {
            WEIGHT: weights[self.stratum],
            STRATUM: self.stratum.astype(float),
            SCREENED: np.full(len(self.trial), float(self.screened)),
        }
        return {name: Trace(values, {}) for name, values in columns.items()}


def _strata(edges: tuple[float, ...], sinr_db: RealArray) -> IntArray:
    """How many of the descending edges lie above each trial."""
    return np.searchsorted(-np.array(edges, np.float32), -sinr_db)


def _parts_of(screened: int) -> Iterator[tuple[int, int]]:
    """The same for every run, so that runs can be extended and merged."""
    start = 0
    while start < screened:
        length = min(max(2 ** start.bit_length() // 32, _SHORTEST_PART), LONGEST_PART)
        yield start, min(start + length, screened)
        start += length


class Screening:
    """The ranked channels of one signal, for all its SNRs and receivers."""

    def __init__(self) -> None:
        self.parts: Parts = {}
        self._edges: dict[int, tuple[float, ...]] = {}  # by the trials from which the last was set

    def add(self, parts: Parts) -> None:
        """Of two that cover the same trials, the one that lists more is kept."""
        for place, part in parts.items():
            if place not in self.parts or len(part.counted) < len(self.parts[place].counted):
                self.parts[place] = part

    def missing(self, plan: Plan) -> list[Span]:
        """What has yet to be screened, or screened again for the members of an upper stratum."""
        spans, known, upper = [], _SHORTEST_PART // 2, 0
        for start, stop in _parts_of(plan.screened):
            while upper < len(plan.pools) and plan.pools[upper] <= start:
                upper += 1
            deepest = upper if upper < len(plan.pools) else np.inf
            if (part := self.parts.get((start, stop))) is None or len(part.counted) > deepest:
                listed = (start // _LISTED).bit_length() - 1
                depth = min(listed, deepest if part is None else deepest - 2)
                spans.append(Span(start, stop, self.edges(known)[: max(int(depth), 0)]))
            if stop == 2 * known and (stop in self._edges or not spans):
                known = stop
        return spans

    def edges(self, screened: int) -> tuple[float, ...]:
        """The effective SINRs between the strata. Each doubling of the trials adds one."""
        if (size := 2 ** screened.bit_length() // 2) < _SHORTEST_PART:
            return ()
        if size not in self._edges:
            edges = list(self.edges(size // 2))
            ranked = np.sort(np.concatenate([self.parts[p].sinr_db for p in _parts_of(size)]))
            below = size // 2 if size == _SHORTEST_PART else _DEEPEST
            while below >= _DEEPEST:  # trials of equal rank stay together
                if below < len(ranked) and ranked[0] < ranked[below] < min(edges, default=np.inf):
                    edges.append(float(ranked[below]))
                below //= 2
            self._edges[size] = tuple(edges)
        return self._edges[size]

    def sample(self, plan: Plan) -> Sample:
        """Nothing that the plan needs may be `missing`."""
        parts = [self.parts[place] for place in _parts_of(plan.screened)]
        edges, trial = self.edges(plan.screened), np.concatenate([part.trial for part in parts])
        stratum = _strata(edges, np.concatenate([part.sinr_db for part in parts]))
        counts = np.bincount(stratum, minlength=len(edges) + 1)
        for part in parts:
            counts[: len(part.counted)] += part.counted
        received = trial < np.take(plan.pools, stratum, mode="clip")
        for own in np.flatnonzero(np.bincount(stratum[received], None, len(counts)) < _FEWEST):
            # Until its lower edge was set, all of a stratum was listed.
            born = (size for size, set_ in self._edges.items() if len(set_) > own)
            early = trial < min(born, default=plan.screened)
            received[np.flatnonzero((stratum == own) & early)[:_FEWEST]] = True
        return Sample(plan.screened, counts, trial[received], stratum[received])


class Lacking(NamedTuple):
    """What a cell needs next: channels to be screened, or else trials to be received."""

    spans: list[Span]
    trials: IntArray


class Sampler:
    """One cell's plans, for any budget. A budget counts trials, as a stopping rule does.

    `scores_of` gives the cell's scores for some trials, or None if one is missing.
    """

    def __init__(
        self,
        screening: Screening,
        rule: TrialsSection,
        metric: str,
        scores_of: Callable[[IntArray], Scores | None],
    ) -> None:
        self._screening, self._rule, self._metric = screening, rule, metric
        self._scores_of = scores_of
        self._plans: dict[int, Plan] = {}  # by budget
        self._shapes: dict[Plan, _Shape] = {}

    def at(self, budget: int) -> tuple[IntArray, Scores] | Lacking:
        """The trials of that budget with their weighted scores, or what is lacking for them."""
        plan = self._plan(budget)
        return plan if isinstance(plan, Lacking) else self._received(plan)

    def latest(self, budget: int) -> tuple[IntArray, Scores] | None:
        """The same; or in an unfinished run, those of the greatest budget that is complete."""
        for own in sorted((own for own in {budget, *self._plans} if own <= budget), reverse=True):
            if not isinstance(found := self.at(own), Lacking):
                return found
        return None

    def _received(self, plan: Plan) -> tuple[IntArray, Scores] | Lacking:
        if spans := self._screening.missing(plan):
            return Lacking(spans, np.zeros(0, int))
        sample = self._screening.sample(plan)
        if (scores := self._scores_of(sample.trial)) is None:
            return Lacking([], sample.trial)
        return sample.trial, scores | sample.scores()

    def _plan(self, budget: int) -> Plan | Lacking:
        if budget in self._plans:
            return self._plans[budget]
        rule, steps = self._rule, list(takewhile(lambda step: step < budget, _revisions()))
        if not steps or budget <= rule.min:
            pool = max(budget, rule.min)
            plan = Plan(int(_rounded(np.array(pool), rule.max)), (pool,))
            return self._plans.setdefault(budget, plan)
        if isinstance(before := self._plan(max(steps[-1], rule.min)), Lacking):
            return before
        if before not in self._shapes:
            if isinstance(found := self._received(before), Lacking):
                return found
            self._shapes[before] = _Shape.of(self._metric, found[1])
        spent = np.inf if budget >= rule.max else budget
        plan = self._shapes[before].grown(before, min(spent, 2 * MAX_TRIALS), rule.max)
        return self._plans.setdefault(budget, plan)


@cache
def _revisions() -> list[int]:
    """The budgets whose trials revise the allocation: every second one that a rule looks at."""
    return list(islice(boundaries(16, MAX_SCREENED), 0, None, 2))


def _rounded(screened: RealArray, most: int) -> RealArray:
    """Up to the end of a part."""
    length = np.clip(2 ** np.floor(np.log2(screened)) / 16, _SHORTEST_PART, LONGEST_PART)
    return np.asarray(np.minimum(np.ceil(screened / length) * length, most))


@dataclass(frozen=True)
class _Shape:
    """The best pools, as shares of the screened trials, by what a sample has shown."""

    shares: RealArray  # (stratum,): of the channels
    pools: RealArray  # (stratum,)
    cost: int  # of a received trial, in screened ones
    trusted: float  # the ordinary trials after which the interval relies on the ranking

    @classmethod
    def of(cls, metric: str, scores: Scores) -> "_Shape":
        """Neyman's allocation, with the screening as one more stratum.

        The variance is between / screened + sum(share * within / pool), and the cost is
        screened / cost + sum(share * pool). No pool may exceed a deeper one, or the screening.
        """
        shares, within, between = stratum_variances(metric, scores)
        if not (between or within.any()):  # the first errors are expected in the deepest stratum
            within[-1], between = 1.0, shares[-1] * (1 - shares[-1])
        cost = _UNCODED_COST if metric == "ber" else _CODED_COST
        gains, costs = np.append(within, cost * between), np.append(shares, 1 / cost)
        sizes = np.sqrt(scipy.optimize.isotonic_regression(gains, weights=costs).x)
        mean = interval_of(metric, scores).mean
        trusted = ordinary_trials(mean if is_error(metric) else 1 - mean)
        return cls(shares, sizes[:-1] / sizes[-1], cost, float(trusted))

    def grown(self, before: Plan, budget: float, most: int) -> Plan:
        """The largest plan of this shape that contains the one `before`, within the budget."""
        scales = _SCALES[_BEYOND * most >= _SCALES, None]
        screened = np.maximum(_rounded(scales, most), before.screened)
        pools = np.minimum(scales * self.pools, screened)
        # Errors may reach further up than they were seen, so upper strata get no fewer trials.
        halves = 0.5 ** np.arange(len(self.shares))
        pools = np.maximum.accumulate((pools * halves)[:, ::-1], axis=1)[:, ::-1] / halves
        # Ordinary trials guard against errors that ignore the rank: more, as more is staked on it.
        ranked = np.minimum(scales, most)
        ordinary = np.maximum(pools @ self.shares[:, None] / 3, np.sqrt(ranked))
        ordinary = np.maximum(ordinary, np.minimum(2 * ranked / self.cost, 1.1 * self.trusted))
        old = np.take(before.pools, np.arange(len(self.shares)), mode="clip")
        pools = np.ceil(np.maximum(np.maximum(pools, ordinary), old))
        chosen = max(0, (pools @ self.shares + screened[:, 0] / self.cost <= budget).sum() - 1)
        return Plan(int(screened[chosen, 0]), tuple(pools[chosen].astype(int).tolist()))
