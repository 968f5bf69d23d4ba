"""The robustness map: no receiver of ours may lose to its baseline in any random scenario."""

from itertools import count, islice

import numpy as np
import pytest

from tests.setups import SEED
from tests.verify.random_scenarios import (
    COMPARISONS,
    COUNT,
    COUNTS,
    FAMILIES,
    Comparison,
    compare,
    describe,
    figures,
    has_enough_pilots,
    random_scenario,
    turbos_losses,
)
from tests.verify.sign_flips import LOOKS

INTERMITTENT = {"estimator": "tests.verify.intermittent:Intermittent"}
pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]


def compared(name, index, scenario):
    """Whatever is lost, still suspect, or behind by a factor of two is printed to look into."""
    outcomes = compare(COMPARISONS[name], scenario)
    for outcome in outcomes:
        if outcome.lost or outcome.suspect or outcome.ours > 2 * outcome.rival:
            print(f"{name} {index}: {outcome} in {describe(scenario)}")
    return outcomes


def is_soft_ekfs_limit(scenario, outcome, outcomes):
    """The slightly higher MSE that docs/methods/soft_ekf.md lists."""
    useless = any(one.metric == "ber" and one.rival > 0.2 for one in outcomes)
    slight = outcome.metric == "mse_channel" and outcome.ours < 1.1 * outcome.rival
    return "cfo" in scenario and useless and slight


def test_soft_ekf_is_nowhere_worse_than_kalman():
    losses, excepted = [], []
    for index in range(COUNT):
        scenario = random_scenario(index)
        outcomes = compared("soft_ekf", index, scenario)
        for lost in (one for one in outcomes if one.lost):
            (excepted if is_soft_ekfs_limit(scenario, lost, outcomes) else losses).append(index)
    assert not losses
    assert len(excepted) <= COUNT // 20


# Uncoded scenarios in which it is known to lose, as (seed, index).
LOSSES = {(812, 7), (812, 49), (812, 140), (821, 87), (821, 114), (821, 161)}
LOSES = pytest.mark.xfail(reason="a limit that docs/methods/turbo.md lists", strict=True)


@pytest.mark.parametrize(
    ("family", "index"),
    [
        pytest.param(name, index, marks=[LOSES] * (name == "uncoded" and (SEED, index) in LOSSES))
        for name, count in COUNTS.items()
        for index in range(count)
    ],
)
def test_turbo_is_no_worse_than_lmmse_nor_for_being_told(family, index):
    assert not turbos_losses(family, index)


def test_with_too_few_pilots_learning_still_works_in_most_frames():
    """It has failed in a frame whose BER is over 0.001 above twice that with known statistics."""
    sides, shares = (COMPARISONS["learning"].ours, COMPARISONS["learning"].rival), []
    for scenario in map(FAMILIES["uncoded"], range(COUNT)):
        if not has_enough_pilots(scenario):
            learnt, known = (figures(scenario, side, "ber", LOOKS[0]) for side in sides)
            shares.append(np.mean(~(learnt <= 2 * known + 1e-3)))  # NaN is a failure
    print(f"{np.mean(shares):.1%} of the frames fail, in {len(shares)} scenarios")
    assert np.mean(shares) <= 0.1


def test_the_map_sees_a_receiver_that_is_worse():
    """Told a Doppler that is far too high, `kalman` forgets its pilots."""
    rival = COMPARISONS["soft_ekf"].rival
    forgetful = Comparison(rival | {"assume": {"fdT": 0.3}}, rival)
    outcomes = (one for index in range(20) for one in compare(forgetful, random_scenario(index)))
    assert any(outcome.lost for outcome in outcomes)


def working_links(how_many):
    """The first scenarios in which `kalman` has a BER under 0.01, on frames of another seed."""
    rival = COMPARISONS["soft_ekf"].rival
    scenarios = map(random_scenario, count())
    working = (
        one for one in scenarios if figures(one | {"seed": 0}, rival, "ber", 16).mean() < 0.01
    )
    return islice(working, how_many)


def test_the_map_sees_a_receiver_that_fails_one_frame_in_four():
    """It is ahead in the other frames. Missing 1 scenario in 50 fails this once in 6,000 seeds."""
    comparison = Comparison(INTERMITTENT, COMPARISONS["soft_ekf"].rival, ("ber",))
    outcomes = [one for scenario in working_links(6) for one in compare(comparison, scenario)]
    print(*outcomes, sep="\n")
    assert sum(outcome.lost for outcome in outcomes) >= 4


def test_equal_receivers_that_fail_on_different_frames_raise_no_alarm():
    comparison = Comparison(INTERMITTENT, INTERMITTENT | {"draw": 1})
    outcomes = [one for scenario in working_links(6) for one in compare(comparison, scenario)]
    print(*outcomes, sep="\n")
    assert any(outcome.worse for outcome in outcomes)
    assert not any(outcome.lost for outcome in outcomes)
