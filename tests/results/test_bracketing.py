"""Only a crossing that the trials bracket is `found`."""

import math

import numpy as np
import pytest
import scipy

from ofdmsim.results.result_file import save_results
from tests.results.bursts import assert_covers
from tests.results.playing import manifest_of, play, waterfalls

SPREAD_DB = 0.3


def required_snr_db(bler):
    return 9.3 + SPREAD_DB * (scipy.special.ndtri(1 - bler) - scipy.special.ndtri(0.9))


def searched(seed):
    find, sweep = {"bler": 0.1, "within_db": 0.2}, {"snr_db": "-10:0.25:24"}
    return play(manifest_of(find=find, trials=200, sweep=sweep), waterfalls(seed, SPREAD_DB))


@pytest.mark.verify
def test_another_target_than_the_one_searched_for_is_right_or_not_given():
    runs = [searched(seed) for seed in range(20)]
    for bler in (0.001, 0.01, 0.12, 0.5, 0.99):
        rows = [results.crossing(bler=bler)[0] for results in runs]
        assert {row["outcome"] for row in rows} <= {"found", "not bracketed"}
        assert not any(abs(row["snr_db"] - required_snr_db(bler)) > 0.5 for row in rows)
        found = [(r["snr_db_low"], r["snr_db_high"]) for r in rows if r["outcome"] == "found"]
        assert np.isfinite(found).all() and (bler != 0.12 or len(found) > 10)
        if found:
            assert_covers(*np.array(found).T, required_snr_db(bler))


def test_show_and_export_say_so(cli, tmp_path):
    save_results(searched(0), tmp_path / "a.h5")
    for command in ("show", "export"):
        said = cli(command, tmp_path / "a.h5", "--at", "bler=0.001", "--against", "rival").out
        assert said.count("not bracketed") == 2 and "found" not in said and "9." not in said


@pytest.mark.parametrize(
    ("trials", "snrs", "bler", "outcome", "has_value"),
    [
        (2000, "0:20", 0.1, "found", True),
        (16, "0:20", 0.001, "not bracketed", False),  # no errors, in too few trials
        (16, "15:20", 0.001, "not bracketed", False),
        (2000, "15:20", 0.01, "stays below", False),
        (16, "0:5", 0.1, "stays above", False),
    ],
)
def test_on_a_full_grid(trials, snrs, bler, outcome, has_value):
    results = play(manifest_of(trials=trials, sweep={"snr_db": snrs}), waterfalls(0, 1))
    row = results.crossing(bler=bler)[0]
    assert (row["outcome"], math.isfinite(row["snr_db"])) == (outcome, has_value)


def test_a_crossing_with_an_open_limit_keeps_its_value():
    manifest = manifest_of(trials=20, sweep={"snr_db": [0, 1]})
    results = play(manifest, lambda settings, _, trials: trials >= (10, 1)[int(settings["snr_db"])])
    row = results.crossing(bler=0.1)[0]
    assert row["outcome"] == "not bracketed" and row["snr_db_high"] == math.inf
    assert row["snr_db"] == pytest.approx(math.log10(5))


@pytest.mark.parametrize("snrs", ["0:3:20", "1:3:20", "2:3:20"])
def test_the_limits_on_a_coarse_grid_cover_the_bending_between_its_points(snrs):
    results = play(manifest_of(trials=20_000, sweep={"snr_db": snrs}), waterfalls(0, 1.5))
    row = results.crossing(bler=0.1)[0]
    reach = 0.05  # beyond the limits: more than two standard errors, so that no seed fails
    assert row["outcome"] == "found"
    assert row["snr_db_low"] - reach < 9.3 < row["snr_db_high"] + reach
