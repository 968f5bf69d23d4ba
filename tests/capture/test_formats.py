"""Recordings as people save them."""

import gzip
import json
import pickle
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy

import ofdmsim
from ofdmsim import InputError, InputWarning
from ofdmsim.capture.readers import open_recording
from tests.radio import WIFI, noise, take

pytestmark = pytest.mark.filterwarnings("error::ofdmsim.InputWarning")

SCENARIO = {"wifi": {}, "receivers": {"preamble": {}}}
PCM_GUID = bytes.fromhex("0100000000001000800000aa00389b71")
RATE = {"sample_rate_hz": 20e6}


@pytest.fixture(scope="module")
def packets():
    return take(WIFI, {"channel": {"fading": "none"}})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns(samples, kind="<f4", scale=1, zero=0):
    return (np.column_stack([samples.real, samples.imag]) * scale + zero).astype(kind)


def wav(data, tag=1, bits=16, channels=2, magic=b"RIFF", stated=None, chunks=b"", rate=20_000_000):
    size = channels * bits // 8
    form = struct.pack("<HHIIHH", tag, channels, rate, rate * size, size, bits)
    form += (struct.pack("<HHI", 22, bits, 3) + PCM_GUID) * (tag == 0xFFFE)
    heading = b"WAVE" + chunks + b"fmt " + struct.pack("<I", len(form)) + form
    return (
        magic
        + bytes(4)
        + heading
        + b"data"
        + struct.pack("<I", len(data) if stated is None else stated)
        + data
    )


def rf64(samples):
    data = columns(samples, "<i2", 999).tobytes()
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, len(data), 0, 0)
    return wav(data, magic=b"RF64", stated=2**32 - 1, chunks=sizes) + b"LIST" + bytes(400)


def as_matlab_73(name, samples):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["x"] = samples[None].view([("real", "<f8"), ("imag", "<f8")])
        file["Fs"] = [[20e6]]
        file["x"].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npy(name, values):
    with Path(name).open("wb") as file:
        np.save(file, values)


def write(content):
    return lambda name, x: Path(name).write_bytes(content(x))


def text(content, encoding="utf-8"):
    return write(lambda x: content(x).encode(encoding))


def in_turn(x, separator):
    return separator.join(f"{value:.4f}" for value in columns(x).ravel())


# How each is saved, and whether it states its rate. No name gives the kind away.
KINDS = {
    "WAV int16": (lambda n, x: scipy.io.wavfile.write(n, 20_000_000, columns(x, "<i2", 999)), True),
    "WAV float32": (lambda n, x: scipy.io.wavfile.write(n, 20_000_000, columns(x)), True),
    "WAV uint8": (write(lambda x: wav(columns(x, "u1", 30, 128.5).tobytes(), bits=8)), True),
    "WAV int24, extensible": (
        write(
            lambda x: wav(
                columns(x, "<i4", 1e5).view("u1").reshape(-1, 4)[:, :3].tobytes(), 0xFFFE, 24
            )
        ),
        True,
    ),
    "WAV unfinished": (write(lambda x: wav(columns(x, "<i2", 999).tobytes(), stated=0)), True),
    "RF64": (write(rf64), True),
    "npy complex64": (lambda n, x: save_npy(n, x.astype("<c8")), False),
    "npy complex128, antennas last": (lambda n, x: save_npy(n, np.column_stack([x, x])), False),
    "npy of I and Q": (lambda n, x: save_npy(n, columns(x, ">i2", 999).T), False),
    "mat 5": (lambda n, x: scipy.io.savemat(n, {"x": x, "by": "me"}, appendmat=False), False),
    "mat 7": (
        lambda n, x: scipy.io.savemat(
            n, {"fs": 20e6, "iq": x[:, None]}, False, do_compression=True
        ),
        True,
    ),
    "mat 7.3": (as_matlab_73, True),
    "columns with commas": (
        lambda n, x: np.savetxt(n, columns(x), delimiter=",", header="I,Q"),
        False,
    ),
    "columns with spaces": (
        lambda n, x: np.savetxt(n, columns(x, int, 999), "%d", newline="\r\n"),
        False,
    ),
    "decimal commas": (
        text(lambda x: "\n".join(f"{v.real:.4f};{v.imag:.4f}" for v in x).replace(".", ",")),
        False,
    ),
    "integers with commas": (lambda n, x: np.savetxt(n, columns(x, int, 999), "%d", ","), False),
    "one line with commas": (text(lambda x: in_turn(x, ", ")), False),
    "one line with spaces": (text(lambda x: in_turn(x, " ") + "\n", "utf-16"), False),
    "two rows": (lambda n, x: np.savetxt(n, columns(x).T), False),
    "numpy's complex text": (np.savetxt, False),
    "MATLAB's complex text": (
        text(lambda x: "\n".join(f"{v:.4f}" for v in x).replace("j", "i")),
        False,
    ),
}


