"""What was recorded otherwise than the user said, and what else is on the air."""

import json
from pathlib import Path

import numpy as np
import pytest

import ofdmsim
from ofdmsim.capture.air import Found
from ofdmsim.capture.sigmf import write_sigmf
from tests.radio import NR, WIFI, noise, resampled, take

PLAIN = {"channel": {"fading": "none"}}
TURBO = {"receivers": {"turbo": {}}}
strictly = pytest.mark.filterwarnings("error::ofdmsim.InputWarning")


@pytest.fixture(scope="module")
def packets():
    return take(WIFI)


def explained(words):
    return pytest.warns(ofdmsim.InputWarning, match=f"nothing decoded as given, .*{words}")


def payloads(*arguments, **options):
    return [frame.payload for frame in ofdmsim.decode(*arguments, **options) if frame.crc_ok]


def off_centre(packets, shift_hz=12e6):
    wide = resampled(packets.samples, 3, 1)
    wide = wide * np.exp(2j * np.pi * shift_hz / 60e6 * np.arange(wide.shape[1]))
    return packets.of(wide + noise(wide.shape) / 100, rate_hz=60e6)


@strictly
@pytest.mark.parametrize("settings", [WIFI, NR])
def test_swapped_i_and_q(settings):
    own = take(settings)
    swapped = own.of(own.samples.imag + 1j * own.samples.real)
    swapped.assert_decodes(swap_iq=True)
    with explained("as by --swap-iq"):
        swapped.assert_decodes()


@strictly
def test_a_signal_off_the_centre(packets):
    own = off_centre(packets)
    own.assert_decodes(centre_hz=12e6)
    own.assert_decodes(centre_hz=2400e6, overrides={"ofdm.carrier_hz": 2412e6})
    with explained(r"as by --centre-hz 1[12]\d{6}$"):
        own.assert_decodes()


def test_a_signal_both_swapped_and_off_the_centre(packets):
    own = off_centre(packets)
    with explained(r"as by --swap-iq, and off the centre, as by --centre-hz 1[12]\d{6}$"):
        own.of(1j * own.samples.conj(), rate_hz=60e6).assert_decodes()


@pytest.mark.parametrize(("kind", "told"), [("i1", "cu8"), ("u1", "ci8")])
def test_the_wrong_sign_of_8_bit_samples(packets, tmp_path, kind, told):
    np.round(25 * packets.samples.view(float) + 128 * (kind == "u1")).astype(kind).tofile(
        tmp_path / "a"
    )
    with explained("the other sign of its 8-bit samples"):
        frames = ofdmsim.decode(
            packets.settings, tmp_path / "a", datatype=told, sample_rate_hz=20e6
        )
    assert [frame.payload for frame in frames] == packets.payloads


@strictly
def test_a_frequency_carries_over_to_the_next_capture(packets, tmp_path):
    own, path = off_centre(packets), tmp_path / "a.sigmf-meta"
    write_sigmf(path, [(own.samples, None)], {"core:sample_rate": 60e6}, 2400e6)
    metadata = json.loads(path.read_text())
    second = {
        "core:sample_start": 3 * int(packets.starts[1]),
        "core:datetime": "2024-01-01T00:00:00Z",
    }
    path.write_text(json.dumps(metadata | {"captures": [*metadata["captures"], second]}))
    assert (
        payloads(packets.settings, path, overrides={"ofdm.carrier_hz": 2412e6}) == packets.payloads
    )


def test_an_allocation_in_a_carrier_that_was_not_given():
    own = take(NR, {"nr.first_prb": 5, "nr.prbs": 10, "nr.carrier_prbs": 51, "cfo.value": 0.1})
    with explained("as by nr.carrier_prbs: 51$"):
        own.assert_decodes(overrides={"nr.carrier_prbs": None})


@pytest.mark.parametrize("sent_with_term", [True, False])
def test_the_stated_frequencys_phase_term_and_none_are_tried(tmp_path, sent_with_term):
    carrier = {"ofdm.carrier_hz": 3.50071e9}
    own = take(NR, {"trials": 5, "nr.mcs": 20, "snr_db": 30} | (carrier if sent_with_term else {}))
    path, told = tmp_path / "a.sigmf-meta", {"ofdm.carrier_hz": None} if sent_with_term else carrier
    write_sigmf(path, [(own.samples, None)], {"core:sample_rate": own.rate_hz}, 3.50071e9)
    with explained("ofdm.carrier_hz: 3500710000" if sent_with_term else "with no phase term"):
        frames = ofdmsim.decode(own.settings, path, overrides=told)
    assert [(frame.crc_ok, frame.payload) for frame in frames] == [(True, p) for p in own.payloads]


