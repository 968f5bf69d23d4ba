"""Reference figures from an independent prototype, and the claims of the random-set paper.

SNRs here are the paper's, 1 / noise variance; `snr_db` is 3.01 dB more.
"""

import numpy as np
import pytest

from tests.random_sets import (
    DRIFTING,
    LIFETIMES,
    MIMO,
    MISO,
    estimating,
    rbpf,
    snr_db,
    uniform_profile,
)
from tests.setups import assert_agrees, figure, frames, point, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

TRIALS = 32
SNRS = {"mimo": [0, 10, 15, 20, 30], "miso": [10, 20, 30]}
DETECTING = {
    "ls": {"estimator": "ls"},
    "naive": {"estimator": "kalman", "naive": True},
    "matched": {"estimator": "kalman"},
    "one_change": rbpf(proposal="one_change"),
    "gmap3": rbpf(proposal="optimal"),
    "perfect": {"estimator": "perfect", "detector": "ml"},
}
OTHERS = estimating(
    gmap1=rbpf(readout="gmap1"),
    gmap2=rbpf(readout="gmap2"),
    mean=rbpf(readout="mean"),
    per_tap="per_tap",
    genie="genie_kalman",
)["receivers"]

MSE_COLUMNS = [("mimo", snr) for snr in (0, 10, 20, 30)] + [("miso", snr) for snr in SNRS["miso"]]
MSE_DB = {
    "ls": [-3.0, -13.0, -23.0, -33.0, -13.0, -23.0, -33.0],
    "naive": [-7.2, -12.4, -19.7, -30.8, -12.2, -19.6, -30.7],
    "matched": [-9.1, -15.4, -23.5, -33.1, -15.3, -23.4, -33.1],
    "one_change": [-11.4, -20.3, -26.5, -32.2, -19.5, -25.1, -29.4],
    "gmap1": [-11.4, -20.9, -28.3, -36.5, -20.7, -28.2, -36.5],
    "gmap2": [-11.3, -20.8, -28.3, -36.5, -20.6, -28.2, -36.5],
    "gmap3": [-11.5, -20.9, -28.3, -36.5, -20.7, -28.2, -36.5],
    "mean": [-12.0, -21.0, -28.3, -36.5, -20.9, -28.2, -36.5],
    "per_tap": [-12.1, -21.0, -28.3, -36.5, -20.9, -28.2, -36.5],
    "genie": [-14.5, -21.6, -28.4, -36.5, -21.5, -28.3, -36.5],
}
BER_COLUMNS = [(case, snr) for case, snrs in SNRS.items() for snr in snrs]
BER = {
    "ls": [0.268, 0.0455, 0.0117, 0.0044, 0.0025, 0.161, 0.0306, 0.0044],
    "naive": [0.217, 0.0479, 0.0172, 0.0064, 0.0026, 0.163, 0.0425, 0.0054],
    "matched": [0.200, 0.0343, 0.0103, 0.0043, 0.0026, 0.141, 0.0294, 0.0044],
    "one_change": [0.187, 0.0236, 0.0073, 0.0038, 0.0026, 0.119, 0.0240, 0.0052],
    "gmap3": [0.187, 0.0230, 0.0069, 0.0035, 0.0025, 0.116, 0.0208, 0.0035],
    "perfect": [0.165, 0.0189, 0.0058, 0.0031, 0.0024, 0.105, 0.0168, 0.0026],
}
BER_ERRORS = [0.02, 0.06, 0.11, 0.2, 0.32, 0.02, 0.04, 0.16]  # the prototype's, relative


@pytest.fixture(scope="module")
def tables():
    common = {"trials": TRIALS, "receivers": DETECTING | OTHERS, "bounds": ["pcrlb"]}
    return {
        case: run(MIMO, common | changes | {"snr_db": list(map(snr_db, SNRS[case]))})
        for case, changes in {"mimo": {}, "miso": MISO}.items()
    }


def relative(error_db):
    return np.log(10) / 10 * error_db