def assert_decodes(packets, path, **options):
    frames = ofdmsim.decode(SCENARIO, path, **options)
    assert [frame.payload for frame in frames] == packets.payloads
    assert [frame.start_sample for frame in frames] == list(packets.starts)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_is_known_by_its_content(packets, kind):
    save, states_rate = KINDS[kind]
    save("a.dat", packets.samples[0])
    assert_decodes(packets, "a.dat", **({} if states_rate else RATE))
    with pytest.warns(InputWarning, match="is read by its content"):
        flagged = open_recording("a.dat", datatype="ci16_le", **RATE)
    plain = open_recording("a.dat", **RATE)
    assert np.array_equal(flagged.read(0, flagged.count), plain.read(0, plain.count))


def test_a_wrong_rate_in_a_header_is_overridden(packets):
    Path("a.wav").write_bytes(wav(columns(packets.samples[0]).tobytes(), 3, 32, rate=48000))
    with pytest.raises(InputError, match="too low"):
        ofdmsim.decode(SCENARIO, "a.wav")
    assert_decodes(packets, "a.wav", **RATE)


def test_a_wav_states_its_frequency_and_time():
    tuning = struct.pack("<I8H16xI", 36, 2001, 9, 0, 9, 1, 46, 40, 500, 2_412_000_000)
    Path("a.wav").write_bytes(wav(bytes(400), chunks=b"auxi" + tuning))
    (capture,) = open_recording("a.wav").captures
    assert (capture.frequency_hz, capture.time) == (2412e6, 1e9 + 0.5)


def test_a_wav_that_was_converted_to_real_sigmf_is_read_as_i_and_q(packets):
    Path("a.wav").write_bytes(wav(columns(packets.samples[0], "<i2", 999).tobytes()))
    about = {"datatype": "ri16_le", "num_channels": 2, "sample_rate": 20e6, "dataset": "a.wav"}
    metadata = {"global": {f"core:{key}": value for key, value in about.items()}}
    metadata["captures"] = [{"core:sample_start": 0, "core:header_bytes": 44}]
    Path("a.sigmf-meta").write_text(json.dumps(metadata))
    with pytest.warns(InputWarning, match="read as I and Q"):
        assert_decodes(packets, "a.sigmf-meta")


def test_a_rate_or_frequency_of_nan_counts_as_not_stated():
    np.savez("a.npz", x=noise((100,)), fs=np.nan, fc=np.nan)
    assert open_recording("a.npz", **RATE).captures[0].frequency_hz is None
    with pytest.raises(InputError, match="states no sample rate"):
        open_recording("a.npz")


@pytest.mark.parametrize("shape", [(0,), (2, 0), (0, 100)])
def test_an_empty_array_in_memory_holds_no_samples(shape):
    with pytest.raises(InputError, match="the array: holds no samples"):
        open_recording(np.zeros(shape, complex), **RATE)


def test_several_candidates_are_named(packets):
    scipy.io.savemat("a.mat", {"sent": noise((999,)), "heard": packets.samples})
    with pytest.raises(InputError, match="any of 'sent', 'heard' could be the samples; choose"):
        open_recording("a.mat")
    with pytest.raises(InputError, match="did you mean 'heard'"):
        open_recording("a.mat", variable="herd")
    assert_decodes(packets, "a.mat", variable="heard", **RATE)


