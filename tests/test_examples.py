"""The examples that need no further package (docs/examples.md)."""

import json

import pytest

from tests.setups import ROOT

NOTEBOOK = json.loads((ROOT / "examples/required_snr.ipynb").read_text(encoding="utf-8"))
CODE_CELLS = [cell for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


def test_the_notebook_is_stored_without_outputs():
    assert not [cell for cell in CODE_CELLS if cell["outputs"] or cell["execution_count"]]


def test_the_notebook_finds_that_turbo_gains_at_speed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in CODE_CELLS:
        exec("".join(cell["source"]), names)

    assert {row["outcome"] for row in names["rows"]} == {"found"}
    turbo = [row for row in names["rows"] if row["receiver"] == "turbo"]
    assert turbo[-1]["gain_db_low"] > max(turbo[0]["gain_db"], 0)
    needed = pytest.approx([row["snr_db"] for row in turbo])
    assert any(list(line.get_ydata()) == needed for line in names["figure"].axes[0].lines)
    assert (tmp_path / "required_snr.pdf").exists()
