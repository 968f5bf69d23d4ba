"""What receivers are told of the harder channels, and what scenarios may not ask."""

import numpy as np
import pytest

from ofdmsim.channel.scene import channel_quantities
from ofdmsim.errors import InputError
from ofdmsim.receiver.assume import estimate_timing
from tests.setups import PAPER, SMALL, frames, point

TRAIN = {"fading": "train", "track": "tunnel", "speed_kmh": 500, "doppler_hz": 1740}
RAY = {"delays_ns": [0], "powers_db": [0], "k_factors_db": [3]}


def test_the_statistics_do_not_give_away_a_timing_offset_or_a_ramp():
    def told(sign):
        changes = {"channel.timing_offset_samples": -1 + sign / 2, "cfo.ramp_hz_per_s": sign * 1e6}
        return frames(point(SMALL, changes))[0].model

    early, late = told(-1), told(1)
    assert early.oscillator == late.oscillator and early.noise_variance == late.noise_variance
    assert (early.signatures == late.signatures).all()
    assert not early.oscillator.ramp and not hasattr(early, "timing_offset")


@pytest.mark.parametrize("channel", [{"fdT": 0.1}, {"fading": "none"}, TRAIN])
def test_receivers_are_told_the_correlation_of_gains_behind_phase_noise(channel):
    observation, truth = frames(
        point(SMALL, {"channel": channel, "cfo": {"linewidth_hz": 2000}}), 1000
    )
    gains = truth.gains.coefficients[:, :, 0, 0, 0] @ truth.gains.basis[:, 0]
    measured = np.vdot(gains[:, 0], gains[:, 3]).real / np.vdot(gains[:, 0], gains[:, 0]).real
    told = observation.model.fading.correlation(3, np.zeros(1))[0]
    assert measured == pytest.approx(told, abs=0.08)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"channel.profile": "flat", "frame.pilot_sequence": "orthogonal"},
        {"cfo.value": 2.1, "ofdm.guard_subcarriers": [20, 9]},
        {"users.count": 2, "antennas.tx": 1},
    ],
)
@pytest.mark.parametrize("offset", [-5.3, 0, 1.7])
def test_the_timing_offset_is_estimated(changes, offset):
    changes = {"frame": {"symbols": 16}, "channel.timing_offset_samples": offset} | changes
    observation, _ = frames(point(PAPER, changes), 2)
    for trial in range(2):
        assert estimate_timing(observation[trial : trial + 1]) == pytest.approx(offset, abs=0.2)


def test_believed_delays_follow_the_estimate_unless_timing_is_ignored():
    receivers = {
        "a": {"estimator": "ls"},
        "b": {"estimator": "ls", "assume": {"timing": "ignored"}},
    }
    setup = point(SMALL, {"channel.timing_offset_samples": -2, "receivers": receivers})
    observation = frames(setup)[0][:1]
    a, b = (setup.receivers[name].assume.believe(observation).profile.delays for name in "ab")
    assert a == pytest.approx([2, 3.3], abs=0.2) and b == pytest.approx([0, 1.3])


def test_the_summary_gives_the_interference():
    late, early = (
        channel_quantities(point(SMALL, {"channel": {"fdT": 0, "timing_offset_samples": n}}).source)
        for n in (4, -4)
    )
    assert late["symbol interference"][0] == pytest.approx(10 * np.log10(2 / 8 - 1 / 64))
    assert "symbol interference" not in early


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel.correlation": {"rx": 1.2}}, "correlation.rx: should be less than or equal to 1"),
        ({"channel.correlation": {"tx": -0.1}}, "correlation.tx: should be greater"),
        ({"channel.correlation": "mid"}, "correlation: should be 'low', 'medium' or 'high'"),
        ({"channel": {"fading": "none", "correlation": "low"}}, "does not apply to fading 'none'"),
        ({"channel.timing_offset_samples": 37}, "37 is beyond a whole symbol of 36"),
        ({"channel.timing_offset_samples": -35}, "last path 36.3 samples late, beyond a whole"),
        ({"channel.profile": "itu_veh_b"}, "40 samples is beyond a whole symbol"),
        ({"channel": TRAIN | {"speed_kmh": None}}, "track: needs speed_kmh"),
        ({"channel": TRAIN | {"speed_kmh": 0}}, "speed_kmh: a train that stands"),
        ({"channel": TRAIN | {"track": None}}, "needs a track"),
        ({"channel": TRAIN | {"doppler_hz": None}}, "needs ofdm.carrier_hz, or doppler_hz"),
        ({"channel": TRAIN | {"profile": "eva"}}, "profile: the track sets"),
        ({"channel": TRAIN | {"track": "sfn"}, "ofdm.sample_rate_hz": 1e7}, "farthest head"),
        ({"channel.track": "tunnel"}, "track: does not apply to fading 'jakes'"),
        ({"channel.profile": RAY, "channel.fading": "gauss_markov"}, "has a direct ray"),
        ({"channel.profile": RAY | {"direct_dopplers": [0, 1]}}, "has 2 values for 1 delays"),
        ({"channel.doppler_hz": 10}, "either fdT or doppler_hz"),
        ({"cfo.value_hz": 10}, "either value or value_hz"),
        ({"cfo.linewidth_hz": 1e6}, "wider than the subcarrier spacing"),
        ({"cfo.ramp_hz_per_s": 1e12}, "ramp_hz_per_s: moves the offset"),
    ],
)
def test_nonsense_gets_one_line(changes, message):
    with pytest.raises(InputError, match=message) as failure:
        point(SMALL, changes)
    assert "\n" not in str(failure.value)
