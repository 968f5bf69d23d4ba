import itertools

import numpy as np
import pytest

from ofdmsim.receiver.detectors.search import MaximumLikelihood, SuccessiveCancellation
from ofdmsim.receiver.records import Snapshot
from tests.methods.dense.ekf import channel_matrix, dft_matrix, qr_detect
from tests.setups import SMALL, frames, point


def first_symbol(changes):
    """A snapshot with the true channel, and each trial's dense H and y."""
    setup = point(SMALL, {"ebn0_db": 5, "receivers.ekf.detector": "none"} | changes)
    observation, truth = frames(setup)
    channel = truth.gains[:, 0]
    snapshot = Snapshot.of(observation, 0, channel.response(), setup.model.noise_variance)
    delays = setup.model.profile.delays
    gains = channel.coefficients @ channel.basis
    matrices = [channel_matrix(g, delays, nu) for g, nu in zip(gains, channel.cfo, strict=True)]
    return snapshot, matrices, snapshot.received @ dft_matrix(32).T


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ofdm.modulation": "64qam", "antennas.rx": 3, "channel.fdT": 0.4},
        {"ofdm.modulation": "bpsk", "cfo.value": [[0.3, 0], [-0.2, 0.1]]},
        {"users": {"count": 2, "subcarriers": 12}, "cfo": {"max": 0.4}},
    ],
)
def test_qr_equals_a_real_qr_decomposition(changes):
    snapshot, matrices, received = first_symbol(changes)
    fast = SuccessiveCancellation().detect(snapshot).symbols
    for item, matrix in enumerate(matrices):
        flat = (part[item].ravel() for part in (received, snapshot.symbols, snapshot.data))
        expected = qr_detect(matrix, *flat, snapshot.waveform.constellation.points)
        np.testing.assert_allclose(fast[item].ravel(), expected)


@pytest.mark.parametrize("rx", [1, 2])
def test_ml_equals_exhaustive_search(rx):
    changes = {"antennas.rx": rx, "ofdm.modulation": "16qam", "cfo": None, "channel.fdT": 0}
    snapshot, matrices, received = first_symbol(changes)
    fast = MaximumLikelihood().detect(snapshot).symbols
    vectors = np.array(list(itertools.product(snapshot.waveform.constellation.points, repeat=2)))
    for item, n in np.argwhere(snapshot.data[:, 0]):
        distance = abs(received[item, :, n] - vectors @ matrices[item][n::32, n::32].T) ** 2
        np.testing.assert_allclose(fast[item, :, n], vectors[distance.sum(axis=1).argmin()])
