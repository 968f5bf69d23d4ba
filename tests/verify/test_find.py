"""`find` and `--against` on a link whose answers are known."""

import numpy as np
import pytest
import scipy

from tests.setups import run

pytestmark = pytest.mark.verify

SEEDS, PILOTS, TARGET = 200, 2, 0.03
# BPSK in flat Rayleigh fading that is new in each symbol.
LINK = {
    "trials": 4000,
    "find": {"ber": TARGET, "within_db": 1},
    "metrics": ["ber"],
    "ofdm": {"subcarriers": 8, "cyclic_prefix": 0, "modulation": "bpsk"},
    "frame": {"symbols": 16, "pilots": PILOTS},
    "channel": {"fading": "gauss_markov", "memory": 0},
    "receivers": {"perfect": {"detector": "ml"}, "ls": {}},
    "sweep": {"snr_db": "0:0.5:20"},
}


def required_snr_db(pilots):
    """The BER is (1 - rho) / 2, rho being the correlation of a datum with the channel estimate."""

    def excess(snr_db):
        noise = 10 ** (-snr_db / 10)
        return (1 - ((1 + noise) * (1 + noise / pilots)) ** -0.5) / 2 - TARGET

    return scipy.optimize.brentq(excess, 0, 20)


def test_its_intervals_cover_the_truth_early_stopping_included():
    truth = {"snr_db": required_snr_db(np.inf)}
    truth["gain_db"] = required_snr_db(PILOTS) - truth["snr_db"]
    rows = [run(LINK, {"seed": seed}).crossing(against="ls")[0] for seed in range(2, SEEDS + 2)]
    for name, value in truth.items():
        covered = sum(row[f"{name}_low"] <= value <= row[f"{name}_high"] for row in rows)
        half_width = np.median([row[f"{name}_high"] - row[f"{name}_low"] for row in rows]) / 2
        spread = np.std([row[name] for row in rows])
        print(f"{name} {value:.2f}: {covered} of {SEEDS}, +- {half_width:.2f}, spread {spread:.2f}")
        assert covered >= scipy.stats.binom.ppf(1e-3, SEEDS, 0.95) and half_width < 3.2 * spread


def test_it_needs_at_most_a_fifth_of_the_trials_of_a_fixed_count():
    def reach(row):
        return max(row["snr_db"] - row["snr_db_low"], row["snr_db_high"] - row["snr_db"])

    alone = {"receivers": {"ls": {}}, "find.within_db": 0.2}
    searched = run(LINK, alone)
    count = int(searched["trials"].max())
    grid = run(LINK, alone | {"find": None, "trials": count})
    (ours,), (fixed,) = searched.crossing(), grid.crossing(ber=TARGET)
    share = searched["trials"].sum() / grid["trials"].sum()
    print(f"{share:.1%} of the trials for +- {reach(ours):.3f} dB, against {reach(fixed):.3f}")
    assert reach(ours) <= min(0.2, 1.05 * reach(fixed)) and share <= 0.2
