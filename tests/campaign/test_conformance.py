import csv
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import ofdmsim
from ofdmsim.campaign.batches import Batch
from ofdmsim.campaign.conformance import choose, prepare, requirements, within_verdict
from ofdmsim.results.intervals import Limited
from tests.setups import command

ROW = ("--rows", "8.2.4.2-5,1rx", "-j", 1)
DEAF = """
import numpy as np
import ofdmsim

class Deaf(ofdmsim.Estimator):
    def estimate(self, observation, detector):
        trials, symbols, rx, size = observation.received.shape
        response = np.full((trials, symbols, rx, 1, size), 1e-3, complex)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(response))
"""


def test_the_rows_are_distinct_and_the_default_set_has_every_train():
    assert len({row.name for row in requirements()}) == len(choose([], True)) == 284
    assert len(choose([], False)) == 96
    assert choose(["train"], False) == choose(["train"], True)
    assert len(choose(["tunnel,16qam 500kmh", "30%"], False)) == 4 + 2


def test_every_reference_channel_and_propagation_makes_a_scenario():
    distinct = {row.frc: row for row in requirements()} | {r.propagation: r for r in requirements()}
    for row in distinct.values():
        given = row.scenario(2) | {"receivers": {"genie": {"estimator": "perfect"}}}
        model = ofdmsim.load_scenario(given).points[0].model
        waveform = model.waveform
        assert row.modulation.replace("qpsk", "4qam") == f"{2**waveform.constellation.bits}qam"
        seconds = waveform.symbol_samples / waveform.sample_rate_hz
        assert model.fading.doppler == pytest.approx(2 * row.doppler_hz * seconds)
        assert len(model.starts) == 4


def test_a_row_is_passed_and_a_second_run_computes_nothing(cli, monkeypatch):
    first = cli("conformance", "perfect+ml", *ROW)
    assert first.status == 0 and "perfect+ml: 1 of 1 pass" in first.out
    (line,) = csv.DictReader(Path("results/conformance/margins.csv").read_text().splitlines())
    assert 2 < float(line["margin_db_low"]) < float(line["margin_db_high"]) < 5
    assert Path("results/conformance/margins.png").stat().st_size > 0
    monkeypatch.setattr(Batch, "simulate", None)
    assert cli("conformance", "perfect+ml", *ROW).out == first.out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "unknown")  # no escape codes
    monkeypatch.setenv("COLUMNS", str(narrow := len(first.out.splitlines()[1]) - 1))
    assert len(cli("conformance", "perfect+ml", *ROW).out.splitlines()[1]) <= narrow


def test_an_unclear_verdict_gets_more_trials_unless_their_number_is_given(tmp_path):
    def case(words, **given):
        return prepare(choose([words], True)[:1], ["perfect+ml"], tmp_path, changes={}, **given)[0]

    wide, given = case("273prbs").plan, case("273prbs", most_trials=8).plan
    assert wide.margin_trials < wide.verdict_trials == 96
    assert given.margin_trials == given.verdict_trials == 8
    few = case(ROW[1], most_trials=4)
    assert few.examine().verdict == "unclear"
    more = replace(few, plan=replace(few.plan, verdict_trials=40))
    assert more.examine().verdict == "pass"


@pytest.mark.parametrize(
    ("margin", "verdict", "bounded"),
    [
        ((3, -12, 4), "pass", (3, 0, 4)),
        ((3, 2, 4), "pass", (3, 2, 4)),
        ((-1, -12, 4), "pass", (-1, -1, 4)),
        ((-3, -4, 12), "fail", (-3, -4, 0)),
        ((1, -2, 3), "unclear", (1, -2, 3)),
    ],
)
def test_the_verdict_bounds_the_margins_interval(margin, verdict, bounded):
    assert within_verdict(Limited(*margin), verdict) == bounded


def test_a_plug_in_that_learns_nothing_fails(cli, monkeypatch):
    Path("deaf.py").write_text(DEAF)
    monkeypatch.syspath_prepend(".")
    done = cli("conformance", "deaf:Deaf+lmmse", *ROW, "--trials", 12)
    assert done.status == 0 and "0 of 1 pass, 1 fail" in done.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--rows", "tunel"], "did you mean 'tunnel'"),
        (["--rows", "273prbs"], "add --all"),
        (["--rows", "tunnel,256qam"], "no row has all of it"),
        (["lmse"], "unknown estimator 'lmse'"),
        (["lmmse+", *ROW], "expected ESTIMATOR or"),
        (["lmmse+none"], "has no detector"),
        (["lmmse", "--set", "snr_db=3"], "the search sets"),
        (["lmmse", "--doppler-factor", "1000"], "row 8.2.1.2-1_G-FR1-A3-8_2rx_tdlb100: channel.do"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(cli, arguments, message):
    done = cli("conformance", *arguments)
    assert done.status == 2 and message in done.err and done.err.count("\n") == 1
    assert not Path("results").exists()


def test_workers_leave_no_semaphore_behind(tmp_path):
    done = command("conformance", "ls", *ROW[:2], "--trials", 2, "-j", 2, cwd=tmp_path)
    assert done.returncode == 0 and "leaked" not in done.stderr
