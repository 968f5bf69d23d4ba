"""Every kind of interval covers where errors are rare and bursty, and is tight where not."""

import numpy as np
import pytest
import scipy

from ofdmsim.receiver.records import Trace
from ofdmsim.results.answers import crossings
from ofdmsim.results.intervals import interval_of, summarise
from ofdmsim.results.metrics import block_scores, efficiency_scores
from ofdmsim.results.stopping import run_to_precision
from ofdmsim.results.trials import Averages, TrialTable
from ofdmsim.scenario.schema import TrialsSection
from tests.results.bursts import assert_covers, error_rates, fades, rayleigh_ber
from tests.results.playing import manifest_of, play_scores
from tests.setups import generator, run

REPEATS = 400


def check(name, values, truth):
    interval = summarise(name, values)
    assert_covers(interval.low, interval.high, truth)
    return interval


@pytest.mark.parametrize("trials", [1, 2, 4, 16, 64])
@pytest.mark.parametrize("fdT", [1e-4, 1e-2, 0.1])
def test_the_ber_in_flat_fading(fdT, trials):
    random = generator()
    powers = fades(random, (trials, REPEATS), fdT)
    for ebn0_db in (0, 10, 20, 30):
        check("ber", error_rates(random, powers, ebn0_db).mean(axis=-1), rayleigh_ber(ebn0_db))


def test_a_link_in_slow_fading_whose_trials_mostly_have_no_errors():
    link = {
        "ebn0_db": 30,
        "metrics": ["ber"],
        "ofdm": {"subcarriers": 16, "cyclic_prefix": 0},
        "frame": {"symbols": 10},
        "channel": {"fdT": 0.001},
        "receivers": {"perfect": {"detector": "lmmse"}},
    }
    results = run(link, {"sweep.seed": "1:40"})
    assert (results["ber"] == 0).sum() > 20
    assert_covers(results["ber_low"], results["ber_high"], rayleigh_ber(30))


@pytest.mark.parametrize("name", ["ber_by_symbol", "ber_by_user", "papr_ccdf"])
def test_each_place_of_a_trace(name):
    random, levels_db = generator(), np.array([5, 15, 25, 35])
    values = error_rates(random, fades(random, (32, REPEATS), 0.05, 4), levels_db)
    values[8:, :, 1] = np.nan
    interval = summarise(name, values)
    for place, level_db in enumerate(levels_db):
        assert_covers(interval.low[:, place], interval.high[:, place], rayleigh_ber(level_db))
        alone = summarise(name, values[: 8 if place == 1 else None, 0, place])
        assert (alone.low, alone.high) == pytest.approx(
            (interval.low[0, place], interval.high[0, place])
        )


@pytest.mark.parametrize("trials", [4, 64])
@pytest.mark.parametrize("accuracy", [0.002, 0.6, 0.998])
def test_an_accuracy_that_fails_or_succeeds_in_bursts(accuracy, trials):
    random = generator()
    chances = random.beta(accuracy, 1 - accuracy, (trials, REPEATS))
    check("live_set_accuracy", random.binomial(50, chances) / 50, accuracy)


@pytest.mark.parametrize(("trials", "errors"), [(16, 1000), (64, 100), (256, 10), (4096, 0.3)])
def test_errors_that_do_not_come_in_bursts_get_tight_limits(trials, errors):
    counts = generator().poisson(errors, (trials, REPEATS))
    interval = check("ber", counts / 1e5, errors / 1e5)
    of_independent_bits = 2 * 1.96 * np.sqrt(errors / trials) / 1e5
    assert np.median(interval.high - interval.low) < 1.5 * of_independent_bits


def in_fades(random, shape):
    """An error that grows as 1 / power, until the estimate is no better than a guess."""
    return np.minimum(random.chisquare(1, shape) / random.exponential(1, shape) / 1e3, 1)


TAILS = {
    "squared error": lambda random, shape: random.chisquare(1, shape),
    "steady": lambda random, shape: random.gamma(50, 1, shape),
    "log-normal": lambda random, shape: random.lognormal(0, 2, shape),
    "in fades": in_fades,
}


@pytest.mark.parametrize("trials", [2, 4, 16, 256])
@pytest.mark.parametrize("tail", TAILS)
def test_an_mse_with_a_tail(tail, trials):
    truth = TAILS[tail](generator(1), 10**6).mean()
    interval = check("mse_cfo", TAILS[tail](generator(), (trials, REPEATS)), truth)
    if tail == "steady" and trials >= 16:
        assert np.median(interval.high - interval.low) < 2 * 3.92 * np.sqrt(50 / trials)


@pytest.mark.xfail(strict=True, reason="a few trials of this law often look tame")
def test_an_mse_whose_mean_barely_exists():
    check("mse_cfo", 1 + generator().pareto(1.2, (16, 10 * REPEATS)), 6)


UNSEEN = pytest.mark.xfail(strict=True, reason="most runs hold no sign that lock can be lost")


