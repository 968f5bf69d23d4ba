"""Reference figures from an independent prototype, and the claims of the two EKF papers."""

import itertools

import numpy as np
import pytest
from scipy.special import j0

from tests.dense.ekf import paper_basis
from tests.setups import PAPER, assert_agrees, figure, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

EKF = {"estimator": "bem_ekf"}
AIDED = EKF | {"data_aided": True, "detector": "none"}
PERFECT = {"estimator": "perfect"}
SHORT = {"frame.symbols": 120}


def uncertainty(metric, reference):
    """The prototype's own, from its 8 frames."""
    return 0.4 if metric == "ber" and reference < 2e-4 else 0.1


def prefix_excess(bem, size):
    """What averaging over the prefix too, as the paper's (36) does, adds to the basis's misfit."""
    basis, lags = paper_basis(bem, size, 128, 16, 0.1), np.arange(144)[:, None] - np.arange(144)
    misses = np.eye(144) - basis @ basis.conj().T
    misfit = np.diag(misses @ j0(2 * np.pi * 0.1 * lags / 144) @ misses).real / 6
    return misfit.mean() - misfit[16:].mean()


@pytest.fixture(scope="module")
def table():
    receivers = {"perfect": PERFECT, "aided": AIDED, "ekf": EKF}
    return run(PAPER, {"receivers": receivers, "ebn0_db": [0, 10, 20, 30]})


@pytest.mark.parametrize(
    ("receiver", "metric", "references"),
    [
        ("perfect", "ber", [0.19, 3.1e-2, 1.8e-3, 4e-5]),
        ("aided", "mse_gain", [1.53e-2, 2.08e-3, 2.5e-4, 3.3e-5]),
        ("aided", "mse_gain_predicted", [3.2e-2, 8.0e-3, 1.84e-3, 4.8e-4]),
        ("aided", "mse_cfo", [1.9e-4, 4.6e-5, 1.0e-5, 2.2e-6]),
        ("ekf", "ber", [0.33, 5.7e-2, 3.1e-3, 1.2e-4]),
        ("ekf", "mse_gain", [0.11, 1.1e-2, 6.2e-4, 5.8e-5]),
    ],
)
def test_reference_table(table, receiver, metric, references):
    for ebn0_db, reference in zip([0, 10, 20, 30], references, strict=True):
        measured = report(table, metric, receiver, ebn0_db=ebn0_db)
        assert_agrees(measured, reference, uncertainty(metric, reference))


@pytest.mark.parametrize(
    ("bem", "references"),
    [
        ("poly", [7.6e-5, 3.3e-5, 3.0e-5]),
        ("gce", [7.3e-5, 3.3e-5, 3.0e-5]),
        ("dkl", [5.8e-5, 3.3e-5, 3.0e-5]),
        ("ce", [3e-2, 1.3e-3, 2e-2]),
    ],
)
def test_bases_and_their_sizes(bem, references):
    changes = {
        "receivers": {bem: AIDED | {"bem": bem}},
        f"sweep.receivers.{bem}.bem_size": [2, 3, 4],
    }
    results = run(PAPER, SHORT | changes | {"ebn0_db": 30})
    for size, reference in zip([2, 3, 4], references, strict=True):
        value, error = report(results, "mse_gain", bem, bem_size=size)
        print(f"with the prefix: {value + prefix_excess(bem, size):.3g}")
        assert_agrees((value + prefix_excess(bem, size), error), reference, 0.1)


def test_the_bases_are_alike_and_three_coefficients_get_most_of_the_gain():
    sweep = {"receivers.ekf.bem": ["poly", "gce", "dkl"], "receivers.ekf.bem_size": [2, 3, 4]}
    results = run(PAPER, SHORT | {"sweep": sweep, "ebn0_db": 25, "trials": 4})
    for bem, size in itertools.product(*sweep.values()):
        report(results, "ber", bem=bem, bem_size=size)
    ber = results["ber"][..., 0]
    assert (ber[:, 1:].max(axis=0) < 1.15 * ber[:, 1:].min(axis=0)).all()
    assert (ber[:, 0] - ber[:, 1] > 2 * abs(ber[:, 1] - ber[:, 2])).all()


def test_decisions_are_as_good_as_known_data_only_at_high_snr(table):
    low, high = (
        report(table, "mse_gain", "ekf", ebn0_db=level)[0]
        / report(table, "mse_gain", "aided", ebn0_db=level)[0]
        for level in (0, 30)
    )
    assert 1 < high < 2.5 < 5 < low


