"""The figures of docs/recordings.md and docs/wifi.md."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy

import ofdmsim
from ofdmsim.capture.air import Clock, Found, Tuned
from ofdmsim.capture.reception import receive, set_up
from ofdmsim.capture.wifi_air import window_starts
from ofdmsim.channel.source import pass_stream
from ofdmsim.numerics.streams import Streams, complex_normal
from tests.radio import CABLED, noise, outside, quietly, resampled, take
from tests.setups import ROOT, SEED, generator, run
from tests.verify.reporting import report

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

PLAIN = {"fading": "none"}
FAST = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.1}
TWO_LAYERS = {"prbs": 25, "layers": 2, "mcs": 16, "dmrs": {"additional_position": 2}}
LINKS = {
    "802.11a, 6 Mbit/s, 100 bytes, noise": (
        {"trials": 200, "wifi": {"mcs": 0, "bytes": 100}, "channel": PLAIN},
        (-1, 0, 1),
    ),
    "802.11p, 6 Mbit/s, 100 bytes, fading": (
        {
            "trials": 150,
            "wifi": {"bandwidth_mhz": 10, "mcs": 2, "bytes": 100},
            "channel": {"profile": "tdl_a", "delay_spread_ns": 150, "fdT": 0.005},
        },
        (6, 9, 12),
    ),
    "NR, 10 PRBs, QPSK, noise": (
        {"trials": 80, "nr": {"prbs": 10, "mcs": 2}, "antennas": {"rx": 2}, "channel": PLAIN},
        (-8, -7, -6),
    ),
    "NR, 25 PRBs, 2 x 2, fdT 0.1": (
        {"trials": 60, "nr": TWO_LAYERS, "antennas": {"rx": 2}, "channel": FAST},
        (12.5, 14.5, 16.5),
    ),
}
OFFSET = 1.3


def errors_when_told(own):
    """The same samples and receiver, told every frame's time, number or length, and offset."""
    setup, errors = set_up(own.settings, None, None, len(own.samples)), 0
    model = quietly(own.settings).model
    size, early = model.waveform.subcarriers, model.waveform.cyclic_prefix // 4
    recording = own.opened()
    for index, (start, payload) in enumerate(zip(own.starts, own.payloads, strict=True)):
        sent = setup.air.format(index)
        windows = (
            window_starts(sent.waveform.symbols)
            if setup.is_wifi
            else setup.air.slots.windows(index)
        )
        received = Tuned(recording, start - early, 0, OFFSET / size).symbols(windows, size)
        statistics = (
            sent.waveform.tx,
            model.noise_variance,
            0,
            Clock(),
            0,
            False,
            0,
            model.profile,
        )
        (reception,) = receive(setup, Found(start, 0, sent, received, *statistics, {}))
        errors += reception.frame.payload != payload
    return errors


def crossing(snrs, errors, trials):
    """The SNR of a tenth lost, on a probit line through the counts."""

    def misfit(line):
        scores = scipy.special.ndtri(0.1) - line[1] * (np.array(snrs) - line[0])
        lost, kept = np.array(errors), trials - np.array(errors)
        return -(lost @ scipy.special.log_ndtr(scores) + kept @ scipy.special.log_ndtr(-scores))

    return scipy.optimize.minimize(misfit, [np.mean(snrs), 0.5], method="Nelder-Mead").x[0]


@pytest.mark.parametrize("name", LINKS)
def test_synchronisation_costs_under_half_a_decibel(name):
    settings, snrs = LINKS[name]
    told, searched = [], []
    for snr_db in snrs:
        own = take(settings | {"snr_db": snr_db, "cfo": {"value": OFFSET}})
        told.append(errors_when_told(own))
        rough = own.of(100 * (resampled(own.samples, 25001, 25000) + 1))
        searched.append(len(set(own.payloads) - {frame.payload for frame in rough.decode()}))
    known, found = (crossing(snrs, errors, settings["trials"]) for errors in (told, searched))
    print(f"{name}: told {known:.2f} dB {told}, searched {found:.2f} dB {searched}")
    assert snrs[0] < known < snrs[-1] and found - known < 0.5


@pytest.mark.parametrize(
    ("standard", "rate_hz"), [({"wifi": {}}, 20e6), ({"nr": TWO_LAYERS}, 7.68e6)]
)
@pytest.mark.parametrize("disturbed", [False, True])
def test_a_second_of_noise_holds_no_frame(tmp_path, standard, rate_hz, disturbed):
    """The tones are 10 and 30 dB above all the noise, and one sample in 1000 is 30 dB above it."""
    channels, count, random = 1 + ("nr" in standard), int(rate_hz) // 20, generator()
    cycles = random.uniform(-0.25, 0.25, 2)
    with (tmp_path / "noise").open("wb") as file:
        for part in range(20):
            samples = noise((count, channels), (SEED, part))
            if disturbed:
                times = part * count + np.arange(count)
                samples[random.random(count) < 1e-3] *= 30
                samples += np.exp(2j * np.pi * np.outer(times, cycles)) @ [[3], [30]]
            samples.astype("<c8").tofile(file)
    options = {"datatype": "cf32_le", "sample_rate_hz": rate_hz, "channels": channels}
    assert not ofdmsim.decode(standard, tmp_path / "noise", **options)


