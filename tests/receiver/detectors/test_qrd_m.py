import itertools
from dataclasses import replace

import numpy as np
import pytest

from ofdmsim import InputError
from ofdmsim.link.ofdm import to_subcarriers
from ofdmsim.receiver.detectors.search import QrdM
from ofdmsim.receiver.detectors.soft_output import direct_gains, leaked_power
from ofdmsim.receiver.records import Snapshot
from tests.methods.dense.ekf import channel_matrix, dft_matrix
from tests.methods.dense.ofdma import SMALL_UPLINK, proposition_1
from tests.setups import SMALL, frames, point, run

IDEAL = {"estimator": "perfect", "detector": "qrd_m"}
UPLINK = SMALL_UPLINK | {"receivers": {"ideal": IDEAL}}
PER_LINK = {"value": [[0.3, 0.1, 0.0, -0.2, 0.2, 0.2], [-0.1, 0.1, 0.25, 0.2, 0.0, -0.3]]}
FAST = {"channel.fading": "jakes", "channel.fdT": 0.2}


def data_symbol(changes):
    """A snapshot with the true channel, what was sent, and H (trial, rx, m, tx, n)."""
    setup = point(UPLINK, changes)
    observation, truth = frames(setup)
    channel, model = truth.gains[:, 1], setup.model
    snapshot = Snapshot.of(observation, 1, channel.response(), model.noise_variance)
    links = zip(channel.coefficients @ channel.basis, channel.cfo, strict=True)
    dense = np.array([channel_matrix(gains, model.profile.delays, cfo) for gains, cfo in links])
    sent = observation.told(truth.labels).symbols[:, 1]
    return snapshot, sent, dense.reshape(len(dense), model.rx, 32, -1, 32)


def untuned_leakage(snapshot):
    occupied = snapshot.waveform.occupied(snapshot.owner).astype(float)
    tuning = np.zeros((*snapshot.received.shape[:2], 1))
    return leaked_power(snapshot.response, occupied, tuning)[:, :, 0], occupied


def test_proposition_1_has_the_papers_form_and_matches_the_measured_interference():
    snapshot, _, _ = data_symbol({"cfo.max": 0.4, "users.powers_db": [6, 0, 0]})
    predicted, occupied = untuned_leakage(snapshot)
    response, draws = snapshot.response, 4000
    printed = proposition_1(response.spectra[0, 1, :, 0], response.cfo[0, 1], occupied[0])
    np.testing.assert_allclose(predicted[0, 1], printed, rtol=1e-9)

    points = snapshot.waveform.constellation.points
    sent = np.random.default_rng(0).choice(points, (draws, *occupied.shape)) * occupied
    wanted = (direct_gains(response) * sent[:, :, None]).sum(axis=3)
    measured = abs(to_subcarriers(response.apply(sent)) - wanted) ** 2
    errors = (measured.mean(axis=0) - predicted) / (measured.std(axis=0) / np.sqrt(draws))
    assert abs(errors).max() < 4.5  # of 128 subcarriers


def test_leakage_follows_fast_fading_and_offsets_per_link():
    snapshot, _, dense = data_symbol(FAST | {"cfo": PER_LINK})
    predicted, occupied = untuned_leakage(snapshot)
    leaked = np.einsum("brmtn,btn,mn->brm", abs(dense) ** 2, occupied, 1 - np.eye(32))
    np.testing.assert_allclose(predicted, leaked, rtol=1e-9)
    direct = np.einsum("brntn->brtn", dense)
    np.testing.assert_allclose(direct_gains(snapshot.response), direct, atol=1e-12)


@pytest.mark.parametrize(
    ("modulation", "tx", "rx", "survivors"),
    [("bpsk", 4, 4, 8), ("qpsk", 4, 4, 64), ("16qam", 3, 4, 256), ("64qam", 2, 2, 64)],
)
def test_enough_survivors_equal_exhaustive_search(modulation, tx, rx, survivors):
    changes = {"ofdm.modulation": modulation, "antennas": {"tx": tx, "rx": rx}, "trials": 6}
    snapshot, _, dense = data_symbol(changes | {"cfo.max": 0.4, "snr_db": 5})
    found, greedy = (QrdM(survivors=m).detect(snapshot).symbols for m in (survivors, 1))
    points = snapshot.waveform.constellation.points
    vectors = np.array(list(itertools.product(points, repeat=tx)))
    received = snapshot.received @ dft_matrix(32).T
    variance = snapshot.noise_variance[0] + untuned_leakage(snapshot)[0]
    for trial, n in np.argwhere(snapshot.data.any(axis=1)):
        own = snapshot.data[trial, :, n]
        misses = received[trial, :, n] - vectors @ dense[trial, :, n, :, n][:, own].T
        best = (abs(misses) ** 2 / variance[trial, :, n]).sum(axis=1).argmin()
        np.testing.assert_allclose(found[trial, own, n], vectors[best])
    assert not np.allclose(found, greedy)


@pytest.mark.parametrize("cancellation", [False, True])
def test_a_subcarrier_may_carry_a_pilot_on_one_antenna_only(cancellation):
    snapshot, sent, _ = data_symbol({"snr_db": 60, "cfo": None, "ofdm.modulation": "16qam"})
    data = snapshot.data & (np.arange(6) % 2 == 0)[:, None]
    snapshot = replace(snapshot, data=data, symbols=sent * ~data)
    np.testing.assert_allclose(QrdM(cancellation=cancellation).detect(snapshot).symbols, sent)


def both_ways(changes):
    receivers = {"plain": IDEAL, "cancelling": IDEAL | {"cancellation": True}}
    return run(UPLINK, {"receivers": receivers, "snr_db": 50, "trials": 16} | changes)["ber"]


def test_derotation_removes_all_of_a_lone_users_interference():
    plain, cancelling = both_ways({"users": None, "cfo.max": 0.45})
    assert plain > 0.02 and cancelling == 0


@pytest.mark.parametrize("changes", [{"cfo.max": 0.3}, {"cfo": PER_LINK}, FAST])
def test_cancellation_lowers_the_error_floor(changes):
    plain, cancelling = both_ways(changes)
    assert cancelling < plain / 2


def test_it_serves_an_estimator_whose_channel_varies_within_a_symbol():
    changes = {
        "receivers.ekf": {"estimator": "bem_ekf", "detector": "qrd_m", "cancellation": True},
        "cfo.value": [[0.1, 0.07], [-0.1, -0.05]],
        "frame": {"symbols": 10, "training_symbols": 3},
        "ebn0_db": 30,
    }
    assert run(SMALL, changes)["ber"][0] < 0.01


def test_fewer_receive_than_transmit_antennas_are_refused():
    with pytest.raises(InputError, match=r"'qrd_m' cannot separate 2 streams.*antennas\.rx"):
        point(UPLINK, {"antennas.rx": 1})
