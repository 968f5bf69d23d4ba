"""The code that runs is the code on disk, and trials of two codes never meet."""

import importlib
import json
import os
import subprocess
import sys
import types
from pathlib import Path

import h5py
import pytest
import yaml

import ofdmsim
from ofdmsim.methods.bem_ekf import BemEkf
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.results import result_file
from ofdmsim.results.provenance import Manifest
from tests.campaign.comparing import TINY
from tests.setups import ROOT, scenario

CLASS = """
import numpy as np, ofdmsim

class Flat(ofdmsim.Estimator):
    default_detector = "none"
    def estimate(self, observation, detector):
        response = np.full((*observation.received.shape[:3], 2, 32), 1e4 * level(), complex)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(response))
"""
STUDY = TINY | {"cfo": None, "receivers": {"it": {"estimator": "edited:Flat"}}}


@pytest.fixture(autouse=True)
def own_imports(cli):
    yield
    for name in ("edited", "edited_part"):
        sys.modules.pop(name, None)


def write(folder, level):
    """The level is in a second file, and every version of it has the same size."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "edited.py").write_text(f"from edited_part import level\n{CLASS}")
    Path(folder, "edited_part.py").write_text(f"def level():\n    return {level}\n")
    Path(folder, "a.yaml").write_text(yaml.safe_dump(STUDY))
    return Path(folder, "a.yaml")


def level_in(results):
    return round(results["mse_channel"].item() ** 0.5 / 1e4, 2)


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_edit_reaches_the_next_run_and_its_trials_are_kept_apart(jobs):
    loaded = ofdmsim.load_scenario(write("a", 1))
    assert level_in(ofdmsim.run(loaded, "a.h5", jobs=jobs)) == 1
    module = sys.modules["edited"]
    write("a", 2)
    with pytest.warns(ofdmsim.InputWarning, match="'it' were made by edited:Flat revision 1 of"):
        assert level_in(ofdmsim.run(loaded, "a.h5", jobs=jobs)) == 2
    assert importlib.reload(module) is sys.modules["edited"]
    with h5py.File("a.h5") as file:
        assert len(file["spare/trial"]) == len(file["per_trial/trial"]) == 3


def test_an_unchanged_plug_in_has_the_maker_that_the_releases_stored(monkeypatch):
    """Or else all its trials would be computed again. Only a file's is the same in every Python."""
    ofdmsim.load_scenario(write(".", 1))
    monkeypatch.setitem(sys.modules, "cells", notebook := types.ModuleType("cells"))
    notebook.BemEkf = BemEkf
    exec(f"from edited_part import level\n{CLASS}\nclass Child(BemEkf): pass", vars(notebook))
    sources = {"edited:Flat": "4331eb9b21e66246"}
    if sys.version_info[:2] == (3, 11):
        sources |= {"cells:Flat": "f340a05bc527dea3", "cells:Child": "0cd086e3865705fa"}
    for name, source in sources.items():
        loaded = ofdmsim.load_scenario(STUDY, {"receivers.it.estimator": name})
        assert Manifest.of(loaded).makers[0]["it"]["estimator"]["source"] == source


@pytest.mark.parametrize("registry", [ESTIMATORS, DETECTORS], ids=["estimators", "detectors"])
def test_no_built_in_method_extends_another(registry):
    """A plug-in's maker names all that it extends, so a new parent would be a change."""
    for name, method in registry.built_in().items():
        assert registry.extended_by(method) == [name]


def test_two_folders_each_have_their_own_and_a_third_has_none():
    first, second = (ofdmsim.load_scenario(write(*given)) for given in (("a", 1), ("b", 2)))
    assert [level_in(ofdmsim.run(s, jobs=1)) for s in (first, second, first)] == [1, 2, 1]
    with pytest.raises(ofdmsim.InputError, match="cannot import plug-in 'edited'"):
        ofdmsim.load_scenario(STUDY)


