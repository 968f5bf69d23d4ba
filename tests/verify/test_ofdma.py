"""Reference figures from an independent prototype, and the claims of the uplink OFDMA paper."""

import numpy as np
import pytest

from tests.dense.ofdma import EXAMPLE_1, EXAMPLE_3
from tests.setups import assert_agrees, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

SEKF = {"estimator": "schmidt_ekf"}
APF = {"estimator": "sk_apf"}
JOINT = {"estimator": "joint_ekf", "detector": "qrd_m"}
IDEAL = {"estimator": "perfect", "detector": "qrd_m"}
CANCEL = {"cancellation": True}
PILOT_AIDED = {
    "plain": JOINT | {"start": "plain", "linearisations": 1},
    "sekf": SEKF,
    "apf4": APF | {"particles": 4, "first_grid_points": 21},
    "apf12": APF | {"particles": 12, "first_grid_points": 21},
    "joint": JOINT,
}
EXAMPLE_4 = EXAMPLE_3 | {
    "trials": 12,
    "antennas": {"tx": 4, "rx": 4},
    "users": {"count": 4, "subcarriers": 32},
    "frame": EXAMPLE_3["frame"] | {"pilots": 4},
    "receivers": {"apf": APF},
}
TRACES = {"traces": ["mae_cfo_by_symbol", "mse_gain_by_symbol"]}
SYMBOLS = [0, 1, 4, 9]
PATHS = 2  # the prototype sums the error over Example 1's taps, and mse_gain averages it
REFERENCE_FRAMES = 16  # of Example 1
SNRS = [17, 20, 23]

# Times 1e-3, at SYMBOLS and then averaged over the last ten: the CFO error, and the tap error.
REFERENCES = {
    "continuous": {
        "plain": ([97, 43, 4.0, 2.7, 2.46], [179, 42, 9.2, 2.3, 0.79]),
        "sekf": ([97, 43, 4.0, 2.7, 2.46], [179, 42, 9.1, 2.3, 0.79]),
        "apf4": ([16, 9.1, 3.7, 3.6, 3.20], [54, 11, 6.4, 1.9, 1.21]),
        "apf12": ([16, 7.3, 3.2, 2.8, 2.65], [54, 11, 3.5, 1.2, 0.77]),
        "joint": ([12, 3.4, 2.6, 2.6, 2.45], [22, 5.5, 1.9, 1.0, 0.66]),
    },
    "per_symbol": {
        "plain": ([97, 57, 37, 23, 10.6], [179, 93, 36, 14, 3.1]),
        "sekf": ([97, 57, 37, 24, 10.8], [179, 93, 37, 14, 3.2]),
        "apf4": ([16, 12, 9.6, 8.0, 6.4], [54, 12, 3.9, 2.2, 1.12]),
        "apf12": ([16, 10, 7.2, 5.8, 4.7], [54, 12, 3.2, 1.6, 0.72]),
        "joint": ([12, 7.2, 5.0, 4.2, 3.5], [22, 6.0, 2.0, 1.0, 0.49]),
    },
}


def by_trial(results, name, receiver):
    """(trial, sweep axis if any, trace axis if any)"""
    values = np.array([results.trial(name, t) for t in range(results["trials"].max())])
    return values.take(results.receivers.index(receiver), axis=1 + len(results.sweep))


def mean(label, values):
    """A mean over trials and its standard error, printed with its 95% interval."""
    value, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    print(f"{label}: {value:.3g} +- {1.96 * error:.2g}")
    return value, error


def interval(label, statistic, *paired):
    """A statistic of means over the same trials, with its 95% bootstrap limits."""
    count = len(paired[0])
    draws = np.random.default_rng(0).integers(count, size=(1000, count))
    values = [statistic(*(part[draw].mean(axis=0) for part in paired)) for draw in draws]
    value = statistic(*(part.mean(axis=0) for part in paired))
    low, high = np.quantile(values, [0.025, 0.975])
    print(f"{label}: {value:.3g} ({low:.3g} to {high:.3g})")
    return value, low, high


