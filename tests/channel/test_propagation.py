import numpy as np
import pytest
from scipy.special import erfc

from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.streams import Streams, complex_normal
from tests.methods.dense.ekf import channel_matrix, dft_matrix
from tests.setups import (
    PAPER,
    SMALL,
    assert_agrees,
    draw_channel,
    figure,
    frames,
    pass_through,
    point,
    run,
)

IDEAL = {"receivers": {"ideal": {"estimator": "perfect", "detector": "ml"}}}


@pytest.mark.parametrize("phase", ["per_symbol", "continuous"])
@pytest.mark.parametrize("value", [0.1, [[0.1, 0.07], [-0.1, -0.05]]])
def test_without_noise_the_subcarriers_are_h_times_x(phase, value):
    setup = point(PAPER, {"frame": {"symbols": 3}, "cfo": {"value": value, "phase": phase}})
    streams, model = Streams(1, [0]), setup.model
    fading, _ = draw_channel(point(PAPER, {"frame": {"symbols": 3}, "cfo": None}).source, streams)
    sent = transmit(model.waveform, streams).symbols
    received = pass_through(sent, setup, streams, noise_variance=0.0)[0] @ dft_matrix(128).T
    cfo = np.broadcast_to(value, (2, 2))
    for k in range(3):
        turn = np.exp(2j * np.pi * cfo * k * 144 / 128 * (phase == "continuous"))
        gains = fading.coefficients[0, k] @ fading.basis * turn[..., None, None]
        expected = channel_matrix(gains, model.profile.delays, cfo) @ sent[0, k].ravel()
        np.testing.assert_allclose(received[0, k].ravel(), expected, atol=1e-10, rtol=0)


def test_match_is_the_adjoint_of_apply():
    _, truth = frames(point(SMALL, {"cfo.value": [[0.1, 0.3], [0, -0.2]]}))
    response, generator = truth.gains[:, 0].response(), np.random.default_rng(0)
    x, y = complex_normal(generator, (2, 3, 2, 32))
    assert np.vdot(y, response.apply(x)) == pytest.approx(np.vdot(response.match(y), x))


def leaked_share(changes, trials):
    one_path = {"ofdm": {"subcarriers": 64}, "antennas": None, "frame.symbols": 1}
    _, truth = frames(point(SMALL, one_path | changes), trials)
    subcarriers = truth.gains.response().apply(np.eye(64)[None, None, :1]) @ dft_matrix(64).T
    return (abs(subcarriers[..., 1:]) ** 2).sum(axis=-1).ravel()


def test_ici_power_has_its_closed_forms():
    assert leaked_share({"channel": {"fading": "none"}}, 1) == pytest.approx(0.0325, abs=5e-5)
    leaked = leaked_share({"channel": {"fdT": 0.1 * 80 / 64}, "cfo": None}, 4000)
    assert_agrees((leaked.mean(), leaked.std() / np.sqrt(4000)), 0.0163)


@pytest.mark.parametrize(
    ("modulation", "ebn0_db", "expected"),
    [
        ("bpsk", 6, 2.39e-3),
        ("qpsk", 6, 2.39e-3),
        ("16qam", 10, 3 / 8 * erfc(np.sqrt(4))),
        ("64qam", 14, 7 / 24 * erfc(np.sqrt(10**1.4 / 7))),
    ],
)
def test_ber_without_fading(modulation, ebn0_db, expected):
    plain = {"channel": {"fading": "none"}, "ebn0_db": ebn0_db, "trials": 32}
    assert_agrees(figure(run(IDEAL | plain, {"ofdm.modulation": modulation}), "ber"), expected)


def test_ber_in_flat_rayleigh_fading():
    fading = {"channel": {"fading": "gauss_markov", "memory": 0}, "ebn0_db": 10, "trials": 200}
    assert_agrees(figure(run(IDEAL | fading, {"ofdm.subcarriers": 16}), "ber"), 2.33e-2)


def test_drifting_offsets_accumulate_their_phase():
    cfo = {"max": 0.2, "drift": {"memory": 0.9, "variance": 1e-4}}
    changes = {"cfo": cfo, "channel": {"fading": "none"}, "users.count": 2}
    _, truth = frames(point(SMALL, changes), 300)
    assert (truth.cfo[..., 0] == truth.cfo[..., 1]).all() and abs(truth.cfo[:, 0]).max() <= 0.2
    assert len(np.unique(truth.cfo[0, 0])) == 4
    steps = truth.cfo[:, 1:] - 0.9 * truth.cfo[:, :-1]
    assert steps.var() == pytest.approx(1e-4, rel=4 * np.sqrt(2 / 6000))
    gains = truth.gains.coefficients[..., 0, 0]
    turns = np.exp(2j * np.pi * truth.cfo[:, :-1] * 36 / 32)
    np.testing.assert_allclose(gains[:, 1:], gains[:, :-1] * turns, atol=1e-12)
