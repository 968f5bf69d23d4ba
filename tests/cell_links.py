"""Small links, and what a change to one adds to its samples."""

import numpy as np

from ofdmsim.link.ofdm import to_subcarriers
from tests.setups import frames, point

GRID = {
    "snr_db": 20,
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 8, "guard_subcarriers": [8, 8]},
    "antennas": {"rx": 3},
    "frame": {"symbols": 8},
    "channel": {"fading": "none"},
    "receivers": {"perfect": {"detector": "ml"}},
}
NR = {
    "trials": 6,
    "snr_db": 14,
    "nr": {"spacing_khz": 30, "carrier_prbs": 9, "prbs": 4, "mcs": 12},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdlb100", "doppler_hz": 200},
    "receivers": {"lmmse": {}},
}
TWO = {"a": {}, "b": {"nr": {"rnti": 2, "dmrs": {"ports": [2]}}}}
FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}


def received(changes, trials=40, link=GRID):
    """(trial, symbol, rx, sample)"""
    return frames(point(link, changes), trials)[0].received


def added(changes, trials=40, link=GRID, to=None):
    """No disturbance moves another draw, so a difference shows it alone."""
    return received((to or {}) | changes, trials, link) - received(to, trials, link)


def power(values, axis=None):
    return np.mean(abs(values) ** 2, axis=axis)


def spectrum(samples):
    return power(to_subcarriers(samples), (0, 1, 2))


def db(ratio):
    return 10 * np.log10(ratio)


def strongest_share(samples):
    """Of each trial's power, the part that comes from its strongest direction."""
    rows = samples.swapaxes(1, 2).reshape(len(samples), samples.shape[2], -1)
    powers = np.linalg.svd(rows, compute_uv=False) ** 2
    return powers[:, 0] / powers.sum(axis=1)
