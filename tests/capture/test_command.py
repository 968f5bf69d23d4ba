import csv
import json
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sigmf.validate
import yaml

import ofdmsim
from ofdmsim.capture.sigmf import write_sigmf
from tests.radio import NR, WIFI, noise, resampled, take
from tests.setups import SMALL, frames, point

RAW = ("--datatype", "cf32_le", "--sample-rate-hz", "20e6")
PLUG_IN = """
import numpy as np, ofdmsim

class Held(ofdmsim.Estimator):
    def estimate(self, observation, detector):
        cells = np.fft.fftshift(np.fft.fft(observation.received, norm="ortho"), axes=-1)
        gains = cells[:, 2:3, :, None] * observation.symbols[:, 2:3, None].conj()
        gains = gains.repeat(cells.shape[1], axis=1)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(gains))

class Singular(Held):
    def estimate(self, observation, detector):
        np.linalg.inv(np.zeros((1, 1)))

class Broken(Held):
    def estimate(self, observation, detector):
        return 1 / 0
"""


def scenario_file(settings, name="link.yaml"):
    Path(name).write_text(yaml.safe_dump(settings, sort_keys=False))
    return name


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture
def packets(cli):
    own = take(WIFI)
    own.samples.astype("<c8").tofile("raw.bin")
    scenario_file({"wifi": {}, "receivers": {"preamble": {}}}, "wifi.yaml")
    return own


@pytest.mark.parametrize("settings", [WIFI | {"antennas": {"rx": 2}}, NR])
def test_a_generated_recording_is_valid_and_decodes_to_its_payloads(cli, settings):
    swept = {key: value for key, value in settings.items() if key != "snr_db"}
    link = scenario_file(swept | {"sweep": {"snr_db": [25, 30]}})
    assert "choose a value" in cli("generate", link, "-o", "a.sigmf-meta").err
    assert cli("generate", link, "-o", "a.sigmf-meta", "--set", "snr_db=25").status == 0
    sigmf.validate.main(("a.sigmf-meta",))
    done = cli("decode", link, "a.sigmf-meta", "-o", "a.csv", "--plot")
    notes, found = json.loads(Path("a.sigmf-meta").read_text())["annotations"], rows("a.csv")
    assert ",".join(found[0]) == "start_sample,snr_db,cfo_hz,doppler_hz,crc_ok,bytes,payload"
    assert [row["payload"] for row in found] == [note["ofdmsim:payload"] for note in notes]
    assert all(
        row["crc_ok"] == "1" and 2 * int(row["bytes"]) == len(row["payload"]) for row in found
    )
    assert len(done.out.splitlines()) == 1 + len(notes) and "100%" in done.err
    assert max(map(len, done.out.splitlines())) <= 80
    assert "not a picture format" in cli("decode", link, "a.sigmf-meta", "--plot", "a.jpg").err
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

    order = "little" if "wifi" in settings else "big"
    simulated = np.packbits(frames(point(settings))[1].payload[0, 0], bitorder=order)
    assert found[0]["payload"].startswith(simulated.tobytes().hex())


def test_a_grid_of_our_own_is_recorded_as_it_is_simulated(cli):
    quiet = {"ebn0_db": 100, "ofdm.guard_subcarriers": [4, 4], "trials": 1}
    link = point(SMALL, quiet | {"channel.profile.delays_samples": [0, 2]})
    cli("generate", scenario_file(link.resolved()), "-o", "a.sigmf")
    symbols = sigmf.fromfile("a.sigmf").read_samples().reshape(6, 36, 2)[:, 4:].swapaxes(1, 2)
    assert np.allclose(symbols, frames(link)[0].received[0], atol=1e-3)


def test_the_pcap_holds_the_valid_packets_at_their_times(cli, packets):
    packets.samples[:, packets.starts[1] + 480 :][:, :160] = 0
    write_sigmf(Path("a.sigmf-meta"), [(packets.samples, None)], {"core:sample_rate": 20e6}, 5.18e9)
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    metadata["captures"][0]["core:datetime"] = "2001-09-09T01:46:40Z"
    Path("a.sigmf-meta").write_text(json.dumps(metadata))
    cli("decode", "wifi.yaml", "a.sigmf-meta", "-o", "a.pcap")
    data = Path("a.pcap").read_bytes()
    assert struct.unpack("<I16xI", data[:24]) == (0xA1B23C4D, 127)
    records = struct.iter_unpack("<IIII8xBBH2x80s", data[24:])
    for index, (seconds, nanoseconds, *rest) in zip((0, 2, 3), records, strict=True):
        assert seconds == 10**9 and abs(nanoseconds / 50 - packets.starts[index]) < 4
        assert rest == [94, 94, 0x10, 48, 5180, packets.payloads[index]]
    if shutil.which("tshark"):
        fields = ["-Tfields", "-eradiotap.datarate", "-eradiotap.channel.freq"]
        shown = subprocess.check_output(["tshark", "-r", "a.pcap", *fields], text=True)
        assert shown.split() == ["24", "5180"] * 3


def test_a_channel_is_picked_out_of_a_wide_capture(cli, packets):
    wide = resampled(packets.samples, 3, 1)
    turns = np.exp(2j * np.pi * np.arange(wide.shape[1]) / 3)
    both = wide * turns + 10 * np.roll(wide, 900)
    write_sigmf(Path("a.sigmf"), [(both, None)], {"core:sample_rate": 60e6}, 5.2e9)
    found = ofdmsim.decode("wifi.yaml", "a.sigmf", overrides={"ofdm.carrier_hz": 5.22e9})
    assert [frame.payload for frame in found if frame.crc_ok] == packets.payloads