@pytest.mark.parametrize("trials", [pytest.param(16, marks=UNSEEN), 200, 2000])
def test_a_tracker_that_loses_lock_in_one_trial_of_fifty(trials):
    random, shape = generator(), (trials, REPEATS)
    lost = random.random(shape) < 0.02
    values = np.where(lost, random.random(shape) ** 2, random.gamma(10, 1e-6, shape))
    check("mse_cfo", values, 0.02 / 3 + 0.98e-5)


@pytest.mark.parametrize("trials", [4, 32, 256])
@pytest.mark.parametrize(("alone", "together"), [(0, 0.003), (0.01, 0.02), (0.2, 0.01)])
def test_block_metrics_when_a_rare_fade_takes_every_user(alone, together, trials):
    """Blocks that fail alone pass at their second transmission. Those in the fade never do."""
    random, peaks, found = generator(), np.array([1.0, 2, 3, 4]), []
    first, cost = 1 - (1 - alone) * (1 - together), (1 - together) * (1 + alone) + 4 * together
    truths = {"bler": first, "residual_bler": together, "throughput": (1 - together) / cost}
    truths |= {"spectral_efficiency": 2.5 * truths["throughput"], "bler_by_user": first}
    truths |= {"throughput_by_user": truths["throughput"]}
    for _ in range(REPEATS):
        faded = np.repeat(random.random((trials, 1)) < together, 4, axis=1)
        sent = np.where(faded, 4, 1 + (random.random((trials, 4)) < alone))
        scores = block_scores(sent == 1, ~faded, sent, 4)
        scores |= efficiency_scores(scores, peaks, np.full(4, 0.25))
        found.append({name: interval_of(name, scores) for name in truths})
    for name, truth in truths.items():
        low, high = np.array(
            [(np.ravel(f[name].low)[0], np.ravel(f[name].high)[0]) for f in found]
        ).T
        assert_covers(low, high, truth)


@pytest.mark.parametrize(("fdT", "ebn0_db"), [(1e-4, 0), (1e-4, 10), (0.01, 15), (0.1, 10)])
def test_the_ber_where_a_stopping_rule_ends(fdT, ebn0_db):
    random, rule, last = generator(), TrialsSection(min=4, max=400, precision=0.5), []
    for _ in range(100):
        rates = error_rates(random, fades(random, (rule.max,), fdT, 20), ebn0_db).mean(axis=-1)
        rows, looks = TrialTable.of(range(rule.max), {"ber": Trace(rates, {})}), []

        def look(points, stop, start=0, rows=rows, looks=looks):
            looks.append(rows[start:stop].figure("ber"))
            return looks[-1:]

        last.append((run_to_precision(look, rule) == {0: "precision"}, *looks[-1]))
    stopped, _, low, high = np.array(last).T
    assert stopped.mean() > 0.8
    assert_covers(low, high, rayleigh_ber(ebn0_db))


def assert_crossing_and_gain_cover(rows, target):
    """Of a receiver with the channel known, over one that loses 2 dB."""
    truth = scipy.optimize.brentq(lambda db: rayleigh_ber(db) - target, 0, 40)
    for name, value in (("snr_db", truth), ("gain_db", 2)):
        limits = np.array([(row[f"{name}_low"], row[f"{name}_high"]) for row in rows])
        assert_covers(*limits[~np.isnan(limits[:, 0])].T, value)


@pytest.mark.parametrize("trials", [4, 16, 128])
@pytest.mark.parametrize("fdT", [1e-4, 0.01, 0.1])
def test_a_crossing_and_a_gain_on_a_grid(fdT, trials):
    random, grid, rows = generator(), np.arange(0, 36, 3), []
    manifest = manifest_of(trials=trials, metrics=["ber"], sweep={"snr_db": grid.tolist()})
    for _ in range(60):
        powers = fades(random, (trials,), fdT, 20)
        rates = (error_rates(random, powers, db - loss) for db in grid for loss in (0, 2))
        cells = [TrialTable.of(range(trials), {"ber": Trace(r.mean(axis=1), {})}) for r in rates]
        results = Averages(manifest, tuple(cells), ("trials",) * len(cells), {}, {})
        rows.append(crossings(results, ("ber", 0.01)).against("rival").rows()[0])
    assert_crossing_and_gain_cover(rows, 0.01)
    if (fdT, trials) == (0.1, 128):  # though the last points have hardly an error
        assert np.median([row["snr_db_high"] - row["snr_db_low"] for row in rows]) < 3


@pytest.mark.parametrize("fdT", [pytest.param(1e-4, marks=pytest.mark.verify), 0.1])
def test_a_required_snr_and_a_gain_where_a_search_ends(fdT):
    find = {"ber": 0.02, "within_db": 2}
    manifest = manifest_of(find=find, trials=600, metrics=["ber"], sweep={"snr_db": "0:2:30"})
    random, rows = generator(), []
    for _ in range(40):
        powers = fades(random, (600,), fdT, 20)

        def scores(settings, label, trials, powers=powers):
            snr_db = settings["snr_db"] - 2 * (label == "rival")
            return {"ber": Trace(error_rates(random, powers[trials], snr_db).mean(axis=1), {})}

        rows.append(play_scores(manifest, scores).crossing(against="rival")[0])
    assert_crossing_and_gain_cover(rows, 0.02)
    assert np.mean([row["outcome"] == "found" for row in rows]) > 0.7