def ratio(results, name, first, second, at=()):
    parts = (by_trial(results, name, receiver)[:, *at] for receiver in (first, second))
    return interval(f"{name}{list(at)} {first} / {second}", np.divide, *parts)


def snr_at(target, snrs, bers):
    """Where a falling BER curve crosses the target, linear in its logarithm."""
    logs = np.log(np.maximum(bers, 1e-9))
    left = np.clip((logs > np.log(target)).sum() - 1, 0, len(snrs) - 2)
    slope = (logs[left + 1] - logs[left]) / (snrs[left + 1] - snrs[left])
    return snrs[left] + (np.log(target) - logs[left]) / slope


def gap_db(results, worse, better, target=1e-3):
    snrs = results.axes["snr_db"]
    curves = (by_trial(results, "ber", receiver) for receiver in (worse, better))

    def gap(first, second):
        return snr_at(target, snrs, first) - snr_at(target, snrs, second)

    return interval(f"dB from {better} to {worse} at {target}", gap, *curves)


@pytest.fixture(scope="module")
def example_1():
    receivers = {name: PILOT_AIDED[name] for name in ("sekf", "apf4", "apf12", "joint")}
    base = EXAMPLE_1 | TRACES | {"receivers": receivers, "trials": 8}
    return {phase: run(base, {"cfo.phase": phase}) for phase in REFERENCES}


@pytest.fixture(scope="module")
def example_3():
    receivers = {
        "ideal": IDEAL,
        "apf": APF,
        "sekf": SEKF,
        "ideal_cancelling": IDEAL | CANCEL,
        "joint_cancelling": JOINT | CANCEL,
    }
    return run(EXAMPLE_3, {"receivers": receivers, "snr_db": SNRS, "trials": 200})


@pytest.fixture(scope="module")
def at_20_db():
    receivers = {"apf10": APF | {"particles": 10}, "apf40": APF, "joint": JOINT}
    return run(EXAMPLE_3, TRACES | {"receivers": receivers, "trials": 64})


@pytest.mark.parametrize("receiver", PILOT_AIDED)
@pytest.mark.parametrize("phase", REFERENCES)
def test_example_1(example_1, phase, receiver):
    results, metrics = example_1[phase], {"mae_cfo": 1e3, "mse_gain": 1e3 * PATHS}
    if receiver in ("plain", "sekf"):  # cheap enough for as many frames as the reference has
        alone = {"receivers": {receiver: PILOT_AIDED[receiver]}, "trials": REFERENCE_FRAMES}
        results = run(EXAMPLE_1 | TRACES | alone, {"cfo.phase": phase})
    for (metric, unit), references in zip(
        metrics.items(), REFERENCES[phase][receiver], strict=True
    ):
        columns = list(by_trial(results, f"{metric}_by_symbol", receiver).T[SYMBOLS])
        columns.append(by_trial(results, metric, receiver))
        for at, values, reference in zip([*SYMBOLS, "late"], columns, references, strict=True):
            value, error = mean(f"{phase} {receiver} {metric} {at}", unit * values)
            theirs = error / value * np.sqrt(len(values) / REFERENCE_FRAMES)
            assert_agrees((value, error), reference, theirs)


def test_cross_covariances_give_the_joint_filters_accuracy():
    receivers = {"cross": SEKF | {"cross_covariances": True}, "plain": PILOT_AIDED["plain"]}
    results = run(EXAMPLE_1, {"receivers": receivers, "trials": 4, "frame.warmup_symbols": 0})
    for metric in ("mae_cfo", "mse_gain"):
        assert ratio(results, metric, "cross", "plain")[0] == pytest.approx(1, abs=1e-3)


