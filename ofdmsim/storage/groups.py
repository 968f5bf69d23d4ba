"""The cells that a stopping rule judges together, and its verdict on the trials at hand."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.metrics.paired import Limited
from ofdmsim.scenario.find_section import SNR_KEYS, FindSection
from ofdmsim.scenario.trials_section import TrialsSection, most_trials
from ofdmsim.stopping.interface import NO_METRIC, NOT_NEEDED, UNFINISHED, Look, Reasons
from ofdmsim.stopping.precision import run_to_precision
from ofdmsim.stopping.race import heats, race
from ofdmsim.stopping.search import POINTS_AT_FULL_COUNT, search
from ofdmsim.storage.manifest import Cell, Manifest

# From a cell's key, a metric, and a span of trials: the figure, or None if a trial is missing.
Measure = Callable[[str, str, int, int], Limited | None]


@dataclass(frozen=True)
class Verdict:
    trials: int  # where it stopped; if unfinished, the count that the next decision needs
    reason: str


@dataclass(frozen=True)
class Group:
    """One cell; or one receiver's curve under `find`; or its alternatives under `best_of`."""

    cells: list[Cell]
    metric: str
    rule: Callable[[Look], Reasons]
    most_trials: int  # over all its cells, roughly
    number: int | None = None  # picks the shard that runs it whole; None if shards split its trials

    def judge(self, measure: Measure) -> list[Verdict]:
        counts = [0] * len(self.cells)

        def look(
            points: Sequence[int], stop: int, start: int = 0, metric: str = self.metric
        ) -> list[Limited]:
            figures = [measure(self.cells[p].key, metric, start, stop) for p in points]
            for point in points:
                counts[point] = max(counts[point], stop)
            if None in figures:
                raise _Stopped(UNFINISHED)
            if self.metric and any(math.isnan(figure.value) for figure in figures if figure):
                raise _Stopped(NO_METRIC)
            return [figure for figure in figures if figure]

        try:
            reasons, otherwise = self.rule(look), NOT_NEEDED
        except _Stopped as stopped:
            reasons, otherwise = {}, str(stopped)
        return [Verdict(count, reasons.get(i, otherwise)) for i, count in enumerate(counts)]


class _Stopped(Exception):
    """Cuts a rule short, with the reason."""


def groups_of(manifest: Manifest) -> list[Group]:
    cells, find = manifest.cells(), manifest.find
    if find:
        (key,) = (key for key in SNR_KEYS if key in manifest.sweep)
        snrs_db = np.sort(manifest.sweep[key].astype(float))
        return [_searched(own, number, find, snrs_db) for number, own in _along(manifest, [key])]
    if manifest.raced:
        return [_raced(own, number) for number, own in _along(manifest, manifest.raced)]
    # A point's receivers stay together, since they share the work of simulating its frames.
    numbers: dict[str, int] = {}
    for number, point in enumerate(_by_label(manifest, ["receiver"])):
        for cell in point:
            numbers.setdefault(cell.key, number)
    return [_alone(cell, numbers[cell.key]) for cell in cells]


def _searched(curve: list[Cell], number: int, find: FindSection, snrs_db: RealArray) -> Group:
    most = most_trials(curve[0].trials)
    rule = partial(search, snrs_db=snrs_db, find=find, most=most)
    return Group(curve, find.metric, rule, most * min(len(curve), POINTS_AT_FULL_COUNT), number)


def _raced(rivals: list[Cell], number: int) -> Group:
    rule = rivals[0].trials
    assert isinstance(rule, TrialsSection)
    total = before = 0
    for entrants, count in [*heats(len(rivals), rule), (1, rule.max)]:
        total, before = total + entrants * (count - before), count
    return Group(rivals, rule.metric, partial(race, rule=rule, entrants=len(rivals)), total, number)


def _alone(cell: Cell, number: int) -> Group:
    if isinstance(rule := cell.trials, TrialsSection):
        return Group([cell], rule.metric, partial(run_to_precision, rule=rule), rule.max, number)
    return Group([cell], "", partial(_run_all, trials=rule), rule)


def _run_all(look: Look, trials: int) -> Reasons:
    look([0], trials)
    return {0: "trials"}


def _along(manifest: Manifest, axes: Sequence[str]) -> Iterator[tuple[int, list[Cell]]]:
    """The cells that differ only on these axes. Groups of equal cells share a number."""
    numbers: dict[tuple[str, ...], int] = {}
    for own in _by_label(manifest, axes):
        yield numbers.setdefault(tuple(cell.key for cell in own), len(numbers)), own


def _by_label(manifest: Manifest, inner: Sequence[str]) -> list[list[Cell]]:
    """Rows of cells along the `inner` axes, with the axes and their labels sorted.

    So the order in which a scenario is written neither breaks a race's ties nor deals the shards.
    """
    cells, labels = manifest.cells(), {**manifest.sweep, "receiver": np.array(manifest.receivers)}
    places = np.arange(len(cells)).reshape([len(own) for own in labels.values()])
    places = places[np.ix_(*(np.argsort(own) for own in labels.values()))]
    order = sorted(labels, key=lambda axis: (axis in inner, axis == "receiver", axis))
    places = places.transpose([list(labels).index(axis) for axis in order])
    rows = places.reshape(-1, math.prod(len(labels[axis]) for axis in inner))
    return [[cells[place] for place in row] for row in rows.tolist()]
