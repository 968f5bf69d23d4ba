import json
from pathlib import Path

import pytest
import yaml

from ofdmsim import load_results
from tests.setups import SMALL


@pytest.fixture
def link(cli):
    Path("link.yaml").write_text(yaml.safe_dump(SMALL))
    return "link.yaml"


def test_run_show_plot_export(cli, link):
    ran = cli("run", link, "--jobs", 1, "--set", "ebn0_db=0:10:20", "--set", "cfo.value=2e-1")
    assert ran.status == 0 and "mse_cfo" in ran.out and "100%" in ran.err
    assert {path.name for path in Path("results").glob("link*")} == {
        "link.h5",
        "link.png",
        "link.pdf",
    }
    assert cli("show", "results/link.h5").out == ran.out
    assert cli("plot", "results/link.h5", "results/link.h5", "-o", "both.svg").status == 0
    assert "<svg" in Path("both.svg").read_text()
    assert cli("export", "results/link.h5").out.startswith("ebn0_db,receiver,trials,ber,")
    cli("export", "results/link.h5", "-o", "rows.json")
    assert [row["ebn0_db"] for row in json.loads(Path("rows.json").read_text())] == [0, 10, 20]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "link.yaml", "--set", "channel.fdt=1"], "link.yaml: --set: channel.fdt: unknown"),
        (["run", "link.yaml", "--set", "trials"], "expected KEY=VALUE"),
        (["run", "missing.yaml"], "missing.yaml: cannot be read"),
        (["run", "link.yaml", "-o", "link.yaml"], "is an input"),
        (["run", "link.yaml", "-o", "link.yaml/a.h5"], "cannot be written"),
        (["show", "results/link.h5"], "not an HDF5 file"),
        (["export", "results/link.h5", "--format", "xls"], "unknown format"),
    ],
)
def test_bad_input_is_one_line_with_status_2_and_touches_nothing(cli, link, arguments, message):
    Path("results").mkdir()
    Path("results/link.h5").write_text("precious")
    outcome = cli(*arguments)
    assert outcome.status == 2 and message in outcome.err and outcome.err.count("\n") == 1
    assert Path("results/link.h5").read_text() == "precious"


def test_init_keeps_edits_and_its_examples_check(cli):
    assert cli("init").status == 0
    assert "points              7" in cli("check", "configs/ekf_mimo.yaml").out
    Path("configs/ekf_mimo.yaml").write_text("mine")
    assert "kept" in cli("init").out and Path("configs/ekf_mimo.yaml").read_text() == "mine"


def test_list_names_methods_options_profiles_and_examples(cli):
    listed = cli("list").out
    assert all(word in listed for word in ("bem_ekf", "bem_size: 3", "qr", "tdl_c", "ekf_mimo"))


def test_show_gives_the_snr_of_a_value_or_says_why_not(cli, link):
    cli("run", link, "--jobs", 1, "--set", "ebn0_db=[0, 20]")
    worst, best = (row["ber"] for row in load_results("results/link.h5").rows())
    halfway = cli("show", "results/link.h5", "--at", f"ber={(worst * best) ** 0.5}")
    assert "ebn0_db at ber" in halfway.out and " 10.00 " in halfway.out
    assert "does not cross: stays below" in cli("show", "results/link.h5", "--at", "ber=0.9").out
    for request, message in [("bler=0.1", "has no 'bler'"), ("ber", "expected METRIC=VALUE")]:
        refused = cli("show", "results/link.h5", "--at", request)
        assert refused.status == 2 and message in refused.err
