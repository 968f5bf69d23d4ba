from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from ofdmsim.errors import InputError
from ofdmsim.numerics.linear_algebra import tone_frequencies
from ofdmsim.numerics.streams import complex_normal
from tests.methods.em_setups import ACQUISITION, SHORT
from tests.setups import frames, point, run

SPACED = {"delays_samples": [0, 2.4, 7.7], "powers_db": [0, -2, -4]}


def beliefs(assume, changes=None, trials=1):
    """The true model, and the believed one of each trial."""
    setup = point(ACQUISITION, (changes or {}) | {"receivers.em.assume": assume})
    observation, _ = frames(setup, trials)
    believe = setup.receivers["em"].assume.believe
    return setup.model, [believe(observation[t : t + 1]) for t in range(trials)]


def test_random_errors_have_the_spread_asked_for():
    true, models = beliefs({"delay_std_samples": 0.2, "fdT_std": 0.01}, trials=300)
    delays = np.array([model.profile.delays - true.profile.delays for model in models]) / 0.2
    dopplers = np.array([model.fading.doppler - 0.1 for model in models]) / 0.01
    errors = np.c_[delays, dopplers]
    assert np.abs(errors.T @ errors / 300 - np.eye(7)).max() < 4 * np.sqrt(2 / 300)


def test_random_errors_leave_the_estimators_own_draws_alone():
    setup = point(ACQUISITION, {"receivers.em.assume": {"fdT_std": 0.01}})
    used, fresh = frames(setup, 1)[0], frames(setup, 1)[0]
    setup.receivers["em"].assume.believe(used)
    assert used.random[0].random() == fresh.random[0].random()


def test_a_wrong_doppler_keeps_the_kind_of_fading():
    assert beliefs({"fdT": 0.02})[1][0].fading.doppler == 0.02
    block = {"channel.fading": "gauss_markov"}
    assert beliefs({"fdT": 0.02}, block)[1][0].fading.memory == pytest.approx(j0(0.04 * np.pi))
    true, (model,) = beliefs({"fdT_std": 1e-9}, block)
    assert model.fading.memory == pytest.approx(true.fading.memory)


def test_too_few_paths_are_the_strongest_and_extra_ones_are_new():
    gsm = {"channel.profile": "gsm_tu6"}
    true, (few,) = beliefs({"paths": 2}, gsm)
    np.testing.assert_array_equal(few.profile.delays, true.profile.delays[[1, 2]])
    many = beliefs({"paths": 9}, gsm)[1][0].profile
    np.testing.assert_array_equal(many.delays[:6], true.profile.delays)
    assert len(set(many.delays)) == 9 and many.delays.max() <= 16
    assert few.profile.powers.sum() == pytest.approx(1) == many.powers.sum()


def test_a_wrong_profile_and_noise():
    assume = {"profile": "tdl_a", "delay_spread_ns": 400, "noise_offset_db": 10}
    true, (model,) = beliefs(assume)
    assert model.profile.rms_spread == pytest.approx(0.5, rel=0.01)
    assert model.noise_variance == pytest.approx(10 * true.noise_variance)


def test_taps_are_the_paths_when_those_fall_on_samples_and_leak_otherwise():
    true, (model,) = beliefs(
        {"delays": "taps"}, {"channel.profile": SPACED | {"delays_samples": [0, 2, 7]}}
    )
    np.testing.assert_array_equal(model.profile.delays, true.profile.delays)
    np.testing.assert_allclose(model.profile.powers, true.profile.powers)

    true, (model,) = beliefs({"delays": "taps"})
    assert model.profile.paths == 17 and model.profile.delays.min() < 0
    held = np.abs(true.signatures @ model.signatures.conj().T / 128) ** 2
    missed = 1 - true.profile.powers @ held.sum(axis=1)
    assert model.noise_variance == pytest.approx(true.noise_variance + missed)


