"""Screened runs on made-up receivers, whose error rates are known."""

import numpy as np
import pytest
import scipy

from tests.results.fades import (
    Fades,
    assert_right,
    blocks,
    limits,
    screened,
    snr_for,
)
from tests.results.playing import manifest_of, play


@pytest.mark.parametrize(("metric", "level", "antennas"), [("bler", 1e-3, 2), ("ber", 1e-3, 1)])
def test_there_is_no_bias_and_the_interval_covers(metric, level, antennas):
    snr_db = snr_for(metric, level, antennas)
    runs = [screened(seed, Fades(seed, antennas), metric, snr_db, 0.3) for seed in range(24)]
    assert_right([limits(one, metric) for one in runs], level)
    assert max(one["trials"].item() for one in runs) < 3000  # plain blocks would take 43,000


@pytest.mark.parametrize("ranking", ["useless", "reversed"])
def test_a_poor_ranking_only_costs_time(ranking):
    rows = []
    for seed in range(24):
        fades = Fades(seed, 1)
        ranks = Fades(seed + 100, 1) if ranking == "useless" else lambda trials, f=fades: -f(trials)
        rows.append(
            limits(screened(seed, fades, "bler", snr_for("bler", 0.05, 1), 0.3, ranks), "bler")
        )
    assert_right(rows, 0.05)


def test_a_floor_that_is_not_met_lies_within_the_stated_one():
    results = screened(0, Fades(0, 4), "bler", snr_for("bler", 1e-4, 4), floor=1e-6)
    assert results["bler_high"] < 2e-4 < results["bler_floor_high"] < 0.02


def test_the_stated_floor_is_the_limit_for_the_trials_on_good_channels():
    rows = (results := screened(0, Fades(0, 2), "bler", snr_for("bler", 1e-3, 2)))._cells[0]
    lost, stratum = rows.scores["bler"].values > 0, rows.scores["stratum"].values
    clean = (stratum < stratum[lost].min()).sum()
    assert results["bler_floor_high"] == pytest.approx(1 - 0.025 ** (1 / clean))


@pytest.mark.verify
def test_a_gain_is_paired_and_weighted():
    rule, rows = {"screen": True, "max": 2**22}, []
    manifest = manifest_of(
        trials=rule, find={"bler": 0.01, "within_db": 0.6}, sweep={"snr_db": "0:1:20"}
    )
    for seed in range(12):
        fades = Fades(seed, 2)
        rows.append(play(manifest, blocks(seed, fades), fades).crossing(against="rival")[0])
    for name, truth in ("snr_db", snr_for("bler", 0.01, 2)), ("gain_db", 1.0):
        covered = sum(row[f"{name}_low"] <= truth <= row[f"{name}_high"] for row in rows)
        assert covered >= scipy.stats.binom.ppf(1e-4, len(rows), 0.95)
    assert np.mean([row["gain_db"] for row in rows]) == pytest.approx(1, abs=0.25)
