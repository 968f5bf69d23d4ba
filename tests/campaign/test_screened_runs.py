"""`trials.screen` through whole runs: how the work is spread, files, tables and refusals."""

import csv

import h5py
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign import batches
from ofdmsim.results.result_file import merge_results
from tests.campaign.comparing import assert_same
from tests.setups import ROOT, assert_agrees, figure, run, scenario

ONE_PASS = {"detector": "lmmse", "decoder_rounds": 1}
RULE = {"screen": True, "precision": 0.5, "max": 20_000}
LINK = {
    "trials": RULE,
    "nr": {"spacing_khz": 30, "prbs": 1, "mcs": 5},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.01},
    "receivers": {"lmmse": ONE_PASS, "perfect": ONE_PASS},
    "sweep": {"snr_db": [3, 6]},
}
FIND = {"find": {"bler": 0.05, "within_db": 1.5}, "trials.precision": None, "sweep.snr_db": "0:2:8"}


@pytest.fixture(scope="module")
def whole():
    return run(LINK)


def test_one_screening_serves_all_and_few_trials_are_received(whole):
    assert len(whole._screenings) == 1 and (whole["stop_reason"] == "precision").all()
    assert (whole["trials"] < whole["screened"] / 4).all()


def test_every_metric_carries_the_weights(whole):
    plain = run(LINK, {"trials": 1000, "seed": 2, "sweep.snr_db": [3], "receivers.perfect": None})
    for metric in ("bler", "ber", "mse_channel", "throughput"):
        value, error = figure(plain, metric, snr_db=3)
        assert_agrees(figure(whole, metric, snr_db=3), value, error / value, errors=4)
    assert whole["block_errors"][0, 0] / whole["blocks"][0, 0] > 2 * whole["bler"][0, 0]


def test_jobs_and_neighbours_change_nothing(whole):
    assert_same(run(LINK, jobs=2), whole)
    alone = run(LINK, {"sweep.snr_db": [6], "receivers.lmmse": None})
    for name in ("bler", "bler_high", "trials", "screened"):
        assert alone[name][0, 0] == whole[name][1, 1]


@pytest.mark.parametrize("changes", [{}, pytest.param(FIND, marks=pytest.mark.verify)])
def test_shards_merge_into_the_whole(tmp_path, changes):
    paths = [tmp_path / f"{index}.h5" for index in range(2)]
    for index, path in enumerate(paths):
        ofdmsim.run(scenario(LINK, changes), path, jobs=1, shard=(index, 2))
    assert merge_results(paths[:1])[1] == [1]
    merged, missing = merge_results(paths)
    assert_same(merged, run(LINK, changes))
    assert not missing


def test_interruptions_change_nothing(tmp_path, monkeypatch, whole):
    simulate, calls = batches.Bundle.simulate, []

    def interrupted(bundle):
        calls.append(bundle)
        if len(calls) in (2, 9, 16):
            raise KeyboardInterrupt
        return simulate(bundle)

    monkeypatch.setattr(batches.Bundle, "simulate", interrupted)
    for stops in range(4):  # noqa: B007
        try:
            results = ofdmsim.run(scenario(LINK), tmp_path / "a.h5", jobs=1)
            break
        except KeyboardInterrupt:
            assert "unfinished" in ofdmsim.load_results(tmp_path / "a.h5")["stop_reason"]
    assert stops > 1
    assert_same(results, whole)


def test_a_run_is_extended_and_then_resumes_without_work(tmp_path, monkeypatch, whole):
    path = tmp_path / "a.h5"
    ofdmsim.run(scenario(LINK, {"trials": 40}), path, jobs=1)
    assert h5py.File(path).attrs["format_version"] == 1
    ofdmsim.run(scenario(LINK, {"trials.precision": 1, "sweep.snr_db": [6]}), path, jobs=1)
    assert_same(ofdmsim.run(scenario(LINK), path, jobs=1), whole)
    monkeypatch.setattr(batches.Bundle, "simulate", None)
    assert_same(ofdmsim.run(scenario(LINK), path, jobs=1), whole)
    assert_same(ofdmsim.load_results(path), whole)
    assert h5py.File(path).attrs["format_version"] == 2


def test_a_plain_run_does_not_take_the_trials_that_screening_picked(tmp_path):
    ofdmsim.run(scenario(LINK), tmp_path / "a.h5", jobs=1)
    plain = scenario(LINK, {"trials": 200})
    assert_same(ofdmsim.run(plain, tmp_path / "a.h5", jobs=1), ofdmsim.run(plain, jobs=1))


def test_without_fading_the_run_is_a_plain_one():
    still = {"channel": {"fading": "none"}, "sweep.snr_db": [-4], "receivers.lmmse": None}
    ours = run(LINK, still)
    plain = run(LINK, still | {"trials": int(ours["trials"].item())})
    for name in ("bler", "bler_low", "bler_high"):
        assert ours[name] == pytest.approx(plain[name]) and 0 < ours[name] < 1


def test_a_plug_in_that_fails_at_random_is_measured():
    flaky = {"estimator": "tests.campaign.slow_parts:Flaky", "share": 0.03} | ONE_PASS
    results = run(LINK, {"receivers": {"flaky": flaky}, "sweep.snr_db": [25]})
    assert_agrees(figure(results, "bler", snr_db=25), 0.03, errors=4)
    assert results["bler_floor_high"] > 0.01


def test_tables_exports_and_plots_show_the_floor(cli, tmp_path):
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(LINK | {"sweep": {"snr_db": [25]}}))
    printed = cli("run", "a.yaml", "-j", 1).out
    assert "bler_floor_high" in printed and "Screened trials can miss" in printed
    assert cli("export", "results/a.h5", "-o", "a.csv").status == 0
    row = next(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert int(row["screened"]) > int(row["trials"]) and float(row["bler_floor_high"]) > 0
    (legend,) = ofdmsim.load_results("results/a.h5").plot("bler").legends
    assert "floor" in legend.get_texts()[-1].get_text()


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"channel": {"file": str(ROOT / "configs/cutting.npz")}}, "needs independent channels"),
        ({"trials.best_of": "snr_db"}, "cannot be used in a race"),
        ({"trials.metric": "mse_channel"}, "seeks errors"),
        ({"trials": {"max": 10**8}}, "only `screen` allows more"),
        ({"plots": [{"y": "ber", "trial": 100}]}, "only the first 16"),
    ],
)
def test_what_cannot_be_screened_is_refused_on_loading(changes, said):
    with pytest.raises(ofdmsim.InputError, match=said):
        scenario(LINK, changes)
