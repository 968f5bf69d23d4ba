"""What release 0.3 stored and ran must keep working. record.py made the files in stored/."""

import gzip
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import ofdmsim
from tests.manual import programs_in, run_program
from tests.release import checks
from tests.release.v0_3 import record
from tests.setups import ROOT

HERE = Path(__file__).parent
RECORDED = json.loads(gzip.decompress((HERE / "stored/recorded.json.gz").read_bytes()))
TODAY = programs_in(ROOT)
pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.fixture
def stored(cli):
    checks.unpack(HERE / "stored")
    record.write_scenarios()


@pytest.mark.parametrize("name", RECORDED["columns"])
def test_a_result_opens_whole(cli, stored, name):
    checks.assert_opens_whole(cli, name, RECORDED["columns"][name])


def test_a_resume_reuses_the_stored_trials(stored):
    """A mark in the stored trials survives only where they are not computed again."""
    with h5py.File("plain.h5", "r+") as file:
        file["per_trial/bit_errors"][...] += 1000
    for changes, reused in (({}, [1, 0, 1]), ({"receivers.perfect.detector": "qr"}, [1, 1, 1])):
        more = changes | {"trials": 4}
        resumed, fresh = checks.run(record.PLAIN, more, "plain.h5"), checks.run(record.PLAIN, more)
        marks = resumed["bit_errors"] - fresh["bit_errors"]
        assert marks.tolist() == [[3000 * kept for kept in reused]] * 2


def test_a_coded_result_goes_on(stored):
    checks.assert_goes_on("study.h5", record.STUDY, {})


def test_a_search_with_several_users_goes_on(stored):
    old = ofdmsim.load_results("cell.h5")
    near, far = np.nanmean(old["bler_by_user"][:, 0], axis=0)
    assert near < far
    checks.assert_goes_on("cell.h5", record.CELL, {})


def test_a_decoded_channel_replays_as_it_did(stored):
    old, new = ofdmsim.load_results("replay.h5"), checks.run(record.REPLAY)
    assert old["bit_errors"] > 100
    assert new["bit_errors"] == pytest.approx(old["bit_errors"], rel=0.2)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.verify] if page == "docs/tutorial.md" else [])
        for page, was in RECORDED["programs"].items()
        if TODAY.get(page) != was
    ],
)
def test_the_programs_of_its_docs_run(cli, page):
    """Those that today's docs still have are run from there."""
    run_program(cli, RECORDED["programs"][page])
