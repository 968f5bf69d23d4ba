"""Where decisions hold little: low SNR, few pilots, a cold start, a wrong noise level, any grid."""

from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.link.ofdm import Constellation, to_subcarriers
from ofdmsim.methods.soft_ekf.receiver import shares_at
from ofdmsim.receiver.detectors.soft_ic import SoftCancellation
from ofdmsim.receiver.records import Snapshot
from tests.setups import SMALL, figure, frames, point, run

LINK = {
    "trials": 8,
    "snr_db": 20,
    "ofdm": {"subcarriers": 64},
    "frame": {"symbols": 14},
    "channel": {"profile": "eva", "fdT": 0.02},
    "receivers": {"soft_ekf": {}, "kalman": {}},
}


def values(changes, metric):
    return run(LINK, changes)[metric]


@pytest.mark.parametrize(("bits", "snr"), [(2, 2.0), (4, 3.0), (4, 30.0), (6, 100.0)])
def test_the_information_share_is_the_fisher_information_on_the_phase(bits, snr):
    random, points = np.random.default_rng(1), Constellation(bits).points
    received = (
        random.choice(points, 30000) + random.normal(size=(30000, 2)) @ [1, 1j] / (2 * snr) ** 0.5
    )
    probabilities = [
        np.exp(-snr * abs(received[:, None] - np.exp(1j * a) * points) ** 2)
        for a in (-1e-3, 0, 1e-3)
    ]
    information = -np.diff(np.log(np.sum(probabilities, axis=-1)), 2, axis=0)[0] / 1e-6
    pilot = 2 * snr * np.mean(abs(probabilities[1] @ points / probabilities[1].sum(axis=1)) ** 2)
    share = shares_at(Constellation(bits), np.array(snr)).information
    error = 4 * information.std() / np.sqrt(len(received)) / pilot
    assert share == pytest.approx(information.mean() / pilot, abs=error + 0.02 * share)


def test_the_detectors_moments_are_those_of_the_exact_posterior():
    setup = point(SMALL, {"channel.fdT": 0, "cfo": None, "ebn0_db": 0})
    (observation, truth), noise = frames(setup, 1), setup.model.noise_variance
    snapshot = Snapshot.of(observation, 0, truth.gains[:, 0].response(), noise)
    decisions, data = SoftCancellation().detect(snapshot), snapshot.data[0, 0]
    points = setup.model.waveform.constellation.points
    vectors = np.stack(np.meshgrid(points, points)).reshape(2, -1)
    signals = np.einsum("rtn,tv->rnv", snapshot.response.spectra[0, :, :, 0], vectors)
    misfit = abs(to_subcarriers(snapshot.received[0])[..., None] - signals) ** 2
    probabilities = np.exp(-misfit.sum(axis=0) / noise)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    apart = vectors[:, None] - (vectors @ probabilities.T)[..., None]
    exact = np.einsum("anv,bnv,nv->abn", apart, apart.conj(), probabilities)
    assert abs(exact[0, 1, data]).max() > 0.05
    np.testing.assert_allclose(decisions.covariance[0][..., data], exact[..., data], atol=1e-4)


@pytest.mark.parametrize("detector", ["soft_ic", "ml", "lmmse"])
@pytest.mark.parametrize(("streams", "snr_db"), [(1, -2), (1, 6), (2, 4)])
def test_uncertain_symbols_do_not_inflate_the_gain(streams, snr_db, detector):
    changes = {"ofdm.modulation": "16qam", "channel": {"fading": "none"}, "snr_db": snr_db}
    changes |= {
        "frame": {"symbols": 40, "pilot_spacing": 8},
        "receivers.soft_ekf.detector": detector,
    }
    setup = point(LINK, changes | {"antennas": {"tx": streams, "rx": streams}})
    observation, truth = frames(setup)
    gains = setup.receivers["soft_ekf"].receive(observation, truth).gains[:, -1]
    ratios = (gains / truth.gains.coefficients[:, -1]).real
    of_pilots_alone = np.sqrt(setup.model.noise_variance / (2 * 40 * 8 * ratios.size))
    assert ratios.mean() == pytest.approx(1, abs=4 * of_pilots_alone + 0.005)


