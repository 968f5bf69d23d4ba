import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf

from ofdmsim import InputError, InputWarning
from ofdmsim.capture.readers import open_recording
from ofdmsim.capture.recording import DATATYPES, basebands
from ofdmsim.capture.sigmf import write_sigmf
from tests.radio import noise, outside

SAMPLES = np.round(20 * noise((2, 300)))


def stored(datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    parts = np.stack([SAMPLES.T.real, SAMPLES.T.imag], axis=-1) + (kind == "u") * 2 ** (bits - 1)
    return parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def pair(folder, datatype="ci16_le", data=None, about=None, **parts):
    (folder / "a.sigmf-data").write_bytes(stored(datatype) if data is None else data)
    own = {"datatype": datatype, "num_channels": 2, "sample_rate": 1e6, "version": "1.0.0"}
    own = {
        f"core:{key}": value for key, value in (own | (about or {})).items() if value is not None
    }
    metadata = {"global": own, "captures": [{"core:sample_start": 0}], "annotations": []} | parts
    (folder / "a.sigmf-meta").write_text(json.dumps(metadata))
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_datatype_reads_the_same_as_sigmf_and_raw(tmp_path, datatype):
    meta = pair(tmp_path, datatype)
    raw = open_recording(meta.with_suffix(".sigmf-data"), datatype, 1e6, channels=2)
    for recording in (open_recording(meta), raw):
        assert np.array_equal(recording.read(-5, 310), np.pad(SAMPLES, [(0, 0), (5, 5)]))


@pytest.mark.parametrize("name", ["a", "a.sigmf-data"])
def test_a_pair_answers_to_any_of_its_names(tmp_path, name):
    pair(tmp_path)
    assert open_recording(tmp_path / name).count == 300


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_may_be_saved_by_a_windows_editor(tmp_path, encoding):
    meta = pair(tmp_path)
    meta.write_text(meta.read_text(), encoding=encoding)
    assert open_recording(meta).count == 300


@pytest.mark.parametrize("ending", ["sigmf-meta", "sigmf", "sigmf.gz", "sigmf.xz", "sigmf.zip"])
def test_what_is_written_is_valid_and_reads_back(tmp_path, ending):
    path, note = tmp_path / f"a.b.{ending}", {"core:sample_start": 3, "core:sample_count": 7}
    stretches = [(SAMPLES[:, :100], note), (SAMPLES[:, 100:], note)]
    write_sigmf(path, stretches, {"core:sample_rate": 1e6}, 2e9)
    theirs = sigmf.fromfile(path)
    theirs.validate()
    assert np.array_equal(theirs.read_samples().T, SAMPLES)
    assert [note["core:sample_start"] for note in theirs.get_annotations()] == [3, 103]
    assert np.array_equal(open_recording(path).read(0, 300), SAMPLES)
    assert len(list(tmp_path.iterdir())) == (2 if ending == "sigmf-meta" else 1)


@pytest.mark.parametrize("archived", [False, True])
def test_captures_with_headers_and_their_own_frequencies(tmp_path, archived):
    data = stored("ci16_le")
    captures = [
        {"core:sample_start": 1000, "core:header_bytes": 512, "core:frequency": 1e9},
        {"core:sample_start": 1100, "core:header_bytes": 8, "core:frequency": 1e9},
        {"core:sample_start": 1200, "core:frequency": 2e9},
    ]
    data = b"h" * 512 + data[:800] + b"h" * 8 + data[800:] + b"t" * 16
    about = {"offset": 1000, "trailing_bytes": 16, "dataset": "a.sigmf-data"}
    path = pair(tmp_path, data=data, about=about, captures=captures)
    if archived:
        with tarfile.open(path := tmp_path / "b.sigmf", "w") as archive:
            for name in ("a.sigmf-meta", "a.sigmf-data"):
                archive.add(tmp_path / name, f"a/{name}")
    recording = open_recording(path)
    assert np.array_equal(recording.read(0, recording.count), SAMPLES)
    first, second = basebands(recording, 1e6, 4e5, None)
    assert np.array_equal(first.read(190, 20), np.pad(SAMPLES[:, 190:200], [(0, 0), (0, 10)]))
    assert second.recorded(5) == 205


@pytest.mark.parametrize("rate", [0.9e6, 1.00004e6, 1.25e6, 3.07e6, 40e6])
def test_resampling_keeps_the_band_and_folds_nothing_onto_it(rate):
    def tones(frequencies, times):
        return np.exp(2j * np.pi * np.outer(times, frequencies)).sum(axis=1)

    inside, beyond = [-4e5, 1e3, 2.5e5], [6.2e5, -1.3e6] * (rate > 3e6)
    samples = tones(inside + beyond, np.arange(int(rate / 1000)) / rate)
    (baseband,) = basebands(open_recording(samples, sample_rate_hz=rate), 1e6, 4e5, None)
    assert abs(baseband.read(301, 400) - tones(inside, np.arange(301, 701) / 1e6)).max() < 5e-3


def test_a_carrier_beyond_the_capture_is_warned_of(tmp_path):
    meta = pair(tmp_path, captures=[{"core:sample_start": 0, "core:frequency": 2.4e9}])
    with pytest.warns(InputWarning, match="outside what was recorded at 2400 MHz"):
        assert basebands(open_recording(meta), 1e6, 4e5, 5.9e9)[0].centre_hz == 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"data": b""}, "holds no samples"),
        ({"datatype": "rf32_le", "about": {"num_channels": 1}}, "real-valued"),
        ({"about": {"sha512": "0" * 128}}, "checksum"),
        ({"about": {"sample_rate": None}}, "no core:sample_rate"),
        ({"about": {"sample_rate": "fast"}}, "malformed metadata: global.core:sample_rate"),
        ({"about": {"sample_rate": float("nan")}}, "sample rate must be above 0"),
        ({"about": {"datatype": None}}, "malformed metadata.*core:datatype"),
        ({"about": {"datatype": "cf24"}}, "unknown datatype"),
        ({"about": {"num_channels": 0}}, "malformed metadata.*num_channels"),
        ({"about": {"dataset": "b.bin"}}, "b.bin is missing"),
        ({"captures": {}}, "malformed metadata: captures"),
        ({"global": 3}, "malformed metadata: global"),
    ],
)
def test_a_faulty_pair_is_refused_with_the_cause(tmp_path, given, words):
    with pytest.raises(InputError, match=words):
        open_recording(pair(tmp_path, **given))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.sigmf-meta", b'{\n"global": ', r"a.sigmf-meta:2: .*not valid JSON"),
        ("a.sigmf-meta", b"\xff\xfe\x00", "not valid JSON"),
        ("a.sigmf-meta", b"[" * 100_000, "not JSON text"),
        ("a.sigmf-meta", b"[]", "malformed metadata"),
        ("a.sigmf-meta", None, "a.sigmf-meta: no such file"),
        ("a.sigmf-data", None, "data file .* is missing"),
        ("b.sigmf", b"rubbish", "not a SigMF archive"),
        ("b.sigmf.zip", b"rubbish", "not a SigMF archive"),
        ("b.bin", bytes(range(64)), "needs --datatype and --sample-rate-hz"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, name, content, words):
    pair(tmp_path)
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    ("field", "value"), [("flag_bits", 1), ("compress_type", 9)], ids=["encrypted", "Deflate64"]
)
@pytest.mark.parametrize("member", ["a.sigmf-meta", "a.sigmf-data"])
def test_a_zip_that_cannot_be_unpacked_is_refused(tmp_path, member, field, value):
    meta = pair(tmp_path)
    with zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w") as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            archive.write(path, path.name)
        setattr(archive.getinfo(member), field, value)
    with pytest.raises(InputError, match="is encrypted, or compressed by an unsupported method"):
        open_recording(tmp_path / "a.sigmf.zip")


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ({"data": stored("ci16_le")[:-3]}, 299),
        ({"captures": [{"core:sample_start": 0}, {"core:sample_start": 301}]}, 300),
    ],
)
def test_a_pair_that_was_cut_short_is_read_with_a_warning(tmp_path, given, count):
    with pytest.warns(InputWarning, match="truncated"):
        assert np.array_equal(
            open_recording(pair(tmp_path, **given)).read(0, count), SAMPLES[:, :count]
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "given",
    [
        {"about": {"offset": 1000}, "captures": []},
        {"about": {"offset": 1000}, "captures": None, "annotations": None},
        {"annotations": [{"core:sample_start": 290, "core:sample_count": 11}]},
        {"annotations": [{"core:sample_start": 9}, {"core:sample_start": -1.5}, 7]},
        {"about": {"description": "Z\xfcrich", "author": [], "sha512": "", "version": None}},
        {"about": {"sample_rate": "1e6", "num_channels": 2.0, "datatype": "ci16"}},
        {"captures": [{"core:sample_start": 0, "core:frequency": None, "core:datetime": 3}]},
    ],
)
def test_metadata_that_decoding_does_not_use_never_stops_it(tmp_path, given):
    meta = pair(tmp_path, **given)
    metadata = json.loads(meta.read_text())
    metadata["global"]["core:comment"] = None
    meta.write_bytes(json.dumps(metadata, ensure_ascii=False).encode("cp1252"))
    assert np.array_equal(open_recording(meta).read(0, 300), SAMPLES)


