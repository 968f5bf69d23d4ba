"""What docs/methods/soft_ekf.md says of the project's own receiver."""

import numpy as np
import pytest
import scipy

from tests.setups import PAPER, assert_agrees, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

TIES_THAT_FAIL = 5e-4  # with one antenna and QPSK, the two receivers can tie
SOFT = PAPER | {
    "frame": {"symbols": 100, "training_symbols": 2},
    "receivers": {"soft": {"estimator": "soft_ekf"}},
}


@pytest.mark.parametrize("phase", ["per_symbol", "continuous"])
@pytest.mark.parametrize(("doppler", "bound"), [(0.1, 2.5e-5), (0.2, 5.5e-6), (0.3, 1.6e-6)])
def test_ber_at_20_db(doppler, phase, bound):
    changes = {"channel.fdT": doppler, "cfo.phase": phase, "bounds": ["matched_filter"]}
    results = run(SOFT, changes | {"trials": 64 if doppler < 0.3 else 32})
    assert report(results, "ber", "soft")[0] < 1e-4
    assert_agrees(report(results, "ber", "matched_filter"), bound, 0.4)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
@pytest.mark.parametrize(("tx", "rx"), [(1, 1), (2, 2), (2, 4)])
def test_never_worse_than_the_papers_receiver(tx, rx, modulation):
    levels, trials = [0, 10, 20, 27, 40], 64 if tx == 1 else 24
    changes = {"antennas": {"tx": tx, "rx": rx}, "ofdm.modulation": modulation, "trials": trials}
    changes |= {"receivers.paper": {"estimator": "bem_ekf"}, "frame.symbols": 60 // tx}
    results = run(SOFT, changes | {"ebn0_db": levels})
    print(np.array2string(results["ber"].T, formatter={"float": "{:.1e}".format}))
    errors = np.array([results.trial("bit_errors", trial) for trial in range(trials)])
    excess = errors[..., 0] - errors[..., 1]  # paired: both saw the same frames
    allowed = scipy.stats.t.isf(TIES_THAT_FAIL, trials - 1) / np.sqrt(trials)
    assert (excess.mean(axis=0) <= allowed * excess.std(axis=0, ddof=1)).all()
    assert excess.sum() < 0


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


def paired(results, metric):
    """(trial, point, receiver)"""
    trials = range(int(results["trials"].max()))
    print(metric, np.array2string(results[metric].T, formatter={"float": "{:.2e}".format}))
    return np.array([results.trial(metric, trial) for trial in trials])


def assert_no_worse(ours, rival):
    excess = ours - rival
    assert (excess.mean(axis=0) <= 3 * excess.std(axis=0, ddof=1) / np.sqrt(len(excess))).all()


PILOTS = {"soft_ekf": {}, "kalman": {}, "lmmse": {}}


def test_few_pilots_hold_the_lock_through_long_frames():
    frame = {"symbols": 120, "training_symbols": 1, "pilots": 4}
    scenario = {"trials": 24, "ofdm": {"subcarriers": 72}, "frame": frame, "receivers": PILOTS}
    results = run(scenario | {"channel": {"fdT": 0.012}, "sweep": {"snr_db": [-1, 4, 11]}})
    for metric in ("ber", "mse_channel"):
        values = paired(results, metric)
        assert_no_worse(values[..., 0], values[..., 1])


def test_a_steady_gain_is_known_better_than_from_a_window_of_pilots():
    scenario = {"trials": 16, "ofdm": {"modulation": "16qam"}, "channel": {"fading": "none"}}
    scenario |= {"frame": {"symbols": 240, "pilot_spacing": 10}, "receivers": PILOTS}
    values = paired(run(scenario | {"sweep": {"snr_db": [-2, 3, 8]}}), "mse_channel")
    assert_no_worse(values[..., 0], values[..., 1])
    assert (values[..., 0].mean(axis=0) < values[..., 2].mean(axis=0)).all()


def test_four_streams_with_few_pilots_start_without_errors():
    scenario = {"trials": 16, "snr_db": 45, "antennas": {"tx": 4, "rx": 2}, "cfo": {"value": 0.02}}
    scenario |= {"users": {"subcarriers": 84, "assignment": "contiguous"}}
    scenario |= {"frame": {"symbols": 12, "pilot_spacing": 7}}
    results = run(scenario | {"channel": {"profile": "eva", "fdT": 0.006}})
    assert report(results, "ber")[0] < 1e-4
