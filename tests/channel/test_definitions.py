"""Each model against its definition, measured on what it generates."""

import numpy as np
import pytest
from scipy.special import j0

from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.streams import Streams
from tests.setups import SEED, assert_agrees, draw_channel, pass_through, point

PLAIN = {
    "snr_db": 100,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "sample_rate_hz": 960e3},
    "frame": {"symbols": 2},
    "receivers": {"genie": {"estimator": "perfect", "detector": "none"}},
}
RATE, LIGHT = 960e3, 299_792_458


def drawn(changes, trials):
    """Gains (trial, symbol, rx, tx, path, sample), their delays, and the model."""
    source = point(PLAIN, changes).source
    channel, paths = draw_channel(source, Streams(SEED, range(trials)))
    return channel.coefficients @ channel.basis, paths.delays, source.prior


def mean(values):
    """With 4/3 of its standard error, because this file makes some thirty comparisons."""
    return values.mean(), 4 / 3 * values.std() / np.sqrt(values.size)


def turns(changes, trials):
    """The phase of what arrives over what was sent, (trial, symbol, rx, sample), and the truth."""
    setup, streams = point(PLAIN, {"channel": {"fading": "none"}} | changes), Streams(SEED, trials)
    sent = transmit(setup.model.waveform, streams).symbols
    sent[...] = np.eye(32)[3]  # one tone, whose samples never vanish
    received, truth = pass_through(sent, setup, streams, noise_variance=0.0)
    return received / to_samples(sent), truth, setup.model


@pytest.mark.parametrize(("profile", "k_db"), [("tdl_d", 13.3), ("tdl_e", 22)])
def test_the_direct_ray_has_its_k_factor_and_shift(profile, k_db):
    channel = {"profile": profile, "delay_spread_ns": 30, "fdT": 0.2}
    gains, _, model = drawn({"channel": channel, "antennas.rx": 8}, 500)
    first, k = gains[:, :, :, 0, 0] / np.sqrt(model.profile.powers[0]), 10 ** (k_db / 10)
    power = abs(first[:, 0, :, 0]) ** 2
    assert_agrees(mean(power), 1)
    assert_agrees(mean((power - 1) ** 2), (1 + 2 * k) / (1 + k) ** 2)
    lagged = first[:, 1, :, 9] * first[:, 0, :, 0].conj()
    angle = 2 * np.pi * 0.2 * 45 / 36
    expected = (k * np.exp(0.7j * angle) + j0(angle)) / (k + 1)
    assert_agrees(mean(lagged.real), expected.real)
    assert_agrees(mean(lagged.imag), expected.imag)
    assert_agrees(mean(first[:, 0, :, 0].real), 0)  # its phase is random
    assert_agrees(mean(abs(gains[:, 0, :, 0, 1, 0] ** 2 / model.profile.powers[1]) ** 2), 2)


RAY = {"delays_ns": [0], "powers_db": [0], "k_factors_db": [3]}


@pytest.mark.parametrize(
    ("channel", "rx", "tx"),
    [
        ({"fdT": 0.1, "correlation": "medium"}, 0.9, 0.3),
        ({"fading": "gauss_markov", "memory": 0.5, "correlation": "high"}, 0.9, 0.9),
        ({"fdT": 0.1, "profile": RAY, "correlation": {"rx": 0.4, "tx": 1}}, 0.4, 1),
        ({"fdT": 0.1, "profile": RAY, "correlation": {"tx": 0.5}}, 0, 0.5),
    ],
)
def test_antennas_have_the_kronecker_correlation(channel, rx, tx):
    changes = {"channel": channel, "antennas": {"rx": 4, "tx": 3}, "users.count": 2}
    changes |= {"ofdm.subcarriers": 8, "ofdm.cyclic_prefix": 1}
    gains = drawn(changes, 2000)[0][:, 1, ..., 0, 5].reshape(2000, -1)

    def end(a, n):
        return np.array([[a ** (((i - j) / (n - 1)) ** 2) for j in range(n)] for i in range(n)])

    expected = np.kron(end(rx, 4), np.kron(np.eye(2), end(tx, 3)))
    assert abs(gains.T @ gains.conj() / 2000 - expected).max() < 4 / np.sqrt(2000)


def shifts_hz(gains):
    return np.angle(gains[..., 16] * gains[..., 15].conj()) * RATE / (2 * np.pi)


@pytest.mark.parametrize(
    ("track", "spacing", "distance"), [("open_space", 700, 150), ("tunnel", 300, 2)]
)
def test_a_train_follows_the_trajectory_of_annex_g3(track, spacing, distance):
    rate, symbols = 24e3, 7000  # slow enough for a frame to hold a whole period
    channel = {"fading": "train", "track": track, "speed_kmh": 500, "doppler_hz": 100}
    changes = {"frame.symbols": symbols, "antennas.rx": 2, "ofdm.sample_rate_hz": rate}
    gains = drawn(changes | {"channel": channel}, 1)[0][0, :, :, 0, 0].swapaxes(0, 1)
    place = 2 * spacing * Streams(SEED, [0]).generators("place")[0].random()
    travelled = (place + 500 / 3.6 * (np.arange(36 * symbols) + 0.5) / rate) % (2 * spacing)
    x = np.where(travelled < spacing, spacing / 2 - travelled, travelled - 1.5 * spacing)
    cycles = np.cumsum(np.r_[0, 100 * x / np.hypot(distance, x)] / rate)
    expected = np.exp(2j * np.pi * cycles[:-1]).reshape(symbols, 36)[:, :32]
    np.testing.assert_allclose(abs(gains), 1, atol=1e-4)
    for antenna in gains:
        np.testing.assert_allclose(antenna / antenna[0, 0], expected, atol=1e-4)


