import numpy as np
import pytest
import scipy

from ofdmsim import InputError
from ofdmsim.results.panels import build_panel, stored_plots
from ofdmsim.results.provenance import maker_of
from ofdmsim.results.tables import headline, sheet_columns
from tests.results.playing import CODED, manifest_of, play, waterfalls
from tests.setups import scenario

SEEDS = 100


def searched(within_db=0.4, trials=4000, snrs="0:0.5:20"):
    find = {"bler": 0.1, "within_db": within_db}
    return manifest_of(find=find, trials=trials, sweep={"snr_db": snrs})


def holds(row, name, truth):
    return row[f"{name}_low"] <= truth <= row[f"{name}_high"]


@pytest.mark.verify
def test_the_crossing_and_the_gain_cover_the_truth_with_early_stopping():
    manifest, rows = searched(within_db=0.5), []
    for seed in range(SEEDS):
        rows.append(play(manifest, waterfalls(seed, 1.5)).crossing(against="rival")[0])
    least = scipy.stats.binom.ppf(1e-3, SEEDS, 0.95)
    assert sum(holds(row, "snr_db", 9.3) for row in rows) >= least
    assert sum(holds(row, "gain_db", 1.3) for row in rows) >= least
    for name in ("snr_db", "gain_db"):  # and not by being wide
        half_width = np.median([row[f"{name}_high"] - row[f"{name}_low"] for row in rows]) / 2
        assert half_width < 3.2 * np.std([row[name] for row in rows])


def test_it_takes_under_a_fifth_of_the_trials_of_a_fixed_count():
    results = play(searched(within_db=0.2), waterfalls(0, 1.5))
    for row, trials in zip(results.crossing(), results["trials"].T, strict=True):
        assert row["outcome"] == "found"
        assert max(row["snr_db"] - row["snr_db_low"], row["snr_db_high"] - row["snr_db"]) <= 0.2
        assert trials.sum() <= 0.15 * 41 * trials.max()
        assert (trials == 0).sum() > 20


def test_a_finer_grid_costs_no_more():
    trials = play(searched(snrs="0:0.05:20"), waterfalls(0, 1.5))["trials"][:, 0]
    assert trials.sum() < 7 * trials.max()


def test_a_coarse_grid_is_named_and_its_interval_still_holds():
    row = play(searched(within_db=0.2, snrs="0:2:20"), waterfalls(0, 1)).crossing()[0]
    assert row["outcome"] == "step" and holds(row, "snr_db", 9.3)


def test_with_too_few_trials_the_interval_is_wider_but_closed():
    row = play(searched(within_db=0.1, trials=100), waterfalls(0, 1.5)).crossing()[0]
    assert row["outcome"] == "max" and 0.2 < row["snr_db_high"] - row["snr_db_low"] < 4


@pytest.mark.parametrize(
    ("link", "outcome"),
    [
        ({"crossings_db": (60, 60)}, "stays above"),
        ({"crossings_db": (-30, -30)}, "stays below"),
        ({"floor": 0.45}, "floor"),
    ],
)
def test_a_curve_that_never_crosses_is_reported_soon(link, outcome):
    results = play(searched(), waterfalls(0, 1, **link))
    assert [row["outcome"] for row in results.crossing()] == [outcome] * 2
    assert np.isnan(results.crossing(against="rival")[0]["gain_db"])
    assert results["trials"][:, 0].sum() < 300


def test_the_order_of_the_snrs_does_not_matter():
    up, down = (play(searched(snrs=s), waterfalls(0, 1)) for s in ("0:0.5:20", "20:-0.5:0"))
    assert up.crossing() == down.crossing()


# ---- Several targets, and wide sweeps.

LEVELS = [0.5, 0.1, 0.01]


def several(levels=LEVELS, trials=20_000, within_db=0.4, **keys):
    find, sweep = {"bler": levels, "within_db": within_db}, {"snr_db": "0:0.5:20"}
    return manifest_of(**{"find": find, "trials": trials, "sweep": sweep} | keys)


def true_snr_db(row, spread_db):
    beyond = scipy.special.ndtri(1 - row["target"]) - scipy.special.ndtri(0.9)
    return {"ours": 9.3, "rival": 10.6}[row["receiver"]] + spread_db * beyond


