import numpy as np
import pytest
from scipy.linalg import block_diag

from ofdmsim.methods.soft_ekf.filter import SoftFilter, WeightedMeasurement
from ofdmsim.receiver.bem import expand, linearise, regressors
from ofdmsim.receiver.pilots import leading_modes
from tests.setups import PAPER, SMALL, figure, frames, point, run

SOFT = {"receivers": {"soft": {"estimator": "soft_ekf"}}}


def real_form(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


@pytest.mark.parametrize("value", [0.1, [[0.1, 0.05], [-0.1, 0]]])
def test_the_filter_equals_the_joint_real_ekf(value):
    setup = point(SMALL, {"frame.training_symbols": 6, "cfo": {"value": value}})
    model, (observation, _) = setup.model, frames(setup, 1)
    modes, expansion = leading_modes(model), expand(model.fading, "poly", 2, 32, 36, 32)
    ekf, membership = (
        SoftFilter(model, expansion, modes),
        model.oscillator.membership(model.waveform),
    )
    offsets = 1 if np.isscalar(value) else 4
    zeros = np.zeros((1, 1, 1) if offsets == 1 else (1, 2, 2))
    belief, weight = ekf.start(zeros, zeros + 4e-4), np.full((1, 32), 1 / 0.02)
    member = np.repeat(np.ones((4, 1)) if offsets == 1 else np.eye(4), 4, axis=0)
    powers, dynamics = np.diag(np.tile(modes.powers, 4)), expansion.dynamics
    gains, cfo = np.zeros(16, complex), np.zeros(offsets)
    spread = block_diag(real_form(np.kron(powers, dynamics.stationary)) / 2, 4e-4 * np.eye(offsets))
    for k in range(6):
        if k:
            belief, step = ekf.predict(belief), 2 * np.pi * 36 / 32
            move = np.exp(1j * step * member @ cfo)[:, None] * np.kron(
                np.eye(8), dynamics.transition
            )
            gains = move @ gains
            derivative = 1j * step * gains[:, None] * member
            jacobian = block_diag(real_form(move), np.eye(offsets))
            jacobian[:32, 32:] = np.vstack([derivative.real, derivative.imag])
            spread = jacobian @ spread @ jacobian.T
            spread[:32, :32] += real_form(np.kron(powers, dynamics.noise)) / 2
        received, sent = observation.received[:, k], observation.symbols[:, k]
        seen = WeightedMeasurement(received, observation.owner, sent, weight, weight)
        belief = ekf.update(belief, belief, seen).belief

        columns = regressors(sent[0], modes.signatures, expansion.basis)
        at = linearise(columns, gains.reshape(2, 2, 4), np.resize(cfo, (2, 2)), membership)
        in_cfo = [antenna[8:].T for antenna in at.jacobian]
        in_cfo = np.vstack(in_cfo) if offsets == 1 else block_diag(*in_cfo)
        in_gains = real_form(block_diag(*(antenna[:8].T for antenna in at.jacobian)))
        g = np.hstack([in_gains, np.vstack([in_cfo.real, in_cfo.imag])])
        gain = spread @ g.T @ np.linalg.inv(g @ spread @ g.T + 0.01 * np.eye(128))
        error = (received[0] - at.signal).ravel()
        change, spread = gain @ np.concatenate([error.real, error.imag]), spread - gain @ g @ spread
        gains, cfo = gains + change[:16] + 1j * change[16:32], cfo + change[32:]
        np.testing.assert_allclose(belief.mean.ravel(), gains, atol=1e-8)
        np.testing.assert_allclose(belief.cfo.ravel(), cfo, atol=1e-9)


def test_a_long_profile_shrinks_to_modes_that_grow_with_the_snr():
    tdl = {"channel.profile": "tdl_a", "channel.delay_spread_ns": 300} | SOFT
    low, high = (point(PAPER, tdl | {"ebn0_db": ebn0_db}).model for ebn0_db in (0, 40))
    modes = leading_modes(high)
    assert len(leading_modes(low).powers) < len(modes.powers) < 12
    assert modes.residual < high.noise_variance / 100
    np.testing.assert_allclose(modes.to_paths.T @ high.signatures, modes.signatures, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"cfo": {"value": 0.45}, "ebn0_db": 50},
        {"cfo": {"value": -0.9, "phase": "per_symbol"}},
        {"cfo": {"value": 0.4}, "frame.training_symbols": 0},
        {"cfo": {"value": 0.3}, "frame.pilots": 0},
        {"cfo": {"value": [[0.3, -0.2], [0, 0.4]]}},
        {"cfo": {"max": 0.45, "drift": {"variance": 1e-5}}, "users.count": 2},
        {"cfo": {"value": 0.2}, "channel.fdT": 0},
        {"cfo": None, "channel.fdT": 0.3},
        {"ofdm.modulation": "64qam", "antennas": {"tx": 4, "rx": 4}},
        {"receivers.soft.detector": "qr", "ofdm.modulation": "bpsk"},
    ],
    ids=str,
)
def test_it_acquires_and_tracks(changes):
    frame = {"symbols": 6, "training_symbols": 2}
    results = run(PAPER, SOFT | {"trials": 4, "ebn0_db": 30, "frame": frame} | changes)
    assert figure(results, "ber")[0] < 1e-3 and figure(results, "mse_channel")[0] < 2e-3


def test_it_is_the_default():
    for changes in ({"receivers": None}, {"receivers": {"mine": None}}):
        (receiver,) = point(SMALL, changes).receivers.values()
        assert (receiver.settings["estimator"], receiver.settings["detector"]) == (
            "soft_ekf",
            "soft_ic",
        )


def test_it_tracks_the_channels_slope_even_where_that_causes_no_ici():
    link = {
        "trials": 32,
        "snr_db": -3,
        "ofdm": {"subcarriers": 64},
        "frame": {"symbols": 24, "pilot_spacing": 8},
        "channel": {"profile": "gsm_tu6", "fdT": 0.04},
        "metrics": ["mse_channel"],
        "receivers": {"chosen": {}, "constant": {"bem_size": 1}},
    }
    chosen, constant = run(link)["mse_channel"].ravel()
    assert chosen < 0.93 * constant
