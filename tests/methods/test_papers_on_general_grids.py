"""The papers' methods with guards, sparse and scattered pilots, and a standard's pattern."""

import numpy as np
import pytest

import ofdmsim
from ofdmsim.channel.fading import Jakes
from ofdmsim.methods.bem_ekf import reverse
from ofdmsim.receiver.bem import expand
from tests.setups import assert_agrees, figure, frames, point, run

PATHS = {"delays_samples": [0, 2], "powers_db": [0, -3]}
LINK = {
    "trials": 4,
    "snr_db": 25,
    "antennas": {"rx": 2},
    "channel": {"profile": PATHS, "fading": "gauss_markov", "memory": 0.999},
    "traces": ["mse_channel_by_symbol"],
}
BAND = {"subcarriers": 64, "cyclic_prefix": 8, "guard_subcarriers": [9, 6], "null_dc": True}
GRIDS = {
    "guards": {"ofdm": BAND, "frame": {"symbols": 8, "training_symbols": 2}},
    "scattered": {"ofdm": BAND, "frame": {"symbols": 8, "pilot_spacing": 3, "pilot_shift": 1}},
    "late": {"ofdm": BAND, "frame": {"symbols": 8, "pilot_spacing": 2, "pilot_symbols": [3, 6]}},
    "nr": {"nr": {"spacing_khz": 15, "prbs": 4, "layers": 2, "mcs": 4}},
}
LIVES = {"channel": {"profile": PATHS, "fading": "birth_death", "birth": 0.1, "death": 1e-6}}
TRACKERS = ["bem_ekf", "joint_ekf", "schmidt_ekf", "sk_apf", "kalman", "genie_kalman"]


def on(grid, estimator, **options):
    return LINK | GRIDS[grid] | {"receivers": {"it": {"estimator": estimator, **options}}}


def assert_follows_every_symbol(results):
    assert results["mse_channel_by_symbol"].max() < 0.02 and results["ber"].max() < 0.01


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("estimator", TRACKERS)
def test_a_tracker_follows_every_symbol_of_every_grid(estimator, grid):
    assert_follows_every_symbol(run(on(grid, estimator)))


@pytest.mark.parametrize("estimator", ["bem_ekf", "joint_ekf", "sk_apf"])
def test_the_walk_back_undoes_the_oscillators_turn(estimator):
    """Turned the wrong way, the symbol before the pilots would be 1.4 radians off."""
    frame = {"symbols": 5, "pilot_spacing": 1, "pilot_symbols": [4]}
    options = {"bem_size": 1} if estimator == "bem_ekf" else {}
    changes = {"frame": frame, "cfo": {"value": 0.1}, "snr_db": 30}
    assert_follows_every_symbol(run(on("late", estimator, **options), changes))


def test_reversed_dynamics_keep_the_power_and_transpose_the_lag():
    forward = expand(Jakes(0.2), "poly", 3, 32, 36, 36).dynamics
    back, power = reverse(forward), forward.stationary
    assert np.allclose(back.transition @ power, (forward.transition @ power).conj().T)
    assert np.allclose(back.transition @ power @ back.transition.conj().T + back.noise, power)
    assert not np.allclose(back.transition, forward.transition, atol=0.1)


@pytest.mark.parametrize(
    ("estimator", "grid", "refusal"),
    [
        *[(name, "guards", None) for name in ("em", "map", "rbpf")],
        *[(name, grid, "training") for name in ("em", "map") for grid in list(GRIDS)[1:]],
        ("rbpf", "scattered", None),
        *[(name, grid, "first pilots") for name in ("rbpf", "per_tap") for grid in ("late", "nr")],
        *[("per_tap", grid, "measured alone") for grid in ("guards", "scattered")],
    ],
)
def test_the_others_work_or_say_why_not(estimator, grid, refusal):
    changes = LIVES if estimator in ("rbpf", "per_tap") else {"cfo": {"value": 0.7}}
    if refusal is None:
        assert_follows_every_symbol(run(on(grid, estimator), changes))
    else:
        with pytest.raises(ofdmsim.InputError, match=refusal):
            point(on(grid, estimator), changes)


def test_the_particle_filter_coasts_through_symbols_without_pilots():
    changes = LIVES | {"frame.pilot_symbols": [0, 4]}
    assert_follows_every_symbol(run(on("late", "rbpf"), changes))


@pytest.mark.parametrize("grid", ["late", "nr"])
def test_the_bounds_hold_on_a_general_grid(grid):
    receivers = {
        "genie": {"estimator": "genie_kalman", "detector": "none"},
        "aided": {"estimator": "bem_ekf", "bem_size": 1, "data_aided": True},
    }
    close = {"delays_samples": [0, 0.7], "powers_db": [0, 0]}
    changes = {"receivers": receivers, "channel.profile": close, "snr_db": 5, "trials": 48}
    results = run(LINK | GRIDS[grid], changes | {"bounds": ["pcrlb", "hcrb", "matched_filter"]})
    assert_agrees(
        figure(results, "mse_channel", "genie"), figure(results, "mse_channel", "pcrlb")[0]
    )
    least = figure(results, "mse_gain", "hcrb")[0]
    assert least < figure(results, "mse_gain", "aided")[0] < 3 * least
    assert (
        0 < figure(results, "ber", "matched_filter")[0] < 1.1 * figure(results, "ber", "aided")[0]
    )


def test_delays_are_estimated_between_guards_but_not_across_a_gap():
    estimating = on("guards", "em", assume={"delays": "estimated"}) | {"trials": 2}
    with pytest.raises(ofdmsim.InputError, match="null DC"):
        point(estimating)
    assert_follows_every_symbol(run(estimating, {"ofdm.null_dc": False}))


def test_modes_give_what_the_paths_of_a_long_profile_do():
    channel = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.03}
    receivers = {
        "modes": {"estimator": "bem_ekf"},
        "paths": {"estimator": "bem_ekf", "modes": False},
    }
    setup = LINK | GRIDS["nr"] | {"channel": channel, "receivers": receivers, "trials": 2}
    results, built = run(setup), point(setup)
    for metric in ("mse_channel", "mse_gain"):
        assert results[metric][0] == pytest.approx(results[metric][1], rel=0.2)
    estimate = built.receivers["modes"].receive(*frames(built))
    assert len(estimate.channel.signatures) <= 5 and estimate.gains.shape[4] == 24


def test_the_error_that_the_decoder_is_told_of_is_the_one_made():
    changes = {"channel": {"profile": PATHS, "fdT": 0.02}, "snr_db": 15, "trials": 16}
    setup = on("nr", "bem_ekf", data_aided=True, detector="none")
    built = point(setup, changes)
    told = built.receivers["it"].receive(*frames(built, 1)).error_variance.mean()
    assert_agrees(figure(run(setup, changes), "mse_channel"), told / 2, 0.1)