def test_a_train_starts_anywhere_and_receivers_get_the_mean_spectrum():
    channel = {"fading": "train", "track": "open_space", "speed_kmh": 500, "doppler_hz": 3334}
    gains, _, model = drawn({"channel": channel, "frame.symbols": 6}, 1500)
    for lag in (1, 2, 5):
        products = gains[:, lag, 0, 0, 0, 0] * gains[:, 0, 0, 0, 0, 0].conj()
        assert_agrees(mean(products.real), model.fading.correlation(lag, np.zeros(1))[0])
        assert_agrees(mean(products.imag), 0)


def test_sfn_paths_follow_from_the_distances():
    channel = {"fading": "train", "track": "sfn", "speed_kmh": 500, "doppler_hz": 1740}
    gains, delays, model = drawn({"channel": channel, "ofdm.cyclic_prefix": 5}, 400)
    gains, detours = gains[:, 0, 0, 0], delays[:, 0, 0, 0] * LIGHT / RATE
    places = 1400 * np.array([g.random() for g in Streams(SEED, range(400)).generators("place")])
    middles = places + 500 / 3.6 * 18 / RATE
    distances = detours + np.hypot(middles % 700 - 350, 150)[:, None]
    shares = distances**-2 / (distances**-2).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(abs(gains[..., 16]) ** 2, shares, rtol=1e-4)
    ahead = np.sort(shifts_hz(gains) / 1740 * distances)
    np.testing.assert_allclose(np.diff(ahead), 700, atol=0.01)
    np.testing.assert_allclose(np.sort(np.hypot(ahead, 150)), np.sort(distances), atol=0.01)
    assert abs(ahead).max() <= 1400
    told = model.profile
    assert_agrees(mean((shares * delays[:, 0, 0, 0]).sum(axis=1)), told.powers @ told.delays)


def test_a_ramp_gives_a_parabola_of_phase():
    changes = {"cfo": {"value_hz": 900, "ramp_hz_per_s": -4e6}, "frame.symbols": 30}
    ratio, truth, _ = turns(changes, [0])
    time = (36 * np.arange(30)[:, None] + np.arange(32)) / RATE
    expected = np.exp(2j * np.pi * (900 * time - 2e6 * time**2))
    np.testing.assert_allclose(ratio[0, :, 0], expected, atol=1e-8)
    np.testing.assert_allclose(truth.cfo[0, :, 0, 0] * 30e3, 900 - 4e6 * time[:, 18])


def test_phase_noise_has_the_variance_of_its_linewidth():
    ratio, truth, _ = turns({"cfo.linewidth_hz": 100, "frame.symbols": 4}, range(2000))
    for symbol, sample in ((0, 1), (0, 20), (1, 0), (3, 11)):
        steps = np.angle(ratio[:, symbol, 0, sample] / ratio[:, 0, 0, 0])
        assert_agrees(mean(steps**2), 2 * np.pi * 100 * (36 * symbol + sample) / RATE)
    np.testing.assert_allclose(truth.coefficients[..., 0, 0, 0], ratio.mean(axis=-1), atol=1e-8)


def test_each_oscillator_has_phase_noise_of_its_own():
    changes = {"cfo": {"linewidth_hz": 100, "value": 0}, "antennas.rx": 2}
    shared = turns(changes, [0])[0]
    np.testing.assert_allclose(shared[:, :, 0], shared[:, :, 1], atol=1e-8)
    apart = turns(changes | {"cfo": {"linewidth_hz": 100, "value": [[0], [0]]}}, [0])[0]
    assert abs(apart[:, :, 0] - apart[:, :, 1]).max() > 0.01


LATE = {"delays_samples": [0, 3, 9.5], "powers_db": [0, -2, -3]}


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"fdT": 0.01, "profile": LATE}},
        {"channel": {"fdT": 0, "timing_offset_samples": 3}, "ofdm.guard_subcarriers": [9, 7]},
        {"channel": {"fdT": 0, "timing_offset_samples": -7}, "antennas.tx": 2, "users.count": 2},
        {"channel": {"fdT": 0}, "cfo.linewidth_hz": 900, "ofdm.guard_subcarriers": [9, 7]},
        {"channel": {"fdT": 0}, "cfo.phase_noise": {"level_dbc_hz": -55, "poles_hz": [3e4]}},
    ],
)
def test_what_the_truth_leaves_out_has_the_power_that_receivers_are_told(changes):
    setup = point(PLAIN, changes | {"users.assignment": "interleaved"})
    model, streams = setup.model, Streams(SEED, range(1000))
    sent = transmit(model.waveform, streams).symbols
    received, truth = pass_through(sent, setup, streams)
    own = to_subcarriers(truth.response().apply(sent))[..., model.waveform.band]
    rest = to_subcarriers(received)[..., model.waveform.band] - own
    assert_agrees(mean((abs(rest) ** 2).mean(axis=(1, 2, 3))), model.noise_variance)
    assert_agrees(mean((rest * own.conj()).real.mean(axis=(1, 2, 3))), 0)
