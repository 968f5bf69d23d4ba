"""NR slots are laid out as the standard has them, and found without their time or number."""

import numpy as np
import pytest

import ofdmsim
from ofdmsim.capture import reception
from ofdmsim.capture.air import CUT_OFF
from ofdmsim.capture.simulated import air_of
from tests.radio import NR, noise, quietly, resampled, take


@pytest.fixture(scope="module")
def slots():
    return take(NR)


@pytest.mark.parametrize("spacing_khz", [15, 30, 60, 120])
def test_the_samples_follow_the_standards_formula(spacing_khz):
    """TS 38.211, 5.3.1 and 5.4, in seconds, with the carrier divided out."""
    carrier, speed, unit = 3.50071e9, spacing_khz // 15, 1 / 30.72e6
    air = air_of(
        quietly(NR, {"nr.spacing_khz": spacing_khz, "nr.slot": 0, "ofdm.carrier_hz": carrier})
    )
    cells = noise((14 * speed, 1, 128))
    sent = np.hstack([air.modulate(cells[14 * s : 14 * s + 14], s) for s in range(speed)])[0]
    assert len(sent) == air.sample_rate_hz / 1000
    times, start = np.arange(len(sent)) / air.sample_rate_hz, 0.0
    for symbol, own in enumerate(cells[:, 0]):
        prefix = (144 / speed + 16 * (symbol in (0, 7 * speed))) * unit
        stop = start + prefix + 2048 / speed * unit
        inside = (times > start - 1e-12) & (times < stop - 1e-12)
        cycles = np.outer(times[inside] - start - prefix, 1e3 * spacing_khz * np.arange(-64, 64))
        wanted = np.exp(2j * np.pi * (cycles - carrier * (start + prefix))) @ own / 128**0.5
        assert np.allclose(sent[inside], wanted, atol=1e-5)
        start = stop


