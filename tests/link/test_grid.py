import numpy as np
import pytest

import ofdmsim
from ofdmsim.link.ofdm import BITS, Constellation
from tests.setups import frames, point, run

GRID = {
    "trials": 8,
    "snr_db": 30,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "guard_subcarriers": [4, 3], "null_dc": True},
    "frame": {"symbols": 8, "pilot_spacing": 4, "pilot_symbols": [1, 3, 6], "pilot_shift": 2},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.005},
    "receivers": {"perfect": {}},
}
BAND = [*range(4, 16), *range(17, 29)]


def test_guards_and_dc_are_empty_and_the_pilots_move():
    observation, truth = frames(point(GRID))
    sent = observation.told(truth.labels).symbols
    assert np.flatnonzero(sent.any(axis=(0, 1, 2))).tolist() == BAND
    places = {k: np.flatnonzero(row).tolist() for k, row in enumerate(observation.known[0, :, 0])}
    combs = {1: BAND[::4], 3: BAND[2::4], 6: BAND[::4]}
    assert places == {k: combs.get(k, []) for k in range(8)}


@pytest.mark.parametrize("assignment", ["random", "interleaved", "contiguous"])
def test_users_share_only_the_usable_band(assignment):
    owner = frames(point(GRID, {"users": {"count": 3, "assignment": assignment}}))[0].owner
    assert (owner[:, BAND] >= 0).all() and (np.delete(owner, BAND, axis=1) < 0).all()


@pytest.mark.parametrize("bits", BITS.values())
def test_constellations_have_unit_energy_and_gray_labels(bits):
    constellation = Constellation(bits)
    points, labels = constellation.points, np.arange(2**bits)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distances = abs(points[:, None] - points)
    a, b = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert (np.bitwise_count(a ^ b) == 1).all()
    assert (constellation.pack(constellation.unpack(labels)) == labels).all()


@pytest.mark.parametrize("estimator", ["ls", "lmmse"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "frame.pilot_spacing": 12,
            "frame.pilot_shift": 6,
            "antennas.tx": 2,
            "frame.pilot_symbols": None,
        },
    ],
)
def test_the_baselines_state_their_own_error(estimator, changes):
    """On the band, the error variance that the detector is told is the error that is made."""
    changes = changes | {"antennas.rx": 2, "receivers": {estimator: {}}, "trials": 400}
    changes |= {"channel": GRID["channel"] | {"fading": "gauss_markov", "fdT": 0.02}}
    setup = point(
        GRID,
        changes | {"frame.pilot_sequence": "orthogonal", "ofdm.null_dc": False}
        if "frame.pilot_spacing" not in changes
        else changes,
    )
    observation, truth = frames(setup)
    estimate = setup.receivers[estimator].receive(observation, truth)
    missed = estimate.channel.response().spectra - truth.gains.response().spectra
    made = (abs(missed[..., setup.model.waveform.band]) ** 2).sum(axis=3).mean(axis=(1, 2, 3, 4))
    gap = made - estimate.error_variance.mean(axis=1)
    assert abs(gap.mean()) < 4 * gap.std() / np.sqrt(len(gap))


def test_the_channel_error_leaves_out_the_guard_bands():
    results = run(GRID, {"receivers": {"lmmse": {}}})
    assert results["mse_channel"].item() < 2e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ofdm.guard_subcarriers": [20, 12]}, "guard_subcarriers: leaves none of the 32"),
        ({"ofdm.guard_subcarriers": [4]}, "ofdm.guard_subcarriers: "),
        ({"frame.pilot_symbols": [1, 8]}, r"pilot_symbols\[1\]: 8 is beyond"),
        ({"frame.pilot_symbols": [1, 1]}, r"pilot_symbols\[1\]: 1 is listed twice"),
        ({"users.subcarriers": 25}, "of which 24 are usable"),
        ({"frame.pilot_spacing": 24, "frame.pilot_shift": 0, "receivers": {"ls": {}}}, "too few"),
    ],
)
def test_a_grid_that_cannot_be_is_refused(changes, message):
    with pytest.raises(ofdmsim.InputError, match=message):
        point(GRID, changes)
