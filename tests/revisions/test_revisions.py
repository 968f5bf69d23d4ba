"""Results may change only together with a revision, or a resumed run would keep stale trials."""

import json

import pytest

import ofdmsim
from ofdmsim.receiver.rounds import Decoders
from ofdmsim.results.provenance import REVISIONS
from tests.revisions.record import CASES, NR, STORED, changes, is_revised, measure

RECORDS = json.loads(STORED.read_text())
RECORD = "run `python -m tests.revisions.record`"


@pytest.mark.parametrize("case", CASES)
def test_figures_change_only_with_a_revision(case):
    assert case in RECORDS, f"a new case: {RECORD}"
    revisions, figures = measure(case)
    assert not is_revised(RECORDS[case]["revisions"], revisions), f"a new revision: {RECORD}"
    changed = changes(RECORDS[case]["figures"], figures)
    assert not changed, f"raise the revision of the stage that changed, of {revisions}; {RECORD}"


def test_every_stage_has_a_case():
    assert {role for record in RECORDS.values() for role in record["revisions"]} >= {*REVISIONS}


def test_a_changed_decoder_loop_is_seen(monkeypatch):
    monkeypatch.setattr(Decoders, "iterate", lambda self, changing: True)
    assert changes(RECORDS["turbo on wifi"]["figures"], measure("turbo on wifi")[1])


@pytest.mark.parametrize(
    ("stage", "stale"),
    [
        ("channel", ["decodes", "estimates"]),
        ("ldpc_decoder", ["decodes"]),
        ("convolutional_decoder", []),
    ],
)
def test_a_new_revision_renews_the_trials_that_passed_through_it(
    tmp_path, monkeypatch, recwarn, stage, stale
):
    lmmse = {"estimator": "lmmse"}
    receivers = {"decodes": lmmse, "estimates": lmmse | {"detector": "none"}}
    scenario = ofdmsim.load_scenario(NR | {"trials": 2, "receivers": receivers})
    ofdmsim.run(scenario, tmp_path / "a.h5", jobs=1)
    monkeypatch.setitem(REVISIONS, stage, 99)
    results = ofdmsim.run(scenario, tmp_path / "a.h5", jobs=1)
    said = [str(one.message) for one in recwarn if f"{stage} revision" in str(one.message)]
    assert [text.split("'")[1] for text in said] == stale
    assert len(results._spare) == len(stale) and results["trials"].tolist() == [2, 2]