def test_a_recorded_channel_replays_as_the_link_that_was_recorded(tmp_path):
    link = {
        "nr": {"prbs": 25, "mcs": 16, "dmrs": {"additional_position": 2}},
        "antennas": {"rx": 2},
        "channel": FAST | {"fdT": 0.05},
        "cfo": {"value": 0.1},
    }
    path = tmp_path / "measured.npz"
    take(link, {"trials": 300, "snr_db": 28}).decode(output=path)
    written, replayed = np.load(path), {"channel": {"file": str(path)}}
    source = quietly(link, replayed | {"snr_db": 10}).source
    spread_ns = source.prior.profile.rms_spread / 7.68e-3
    spectrum = source.prior.fading
    doppler = np.sqrt(2 * np.dot(spectrum.powers, np.square(spectrum.shifts)))  # as for Jakes's
    print(f"{len(written['gains'])} slots, error {np.median(written['error_db']):.1f} dB")
    print(f"delay spread {spread_ns:.0f} ns, fdT {doppler:.4f}")
    assert spread_ns == pytest.approx(300, rel=0.15) and doppler == pytest.approx(0.05, rel=0.15)
    asked = {"find": {"bler": 0.1, "within_db": 0.1}, "trials": 300, "metrics": ["bler"]}
    asked |= {"receivers": {"perfect": {}, "lmmse": {}}, "sweep": {"snr_db": "6:0.5:13"}}
    rows = [run(link, asked | changes).crossing() for changes in ({}, replayed)]
    for original, replay in zip(*rows, strict=True):
        print(
            f"{original['receiver']}: {original['snr_db']:.2f} dB, replayed {replay['snr_db']:.2f}"
        )
        assert replay["snr_db"] == pytest.approx(original["snr_db"], abs=0.5)


def test_an_nb_iot_recording_holds_no_frame():
    (path,) = outside("sigmf").glob("*.sigmf-meta")
    with pytest.raises(ofdmsim.InputError, match="too low"):
        ofdmsim.decode({"wifi": {}}, path)
    assert not ofdmsim.decode({"wifi": {}}, path, sample_rate_hz=20e6)
    for prbs in (1, 3):
        assert not ofdmsim.decode({"nr": {"prbs": prbs, "mcs": 2}}, path)


def test_real_packets_through_fast_fading():
    """Each file meets a channel of its own, and all receivers get the same samples."""
    receivers = {"turbo": {}, "decision_directed": {"memory": 0}, "preamble": {}}
    scenario, decoded = {"wifi": {}, "receivers": receivers}, {}
    for doppler in (0, 0.005, 0.02, 0.05, 0.1):
        channel = {"profile": "tdl_a", "delay_spread_ns": 50, "fdT": doppler}
        source = quietly({"wifi": {}, "snr_db": 28, "channel": channel}).source
        counts = dict.fromkeys(receivers, 0)
        for rate in CABLED:
            parts = np.fromfile(outside(f"wifi/cabled_{rate}mbps.dat"), "<i2")
            samples = parts.astype(float).view(complex)[None]
            powers = abs(samples) ** 2
            samples *= np.sqrt(52 / 64 / powers[powers > powers.mean() / 100].mean())
            faded = pass_stream(samples, source, Streams(SEED, [rate]))
            faded += source.noise_variance**0.5 * complex_normal(generator(rate), faded.shape)
            for name in counts:
                frames = ofdmsim.decode(scenario, faded, sample_rate_hz=20e6, receiver=name)
                counts[name] += sum(frame.crc_ok for frame in frames)
        print(f"fdT {doppler}: {counts} of {sum(CABLED.values())}")
        decoded[doppler] = counts
    assert all(counts["turbo"] >= counts["preamble"] - 2 for counts in decoded.values())
    assert decoded[0.02]["turbo"] > max(100, 1.3 * decoded[0.02]["preamble"])


def test_sionnas_slots_decode_to_its_payloads(tmp_path):
    if not (python := os.environ.get("SIONNA_PYTHON")):
        pytest.skip("SIONNA_PYTHON names no interpreter with Sionna")
    script, made = Path(__file__).with_name("sionna_recording.py"), tmp_path / "slots.npz"
    subprocess.run([python, script, made, str(SEED), "0.1", "22"], check=True)
    received, payloads = np.load(made).values()
    late, offset_hz = np.random.default_rng(SEED).uniform([0, -1e5], [2900, 1e5])
    samples = received[:, int(late) :]
    samples = samples * np.exp(2j * np.pi * offset_hz / 7.68e6 * np.arange(samples.shape[1]))
    scenario = {"nr": TWO_LAYERS | {"cell_id": 42, "rnti": 4660}}
    frames = ofdmsim.decode(scenario, samples, sample_rate_hz=7.68e6)
    print(f"offset {offset_hz:.0f} Hz", *frames, sep="\n")
    assert [frame.payload for frame in frames] == [np.packbits(p).tobytes() for p in payloads]
    assert [frame.slot for frame in frames] == [7, 8, 9, 0, 1, 2]
    assert all(abs(frame.cfo_hz - offset_hz) < 1000 for frame in frames)


def test_packet_errors_on_the_highway():
    results = run(ROOT / "configs/wifi_highway.yaml", {"channel.speed_kmh": [50, 300]})
    for speed in (50, 300):
        lost = {n: report(results, "bler", n, speed_kmh=speed)[0] for n in results.receivers}
        assert lost["turbo"] < lost["perfect"] + 0.03
    assert lost["perfect"] + 0.03 < lost["decision_directed"] < lost["preamble"]