def report_db(results, receiver, snr=None):
    """The MSE and its standard error, printed in dB with its 95% interval."""
    where = {} if snr is None else {"snr_db": snr_db(snr)}
    at = () if snr is None else (results.axes["snr_db"].tolist().index(snr_db(snr)),)
    at += (results.receivers.index(receiver),)
    mean, low, high = (
        10 * np.log10(results["mse_channel" + end][at]) for end in ("", "_low", "_high")
    )
    print(f"{receiver} mse_channel snr={snr}: {mean:.2f} dB ({low:.2f} to {high:.2f})")
    return figure(results, "mse_channel", receiver, **where)


def paired(label, results, metric, statistic):
    """A statistic of the receivers' mean figures, with 95% limits from resampling whole trials."""
    trials = np.array([results.trial(metric, t) for t in range(results["trials"].max())])
    picks = np.random.default_rng(0).integers(len(trials), size=(400, len(trials)))

    def evaluate(chosen):
        return statistic(dict(zip(results.receivers, chosen.mean(axis=0).T, strict=True)))

    value, resampled = evaluate(trials), [evaluate(trials[pick]) for pick in picks]
    low, high = np.percentile(resampled, [2.5, 97.5])
    print(f"{label}: {value:.2f} ({low:.2f} to {high:.2f})")
    return value, low, high


def excess_db(results, metric, worse, better, at=()):
    label = f"{metric}, {worse} over {better}, dB, at {at}"
    return paired(label, results, metric, lambda m: 10 * np.log10(m[worse][at] / m[better][at]))


def snr_saved(tables, case, metric, level, worse, better):
    def needed(values):
        return np.interp(-np.log(level), -np.log(values), SNRS[case])

    label = f"{case}: dB that {better} saves over {worse} at {metric} {level}"
    return paired(label, tables[case], metric, lambda m: needed(m[worse]) - needed(m[better]))


@pytest.mark.parametrize("receiver", MSE_DB)
def test_reference_mse(tables, receiver):
    error = relative(0.6 if receiver == "one_change" else 0.1)
    for (case, snr), reference in zip(MSE_COLUMNS, MSE_DB[receiver], strict=True):
        assert_agrees(report_db(tables[case], receiver, snr), 10 ** (reference / 10), error)


@pytest.mark.parametrize("receiver", BER)
def test_reference_ber(tables, receiver):
    for (case, snr), reference, error in zip(BER_COLUMNS, BER[receiver], BER_ERRORS, strict=True):
        assert_agrees(report(tables[case], "ber", receiver, snr_db=snr_db(snr)), reference, error)


@pytest.mark.parametrize("receiver", list(BER)[:-1])
def test_reference_ber_above_complete_csi(tables, receiver):
    """Links without any path give all receivers one noisy floor; a paired difference has none."""
    for (case, snr), ber, floor in zip(BER_COLUMNS, BER[receiver], BER["perfect"], strict=True):
        results, at = tables[case], SNRS[case].index(snr)
        columns = [results.receivers.index(name) for name in (receiver, "perfect")]
        excess = [np.subtract(*results.trial("ber", t)[at, columns]) for t in range(TRIALS)]
        theirs = {"mimo": 100, "miso": 60}[case]  # the prototype's trials
        error = np.std(excess, ddof=1) * np.sqrt(1 / TRIALS + 1 / theirs)
        rounding = (1e-3 if ber > 0.1 else 1e-4) / np.sqrt(6)
        print(f"{receiver} {case} snr={snr}: {np.mean(excess):.2e}, reference {ber - floor:.2e}")
        assert_agrees((np.mean(excess), np.hypot(error, rounding)), ber - floor)


def test_the_gain_over_ls_in_mse(tables):
    for level, reference in ((1e-2, 7.9), (1e-3, 4.8)):
        value, low, high = snr_saved(tables, "mimo", "mse_channel", level, "ls", "gmap3")
        assert_agrees((value, (high - low) / 4), reference, 0.15 / reference)


def test_the_gain_over_ls_in_ber_and_the_gap_to_complete_csi(tables):
    for case in SNRS:
        assert 1 < snr_saved(tables, case, "ber", 3e-2, "ls", "gmap3")[0] < 3
        assert 0 < snr_saved(tables, case, "ber", 3e-2, "gmap3", "perfect")[0] < 1.5


