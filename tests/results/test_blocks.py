import math

import numpy as np
import pytest
from scipy import stats

from ofdmsim.results.intervals import Interval, find_crossing, interval_of, share
from ofdmsim.results.metrics import block_scores
from ofdmsim.results.stopping import run_to_precision
from ofdmsim.results.trials import TrialTable
from ofdmsim.scenario.schema import TrialsSection

REPEATS = 2000
LEAST_COVERAGE = 0.95 - 3.5 * math.sqrt(0.95 * 0.05 / REPEATS)


def single_shots(wrong):
    return block_scores(~wrong, ~wrong, np.ones(wrong.shape, int))


@pytest.mark.parametrize(("errors", "trials"), [(0, 1), (0, 50), (1, 50), (17, 40), (9, 9)])
def test_one_block_a_trial_gets_the_exact_binomial_interval(errors, trials):
    scores = single_shots((np.arange(trials) < errors)[:, None])
    exact = stats.binomtest(errors, trials).proportion_ci()
    bler, throughput = interval_of("bler", scores), interval_of("throughput", scores)
    assert (bler.mean, bler.low, bler.high) == pytest.approx((errors / trials, *exact))
    assert (1 - throughput.high, 1 - throughput.low) == pytest.approx(tuple(exact))


def test_throughput_is_a_ratio_of_sums_and_not_a_mean_of_ratios():
    transmissions = np.array([[1, 4], [1, 2], [3, 4]])
    delivered = np.array([[True, False], [True, True], [True, True]])
    scores = block_scores(transmissions == 1, delivered, transmissions, 4)
    assert interval_of("throughput", scores).mean == pytest.approx(5 / 15)
    assert interval_of("throughput_by_user", scores).mean == pytest.approx([3 / 5, 2 / 10])
    assert interval_of("bler_by_user", scores).mean == pytest.approx([1 / 3, 1])
    assert interval_of("residual_bler", scores).mean == pytest.approx(1 / 6)


@pytest.mark.parametrize("trials", [8, 40, 300])
@pytest.mark.parametrize("together", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("rate", [0.01, 0.1, 0.6])
def test_the_bler_interval_covers_however_users_fail_together(trials, together, rate):
    random = np.random.default_rng(1)
    own = random.random((trials, REPEATS, 4)) < rate
    wrong = np.where(random.random((trials, REPEATS, 1)) < together, own[..., :1], own)
    interval = share(wrong.mean(axis=2), np.ones((trials, REPEATS)), 1.0)
    assert np.mean((interval.low <= rate) & (rate <= interval.high)) >= LEAST_COVERAGE
    if together == 0 and trials * rate >= 30:  # independent users count as more blocks
        binomial = 2 * 1.96 * math.sqrt(rate * (1 - rate) / (4 * trials))
        assert np.mean(interval.high - interval.low) < 1.2 * binomial


@pytest.mark.parametrize("trials", [8, 40, 300])
@pytest.mark.parametrize(
    "chances",  # of delivery at each transmission, and of loss
    [
        (0.7, 0.2, 0.05, 0.03, 0.02),
        (0.95, 0, 0, 0, 0.05),
        (0.993, 0, 0, 0, 0.007),
        (0.02, 0.96, 0.02, 0, 0),
        (0.03, 0, 0.02, 0.05, 0.9),
    ],
)
def test_the_throughput_interval_covers_with_retransmissions(trials, chances):
    cost = np.array([1, 2, 3, 4, 4])
    outcome = np.random.default_rng(2).choice(5, (trials, REPEATS), p=chances)
    true = (1 - chances[4]) / (cost @ chances)
    interval = share((outcome < 4) / cost[outcome], cost[outcome].astype(float), 4.0)
    assert np.mean((interval.low <= true) & (true <= interval.high)) >= LEAST_COVERAGE


def test_a_rule_on_a_coded_link_waits_for_block_errors_unless_told_otherwise():
    assert TrialsSection(max=99, metric="ber").for_coded_link().metric == "ber"
    rule = TrialsSection(max=2000, precision=0.2).for_coded_link()
    scores = single_shots((np.arange(2000) % 10 == 0)[:, None])
    rows, counts = TrialTable.of(range(2000), scores), []

    def look(points, stop, start=0):
        counts.append(stop)
        return [rows[start:stop].figure(rule.metric)]

    needed = 1.96**2 * 0.9 / (0.1 * 0.2**2)
    assert run_to_precision(look, rule) == {0: "precision"} and needed < counts[-1] < 1.4 * needed


def test_a_crossing_is_exact_on_an_exponential_and_its_limits_follow_the_intervals():
    x = np.array([4.0, 0, 2, 6])
    y = 10 ** (-x / 3)
    found = find_crossing(x, Interval(y, y / 2, y * 2), 0.1)
    assert (found.low, found.value, found.high) == pytest.approx(3 + 3 * np.log10([0.5, 1, 2]))
    assert find_crossing(x, Interval(y, y / 2, y * 2), 0.015).high == math.inf
    assert find_crossing(x, Interval(y, y / 2, y * 2), 0.009) is None
    assert find_crossing(x, Interval(x, x, x), 2.5, logarithmic=False).value == 2.5


@pytest.mark.parametrize("trials", [20, 400])
def test_the_interval_of_a_crossing_covers(trials):
    x, random, covered = np.arange(6.0), np.random.default_rng(3), []
    for _ in range(300):
        wrong = (random.random((trials, 6)) < 10 ** (-x / 2.4)).astype(float)
        found = find_crossing(x, share(wrong, np.ones_like(wrong), 1.0), 0.1)
        covered.append(found is not None and found.low <= 2.4 <= found.high)
    assert np.mean(covered) >= 0.95 - 3.5 * math.sqrt(0.95 * 0.05 / 300)
