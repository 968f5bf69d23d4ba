"""The claims of the random-set paper, and what docs/methods/random_set.md says of the filters.

With QPSK from two antennas, `ebn0_db` is the paper's SNR.
"""

import numpy as np
import pytest

from ofdmsim.methods.random_set.rbpf import Rbpf
from tests.methods.random_sets import DRIFTING, LIFETIMES, MIMO, MISO, rbpf, uniform_profile
from tests.setups import frames, point
from tests.verify.claims import (
    ALIKE,
    HARDLY_HIGHER,
    LOWER,
    MUCH_LOWER,
    about,
    borders,
    claim,
    fails,
    holds,
)
from tests.verify.paired import (
    expect,
    expect_recorded,
    loss_db,
    mean,
    measure,
    ratio,
    trials,
)

pytestmark = pytest.mark.verify

LINK = {key: value for key, value in MIMO.items() if key != "snr_db"} | {"trials": 32}
RBPF = rbpf(as_published=True)
ONE_CHANGE = RBPF | {"proposal": "one_change"}
LS, MATCHED, GENIE = ({"estimator": name} for name in ("ls", "kalman", "genie_kalman"))
NAIVE = MATCHED | {"naive": True}
PERFECT = {"estimator": "perfect", "detector": "ml"}
# The paper's values are lost. Ours are birth and death 0.02, and memory 0.999.
OURS, LONG_LIVED, FASTER = {}, {"channel.death": 0.005}, {"channel.memory": 0.99}
MANY = {"trials": 128}
SCRIPTED = {"channel.lifetimes": LIFETIMES, "antennas.rx": 1}


def at(snr, receiver, changes=OURS):
    return trials(LINK, receiver, changes | {"ebn0_db": snr})


def over(metric, snr, first, second, changes=OURS):
    pair = (at(snr, receiver, changes)[metric] for receiver in (first, second))
    return ratio(f"{metric}, {snr} dB, {changes}", *pair)


def saved_db(metric, level, levels, changes):
    curves = ({snr: at(snr, r, changes)[metric] for snr in levels} for r in (LS, RBPF))
    return loss_db(f"dB saved at {metric} {level}, {changes}", level, *curves)


@claim
def test_the_filter_gains_6_db_over_ls_in_mse():
    def saved(level, changes):
        return saved_db("mse_channel", level, [10, 20, 30], changes)

    yield fails(saved(1e-2, OURS), about(6))
    yield holds(saved(1e-2, LONG_LIVED), about(6))
    yield borders(saved(1e-2, FASTER), about(6), (4.1, 5.3))
    yield holds(saved(1e-3, OURS), about(6))
    for changes in (LONG_LIVED, FASTER):
        yield fails(saved(1e-3, changes), about(6))


@claim
def test_one_change_loses_little():
    def loss(snr, changes):
        return over("mse_channel", snr, ONE_CHANGE, RBPF, changes)

    yield holds(loss(10, OURS), HARDLY_HIGHER)
    yield fails(loss(30, OURS), HARDLY_HIGHER)
    for snr in (10, 30):
        yield holds(loss(snr, LONG_LIVED), HARDLY_HIGHER)


@claim
def test_the_filter_gains_3_db_over_ls_in_ber():
    for changes in (OURS, LONG_LIVED):
        yield holds(saved_db("ber", 3e-2, [5, 10, 15], changes), about(3))
    yield borders(saved_db("ber", 3e-2, [5, 10, 15], FASTER), about(3), (1.7, 2.6))


@claim
def test_the_filter_closely_follows_complete_csi():
    for changes in (OURS, LONG_LIVED):
        yield holds(over("ber", 0, RBPF, PERFECT, changes), HARDLY_HIGHER)
    yield fails(over("ber", 20, RBPF, PERFECT, LONG_LIVED | MANY), HARDLY_HIGHER)
    yield borders(over("ber", 10, RBPF, PERFECT), HARDLY_HIGHER, (1.05, 1.4))
    yield fails(over("ber", 10, RBPF, PERFECT, LONG_LIVED), HARDLY_HIGHER)
    yield borders(over("ber", 10, RBPF, PERFECT, FASTER), HARDLY_HIGHER, (1.15, 1.6))


@claim
def test_one_change_has_nearly_the_same_ber():
    for changes in (OURS, LONG_LIVED):
        for snr, count in ((0, {}), (10, {}), (20, MANY)):
            yield holds(over("ber", snr, ONE_CHANGE, RBPF, changes | count), HARDLY_HIGHER)


@claim
def test_ls_beats_the_kalman_filter_in_ber():
    yield holds(over("ber", 15, LS, NAIVE), LOWER)
    for changes in (LONG_LIVED, FASTER):
        yield fails(over("ber", 15, LS, NAIVE, changes), LOWER)


@claim
def test_more_paths_with_more_pilots_cost_nothing():
    pair = (at(20, RBPF, changes)["mse_channel"] for changes in (MISO, OURS))
    yield holds(ratio("8 / 4 paths", *pair), HARDLY_HIGHER)


@claim
def test_the_filter_follows_births_and_deaths_far_better_than_ls_and_kalman():
    print(mean("live set", at(20, RBPF, SCRIPTED)["live_set_accuracy"]))
    for rival in (LS, NAIVE):
        yield holds(over("mse_channel", 20, RBPF, rival, SCRIPTED), MUCH_LOWER)


@claim
def test_the_filter_is_close_to_the_bound():
    yield holds(over("mse_channel", 20, RBPF, "pcrlb", SCRIPTED), ALIKE)


