"""802.11 packets are found and decoded, whatever a radio has done to them."""

import numpy as np
import pytest

import ofdmsim
from ofdmsim.capture import reception
from ofdmsim.capture.air import CUT_OFF, Found
from ofdmsim.capture.wifi_air import LATER_STANDARD
from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.link.wifi import BAND, IS_PILOT
from tests.radio import CABLED, WIFI, noise, outside, resampled, take

PLAIN = {"channel": {"fading": "none"}}


@pytest.fixture(scope="module")
def packets():
    return take(WIFI)


@pytest.mark.parametrize("mcs", range(8))
def test_every_rate_with_its_start_and_offset(mcs):
    cfo = 0.5 * mcs - 1.8
    own = take(WIFI, PLAIN | {"trials": 2, "wifi.mcs": mcs, "cfo.value": cfo})
    for frame, start in zip(own.assert_decodes(), own.starts, strict=True):
        assert (frame.start_sample, frame.mcs) == (start, mcs)
        assert abs(frame.cfo_hz - 312.5e3 * cfo) < 1500 and abs(frame.snr_db - 30) < 2


@pytest.mark.parametrize("scale", [1e-25, 3e4, 1e25])
def test_any_scale_and_a_strong_dc_offset(packets, scale):
    packets.of(scale * (packets.samples + 8 - 5j)).assert_decodes()


def test_a_dc_offset_that_comes_with_the_packet():
    own = take(WIFI, PLAIN | {"trials": 1, "wifi.mcs": 7, "cfo.value": 0.4})
    samples = own.samples.copy()
    samples[:, own.starts[0] + 40 : -100] += 0.5
    own.of(np.hstack([noise((1, 500)) / 30, samples])).assert_decodes()