@pytest.mark.parametrize(
    ("captures", "microseconds"),
    [
        ([{"start": 0, "datetime": 0}, {"start": 100}], [0, 100]),
        ([{"start": 0}, {"start": 100, "datetime": 0}, {"start": 200}], [-100, 0, 100]),
        ([{"start": 40, "datetime": 0}, {"start": 100}], [-40, 60]),
        (
            [{"start": 0, "datetime": 0}, {"start": 100, "global_index": 900}, {"start": 200}],
            [0, 900, 1000],
        ),
        (
            [{"start": 0, "datetime": 0}, {"start": 100, "datetime": 1}, {"start": 200}],
            [0, 1e6, 1e6 + 100],
        ),
    ],
)
def test_times_run_on_from_the_last_one_stated(tmp_path, captures, microseconds):
    listed = [
        {
            f"core:{key.replace('start', 'sample_start')}": f"2001-09-09T01:46:4{value}Z"
            if key == "datetime"
            else value
            for key, value in capture.items()
        }
        for capture in captures
    ]
    times = [capture.time for capture in open_recording(pair(tmp_path, captures=listed)).captures]
    assert 1e6 * (np.array(times) - 1e9) == pytest.approx(microseconds, abs=0.5)


def test_a_collections_streams_are_the_antennas(tmp_path):
    for name, samples in zip("abc", (*SAMPLES, SAMPLES[0, :99]), strict=True):
        write_sigmf(
            tmp_path / f"{name}.sigmf-meta",
            [(samples[None], None)],
            {"core:sample_rate": 1e6},
            None,
        )
    path = tmp_path / "all.sigmf-collection"

    def opened(streams):
        path.write_text(json.dumps({"collection": {"core:streams": streams}}))
        return open_recording(path)

    assert np.array_equal(opened([{"name": "a", "hash": ""}, ["b", ""]]).read(0, 300), SAMPLES)
    with pytest.raises(InputError, match=r"differs from .* in its rate or length"):
        opened([{"name": "a"}, {"name": "c"}])
    with pytest.raises(InputError, match="core:streams: expected a list of recordings"):
        opened([])
    assert not opened([{"name": "a"}]).eight_bits
    meta = tmp_path / "a.sigmf-meta"
    metadata = json.loads(meta.read_text())
    metadata["global"]["core:datatype"] = "ci8"
    meta.write_text(json.dumps(metadata))
    assert opened([{"name": "a"}]).eight_bits


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"core:frequency": 2462e6}, "frequency, 2462 MHz against 2412 MHz"),
        ({"core:datetime": "2024-01-01T12:01:00Z"}, "time, by 60 s"),
    ],
)
def test_streams_of_other_bands_or_times_are_not_antennas(tmp_path, second, words):
    first = {"core:frequency": 2412e6, "core:datetime": "2024-01-01T12:00:00Z"}
    for name, capture in (("a", first), ("b", first | second)):
        SAMPLES[0].astype("<c8").tofile(tmp_path / f"{name}.sigmf-data")
        about = {"core:datatype": "cf32_le", "core:sample_rate": 1e6}
        metadata = {"global": about, "captures": [capture]}
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    path = tmp_path / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": [{"name": n} for n in "ab"]}}))
    with pytest.raises(InputError, match=words):
        open_recording(path)


@pytest.mark.parametrize("ending", ["sigmf", "sigmf.gz"])
def test_a_truncated_archive_is_refused(tmp_path, ending):
    write_sigmf(path := tmp_path / f"a.{ending}", [(noise((1, 9000)), None)], {}, None)
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


def test_a_real_recording_reads_as_the_sigmf_package_has_it():
    (path,) = outside("sigmf").glob("*.sigmf-meta")
    recording, theirs = open_recording(path), sigmf.fromfile(path).read_samples()
    assert np.array_equal(recording.read(0, recording.count)[0], 2**15 * theirs)
