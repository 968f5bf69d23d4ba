"""The claims of the uplink OFDMA paper, and what docs/methods/ofdma.md says of the defaults."""

from functools import partial

import numpy as np
import pytest

from tests.methods.dense.ofdma import EXAMPLE_1, EXAMPLE_3
from tests.verify.claims import (
    ALIKE,
    HARDLY_HIGHER,
    HIGHER,
    LOWER,
    MUCH_LOWER,
    about,
    borders,
    claim,
    fails,
    holds,
)
from tests.verify.paired import (
    crossing,
    expect,
    expect_recorded,
    loss_db,
    mean,
    measure,
    ratio,
    trials,
)

pytestmark = pytest.mark.verify

PUBLISHED = {"as_published": True}
SEKF = {"estimator": "schmidt_ekf"}
APF = {"estimator": "sk_apf"}
JOINT = {"estimator": "joint_ekf", "detector": "qrd_m"}
IDEAL = {"estimator": "perfect", "detector": "qrd_m"}
CANCELLING = {"cancellation": True}
TRACES = {"traces": ["mae_cfo_by_symbol", "mse_gain_by_symbol"]}
# Receive antennas are separate problems here, so one antenna in more frames is the same test.
TRAINED = EXAMPLE_1 | TRACES | {"antennas": {"tx": 4, "rx": 1}, "trials": 16}
SEMI_BLIND = EXAMPLE_3 | TRACES | {"trials": 64}
CROWDED = EXAMPLE_3 | {
    "trials": 8,
    "antennas": {"tx": 4, "rx": 4},
    "users": {"count": 4, "subcarriers": 32},
    "frame": EXAMPLE_3["frame"] | {"pilots": 4},
}
NEAR_FAR = {"users.powers_db": [10 * np.log10(5).item(), 0, 0, 0, 0]}
WIDE, NARROW, KNOWN_PHASE = {}, {"cfo.max": 0.03}, {"cfo.phase": "per_symbol"}
EARLY, LATE = slice(0, 3), slice(20, 30)


def particles(count):
    return APF | {"particles": count, "first_grid_points": 21}


def compared(metric, first, second, changes, symbols):
    """Two published filters on Example 1."""
    pair = (trials(TRAINED, r | PUBLISHED, changes)[f"{metric}_by_symbol"] for r in (first, second))
    label = f"{metric}, {changes}, from symbol {symbols.start}"
    return ratio(label, *(errors[:, symbols].mean(axis=1) for errors in pair))


@claim
def test_particles_estimate_the_cfo_much_better_than_the_schmidt_ekf():
    def against_sekf(changes, symbols):
        return compared("mae_cfo", particles(12), SEKF, changes, symbols)

    yield holds(against_sekf(WIDE, EARLY), MUCH_LOWER)
    yield borders(against_sekf(NARROW, EARLY), MUCH_LOWER, (0.35, 0.8))
    for changes in (WIDE, NARROW, KNOWN_PHASE):
        yield fails(against_sekf(changes, LATE), MUCH_LOWER)


@claim
def test_their_channel_errors_are_similar():
    for changes in (WIDE, NARROW):
        yield fails(compared("mse_gain", particles(12), SEKF, changes, LATE), ALIKE)
    yield borders(compared("mse_gain", particles(12), SEKF, KNOWN_PHASE, LATE), ALIKE, (0.55, 2))


@claim
def test_12_particles_beat_4():
    for changes in (WIDE, NARROW):
        yield fails(compared("mae_cfo", particles(12), particles(4), changes, LATE), LOWER)


@claim
def test_a_strong_user_hardly_affects_the_others():
    def weak_users(metric, receiver):
        runs = (trials(TRAINED, receiver | PUBLISHED, changes) for changes in (NEAR_FAR, WIDE))
        errors = (run[f"{metric}_by_user"][:, 1:].mean(axis=1) for run in runs)
        return ratio(f"{metric}, {receiver['estimator']}", *errors)

    for receiver in (SEKF, particles(12)):
        for metric in ("mae_cfo", "mse_gain"):
            yield holds(weak_users(metric, receiver), HARDLY_HIGHER)


