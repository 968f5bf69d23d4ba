"""The BER's limits on simulated flat Rayleigh fading, whose BER is known."""

import numpy as np
import pytest

from ofdmsim.results.intervals import summarise
from tests.results.bursts import rayleigh_ber
from tests.setups import run

pytestmark = pytest.mark.verify

RUNS, TRIALS = 200, (4, 16, 64, 256)
# The prefix takes 99% of a symbol, so that the ICI stays 25 dB below the noise at any fdT here.
LINK = {
    "trials": RUNS * max(TRIALS),
    "metrics": ["ber"],
    "ofdm": {"subcarriers": 16, "cyclic_prefix": 1584},
    "frame": {"symbols": 50, "pilots": 0},
    "receivers": {"perfect": {"detector": "lmmse"}},
    "sweep": {"ebn0_db": [10, 20, 30]},
}


@pytest.mark.parametrize("fdT", [1e-4, 1e-3, 1e-2, 0.1])
def test_the_limits_cover_in_93_of_100_runs(fdT):
    """Trials are independent, so disjoint sets of them are as good as runs on different seeds."""
    results, covered = run(LINK, {"channel.fdT": fdT}), []
    for ebn0_db, rows in zip(results.axes["ebn0_db"], results._cells, strict=True):
        truth, pool = rayleigh_ber(ebn0_db), rows.scores["ber"].values
        assert abs(pool.mean() - truth) < 4.5 * pool.std() / len(pool) ** 0.5
        line = f"fdT {fdT:g}, {ebn0_db} dB"
        for trials in TRIALS:
            limits = summarise("ber", pool.reshape(RUNS, -1)[:, :trials].T)
            covered.append(np.sum((limits.low <= truth) & (truth <= limits.high)))
            low, high = np.median(limits.low) / truth, np.median(limits.high) / truth
            line += f" | {trials} trials: {covered[-1]}, {low:.2g} to {high:.3g}"
        print(line)
        if fdT == 0.1 and ebn0_db == 10:  # errors in every trial
            assert high - low < 0.2
    assert min(covered) >= 0.93 * RUNS
