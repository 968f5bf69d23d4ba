"""schmidt_ekf, sk_apf and joint_ekf as whole receivers."""

import numpy as np
import pytest

from ofdmsim import InputError
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.methods.ofdma.filters import ParticleBank
from tests.methods.dense.ofdma import SMALL_UPLINK
from tests.setups import PAPER, point, run

FILTERS = {
    "schmidt": {"estimator": "schmidt_ekf"},
    "cross": {"estimator": "schmidt_ekf", "cross_covariances": True},
    "particles": {"estimator": "sk_apf", "particles": 8, "first_grid_points": 41},
    "joint": {"estimator": "joint_ekf", "detector": "qrd_m"},
}
UPLINK = SMALL_UPLINK | {"receivers": FILTERS}
TRAINED = {"frame": {"symbols": 12, "training_symbols": 8, "warmup_symbols": 8, "pilots": 3}}


def every_filter(**options):
    return {"receivers": {name: given | options for name, given in FILTERS.items()}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"users": None},
        {"cfo": None},
        {"cfo": {"value": 0.05}},
        {"cfo": {"value": [[0.05, 0, -0.05, 0.02], [0, 0.03, 0.04, 0]]}, "users": {"count": 2}},
        {"cfo.phase": "per_symbol", "ofdm.modulation": "bpsk"},
        {"channel.fading": "jakes", "channel.fdT": 0.005},
        {"channel": {"fading": "none"}, "ofdm.modulation": "16qam", "cfo.max": 0.03},
        {"users.powers_db": [3, 0, 0], "users.assignment": "interleaved"},
        {"frame.pilots": 0, "frame.pilot_sequence": "orthogonal"},
        {"frame.training_symbols": 0, "frame.pilots": 5},
        every_filter(detector="ml") | {"antennas.tx": 1},
        every_filter(detector="qr"),
        every_filter(detector="soft_ic"),
        every_filter(data_aided=True),
    ],
    ids=lambda changes: str(changes)[-40:],
)
def test_every_filter_tracks(changes):
    results = run(UPLINK, TRAINED | {"snr_db": 30} | changes)
    assert (results["mse_channel"] < 0.01).all() and (results["ber"] < 0.03).all()


def test_pilots_alone_are_not_drowned_by_the_unknown_data():
    changes = {"snr_db": 30, "frame.training_symbols": 0, "frame.pilots": 5, "cfo.max": 0.03}
    assert (run(UPLINK, TRAINED | every_filter(detector="none") | changes)["mse_gain"] < 0.01).all()


def test_decisions_track_better_than_pilots_alone():
    receivers = {"decided": FILTERS["joint"], "pilots": FILTERS["joint"] | {"detector": "none"}}
    changes = {"receivers": receivers, "frame.symbols": 8, "snr_db": 25, "trials": 8}
    decided, pilots = run(UPLINK, changes)["mse_gain"]
    assert decided < 0.7 * pilots


def test_without_offsets_the_three_are_one_kalman_filter():
    receivers = FILTERS | {"joint": FILTERS["joint"] | {"start": "plain", "linearisations": 1}}
    changes = {"receivers": receivers, "cfo": None, "frame.training_symbols": 4}
    errors = run(UPLINK, changes)["mse_gain"]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-8)


def test_the_grid_start_acquires_offsets_that_the_plain_start_cannot():
    once = FILTERS["joint"] | {"linearisations": 1}
    receivers = {start: once | {"start": start} for start in ("grid", "plain")}
    changes = {"cfo.max": 0.45, "users.count": 2, "users.subcarriers": 14, "snr_db": 30}
    changes |= {"receivers": receivers, "trials": 8, "frame.training_symbols": 4}
    grid, plain = run(UPLINK, changes)["mae_cfo"]
    assert grid < 0.005 < 0.03 < plain


def test_cfo_range_widens_the_search():
    receivers = {name: FILTERS[name] | {"cfo_range": 2} for name in ("joint", "particles")}
    receivers["particles"]["first_grid_points"] = 401
    changes = {"receivers": receivers, "users": None, "cfo": {"value": -1.3}}
    assert (run(UPLINK, changes | {"frame.training_symbols": 4})["mae_cfo"] < 0.01).all()


@pytest.mark.parametrize("snr_db", [-10, 10, 30, 50])
def test_particle_weights_and_all_estimates_stay_finite(snr_db, monkeypatch):
    weights, update = [], ParticleBank.update

    def watched(*arguments):
        state = update(*arguments)
        weights.append(state.log_weights)
        return state

    monkeypatch.setattr(ParticleBank, "update", watched)
    hostile = {"cfo.max": 0.5, "users.powers_db": [30, 0, -30], "users.assignment": "contiguous"}
    setup = point(UPLINK, hostile | {"snr_db": snr_db, "frame.symbols": 8})
    scores = simulate_batch(setup, range(setup.settings.trials), setup.names)
    assert len(weights) == 8 and np.isfinite(weights).all()
    for metric in ("ber", "mse_gain", "mse_cfo"):
        assert np.isfinite([scores[name][metric].values for name in setup.names]).all()


def test_a_trial_does_not_depend_on_its_batch():
    setup = point(UPLINK, {"snr_db": 10})
    alone, among = (simulate_batch(setup, trials, setup.names) for trials in ([5], [3, 4, 5]))
    for name in setup.names:
        for metric in ("ber", "mse_gain", "mse_cfo"):
            expected = pytest.approx(among[name][metric].values[-1], rel=1e-9)
            assert alone[name][metric].values[0] == expected


@pytest.mark.parametrize("estimator", ["schmidt_ekf", "sk_apf", "joint_ekf"])
def test_refusals(estimator):
    base = SMALL_UPLINK | {"receivers": {"it": {"estimator": estimator}}}
    with pytest.raises(InputError, match=r"cannot identify 4 taps.*subcarriers to at least 5"):
        point(base, {"users.subcarriers": 4})
    point(base, {"users.subcarriers": 5}), point(base, {"users.subcarriers": 4, "cfo": None})
    with pytest.raises(InputError, match="needs known symbols"):
        point(base, {"frame": {"pilots": 0}})
    with pytest.raises(InputError, match="would track 5120 states"):
        point(base, {"ofdm.subcarriers": 4096, "users": {"count": 512}})


def test_paths_that_cannot_be_told_apart_do_not_make_a_soft_detector_timid():
    channel = {"profile": "tdl_a", "delay_spread_ns": 300, "fdT": 0.01}
    frame = {"symbols": 8, "training_symbols": 2, "warmup_symbols": 5}
    receivers = {
        "soft": {"estimator": "joint_ekf"},
        "aided": {"estimator": "joint_ekf", "data_aided": True},
    }
    changes = {"channel": channel, "frame": frame, "cfo": {"value": 0.2}, "trials": 2}
    soft, aided = run(PAPER, changes | {"receivers": receivers})["mse_channel"]
    assert soft < 1.5 * aided
