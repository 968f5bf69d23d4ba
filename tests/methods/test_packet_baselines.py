from dataclasses import replace

import numpy as np
import pytest

from ofdmsim import InputError
from ofdmsim.receiver.records import Truth
from tests.setups import frames, point, run

PACKETS = {
    "trials": 12,
    "snr_db": 25,
    "wifi": {"bandwidth_mhz": 10, "mcs": 2, "bytes": 400},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 100, "fdT": 0.0},
    "receivers": {"preamble": {}, "decision_directed": {}},
}


def test_three_known_symbols_average_the_noise_and_tracking_does_better():
    training, tracking = run(PACKETS)["mse_channel"]
    assert 0.3 < training / 10**-2.5 < 0.5  # a third, and the noise of the pilots' phase
    assert tracking < training / 2


def test_only_tracking_follows_a_channel_that_outlives_its_training():
    training, tracking = run(PACKETS, {"channel.fdT": 0.008})["bler"]
    assert training > 0.6 and tracking < 0.2


@pytest.mark.parametrize("name", PACKETS["receivers"])
def test_the_pilots_take_out_any_common_phase(name):
    link = point(PACKETS)
    observation, truth = frames(link, 2)
    phases = np.random.default_rng(0).uniform(-3, 3, observation.received.shape[1])
    phases[:2] = 0
    turned = replace(
        observation, received=observation.received * np.exp(1j * phases)[:, None, None]
    )
    assert np.array_equal(link.receivers[name].receive(turned, Truth()).payload, truth.payload)


@pytest.mark.parametrize("name", PACKETS["receivers"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [({}, "begins with fully known symbols"), ({"antennas.tx": 2}, "several antennas")],
)
def test_a_frame_that_they_cannot_serve_is_refused(name, changes, words):
    with pytest.raises(InputError, match=words):
        point(PACKETS, {"wifi": None, "receivers": {name: {}}} | changes)


SLOT = {"wifi": None, "nr": {"prbs": 3, "mcs": 4, "mapping": "b"}}


@pytest.mark.parametrize("name", PACKETS["receivers"])
def test_training_that_leaves_subcarriers_empty_is_refused(name):
    with pytest.raises(InputError, match="training on every subcarrier"):
        point(PACKETS, SLOT | {"receivers": {name: {}}})


@pytest.mark.parametrize("name", PACKETS["receivers"])
@pytest.mark.parametrize("changes", [SLOT, {"wifi": None, "frame": {"symbols": 6, "pilots": 0}}])
def test_told_data_stand_in_for_missing_training(name, changes):
    results = run(PACKETS, changes | {"trials": 3, "receivers": {name: {"data_aided": True}}})
    assert results["mse_channel"].item() < 3 * 10**-2.5
