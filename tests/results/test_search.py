import numpy as np
import pytest
import scipy

from tests.results.playing import manifest_of, play, waterfalls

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
