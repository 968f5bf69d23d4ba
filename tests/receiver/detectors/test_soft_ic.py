import itertools
from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.detectors.equalisers import LinearMmse
from ofdmsim.receiver.detectors.soft_ic import SoftCancellation
from ofdmsim.receiver.detectors.tree_kernels import new_tree, search
from tests.receiver.detectors.test_hard_detectors import first_symbol
from tests.setups import PAPER, run


@pytest.mark.parametrize(("bits", "unknowns", "rows"), [(1, 5, 5), (2, 4, 2), (4, 2, 2), (6, 1, 3)])
def test_a_wide_search_gives_the_exact_posterior(bits, unknowns, rows):
    constellation, generator = Constellation(bits), np.random.default_rng(0)
    vectors = np.array(list(itertools.product(constellation.points, repeat=unknowns)))
    tree = new_tree(unknowns, len(vectors), constellation)
    for _ in range(20):
        matrix = 2 * complex_normal(generator, (rows, unknowns))
        y = matrix @ generator.choice(vectors) + complex_normal(generator, (rows,))
        tree.gram[:], tree.matched[:] = matrix.conj().T @ matrix, matrix.conj().T @ y
        margin = search(tree, unknowns, 1e3)
        costs = (abs(y - vectors @ matrix.T) ** 2).sum(axis=1)
        weights = np.exp(costs.min() - costs) / np.exp(costs.min() - costs).sum()
        np.testing.assert_allclose(tree.best, vectors[costs.argmin()])
        np.testing.assert_allclose(tree.mean, weights @ vectors, atol=1e-4)
        np.testing.assert_allclose(
            tree.covariance[:, 0], weights @ abs(vectors - tree.mean) ** 2, atol=1e-4
        )
        assert margin == pytest.approx(np.diff(np.sort(costs))[0])


@pytest.mark.parametrize(
    "changes",
    [
        {"channel.fdT": 0.3},
        {"antennas": None, "ofdm.modulation": "64qam"},
        {"antennas": {"tx": 4, "rx": 4}, "ofdm.modulation": "64qam"},
        {"ofdm.modulation": "16qam", "cfo.value": [[0.3, -0.2], [0, 0.4]]},
        {"users.count": 3, "cfo": {"max": 0.45}},
        {"ofdm": {"subcarriers": 512}, "ofdm.modulation": "16qam"},
        {"ofdm": {"subcarriers": 4, "cyclic_prefix": 16}},
    ],
    ids=str,
)
def test_there_is_no_error_floor(changes):
    receivers = {"soft": {"estimator": "perfect", "detector": "soft_ic"}}
    results = run(PAPER, {"receivers": receivers, "ebn0_db": 55, "frame": {"symbols": 3}} | changes)
    assert results["bit_errors"][0] == 0 < results["bits"][0]


def test_it_collects_the_energy_of_faded_subcarriers():
    receivers = {name: {"estimator": "perfect", "detector": name} for name in ("soft_ic", "qr")}
    results = run(PAPER, {"receivers": receivers, "ebn0_db": 27, "antennas": None})
    assert results["ber"][0] < results["ber"][1]


def test_known_elements_may_differ_between_antennas():
    snapshot, generator = first_symbol({"ebn0_db": 60})[0], np.random.default_rng(0)
    sent = generator.choice(snapshot.waveform.constellation.points, snapshot.symbols.shape)
    snapshot = replace(snapshot, received=snapshot.response.apply(sent))
    data = generator.random(sent.shape) < 0.6
    decisions = SoftCancellation().detect(replace(snapshot, data=data, symbols=sent * ~data))
    np.testing.assert_allclose(decisions.symbols, sent)


def test_lmmse_equals_the_unbiased_linear_equaliser():
    changes = {"ofdm.modulation": "16qam", "cfo": None, "channel.fdT": 0}
    snapshot, matrices, received = first_symbol(changes)
    fast = LinearMmse().detect(snapshot).symbols
    for item, n in np.argwhere(snapshot.data[:, 0]):
        h = matrices[item][n::32, n::32]
        w = h.conj().T @ np.linalg.inv(h @ h.conj().T + snapshot.noise_variance[item] * np.eye(2))
        expected = snapshot.waveform.constellation.nearest(
            w @ received[item, :, n] / np.diag(w @ h)
        )
        np.testing.assert_allclose(fast[item, :, n], expected)