def test_several_targets_share_their_trials_and_each_has_an_outcome():
    results = play(several([0.01, 0.5, 0.1, 1e-3], trials=5000), waterfalls(0, 1))
    rows = results.crossing(against="rival")
    assert [row["target"] for row in rows[::2]] == [0.5, 0.1, 0.01, 1e-3]
    for row in rows[:6]:
        assert row["outcome"] == "found"
        assert row["snr_db"] == pytest.approx(true_snr_db(row, 1), abs=0.8)  # four standard errors
    assert results.crossing(bler=0.1)[0]["snr_db"] == rows[2]["snr_db"]
    assert [row["target"] for row in results.crossing(bler=[0.1, 0.5])] == [0.1, 0.1, 0.5, 0.5]
    assert (results["trials"][:, 0] == 0).sum() > 15
    floored = play(several([0.5, 0.1]), waterfalls(0, 1, floor=0.3)).crossing()
    assert [row["outcome"] for row in floored] == ["found", "found", "floor", "floor"]


def test_targets_that_rest_on_the_same_points_all_keep_an_answer():
    manifest = several(
        [0.3, 0.25, 0.2, 0.15], within_db=0.5, receivers={"ours": {"estimator": "ls"}}
    )
    for seed in range(6):
        for row in play(manifest, waterfalls(seed, 1)).crossing():
            assert row["outcome"] == "found"
            assert max(row["snr_db"] - row["snr_db_low"], row["snr_db_high"] - row["snr_db"]) <= 0.5


@pytest.mark.verify
def test_every_target_is_covered():
    manifest = several(within_db=0.5)
    rows = [play(manifest, waterfalls(seed, 1)).crossing()[::2] for seed in range(SEEDS)]
    covered = np.sum([[holds(row, "snr_db", true_snr_db(row, 1)) for row in r] for r in rows], 0)
    print(covered)
    assert covered.min() >= scipy.stats.binom.ppf(1e-3, SEEDS, 0.95)


def test_tables_and_plots_have_the_targets():
    sweep = {"snr_db": "0:1:20", "nr.mcs": [4, 5]}
    results = play(several(within_db=1, sweep=sweep), waterfalls(0, 1))
    assert sheet_columns(headline(results))["target"][:6:2] == ["0.5", "0.1", "0.01"]
    required, curves = (build_panel(plot, {"": results}) for plot in stored_plots(results))
    assert required.x_axis == "nr.mcs" and curves.plot.level == LEVELS
    assert [curve.variant for curve in required.curves[:3]] == [f"target {v}" for v in LEVELS]


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        ([], "bler: has 0 targets"),
        ([0.1, 0.1], "lists 0.1 twice"),
        ([0.1, 2], r"bler\[1\]: should"),
    ],
)
def test_bad_targets_are_refused(levels, said):
    with pytest.raises(InputError, match=said):
        several(levels)


def test_snrs_that_a_search_does_not_visit_are_not_built():
    wide = CODED | {"sweep": {"nr.mcs": "0:1:28", "snr_db": "-10:0.1:30"}}
    loaded = scenario(wide | {"find": {"bler": 0.1}, "trials": 100})
    assert (len(loaded.points), len(loaded.built)) == (29 * 401, 29 * 2)
    settings = loaded.points[401 + 150].settings
    assert (settings.nr.mcs, settings.snr_db) == (1, 5)
    with pytest.raises(InputError, match="11629 points, and the limit is 10000"):
        scenario(wide)


def test_points_that_are_not_built_are_recorded_as_if_they_were():
    keys = {"find": {"bler": 0.1}, "trials": 100, "antennas": {"rx": 2}}
    keys["interferers"] = {"faint": {"kind": "ofdm", "sir_db": 33}}  # it counts from 13 dB on
    keys["sweep"] = {"snr_db": [30, *range(20)], "nr.mcs": [4, 5]}
    manifest, loaded = manifest_of(**keys), scenario(CODED | keys)
    assert len(loaded.built) < len(loaded.points) / 2
    assert manifest.makers[0] != manifest.makers[2]
    for settings, makers, point in zip(
        manifest.points, manifest.makers, loaded.points, strict=True
    ):
        assert settings == point.resolved()
        assert makers == {name: maker_of(point, name, {}) for name in point.names}
