"""A metric's means as a sheet, from which best settings can be chosen."""

import math
from collections.abc import Iterator

import numpy as np

from ofdmsim.answers.sheet import Answer, Places, Sheet
from ofdmsim.metrics.intervals import influence_of
from ofdmsim.metrics.names import better_sign
from ofdmsim.metrics.paired import Measured
from ofdmsim.stopping.race import BEATEN
from ofdmsim.storage.averages import Averages
from ofdmsim.storage.trial_table import TrialTable


def means(results: Averages, name: str) -> Sheet:
    """Under `trials.best_of` the winner ranks first, and its mean leaves out the heats' trials."""
    beaten = results["stop_reason"] == BEATEN
    raced = tuple(results.dims("trials").index(axis) for axis in results._manifest.raced)
    heat_trials = (results["trials"] * beaten).max(axis=raced, keepdims=True) * ~beaten
    answers = {}
    for cell, rows in zip(np.ndindex(beaten.shape), results._cells, strict=True):
        for own, measured in each_mean(results, name, rows[int(heat_trials[cell]) :]):
            answers[(*cell, *own)] = Answer(measured, standing=-int(beaten[cell]))
    axes = {axis: results.axes[axis] for axis in results.dims(name)}
    return Sheet(name, name, better_sign(name), axes, answers)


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
