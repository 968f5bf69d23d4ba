"""The radios' impairments against their closed forms, measured on the samples."""

import numpy as np
import pytest
import scipy

from ofdmsim.channel.oscillator import tr38803
from ofdmsim.channel.radio import Amplifier, Converter, _products
from ofdmsim.channel.scene import channel_quantities, disturbance_quantities
from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.numerics.streams import Streams, complex_normal
from tests.cell_links import GRID, added, db, power, received, spectrum
from tests.setups import frames, generator, pass_through, point

QUIET = {"snr_db": 100, "antennas.rx": 1}
WIDE = QUIET | {
    "ofdm": {"subcarriers": 512, "guard_subcarriers": [100, 100], "modulation": "64qam"}
}


def printed(changes):
    setup = point(GRID, changes)
    both = channel_quantities(setup.source) | disturbance_quantities(setup.scene, setup.source)
    return {label: value for label, (value, _) in both.items()}


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_the_iq_image_is_the_mirror_of_the_signal(end):
    gain, phase = 10 ** (0.5 / 20), np.radians(3)
    ratio = (1 + gain**2 - 2 * gain * np.cos(phase)) / (1 + gain**2 + 2 * gain * np.cos(phase))
    link = QUIET | {"ofdm.guard_subcarriers": [36, 4]}
    iq = {f"radio.{end}.iq": {"gain_db": 0.5, "phase_deg": 3}}
    mirrored = np.roll(spectrum(received(link))[::-1], 1)
    np.testing.assert_allclose(spectrum(added(iq, to=link)), ratio * mirrored, atol=1e-8)
    assert printed(QUIET | iq)[f"{end} I/Q image"] == pytest.approx(db(ratio * 47 / 48), abs=0.01)
    assert (
        printed(link | iq)["SINR, in all"] > 99
        if end == "rx"
        else "SINR, in all" not in printed(link | iq)
    )


def test_a_hard_limiter_has_its_textbook_gain_and_distortion():
    level = 10 ** (3 / 20)
    gain = 1 - np.exp(-(level**2)) + np.sqrt(np.pi) / 2 * level * scipy.special.erfc(level)
    products = _products(Amplifier(3, 100))
    assert products[0] == pytest.approx(gain, rel=1e-3)
    assert (products[1:] ** 2).sum() == pytest.approx(1 - np.exp(-(level**2)) - gain**2, rel=0.02)


@pytest.mark.parametrize(("backoff_db", "smoothness"), [(0, 1), (6, 2), (4, 100)])
def test_the_amplifiers_distortion_is_bussgangs(backoff_db, smoothness):
    radio = {"radio.tx.amplifier": {"backoff_db": backoff_db, "smoothness": smoothness}}
    clean, error = (to_subcarriers(s) for s in (received(WIDE), added(radio, to=WIDE)))
    assert abs(np.vdot(clean, error)) < 0.005 * np.vdot(clean, clean).real
    inside, beside = power(error[..., 100:412]), power(error[..., 80:100])
    assert db(inside) == pytest.approx(printed(WIDE | radio)["amplifier distortion"], abs=0.25)
    assert printed(WIDE | radio)["tx EVM"] == pytest.approx(100 * inside**0.5, rel=0.03)
    assert 0.2 < beside / inside < 0.8  # spectral regrowth


@pytest.mark.parametrize(("bits", "headroom_db"), [(6, 15), (10, 18), (8, 6), (3, 8)])
def test_the_converter_rounds_and_clips(bits, headroom_db):
    adc = {"radio.rx.adc": {"bits": bits, "headroom_db": headroom_db}}
    measured = power(added(adc, to=WIDE)) / power(received(WIDE))
    expected = Converter(bits=bits, headroom_db=headroom_db).distortion
    assert db(measured) == pytest.approx(db(expected), abs=0.25)
    assert len(np.unique(received(WIDE | adc, 1).real)) <= 2**bits
    if headroom_db >= 15:
        assert -db(measured) == pytest.approx(6.02 * bits + 4.77 - headroom_db, abs=0.1)
    told = printed(WIDE | adc)["converter noise"]
    assert told == pytest.approx(db(measured * 312 / 512), abs=0.25)


