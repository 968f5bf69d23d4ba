"""What docs/methods/soft_ekf.md says of the project's own receiver."""

import numpy as np
import pytest

from tests.setups import PAPER, assert_agrees, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

SOFT = PAPER | {
    "frame": {"symbols": 100, "training_symbols": 2},
    "receivers": {"soft": {"estimator": "soft_ekf"}},
}


@pytest.mark.parametrize(
    ("doppler", "phase", "limit", "bound"),
    [
        (0.1, "per_symbol", 2.5e-4, 2.5e-5),
        (0.1, "continuous", 3e-4, 2.5e-5),
        (0.2, "per_symbol", 8e-4, 5.5e-6),
        (0.2, "continuous", 8e-4, 5.5e-6),
        (0.3, "per_symbol", 2e-3, 1.6e-6),
        (0.3, "continuous", 2e-3, 1.6e-6),
    ],
)
def test_ber_at_20_db(doppler, phase, limit, bound):
    changes = {"channel.fdT": doppler, "cfo.phase": phase, "bounds": ["matched_filter"]}
    results = run(SOFT, changes | {"trials": 64 if doppler < 0.3 else 32})
    report(results, "ber", "soft")
    assert results["ber_high"][0] <= limit
    assert_agrees(report(results, "ber", "matched_filter"), bound, 0.4)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
@pytest.mark.parametrize(("tx", "rx"), [(1, 1), (2, 2), (2, 4)])
def test_never_worse_than_the_papers_receiver(tx, rx, modulation):
    levels, trials = [0, 10, 20, 27, 40], 16 if tx == 1 else 6
    changes = {"antennas": {"tx": tx, "rx": rx}, "ofdm.modulation": modulation, "trials": trials}
    changes |= {"receivers.paper": {"estimator": "bem_ekf"}, "frame.symbols": 60 // tx}
    results = run(SOFT, changes | {"ebn0_db": levels})
    print(np.array2string(results["ber"].T, formatter={"float": "{:.1e}".format}))
    errors = np.array([results.trial("bit_errors", trial) for trial in range(trials)])
    excess = errors[..., 0] - errors[..., 1]  # paired: both saw the same frames
    assert (excess.mean(axis=0) <= 2 * excess.std(axis=0, ddof=1) / np.sqrt(trials)).all()


@pytest.mark.parametrize("phase", ["per_symbol", "continuous"])
def test_no_frame_in_200_is_lost(phase):
    """At each Eb/N0, 200 different frames: 20 at each of ten offsets."""
    worst = np.zeros(5)
    for seed, offset in enumerate(np.linspace(-0.45, 0.45, 10)):
        changes = {"cfo": {"value": offset, "phase": phase}, "seed": seed, "frame.symbols": 12}
        results = run(SOFT, changes | {"trials": 20, "ebn0_db": [15, 20, 30, 40, 50]})
        worst = np.max([worst, *(results.trial("ber", trial)[:, 0] for trial in range(20))], axis=0)
    print("the worst frame's BER at 15, 20, 30, 40, 50 dB:", worst)
    assert worst.max() < 0.03