@pytest.mark.parametrize(
    ("datatype", "kind", "scale"),
    [
        ("cs8", "i1", 30),
        ("cs16", "<i2", 999),
        ("SC16", "<i2", 999),
        ("fc32", "<f4", 1),
        ("complex64", "<f4", 1),
    ],
)
def test_the_tools_names_of_datatypes_serve_as_flags_and_as_endings(packets, datatype, kind, scale):
    for name in ("a.bin", f"a_20Msps.{datatype}"):
        columns(packets.samples[0], kind, scale).tofile(name)
    assert_decodes(packets, "a.bin", datatype=datatype, **RATE)
    assert_decodes(packets, f"a_20Msps.{datatype}")


@pytest.mark.parametrize(
    ("name", "rate_hz", "frequency_hz"),
    [
        ("gqrx_20240101_120000_2412000000_20000000_fc.raw", 20e6, 2412e6),
        ("g001_433.92M_250k.cu8", 250e3, 433.92e6),
        ("HackRF-20240101_120000-2412MHz-20MSps-15MHz.complex16s", 20e6, 2412e6),
        ("USRP-20240101_120000-2_412GHz-30_72MSps-20MHz.complex16s", 30.72e6, 2412e6),
        ("USRP-20240101_120000-2,412GHz-30,72MSps-20MHz.complex16s", 30.72e6, 2412e6),
        ("air-20240101_120000-2412MHz_20Msps.cs8", 20e6, 2412e6),
        ("air_20240101_2.412GHz_30.72Msps.cs8", 30.72e6, 2412e6),
    ],
)
def test_a_name_gives_the_rate_and_the_frequency(name, rate_hz, frequency_hz):
    noise((100,)).astype("<c8").tofile(name)
    recording = open_recording(name)
    assert recording.count == (100 if "gqrx" in name else 400)
    assert recording.sample_rate_hz == rate_hz
    assert recording.captures[0].frequency_hz == pytest.approx(frequency_hz)


@pytest.mark.parametrize("mark", "_,p-")
def test_a_number_in_a_name_is_not_taken_if_it_may_be_a_fraction(mark):
    noise((100,)).astype("<c8").tofile(name := f"air_2{mark}412GHz_20MHz_30{mark}72Msps.cf32")
    with pytest.raises(InputError, match="states no sample rate"):
        open_recording(name)
    assert open_recording(name, **RATE).captures[0].frequency_hz is None


@pytest.mark.parametrize("stated", [0, 400, 402, 3996, 4000])
def test_a_wav_is_read_to_its_last_sample_whatever_its_header_states(stated):
    values = columns(noise((1000,)), "<i2", 999)
    after = b"LIST" + struct.pack("<I", 40) + bytes(40) if stated == values.nbytes else b""
    Path("a.wav").write_bytes(wav(values.tobytes(), stated=stated) + after)
    recording = open_recording("a.wav")
    assert np.array_equal(recording.read(0, recording.count)[0], values @ [1, 1j])


@pytest.mark.parametrize("name", ["a.cf32", "a.wav"])
def test_a_file_that_is_cut_within_its_last_sample_decodes_with_a_warning(packets, name):
    data = columns(packets.samples[0]).tobytes()
    Path(name).write_bytes((wav(data, 3, 32) if "wav" in name else data)[:-3])
    with pytest.warns(InputWarning, match="truncated"):
        assert_decodes(packets, name, **RATE)


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def zipped(name, _):
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("notes.txt", "no samples")


def frames_file(name, _):
    with h5py.File(name, "w") as file:
        file["received"] = np.zeros((2, 3, 4, 64), complex)


