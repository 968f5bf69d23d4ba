"""The claims of the two EKF papers, and what docs/methods/ekf.md says of the default filter."""

import numpy as np
import pytest
from scipy.special import j0

from tests.methods.dense.ekf import paper_basis
from tests.setups import PAPER
from tests.verify.claims import (
    ALIKE,
    HARDLY_HIGHER,
    HIGHER,
    LOWER,
    MUCH_LOWER,
    borders,
    claim,
    fails,
    holds,
)
from tests.verify.paired import (
    expect,
    expect_recorded,
    mean,
    measure,
    ratio,
    trials,
)

pytestmark = pytest.mark.verify

# The papers average over 1,000 symbols. Training spares these short frames the time to lock.
FRAME = {"symbols": 40, "training_symbols": 5, "warmup_symbols": 10}
LINK = PAPER | {"trials": 16, "frame": FRAME}
ONE = LINK | {"trials": 48, "antennas": {"tx": 1, "rx": 1}}
EKF = {"estimator": "bem_ekf"}
PUBLISHED = EKF | {"as_published": True}
FOUR = PUBLISHED | {"bem_size": 4}  # as in figures 2 to 8
SISO = PUBLISHED | {"final_detection": False}  # the 2010 paper's iteration ends with its update
AIDED = {"data_aided": True, "detector": "none"}
PERFECT = {"estimator": "perfect", "detector": "qr"}
CLASSICAL = EKF | {"bem_size": 1, "pilots_first": True}
URBAN = {"channel.profile": "urban4", "cfo.value": [[0.1, 0.07], [-0.1, -0.05]]}
WEAKEST_PATH = 10**-1.4219


def at(ebn0_db, receiver, **changes):
    return trials(LINK, receiver, {"ebn0_db": ebn0_db} | changes)


def alone(snr_db, receiver, **changes):
    return trials(ONE, receiver, {"ebn0_db": None, "snr_db": snr_db} | changes)


@claim
def test_the_filter_locks_and_tracks_the_weakest_path():
    untrained = at(20, FOUR, frame={"symbols": 100, "warmup_symbols": 80}, trials=8)
    yield holds(mean("mse_gain / its power", untrained["mse_gain"] / WEAKEST_PATH), MUCH_LOWER)


@claim
def test_a_longer_cfo_memory_converges_later():
    def early_error(variance):
        aided = FOUR | AIDED | {"cfo_variance": variance}
        runs = (at(20, aided | {"cfo_memory": a}, frame={"symbols": 10}) for a in (0.9999, 0.99))
        return ratio(f"variance {variance}", *(run["mse_cfo"] for run in runs))

    yield holds(early_error(0.001), HIGHER)
    yield holds(early_error(0.01), HIGHER)
    yield fails(early_error(0.1), HIGHER)


def by_memory(metric, ebn0_db):
    count = 6 if ebn0_db < 20 else 24  # bit errors grow rare
    settled = {"frame": FRAME | {"symbols": 120, "warmup_symbols": 80}, "trials": count}
    runs = (at(ebn0_db, FOUR | {"cfo_memory": a}, **settled)[metric] for a in (0.9999, 0.99))
    return ratio(f"{metric}, {ebn0_db} dB, 0.9999 / 0.99", *runs)


@claim
def test_a_longer_cfo_memory_lowers_the_cfo_error():
    for ebn0_db in (5, 15, 25):
        yield holds(by_memory("mse_cfo", ebn0_db), LOWER)


@claim
def test_the_cfo_memory_leaves_the_ber_alone():
    for ebn0_db in (5, 15, 25):
        yield holds(by_memory("ber", ebn0_db), ALIKE)


def over_aided(run, level, receiver, reference):
    def gain(a, b, c, d):
        return (a / b) / (c / d)

    samples = [
        run(db, receiver | genie)["mse_gain"] for db in (level, reference) for genie in ({}, AIDED)
    ]
    return measure(f"excess over data aided, {level} dB / {reference} dB", gain, *samples)


@claim
def test_the_gain_error_nears_the_data_aided_one():
    yield holds(over_aided(at, 20, FOUR, 5), LOWER)
    yield fails(over_aided(at, 35, FOUR, 5), LOWER)


