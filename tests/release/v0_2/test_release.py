"""What release 0.2 stored and ran must keep working. record.py made the files in stored/."""

import csv
import gzip
import json
import shlex
import tarfile
from pathlib import Path

import h5py
import pytest
import yaml

import ofdmsim
from tests.release import checks
from tests.release.v0_2 import record

HERE = Path(__file__).parent
RECORDED = json.loads(gzip.decompress((HERE / "stored/recorded.json.gz").read_bytes()))
ONE_MAST = ("open_space", "tunnel")
# Between them these use every released option but --scheduler, and write the files named.
COMMANDS = [
    ("--version", ""),
    ("list", ""),
    ("schema", ""),
    ("init mine", "mine/configs/nr_pusch.yaml"),
    ("check study.yaml --set trials=9", ""),
    ("run sharded.yaml --output a.h5 --set trials=2 --jobs 1 --force --shard 1/2", "a.h5"),
    ("show study.h5 --metric bler --metric throughput", ""),
    ("show study.h5 --all", ""),
    ("show study.h5 --at throughput=0.7", ""),
    ("plot study.h5 --metric bler --output a.svg", "a.svg"),
    ("plot study.h5 --plots panels.yaml -o a.svg", "a.svg"),
    ("export study.h5 --format json --output a.json", "a.json"),
    ("export study.h5 --format mat", "study.mat"),
    ("export study.h5 -o a.csv", "a.csv"),
    ("merge shard-0-of-2.h5 shard-1-of-2.h5 --output a.h5 --force", "a.h5"),
    ("generate sharded.yaml --output a.h5 --set trials=1 --no-gains --force", "a.h5"),
    ("receive sharded.yaml frames.h5 --output a.h5 --set snr_db=12 --jobs 1 --force", "a.h5"),
    (
        "decode packets.yaml packets.sigmf-data --datatype cf32_le --sample-rate-hz 10e6 "
        "--channels 1 --receiver preamble --set wifi.mcs=0 --output a.pcap --force --plot",
        "a.pcap a.png",
    ),
    (
        "conformance ls --all --rows 8.2.4.2-5,1rx --doppler-factor 0.5 --trials 12 "
        "--set nr.transmissions=1 --jobs 1 --force --output a",
        "a/margins_x0.5.csv a/margins_x0.5.md a/margins_x0.5.png",
    ),
]
pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.fixture
def stored(cli):
    checks.unpack(HERE / "stored")
    record.write_scenarios()


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("name", RECORDED["columns"])
def test_a_result_opens_whole(cli, stored, name):
    checks.assert_opens_whole(cli, name, RECORDED["columns"][name])


@pytest.mark.parametrize(
    ("typed", "changes", "new"),
    [(True, {}, 0), (False, {}, 0), (True, record.SPARE, 0), (True, {"trials": 5}, 2)],
    ids=["resumes", "resumes from its own scenario", "takes up its spare trials", "extends"],
)
def test_a_result_with_harq_goes_on_and_only_revised_methods_start_again(
    stored, typed, changes, new
):
    old = ofdmsim.load_results("study.h5")
    assert (old["transmissions"] > old["blocks"])[0].all()
    data = record.STUDY if typed else yaml.safe_load(old.scenario)
    checks.assert_goes_on("study.h5", data, changes, new=new)


def test_shards_merge_with_each_other_and_with_new_ones(cli, stored):
    checks.assert_shards_merge(cli, record.SHARDED)


def trials_in(folder):
    """Every stored trial, wherever it is filed: its row, SNR, index and outcome."""
    found = set()
    for path in Path(folder).rglob("*.h5"):
        with h5py.File(path) as file:
            for group in (file[name] for name in ("per_trial", "spare") if name in file):
                points = [json.loads(text) for text in group["settings"].asstr()[()]]
                labels = [(point["nr"]["frc"], round(point["snr_db"], 6)) for point in points]
                names = ("point_index", "trial", "bit_errors", "block_errors", "transmissions")
                rows = zip(*(group[name][()].tolist() for name in names), strict=True)
                found |= {(*labels[point], *outcome) for point, *outcome in rows}
    return found