def test_at_a_low_snr_it_is_no_worse_than_the_pilots_alone():
    ours, pilots = values({"snr_db": 1, "frame.symbols": 30}, "mse_channel")
    assert ours < pilots


@pytest.mark.parametrize("survivors", [1, 16])
def test_four_uncertain_streams_and_a_short_list_do_no_harm(survivors):
    changes = {"antennas": {"tx": 4, "rx": 4}, "snr_db": 1, "channel.fdT": 0, "trials": 4}
    ours, pilots = values(changes | {"receivers.soft_ekf.survivors": survivors}, "mse_channel")
    assert ours < 1.02 * pilots


def test_an_offset_that_cannot_be_found_does_not_blow_up_the_gains():
    changes = {"snr_db": -30, "cfo": {"value": 0.2}, "frame.symbols": 40, "channel.fdT": 0.01}
    assert values(changes, "mse_channel")[0] < 2  # answering zero gives about 1


def test_three_pilots_keep_the_lock_through_fades():
    frame = {"symbols": 80, "training_symbols": 1, "pilots": 3}
    changes = {"frame": frame, "channel": {"fdT": 0.015}, "snr_db": 9, "trials": 16}
    ours, pilots = values(changes, "mse_channel")
    assert ours < pilots


def test_the_first_symbols_of_four_streams_have_no_floor():
    changes = {"antennas": {"tx": 4, "rx": 2}, "snr_db": 50, "channel.fdT": 0.004}
    changes |= {"frame.pilot_spacing": 7, "cfo": {"value": 0.01}, "receivers": {"soft_ekf": {}}}
    assert values(changes, "bit_errors") == 0


def test_overstated_noise_costs_little():
    wary = {"estimator": "soft_ekf", "assume": {"noise_offset_db": 12}}
    changes = {"receivers": {"soft_ekf": {}, "wary": wary}, "ofdm.modulation": "16qam"}
    told, wrong = values(changes | {"frame": {"symbols": 30, "training_symbols": 1}}, "ber")
    assert wrong < 1.3 * told


@pytest.mark.parametrize(
    "changes",
    [
        {"frame": {"symbols": 14, "pilot_symbols": [2, 7, 11], "pilot_spacing": 2}},
        {"frame": {"symbols": 8, "pilot_symbols": [7], "pilot_spacing": 1}},
        {"frame": {"symbols": 14, "pilot_spacing": 12, "pilot_shift": 3}},
        {"ofdm": {"subcarriers": 64, "guard_subcarriers": [6, 5], "null_dc": True}},
        {
            "frame.pilot_symbols": [3, 9],
            "frame.pilot_spacing": 1,
            "users.count": 2,
            "cfo": {"max": 0.2},
        },
    ],
    ids=str,
)
def test_it_tracks_both_ways_on_any_grid_and_knows_its_error(changes):
    changes = {"cfo": {"value": 0.3}, "channel.fdT": 0.05, "antennas.rx": 2} | changes
    changes |= {"receivers": {"soft_ekf": {}}}
    results, setup = run(LINK, changes), point(LINK, changes)
    error = figure(results, "mse_channel")[0]
    assert figure(results, "ber")[0] < 2e-3 and error < 6e-3
    stated = setup.receivers["soft_ekf"].receive(*frames(setup)).error_variance.mean()
    assert 0.4 < stated / error < 2.5


def test_it_serves_a_decoder_on_a_standards_grid():
    scenario = {
        "trials": 4,
        "snr_db": 22,
        "nr": {"prbs": 6, "layers": 2, "mcs": 10, "dmrs": {"additional_position": 2}},
        "antennas": {"rx": 2},
        "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.1},
        "cfo": {"value": 0.2},
        "receivers": {"soft_ekf": {}},
    }
    assert figure(run(scenario), "bler")[0] == 0


@pytest.mark.parametrize("scale", [0, 1e-6, 1e4])
def test_samples_of_any_scale_give_finite_results(scale):
    setup = point(LINK, {"cfo": {"max": 0.3}, "trials": 2, "antennas": {"tx": 2, "rx": 2}})
    observation, truth = frames(setup)
    scaled = replace(observation, received=scale * observation.received)
    estimate = setup.receivers["soft_ekf"].receive(scaled, truth)
    assert np.isfinite(estimate.channel.coefficients).all() and np.isfinite(estimate.cfo).all()
