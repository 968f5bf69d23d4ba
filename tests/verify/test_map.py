"""The robustness map: no receiver of ours may lose to its baseline in any random scenario."""

import pytest

from tests.verify.random_scenarios import (
    COMPARISONS,
    COUNT,
    Comparison,
    compare,
    describe,
    random_scenario,
)

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]


@pytest.mark.parametrize("name", ["soft_ekf"])
def test_it_is_nowhere_worse_than_its_rival(name):
    losses, closest = [], -float("inf")
    for index in range(COUNT):
        scenario = random_scenario(index)
        for outcome in compare(COMPARISONS[name], scenario):
            closest = max(closest, outcome.excess)
            if outcome.lost:
                losses.append(f"{index}: {outcome} in {describe(scenario)}")
    print(
        f"{name}: the largest excess is {closest:.1f} standard errors, of {outcome.threshold:.1f}"
    )
    assert not losses, "\n".join(losses)


def test_the_map_sees_a_receiver_that_is_worse():
    """Told a Doppler that is far too high, `kalman` forgets its pilots."""
    rival = COMPARISONS["soft_ekf"].rival
    forgetful = Comparison(rival | {"assume": {"fdT": 0.3}}, rival)
    outcomes = (one for index in range(20) for one in compare(forgetful, random_scenario(index)))
    assert any(outcome.lost for outcome in outcomes)
