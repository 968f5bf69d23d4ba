"""Intervals over trials that come in dependent groups."""

import numpy as np
import pytest

from ofdmsim.receiver.records import Trace
from ofdmsim.receiver.scoring import UNIT
from ofdmsim.results.intervals import Limited, Measured, difference, influence_of, interval_of
from tests.setups import generator


def scores(name, values, units=None):
    marks = {} if units is None else {UNIT: Trace(np.arange(len(values)) % float(units), {})}
    return {name: Trace(values, {})} | marks


@pytest.mark.parametrize("name", ["bler", "mse_channel"])
def test_copies_of_a_trial_count_once(name):
    once = generator().random(10)
    copied = interval_of(name, scores(name, np.tile(once, 30), 10))
    assert copied == pytest.approx(interval_of(name, scores(name, once)))


@pytest.mark.parametrize("name", ["bler", "mse_channel"])
def test_units_of_unequal_size_leave_the_mean(name):
    values = generator().random((25, 2))
    values[3, 0] = values[4::10, 1] = np.nan
    assert interval_of(name, scores(name, values, 10)).mean == pytest.approx(np.nanmean(values, 0))


def test_a_paired_difference_covers():
    """Two receivers agree on which channels are bad, and differ by each channel's own amount."""
    random, trials, covered = generator(), np.arange(400), 0
    for _ in range(200):
        common = random.normal(size=20)[trials % 20] + 3 * random.normal(size=400)
        sides = []
        for values in (common, common + 0.5 * random.normal(size=20)[trials % 20]):
            own = scores("x", values, 20)
            figure = Limited(*map(float, interval_of("x", own)))
            sides.append(Measured(figure, trials, influence_of("x", own)))
        gap = difference(*sides)
        covered += gap.low <= 0 <= gap.high
    assert covered >= 178  # four standard errors below 95%
