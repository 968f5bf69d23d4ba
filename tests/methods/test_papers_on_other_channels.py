"""The papers' methods and the bounds, on channels that the papers do not have."""

import numpy as np
import pytest

import ofdmsim
from tests.setups import point, run

PATHS = {"delays_samples": [0, 2], "powers_db": [0, -3]}
LINK = {
    "trials": 3,
    "snr_db": 25,
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 8, "sample_rate_hz": 1.92e6, "carrier_hz": 3.6e9},
    "antennas": {"rx": 2},
    "frame": {"symbols": 6, "training_symbols": 2},
    "channel": {"profile": PATHS, "fdT": 0.005},
}
TRAIN = {"fading": "train", "speed_kmh": 100}
CHANNELS = {
    "direct ray": {
        "channel.profile": PATHS | {"k_factors_db": [9, None], "direct_dopplers": [1, 0]}
    },
    "train": {"channel": TRAIN | {"track": "open_space"}},
    "heads": {"channel": TRAIN | {"track": "sfn"}},
    "correlation": {"channel.correlation": "high"},
    "timing": {"channel.timing_offset_samples": -2},
    "ramp": {"cfo": {"value": 0.02, "ramp_hz_per_s": 1e4}},
    "phase noise": {"cfo": {"value": 0.02, "linewidth_hz": 20}},
}
ESTIMATORS = [
    "bem_ekf",
    "em",
    "map",
    "joint_ekf",
    "schmidt_ekf",
    "sk_apf",
    "kalman",
    "genie_kalman",
]


@pytest.mark.parametrize("channel", CHANNELS)
def test_the_estimators_follow_it(channel):
    names = [name for name in ESTIMATORS if (name, channel) != ("genie_kalman", "heads")]
    results = run(LINK, CHANNELS[channel] | {"receivers": {name: {} for name in names}})
    assert (results["mse_channel"] < 0.03).all() and (results["ber"] < 0.02).all()


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("bound", ["hcrb", "crb", "pcrlb"])
def test_the_cramer_rao_bounds_refuse_it(bound, channel):
    offset = {"cfo": {"value": 0.02}} if bound == "crb" else {}
    with pytest.raises(ofdmsim.InputError, match=r"not defined with|zero mean|Markov block"):
        point(LINK, offset | CHANNELS[channel] | {"bounds": [bound]})


def test_the_matched_filter_bound_holds_unless_there_is_interference():
    changes = {
        "bounds": ["matched_filter"],
        "receivers": {"perfect": {}},
        "snr_db": 0,
        "trials": 16,
    }
    for channel in ("direct ray", "train", "correlation"):
        ideal, bound = run(LINK, CHANNELS[channel] | changes)["ber"]
        assert np.isclose(bound, ideal, rtol=0.15)
    with pytest.raises(ofdmsim.InputError, match="no bound under phase noise"):
        point(LINK, CHANNELS["phase noise"] | changes)
