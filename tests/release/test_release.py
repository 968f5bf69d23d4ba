"""What release 0.1 stored and ran must keep working. record.py made the files in stored/."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign import batches
from ofdmsim.storage.layout import Layout
from ofdmsim.storage.makers import essentials
from tests.release.record import SHARDED, STUDY, figures_of, fingerprint
from tests.setups import ROOT

HERE = Path(__file__).parent
RECORDED = json.loads(gzip.decompress((HERE / "stored/examples.json.gz").read_bytes()))
METRICS = """ber mse_gain mse_gain_predicted mse_channel mse_cfo mae_cfo mse_cfo_predicted
    live_set_accuracy"""
pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.fixture
def stored(cli):
    for path in HERE.glob("stored/*.h5.gz"):
        Path(path.stem).write_bytes(gzip.decompress(path.read_bytes()))


def revised(data, changes=None):
    """The receivers whose methods are past their first revision."""
    makers = Layout.of(ofdmsim.load_scenario(data, changes)).makers[0]
    return {name for name, maker in makers.items() if essentials(maker)}


def run(data, changes=None, *arguments, **options):
    return ofdmsim.run(ofdmsim.load_scenario(data, changes), *arguments, jobs=1, **options)


def assert_close(a, b):
    """To single precision, in which a later version may compute."""
    assert list(a) == list(b)
    for name in (name for name in a if a[name].dtype.kind in "fi"):
        np.testing.assert_allclose(a[name], b[name], rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("name", ["study.h5", "shard-0-of-2.h5", "received.h5"])
def test_a_result_opens_whole(cli, stored, name):
    results = ofdmsim.load_results(name)
    with h5py.File(name) as file:
        arrays = {k: v for k, v in file.items() if isinstance(v, h5py.Dataset) and not v.is_scale}
        assert results["stop_reason"].tolist() == arrays.pop("stop_reason").asstr()[()].tolist()
        for key, values in arrays.items():
            np.testing.assert_allclose(results[key], values, rtol=1e-9, atol=1e-15, err_msg=key)
    figures = [metric + end for metric in METRICS.split() for end in ("", "_low", "_high")]
    released = [*results.dims("trials"), "trials", *figures, "bit_errors", "bits", "stop_reason"]
    assert cli("export", name).out.split(",")[: len(released)] == released
    assert cli("show", name).status == 0


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize(
    ("changes", "new"),
    [({}, 0), ({"trials": 4, "ebn0_db": [5, 15, 25]}, 0), ({"trials": 5}, 2)],
    ids=["resumes", "takes up its spare trials", "extends"],
)
def test_a_result_goes_on_and_only_revised_methods_start_again(
    stored, monkeypatch, typed, changes, new
):
    data = STUDY if typed else yaml.safe_load(ofdmsim.load_results("study.h5").scenario)
    fresh, simulate = run(data, changes), batches.simulate_batch
    done = dict.fromkeys(fresh.receivers, 0)

    def counting(point, trials, names):
        done.update({name: done[name] + len(trials) for name in names})
        return simulate(point, trials, names)

    monkeypatch.setattr(batches, "simulate_batch", counting)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = run(data, changes, "study.h5")
    stale, everything = revised(data), fresh["trials"][:, 0].sum()
    assert done == {name: everything if name in stale else new for name in done}
    assert {name for name in done for w in said if f"trials of '{name}'" in str(w.message)} == stale
    assert_close(results, fresh)
    with h5py.File("study.h5") as file:
        rows = sum(len(file[group]["trial"]) for group in ("per_trial", "spare") if group in file)
    assert rows == 3 * 4 * len(done) + sum(done.values())


def test_shards_merge_with_each_other_and_with_new_ones(cli, stored):
    assert cli("merge", "shard-0-of-2.h5", "shard-1-of-2.h5", "-o", "old.h5").status == 0
    assert ofdmsim.load_results("old.h5")["trials"].tolist() == [6]
    run(SHARDED, None, "new.h5", shard=(1, 2))
    mixed = cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5")
    if revised(SHARDED):
        assert mixed.status == 2 and "other code made" in mixed.err
        run(SHARDED, None, "shard-0-of-2.h5", shard=(0, 2))
        cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5")
    assert_close(ofdmsim.load_results("mixed.h5"), run(SHARDED))


def test_frames_are_received_as_they_are_simulated(cli, stored):
    Path("study.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))
    arguments = ("study.yaml", "frames.h5", "--set", "ebn0_db=5", "--jobs", 1, "-o", "again.h5")
    assert cli("receive", *arguments).status == 0
    assert_close(ofdmsim.load_results("again.h5"), run(STUDY, {"ebn0_db": 5, "trials": 2}))


def test_a_program_that_uses_the_whole_api_runs(tmp_path):
    for name in ("user_script.py", "my_receiver.py", "my_detector.py"):
        shutil.copy(HERE / name, tmp_path)
    line, environment = [sys.executable, "user_script.py"], os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output(line, cwd=tmp_path, env=environment, text=True) == "done\n"


def test_every_released_example_loads_and_recognises_its_stored_trials():
    for example in RECORDED["examples"]:
        scenario = ofdmsim.load_scenario(example["typed"], example["changes"])
        now = Layout.of(replace(scenario, points=scenario.points[-1:], sweep={}))
        unrecorded = ({name: {} for name in now.receivers},)
        then = replace(now, points=(example["last_point"],), makers=unrecorded)
        assert now.changed_model(then) is None
        for ours, theirs in zip(now.cells(), then.cells(), strict=True):
            if now.receivers[ours.receiver] not in now.revisions(then):
                assert ours == theirs


def test_released_scenarios_keep_their_draws():
    for settings, recorded in RECORDED["draws"]:
        for name, value in fingerprint(ofdmsim.load_scenario(settings).points[0]).items():
            assert value == pytest.approx(recorded[name], abs=3e-5), (name, settings)


@pytest.mark.parametrize("method", RECORDED["figures"])
def test_a_method_keeps_its_figures_or_raises_its_revision(method):
    settings, recorded = RECORDED["figures"][method]
    figures = figures_of(settings)
    assert figures.keys() >= recorded.keys()
    if not revised(settings):
        assert {k: figures[k] for k in recorded} == pytest.approx(recorded, rel=1e-3)
