import numpy as np
import pytest
import scipy

from ofdmsim.errors import InputError
from tests.channel.saving import LINK, SYMBOL_S
from tests.channel.test_clusters import assert_mean
from tests.setups import frames, point

SHAPES = ["jakes", "half_jakes", "flat", "line"]
EDGES_HZ = np.array([3000, -5000, 4000, -2000])
TABLE = {"delays_samples": [0, 1, 2, 3], "powers_db": [0] * 4, "doppler_spectra": SHAPES}
OWN = LINK | {"channel": {"profile": TABLE | {"dopplers_hz": EDGES_HZ.tolist()}}}


def correlations(symbols):
    """In closed form: (lag, path)."""
    x = 2 * np.pi * EDGES_HZ[:, None] * SYMBOL_S * symbols
    half = scipy.special.j0(x[1]) + 1j * np.sign(x[1]) * scipy.special.struve(0, abs(x[1]))
    return np.transpose([scipy.special.j0(x[0]), half, np.sinc(x[2] / np.pi), np.exp(1j * x[3])])


def test_each_path_has_its_own_spectrum():
    truth = frames(point(OWN), 1000)[1]
    gains = 2 * truth.gains.coefficients[:, :, 0, 0] @ truth.gains.basis[:, 0]
    assert_mean(gains * gains[:, :1].conj(), correlations(np.arange(6)))
    assert abs(gains[..., 3]) == pytest.approx(1)


def test_the_tones_give_the_spectra_over_long_frames():
    fading, lags = point(OWN).model.fading, np.arange(500)
    for path in range(3):
        tones, powers = fading.scattering(path, 500)
        measured = np.exp(1j * np.outer(lags, tones)) @ powers
        assert measured == pytest.approx(correlations(lags)[:, path], abs=1e-8)
    assert fading.correlation(0, lags) == pytest.approx(correlations(lags).real.mean(1), abs=1e-8)


def test_a_given_doppler_scales_a_profiles_own():
    own, scaled = (
        point(LINK | {"channel": {"profile": "v2v_highway_los"} | keys}).model.fading
        for keys in ({}, {"fdT": 0.2})
    )
    assert own.doppler == pytest.approx(886 * SYMBOL_S)
    assert scaled.doppler == 0.2 and scaled.edges == own.edges


@pytest.mark.parametrize("name", ["ntn_tdl_a", "ntn_tdl_b", "ntn_tdl_c", "ntn_tdl_d"])
def test_the_satellite_profiles_have_the_spread_that_is_asked_for(name):
    model = point(LINK | {"channel": {"profile": name, "delay_spread_ns": 500, "fdT": 0}}).model
    assert model.profile.rms_spread == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel.profile.doppler_spectra": ["flat"]}, "has 1 values for 4 delays"),
        ({"channel.profile.k_factors_db": [1, None, None, 1]}, r"db\[3\]: a line is all direct"),
        ({"channel.profile.dopplers_hz": None}, "needs fdT"),
        ({"channel.profile.dopplers_hz": [0] * 4, "channel.fdT": 0.1}, "cannot be scaled up"),
        ({"channel.fading": "none"}, "fading: this profile sets"),
        ({"receivers.lmmse.assume.profile": TABLE}, "doppler_spectra: only delays and powers"),
        ({"bounds": ["hcrb"]}, "defined only for Gaussian gains"),
    ],
)
def test_nonsense_gets_one_line(changes, message):
    with pytest.raises(InputError, match=message):
        point(OWN, changes)