def curve(base, receiver, levels, changes):
    return {db: trials(base, receiver, changes | {"snr_db": db})["ber"] for db in levels}


def semi_blind(receiver, **changes):
    return trials(SEMI_BLIND, receiver, {"snr_db": 20} | changes)


@claim
def test_the_particle_filter_loses_1_5_db_at_a_ber_of_1e_3():
    def loss(changes):
        pair = (curve(SEMI_BLIND, r, [17, 20], changes) for r in (APF | PUBLISHED, IDEAL))
        return loss_db(f"dB lost, {changes}", 1e-3, *pair)

    yield borders(loss(WIDE), about(1.5), (0, 4.5))
    yield borders(loss(NARROW), about(1.5), (-0.5, 2.5))


def more_particles(metric, snr_db):
    pair = (semi_blind(APF | PUBLISHED | n, snr_db=snr_db)[metric] for n in ({}, {"particles": 10}))
    return ratio(f"{metric}, 40 / 10", *pair)


@claim
def test_40_particles_give_a_lower_ber_than_10():
    yield fails(more_particles("ber", 20), LOWER)


@claim
def test_40_particles_estimate_much_better_than_10():
    for metric in ("mae_cfo", "mse_gain"):
        yield fails(more_particles(metric, 20), MUCH_LOWER)


@claim
def test_more_pilots_help_only_marginally():
    pair = (semi_blind(APF | PUBLISHED, snr_db=17, **c)["ber"] for c in ({"frame.pilots": 4}, {}))
    yield holds(ratio("4 / 8 pilots", *pair), HARDLY_HIGHER)


@claim
def test_the_cfo_error_peaks_at_the_second_symbol():
    for changes in (WIDE, NARROW):
        errors = semi_blind(APF | PUBLISHED, **changes)["mae_cfo_by_symbol"]
        yield fails(ratio(f"second / first, {changes}", errors[:, 1], errors[:, 0]), HIGHER)


def crowded(receiver, snr_db=17, **changes):
    return trials(CROWDED, receiver, {"snr_db": snr_db} | changes)["ber"]


@claim
def test_four_users_do_worse_than_two():
    two = crowded(APF | PUBLISHED, 25, **{"users.count": 2, "trials": 48})
    yield holds(ratio("2 / 4 users", two, crowded(APF | PUBLISHED, 25, trials=48)), LOWER)


@claim
def test_four_users_lose_3_5_db_at_a_ber_of_1e_4():
    """With wide offsets the filter has not got there even 4.5 dB above the ideal receiver."""
    ideal = {db: crowded(IDEAL, db, trials=96) for db in (14, 17, 20, 23)}
    curves = np.column_stack(list(ideal.values()))
    expect(measure("ideal at 1e-4", partial(crossing, 1e-4, list(ideal)), curves), (18.5, 22.5))
    yield fails(mean("4.5 dB above", crowded(APF | PUBLISHED, 25, trials=12)), (0, 1e-4))
    ours = curve(CROWDED, APF | PUBLISHED, [19, 21.5], NARROW | {"trials": 48})
    ideal = curve(CROWDED, IDEAL, list(ideal), NARROW | {"trials": 96})
    yield borders(loss_db("dB lost, narrow", 1e-4, ours, ideal), about(3.5), (1.3, 5))


@claim
def test_more_than_40_particles_gain_little():
    more = crowded(APF | PUBLISHED | {"particles": 100})
    yield holds(ratio("40 / 100", crowded(APF | PUBLISHED), more), HARDLY_HIGHER)