@claim
def test_gmap3_is_preferable():
    """The paper's cost (29) counts a wrong set of paths first, and then the gains' error."""

    def wrong_sets(rule, snr, changes):
        pair = (at(snr, r, changes)["live_set_accuracy"] for r in (RBPF, RBPF | {"readout": rule}))
        return ratio(f"wrong sets, {snr} dB, against {rule}", *(1 - right for right in pair))

    for rule in ("gmap1", "gmap2"):
        yield fails(wrong_sets(rule, 10, OURS), LOWER)
        for snr, changes in ((10, OURS), (20, MANY)):
            yield fails(over("mse_channel", snr, RBPF, RBPF | {"readout": rule}, changes), LOWER)
    yield fails(wrong_sets("gmap1", 20, MANY), LOWER)
    yield borders(wrong_sets("gmap2", 20, MANY), LOWER, (0.75, 1))


def drifting(receiver, snr=20, count=16):
    return at(snr, receiver | {"detector": "none"}, DRIFTING | {"trials": count})["mse_channel"]


BOOTSTRAP, DRIFTING_TRIALS = RBPF | {"particles": 200}, 96


def against_ls(snr, count, receiver=BOOTSTRAP):
    return drifting(receiver, snr, count), drifting(LS, snr, count)


@claim
def test_leakage_ruins_ls_but_not_the_filter():
    """At 30 dB a few lost trials rule the mean, so the typical one is checked as well."""
    yield holds(ratio("0 dB", *against_ls(0, 16)), MUCH_LOWER)
    pair = against_ls(30, DRIFTING_TRIALS)
    expect(measure("30 dB, geometric mean", np.exp, np.log(np.divide(*pair))), (0.12, 0.6))
    yield borders(ratio("30 dB", *pair), MUCH_LOWER, (0.2, 8))


def test_the_published_filter_stalls_because_its_weights_collapse():
    """Told of more noise than there is, it keeps its particles apart and loses fewer trials."""

    def collapsed(snr):
        setup = point(LINK | {"receivers": {"it": BOOTSTRAP}}, DRIFTING | {"ebn0_db": snr})
        clouds = Rbpf(as_published=True, particles=200).clouds(frames(setup, 16)[0])
        effective = np.array([1 / (cloud.weights**2).sum(axis=-1) for cloud in clouds])
        return mean(f"under two particles, {snr} dB", (effective[20:] < 2).mean(axis=(0, 2, 3)))

    expect(collapsed(0), (0, 0.03))
    expect(collapsed(30), (0.1, 0.6))
    cautious = BOOTSTRAP | {"assume": {"noise_offset_db": 20}}
    pair = [drifting(receiver, 30, DRIFTING_TRIALS) for receiver in (cautious, BOOTSTRAP)]
    print(ratio("mean error, cautious / told the truth", *pair))
    squares = ((logs - logs.mean()) ** 2 for logs in np.log(pair))
    expect(ratio("variance of its logarithm, likewise", *squares), (0, 0.7))


def test_the_guided_proposal_beats_the_linear_filter_on_drifting_delays():
    """Rare trials rule the mean error, so this compares geometric means."""
    logs = np.log(drifting(rbpf(particles=50), count=8) / drifting(MATCHED, count=8))
    expect(measure("guided / kalman", np.exp, logs), MUCH_LOWER)


def test_the_matched_kalman_filter_beats_ls():
    expect(over("mse_channel", 10, MATCHED, LS), LOWER)
    expect(over("ber", 10, MATCHED, LS), LOWER)


def test_the_particles_are_as_good_as_the_exact_filter():
    exact = {"estimator": "per_tap", "readout": "gmap3"}
    expect(over("mse_channel", 10, RBPF, exact), (0.95, 1.08))


def test_the_genie_errs_as_much_as_the_bound_says():
    expect(over("mse_channel", 10, GENIE, "pcrlb"), (0.9, 1.1))
    assert 2 * at(20, "pcrlb", SCRIPTED)["mse_channel"][0] == pytest.approx(2.54e-3, abs=5e-6)


@pytest.mark.parametrize(
    ("receiver", "recorded_db"),
    [
        (LS, [-13.0, -23.0]),
        (NAIVE, [-12.4, -19.7]),
        (MATCHED, [-15.4, -23.5]),
        (RBPF, [-20.9, -28.3]),
        (GENIE, [-21.6, -28.4]),
    ],
    ids=["ls", "naive", "matched", "rbpf", "genie"],
)
def test_the_filters_give_their_recorded_errors(receiver, recorded_db):
    for snr, recorded in zip([10, 20], recorded_db, strict=True):
        found = mean(f"mse_channel, {snr} dB", at(snr, receiver)["mse_channel"])
        expect_recorded(found, 10 ** (recorded / 10), 0.025)


def test_the_guided_proposal_matches_enumeration_on_random_pilots():
    small = {"antennas.rx": 1, "channel.profile": uniform_profile(3), "frame.symbols": 40}
    small |= {"frame.pilot_sequence": "random", "trials": 12}
    expect(over("mse_channel", 20, rbpf(), RBPF, small), ALIKE)
    expect(over("mse_channel", 20, RBPF, GENIE, small), (0.9, 1.4))


def test_the_grid_filter_errs_as_much_as_its_covariance_says():
    changes = DRIFTING | {"trials": 300, "ebn0_db": 20}
    grid = MATCHED | {"detector": "none"}
    setup = point(LINK | {"receivers": {"grid": grid}}, changes)
    expected = setup.receivers["grid"].receive(*frames(setup, 1)).error_variance[0, 20:].mean() / 2
    expect_recorded(mean("mse_channel", trials(LINK, grid, changes)["mse_channel"]), expected, 0)
