import numpy as np
import pytest
import scipy

from ofdmsim.results.answers import means
from tests.results.playing import luck, manifest_of, play, waterfalls

RACE = {"min": 8, "max": 128, "precision": 0.01, "metric": "spectral_efficiency", "best_of": "seed"}
REPEATS = 100


def alternatives(trials, count=10):
    return manifest_of(snr_db=0, trials=trials, sweep={"seed": range(count)}, receivers={"ls": {}})


def attained(manifest, chances, repeat):
    """Each seed stands for a setting, whose blocks arrive with its own chance."""

    def passes(settings, label, trials):
        return (
            scipy.special.ndtr(luck(repeat, settings["seed"])[trials]) < chances[settings["seed"]]
        )

    results = play(manifest, passes)
    return results, means(results, "spectral_efficiency").best_of(["seed"]).rows()[0]


@pytest.mark.parametrize("trials", [64, RACE], ids=["grid", "race"])
def test_identical_alternatives_show_no_gain(trials):
    manifest = alternatives(trials)
    runs = [attained(manifest, [0.7] * 10, repeat) for repeat in range(REPEATS)]
    names = [f"spectral_efficiency{end}" for end in ("", "_low", "_high")]
    value, low, high = np.array([[row[name] for name in names] for _, row in runs]).T
    error = value.std() / REPEATS**0.5
    assert abs(value.mean() - 0.7) < 3.5 * error
    assert np.sum((low <= 0.7) & (high >= 0.7)) >= scipy.stats.binom.ppf(1e-3, REPEATS, 0.95)
    assert np.mean([results["spectral_efficiency"].max() for results, _ in runs]) > 0.7 + 4 * error


@pytest.mark.parametrize("trials", [64, RACE], ids=["grid", "race"])
def test_a_clear_winner_is_named(trials):
    _, row = attained(alternatives(trials), [0.1, 0.3, 0.98] + [0.2] * 7, 0)
    assert row["seed"] == 2 and row["spectral_efficiency"] > 0.85


def test_a_race_halves_its_field():
    results, _ = attained(alternatives(RACE, 16), [0.5] * 16, 0)
    assert sorted(results["trials"].ravel()) == [8] * 8 + [16] * 4 + [32] * 3 + [128]
    assert (results["stop_reason"] == "beaten").sum() == 15


@pytest.mark.verify
def test_the_least_of_equal_required_snrs_is_not_lower():
    sweep = {"snr_db": "5:14", "seed": range(6)}
    manifest = manifest_of(
        find={"bler": 0.1, "within_db": 0.8},
        trials=400,
        sweep=sweep,
        receivers={"ours": {"estimator": "ls"}},
    )
    chosen, least = [], []
    for repeat in range(30):
        results = play(
            manifest, lambda s, *rest, r=repeat: waterfalls(10 * r + s["seed"], 2)(s, *rest)
        )
        each = [row["snr_db"] for row in results.crossing()]
        chosen.append(results.crossing(best_of="seed")[0]["snr_db"] - np.mean(each))
        least.append(min(each) - np.mean(each))
    error = np.std(chosen) / len(chosen) ** 0.5
    assert abs(np.mean(chosen)) < 3.5 * error < -np.mean(least)
