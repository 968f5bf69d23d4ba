"""The transforms against their textbook definitions, and what they do to the peaks."""

import numpy as np
import pytest

from ofdmsim.channel.radio import Amplifier, under_waveform
from ofdmsim.link.spreading import SPREADINGS, Afdm, Dft, Otfs
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.streams import Streams
from tests.setups import figure, point, run

SYMBOLS, SIZE = 5, 12
DATA = np.random.default_rng(0).standard_normal((SYMBOLS, 2 * SIZE)).view(complex)
LINK = {
    "trials": 8,
    "snr_db": 30,
    "ofdm": {"subcarriers": 128, "guard_subcarriers": [16, 16]},
    "frame": {"symbols": 14, "pilot_spacing": 1, "pilot_symbols": [2]},
    "channel": {"fading": "none"},
    "receivers": {"perfect": {"detector": "lmmse"}},
}


def in_time(spreading):
    return np.fft.ifft(spreading.spread(DATA), norm="ortho")


def test_dft_spreading_of_a_whole_band_is_a_single_carrier():
    np.testing.assert_allclose(in_time(Dft()), DATA, atol=1e-12)


def test_otfs_is_the_inverse_zak_transform():
    turns = np.outer(np.arange(SYMBOLS), np.arange(SYMBOLS)) / SYMBOLS
    expected = np.exp(2j * np.pi * turns) @ DATA / np.sqrt(SYMBOLS)
    np.testing.assert_allclose(in_time(Otfs()), expected, atol=1e-12)


@pytest.mark.parametrize("given", [(None, None), (5 / 24, 0.0123), (1 / 24, 1 / 24)])
def test_afdm_is_a_sum_of_chirps(given):
    c1, c2 = given if given[0] else (3 / (2 * SIZE), 2**0.5 / SIZE**2)
    m, n = np.ogrid[:SIZE, :SIZE]
    chirps = np.exp(2j * np.pi * (c1 * n**2 + c2 * m**2 + m * n / SIZE)) / np.sqrt(SIZE)
    np.testing.assert_allclose(in_time(Afdm(*given)), DATA @ chirps, atol=1e-12)


@pytest.mark.parametrize("name", SPREADINGS)
def test_a_transform_is_unitary(name):
    spreading, units = SPREADINGS[name](), np.eye(DATA.size, dtype=complex).reshape(-1, *DATA.shape)
    there, back = (
        np.array([transform(unit).ravel() for unit in units])
        for transform in (spreading.spread, spreading.despread)
    )
    np.testing.assert_allclose(there @ there.conj().T, np.eye(DATA.size), atol=1e-12)
    np.testing.assert_allclose(back, there.conj().T, atol=1e-12)


@pytest.mark.parametrize("name", SPREADINGS)
def test_pilots_stay_and_each_antenna_keeps_its_energy(name):
    changes = {"ofdm.spreading": name, "frame.pilot_spacing": 4, "users.count": 2}
    waveform = point(LINK, changes | {"antennas": {"tx": 2, "rx": 2}}).model.waveform
    frames = transmit(waveform, Streams(0, range(2)))
    elements = frames.elements(waveform)
    still = frames.known | (frames.symbols == 0)
    assert np.array_equal(elements[still], frames.symbols[still])
    assert abs(elements - frames.symbols)[~still].mean() > 0.8
    np.testing.assert_allclose((abs(elements) ** 2).sum(axis=(1, 3)), 14 * 48)


def test_the_papr_of_ofdm_follows_van_nee_and_that_of_a_single_carrier_is_lower():
    sweep = {"ofdm.spreading": ["none", "dft"]}
    results = run(LINK, {"sweep": sweep, "traces": ["papr_ccdf"], "trials": 60})
    ofdm, single = results["papr_ccdf"][:, 0]
    levels = results.axes["papr_level_db"]
    # An oversampled symbol peaks like 2.8 times as many independent samples.
    expected = 1 - (1 - np.exp(-(10 ** (levels / 10)))) ** (2.8 * 96)
    medians = [levels[np.argmax(shares < 0.5)] for shares in (ofdm, expected, single)]
    assert medians[0] == pytest.approx(medians[1], abs=0.3)
    assert 1.5 < medians[0] - medians[2] < 3
    assert results["papr_db"][0, 0] == pytest.approx(medians[0], abs=0.3)


def test_the_measured_gain_and_distortion_are_bussgangs_where_the_signal_is_gaussian():
    waveform = point(
        LINK,
        {
            "ofdm.spreading": "afdm",
            "frame.pilots": 0,
            "frame.pilot_spacing": None,
            "frame.pilot_symbols": None,
        },
    ).model.waveform
    closed = Amplifier(4.0, 2.0)
    measured = under_waveform(closed, waveform)
    assert measured.linear_gain == pytest.approx(closed.linear_gain, rel=0.01)
    assert measured.distortion(waveform.filled()) == pytest.approx(
        closed.distortion(waveform.filled()), rel=0.15
    )


def test_a_single_carrier_needs_less_back_off_and_the_net_gain_counts_it():
    changes = {
        "radio.tx.amplifier.aclr_db": 35,
        "snr_db": None,
        "sweep": {"ofdm.spreading": ["none", "dft"], "snr_db": [2, 4, 6]},
    }
    results = run(LINK, changes)
    backoffs = [
        figure(results, "output_backoff_db", spreading=name, snr_db=4)[0]
        for name in ("none", "dft")
    ]
    assert 1 < backoffs[0] - backoffs[1] < 3.5
    plain, spread = results.crossing(ber=0.06, against="ofdm.spreading=none")
    assert plain["net_gain_db"] == 0 and abs(spread["gain_db"]) < 0.4
    assert spread["backoff_saved_db"] == pytest.approx(backoffs[0] - backoffs[1])
    assert spread["net_gain_db"] == pytest.approx(spread["gain_db"] + spread["backoff_saved_db"])
