"""No option is silently ignored. tests/verify/test_options.py tries many more pairings."""

import re

import pytest
import yaml

import ofdmsim
from ofdmsim.campaign.pipeline import simulate_batch
from ofdmsim.scenario.idle import reported_metrics
from tests import option_cases as cases
from tests.option_cases import CASES
from tests.option_trials import METHODS, Trial, every_option, load, nested

PLUG_IN = """
from ofdmsim.receiver.detectors.soft_ic import SoftCancellation
from ofdmsim.methods.turbo.receiver import Turbo

class Mine(Turbo): ...
class Soft(SoftCancellation): ...
"""


def test_every_option_has_a_case():
    options = set(every_option())
    assert not (missing := sorted(options - CASES.keys())), (
        f"add a Case to tests/option_cases.py for {missing}: a value, a scenario in which it "
        "changes a result, and any in which it is warned of"
    )
    assert not CASES.keys() - options, "these cases name no option"


@pytest.mark.parametrize("option", [key for key in CASES if CASES[key].acts is not cases.NEVER])
def test_an_option_accepted_in_silence_can_change_a_result(option):
    trial = CASES[option].trial(option, CASES[option].acts)
    assert not trial.is_warned_of()
    assert trial.changes_a_result()


@pytest.mark.parametrize(
    ("option", "index"), [(key, index) for key in CASES for index in range(len(CASES[key].idle))]
)
def test_an_option_that_is_warned_of_changes_nothing(option, index):
    trial = CASES[option].trial(option, CASES[option].idle[index])
    assert trial.is_warned_of()
    assert not trial.changes_a_result()


@pytest.mark.parametrize(
    ("context", "key", "value"),
    [
        (cases.by("decision_directed") | cases.LATE, "it.assume.fdT", 0.9),
        (cases.PREAMBLE | cases.TRAIN, "it.assume.fdT", 0.01),
        (cases.PREAMBLE | cases.CFO, "it.assume.paths", 1),
        (cases.by("ls") | cases.CLOSE_PATHS, "it.assume.noise_offset_db", 20),
        (cases.by("sk_apf", "soft_ic"), "it.survivors", 1),
        (cases.TURBO | cases.CODED, "it.iterations", 0),
        (cases.TURBO | cases.AIDED | cases.MIMO, "it.assume.noise_offset_db", 20),
        (cases.by("soft_ekf") | cases.CODED | cases.MIMO, "it.survivors", 1),
        (cases.by("em") | {"traces": ["q_function"]}, "it.cfo_range", 1),
        (cases.by("em") | cases.BLOCK | {"it.assume.fdT_std": 0.1}, "it.assume.fdT", 0.3),
    ],
)
def test_an_option_that_acts_indirectly_is_not_warned_of(context, key, value):
    trial = Trial(context, key, value)
    assert not trial.is_warned_of()
    assert trial.changes_a_result()


@pytest.mark.parametrize(
    ("context", "traces"),
    [
        (cases.TURBO | cases.KNOWN, ["learnt_fdT"]),
        (cases.TURBO, ["mse_gain_by_symbol"]),
        (cases.PERFECT, ["trajectories"]),
        ({"traces": ["ber_by_symbol"]}, ["ber_by_symbol", "ber_by_symbol"]),
    ],
)
def test_a_trace_that_adds_nothing_is_warned_of(context, traces):
    trial = Trial(context, "traces", traces)
    assert trial.is_warned_of()
    assert not trial.changes_a_result()


@pytest.mark.parametrize("estimator", METHODS["estimator"])
def test_an_estimator_reports_the_metrics_that_it_declares(estimator):
    link = cases.EMBEDDED if estimator == "threshold" else cases.ORTHOGONAL | cases.CFO
    scenario, _ = load(
        nested(
            link
            | cases.by(estimator)
            | {
                "radio.tx.amplifier.backoff_db": 20,
                "ofdm.spreading": link.get("ofdm.spreading", "none"),
            }
        )
    )
    (point,) = scenario.points
    scored = simulate_batch(point, [0], ["it"])["it"].keys() - {"bits", "bit_errors"}
    assert scored == reported_metrics(point.receivers["it"], point.model)


def test_the_warning_names_file_line_key_and_reason(tmp_path):
    (path := tmp_path / "a.yaml").write_text(
        "snr_db: 8\nnr: {prbs: 4, mcs: 12}\nchannel: {fdT: 0.05}\nreceivers:\n"
        "  misled: {estimator: turbo, assume: {fdT: 0.001}}\n"
        "  narrow: {estimator: turbo, survivors: 1}\n"
    )
    with pytest.warns(ofdmsim.InputWarning) as said:
        ofdmsim.load_scenario(path)
    misled, narrow = (str(warning.message) for warning in said)
    assert re.search(r"a.yaml:5: receivers.misled.assume.fdT: has no effect: .* learns", misled)
    assert re.search(r"a.yaml:6: receivers.narrow.survivors: has no effect: .* LLRs", narrow)


@pytest.mark.parametrize(
    ("sweep", "warned"),
    [
        ({"receivers.it.statistics": ["learnt", "known"]}, []),
        ({"receivers.it.statistics": ["known", "learnt"]}, []),
        ({"snr_db": [0, 10]}, ["receivers.it.assume.noise_offset_db"]),
        ({"receivers.it.assume.noise_offset_db": [0, 3]}, ["receivers.it.assume.noise_offset_db"]),
    ],
)
def test_an_option_is_warned_of_once_and_only_if_idle_at_every_point(sweep, warned):
    data = nested(cases.TURBO | {"it.assume.noise_offset_db": 3})
    assert load(data | {"sweep": sweep})[1] == warned


@pytest.mark.parametrize("link", [{}, cases.CODED, cases.NO_DATA, {"trials.max": 16}])
def test_a_stored_scenario_with_its_defaults_written_out_loads_in_silence(link):
    receivers = {name: {} for name in METHODS["estimator"] if name != "threshold"}  # no pilots
    for name, method in METHODS["estimator"].items():
        if getattr(method, "published", None):  # it settles other options
            receivers[f"published {name}"] = {"estimator": name, "as_published": True}
    link = cases.ORTHOGONAL | cases.QPSK | link
    scenario, warned = load(nested(link) | {"receivers": receivers})
    assert load(yaml.safe_load(scenario.to_yaml()))[1] == warned == []


def test_plug_ins_get_the_benefit_of_the_doubt(tmp_path, monkeypatch):
    (tmp_path / "derived_methods.py").write_text(PLUG_IN)
    monkeypatch.chdir(tmp_path)
    idle = cases.CODED | {"it.assume.fdT": 0.01, "it.survivors": 1}

    def warned(*methods):
        return [key.rpartition(".")[2] for key in load(nested(idle | cases.by(*methods)))[1]]

    assert warned("turbo", "soft_ic") == ["fdT", "survivors"]
    assert warned("turbo", "derived_methods:Soft") == ["fdT"]
    assert warned("derived_methods:Mine", "soft_ic") == []