@claim
def test_the_update_is_far_better_than_the_prediction():
    def gain(db):
        return ratio(f"{db} dB", at(db, FOUR)["mse_gain"], at(db, FOUR)["mse_gain_predicted"])

    yield fails(gain(5), MUCH_LOWER)
    yield holds(gain(15), MUCH_LOWER)
    yield holds(gain(35), MUCH_LOWER)


@claim
def test_knowing_the_cfo_leaves_the_gain_error_unchanged():
    told = at(15, FOUR | {"known_cfo": True})
    yield borders(
        ratio("unknown / known", at(15, FOUR)["mse_gain"], told["mse_gain"]), ALIKE, (0.8, 1.7)
    )


@claim
def test_the_predicted_cfo_is_as_good_as_the_updated_one():
    errors = at(15, FOUR)
    yield holds(ratio("predicted / updated", errors["mse_cfo_predicted"], errors["mse_cfo"]), ALIKE)


@claim
def test_knowing_the_gains_greatly_lowers_the_cfo_error():
    told = at(15, FOUR | {"known_gains": True})
    yield holds(ratio("known / unknown", told["mse_cfo"], at(15, FOUR)["mse_cfo"]), MUCH_LOWER)


@claim
def test_the_gains_cost_more_ber_than_the_offset():
    gains, cfo = (at(15, FOUR | {genie: True})["ber"] for genie in ("known_gains", "known_cfo"))
    yield holds(ratio("known gains / known CFO", gains, cfo), LOWER)


def basis(ebn0_db, bem, size):
    return at(ebn0_db, PUBLISHED | {"bem": bem, "bem_size": size})


@claim
def test_polynomials_are_best_at_low_snr():
    for size in (2, 3):
        pair = (basis(5, bem, size)["mse_gain"] for bem in ("poly", "gce"))
        yield fails(ratio(f"{size} coefficients, poly / gce", *pair), LOWER)


@claim
def test_gce_and_dkl_beat_polynomials_at_high_snr():
    def over_polynomials(bem, size):
        pair = (basis(20, name, size)["ber"] for name in (bem, "poly"))
        return ratio(f"{size} coefficients, {bem} / poly", *pair)

    for bem in ("gce", "dkl"):
        yield borders(over_polynomials(bem, 2), LOWER, (0.55, 1.2))
        yield fails(over_polynomials(bem, 3), LOWER)


def test_with_two_coefficients_gce_and_dkl_fit_better_than_polynomials():
    def fit(bem):
        return at(30, EKF | AIDED | {"bem": bem, "bem_size": 2}, trials=24)["mse_gain"]

    for bem in ("gce", "dkl"):
        expect(ratio(f"{bem} / poly", fit(bem), fit("poly")), (0, 0.98))


@claim
def test_three_coefficients_are_the_best_trade_off():
    yield holds(ratio("3 / 2", *(basis(20, "gce", size)["ber"] for size in (3, 2))), LOWER)
    yield holds(ratio("3 / 4", at(15, PUBLISHED)["ber"], at(15, FOUR)["ber"]), HARDLY_HIGHER)


@claim
def test_the_ber_is_close_to_the_ideal():
    for db in (10, 20):
        ideal = at(db, PERFECT)["ber"]
        yield fails(ratio(f"{db} dB", basis(db, "gce", 3)["ber"], ideal), HARDLY_HIGHER)


@claim
def test_the_filter_is_far_more_robust_to_speed_than_the_classical_one():
    ours = at(20, PUBLISHED, **URBAN)["ber"]
    for first in (True, False):
        rival = at(20, CLASSICAL | {"pilots_first": first}, **URBAN)["ber"]
        print(mean("classical", rival))
        yield holds(ratio(f"against pilots_first {first}", ours, rival), MUCH_LOWER)


@claim
def test_one_iteration_reaches_the_ideal_ber():
    def excess(snr_db, final):
        ber = alone(snr_db, PUBLISHED | {"final_detection": final})["ber"]
        return ratio(f"{snr_db} dB, final detection {final}", ber, alone(snr_db, PERFECT)["ber"])

    yield borders(excess(10, True), HARDLY_HIGHER, (1.1, 1.4))
    yield holds(excess(20, True), HARDLY_HIGHER)
    yield fails(excess(10, False), HARDLY_HIGHER)
    yield fails(excess(20, False), HARDLY_HIGHER)


@claim
def test_iterations_greatly_improve_the_ber():
    for snr_db, count in ((10, 48), (20, 192)):
        three, one = (alone(snr_db, SISO | {"iterations": n}, trials=count) for n in (3, 1))
        yield fails(ratio(f"3 / 1, {snr_db} dB", three["ber"], one["ber"]), MUCH_LOWER)