def test_one_change_loses_little_only_at_modest_snr(tables):
    assert excess_db(tables["mimo"], "mse_channel", "one_change", "gmap3", 1)[0] < 1
    assert excess_db(tables["mimo"], "mse_channel", "one_change", "gmap3", -1)[1] > 2


def test_ls_beats_only_the_naive_kalman_filter_in_ber(tables):
    assert excess_db(tables["mimo"], "ber", "naive", "ls", 2)[1] > 0
    assert excess_db(tables["mimo"], "ber", "matched", "ls", 2)[2] < 0


def test_more_paths_with_more_pilots_cost_nothing(tables):
    mimo, miso = (report_db(tables[case], "gmap3", 20) for case in SNRS)
    assert_agrees(miso, mimo[0], mimo[1] / mimo[0])


def test_the_read_outs_are_alike(tables):
    for rule in ("gmap1", "gmap2"):
        assert abs(excess_db(tables["mimo"], "mse_channel", rule, "gmap3", 1)[0]) < 0.2


def test_the_filter_nears_the_bound_at_20_db(tables):
    assert excess_db(tables["mimo"], "mse_channel", "gmap3", "pcrlb", 3)[2] < 0.5
    assert excess_db(tables["mimo"], "mse_channel", "gmap3", "pcrlb", 0)[1] > 2


def test_scripted_births_and_deaths_are_seen_at_once():
    receivers = estimating(rbpf="rbpf", ls="ls", naive=DETECTING["naive"])
    script = {"channel.lifetimes": LIFETIMES, "antennas.rx": 1, "trials": 100}
    results = run(MIMO, receivers | script | {"bounds": ["pcrlb"]})
    assert 2 * report(results, "mse_channel", "pcrlb")[0] == pytest.approx(2.54e-3, abs=5e-6)
    assert excess_db(results, "mse_channel", "rbpf", "pcrlb")[2] < 0.5
    ls, naive = (excess_db(results, "mse_channel", name, "pcrlb") for name in ("ls", "naive"))
    assert naive[1] > ls[2] > ls[1] > 5
    assert report(results, "live_set_accuracy", "rbpf")[0] > 0.98


def test_the_guided_proposal_matches_enumeration_on_random_pilots():
    receivers = estimating(guided="rbpf", optimal=rbpf(proposal="optimal"), genie="genie_kalman")
    small = {"antennas.rx": 1, "channel.profile": uniform_profile(3), "frame.symbols": 60}
    results = run(MIMO, receivers | small | {"frame.pilot_sequence": "random"})
    assert excess_db(results, "mse_channel", "guided", "optimal")[2] < 0.5
    assert excess_db(results, "mse_channel", "optimal", "genie")[2] < 1


def test_the_grid_filter_errs_as_much_as_its_covariance_says():
    changes = DRIFTING | estimating(grid="kalman") | {"trials": 300}
    setup = point(MIMO, changes)
    expected = setup.receivers["grid"].receive(*frames(setup, 1)).error_variance[0, 20:].mean() / 2
    print(f"grid, by its covariance: {10 * np.log10(expected):.2f} dB")
    assert_agrees(report_db(run(MIMO, changes), "grid"), expected)


def test_fractional_delays():
    bootstrap = rbpf(proposal="bootstrap", particles=200)
    receivers = {"ls": "ls", "grid": "kalman", "genie": "genie_kalman", "bootstrap": bootstrap}
    results = run(MIMO, DRIFTING | estimating(**receivers, guided="rbpf") | {"trials": 24})
    references = {"ls": (-8.3, 0.5), "grid": (-15.3, 0.5), "genie": (-28.4, 0.2)}
    for name, (reference, error_db) in (references | {"bootstrap": (-9.8, 1.9)}).items():
        assert_agrees(report_db(results, name), 10 ** (reference / 10), relative(error_db))
    assert report_db(results, "guided")[0] < 10 ** (-22 / 10)
