"""The robustness map's statistic, on synthetic figures. A bound fails on about 1e-5 of seeds."""

from itertools import product

import numpy as np
import pytest
import scipy

from tests.setups import generator
from tests.verify.random_scenarios import FALSE_ALARMS_EACH
from tests.verify.sign_flips import LOOKS, chance, examine

MOST, RARELY = LOOKS[-1], 1e-5


def outcome(ours, rival, allowance=1.0, false_alarms=FALSE_ALARMS_EACH):
    (found,) = examine(lambda n: {"ber": (ours[:n], rival[:n])}, allowance, false_alarms)
    return found


def counted(random, ber):
    """Frames of 10,000 bits, each with a fading of its own."""
    return random.poisson(1e4 * ber * random.exponential(size=MOST)) / 1e4


def failing(random, figures, share, failure=0.5):
    return np.where(random.random(MOST) < share, failure, figures)


def spread(random, sigma):
    return random.lognormal(0, sigma, MOST)


def test_the_chance_bounds_that_of_every_pattern_of_signs():
    signs = np.array(list(product((-1, 1), repeat=10)))
    for sizes in (np.ones(10), spread(generator(0), 2)[:10]):
        chances = np.sort([chance(pattern * sizes) for pattern in signs])
        assert (chances >= np.arange(1, len(signs) + 1) / len(signs)).all()
        assert chances[0] < 4 / len(signs)


def test_ten_failures_in_sixteen_are_a_loss():
    found = outcome(np.tile([0.5] * 10 + [1e-4] * 6, MOST // 16), np.full(MOST, 1e-4))
    assert found.lost and found.trials <= 64


WORSE = {
    "fails, and is equal otherwise": lambda r: (
        failing(r, counted(r, 1e-4), 0.25),
        counted(r, 1e-4),
    ),
    "fails, and is flawless otherwise": lambda r: (failing(r, 0, 0.25), counted(r, 1e-2)),
    "fails by amounts that vary widely": lambda r: (
        failing(r, 1e-4 * spread(r, 0.5), 0.25, spread(r, 2)),
        1e-3 * spread(r, 0.5),
    ),
    "is steadily a third worse": lambda r: (4 / 3 * spread(r, 0.2), spread(r, 0.2)),
}


@pytest.mark.verify
@pytest.mark.parametrize("case", WORSE)
def test_a_worse_receiver_is_found_in_49_scenarios_of_50(case):
    """One that fails in a quarter of the frames gets through the first 16 once in a hundred."""
    random, scenarios = generator(1), 300
    missed = sum(not outcome(*WORSE[case](random)).lost for _ in range(scenarios))
    assert missed <= scipy.stats.binom.isf(RARELY, scenarios, 1 / 50)


EQUAL = {
    "few errors": lambda r: counted(r, 1e-4),
    "intermittent": lambda r: failing(r, counted(r, 1e-3), 0.25),
    "heavy tails": lambda r: spread(r, 3),
}


@pytest.mark.verify
@pytest.mark.parametrize("case", EQUAL)
def test_equal_receivers_raise_no_more_alarms_than_allowed(case):
    """At the map's own rate, and at one that is high enough to measure."""
    random, scenarios = generator(2), 200
    pairs = [(EQUAL[case](random), EQUAL[case](random)) for _ in range(scenarios)]
    for rate in (FALSE_ALARMS_EACH, 0.02):
        outcomes = [outcome(*pair, false_alarms=rate) for pair in pairs]
        assert sum(one.lost for one in outcomes) <= scipy.stats.binom.isf(RARELY, scenarios, rate)
        assert np.mean([one.trials for one in outcomes]) < 0.75 * MOST


def test_a_receiver_that_is_steadily_worse_is_found():
    assert outcome(*WORSE["is steadily a third worse"](generator(1))).lost


def test_a_receiver_that_is_ahead_is_cleared_at_the_first_look():
    rival = spread(generator(3), 0.2)
    for ours, allowance in [(rival / 2, 1), (rival * (1 + 1e-14), 1), (1.1 * rival, 1.2)]:
        found = outcome(ours, rival, allowance)
        assert (found.lost, found.suspect, found.trials) == (False, False, LOOKS[0])


def test_small_deficits_do_not_outweigh_a_rivals_failures():
    assert chance(np.tile([1e-3] * 15 + [-0.5], MOST // 16)) == 1


def test_nan_is_a_loss():
    assert outcome(np.r_[np.nan, np.zeros(MOST - 1)], np.ones(MOST)).lost
