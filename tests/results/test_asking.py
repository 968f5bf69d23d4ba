"""`find`, `metrics`, gains, best settings and spectral efficiency, on real links."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import loadmat

import ofdmsim
from ofdmsim.campaign import batches
from ofdmsim.results.intervals import interval_of
from ofdmsim.results.metrics import block_scores, efficiency_scores
from tests.campaign.comparing import assert_same
from tests.campaign.dask_cluster import running_cluster
from tests.setups import run, scenario

SEARCH = {
    "trials": 100,
    "find": {"ber": 0.05, "within_db": 1},
    "ofdm": {"subcarriers": 16, "cyclic_prefix": 2},
    "frame": {"symbols": 4, "pilot_spacing": 8},
    "channel": {"fading": "gauss_markov", "memory": 0},
    "receivers": {"ls": {}, "perfect": {"detector": "ml"}},
    "sweep": {"snr_db": "0:20", "antennas.rx": [1, 2]},
}
CODED = {
    "trials": 8,
    "snr_db": 12,
    "nr": {"prbs": 2, "mcs": 5},
    "channel": {"fading": "none"},
    "receivers": {
        name: {"detector": "lmmse", "decoder_rounds": 1} for name in ("lmmse", "perfect")
    },
}
BEST = CODED | {
    "sweep": {"nr.mcs": [2, 9, 28], "snr_db": [9, 30]},
    "plots": [{"y": "spectral_efficiency", "best_of": "nr.mcs"}],
}
RACE = BEST | {
    "trials": {"min": 4, "max": 32, "metric": "spectral_efficiency", "best_of": "nr.mcs"}
}


def write(data):
    Path("s.yaml").write_text(yaml.safe_dump(data, sort_keys=False))


@pytest.fixture
def found(cli):
    write(SEARCH)
    return cli("run", "s.yaml", "-j", 1, "-o", "s.h5")


def test_run_show_export_and_python_give_one_answer(cli, found):
    assert "snr_db at ber 0.05" in found.out and cli("show", "s.h5").out == found.out
    rows = ofdmsim.load_results("s.h5").crossing(ber=0.05, against="ls")
    limits = [name + end for name in ("snr_db", "gain_db") for end in ("", "_low", "_high")]
    assert list(rows[0]) == ["antennas.rx", "receiver", *limits, "outcome"]
    asked = ("export", "s.h5", "--at", "ber=0.05", "--against", "ls")
    assert json.loads(cli(*asked, "--format", "json").out) == rows
    assert [float(r["gain_db"]) for r in csv.DictReader(cli(*asked).out.splitlines())] == [
        row["gain_db"] for row in rows
    ]
    cli(*asked, "-o", "a.mat")
    assert loadmat("a.mat")["snr_db"].ravel().tolist() == [row["snr_db"] for row in rows]
    assert rows[1]["gain_db"] == pytest.approx(rows[0]["snr_db"] - rows[1]["snr_db"])
    assert rows[0]["gain_db"] == 0 < rows[1]["gain_db_low"]
    assert f"{rows[1]['gain_db']:.2f} (" in cli("show", "s.h5", "--against", "ls").out
    assert "found" in cli("show", "s.h5", "--all").out and Path("s.png").exists()


@pytest.mark.parametrize("study", [SEARCH, RACE], ids=["find", "race"])
def test_counts_are_the_same_however_the_work_is_spread(cli, monkeypatch, tmp_path, study):
    write(study)
    loaded = ofdmsim.load_scenario("s.yaml")
    alone = ofdmsim.run(loaded, jobs=1)
    assert_same(alone, ofdmsim.run(loaded, jobs=2))
    for index in range(3):
        part = ofdmsim.run(loaded, f"{index}.h5", jobs=1, shard=(index, 3))
        assert ((part["trials"] == 0) | (part["trials"] == alone["trials"])).all()
    assert "shards: 2/3" in cli("merge", "0.h5", "1.h5", "-o", "some.h5").err
    assert "missing" not in cli("merge", "0.h5", "1.h5", "2.h5", "-o", "all.h5").err
    assert_same(alone, ofdmsim.load_results("all.h5"))
    with running_cluster(tmp_path) as cluster:
        cluster.add_worker("--no-nanny")
        assert_same(alone, ofdmsim.run(loaded, scheduler=cluster.address))

    simulate, calls = batches.simulate_batch, iter(range(10**6))

    def interrupting(*arguments):
        if next(calls) in (6, 13, 20, 50, 100):
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(batches, "simulate_batch", interrupting)
    statuses = []
    while 0 not in statuses:
        statuses.append(cli("run", "s.yaml", "-j", 1, "-o", "again.h5").status)
        assert cli("show", "again.h5").status == 0
    assert statuses[0] == 130
    assert_same(alone, ofdmsim.load_results("again.h5"))


def test_a_search_takes_up_a_grid_and_loses_none_of_it(tmp_path, monkeypatch):
    grid = ofdmsim.run(scenario(SEARCH, {"find": None}), tmp_path / "a.h5", jobs=1)
    fresh = run(SEARCH)
    monkeypatch.setattr(batches, "simulate_batch", None)
    assert_same(fresh, ofdmsim.run(scenario(SEARCH), tmp_path / "a.h5", jobs=1))
    assert_same(grid, ofdmsim.run(scenario(SEARCH, {"find": None}), tmp_path / "a.h5", jobs=1))


def test_results_draw_convert_and_show_themselves():
    results = run(SEARCH)
    figure = results.plot({"y": "required_snr_db", "x": "antennas.rx"}, "ber")
    needed = [row["snr_db"] for row in results.crossing() if row["receiver"] == "ls"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == needed
    assert np.isfinite(figure.axes[1].lines[0].get_ydata()).all()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert results.to_xarray()["trials"].sel(receiver="ls").sum() == results["trials"][..., 0].sum()
    assert f"<td>{needed[0]:.2f}</td>" in results._repr_html_()
    assert "<td>0 (&lt;" in run(CODED)._repr_html_()


def test_spectral_efficiency_is_its_closed_form_when_no_block_is_lost():
    # 2 PRBs of MCS 5 carry 208 bits, in 14 symbols of 128 + 9 samples on 24 subcarriers.
    assert run(CODED)["spectral_efficiency"] == pytest.approx([208 / (14 * 137 / 128 * 24)] * 2)
    shared = {"nr": None, "code.rate": 0.5, "users.count": 2, "frame.symbols": 4, "snr_db": 30}
    bits = scenario(CODED, shared).points[0].model.chain.payload_bits
    results = run(CODED, shared)
    for name in ("spectral_efficiency", "spectral_efficiency_by_user"):
        np.testing.assert_allclose(results[name], 2 * bits / (4 * 144))


def test_retransmissions_are_charged():
    results = run(CODED, {"nr.transmissions": 4, "snr_db": -3})
    assert (results["transmissions"] > 8).all() and (results["residual_bler"] == 0).all()
    for end in ("", "_low", "_high"):
        peak = results[f"spectral_efficiency{end}"] / results[f"throughput{end}"]
        np.testing.assert_allclose(peak, 208 / (14 * 137 / 128 * 24))


def test_each_user_is_charged_its_own_retransmissions():
    sent, right = np.array([[1, 4], [1, 2]] * 10), np.ones((20, 2), bool)
    scores = block_scores(sent == 1, right, sent, 4)
    scores |= efficiency_scores(scores, np.array([2.0, 3.0]), np.ones(2))
    assert interval_of("spectral_efficiency", scores).mean == pytest.approx(2 + 3 / 3)


@pytest.mark.parametrize("study", [BEST, RACE], ids=["grid", "race"])
def test_the_best_settings_are_named(cli, study):
    write(study)
    lines = cli("run", "s.yaml", "-j", 1, "-o", "s.h5").out.splitlines()
    assert [line.split()[-1] for line in lines] == ["mcs", lines[1], "9", "9", "28", "28"]
    assert cli("show", "s.h5", "--best-of", "nr.mcs").out.splitlines() == lines
    rows = json.loads(cli("export", "s.h5", "--best-of", "nr.mcs", "--format", "json").out)
    assert [row["nr.mcs"] for row in rows] == [9, 9, 28, 28]
    table, _ = ofdmsim.load_results("s.h5").plot().axes
    assert [text.get_text() for text in table.texts] == ["9\nBLER 0", "28\nBLER 0"] * 2


def test_metrics_spares_the_others_and_changes_none():
    link = CODED | {"snr_db": 3, "channel": {"fdT": 0.05}, "receivers": {"turbo": {}, "lmmse": {}}}
    whole = run(link)
    for name in ("bler", "ber", "mse_channel", "spectral_efficiency"):
        alone = run(link, {"metrics": [name]})
        assert alone.metrics == [name]
        np.testing.assert_array_equal(alone[name], whole[name])
    assert run(link, {"metrics": "mse_channel"})["blocks"][1] == 0  # nothing was decoded


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"find": {"bler": 0.1}}, "s.yaml:3: find.bler: 'bler' needs a code"),
        ({"find": {"ber": 0.7}}, "s.yaml:3: find.ber: should be less than 0.5"),
        ({"find": {"mse_cfo": 0.1}}, "s.yaml:3: find.mse_cfo: unknown key"),
        ({"find": {"ber": 0.1, "bler": 0.1}}, "find.ber: give either"),
        ({"find": {"within_db": 1}}, "s.yaml:2: find: needs bler or ber"),
        ({"sweep": {}, "snr_db": 3}, "s.yaml:2: find: searches along the SNR"),
        ({"sweep": {"snr_db": [1, 2], "find.ber": [0.1]}}, "sweep.find.ber: cannot be swept"),
        ({"trials": {"max": 99}}, "s.yaml:1: trials: `find` decides when to stop"),
        ({"receivers": {"ls": {"detector": "none"}}}, "find.ber: 'ber' needs a receiver with"),
        ({"metrics": ["mse_channel"]}, "find.ber: 'ber' is not among `metrics`"),
        ({"metrics": ["ber", "bre"]}, "metrics[1]: unknown metric 'bre'; did you mean 'ber'?"),
        ({"metrics": ["ber", "mse_cfo"]}, "metrics[1]: 'mse_cfo' needs an offset"),
        ({"metrics": ["ber", "live_set_accuracy"]}, "needs a receiver that reports it"),
        ({"metrics": "ber", "traces": ["mse_gain_by_symbol"]}, "traces[0]: 'mse_gain' is not"),
        ({"metrics": "ber", "plots": [{"y": "mse_gain"}]}, "plots[0].y: 'mse_gain' is not among"),
        ({"find": None, "plots": [{"y": "required_snr_db"}]}, "plots[0].y: required_snr_db needs"),
        ({"plots": [{"y": "required_snr_db", "x": "snr_db"}]}, "plots[0].x: the SNR is what"),
        ({"plots": [{"y": "required_snr_db", "best_of": "rx"}]}, "best_of[0]: 'rx' is not swept"),
        ({"plots": [{"y": "ber", "best_of": "antennas.rx"}]}, "draw required_snr_db"),
        ({"find": None, "trials": {"max": 99, "max_bler": 0.1}}, "trials.max_bler: limits the"),
        ({"plots": [{"y": "ber", "max_bler": 0.1}]}, "plots[0].max_bler: limits the choice"),
        (
            {"find": None, "trials": {"max": 99, "best_of": "snr_db", "max_bler": 0.1}},
            "trials.max_bler: needs a code",
        ),
        ({"find": None, "trials": {"max": 99, "best_of": "seed"}}, "trials.best_of[0]: 'seed' is"),
    ],
)
def test_what_cannot_be_asked_gets_one_line_before_any_work(cli, changes, message):
    write(SEARCH | changes)
    done = cli("run", "s.yaml")
    assert done.status == 2 and message in done.err and done.err.count("\n") == 1
    assert done.err.startswith("s.yaml:") and not Path("results").exists()


def test_a_search_does_not_stand_in_the_way_of_frames(cli):
    write(SEARCH | {"trials": 2, "plots": [{"y": "required_snr_db"}]})
    one = ("--set", "snr_db=9", "--set", "antennas.rx=1")
    assert cli("generate", "s.yaml", *one, "-o", "f.h5").status == 0
    assert cli("receive", "s.yaml", "f.h5", *one, "-o", "r.h5", "-j", 1).status == 0


def test_too_few_trials_for_a_target_are_warned_of():
    with pytest.warns(ofdmsim.InputWarning, match="find.bler: 8 blocks .* too few to locate 0.01"):
        scenario(CODED, {"find.bler": 0.01, "snr_db": "0:9"})


def test_no_flag_is_ignored_in_silence(cli, found):
    assert "--metric has no effect" in cli("show", "s.h5", "--at", "ber=.1", "--metric", "ber").err
    assert "x.xlsx: written as CSV" in cli("export", "s.h5", "-o", "x.xlsx").err
    assert "x.csv: written as JSON" in cli("export", "s.h5", "-o", "x.csv", "--format", "json").err
    assert "Warning" not in cli("export", "s.h5", "-o", "x.txt", "--format", "csv").err
    assert "did you mean 'ls'" in cli("show", "s.h5", "--against", "lss").err
    assert "no such sweep key" in cli("show", "s.h5", "--best-of", "snr_db").err
    ofdmsim.run(scenario(BEST), "grid.h5", jobs=1)
    assert "needs a target" in cli("show", "grid.h5", "--against", "lmmse").err


def test_a_result_without_trials_has_no_best_setting(cli):
    link = scenario(SEARCH, {"find": None, "trials": 1, "sweep.snr_db": [0]})
    ofdmsim.run(link, "empty.h5", jobs=1, shard=(1, 2))
    shown = cli("show", "empty.h5", "--best-of", "antennas.rx")
    assert shown.status == 2 and "has no metric to compare yet" in shown.err