def test_sharing_a_covariance_among_the_particles_changes_no_verdict():
    own = {"estimator": "tests.methods.dense.particles:OwnCovariances"}
    for base, receiver in ((TRAINED, particles(12)), (SEMI_BLIND, APF)):
        pair = [trials(base, receiver | PUBLISHED | form, {"trials": 6}) for form in (own, {})]
        for metric in ("mae_cfo", "mse_gain"):
            first, second = (errors[metric] for errors in pair)
            print(f"{metric}: at most {abs(first / second - 1).max():.1e} apart in a trial")
            expect(ratio(f"{metric}, own / shared", first, second), (0.97, 1.03))


def test_the_default_particles_track_better_and_gain_from_their_number():
    late = [trials(TRAINED, r, WIDE)["mae_cfo"] for r in (particles(12), particles(4))]
    expect(ratio("12 / 4", *late), (0, 0.93))
    published = trials(TRAINED, particles(12) | PUBLISHED, WIDE)["mae_cfo"]
    expect(ratio("default / as published", late[0], published), MUCH_LOWER)


def test_the_published_schmidt_filters_are_as_accurate_as_the_joint_one():
    for metric in ("mae_cfo", "mse_gain"):
        expect(compared(metric, SEKF, JOINT, WIDE, slice(0, 30)), (0.98, 1.02))


@pytest.mark.parametrize(
    ("receiver", "cfo", "taps"),
    [
        (SEKF, [97, 43, 2.46], [179, 42, 0.79]),
        (particles(12), [16, 7.3, 2.65], [54, 11, 0.77]),
        (JOINT, [12, 3.4, 2.45], [22, 5.5, 0.66]),
    ],
    ids=["schmidt_ekf", "sk_apf", "joint_ekf"],
)
def test_the_defaults_give_their_recorded_errors_in_example_1(receiver, cfo, taps):
    """Times 1e-3, in symbols 0, 1 and 20 to 29. The taps' error is the sum over two paths."""
    for metric, unit, recorded in (("mae_cfo", 1e3, cfo), ("mse_gain", 2e3, taps)):
        errors = unit * trials(TRAINED, receiver, WIDE)[f"{metric}_by_symbol"]
        for symbols, value in zip((slice(0, 1), slice(1, 2), LATE), recorded, strict=True):
            found = mean(f"{metric}, symbol {symbols.start}", errors[:, symbols].mean(axis=1))
            expect_recorded(found, value, 0.07)


@pytest.mark.parametrize(
    ("receiver", "recorded"),
    [
        (IDEAL, 2.6e-3),
        (APF, 3.4e-3),
        (SEKF, 2.7e-2),
        (IDEAL | CANCELLING, 1.7e-3),
        (JOINT | CANCELLING, 2.1e-3),
    ],
    ids=["ideal", "sk_apf", "schmidt_ekf", "ideal_cancelling", "joint_cancelling"],
)
def test_the_defaults_give_their_recorded_ber_in_example_3(receiver, recorded):
    expect_recorded(mean("ber at 17 dB", semi_blind(receiver, snr_db=17)["ber"]), recorded, 0.1)


def test_it_is_cancellation_that_takes_the_joint_filter_below_the_ideal_receiver():
    ideal, plain, cancelling, told = (
        semi_blind(receiver, **{"cfo.max": 0.2})["ber"]
        for receiver in (IDEAL, JOINT, JOINT | CANCELLING, IDEAL | CANCELLING)
    )
    expect(ratio("without cancellation / ideal", plain, ideal), (0.8, 2))
    expect(ratio("with it / ideal", cancelling, ideal), MUCH_LOWER)
    expect(ratio("with it / the ideal receiver with it", cancelling, told), (0.6, 4))


def test_with_wide_offsets_even_the_ideal_receiver_has_a_floor():
    floor = semi_blind(IDEAL, snr_db=40, **{"cfo.max": 0.2, "trials": 200})["ber"]
    expect_recorded(mean("ber at 40 dB", floor), 1.4e-3, 0.13)