@pytest.mark.parametrize("receiver", ["turbo", "preamble"])
def test_the_snr_counts_distortion(receiver):
    own = take(WIFI, PLAIN | {"trials": 2, "wifi": {"mcs": 7, "bytes": 600}})
    limit, sizes = np.sqrt(2 * 52 / 64), abs(own.samples)
    frames = own.of(own.samples * np.minimum(1, limit / sizes)).decode(receiver=receiver)
    assert len(frames) == 2 and all(15 < frame.snr_db < 20 for frame in frames)


def with_tone(own, level_db, cycles):
    level = np.sqrt(np.mean(abs(own.samples) ** 2) * 10 ** (level_db / 10))
    tone = level * np.exp(2j * np.pi * cycles * np.arange(own.samples.shape[1]))
    return own.of(own.samples + np.exp(2j * np.arange(len(own.samples)))[:, None] * tone)


@pytest.mark.parametrize(("level_db", "cycles"), [(-20, 0.1371), (0, 5 / 64), (20, -0.2502)])
def test_a_tone_neither_hides_packets_nor_invents_them(level_db, cycles):
    with_tone(take(WIFI, {"trials": 20}), level_db, cycles).assert_decodes()


@pytest.mark.parametrize("level_db", [-10, 15])
def test_a_tone_hides_no_slot(level_db):
    with_tone(take(NR, {"trials": 10}), level_db, 0.0713).assert_decodes()


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"radio.rx.noise_db": [0, 20]}, marks=pytest.mark.verify),
        {"radio.rx.noise_db": [0, 40]},
        pytest.param(
            {"antennas.rx": 4, "interferers.x": {"kind": "ofdm", "sir_db": 0}},
            marks=pytest.mark.verify,
        ),
        {"antennas.rx": 4, "interferers.x": {"kind": "ofdm", "sir_db": -15}},
        {"interferers.x": {"kind": "impulses", "sir_db": -35, "share": 0.002}},
    ],
)
def test_slots_are_found_among_disturbances(changes):
    take(NR, TURBO | {"trials": 10, "nr.prbs": 10} | changes).assert_decodes()


@pytest.mark.parametrize(
    "changes",
    [
        {"antennas.rx": 2, "radio.rx.noise_db": [0, 40]},
        {"interferers.x": {"kind": "impulses", "sir_db": -30, "share": 0.002}},
    ],
)
def test_packets_are_found_among_disturbances(changes):
    own = take(WIFI, PLAIN | {"trials": 10, "wifi.mcs": 2} | changes)
    starts = [found.start for found in own.search()]
    assert np.allclose(starts, own.starts, atol=2)


def test_a_header_that_nothing_follows_reaches_no_receiver():
    own = take(WIFI, PLAIN | {"trials": 2, "wifi": {"mcs": 0, "bytes": 300}})
    own.samples[:, own.starts[0] + 400 : own.starts[1] - 100] = 0
    found = own.of(own.samples + noise(own.samples.shape) / 30).search()
    assert [one.start for one in found if isinstance(one, Found)] == [own.starts[1]]


def test_the_quarter_clocked_channel(tmp_path):
    own = take(WIFI, {"wifi.bandwidth_mhz": 5})
    assert own.rate_hz == 5e6
    own.assert_decodes(output=tmp_path / "a.pcap", overrides={"ofdm.carrier_hz": 4.9e9})
    radiotap = Path(tmp_path / "a.pcap").read_bytes()[40:54]
    assert radiotap[9] == 12 and radiotap[13] & 0x80  # 6 Mbit/s, at a quarter of the rate


@pytest.mark.parametrize("cell_id", [0, 7, 15])
def test_a_zadoff_chu_dmrs_does_not_pass_an_offset_for_a_delay(cell_id):
    changes = {"nr.transform_precoding": True, "nr.cell_id": cell_id, "nr.prbs": 12, "nr.mcs": 2}
    own = take(NR, changes | PLAIN | {"trials": 10, "snr_db": -1, "cfo.value": 2.3})
    assert all(
        frame.slot is None and abs(frame.cfo_hz / 15e3 - 2.3) < 0.1
        for frame in own.assert_decodes()
    )
