"""Simulated recordings, and what radios do to them."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import scipy

import ofdmsim
from ofdmsim.capture.readers import open_recording
from ofdmsim.capture.simulated import air_of, simulate_stretches
from ofdmsim.numerics.streams import complex_normal
from tests.setups import point

WIFI = {
    "trials": 4,
    "snr_db": 30,
    "wifi": {"mcs": 4, "bytes": 80},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 40, "fdT": 0.0002},
    "cfo": {"value": 0.3},
    "receivers": {"preamble": {}},
}
NR = {
    "trials": 3,
    "snr_db": 25,
    "nr": {"prbs": 6, "mcs": 10, "slot": 8},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 200, "fdT": 0.005},
    "cfo": {"value": 0.3},
    "receivers": {"lmmse": {}},
}
CABLED = {6: 20, 9: 18, 12: 20, 18: 18, 24: 19, 36: 18, 48: 17}  # packets, by Mbit/s


@dataclass(frozen=True)
class Take:
    """A recording with its truth."""

    settings: dict
    samples: np.ndarray
    rate_hz: float
    starts: np.ndarray
    payloads: list[bytes]

    def of(self, samples, **changes):
        return replace(self, samples=samples, **changes)

    def decode(self, **options):
        return ofdmsim.decode(self.settings, self.samples, sample_rate_hz=self.rate_hz, **options)

    def opened(self):
        return open_recording(self.samples, sample_rate_hz=self.rate_hz)

    def search(self):
        """What is found, at the standard's own rate."""
        recording = self.opened()
        return list(air_of(quietly(self.settings)).search(recording).find(range(recording.count)))

    def assert_decodes(self, **options):
        frames = self.decode(**options)
        assert [(frame.crc_ok, frame.payload) for frame in frames] == [
            (True, payload) for payload in self.payloads
        ]
        return frames


def quietly(base, changes=None):
    """A point whose offset may lie beyond its receivers' reach, since a search comes first."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ofdmsim.InputWarning)
        return point(base, changes)


def take(base, changes=None):
    link = quietly(base, changes)
    stretches, notes = zip(*simulate_stretches(link, range(link.settings.trials)), strict=True)
    edges = np.cumsum([0, *(stretch.shape[1] for stretch in stretches[:-1])])
    return Take(
        link.resolved(),
        np.hstack(stretches),
        link.model.waveform.sample_rate_hz,
        edges + [note["core:sample_start"] for note in notes],
        [bytes.fromhex(note["ofdmsim:payload"]) for note in notes],
    )


def noise(shape, seed=0):
    return complex_normal(np.random.default_rng(seed), shape)


def resampled(samples, up, down):
    """By the Fourier series, which shares nothing with the product's interpolation."""
    length = -(-(samples.shape[1] + 200) // down) * down
    padded = np.pad(samples, [(0, 0), (0, length - samples.shape[1])])
    return scipy.signal.resample(padded, length * up // down, axis=1)


def outside(name):
    if not (folder := os.environ.get("OFDMSIM_OUTSIDE")):
        pytest.skip("OFDMSIM_OUTSIDE names no folder of outside files")
    return Path(folder, name)
