"""The notebooks, which need no further package (docs/examples.md)."""

import json
import re
import sys
from types import ModuleType

import pytest

import ofdmsim
from ofdmsim import blocks
from tests.setups import ROOT

NOTEBOOKS = {path.stem: json.loads(path.read_bytes()) for path in ROOT.glob("examples/*.ipynb")}


def code_cells(name):
    return [cell for cell in NOTEBOOKS[name]["cells"] if cell["cell_type"] == "code"]


@pytest.fixture
def run_notebook(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setitem(sys.modules, "__main__", main := ModuleType("__main__"))
        for cell in code_cells(name):
            exec("".join(cell["source"]), vars(main))
        return vars(main)

    return run


@pytest.mark.parametrize("name", sorted(NOTEBOOKS))
def test_a_notebook_has_no_outputs_and_only_public_names(name):
    assert not [cell for cell in code_cells(name) if cell["outputs"] or cell["execution_count"]]
    code = "\n".join("".join(cell["source"]) for cell in code_cells(name))
    assert {*re.findall(r"ofdmsim(?:\.| import )(\w+)", code)} <= {*ofdmsim.__all__}
    assert {*re.findall(r"\bblocks\.(\w+)\(", code)} <= {*blocks.__all__}
    assert not re.search(r"\._[a-z]", code)


def test_lines_from_blocks_come_close_to_lmmse_and_constants_do_not(run_notebook):
    results = run_notebook("from_blocks")["results"]
    lines, constants, lmmse = results["nmse_db"][3]
    assert lines < lmmse + 2 and constants > lines + 3
    assert 0.5 < results["fitted_power"][-1, 0] < 1.5


def test_the_learned_filter_lies_between_lmmse_and_ls(run_notebook):
    lmmse, ls, learned = run_notebook("learned_filter")["results"]["nmse_db"].T
    assert (lmmse - 0.3 < learned).all() and (learned < ls).all()


def test_the_first_notebook_finds_that_turbo_gains_at_speed(run_notebook, tmp_path):
    names = run_notebook("required_snr")
    assert {row["outcome"] for row in names["rows"]} == {"found"}
    turbo = [row for row in names["rows"] if row["receiver"] == "turbo"]
    assert turbo[-1]["gain_db_low"] > max(turbo[0]["gain_db"], 0)
    needed = pytest.approx([row["snr_db"] for row in turbo])
    assert any(list(line.get_ydata()) == needed for line in names["figure"].axes[0].lines)
    assert (tmp_path / "required_snr.pdf").exists()
