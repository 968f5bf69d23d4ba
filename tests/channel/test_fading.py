import numpy as np
import pytest
from scipy.special import j0

from ofdmsim.channel.fading import Jakes, _karhunen_loeve
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.streams import Streams, complex_normal
from tests.setups import SMALL, draw_channel, point


def gains(changes, trials):
    """(trial, symbol, rx, tx, path, sample)"""
    source = point(SMALL, {"cfo": None} | changes).source
    channel, _ = draw_channel(source, Streams(1, range(trials)))
    return channel.coefficients @ channel.basis


@pytest.mark.parametrize(("doppler", "symbols"), [(0, 5), (0.01, 3), (0.1, 200), (2.0, 40)])
def test_the_tones_have_the_jakes_covariance_over_the_whole_frame(doppler, symbols):
    lags = np.linspace(0, symbols, 999)
    covariance = np.exp(1j * np.outer(lags, Jakes(doppler).tones(symbols))).mean(axis=1)
    np.testing.assert_allclose(covariance, j0(2 * np.pi * doppler * lags), atol=1e-11)


@pytest.mark.parametrize("doppler", [0, 0.1, 0.7, 4])
def test_every_sample_equals_the_sum_of_tones(doppler):
    drawn = gains({"channel": {"fdT": doppler}, "antennas": None, "frame.symbols": 50}, 1)
    tones = Jakes(doppler).tones(50)
    amplitudes = complex_normal(Streams(1, [0]).generators("fading")[0], tones.shape)
    time = np.arange(50)[:, None] + np.arange(32) / 36
    expected = np.exp(1j * time[..., None] * tones) @ amplitudes / np.sqrt(len(tones))
    np.testing.assert_allclose(drawn[0, :, 0, 0, 0], expected, atol=1e-11)


@pytest.mark.verify
def test_measured_autocorrelation_is_j0_and_paths_are_independent():
    drawn = gains({"channel.fdT": 0.15, "frame.symbols": 20}, 1000)
    powers = point(SMALL).model.profile.powers
    series = np.moveaxis(drawn / np.sqrt(powers)[:, None], 1, -2).reshape(1000, 8, 20, 32)
    measured = (series * series[..., :1, :1].conj()).mean(axis=(0, 1))
    lags = np.arange(20)[:, None] + np.arange(32) / 36
    assert abs(measured - j0(2 * np.pi * 0.15 * lags)).max() < 4 / np.sqrt(8000)
    first = series[..., 0, 0]
    assert abs(first.T @ first.conj() / 1000 - np.eye(8)).max() < 4 / np.sqrt(1000)
    assert np.mean(abs(first) ** 4) == pytest.approx(2, abs=4 * np.sqrt(20 / 8000))  # Rayleigh


def test_gauss_markov_is_constant_within_a_symbol_and_forgets_geometrically():
    drawn = gains({"channel": {"fading": "gauss_markov", "memory": 0.8}}, 1000)
    np.testing.assert_allclose(drawn[..., 0], drawn[..., -1])
    measured = (drawn[..., 0] * drawn[:, :1, ..., 0].conj()).mean(axis=(0, 2, 3, 4))
    assert abs(measured - 0.8 ** np.arange(6)).max() < 4 / np.sqrt(4000)


@pytest.mark.parametrize("doppler", [0, 0.02, 0.3])
def test_a_coded_links_few_weights_give_the_jakes_covariance_across_transmissions(doppler):
    link = {
        "nr": {"prbs": 1, "mcs": 5, "transmissions": 2},
        "snr_db": 70,
        "channel": {"fdT": doppler},
    }
    source, within = point(link).source, [0, 50, 127]
    size, whole = source.waveform.subcarriers, source.waveform.symbol_samples
    stretches = [source.stretch(transmission) for transmission in range(2)]
    basis = polynomials(stretches[0].terms, size)[:, within]
    modes = [_karhunen_loeve(Jakes(doppler), one).reshape(14, len(basis), -1) for one in stretches]
    rows = np.einsum("tkjw,jq->tkqw", modes, basis).reshape(2 * 14 * 3, -1)
    time = np.add.outer(stretches[1].so_far, np.divide(within, whole)).ravel()
    expected = j0(2 * np.pi * doppler * (time[:, None] - time))
    np.testing.assert_allclose(rows @ rows.conj().T, expected, atol=1e-5)
    assert rows.shape[1] <= 2 * doppler * source.horizon + 12


def test_a_coded_links_fading_has_its_correlation_in_time_and_frequency():
    channel = {"profile": "tdl_c", "delay_spread_ns": 500, "fdT": 0.05}
    source = point({"nr": {"prbs": 4, "mcs": 5}, "snr_db": 10, "channel": channel}).source
    drawn, _ = draw_channel(source, Streams(1, range(trials := 4000)))
    gains = drawn.response(source.waveform.span).spectra[:, :, 0, 0, 0]
    measured = (gains * gains[:, :1, :1].conj()).mean(axis=0)
    signatures = source.signatures[:, source.waveform.span]
    in_frequency = source.multipath.profile.powers @ (signatures * signatures[:, :1].conj())
    expected = np.outer(j0(2 * np.pi * 0.05 * np.arange(14)), in_frequency)
    assert abs(measured - expected).max() < 4 / np.sqrt(trials)
