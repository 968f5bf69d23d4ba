"""The received samples against the continuous signal, sample by sample."""

from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.channel.source import pass_stream, realise, with_neighbours
from ofdmsim.link.ofdm import to_samples
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.streams import Streams
from tests.setups import SMALL, pass_through, point

QUIET = SMALL | {
    "ebn0_db": 100,
    "frame": {"symbols": 3},
    "cfo": {"value": [[0.1, 0.3], [-0.2, 0]]},
    "receivers": {"genie": {"estimator": "perfect", "detector": "none"}},
}
SFN = {"fading": "train", "track": "sfn", "speed_kmh": 500, "doppler_hz": 5000}


def paths(*delays):
    return {"delays_samples": list(delays), "powers_db": [0] * len(delays)}


def continuous(symbols, time):
    """One antenna's signal (symbol, subcarrier) at a time counted from the second's window."""
    symbol, within = divmod(time + 4, 36)
    tones = np.exp(2j * np.pi * np.arange(-16, 16) * (within - 4) / 32)
    return symbols[int(symbol) + 1] @ tones / np.sqrt(32)


@pytest.mark.parametrize(
    "channel",
    [
        {"fdT": 0.1, "profile": paths(0, 4, 4.3, 5, 17.6, 36)},
        {"fdT": 0.1, "profile": paths(0, 1.3, 12), "timing_offset_samples": 2.5},
        {"fdT": 0.1, "profile": paths(0, 1.3), "timing_offset_samples": -3},
        {"fdT": 0.1, "timing_offset_samples": 36},
        SFN | {"timing_offset_samples": 3},
        {"fading": "birth_death", "profile": paths(0, 9), "delay_drift": 1, "death": 0},
    ],
)
def test_the_samples_are_a_plain_convolution(channel):
    setup, streams = point(QUIET, {"channel": channel}), Streams(1, [5])
    source, waveform = setup.source, setup.model.waveform
    sent = transmit(waveform, streams).symbols
    received = pass_through(sent, setup, streams)[0]

    steady = replace(
        source, multipath=replace(source.multipath, timing_offset=None), cfo_value=np.zeros((2, 2))
    )
    drawn = realise(steady, source.stretch(), streams)
    gains = drawn.paths.coefficients[0] @ polynomials(source.stretch().terms, 32)
    delays = np.broadcast_to(drawn.delays, drawn.paths.coefficients.shape[:-1])[0]
    padded = with_neighbours(sent, waveform, streams, "neighbours")[0]
    expected = np.zeros_like(received[0])
    for k, rx, tx, path, q in np.ndindex(gains.shape):
        time = 36 * k + q + channel.get("timing_offset_samples", 0) - delays[k, rx, tx, path]
        turn = np.exp(2j * np.pi * source.cfo_value[rx, tx] * (36 * k + q) / 32)
        expected[k, rx, q] += turn * gains[k, rx, tx, path, q] * continuous(padded[:, tx], time)
    np.testing.assert_allclose(received[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "channel",
    [
        {"fdT": 0.3, "profile": paths(0, 2, 9), "timing_offset_samples": 1},
        {"fading": "gauss_markov", "memory": 0.5, "correlation": "medium"},
        {"fading": "train", "track": "tunnel", "speed_kmh": 500, "doppler_hz": 5000},
    ],
)
def test_a_stream_meets_the_channel_of_its_trial(channel):
    cfo = {"max": 0.3, "linewidth_hz": 300, "ramp_hz_per_s": 1e7}
    setup = point(QUIET, {"channel": channel, "cfo": cfo, "frame.symbols": 5})
    streams = Streams(setup.seed, [2])
    sent = transmit(setup.model.waveform, streams).symbols
    expected = pass_through(sent, setup, streams)[0][0]
    stream = to_samples(sent[0])[..., np.arange(-4, 32)].swapaxes(0, 1).reshape(2, -1)
    arrived = pass_stream(np.pad(stream, ((0, 0), (0, 7))), setup.source, streams)
    windows = arrived[:, :-7].reshape(2, 5, 36).swapaxes(0, 1)[..., 4:]
    np.testing.assert_allclose(windows[1:-1], expected[1:-1], atol=1e-4)


def test_a_stream_is_delayed_between_samples():
    channel = {"fading": "none", "timing_offset_samples": -2.4}
    setup = point(QUIET, {"channel": channel, "antennas": None, "cfo": None})
    time = np.arange(1000)
    arrived = pass_stream(np.exp(0.8j * np.pi * time)[None], setup.source, Streams(1, [0]))[0]
    np.testing.assert_allclose(
        arrived[99:900], np.exp(0.8j * np.pi * (time - 2.4))[99:900], atol=1e-3
    )


@pytest.mark.parametrize("channel", [{"fdT": 0.2, "profile": paths(0, 1.3, 7)}, SFN])
@pytest.mark.parametrize("ebn0_db", [0, 30])
def test_with_a_code_the_channel_errs_30_db_below_the_noise(channel, ebn0_db):
    changes = {"channel": channel, "ebn0_db": ebn0_db, "ofdm.guard_subcarriers": [3, 6]}
    setup, streams = point(QUIET, changes), Streams(1, range(20))
    sent = transmit(setup.model.waveform, streams).symbols
    quick, exact = (
        replace(setup.scene, sources={"": replace(setup.source, exact=False, **own)}).deliver(
            [sent], streams
        )
        for own in ({}, {"noise_variance": 0})
    )
    assert (quick.signal.dtype, exact.signal.dtype) == (np.complex64, np.complex128)
    assert len(quick.channels[0][0].basis) < len(exact.channels[0][0].basis)
    assert np.mean(abs(quick.signal - exact.signal) ** 2) < 1e-3 * setup.source.noise_variance