def test_mdl_and_esprit_find_tones_in_noise():
    generator, tones = np.random.default_rng(0), np.array([-0.31, 0.02, 0.03])
    records = complex_normal(generator, (4, 3)) @ np.exp(2j * np.pi * np.outer(tones, range(64)))
    records += 0.01 * complex_normal(generator, records.shape)
    np.testing.assert_allclose(np.sort(tone_frequencies(records, 40, 10)), tones, atol=3e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"cfo": None},
        {"cfo": {"value": -1.7}},
        {"antennas": {"tx": 2, "rx": 2}},
        {"antennas": {"tx": 2, "rx": 2}, "cfo.value": [[0.1, 0.07], [-0.1, -0.05]]},
        {"users": {"count": 2, "assignment": "interleaved"}},
        {"users": {"count": 2, "assignment": "contiguous"}},
    ],
    ids=str,
)
def test_estimated_delays_are_the_true_ones_without_being_told(changes):
    frame = {"symbols": 5, "training_symbols": 5}
    receiver = {"estimator": "bem_ekf", "assume": {"delays": "estimated"}}
    base = {"channel.profile": SPACED, "frame": frame, "receivers.em": receiver}
    setup = point(ACQUISITION, base | changes)
    observation, _ = frames(setup, 1)
    blind = replace(setup.model, profile=point(SHORT).model.profile)
    profile = setup.receivers["em"].assume.believe(replace(observation, model=blind)).profile
    np.testing.assert_allclose(profile.delays, SPACED["delays_samples"], atol=0.05)


def test_a_given_count_replaces_mdl():
    assert beliefs({"delays": "estimated", "paths": 9})[1][0].profile.paths == 9


@pytest.mark.parametrize(
    "assume",
    [
        {"fdT": 0.001},
        {"delay_std_samples": 0.5},
        {"paths": 1},
        {"profile": "flat"},
        {"noise_offset_db": 30},
        {"delays": "taps"},
    ],
    ids=str,
)
def test_a_wrong_belief_costs_every_estimator_accuracy(assume):
    receivers = {}
    for name in ("em", "map", "bem_ekf"):
        right = {"estimator": name, "data_aided": True, "detector": "none"}
        receivers |= {name: right, f"wrong {name}": right | {"assume": assume}}
    results = run(SHORT, {"receivers": receivers, "ebn0_db": 30, "cfo": None})
    assert np.all(results["mse_channel"][1::2] > 2 * results["mse_channel"][::2])
    comparable = not {"paths", "profile", "delays"} & set(assume)
    assert np.isfinite(results["mse_gain"][1::2]).all() == comparable


def test_known_gains_are_projected_on_the_believed_paths():
    told = {"estimator": "bem_ekf", "known_gains": True}
    receivers = {str(count): told | {"assume": {"paths": count}} for count in (1, 2, 3)}
    few, right, many = run(SHORT, {"receivers": receivers, "cfo": None})["mse_channel"]
    assert few > 0.01 and many == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(
    ("assume", "changes", "reason"),
    [
        ({"delays": "estimated"}, {"frame.training_symbols": 0}, "assume.delays: .* training"),
        ({"delays": "estimated"}, {"users": {"count": 2}}, "evenly spaced"),
        ({"delays": "estimated"}, {"users": {"count": 8, "assignment": "interleaved"}}, "apart"),
        ({"delays": "estimated"}, {"users": {"count": 32}}, "at least 8"),
        ({"delays": "estimated", "paths": 18}, {}, "at most 17"),
        ({"delays": "estimated", "profile": "flat"}, {}, "assume.profile: is not used"),
        ({"delays": "taps", "delay_std_samples": 0.1}, {}, "only to known delays"),
        ({"delay_spread_ns": 100}, {}, "needs a TDL profile"),
        ({"profile": "tdl_a", "delay_spread_ns": 90000}, {}, "assume.profile: .* a whole symbol"),
    ],
)
def test_refusals(assume, changes, reason):
    with pytest.raises(InputError, match=reason):
        point(ACQUISITION, changes | {"receivers.em": {"estimator": "bem_ekf", "assume": assume}})