def test_gains_scale_all_and_noise_db_the_noise_alone():
    gains = 10 ** (np.array([15, 0, -6]) / 20)[:, None]
    np.testing.assert_allclose(received({"radio.rx.gains_db": [15, 0, -6]}), gains * received({}))
    observation, truth = frames(
        point(GRID, {"radio.rx": {"gains_db": [6, 0, 0], "noise_db": [0, 20, 0]}}), 40
    )
    noise = observation.received - truth.gains.response().apply(
        observation.told(truth.labels).symbols
    )
    assert db(power(noise, (0, 1, 3)) / 0.01) == pytest.approx([6, 20, 0], abs=0.15)


def test_dc_lies_on_the_centre_subcarrier():
    found = spectrum(added({"radio.rx.dc_db": -6}))
    assert db(found[32] / 48) == pytest.approx(-6) and np.delete(found, 32).max() < 1e-20


@pytest.mark.parametrize("ppm", [800, -300])
def test_a_clock_offset_samples_the_continuous_signal_at_other_times(ppm):
    link = QUIET | {
        "radio.clock_ppm": ppm,
        "channel.timing_offset_samples": -2.5,
    }
    observation, truth = frames(point(GRID, link), 20)
    sent = observation.told(truth.labels).symbols
    times = np.arange(64) - 2.5 - ppm * 1e-6 * (72 * np.arange(8)[:, None] + np.arange(64))
    tones = np.exp(2j * np.pi * times[..., None] * (np.arange(64) / 64 - 0.5)) / 8
    expected = np.einsum("kqn,bktn->bktq", tones, sent)
    np.testing.assert_allclose(observation.received, expected, atol=1e-4)
    ici = to_subcarriers(expected - truth.gains.response().apply(sent))
    assert db(power(ici) * 64 / 48) == pytest.approx(printed(link)["clock interference"], abs=0.3)


def test_the_mask_of_tr_38803():
    found = db(tr38803(29.55e9).density(10.0 ** np.arange(3, 9)))
    assert found == pytest.approx([-66.7, -87.4, -96.9, -99.4, -109.0, -129.1], abs=0.06)
    assert db(tr38803(2.955e9).density(1e5)) == pytest.approx(-116.9, abs=0.06)


OWN_MASK = {"level_dbc_hz": -80, "poles_hz": [2e4, 3e6], "zeros_hz": [4e5], "zero_exponents": [1]}


@pytest.mark.parametrize("given", ["tr38803", OWN_MASK])
def test_phase_noise_follows_its_mask_over_the_decades_that_a_frame_resolves(given):
    ofdm = {"subcarriers": 256, "cyclic_prefix": 0, "sample_rate_hz": 30.72e6, "carrier_hz": 28e9}
    setup = point(GRID, QUIET | {"ofdm": ofdm, "frame.symbols": 64, "cfo.phase_noise": given})
    tone = np.broadcast_to(np.eye(256)[9], (60, 64, 1, 256)).astype(complex)
    turned = pass_through(tone, setup, Streams(setup.seed, range(60)), noise_variance=0.0)[0]
    phases = np.unwrap(np.angle(turned / to_samples(tone)).reshape(60, -1))
    hertz, density = scipy.signal.periodogram(phases, 30.72e6, "hann", detrend="linear")
    ratio = density.mean(axis=0) / 2 / setup.source.oscillator.mask.density(hertz)
    for low in 4 * 2 ** np.arange(11):  # octaves, from 7.5 kHz to half the sample rate
        assert abs(db(ratio[low : 2 * low].mean())) < 1
    if given is OWN_MASK:
        expected = -80 + db((1 + 1e5 / 4e5) / (1 + 5**2) / (1 + (1 / 30) ** 2))
        assert db(setup.source.oscillator.mask.density(1e5)) == pytest.approx(expected)


def test_the_converter_takes_silence():
    silent = 0 * complex_normal(generator(), (1, 2, 1, 8))
    assert abs(Converter(bits=4).convert(silent)).max() < 1e-100


def test_an_amplifier_takes_silence_in_single_precision():
    amplifier = Amplifier(7.0, 2.0)
    with np.errstate(all="raise", under="ignore"):
        assert not amplifier.amplify(np.zeros(8, np.complex64), 1.0).any()
