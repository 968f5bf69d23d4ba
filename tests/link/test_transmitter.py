import numpy as np
import pytest

from ofdmsim.link.ofdm import BITS, Constellation
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.streams import Streams
from tests.setups import SMALL, point


def sent(changes, trials=(0, 1)):
    return transmit(point(SMALL, changes).model.waveform, Streams(1, trials))


@pytest.mark.parametrize("bits", BITS.values())
def test_constellations_have_unit_energy_and_neighbours_differ_in_one_bit(bits):
    constellation = Constellation(bits)
    points, labels = constellation.points, np.arange(2**bits)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    assert (constellation.labels(points * 1.01) == labels).all()
    distance = abs(points[:, None] - points)
    neighbours = np.isclose(distance, distance[distance > 0].min())
    assert (np.bitwise_count(labels[:, None] ^ labels)[neighbours] == 1).all()


def test_training_then_a_comb_of_pilots():
    known = sent({"frame.training_symbols": 2, "frame.pilot_spacing": 8}).known
    assert known[:, :2].all() and (known[:, 2:] == (np.arange(32) % 8 == 0)).all()


def test_a_trial_does_not_depend_on_its_batch():
    assert (sent({}, (4, 5, 6)).symbols[1] == sent({}, (5,)).symbols[0]).all()


@pytest.mark.parametrize("assignment", ["random", "interleaved", "contiguous"])
def test_users_get_disjoint_subcarriers_with_their_own_pilots(assignment):
    users = {"count": 3, "subcarriers": 7, "assignment": assignment}
    frames = sent({"users": users, "frame.pilots": 2})
    for user in range(3):
        own = frames.owner == user
        assert (own.sum(axis=-1) == 7).all()
        assert ((frames.symbols[:, :, 2 * user : 2 * user + 2] != 0) == own[:, None, None]).all()
    assert (frames.known.sum(axis=-1) == 2).all()


def test_orthogonal_pilots_separate_antennas_and_taps():
    frames = sent({"frame.pilots": 8, "frame.pilot_sequence": "orthogonal"})
    pilots = np.flatnonzero(frames.known[0, 0, 0])
    taps = np.exp(-2j * np.pi * np.outer(np.arange(4), pilots - 16) / 32)
    columns = (frames.symbols[0, 0][:, None, pilots] * taps).reshape(8, 8)
    np.testing.assert_allclose(columns @ columns.conj().T, 8 * np.eye(8), atol=1e-12)