@pytest.mark.parametrize(
    "changes",
    [
        {"cfo.value": -11.3},
        {"nr.layers": 2, "nr.mcs": 5, "ofdm.carrier_hz": 3.5012e9, "cfo.value": 2.5},
        {"nr.spacing_khz": 30, "nr.first_prb": 14, "nr.carrier_prbs": 24, "nr.cell_id": 77},
        {"nr.dmrs": {"type": 2, "cdm_groups_without_data": 1, "additional_position": 2}},
        {"nr.dmrs": {"length": 2, "ports": [0, 4]}, "nr.layers": 2, "nr.mcs": 5},
        {"nr.spacing_khz": 60, "nr.mapping": "b", "nr.start_symbol": 5, "nr.symbols": 4},
        {"nr.transmissions": 4, "ofdm.subcarriers": 384},
        {"nr.first_prb": 3, "nr.dmrs": {"boost_db": 0, "reference_prb": 3}, "nr.link": "down"},
        {"nr.ptrs": {"time_density": 2}},
    ],
)
def test_slots_decode_with_their_starts_numbers_and_offset(changes):
    own = take(NR, changes)
    spacing_khz = changes.get("nr.spacing_khz", 15)
    late = own.of(np.hstack([noise((2, 777)) / 20, own.samples]) * 1e3 + 500j)
    late.settings["nr"]["slot"] = 0
    for index, frame in enumerate(late.assert_decodes()):
        assert frame.slot == (8 + index) % (10 * spacing_khz // 15)
        assert abs(frame.start_sample - 777 - own.starts[index]) <= 4
        assert abs(frame.cfo_hz / (1e3 * spacing_khz) - changes.get("cfo.value", 0.3)) < 0.02


def test_a_clock_that_is_off_is_measured_and_undone():
    wide = {"nr.prbs": 52, "nr.mcs": 24, "snr_db": 32, "antennas.rx": 1, "trials": 2}
    own = take(NR, wide | {"channel": {"fading": "none"}})
    frames = own.of(resampled(own.samples, 25001, 25000)).assert_decodes()
    assert all(abs(frame.clock_ppm - 40) < 2 for frame in frames)


@pytest.mark.parametrize("doppler", [0.03, 0.1])
def test_turbo_reports_the_doppler_and_the_snr(doppler):
    fast = {"channel.fdT": doppler, "nr.dmrs.additional_position": 2, "receivers": {"turbo": {}}}
    frames = take(NR, fast | {"nr.prbs": 15, "snr_db": 20}).assert_decodes()
    assert 0.7 < np.mean([frame.doppler_hz for frame in frames]) / (14e3 * doppler) < 1.3
    assert abs(np.mean([frame.snr_db for frame in frames]) - 20) < 3


def test_another_sample_rate(slots):
    slots.of(resampled(slots.samples, 25, 32), rate_hz=1.5e6).assert_decodes()


@pytest.mark.parametrize("block", [277, 1920])
def test_a_slot_across_blocks_is_found_once(slots, monkeypatch, block):
    monkeypatch.setattr(reception, "BLOCK", block)
    slots.assert_decodes()


def test_slots_that_the_recording_cuts_are_skipped(slots):
    first, whole, last = slots.of(slots.samples[:, 200:-200]).search()
    assert (first.reason, whole.details["slot"], last.reason) == (CUT_OFF, 9, CUT_OFF)


@pytest.mark.parametrize(("prbs", "snr_db"), [(4, -3), (10, -6), (25, -7)])
def test_slots_are_found_below_the_noise(prbs, snr_db):
    own = take(NR, {"trials": 10, "nr.prbs": prbs, "snr_db": snr_db, "channel": {"fading": "none"}})
    assert [found.details["slot"] for found in own.search()] == [8, 9, *range(8)]


def test_the_crc_tells_an_offset_from_its_aliases():
    weak = {"trials": 20, "nr.prbs": 4, "nr.mcs": 0, "snr_db": -3, "channel": {"fading": "none"}}
    own = take(NR, weak | {"ofdm.carrier_hz": 3.5012e9})
    assert sum(frame.crc_ok and abs(frame.cfo_hz - 4500) < 300 for frame in own.decode()) >= 18


def test_a_wrong_setting_is_told_from_an_absent_signal(slots):
    # Another cell's DM-RS is now and then matched by chance, but never decodes.
    with pytest.warns(ofdmsim.InputWarning, match="no frame.*; check .*cell_id"):
        found = slots.decode(overrides={"nr.cell_id": 1})
    assert len(found) <= 1 and not any(frame.crc_ok or frame.snr_db > 0 for frame in found)
    with pytest.warns(ofdmsim.InputWarning, match="no frame passed its CRC; check .*rnti"):
        assert len(slots.decode(overrides={"nr.rnti": 2})) == 3


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("length", [2, 20_000])
def test_silence_and_noise_hold_nothing(slots, level, length):
    assert not any(found.is_certain for found in slots.of(level * noise((2, length))).search())


@pytest.mark.parametrize("receiver", ["lmmse", "turbo"])
def test_a_static_channel_has_no_doppler(receiver):
    own = take(NR, {"channel.fdT": 0, "nr.layers": 2, "nr.mcs": 5})
    assert np.isnan([frame.doppler_hz for frame in own.assert_decodes(receiver=receiver)]).all()


@pytest.mark.parametrize("seed", range(260, 266))
def test_a_slot_is_not_shifted_by_its_like_dmrs_symbols(seed):
    nr = {"prbs": 3, "mcs": 10, "transform_precoding": True, "dmrs": {"additional_position": 3}}
    channel = {"profile": "tdl_d", "delay_spread_ns": 50, "fdT": 0.02, "correlation": "medium"}
    link = NR | {"nr": nr | {"spacing_khz": 30}, "channel": channel, "cfo": None, "seed": seed}
    radio = {"tx": {"amplifier": {"aclr_db": 35}}}
    take(link, {"antennas.rx": 4, "radio": radio, "ofdm.carrier_hz": 3.5e9}).assert_decodes()