def test_one_antenna_nears_the_ideal_after_one_iteration_and_does_not_degrade():
    receivers = {"perfect": PERFECT, "ekf": EKF, "three": EKF | {"iterations": 3}}
    changes = {"antennas": None, "receivers": receivers, "ebn0_db": [17, 27], "trials": 16}
    results = run(PAPER, changes)
    for receiver, references in {"perfect": [3.7e-3, 1.3e-4], "ekf": [4.3e-3, 1.6e-4]}.items():
        for ebn0_db, reference in zip([17, 27], references, strict=True):
            measured = report(results, "ber", receiver, ebn0_db=ebn0_db)
            assert_agrees(measured, reference, uncertainty("ber", reference))
    assert report(results, "ber", "three", ebn0_db=17)[0] > 0.8 * results["ber"][0, 1]
    gains = [report(results, "mse_gain", "ekf", ebn0_db=ebn0_db)[0] for ebn0_db in (17, 27)]
    assert gains[1] < gains[0] / 5


def test_the_classical_filter_fails_at_speed():
    receivers = {"ekf": EKF, "classical": EKF | {"bem_size": 1}, "perfect": PERFECT}
    changes = {"channel.profile": "urban4", "cfo.value": [[0.1, 0.07], [-0.1, -0.05]]}
    dopplers = [0.01, 0.05, 0.1]
    results = run(PAPER, SHORT | changes | {"receivers": receivers, "sweep.channel.fdT": dopplers})
    expected = {
        "ekf": [2.6e-3, 3.6e-3, 3.3e-3],
        "classical": [2.6e-3, 8.8e-2, 0.33],
        "perfect": [2e-3] * 3,
    }
    for receiver, references in expected.items():
        for doppler, reference in zip(dopplers, references, strict=True):
            # The references rest on 3 frames, not 8.
            assert_agrees(report(results, "ber", receiver, fdT=doppler), reference, 0.16)


def test_the_gains_cost_more_than_the_offset():
    receivers = {
        "ekf": EKF,
        "cfo": EKF | {"known_cfo": True},
        "gains": EKF | {"known_gains": True},
        "perfect": PERFECT,
    }
    results = run(PAPER, SHORT | {"receivers": receivers, "ebn0_db": 15})
    ber = {name: report(results, "ber", name)[0] for name in receivers}
    assert ber["gains"] < 1.1 * ber["perfect"] < 0.8 * ber["cfo"]
    assert_agrees(report(results, "mse_gain", "ekf"), report(results, "mse_gain", "cfo")[0], 0.05)
    assert report(results, "mse_cfo", "gains")[0] < report(results, "mse_cfo", "ekf")[0] / 2
    assert report(results, "mse_gain_predicted", "ekf")[0] > 2 * figure(results, "mse_gain")[0]


def test_a_longer_cfo_memory_converges_later_and_errs_less_at_the_same_ber():
    changes = {"sweep.receivers.ekf.cfo_memory": [0.99, 0.9999], "traces": ["trajectories"]}
    results = run(PAPER, changes | {"frame.warmup_symbols": 100, "ebn0_db": 15})
    arrival = np.argmax(results["cfo"][:, 0] > 0.09, axis=-1)
    print("symbols to reach 90% of the offset:", arrival)
    short, long = (report(results, "mse_cfo", cfo_memory=a)[0] for a in (0.99, 0.9999))
    assert arrival[1] > 2 * arrival[0] > 0 and long < short
    first, second = (report(results, "ber", cfo_memory=a) for a in (0.99, 0.9999))
    assert_agrees(second, first[0])


@pytest.mark.parametrize("phase", ["per_symbol", "continuous"])
def test_no_frame_loses_lock_up_to_50_db(phase):
    results = run(PAPER, SHORT | {"cfo.phase": phase, "ebn0_db": [20, 30, 40, 50]})
    report(results, "ber", ebn0_db=20), report(results, "ber", ebn0_db=50)
    assert max(results.trial("ber", trial).max() for trial in range(8)) < 0.02


def test_512_subcarriers():
    frame = {"symbols": 30, "warmup_symbols": 20}
    ofdm = {"subcarriers": 512, "cyclic_prefix": 64}
    results = run(PAPER, {"ofdm": ofdm, "frame": frame, "trials": 2, "ebn0_db": [20, 50]})
    assert report(results, "ber", ebn0_db=20)[0] < 6e-3 and results["ber"][1, 0] < 1e-4
