import os
import sys
from pathlib import Path

import pytest
import yaml

import ofdmsim
from ofdmsim.methods.registry import ESTIMATORS
from tests.setups import SMALL, command, scenario

WIDE = SMALL | {
    "trials": {"min": 2, "max": 3},
    "receivers": {"ekf": {"estimator": "bem_ekf"}, "α-ideal": {"estimator": "perfect"}},  # noqa: RUF001
    "sweep": {"ebn0_db": [0, 10], "receivers.ekf.bem_size": [1, 3]},
}
LONG = {"sweep.cfo": [{"value": 0.1, "drift": {"variance": v, "memory": v}} for v in (0.1, 1e-5)]}


@pytest.mark.parametrize("changes", [{}, LONG])
def test_a_terminal_gets_80_columns_and_a_pipe_gets_all(cli, monkeypatch, changes):
    results = ofdmsim.run(scenario(WIDE, changes), "a.h5", jobs=1)
    piped = cli("show", "a.h5").out
    labels = [*results.dims("ber"), "trials", "stop_reason"]
    assert piped.splitlines()[0].split() == [*labels, *results.metrics]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "unknown")  # no escape codes
    shown = cli("show", "a.h5").out
    assert max(map(len, shown.splitlines())) <= 80 and "mse_gain_predicted" in shown
    assert all(f"{value:.2e}" in shown for value in results["ber"].flat if value)
    assert cli("show", "a.h5", "--all").out == piped
    assert cli("show", "a.h5", "--metric", "mae_cfo").out.split("\n")[0].split()[-1] == "mae_cfo"
    assert "did you mean 'ber'" in cli("show", "a.h5", "--metric", "bre").err


def test_a_console_that_takes_only_ascii_gets_the_table_and_the_plots(cli):
    Path("a.yaml").write_text(yaml.safe_dump(WIDE))
    ran = command("run", "a.yaml", "-j", 1, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert ran.returncode == 0 and "+-" in ran.stdout and "\\u03b1-ideal" in ran.stdout
    assert Path("results/a.png").exists()


@pytest.mark.parametrize("arguments", [["list"], ["check", "configs/nr_pusch.yaml"]])
def test_descriptions_wrap_on_a_terminal_and_lose_no_word(cli, monkeypatch, arguments):
    cli("init")
    piped = cli(*arguments).out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    shown = cli(*arguments).out
    assert max(map(len, shown.splitlines())) <= 80
    assert "".join(shown.split()) == "".join(piped.split())


def test_list_keeps_every_name_apart_from_its_description(cli):
    assert {*ESTIMATORS.built_in()} <= {*cli("list").out.split()}


def test_help_cuts_no_command_short(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert "..." not in cli("--help").out.partition("Commands:")[2]


LINK = {
    "trials": 2,
    "nr": {"prbs": 1, "mcs": 2, "dmrs": {"additional_position": 1}},
    "channel": {"fdT": 0.001},
    "cfo": {"value": 0.05},
    "sweep": {"snr_db": [-10, 20]},
}
ALIKE = {"estimator": "ls", "detector": "lmmse", "decoder_rounds": 1}


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"estimator": "lmmse"}, {}),
        ({"estimator": "perfect"}, {}),
        ({"detector": "none", "decoder_rounds": None}, {}),
        ({"detector": "ml"}, {"detector": "lmmse (a, c), ml (b)"}),
        (
            {"decoder_rounds": 2, "cfo_correction": False},
            {"decoder_rounds": "1 (a, c), 2 (b)", "cfo_correction": "on (a, c), off (b)"},
        ),
    ],
)
def test_tables_and_check_name_the_terms_in_which_receivers_differ(cli, other, named):
    data = LINK | {"receivers": {"a": ALIKE, "b": ALIKE | other, "c": dict(ALIKE)}}
    Path("a.yaml").write_text(yaml.safe_dump(data))
    results = ofdmsim.run(ofdmsim.load_scenario("a.yaml"), "a.h5", jobs=1)
    tables = [cli("show", "a.h5", *flags).out for flags in ([], ["--at", "bler=0.5"])]
    checked = " ".join(cli("check", "a.yaml").out.split())
    for key in ("detector", "decoder_rounds", "cfo_correction"):
        for text in (*tables, results._repr_html_()):
            assert f"{key}: {named[key]}" in text if key in named else key not in text
        assert f"{key} {named[key]}" in checked if key in named else key not in checked
    assert "differ" not in cli("export", "a.h5").out
