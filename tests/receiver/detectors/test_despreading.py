"""Receivers for spread waveforms."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.link.spreading import SPREADINGS
from ofdmsim.methods.baselines import gray_ber
from ofdmsim.receiver.detectors.equalisers import with_all_ici
from ofdmsim.receiver.detectors.soft_output import by_stream
from tests.setups import assert_agrees, figure, frames, point, run

LINK = {
    "trials": 4,
    "snr_db": 22,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "spreading": "otfs"},
    "frame": {"symbols": 6, "training_symbols": 1},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.05},
    "receivers": {"perfect": {}},
}
EMBEDDED = {
    "frame": {"symbols": 8, "embedded_pilot": {"guard": 3}},
    "channel.profile.delays_samples": [0, 2],
    "receivers": {"threshold": {}},
}
MIMO = {"antennas": {"tx": 2, "rx": 2}}


class MatchedFilter(ofdmsim.Detector):
    handles_spreading = True

    def detect(self, snapshot):
        response = snapshot.response
        matched = response.match(snapshot.received - response.apply(snapshot.symbols))
        symbols = snapshot.waveform.constellation.nearest(snapshot.despread(matched))
        return ofdmsim.Decisions(symbols)


class Unaware(MatchedFilter):
    handles_spreading = False


class UnitChannel(ofdmsim.Estimator):
    def estimate(self, observation, detector):
        ones = np.ones(observation.symbols[:, :, None].shape, complex)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(ones))


@pytest.mark.parametrize("name", SPREADINGS)
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 12)])
def test_in_plain_noise_the_ber_is_that_of_qam(name, modulation, snr_db):
    receivers = {
        detector: {"estimator": "perfect", "detector": detector}
        for detector in ("lmmse", "block_lmmse", "soft_ic")
    }
    changes = {"ofdm.spreading": name, "ofdm.modulation": modulation, "snr_db": snr_db}
    changes |= {"channel": {"fading": "none"}, "frame.symbols": 40, "receivers": receivers}
    results = run(LINK, changes | {"trials": 12})
    expected = gray_ber(
        point(LINK, changes).model.waveform.constellation, np.array([10 ** (snr_db / 10)])
    )
    for label in receivers:
        assert_agrees(figure(results, "ber", label), expected.item(), errors=4)


@pytest.mark.parametrize("name", ["none", *SPREADINGS])
def test_the_equaliser_equals_a_dense_one(name):
    changes = {"ofdm.spreading": name, "channel.fdT": 0.3, "snr_db": 12, "cfo": {"value": 0.2}}
    setup = point(LINK, changes | MIMO | {"receivers.perfect.detector": "block_lmmse"})
    observation, truth = frames(setup, trials=1)
    noise, carrying = setup.model.noise_variance, np.arange(1, 6)
    snapshot = ofdmsim.Snapshot.of(
        observation, carrying, truth.gains[:, carrying].response(), noise
    )
    units = np.eye(snapshot.data.size, dtype=complex)[snapshot.data.ravel()]
    columns = [
        snapshot.response.apply(snapshot.spread(u.reshape(snapshot.data.shape))) for u in units
    ]
    matrix = np.reshape(columns, (len(units), -1)).T
    covariance = np.linalg.inv(matrix.conj().T @ matrix / noise + np.eye(len(units)))
    left = snapshot.received - snapshot.response.apply(snapshot.symbols)
    dense = covariance @ matrix.conj().T @ left.ravel() / noise

    ones = np.ones(by_stream(snapshot.data, snapshot).shape, np.float32)
    found = with_all_ici(snapshot)(0j * ones, ones)
    np.testing.assert_allclose(snapshot.despread(found.step)[snapshot.data], dense, atol=3e-3)
    assert found.variance[snapshot.data].mean() == pytest.approx(
        covariance.diagonal().real.mean(), rel=0.1
    )
    sliced = setup.model.waveform.constellation.nearest(dense)
    decided = setup.receivers["perfect"].detector.detect(snapshot).symbols[snapshot.data]
    assert np.mean(abs(decided - sliced) > 1e-3) < 0.01


def test_each_step_up_in_the_detector_removes_errors():
    receivers = {
        detector: {"estimator": "perfect", "detector": detector}
        for detector in ("lmmse", "block_lmmse", "soft_ic")
    }
    changes = {"channel.fdT": 0.3, "snr_db": 14, "trials": 60, "receivers": receivers}
    one_tap, block, iterative = run(LINK, changes)["ber"]
    assert one_tap > 1.5 * block > 3 * iterative


@pytest.mark.parametrize("name", SPREADINGS)
@pytest.mark.parametrize(
    "changes",
    [
        MIMO | {"cfo": {"value": 0.1}, "frame.training_symbols": 2},
        {"users": {"count": 2, "assignment": "interleaved"}, "antennas.rx": 2},
        {"frame.pilot_symbols": [1, 3, 5], "frame.pilot_shift": 1, "ofdm.null_dc": True},
    ],
)
def test_the_receivers_decode_every_block_of_a_clean_link(name, changes):
    receivers = {label: {} for label in ("perfect", "ls", "lmmse", "turbo")}
    common = {"ofdm.spreading": name, "code.rate": 0.5, "snr_db": 30, "trials": 2}
    assert not run(LINK, changes | common | {"receivers": receivers})["bler"].any()


def test_overlapping_nr_users_are_despread_each_over_its_own_prbs():
    link = {
        "trials": 2,
        "snr_db": 25,
        "nr": {"prbs": 3, "mcs": 12},
        "ofdm": {"spreading": "dft"},
        "antennas": {"rx": 3},
        "channel": {"profile": "tdla30", "fdT": 0.01},
        "users": {"each": {"a": {}, "b": {"nr": {"prbs": 2, "mcs": 5, "dmrs": {"ports": [2]}}}}},
        "receivers": {"perfect": {}, "lmmse": {}, "turbo": {}},
    }
    assert not run(link)["bler"].any()


@pytest.mark.parametrize("name", SPREADINGS)
def test_plug_ins_work_on_a_spread_waveform(name):
    receivers = {
        "both": {"estimator": f"{__name__}:UnitChannel", "detector": f"{__name__}:MatchedFilter"},
        "channel": {"estimator": f"{__name__}:UnitChannel"},
        "turbo": {"detector": f"{__name__}:MatchedFilter"},
    }
    changes = {"ofdm.spreading": name, "channel": {"fading": "none"}, "receivers": receivers}
    assert not run(LINK, changes)["ber"].any()


def test_the_threshold_estimator_errs_by_the_noise_of_the_bins_that_it_keeps():
    """Each of two static paths lies in one delay-Doppler bin."""
    changes = EMBEDDED | {"channel.fdT": 0, "trials": 60, "receivers.threshold.sigmas": 5}
    model = point(LINK, changes).model
    expected = 2 * model.noise_variance / model.waveform.embedded_pilot.energy
    assert_agrees(figure(run(LINK, changes), "mse_channel"), expected, errors=4)


def test_the_threshold_estimator_follows_a_moving_channel_on_two_antennas():
    results = run(LINK, EMBEDDED | MIMO | {"code.rate": 0.5, "snr_db": 30, "channel.fdT": 0.1})
    assert results["mse_channel"].item() < 3e-3 and not results["bler"].any()


def test_the_embedded_pilots_boost_is_charged():
    setup = point(LINK, EMBEDDED | {"frame.embedded_pilot.boost_db": 30})
    observation, truth = frames(setup)
    energy = np.mean(abs(observation.told(truth.labels).symbols) ** 2)
    assert energy == pytest.approx((8 * 25 + 1000) / (8 * 32))
    assert energy / setup.model.noise_variance == pytest.approx(10**2.2)


@pytest.mark.parametrize("changes", [{"code.rate": 0.5, "receivers": {"lmmse": {}}}, EMBEDDED])
def test_receiving_generated_frames_equals_running(cli, changes):
    Path("link.yaml").write_text(yaml.safe_dump(LINK))
    changes = changes | {"snr_db": 6}
    flags = [part for key, value in changes.items() for part in ("--set", f"{key}={value}")]
    assert cli("generate", "link.yaml", "-o", "frames.h5", *flags).status == 0
    assert cli("receive", "link.yaml", "frames.h5", "-o", "out.h5", "-j", 1, *flags).status == 0
    received, ran = ofdmsim.load_results("out.h5"), run(LINK, changes)
    assert received["bit_errors"] == ran["bit_errors"] > 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"receivers.perfect.detector": "ml"}, "detector: 'ml' takes each resource element"),
        ({"receivers.perfect.detector": f"{__name__}:Unaware"}, "call snapshot.despread"),
        ({"receivers": {"soft_ekf": {}}}, "learns from QAM decisions"),
        ({"bounds": ["matched_filter"]}, "not defined under spreading"),
        ({"ofdm.spreading": "otsf"}, "did you mean 'otfs'"),
        ({"ofdm.spreading": {"kind": "dft", "c1": 0.1}}, "only afdm has chirp rates"),
        ({"frame.symbols": 65, "receivers": {"turbo": {}}}, "the whole frame in one window"),
        ({"receivers": {"threshold": {}}}, "needs frame.embedded_pilot"),
        (EMBEDDED | {"ofdm.spreading": "dft"}, "set ofdm.spreading to otfs"),
        (EMBEDDED | {"frame.embedded_pilot.guard": 16}, "leave none of the 32 for data"),
        (EMBEDDED | {"frame.pilots": 4}, "replaces all others"),
        (EMBEDDED | {"receivers": {"lmmse": {}}}, "needs pilots on the grid"),
        ({"ofdm": {"spreading": "dft"}, "frame": None, "wifi": {}}, "802.11 has no spreading"),
    ],
)
def test_what_cannot_run_is_refused_with_the_reason(changes, words):
    with pytest.raises(ofdmsim.InputError, match=words):
        point(LINK, changes)
