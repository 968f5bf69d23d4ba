"""Promises that hold for every built-in estimator."""

from dataclasses import replace

import numpy as np
import pytest

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.receiver.records import Truth
from tests.setups import SMALL, frames, point

GENIES = {"perfect", "genie_kalman"}
BASE = SMALL | {"frame": {"symbols": 5, "training_symbols": 2}, "cfo": {"value": 0.1}}
COMING_AND_GOING = {
    "profile": {"delays_samples": [0, 1], "powers_db": [0, 0]},
    **{"fading": "birth_death", "birth": 0.1, "death": 0.01, "memory": 0.99},
}
EMBEDDED = {"ofdm.spreading": "otfs", "frame": {"symbols": 5, "embedded_pilot": {}}}


def suited(estimator, changes=None):
    if estimator in ("preamble", "decision_directed"):
        changes = {"antennas.tx": 1} | (changes or {})
    if estimator == "threshold":
        changes = EMBEDDED | (changes or {})
    changes = {"receivers": {"it": {"estimator": estimator}}} | (changes or {})
    try:
        return point(BASE, changes)
    except ofdmsim.InputError:
        others = {"channel": COMING_AND_GOING, "cfo": None, "frame.pilot_sequence": "orthogonal"}
        return point(BASE, changes | others)


def outputs(estimate):
    return estimate.symbols, estimate.channel.coefficients, estimate.channel.cfo


@pytest.mark.parametrize("estimator", sorted(set(ESTIMATORS.built_in()) - GENIES))
def test_a_real_receiver_gives_the_same_without_the_truth(estimator):
    setup = suited(estimator)
    told = setup.receivers["it"].receive(*frames(setup))
    # Another point's receiver, whose scenario has another offset, and no truth at all.
    blind = suited(estimator, {"cfo.value": -0.3})
    observation = replace(frames(setup)[0], model=blind.model)
    assert not observation.symbols[observation.data].any()
    withheld = blind.receivers["it"].receive(observation, Truth())
    for a, b in zip(outputs(told), outputs(withheld), strict=True):
        np.testing.assert_array_equal(a, b)


def test_scripted_lifetimes_are_not_in_the_observation():
    scripted = COMING_AND_GOING | {"lifetimes": [[[0, 2], [1]], [[0], []]]}
    models = [frames(point(BASE, {"channel": c}))[0].model for c in (scripted, COMING_AND_GOING)]
    assert models[0].fading == models[1].fading


@pytest.mark.parametrize("estimator", ESTIMATORS.built_in())
def test_a_trial_does_not_depend_on_its_batch(estimator):
    setup = suited(estimator, {"ebn0_db": 8})
    together, alone = (simulate_batch(setup, trials, ["it"])["it"] for trials in ([0, 5, 2], [5]))
    for name, score in alone.items():
        np.testing.assert_allclose(together[name].values[1], score.values[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "detector"),
    [
        (estimator, name)
        for estimator in ESTIMATORS.built_in()
        for name, detector in DETECTORS.built_in().items()
        if estimator != "threshold" or detector.handles_spreading
    ],
)
def test_any_estimator_works_with_any_detector(estimator, detector):
    slow = {"channel.fdT": 0.002, "ebn0_db": 30, "receivers.it.detector": detector}
    scores = simulate_batch(suited(estimator, slow), range(3), ["it"])["it"]
    assert scores["ber"].values.mean() < 0.15