def test_particles_beat_the_schmidt_ekf_on_cfo_only_early_or_with_known_phase(example_1):
    real, known = example_1.values()
    assert ratio(known, "mae_cfo", "apf12", "sekf")[2] < 0.7
    assert ratio(real, "mae_cfo_by_symbol", "apf12", "sekf", (1,))[2] < 0.5
    assert ratio(real, "mae_cfo", "apf12", "sekf")[1] > 1
    assert all(ratio(either, "mae_cfo", "joint", "apf12")[2] < 1 for either in (real, known))


def test_their_channel_errors_are_similar_only_late_and_with_continuous_phase(example_1):
    real, known = example_1.values()
    assert 0.8 < ratio(real, "mse_gain", "apf12", "sekf")[0] < 1.25
    assert ratio(real, "mse_gain_by_symbol", "apf12", "sekf", (1,))[2] < 0.5
    assert ratio(known, "mse_gain", "apf12", "sekf")[2] < 0.5


def test_12_particles_beat_4(example_1):
    assert all(ratio(either, "mae_cfo", "apf12", "apf4")[2] < 1 for either in example_1.values())


def test_example_2_near_far_matters_little_once_converged(example_1):
    references = {"sekf": (2.40, 13, 0.82), "apf12": (2.59, 14, 1.0), "joint": (2.40, 1.9, 0.62)}
    receivers = {name: PILOT_AIDED[name] for name in references}
    powers = [10 * np.log10(5).item(), 0, 0, 0, 0]
    base = EXAMPLE_1 | {"receivers": receivers, "trials": 8}
    late = run(base, {"users.powers_db": powers})
    five = {"symbols": 5, "training_symbols": 5, "warmup_symbols": 4}
    early = run(base, {"users.powers_db": powers, "frame": five})
    columns = [(late, "mae_cfo", 1e3), (early, "mse_gain", 2e3), (late, "mse_gain", 2e3)]

    def weak(results, metric, receiver):
        return by_trial(results, f"{metric}_by_user", receiver)[:, 1:].mean(axis=1)

    for receiver, row in references.items():
        for (results, metric, unit), reference in zip(columns, row, strict=True):
            label = f"{receiver} {metric} {'late' if results is late else 'symbol 4'}"
            value, error = mean(label, unit * weak(results, metric, receiver))
            assert_agrees((value, error), reference, error / value)  # from as many frames
        for metric, most in {"mae_cfo": 1.1, "mse_gain": 1.5}.items():
            pair = (weak(results, metric, receiver) for results in (late, example_1["continuous"]))
            assert interval(f"{receiver} {metric} near-far / equal", np.divide, *pair)[0] < most


@pytest.mark.parametrize(
    ("receiver", "references"),
    [
        ("ideal", [2.6e-3, 8.9e-4, 3.5e-4]),
        ("apf", [3.4e-3, 1.2e-3, 4.5e-4]),
        ("sekf", [2.7e-2, 1.8e-2, 1.4e-2]),
        ("ideal_cancelling", [1.7e-3, 3.8e-4, 5.5e-5]),
        ("joint_cancelling", [2.1e-3, 4.7e-4, 6.9e-5]),
    ],
)
def test_example_3(example_3, receiver, references):
    errors = [0.13] * 3 if receiver == "sekf" else [0.08, 0.15, 0.28]
    for snr_db, reference, error in zip(SNRS, references, errors, strict=True):
        assert_agrees(report(example_3, "ber", receiver, snr_db=snr_db), reference, error)


def test_the_particle_filter_is_within_1_5_db_of_the_ideal_receiver(example_3):
    _, low, high = gap_db(example_3, "apf", "ideal")
    assert 0 < low < high < 1.5


def test_the_cancelling_joint_filter_gains_1_5_db_through_its_detector(example_3, at_20_db):
    assert gap_db(example_3, "apf", "joint_cancelling")[0] >= 1.5
    assert 0.8 < ratio(at_20_db, "ber", "joint", "apf40")[0] < 1.1


