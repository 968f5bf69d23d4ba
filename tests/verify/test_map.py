"""The robustness map: no receiver of ours may lose to its baseline in any random scenario."""

from itertools import count, islice

import pytest

from tests.setups import point
from tests.verify import field_scenarios
from tests.verify.random_scenarios import (
    COMPARISONS,
    COUNT,
    Comparison,
    compare,
    describe,
    figures,
    random_scenario,
)
from tests.verify.sign_flips import LOOKS

INTERMITTENT = {"estimator": "tests.verify.intermittent:Intermittent"}
pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]


def is_underdetermined(scenario):
    """The limit that docs/methods/turbo.md lists.

    There are more streams than antennas, or no symbol has more than one pilot for each stream and
    each delay in the prefix that a user's band can resolve.
    """
    model = point(scenario | {"receivers": {"turbo": {}}}).model
    waveform = model.waveform
    delays = waveform.cyclic_prefix / (waveform.users if waveform.assignment == "contiguous" else 1)
    return waveform.user_tx > model.rx or waveform.user_tx * delays >= waveform.pilot_counts.max()


def is_not_worth_proving(name, scenario):
    """A frame on so many links can take half a minute, and a loss there would be a stated limit."""
    links = scenario["users"]["count"] * scenario["antennas"]["tx"] * scenario["antennas"]["rx"]
    return name == "turbo_learnt" and links >= 32 and is_underdetermined(scenario)


def is_stated_limit(name, scenario, outcome, outcomes):
    """Whether the method's page lists this loss."""
    if name == "soft_ekf" and outcome.metric == "mse_channel":
        useless = any(one.metric == "ber" and one.rival > 0.2 for one in outcomes)
        return "cfo" in scenario and useless and outcome.ours < 1.1 * outcome.rival
    return name == "turbo_learnt" and is_underdetermined(scenario)


@pytest.mark.parametrize(
    "names", [["soft_ekf"], ["turbo_known", "turbo_learnt"]], ids=["soft_ekf", "turbo"]
)
def test_it_is_nowhere_worse_than_its_rival(names):
    """Whatever is lost, still suspect, or behind by a factor of two is printed to look into."""
    losses, excepted = [], []
    for index in range(COUNT):
        scenario = random_scenario(index)
        for name in names:
            brief = is_not_worth_proving(name, scenario)  # a suspicion then counts as a loss
            outcomes = compare(COMPARISONS[name], scenario, most=LOOKS[0 if brief else -1])
            for outcome in outcomes:
                line = f"{name} {index}: {outcome} in {describe(scenario)}"
                if outcome.lost or (brief and outcome.suspect):
                    limited = is_stated_limit(name, scenario, outcome, outcomes)
                    (excepted if limited else losses).append(line)
                if outcome.lost or outcome.suspect or outcome.ours > 2 * outcome.rival:
                    print(line, flush=True)
    assert not losses, "\n".join(losses)
    assert len(excepted) <= COUNT // 20, "\n".join(excepted)


def test_in_a_cell_turbo_is_nowhere_worse_than_irc():
    losses = []
    for index in range(field_scenarios.COUNT):
        scenario = field_scenarios.field_scenario(index)
        for outcome in compare(COMPARISONS["turbo_field"], scenario):
            line = f"turbo_field {index}: {outcome} in {describe(scenario)}"
            losses += [line] * outcome.lost
            if outcome.lost or outcome.suspect:
                print(line, flush=True)
    assert not losses, "\n".join(losses)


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
