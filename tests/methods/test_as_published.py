import numpy as np
import pytest
import yaml

import ofdmsim
from tests.methods.dense.ofdma import SMALL_UPLINK
from tests.methods.em_setups import SHORT
from tests.methods.random_sets import DRIFTING, MIMO, estimating, rbpf
from tests.setups import SMALL, frames, point, run, scenario

PUBLISHED = {"as_published": True}


def estimate(base, receiver, changes=None):
    setup = point(base, (changes or {}) | {"receivers": {"it": receiver}})
    return setup.receivers["it"].receive(*frames(setup, 2))


@pytest.mark.parametrize(
    ("estimator", "addition"),
    [
        ("bem_ekf", {"lock_guard": True}),
        ("bem_ekf", {"pilots_first": True}),
        ("em", {"accelerated": True}),
        ("joint_ekf", {"start": "grid"}),
    ],
)
def test_an_addition_is_refused_beside_it(estimator, addition):
    (key,) = addition
    with pytest.raises(ofdmsim.InputError, match=f"{key}: is not the paper's"):
        point(SMALL, {"receivers.ekf": {"estimator": estimator} | PUBLISHED | addition})


def test_a_sweep_of_it_is_written_out_as_it_ran():
    swept = scenario(SMALL, {"sweep.receivers.ekf.as_published": [True, False]})
    again = ofdmsim.load_scenario(yaml.safe_load(swept.to_yaml()))
    assert [p.receivers["ekf"].estimator.lock_guard for p in again.points] == [False, True]


def test_the_published_particles_stay_on_one_grid():
    receiver = {"estimator": "sk_apf", "particles": 1, "grid_points": 5} | PUBLISHED
    later = estimate(SMALL_UPLINK, receiver).cfo[:, 1:]
    assert set(np.round(later, 9).flat) <= {-0.1, -0.05, 0, 0.05, 0.1}


def test_the_published_tracker_keeps_the_acquired_offset():
    frame = {"frame": {"symbols": 6, "training_symbols": 2}}
    for name in ("em", "map"):
        assert not np.ptp(estimate(SHORT, {"estimator": name} | PUBLISHED, frame).cfo, axis=1).any()
        assert np.ptp(estimate(SHORT, {"estimator": name}, frame).cfo, axis=1).all()


def test_the_published_joint_filter_learns_nothing_from_the_turn_between_symbols():
    plain = {"estimator": "joint_ekf", "start": "plain", "linearisations": 1, "iterations": 1}
    receivers = {"plain": plain, "paper": plain | PUBLISHED}
    frame = {"symbols": 12, "training_symbols": 12, "warmup_symbols": 4}
    results = run(SMALL_UPLINK, {"receivers": receivers, "frame": frame})
    assert results["mae_cfo"][1] > 1.5 * results["mae_cfo"][0]


@pytest.mark.parametrize(("changes", "proposal"), [({}, "optimal"), (DRIFTING, "bootstrap")])
def test_the_published_particle_filter_has_the_papers_proposal(changes, proposal):
    small = {"frame": {"symbols": 4, "pilots": 8}, "antennas": {"tx": 1}, "trials": 2}
    receivers = estimating(paper=rbpf(**PUBLISHED), named=rbpf(proposal=proposal), ours="rbpf")
    paper, named, ours = run(MIMO, changes | receivers | small | {"frame.pilots": 5})["mse_channel"]
    assert paper == named != ours


def test_the_pilots_keep_the_classical_filter_in_lock_at_speed():
    classical = {"estimator": "bem_ekf", "bem_size": 1}
    receivers = {"pilots": classical | {"pilots_first": True}, "prediction": classical}
    changes = {"receivers": receivers, "frame.symbols": 20, "channel.fdT": 0.15, "trials": 4}
    pilots, prediction = run(SMALL, changes)["ber"]
    assert pilots < 0.06 < 0.15 < prediction
