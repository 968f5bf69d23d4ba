from dataclasses import fields

import numpy as np
import pytest
from scipy.special import erfc, j0

import ofdmsim
from ofdmsim.link.ofdm import Constellation
from ofdmsim.methods.baselines import gray_ber
from ofdmsim.receiver.pilots import ici_power, leading_modes
from tests.methods.dense.ekf import dft_matrix
from tests.setups import PAPER, SMALL, assert_agrees, figure, frames, point, run

WIENER = {"receivers": {"wiener": {"estimator": "lmmse"}}}


def test_lmmse_equals_the_dense_wiener_filter():
    setup = point(SMALL, WIENER | {"cfo": None, "frame.training_symbols": 1})
    model, (observation, truth) = setup.model, frames(setup, 1)
    estimate = setup.receivers["wiener"].receive(observation, truth)
    in_time = j0(2 * np.pi * 0.1 * (np.arange(6)[:, None] - np.arange(6)))
    in_frequency = model.signatures.T * model.profile.powers @ model.signatures.conj()
    covariance, pilots = np.kron(in_time, in_frequency), observation.known[0, :, 0].ravel()
    sent = [np.diag(observation.symbols[0, :, t].ravel())[pilots] for t in range(2)]
    noise = (model.noise_variance + ici_power(model)) * np.eye(pilots.sum())
    total = noise + sum(x @ covariance @ x.conj().T for x in sent)
    received = (observation.received[0, :, 1] @ dft_matrix(32).T).ravel()[pilots]
    expected = covariance @ sent[0].conj().T @ np.linalg.solve(total, received)
    np.testing.assert_allclose(
        estimate.channel.response().spectra[0, :, 1, 0].ravel(), expected, atol=1e-6
    )


def test_lmmse_errs_as_much_as_it_says_across_windows():
    fading = {"fading": "gauss_markov", "memory": 0.9, "profile": "gsm_tu6"}
    changes = {"cfo": None, "channel": fading, "frame": {"symbols": 21}, "ebn0_db": 5}
    changes |= WIENER | {"receivers.wiener.window": 6}
    setup = point(PAPER, changes)
    stated = setup.receivers["wiener"].receive(*frames(setup)).error_variance.mean() / 2
    assert_agrees(figure(run(PAPER, changes), "mse_channel"), stated)


@pytest.mark.parametrize("estimator", ["ls", "lmmse"])
def test_the_pilots_phase_gives_the_offset(estimator):
    plain = {"estimator": estimator, "detector": "ml"}
    receivers = {"on": plain, "off": plain | {"cfo_correction": False}}
    changes = {"cfo": {"value": -0.4}, "channel.fdT": 0.01, "frame": {"symbols": 10}}
    results = run(PAPER, changes | {"receivers": receivers})
    assert results["mae_cfo"][0] < 0.005 and np.isnan(results["mae_cfo"][1])
    assert results["ber"][0] < 2e-3 < 0.05 < results["ber"][1] and results["mse_channel"][0] < 0.01


def test_a_correction_that_cannot_work_is_refused():
    with pytest.raises(ofdmsim.InputError, match=r"cfo_correction: cannot work here: .*per_symbol"):
        point(SMALL, WIENER | {"receivers.wiener.cfo_correction": True})


def test_gray_ber_has_its_closed_forms():
    snr = np.array([0.5, 4.0, 30.0])
    np.testing.assert_allclose(gray_ber(Constellation(1), snr), erfc(np.sqrt(snr)) / 2)
    np.testing.assert_allclose(gray_ber(Constellation(2), snr), erfc(np.sqrt(snr / 2)) / 2)
    a = np.sqrt(snr / 10)
    expected = (3 * erfc(a) + 2 * erfc(3 * a) - erfc(5 * a)) / 8
    np.testing.assert_allclose(gray_ber(Constellation(4), snr), expected)
    assert gray_ber(Constellation(6), np.zeros(1)) == pytest.approx(0.5)


def test_the_matched_filter_bound_is_met_when_there_is_no_interference():
    receivers = {"ideal": {"estimator": "perfect", "detector": "ml"}}
    changes = {"antennas.tx": 1, "channel.fdT": 0, "ofdm.modulation": "64qam", "ebn0_db": 5}
    frame = {"symbols": 40, "training_symbols": 2}
    results = run(
        SMALL, changes | {"receivers": receivers, "bounds": ["matched_filter"], "frame": frame}
    )
    assert results["ber"][0] == pytest.approx(
        results["ber"][1], rel=4 / np.sqrt(results["bit_errors"][0])
    )


def test_the_modes_are_those_of_the_models_own_signatures():
    """The comparison with Sionna tells `lmmse` a covariance in this way."""

    class Mirrored(ofdmsim.Model):
        @property
        def signatures(self):
            return super().signatures.conj()

    model = point(SMALL).model
    mirrored = Mirrored(**{field.name: getattr(model, field.name) for field in fields(model)})
    ours, theirs = (leading_modes(one).signatures for one in (model, mirrored))
    np.testing.assert_allclose(theirs.T @ theirs.conj(), ours.conj().T @ ours, atol=1e-9)
