"""Every estimator with every detector on several links: what is warned of changes nothing."""

from itertools import cycle

import pytest

import ofdmsim
from tests import option_cases as cases
from tests.option_cases import CASES
from tests.option_trials import METHODS, load, nested

pytestmark = pytest.mark.verify

LINKS = {
    "plain": {},
    "offset": cases.FAR_CFO,
    "two users": cases.USERS | {"cfo.max": 0.2, "antennas.rx": 2},
    "coded": cases.CODED | cases.MIMO,
    "block fading": cases.ORTHOGONAL,
    "drifting": cases.DRIFTING,
    "late": cases.LATE | cases.CODED,
    "no data": cases.NO_DATA,
    "data aided": cases.AIDED,
    "corrected": cases.CORRECTED,
    "taps": {"it.assume.delays": "taps"},
    "train": cases.TRAIN,
    "wifi": cases.WIFI,
}


def trials_of(link, estimator):
    """Each option that the pairing takes, with the detectors in turn or the one that owns it."""
    shift = list(LINKS).index(link)
    detectors = cycle([*[*METHODS["detector"]] * 4][shift:][: len(METHODS["detector"])])
    for option, case in CASES.items():
        if not option.startswith(("it.", "frame.pilot", f"estimator {estimator}.", "detector ")):
            continue
        own = option.split()[1].partition(".")[0] if option.startswith("detector ") else None
        detector = None if option == "it.detector" else own or next(detectors)
        trial = case.trial(option, LINKS[link] | cases.by(estimator, detector))
        try:
            load(nested(trial.context)), load(trial.given)
        except ofdmsim.InputError:
            continue
        yield trial


@pytest.mark.parametrize("estimator", METHODS["estimator"])
@pytest.mark.parametrize("link", LINKS)
def test_an_option_that_is_warned_of_changes_nothing_in_any_pairing(link, estimator):
    if not (trials := list(trials_of(link, estimator))):
        pytest.skip("the estimator refuses this link")
    assert not [trial for trial in trials if trial.is_warned_of() and trial.changes_a_result()]