@pytest.mark.parametrize("receiver", ["decision_directed", "lmmse", "held_plug_in:Held"])
def test_any_receiver_serves(cli, packets, receiver):
    Path("held_plug_in.py").write_text(PLUG_IN)
    done = cli("decode", "wifi.yaml", "raw.bin", *RAW, "--receiver", receiver)
    assert f"4 of 4 frame(s) passed the CRC with {receiver}" in done.err


@pytest.mark.parametrize(
    "receiver", [pytest.param("preamble", marks=pytest.mark.verify), "held_by_workers:Held"]
)
def test_two_jobs_write_what_one_does(cli, packets, receiver):
    Path("held_by_workers.py").write_text(PLUG_IN)
    samples = np.tile(packets.samples, 3)
    samples[:, packets.starts[1] + 480 :][:, :160] = 0
    samples.astype("<c8").tofile("raw.bin")
    line = ("decode", "wifi.yaml", "raw.bin", *RAW, "--receiver", receiver)
    one, two = (cli(*line, "-o", f"{jobs}.csv", "-o", f"{jobs}.npz", "-j", jobs) for jobs in (1, 2))
    assert one.out == two.out and "11 of 12 frame(s)" in two.err
    assert rows("1.csv") == rows("2.csv")
    assert np.array_equal(np.load("1.npz")["gains"], np.load("2.npz")["gains"])


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [("Singular", 0, "4 skipped: beyond receiver"), ("Broken", 1, "raised ZeroDivisionError")],
)
def test_a_receiver_that_fails_is_named(cli, packets, name, status, words):
    Path(f"plug_in_{status}.py").write_text(PLUG_IN)
    done = cli("decode", "wifi.yaml", "raw.bin", *RAW, "--receiver", f"plug_in_{status}:{name}")
    assert done.status == status and words in done.err


def test_the_first_real_receiver_of_a_loaded_scenario_serves(packets):
    loaded = ofdmsim.load_scenario(WIFI, {"receivers": {"perfect": {}, "preamble": {}}})
    assert len(ofdmsim.decode(loaded, packets.samples[0], sample_rate_hz=20e6)) == 4


@pytest.mark.parametrize("output", [("-o", "a.csv"), ("-o", "a.pcap"), ("--plot", "a.svg")])
def test_an_output_is_replaced_only_with_force(cli, packets, output):
    Path(output[1]).write_text("mine")
    refused = cli("decode", "wifi.yaml", "raw.bin", *RAW, *output)
    assert (refused.status, Path(output[1]).read_text()) == (2, "mine") and "--force" in refused.err
    assert cli("decode", "wifi.yaml", "raw.bin", *RAW, *output, "--force").status == 0
    assert Path(output[1]).read_bytes() != b"mine"


def test_generate_spares_either_file_of_a_pair(cli):
    Path("a.sigmf-data").write_text("mine")
    assert "--force" in cli("generate", scenario_file(WIFI), "-o", "a.sigmf-meta").err
    assert Path("a.sigmf-data").read_text() == "mine" and not Path("a.sigmf-meta").exists()


def test_a_nan_is_named_and_the_old_output_stays(cli, packets):
    samples = np.hstack([packets.samples, noise((1, 300_000))])
    samples[0, 299_000] = np.nan
    samples.astype("<c8").tofile("raw.bin")
    Path("a.csv").write_text("mine")
    done = cli("decode", "wifi.yaml", "raw.bin", *RAW, "-o", "a.csv", "--force")
    assert done.status == 2 and "sample 299000 is NaN" in done.err
    assert Path("a.csv").read_text() == "mine" and not list(Path().glob(".*"))


def test_finding_nothing_says_what_to_check_and_still_draws(cli, packets):
    noise((5000,)).astype("<c8").tofile("raw.bin")
    done = cli("decode", "wifi.yaml", "--plot", "raw.bin", *RAW, "-o", "a.csv", "-o", "a.npz")
    assert done.status == 0 and "no frames found; check the sample rate" in done.err
    assert not rows("a.csv") and Path("a.png").exists() and not Path("a.npz").exists()


def test_real_samples_in_a_complex_file_are_refused(cli, packets):
    packets.samples.real.astype("<c8").tofile("raw.bin")
    assert "real-valued" in cli("decode", "wifi.yaml", "raw.bin", *RAW).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--sample-rate-hz", "10e6"), "10 MS/s is too low"),
        (("--sample-rate-hz", "-1"), "must be above 0"),
        (("--datatype", "cf32le"), "did you mean 'cf32_le'"),
        (("--centre-hz", "2412e6"), "together with ofdm.carrier_hz"),
        (("--variable", "x"), "has no named arrays"),
        (("--channels", "0"), "at least one channel"),
        (("-o", "a.txt"), "end the name in .csv or .pcap"),
        (("--plot=a.doc",), "not a picture format"),
        (("--receiver", "perfect"), "needs the truth"),
        (("--receiver", "preambel"), "did you mean 'preamble'"),
        (("--set", "wifi=null"), "needs a standard; add nr or wifi"),
        (("--set", "wifi.bandwith_mhz=10"), "did you mean 'bandwidth_mhz'"),
        (("--set", "wifi.bandwidth_mhz=10:10:20"), "choose a value"),
        (("--set=wifi=null", "--set=nr={prbs: 4, mcs: 1}", "--receiver=ls", "-oa.pcap"), "a .csv"),
    ],
)
def test_bad_arguments_get_one_line(cli, packets, arguments, words):
    done = cli("decode", "wifi.yaml", "raw.bin", *RAW, *arguments)
    assert done.status == 2 and words in done.err and len(done.err.splitlines()) == 1