@pytest.mark.parametrize("ppm", [-40, 40])
@pytest.mark.parametrize(("mcs", "length"), [(1, 3000), (7, 1500)])
def test_a_clock_that_is_off(ppm, mcs, length):
    own = take(WIFI, PLAIN | {"trials": 1, "wifi.mcs": mcs, "wifi.bytes": length})
    (frame,) = own.of(resampled(own.samples, 25000 + ppm // 40, 25000)).assert_decodes()
    assert abs(frame.clock_ppm - ppm) < 3


@pytest.mark.parametrize(("up", "down"), [(9, 10), (5, 4), (384, 125)])
def test_other_sample_rates(packets, up, down):
    other = packets.of(resampled(packets.samples, up, down), rate_hz=20e6 * up / down)
    starts = [frame.start_sample for frame in other.assert_decodes()]
    assert np.allclose(starts, packets.starts * up / down, atol=4 * up / down)


def test_a_weak_packet_right_after_a_strong_one():
    own = take(WIFI, PLAIN | {"trials": 2, "snr_db": 100})
    strong, weak = np.split(own.samples, 2, axis=1)
    samples = np.hstack([300 * strong[:, :-140], weak[:, 140:]])
    own.of(samples + noise(samples.shape) / 20 + 2).assert_decodes()


def test_a_gain_that_settles_during_the_short_training(packets):
    samples = packets.samples.copy()
    for start in packets.starts:
        loud = 30 * samples[:, start - 150 : start + 90]
        samples[:, start - 150 : start + 90] = np.clip(loud.real, -4, 4) + 1j * loud.imag.clip(
            -4, 4
        )
    packets.of(samples).assert_decodes()


def test_echoes_that_fill_the_prefix_behind_a_weak_first_path():
    profile = {"delays_samples": [0, 6, 14], "powers_db": [-8, 0, -5]}
    changes = {"channel": {"profile": profile, "fading": "none"}, "wifi.mcs": 6, "snr_db": 35}
    take(WIFI, changes).assert_decodes()


def test_antennas_are_combined_and_a_dead_one_does_no_harm(packets):
    own = take(WIFI, PLAIN | {"antennas.rx": 4, "snr_db": 1, "wifi.mcs": 0})
    own.assert_decodes()
    packets.of(np.vstack([0 * packets.samples, packets.samples])).assert_decodes()


@pytest.mark.parametrize("block", [160, 333, 1000])
def test_a_packet_across_blocks_is_found_once(packets, monkeypatch, block):
    monkeypatch.setattr(reception, "BLOCK", block)
    packets.assert_decodes()


def test_packets_at_the_ends_of_the_recording(packets):
    packets.of(packets.samples[:, packets.starts[0] + 30 : -160]).assert_decodes()
    *whole, last = packets.of(packets.samples[:, :-400]).search()
    assert len(whole) == 3 and last.reason == CUT_OFF


@pytest.mark.parametrize("kind", ["n", "ac", "ax"])
def test_later_standards_are_skipped(kind):
    own = take(WIFI, PLAIN | {"trials": 2, "wifi.mcs": 0, "cfo": None})
    symbols = own.samples[0, own.starts[0] + 320 :][:240].reshape(3, 80)
    cells, data = to_subcarriers(symbols[:, 16:]), BAND[~IS_PILOT]
    if kind == "ax":
        cells[1, data] = cells[0, data]
    else:
        cells[1 if kind == "n" else 2 :, data] *= 1j
    symbols[:] = to_samples(cells)[:, np.arange(-16, 64)]
    later, ours = own.search()
    assert later.reason == LATER_STANDARD and isinstance(ours, Found)


def test_a_damaged_packet_keeps_its_wrong_fcs(packets):
    samples = packets.samples.copy()
    samples[:, packets.starts[1] + 480 :][:, :160] = noise((1, 160))
    frames = packets.of(samples).decode()
    assert [frame.crc_ok for frame in frames] == [True, False, True, True]
    assert frames[1].payload != packets.payloads[1]
    assert frames[1].payload[-4:] == packets.payloads[1][-4:]


def test_nearly_every_packet_is_found_at_0_db():
    own = take(WIFI, PLAIN | {"trials": 50, "snr_db": 0, "wifi": {"mcs": 0, "bytes": 14}})
    starts = [found.start for found in own.search() if isinstance(found, Found)]
    assert np.isin(own.starts, starts).sum() >= 47


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("length", [1, 100_000])
def test_silence_and_noise_hold_nothing(packets, level, length):
    with pytest.warns(ofdmsim.InputWarning, match="no frames found; check .*bandwidth_mhz"):
        assert not packets.of(level * noise((1, length))).decode()


@pytest.mark.verify
def test_bursts_of_a_narrow_signal_are_seldom_taken_for_packets(packets):
    times = np.arange(2**18)
    phases = np.repeat(np.angle(noise((len(times) // 512,))), 512)
    bursts = np.exp(1j * (phases + 2 * np.pi * 5 / 64 * times)) * (times // 600 % 2)
    with pytest.warns(ofdmsim.InputWarning, match="no frame"):
        assert len(packets.of(bursts + 0.02 * noise((1, len(times)))).decode()) < 5  # of 218


@pytest.mark.parametrize(("rate", "count"), CABLED.items())
def test_an_access_points_packets(rate, count):
    path = outside(f"wifi/cabled_{rate}mbps.dat")
    frames = ofdmsim.decode({"wifi": {}}, path, datatype="ci16_le", sample_rate_hz=20e6)
    assert sum(frame.crc_ok for frame in frames) == len(frames) >= count
    assert all(abs(frame.cfo_hz + 35e3) < 3e3 for frame in frames)


@pytest.mark.parametrize("receiver", ["preamble", "turbo"])
@pytest.mark.parametrize("length", [14, 300])
def test_a_static_channel_has_no_doppler_whatever_the_oscillators_do(receiver, length, tmp_path):
    own = take(WIFI, {"channel.fdT": 0, "wifi.bytes": length, "radio": {"clock_ppm": 30}})
    wander = np.cumsum(0.002 * noise(own.samples.shape).real, axis=1)
    own = own.of(own.samples * np.exp(1j * wander))
    frames = own.assert_decodes(receiver=receiver, output=tmp_path / "a.csv")
    assert np.isnan([frame.doppler_hz for frame in frames]).all()
    assert {row.split(",")[3] for row in (tmp_path / "a.csv").read_text().split()[1:]} == {""}


@pytest.mark.parametrize("receiver", ["preamble", "turbo"])
@pytest.mark.filterwarnings("ignore:.*no frame passed")
def test_a_fading_channel_has_its_doppler(receiver):
    own = take(WIFI, {"channel.fdT": 0.02, "wifi.bytes": 300, "trials": 32})
    shifts = [frame.doppler_hz for frame in own.decode(receiver=receiver)]
    assert np.nanmean(shifts) == pytest.approx(5000, rel=0.4)


def test_a_short_packet_does_not_resolve_the_clock():
    frames = take(WIFI, PLAIN | {"wifi.bytes": 14, "snr_db": 20}).assert_decodes()
    assert np.isnan([frame.clock_ppm for frame in frames]).all()