def test_40_particles_are_hardly_better_than_10(at_20_db):
    for metric in ("ber", "mae_cfo", "mse_gain"):
        assert 0.8 < ratio(at_20_db, metric, "apf40", "apf10")[0] < 1.1


def test_more_pilots_help_only_marginally(at_20_db):
    four = run(EXAMPLE_3, {"receivers": {"apf40": APF}, "trials": 64, "frame.pilots": 4})
    pair = (by_trial(results, "ber", "apf40") for results in (four, at_20_db))
    assert 0.8 < interval("ber with 4 pilots / 8", np.divide, *pair)[0] < 1.3


def test_the_cfo_error_does_not_peak_at_the_second_symbol(at_20_db):
    errors = 1e3 * by_trial(at_20_db, "mae_cfo_by_symbol", "apf40")
    for symbol, reference in enumerate([7.1, 2.5, 2.3]):
        value, error = mean(f"mae_cfo at symbol {symbol}", errors[:, symbol])
        assert_agrees((value, error), reference, error / value)
    assert errors.mean(axis=0).argmax() == 0


def test_larger_offsets_need_cancellation():
    receivers = {"ideal": IDEAL, "apf": APF, "joint_cancelling": JOINT | CANCEL}
    results = run(EXAMPLE_3, {"receivers": receivers, "trials": 32, "sweep.cfo.max": [0.2, 0.4]})
    references = {
        "ideal": [(3.4e-3, 0.13), (1.8e-2, 0.09)],
        "apf": [(4.2e-3, 0.12), (2.2e-2, 0.09)],
        "joint_cancelling": [(6.9e-4, 0.22), (9.7e-4, 0.19)],
    }
    for receiver, row in references.items():
        for limit, reference in zip([0.2, 0.4], row, strict=True):
            assert_agrees(report(results, "ber", receiver, max=limit), *reference)
    floor = run(
        EXAMPLE_3, {"receivers": {"ideal": IDEAL}, "trials": 200, "snr_db": 40, "cfo.max": 0.2}
    )
    assert_agrees(report(floor, "ber"), 1.4e-3, 0.13)


@pytest.fixture(scope="module")
def four_users():
    receivers = {"apf": APF, "apf100": APF | {"particles": 100}}
    return run(EXAMPLE_4, {"receivers": receivers, "snr_db": 17, "trials": 6})


def test_example_4_more_users_hurt(four_users):
    two = report(run(EXAMPLE_4, {"users.count": 2, "snr_db": 17}), "ber")
    four = report(four_users, "ber", "apf")
    assert_agrees(two, 1.6e-3, 0.2), assert_agrees(four, 3.8e-3, 0.2)
    assert four[0] > 1.5 * two[0]


def test_example_4_gains_little_beyond_40_particles(four_users):
    assert 0.8 < ratio(four_users, "ber", "apf100", "apf")[0] < 1.1


def test_example_4_loses_more_than_3_5_db():
    results = run(EXAMPLE_4, {"snr_db": 23})
    high = report(results, "ber")
    assert_agrees(high, 6.2e-4, 0.3)
    snrs = [14, 17, 20, 23]
    ideal = run(EXAMPLE_4, {"receivers": {"ideal": IDEAL}, "snr_db": snrs, "trials": 60})
    assert_agrees(report(ideal, "ber", snr_db=17), 6.3e-4, 0.2)
    assert_agrees(report(ideal, "ber", snr_db=23), 5.8e-5, 0.43)
    curves = by_trial(results, "ber", "apf"), by_trial(ideal, "ber", "ideal")

    def loss(ber, ideal_bers):
        return 23 - snr_at(ber, snrs, ideal_bers)

    # The ideal receiver's trials go in groups, one for each of the filter's.
    grouped = curves[1].reshape(12, -1, len(snrs)).mean(axis=1)
    assert interval("dB lost at 23 dB", loss, curves[0], grouped)[0] > 3.5
    assert high[0] > 1e-4
