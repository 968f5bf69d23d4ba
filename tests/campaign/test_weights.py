"""Trials never outlive the files that a plug-in made them from."""

import os
import subprocess
import sys
import types
from pathlib import Path

import h5py
import numpy as np
import pytest

import ofdmsim
from tests.campaign.comparing import TINY
from tests.campaign.test_changed_code import CLASS, level_in
from tests.setups import ROOT

WITH_OPTION = CLASS.replace("level()", "level(self.weights)") + '    weights: str = "w.npy"\n'
HEAD = "import functools, pathlib, h5py, numpy as np\n"
LOADERS = {
    "at import": f"LEVEL = np.load('w.npy')\nlevel = lambda: LEVEL\n{CLASS}",
    "in estimate": f"level = lambda: np.load(pathlib.Path(__file__).parent / 'w.npy')\n{CLASS}",
    "once": f"level = functools.cache(lambda: np.loadtxt('w' + '.txt'))\n{CLASS}",
    "an option": f"level = functools.cache(lambda path: np.load(path))\n{WITH_OPTION}",
    "a compiled library": "def level(path):\n    with h5py.File(path) as file:\n"
    f"        return file['w'][()]\n{WITH_OPTION.replace('w.npy', 'w.h5')}",
}
IT = {"estimator": "trained:Flat"}
pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.fixture(autouse=True)
def own_imports(cli):
    yield
    sys.modules.pop("trained", None)


def train(level, stem="w"):
    np.save(f"{stem}.npy", level)
    Path(f"{stem}.txt").write_text(str(level))
    with h5py.File(f"{stem}.h5", "w") as file:
        file["w"] = level


def save(receivers, path="a.h5", jobs=1, shard=(0, 1), **keys):
    study = ofdmsim.load_scenario(TINY | {"cfo": None, "receivers": receivers} | keys)
    return ofdmsim.run(study, path, jobs=jobs, shard=shard)


def levels(results):
    return (results["mse_channel"] ** 0.5 / 1e4).round(2).tolist()


@pytest.mark.parametrize("loader", LOADERS)
def test_retraining_renews_only_that_receivers_trials(loader, computed, recwarn):
    Path("trained.py").write_text(HEAD + LOADERS[loader])
    receivers = {"it": IT} | TINY["receivers"]
    train(1), save(receivers), train(1), computed.clear()
    assert levels(save(receivers))[0] == 1 and not computed and not recwarn
    train(2)
    with pytest.warns(ofdmsim.InputWarning, match=r"'it' were made from another w\.") as said:
        assert levels(save(receivers))[0] == 2
    assert computed == [("it", trial) for trial in range(3)] and len(said) == 1
    train(1), computed.clear()
    assert levels(save(receivers))[0] == 1 and not computed


def test_a_file_that_only_workers_read_counts():
    Path("trained.py").write_text(HEAD + LOADERS["once"])
    train(1), save({"it": IT}, jobs=2), train(2)
    assert level_in(save({"it": IT})) == 2


def test_a_module_that_the_user_imported_first_counts(monkeypatch):
    Path("trained.py").write_text(HEAD + LOADERS["at import"])
    script = f"""
import numpy as np, sys
np.save("w.npy", int(sys.argv[1]))
import ofdmsim, trained
study = ofdmsim.load_scenario({TINY | {"cfo": None, "receivers": {"it": IT}}})
print(round(ofdmsim.run(study, "a.h5", jobs=1)["mse_channel"].item() ** 0.5 / 1e4), end="")
"""
    os.utime("trained.py", (0, 0))
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    for level in "12":
        assert subprocess.check_output([sys.executable, "-c", script, level], **options) == level


def test_a_notebooks_class_counts(monkeypatch):
    monkeypatch.setitem(sys.modules, "cells", notebook := types.ModuleType("cells"))
    exec(HEAD + LOADERS["once"], vars(notebook))
    for level in (1, 2):
        train(level)
        assert level_in(save({"it": {"estimator": "cells:Flat"}})) == level


def test_receivers_of_one_class_each_have_their_own_weights(computed):
    Path("trained.py").write_text(HEAD + LOADERS["an option"])
    receivers = {name: IT | {"weights": f"{name}.npy"} for name in "xy"}
    train(1, "x"), train(2, "y"), save(receivers), train(3, "y"), computed.clear()
    assert levels(save(receivers)) == [1, 3] and {name for name, _ in computed} == {"y"}


def test_what_a_plug_in_writes_is_no_change(computed, recwarn):
    logs = "def level(path):\n    with open(path, 'a') as log:\n        return log.write('.')\n"
    Path("trained.py").write_text(logs + WITH_OPTION)
    for trials in (2, 3, 4):
        save({"it": IT}, trials=trials)
    assert len(computed) == 4 and not recwarn


def test_retraining_during_a_run_is_noticed(monkeypatch):
    Path("trained.py").write_text(HEAD + LOADERS["in estimate"])
    add = ofdmsim.campaign.running.Checkpoints.add
    with monkeypatch.context() as patch:
        patch.setattr(
            "ofdmsim.campaign.running.Checkpoints.add", lambda *given: (add(*given), train(2))
        )
        train(1)
        with pytest.warns(ofdmsim.InputWarning, match=r"another w\.npy; run again"):
            save({"it": IT}, sweep={"ebn0_db": [0, 8]})
    assert levels(save({"it": IT}, sweep={"ebn0_db": [0, 8]})) == [[2], [2]]


def test_shards_of_other_weights_do_not_merge(cli, computed):
    Path("trained.py").write_text(HEAD + LOADERS["at import"])
    (
        train(1),
        save({"it": IT}, "0.h5", shard=(0, 2)),
        train(2),
        save({"it": IT}, "1.h5", shard=(1, 2)),
    )
    assert "another w.npy than those in 0.h5" in cli("merge", "0.h5", "1.h5", "-o", "a.h5").err
    save({"it": IT}, "0.h5", shard=(0, 2)), computed.clear()
    assert cli("merge", "0.h5", "1.h5", "-o", "a.h5").status == 0
    assert level_in(save({"it": IT})) == 2 and not computed
