from functools import partial

import numpy as np
import pytest

from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.bem import linearise, regressors
from tests.methods.dense.ekf import DenseEkf
from tests.setups import PAPER, SMALL, figure, frames, point, run

TABLE = [[0.1, 0.07], [-0.1, -0.05]]
slow = partial(pytest.param, marks=pytest.mark.verify)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        *[({}, {"bem": name}) for name in ("poly", "ce", "gce", "dkl", "dps")],
        ({}, {"bem_size": 1}),
        ({}, {"bem_size": 2, "iterations": 3}),
        ({}, {"lock_guard": False, "linearisations": 1}),
        ({}, {"as_published": True, "bem_size": 2}),
        ({"cfo.phase": "continuous"}, {"as_published": True}),
        ({"cfo.value": TABLE}, {}),
        ({"cfo.phase": "continuous", "frame.training_symbols": 1}, {}),
        ({"cfo.phase": "continuous", "cfo.value": TABLE, "ofdm.modulation": "16qam"}, {}),
        ({"antennas": {"tx": 1, "rx": 3}}, {}),
        slow({"ofdm": None, "channel": PAPER["channel"], "frame.symbols": 4}, {}),
    ],
)
def test_equals_the_dense_transcription(changes, options):
    setup = point(SMALL, changes | {"receivers.ekf": {"estimator": "bem_ekf", **options}})
    observation, truth = frames(setup, 2)
    receiver = setup.receivers["ekf"]
    fast, ekf = receiver.receive(observation, truth), receiver.estimator
    memory = 0.9999 if "cfo.phase" in changes and not ekf.as_published else 0.99
    dense = DenseEkf(setup.model, ekf.bem, ekf.bem_size, memory, as_published=ekf.as_published)
    for trial in range(2):
        gains, cfo, decisions = dense.run(
            observation.received[trial],
            observation.symbols[trial],
            observation.data[trial],
            ekf.iterations,
            ekf.linearisations,
            ekf.lock_guard,
        )
        np.testing.assert_allclose(fast.symbols[trial], decisions, atol=1e-6)
        np.testing.assert_allclose(fast.gains[trial] @ fast.channel.basis, gains, atol=1e-7)
        np.testing.assert_allclose(fast.cfo[trial], cfo, atol=1e-8)


def test_jacobian_matches_finite_differences():
    generator = np.random.default_rng(0)
    symbols, signatures = complex_normal(generator, (2, 16)), complex_normal(generator, (3, 16))
    columns = regressors(symbols, signatures, generator.normal(size=(2, 16)))
    coefficients, cfo = complex_normal(generator, (2, 2, 6)), np.array(TABLE)
    membership, step = np.eye(2), 1e-7
    model = linearise(columns, coefficients, cfo, membership)
    for index, change in enumerate(np.eye(14) * step):
        moved = (coefficients + change[:12].reshape(2, 6), cfo + change[12:])
        derivative = (linearise(columns, *moved, membership).signal - model.signal) / step
        np.testing.assert_allclose(model.jacobian[:, index], derivative, atol=1e-4)


def test_a_genie_lowers_the_error_of_the_other_quantity_and_reports_none_of_its_own():
    aided = {"estimator": "bem_ekf", "data_aided": True, "detector": "none"}
    receivers = {
        "both": aided,
        "cfo": aided | {"known_cfo": True},
        "gains": aided | {"known_gains": True},
    }
    results = run(SMALL, {"receivers": receivers, "frame.symbols": 30, "cfo.value": 0.3})
    gain, cfo = results["mse_gain"], results["mse_cfo"]
    assert gain[1] < gain[0] and cfo[2] < cfo[0]
    assert np.isnan(gain[2]) and np.isnan(cfo[1]) and np.isnan(results["ber"]).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"channel.fdT": 0},
        slow({"channel.fdT": 0, "receivers.ekf.bem": "dkl", "receivers.ekf.bem_size": 5}),
        slow({"ebn0_db": 50}),
        {"ebn0_db": 50, "cfo.phase": "continuous"},
        slow({"cfo.value": 0}),
        slow({"cfo": None}),
        {"ofdm.subcarriers": 64},
    ],
    ids=str,
)
def test_keeps_lock_at_the_edges(changes):
    short = {"ebn0_db": 30, "trials": 2, "frame": {"symbols": 60, "warmup_symbols": 50}}
    results = run(PAPER, short | changes)
    assert figure(results, "ber")[0] < 0.01 and figure(results, "mse_channel")[0] < 0.005
