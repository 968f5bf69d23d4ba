"""What release 0.1 stored and ran must keep working. record.py made the files in stored/."""

import gzip
import json
from pathlib import Path

import h5py
import pytest
import yaml

import ofdmsim
from tests.release import checks
from tests.release.record import SHARDED, STUDY

HERE = Path(__file__).parent
RECORDED = json.loads(gzip.decompress((HERE / "stored/examples.json.gz").read_bytes()))
METRICS = """ber mse_gain mse_gain_predicted mse_channel mse_cfo mae_cfo mse_cfo_predicted
    live_set_accuracy"""
pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.fixture
def stored(cli):
    checks.unpack(HERE / "stored")


@pytest.mark.parametrize("name", ["study.h5", "shard-0-of-2.h5", "received.h5"])
def test_a_result_opens_whole(cli, stored, name):
    axes = ofdmsim.load_results(name).dims("trials")
    figures = [metric + end for metric in METRICS.split() for end in ("", "_low", "_high")]
    released = [*axes, "trials", *figures, "bit_errors", "bits", "stop_reason"]
    checks.assert_opens_whole(cli, name, released)


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize(
    ("changes", "new"),
    [({}, 0), ({"trials": 4, "ebn0_db": [5, 15, 25]}, 0), ({"trials": 5}, 2)],
    ids=["resumes", "takes up its spare trials", "extends"],
)
def test_a_result_goes_on_and_only_revised_methods_start_again(stored, typed, changes, new):
    data = STUDY if typed else yaml.safe_load(ofdmsim.load_results("study.h5").scenario)
    checks.assert_goes_on("study.h5", data, changes, new=new)


def test_shards_merge_with_each_other_and_with_new_ones(cli, stored):
    checks.assert_shards_merge(cli, SHARDED)


def test_frames_are_received_as_they_are_simulated(cli, stored):
    Path("study.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))
    arguments = ("study.yaml", "frames.h5", "--set", "ebn0_db=5", "--jobs", 1, "-o", "again.h5")
    assert cli("receive", *arguments).status == 0
    simulated = checks.run(STUDY, {"ebn0_db": 5, "trials": 2})
    checks.assert_close(ofdmsim.load_results("again.h5"), simulated)


def test_a_program_that_uses_the_whole_api_runs(tmp_path):
    names = ("user_script.py", "my_receiver.py", "my_detector.py")
    checks.assert_program_runs(tmp_path, *(HERE / name for name in names))


def test_every_released_example_loads():
    for example in RECORDED["examples"]:
        checks.assert_still_loads(example)


def test_released_scenarios_keep_their_draws():
    for settings, recorded in RECORDED["draws"]:
        checks.assert_same_draws(settings, recorded)


@pytest.mark.parametrize("method", RECORDED["figures"])
def test_a_method_keeps_its_figures_or_raises_its_revision(tmp_path, method):
    settings, recorded = RECORDED["figures"][method]
    results = checks.run(settings, None, tmp_path / "a.h5")
    figures = {metric: results[metric].item() for metric in recorded}
    with h5py.File(tmp_path / "a.h5") as file:
        made_by = json.loads(file["made_by"].asstr()[()].item())
    if all(part["revision"] == 1 for part in made_by.values()):
        assert figures == pytest.approx(recorded, rel=1e-3)