@pytest.mark.parametrize(
    ("save", "words"),
    [
        (write(lambda x: b"\x89PNG\r\n\x1a\n" + x.tobytes()), "is a picture"),
        (write(lambda x: gzip.compress(x.tobytes())), "is compressed; unpack it"),
        (write(lambda x: b"\x4d\x3c\xb2\xa1\x02\0\x04\0" + x.tobytes()), "is a packet capture"),
        (write(lambda x: b"fLaC\0" + x.tobytes()), "is audio"),
        (write(lambda x: pickle.dumps(Trap(), 2)), "is a pickle, which is never loaded"),
        (write(lambda x: pickle.dumps([Trap(), x])), "is a pickle, which is never loaded"),
        (lambda n, x: save_npy(n, np.array([Trap()])), "is a pickle, which is never loaded"),
        (lambda n, x: save_npy(n, x.real), "is real-valued"),
        (lambda n, x: save_npy(n, x[:0]), "a.dat: holds no samples"),
        (lambda n, x: save_npy(n, columns(x[:0])), "a.dat: holds no samples"),
        (lambda n, x: scipy.io.savemat(n, {"x": x[:0]}, False), "a.dat: holds no samples"),
        (zipped, "cannot be read"),
        (frames_file, r"'received' is of the shape \(2, 3, 4, 64\)"),
        (write(lambda x: wav(bytes(400), channels=1)), "has 1 channel"),
        (write(lambda x: wav(bytes(400), tag=7, bits=8)), "is compressed"),
        (write(lambda x: wav(b"")[:30]), "is a damaged or unusual WAV"),
        (text(lambda x: "wifi: {bandwidth_mhz: 20}\n"), "is text without samples"),
        (text(lambda x: "3,1,2\n" * 99), "has 3 column"),
        (text(lambda x: "I Q\n" + "1 2\n" * 9 + "1 x\n"), r"a.dat:11: 'x' is not a number"),
    ],
)
def test_what_holds_no_samples_is_named_and_never_read_as_raw(save, words):
    save("a.dat", noise((100,)))
    with pytest.raises(InputError, match=words):
        open_recording("a.dat", **RATE)
    assert not Path("sprung").exists()


@pytest.mark.parametrize("kind", ["u1", "i1", "<i2", "<f4"])
def test_raw_samples_are_never_taken_for_another_kind(kind):
    for seed in range(100):
        zero, scale = 128 * (kind == "u1"), (1, 5, 40)[seed % 3]
        columns(noise((200,), seed), kind, scale, zero).tofile("a.bin")
        assert open_recording("a.bin", "cu8", 1e6).count == 200 * np.dtype(kind).itemsize


CAPPED = """
import resource, sys
from ofdmsim import InputError
from ofdmsim.capture.readers import open_recording
import h5py
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 200 * 2**20,) * 2)
for name in sys.argv[1:]:
    try:
        recording = open_recording(name, sample_rate_hz=1e6)
        print(recording.read(recording.count - 9, 9).shape)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_huge_files_are_streamed_or_refused_within_a_memory_cap():
    header = {"descr": "<c8", "fortran_order": False, "shape": (2**29,)}
    with Path("a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + 2**32)
    starts = {"a.wav": wav(b"", stated=0), "a.txt": b"1 2\n" * 2000, "a.sigmf-meta": b"{"}
    for name, start in starts.items():
        with Path(name).open("wb") as file:
            file.write(start)
            file.truncate(len(start) + 2**32)
    Path("b.sigmf-meta").write_bytes(b'{"annotations": [' + b"[]," * 3_000_000 + b"[]]}")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (2**27,), "<c8", chunks=(2**26,), compression="gzip")
    expected = {
        "a.npy": "(1, 9)",
        "a.wav": "(1, 9)",
        "a.txt": "MB of text, and the limit is",
        "a.sigmf-meta": "metadata exceed 1 GB",
        "b.sigmf-meta": "over 5,000,000 values",
        "a.h5": "has chunks of 537 MB",
    }
    said = subprocess.check_output([sys.executable, "-c", CAPPED, *expected], text=True)
    for line, words in zip(said.splitlines(), expected.values(), strict=True):
        assert words in line
