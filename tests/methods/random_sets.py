"""The scenarios of the random-set paper, with this project's choice of parameters."""

import numpy as np


def uniform_profile(paths):
    return {"delays_samples": list(range(paths)), "powers_db": [0] * paths}


def snr_db(per_transmitter_db):
    """The paper's SNR is 1 / noise variance, and it has two transmitters."""
    return float(per_transmitter_db + 10 * np.log10(2))


MIMO = {
    "trials": 16,
    "snr_db": snr_db(20),
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 16},
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 100, "pilots": 8, "pilot_sequence": "orthogonal"},
    "channel": {"profile": uniform_profile(4), "fading": "birth_death"},
    "receivers": {"rbpf": {"estimator": "rbpf"}},
}
MISO = {"antennas.rx": 1, "frame.pilots": 16, "channel.profile": uniform_profile(8)}
DRIFTING = {
    "antennas.rx": 1,
    "channel.delay_drift": 0.01,
    "frame.symbols": 60,
    "frame.warmup_symbols": 20,
}
LIFETIMES = [[[0, 60], [20, 80], [40, 100], []], [[0, 30], [10, 70], [50, 100], [65, 90]]]


def estimating(**receivers):
    """A change that runs these estimators without detection; a name alone has its defaults."""
    sections = {k: {"estimator": v} if isinstance(v, str) else v for k, v in receivers.items()}
    return {"receivers": {k: v | {"detector": "none"} for k, v in sections.items()}}


def rbpf(**options):
    return {"estimator": "rbpf", **options}