def test_a_conformance_folder_keeps_its_verdicts_margins_and_trials(cli, stored):
    before, trials = read_csv("rows/margins.csv"), trials_in("rows")
    Path("rows/margins.csv").unlink()
    assert cli(*shlex.split(record.CONFORMANCE)).status == 0
    for old, new in zip(before, read_csv("rows/margins.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        assert all(new[key] == old[key] for key in ("table", "frc", "receiver", "verdict"))
        assert (
            float(old["margin_db_low"]) <= float(new["margin_db"]) <= float(old["margin_db_high"])
        )
    assert trials and trials <= trials_in("rows")


def test_coded_frames_are_received_as_that_release_received_them(cli, stored):
    changes = [f"--set={key}={value}" for key, value in record.SIGNAL.items()]
    assert cli("receive", "study.yaml", "frames.h5", *changes, "-j", 1, "-o", "a.h5").status == 0
    again, then = ofdmsim.load_results("a.h5"), ofdmsim.load_results("received.h5")
    assert (again["block_errors"] <= then["block_errors"]).all()
    # Only `lmmse` estimates as it did then, and only `mine` decides without the decoder.
    assert again["mse_channel"][1] == pytest.approx(then["mse_channel"][1], rel=1e-3)
    assert again["bit_errors"][3] == pytest.approx(then["bit_errors"][3], rel=0.05)
    with h5py.File("received.h5") as old, h5py.File("a.h5") as new, h5py.File("frames.h5") as sent:
        assert all(new["detected"][k].shape == v.shape for k, v in old["detected"].items())
        passed = new["detected/crc_ok"][0].astype(bool)  # (receiver, trial, block)
        right = (new["detected/payload"][0] == sent["payload"][()]).all(axis=-1)
    assert passed.any() and right[passed].all()


def annotations(recording):
    if recording.endswith(".sigmf-meta"):
        return json.loads(Path(recording).read_text())["annotations"]
    with tarfile.open(recording) as archive:
        (name,) = (name for name in archive.getnames() if name.endswith(".sigmf-meta"))
        return json.load(archive.extractfile(name))["annotations"]


@pytest.mark.parametrize(("name", "recording"), record.RECORDINGS.items())
def test_a_recording_decodes_to_its_annotations_and_is_annotated_alike(
    cli, stored, name, recording
):
    assert cli("decode", f"{name}.yaml", recording, "-o", "a.csv").status == 0
    assert cli("generate", f"{name}.yaml", "-o", f"new-{recording}").status == 0
    tables, notes = map(read_csv, (f"{name}.csv", "a.csv")), annotations(recording)
    for old, new, note, noted in zip(*tables, notes, annotations(f"new-{recording}"), strict=True):
        assert list(new)[: len(old)] == list(old)
        assert (new["crc_ok"], new["payload"]) == ("1", note["ofdmsim:payload"])
        assert abs(int(new["start_sample"]) - note["core:sample_start"]) < 4
        assert noted.items() >= (note | {"ofdmsim:payload": noted["ofdmsim:payload"]}).items()


def test_a_program_that_uses_the_whole_api_runs(stored):
    checks.assert_program_runs(Path.cwd(), HERE / "user_script.py")


def test_every_released_option_is_still_taken_and_no_new_one_is_required():
    now = record.interface()
    for command, released in RECORDED["interface"].items():
        for label, then in released.items():
            assert now[command][label]["takes a value"] == then["takes a value"], (command, label)
            assert now[command][label]["repeats"] >= then["repeats"], (command, label)
        required = {label for label, form in now[command].items() if form["required"]}
        assert required <= {label for label, then in released.items() if then["required"]}


def test_the_command_lines_use_every_released_option():
    used = {(line.split()[0], word) for line, _ in COMMANDS for word in line.split()}
    options = {(name, flag) for name, flags in RECORDED["interface"].items() for flag in flags}
    unused = {flag for _, flag in options - used if flag.startswith("--")}
    assert unused - {"--version"} == {"--scheduler"}


@pytest.mark.parametrize(("line", "outputs"), COMMANDS, ids=[line[:24] for line, _ in COMMANDS])
def test_a_released_command_line_runs(cli, stored, line, outputs):
    Path("panels.yaml").write_text("extends: study.yaml\nplots: [{y: throughput, level: 0.7}]\n")
    done = cli(*shlex.split(line))
    assert done.status == 0, done.err
    assert all(Path(name).stat().st_size for name in outputs.split()) if outputs else done.out


def test_every_released_example_loads():
    for example in RECORDED["examples"]:
        checks.assert_still_loads(example)


def test_released_scenarios_keep_their_draws_in_every_transmission():
    for settings, transmissions in RECORDED["draws"]:
        channel = settings["channel"]
        if any(settings.get(key) for key in ("code", "nr", "wifi")):
            continue  # coded links have new draws, under a revision
        if channel.get("track") and not (
            channel.get("doppler_hz") and channel["track"] in ONE_MAST
        ):
            continue  # the changelog names these: the terminal's offset, and timing between masts
        for transmission, recorded in enumerate(transmissions):
            checks.assert_same_draws(settings, recorded, transmission=transmission)
