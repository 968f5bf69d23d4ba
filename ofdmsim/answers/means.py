"""A metric's means as a sheet, from which best settings can be chosen."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmsim.answers.sheet import Answer, Places, Sheet
from ofdmsim.metrics.intervals import influence_of
from ofdmsim.metrics.names import better_sign
from ofdmsim.metrics.paired import Measured
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.stopping.race import BEATEN, heats
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.trial_table import TrialTable


def means(results: Averages, name: str) -> Sheet:
    """Under `trials.best_of` the winner ranks first, and its mean leaves out the heats' trials."""
    beaten, rule = results["stop_reason"] == BEATEN, results._manifest.cells()[0].trials
    heat_trials, max_bler = np.zeros(beaten.shape, int), None
    if isinstance(rule, TrialsSection) and rule.best_of:
        raced = tuple(results.dims("trials").index(axis) for axis in results._manifest.raced)
        entrants = math.prod(beaten.shape[axis] for axis in raced)
        last = max((count for _, count in heats(entrants, rule)), default=0)
        heat_trials, max_bler = last * (beaten.any(raced, keepdims=True) & ~beaten), rule.max_bler
    answers = {}
    for cell, every in zip(np.ndindex(beaten.shape), results._cells, strict=True):
        rows = every[int(heat_trials[cell]) :]
        for own, measured in each_mean(results, name, rows):
            standing = -int(beaten[cell])
            answers[(*cell, *own)] = Answer(measured, standing=standing, bler=rows.figure("bler"))
    axes = {axis: results.axes[axis] for axis in results.dims(name)}
    return Sheet(name, name, better_sign(name), axes, answers, max_bler=max_bler)


def each_mean(results: Averages, name: str, rows: TrialTable) -> Iterator[tuple[Places, Measured]]:
    """One cell's mean; or one for each place on the metric's own axes, such as the user."""
    if not len(rows) or name not in rows.scores:
        return
    influence, axes = influence_of(name, rows.scores), rows.scores[name].axes
    for own in np.ndindex(influence.shape[1:]):
        if not math.isnan((figure := rows.figure(name, own)).value):
            labels = zip(axes.items(), own, strict=True)
            places = (int(np.searchsorted(results.axes[a], v[i])) for (a, v), i in labels)
            yield tuple(places), Measured(figure, rows.trial, influence[(slice(None), *own)])
