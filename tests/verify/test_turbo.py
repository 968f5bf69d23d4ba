"""What docs/methods/turbo.md says of `turbo`, beside its rivals on the same slots."""

import numpy as np
import pytest

from tests.setups import generator, run
from tests.verify.reporting import report

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

SLOT = {
    "nr": {
        "spacing_khz": 15,
        "prbs": 25,
        "layers": 2,
        "mcs": 16,
        "dmrs": {"additional_position": 2},
    },
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05},
    "cfo": {"value": 0.1},
}
LEVEL, STEP_DB, RESAMPLINGS = 0.1, 0.5, 400


def crossings(receiver, changes, start_db, trials):
    """The SNR for a BLER of 0.1, then the same for resampled trials; all receivers share those.

    It walks from `start_db` until the BLER is well on either side.
    """

    def lost(snr_db):
        results = run(
            SLOT, changes | {"receivers": {"it": receiver}, "snr_db": snr_db, "trials": trials}
        )
        return np.array([results.trial("bler", trial).item() for trial in range(trials)])

    curve = {start_db: lost(start_db)}
    while curve[min(curve)].mean() < 1.5 * LEVEL:
        curve[min(curve) - STEP_DB] = lost(min(curve) - STEP_DB)
    while curve[max(curve)].mean() > LEVEL / 1.5:
        assert max(curve) < start_db + 5, f"{receiver} has a floor"
        curve[max(curve) + STEP_DB] = lost(max(curve) + STEP_DB)
    picks = np.vstack([np.arange(trials), generator().integers(trials, size=(RESAMPLINGS, trials))])
    snrs = sorted(curve, reverse=True)
    blers = np.maximum.accumulate([curve[snr][picks].mean(axis=1) for snr in snrs]).T
    return np.array(
        [np.interp(np.log(LEVEL), np.log(np.maximum(b, 0.5 / trials)), snrs) for b in blers]
    )


def assert_at_most(what, values, limit):
    """Not beyond the limit by more than chance allows."""
    print(f"{what}: {values[0]:.2f} +- {1.96 * values.std():.2f} dB")
    assert values.std() < 0.35, "too few trials to tell"
    assert values[0] <= limit + 3 * values.std()


@pytest.mark.parametrize(
    ("doppler", "gap_db", "most_db"),
    [(0.05, 0.5, 14.9), (0.1, 0.5, 14.9), (0.15, 0.5, 14.9), (0.2, 1.25, 16), (0.3, 2.25, 16)],
)
def test_it_is_close_to_perfect_knowledge_at_any_speed(doppler, gap_db, most_db):
    changes = {"channel.fdT": doppler}
    ours = crossings({"estimator": "turbo"}, changes, 14.0 + (doppler > 0.25), 120)
    best = crossings({"estimator": "perfect"}, changes, 13.5, 120)
    assert_at_most(f"fdT {doppler}, perfect", best, most_db)
    assert_at_most(f"fdT {doppler}, turbo", ours, most_db)
    assert_at_most(f"fdT {doppler}, gap", ours - best, gap_db)


@pytest.mark.parametrize(("doppler", "snr_db"), [(0.1, 20), (0.2, 18), (0.2, 30)])
def test_it_has_no_floor(doppler, snr_db):
    results = run(SLOT, {"channel.fdT": doppler, "snr_db": snr_db, "trials": 200})
    report(results, "bler")
    assert results["bler_low"].item() < 0.01 and results["bler_high"].item() < 0.06


@pytest.mark.parametrize(
    ("name", "changes", "start_db", "trials"),
    [
        ("QPSK at rate 0.19", {"nr.layers": 1, "nr.mcs": 2}, -5.0, 200),
        ("256-QAM", {"nr.layers": 1, "nr.mcs": 20, "nr.mcs_table": 2}, 18.0, 120),
        ("four layers", {"nr.layers": 4, "antennas.rx": 4}, 14.0, 60),
    ],
)
def test_it_is_within_a_decibel_far_from_home(name, changes, start_db, trials):
    ours, best = (
        crossings({"estimator": e}, changes, start_db, trials) for e in ("turbo", "perfect")
    )
    print(f"{name}: turbo at {ours[0]:.2f} dB")
    assert_at_most(f"{name}, gap", ours - best, 1)


def test_with_four_prbs_it_beats_lmmse_told_the_truth():
    ours = crossings({"estimator": "turbo"}, {"nr.prbs": 4}, 15.5, 200)
    rival = crossings(
        {"estimator": "lmmse", "detector": "ml"}, {"nr.prbs": 4, "cfo": None}, 17.5, 200
    )
    print(f"4 PRBs: turbo at {ours[0]:.2f} dB")
    assert_at_most("4 PRBs, turbo less lmmse + ml", ours - rival, -1)


@pytest.mark.parametrize(("doppler", "reference_db"), [(0.02, 16.0), (0.05, 16.4)])
def test_the_baseline_is_as_good_as_wiener_filtering_with_the_exact_posterior(
    doppler, reference_db
):
    rival = crossings(
        {"estimator": "lmmse", "detector": "ml"}, {"channel.fdT": doppler, "cfo": None}, 16.0, 400
    )
    assert_at_most(f"lmmse + ml at fdT {doppler}", rival, reference_db + 0.5)


def test_a_window_that_is_early_costs_it_nothing():
    """The longest path ends 16 samples before the prefix does."""
    early, exact = (
        crossings(
            {"estimator": "turbo"},
            {"channel.timing_offset_samples": late, "channel.fdT": 0.02},
            14.5,
            120,
        )
        for late in (-15, None)
    )
    assert_at_most("15 samples early, cost", early - exact, 0.3)


def test_with_the_same_detector_perfect_knowledge_is_the_lower_curve():
    link = {
        "trials": 64,
        "ebn0_db": 12,
        "antennas": {"tx": 2, "rx": 2},
        "frame": {"symbols": 20, "training_symbols": 2},
        "channel": {"profile": "eva", "fdT": 0.05},
        "cfo": {"value": 0.1},
        "receivers": {
            "same": {"estimator": "perfect", "detector": "soft_ic"},
            "soft_ekf": {},
            "perfect": {},
        },
    }
    results = run(link)
    same, ours, weaker = np.array([results.trial("ber", trial) for trial in range(64)]).T
    for gap in (ours - same, weaker - ours):
        assert gap.mean() > 0