def test_a_notebooks_class_reaches_the_workers_and_only_its_own_edits_count():
    script = f"""{CLASS}
import functools, warnings
one = functools.cache(lambda: 1)
def level():
    return LEVEL * one()
for LEVEL, unrelated, jobs in [(1, 0, 2), (1, 1, 1), (2, 1, 1)]:
    with warnings.catch_warnings(record=True) as said:
        loaded = ofdmsim.load_scenario({STUDY}, {{"receivers.it.estimator": "__main__:Flat"}})
        error = ofdmsim.run(loaded, "a.h5", jobs=jobs)["mse_channel"].item()
    print(round(error ** 0.5 / 1e4), len(said), end=" ")
"""
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options) == "1 0 1 0 2 1 "
    again = script.replace("[(1, 0, 2), (1, 1, 1), (2, 1, 1)]", "[(2, 5, 1)]")
    assert subprocess.check_output([sys.executable, "-c", f"\n\n{again}"], **options) == "2 0 "


def save(path, changes=None, **options):
    changes = {"receivers.ideal": {"estimator": "perfect"}} | (changes or {})
    return ofdmsim.run(scenario(TINY, changes), path, jobs=1, **options)


def test_a_revised_method_starts_again_and_its_shards_do_not_merge(cli, monkeypatch):
    save("a.h5"), save("0.h5", shard=(0, 2))
    old = BemEkf.revision
    monkeypatch.setattr(BemEkf, "revision", old + 1)
    with pytest.warns(ofdmsim.InputWarning, match=f"bem_ekf revision {old}, not revision") as said:
        save("a.h5")
    with h5py.File("a.h5") as file:
        assert json.loads(file["made_by"][0])["estimator"] == {"revision": old + 1}
        assert len(file["spare/trial"]) == 3 and len(said) == 1
    save("1.h5", shard=(1, 2))
    refused = cli("merge", "0.h5", "1.h5", "-o", "all.h5")
    assert refused.status == 2 and "other code made its trials of 'ekf'" in refused.err


def test_a_new_option_at_its_default_changes_nothing(cli, monkeypatch):
    save("a.h5", {"trials": 5}), save("a.h5"), save("0.h5", shard=(0, 2))

    class Later(BemEkf):
        novelty: int = 7

    monkeypatch.setattr(sys.modules[BemEkf.__module__], "BemEkf", Later)
    assert ESTIMATORS.find("bem_ekf") is Later
    save("1.h5", shard=(1, 2))
    assert cli("merge", "0.h5", "1.h5", "-o", "all.h5").status == 0
    monkeypatch.delattr("ofdmsim.campaign.batches.simulate_batch")
    assert save("a.h5", {"trials": 5})["trials"].tolist() == [5, 5]
    with pytest.raises(ofdmsim.InputError, match="novelty was 7 and is now 8"):
        save("a.h5", {"receivers.ekf.novelty": 8})


def test_only_a_run_that_computes_puts_its_version_on_the_file(monkeypatch):
    save("a.h5")
    monkeypatch.setattr(result_file, "_own_versions", lambda: {"ofdmsim_version": "9.9"})
    for trials, version in [(2, ofdmsim.__version__), (4, "9.9")]:
        save("a.h5", {"trials": trials})
        with h5py.File("a.h5") as file:
            assert file.attrs["ofdmsim_version"] == version


def test_a_class_without_a_file_is_told_by_what_it_holds_of_an_edited_one(monkeypatch):
    write("a", 1)
    monkeypatch.syspath_prepend("a")
    monkeypatch.setitem(sys.modules, "edited", notebook := types.ModuleType("edited"))
    cell = f"from edited_part import level\n{CLASS}"
    exec(cell, vars(notebook))
    ofdmsim.run(ofdmsim.load_scenario(STUDY), "a.h5", jobs=1)
    write("a", 2)
    for level in (1, 2):  # before the cell is run again, and after
        with pytest.warns(ofdmsim.InputWarning, match="computed again"):
            assert level_in(ofdmsim.run(ofdmsim.load_scenario(STUDY), "a.h5", jobs=1)) == level
        exec(cell, vars(notebook))
