"""Train the learned estimator of docs/examples.md, and let it meet the built-in receivers."""

import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

import ofdmsim
from tests.setups import ROOT, SEED

pytestmark = [
    pytest.mark.verify,
    pytest.mark.skipif(not find_spec("torch"), reason="needs PyTorch"),
]


def test_the_learned_estimator_comes_close_to_lmmse(tmp_path):
    def python(line):
        subprocess.run([sys.executable, *line.split()], cwd=tmp_path, check=True)

    for name in ("learned.py", "learned.yaml", "train.py"):
        shutil.copy(ROOT / "examples/learned" / name, tmp_path)
    python(f"train.py --seed {SEED + 1000}")
    python(f"-m ofdmsim run learned.yaml --set seed={SEED} --jobs 1")
    python("-m ofdmsim show results/learned.h5 --against learned")

    results = ofdmsim.load_results(tmp_path / "results/learned.h5")
    rows = {row["receiver"]: row for row in results.crossing(against="learned")}
    # lmmse is told the true statistics, which is all that the network can learn.
    assert rows["lmmse"]["gain_db_low"] < 0.5
    assert rows["perfect"]["gain_db_low"] > 0
