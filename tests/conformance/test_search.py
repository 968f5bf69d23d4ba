import math

import numpy as np
import pytest

from ofdmsim.conformance.search import Figure, Plan, find_margin
from ofdmsim.metrics.intervals import share

PLAN = Plan(1.5, (16, 40, 96))


def link(crossing_db, width_db, seed, asked=None):
    """Blocks take one transmission or two; the throughput is 0.7 at `crossing_db`."""
    luck = np.random.default_rng(seed).logistic(size=96)

    def measure(margin_db, trials):
        if asked is not None:
            asked[margin_db] = trials
        again = luck[:trials] < (margin_db - crossing_db) / width_db + math.log(3 / 4)
        spent = 1.0 + again
        return Figure(*map(float, vars(share(1 / spent, spent, 4)).values()))

    return measure


@pytest.mark.parametrize(("crossing_db", "width_db"), [(3.4, 0.1), (2.2, 1.5), (-4, 1), (0.3, 1)])
def test_the_limits_hold_the_true_margin(crossing_db, width_db):
    found = [find_margin(link(crossing_db, width_db, seed), 0.7, PLAN) for seed in range(60)]
    value, low, high = np.array([one.margin_db for one in found]).T
    assert ((low <= crossing_db) & (crossing_db <= high)).sum() >= 53  # 95% of 60, less 2.4 sigma
    assert abs(value.mean() - crossing_db) < PLAN.step_db / 3 and np.median(high - low) < 3
    assert ("fail" if crossing_db > 0 else "pass") not in {one.verdict for one in found}


def test_it_asks_for_few_points():
    asked = {}
    assert find_margin(link(3.4, 0.5, 1, asked), 0.7, PLAN).verdict == "pass"
    assert len(asked) <= 5 and sum(asked.values()) <= 260


@pytest.mark.parametrize(("crossing_db", "verdict"), [(40, "pass"), (-40, "fail")])
def test_a_curve_that_never_crosses(crossing_db, verdict):
    found = find_margin(link(crossing_db, 1, 0), 0.7, PLAN)
    assert (found.verdict, found.margin_db.value) == (verdict, crossing_db * math.inf)


def test_too_few_trials_give_no_verdict():
    assert find_margin(link(5, 0.1, 0), 0.7, Plan(1.5, (8,))).verdict == "unclear"