@claim
def test_one_antenna_nears_the_data_aided_error():
    yield holds(over_aided(alone, 20, SISO, 10), LOWER)


def beyond_20_db(metric, snr_db):
    pair = (alone(db, SISO)[metric] for db in (snr_db, 20))
    return ratio(f"{metric}, {snr_db} dB / 20 dB", *pair)


@claim
def test_the_error_stops_falling_above_20_db():
    yield fails(beyond_20_db("mse_gain", 25), (LOWER[1], np.inf))
    yield holds(beyond_20_db("mse_gain", 40), (LOWER[1], np.inf))


@claim
def test_the_ber_degrades_above_20_db():
    yield fails(beyond_20_db("ber", 25), HIGHER)
    yield holds(beyond_20_db("ber", 40), HIGHER)


def test_the_breakdown_comes_from_the_first_linearisations():
    """The same inverse and no guard: only the first three symbols are treated otherwise."""
    expect(mean("relinearised", alone(40, EKF | {"lock_guard": False})["ber"]), (0, 0.01))
    expect(mean("as published", alone(40, SISO)["ber"]), (0.03, 0.5))


def test_without_training_the_published_filter_does_not_lock_at_30_db():
    untrained = {"frame": {"symbols": 60, "warmup_symbols": 40}, "trials": 6}
    expect(mean("ber", at(30, PUBLISHED, **untrained)["ber"]), (0.03, 0.5))


@pytest.mark.parametrize("phase", ["per_symbol", "continuous"])
@pytest.mark.parametrize("ebn0_db", [30, 50])
def test_the_default_filter_keeps_lock(phase, ebn0_db):
    changes = {"cfo.phase": phase, "trials": 6, "frame": {"symbols": 80, "warmup_symbols": 60}}
    expect(mean("ber", at(ebn0_db, EKF, **changes)["ber"]), (0, 5e-3))


@pytest.mark.parametrize(
    ("receiver", "metric", "recorded"),
    [
        (PERFECT, "ber", [3.1e-2, 1.8e-3]),
        (EKF | AIDED, "mse_gain", [2.08e-3, 2.5e-4]),
        (EKF | AIDED, "mse_gain_predicted", [8.0e-3, 1.84e-3]),
        (EKF | AIDED, "mse_cfo", [4.6e-5, 1.0e-5]),
        (EKF, "ber", [5.7e-2, 3.1e-3]),
        (EKF, "mse_gain", [1.1e-2, 6.2e-4]),
    ],
)
def test_the_default_filter_gives_its_recorded_figures(receiver, metric, recorded):
    for db, value in zip([10, 20], recorded, strict=True):
        expect_recorded(mean(f"{metric}, {db} dB", at(db, receiver)[metric]), value, 0.1)


def prefix_excess(bem, size):
    """What averaging over the prefix too, as the paper's (36) does, adds to the basis's misfit."""
    shapes, lags = paper_basis(bem, size, 128, 16, 0.1), np.arange(144)[:, None] - np.arange(144)
    misses = np.eye(144) - shapes @ shapes.conj().T
    misfit = np.diag(misses @ j0(2 * np.pi * 0.1 * lags / 144) @ misses).real / 6
    return misfit.mean() - misfit[16:].mean()


@pytest.mark.parametrize(
    ("bem", "recorded"),
    [
        ("poly", [7.6e-5, 3.3e-5]),
        ("gce", [7.3e-5, 3.3e-5]),
        ("dkl", [5.8e-5, 3.3e-5]),
        ("ce", [3e-2, 1.3e-3]),
    ],
)
def test_the_bases_give_their_recorded_errors(bem, recorded):
    for size, value in zip([2, 3], recorded, strict=True):
        errors = at(30, EKF | AIDED | {"bem": bem, "bem_size": size}, trials=8)["mse_gain"]
        expect_recorded(mean(f"{bem}, {size}", errors + prefix_excess(bem, size)), value, 0.1)


def test_512_subcarriers():
    ofdm, frame = {"subcarriers": 512, "cyclic_prefix": 64}, {"symbols": 8, "training_symbols": 2}
    expect(
        mean("mse_channel", at(50, EKF, ofdm=ofdm, frame=frame, trials=2)["mse_channel"]), (0, 1e-3)
    )
