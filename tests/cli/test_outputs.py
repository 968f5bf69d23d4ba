"""Every output of every command, with something in the way. Nothing is lost."""

import io
import json
import os
import resource
import shutil
import stat
import struct
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import typer
import yaml
from matplotlib.figure import Figure

import ofdmsim
from ofdmsim.cli import app
from ofdmsim.results.outputs import PLOT, require_replaceable
from tests.setups import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")

PLUG_IN = """
import numpy as np, ofdmsim

SCALE = np.load("weights.npy")

class Held(ofdmsim.Estimator):
    def estimate(self, observation, detector):
        cells = np.fft.fftshift(np.fft.fft(observation.received, norm="ortho"), axes=-1)
        gains = SCALE * cells[:, 1:2, :, None] * observation.symbols[:, 1:2, None].conj()
        gains = gains.repeat(cells.shape[1], axis=1)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(gains))
"""
BASE = {"trials": 2, "snr_db": 25, "wifi": {"mcs": 0, "bytes": 20}, "plots": [{"y": "ber"}]}
LINK = {
    "extends": "base.yaml",
    "channel": {"file": "track.mat"},
    "receivers": {"own": {"estimator": "held:Held", "detector": "lmmse", "decoder_rounds": 1}},
}
OF_SCENARIO = ["link.yaml", "base.yaml", "track.mat", "held.py", "weights.npy"]
OF_RESULT = ["track.h5", "track.mat", "weights.npy"]
RUN, MERGE = "run link.yaml -j 1 -o ", "merge 0.h5 1.h5 -o "
DECODE = "decode link.yaml air.sigmf-meta "
CONFORM = "conformance held:Held+lmmse --rows 8.2.4.2-5,1rx --trials 2 -j 1 -o ."
# For each output: the command that writes it, and that command's inputs.
OUTPUTS = [
    *((name, RUN + "out.h5", OF_SCENARIO) for name in ("out.h5", "out.png", "out.pdf")),
    *((name, MERGE + "out.h5", ["0.h5", "track.mat"]) for name in ("out.h5", "out.png", "out.pdf")),
    ("out.h5", "receive link.yaml frames.h5 -j 1 -o out.h5", ["frames.h5", *OF_SCENARIO]),
    *((f"out.{e}", f"export track.h5 -o out.{e}", OF_RESULT) for e in ("csv", "json", "mat")),
    *(
        (f"out.{e}", f"export curve.h5 --at ber=0.1 -o out.{e}", ["curve.h5"])
        for e in ("csv", "json", "mat")
    ),
    ("curve.mat", "export curve.h5 --format mat", ["curve.h5"]),
    *(
        (f"out.{e}", f"plot track.h5 --plots link.yaml -o out.{e}", OF_RESULT + OF_SCENARIO)
        for e in ("png", "pdf", "svg", "eps")
    ),
    ("track.pdf", "plot track.h5", OF_RESULT),
    ("out.svg", "check link.yaml --plot out.svg", OF_SCENARIO),
    ("link-channel.png", "check link.yaml --plot", OF_SCENARIO),
    *(
        (f"out.{e}", f"generate link.yaml -o out.{e}", OF_SCENARIO)
        for e in ("h5", "sigmf", "sigmf.gz", "sigmf.zip", "sigmf-meta")
    ),
    *(
        (name, DECODE + flags, ["air.sigmf-meta", "air.sigmf-data", *OF_SCENARIO])
        for name, flags in [
            *((f"out.{e}", f"-o out.{e}") for e in ("csv", "pcap", "npz")),
            ("out.pdf", "--plot out.pdf"),
            ("out.png", "-o out.csv --plot"),
        ]
    ),
    *((f"margins.{e}", CONFORM, ["held.py", "weights.npy"]) for e in ("md", "csv", "png")),
]
each_output = pytest.mark.parametrize(
    ("name", "line", "inputs"), OUTPUTS, ids=[f"{line[:4]} {name}" for name, line, _ in OUTPUTS]
)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "held.py").write_text(PLUG_IN)
    (folder / "base.yaml").write_text(yaml.safe_dump(BASE))
    (folder / "link.yaml").write_text(yaml.safe_dump(LINK))
    np.save(folder / "weights.npy", 1.0)
    track = {"gains": np.ones((4, 1, 1, 1, 40), complex), "delays_s": [0.0], "rate_hz": 1e5}
    scipy.io.savemat(folder / "track.mat", track)
    script = f"""
import ofdmsim
from ofdmsim.cli import app
ofdmsim.run("link.yaml", "track.h5", jobs=1)
ofdmsim.run(ofdmsim.load_scenario("link.yaml", {{"snr_db": [-5, 25]}}), "curve.h5", jobs=1)
for index in (0, 1):
    ofdmsim.run("link.yaml", f"{{index}}.h5", jobs=1, shard=(index, 2))
generate = "generate link.yaml -o "
for line in (generate + "frames.h5", generate + "air.sigmf-meta", {CONFORM!r}):
    app(line.split(), standalone_mode=False)
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
    for summary in folder.glob("margins.*"):
        summary.unlink()
    return folder


@pytest.fixture
def here(cli, prepared, monkeypatch):
    """Runs a line among fresh copies of the inputs. Pictures stay blank, which saves time."""
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
    yield lambda line: cli(*line.split())
    assert not list(Path().rglob(".*"))
    sys.modules.pop("held", None)


def strangers(name):
    """What other programs would have saved under such a name."""
    buffer, ending = io.BytesIO(), name.rpartition(".")[2]
    if ending in ("png", "pdf", "svg", "eps"):
        Figure().savefig(buffer, format=ending, dpi=130)
    elif ending == "h5":
        with h5py.File(buffer, "w") as file:
            file["ber"] = [0.1]
    elif ending == "mat":
        scipy.io.savemat(buffer, {"ber": 0.1, "ber_low": 0, "ber_high": 1})
    elif ending in ("npz", "zip"):
        np.savez(buffer, gains=[1], delays_s=[0])
    elif ending == "pcap":
        buffer.write(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 127))
    elif ending in ("json", "sigmf-meta"):
        data = [{"ber": 0.1}] if ending == "json" else {"global": {"core:recorder": "a radio"}}
        buffer.write(json.dumps(data, indent=1).encode())
    return [buffer.getvalue() or b"receiver,ber\nmine,0.1\n", b"\x89\xff\x00 notes"]


def test_every_command_and_flag_that_writes_is_covered():
    lines = [line.split() for _, line, _ in OUTPUTS]
    for name, command in typer.main.get_command(app).commands.items():
        flags = {flag for option in command.params for flag in option.opts}
        for flag in flags & {"-o", "--plot"}:
            assert "--force" in flags and any(w[0] == name and flag in w for w in lines)


@each_output
def test_a_strangers_file_needs_force_and_our_own_does_not(here, name, line, inputs):
    for content in strangers(name):
        Path(name).write_bytes(content)
        done = here(line)
        assert Path(name).read_bytes() == content
        assert f"{name}: " in done.err and "--force" in done.err
        beside_a_result = line.endswith("out.h5") and name != "out.h5"
        assert done.status == (0 if beside_a_result else 2)
    Path(name).chmod(0o600)
    assert here(line + " --force").status == 0 and Path(name).read_bytes() != content
    os.utime(name, (0, 0))
    assert here(line).status == 0 and Path(name).stat().st_mtime > 0
    assert stat.S_IMODE(Path(name).stat().st_mode) == 0o600


@each_output
def test_an_input_is_never_replaced(here, name, line, inputs):
    for index, given in enumerate(inputs):
        before = Path(given).read_bytes()
        (os.link if index % 2 else os.symlink)(given, name)
        assert f"{name}: is an input" in here(line + " --force").err, given
        assert Path(given).read_bytes() == Path(name).read_bytes() == before
        Path(name).unlink()


@each_output
def test_a_link_and_a_pipe_are_written_through(here, name, line, inputs):
    (target := Path("elsewhere", "file")).parent.mkdir()
    Path(name).symlink_to(target)
    for _ in ("to nothing yet", "to our own file"):
        assert here(line).status == 0 and Path(name).is_symlink()
        os.utime(target, (0, 0))
    Path(name).unlink()
    os.mkfifo(name)
    with ThreadPoolExecutor(1) as pool:
        piped = pool.submit(Path(name).read_bytes)
        try:
            assert here(line + " --force" * ("sigmf-meta" in name)).status == 0
        finally:  # or the reader would wait for ever
            os.close(os.open(name, os.O_RDWR))
    assert Path(name).is_fifo() and piped.result()[:2] == target.read_bytes()[:2]
    assert len(piped.result()) == pytest.approx(target.stat().st_size, rel=0.05)


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("export track.h5 -o", b"receiver,trials"),
        ("plot track.h5 -o", b"\x89PNG"),
        ("check link.yaml", b"\x89PNG"),
        ("run link.yaml -j 1 -o", b"\x89HDF"),
        (DECODE + "-o", b"start_sample,"),
    ],
)
def test_the_standard_output_gets_the_file_alone_after_what_it_holds(here, line, start):
    Path("log").write_bytes(b"earlier\n")
    with Path("log").open("ab") as log:
        words = [sys.executable, "-m", "ofdmsim", *line.split()]
        words.append("/dev/stdout" if line.endswith("-o") else "--plot=/dev/stdout")
        subprocess.run(words, stdout=log, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    shutil.rmtree("__pycache__", ignore_errors=True)
    whole = Path("log").read_bytes()
    assert whole.startswith(b"earlier\n" + start)
    assert not any(text.encode() in whole for text in ("─" * 9, "  crc_ok", ": valid"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("receive link.yaml frames.h5 -j 1 -o out.h5", MERGE + "out.h5"),
        ("generate link.yaml -o out.h5", RUN + "out.h5"),
        (RUN + "out.h5", "receive link.yaml frames.h5 -j 1 -o out.h5"),
        (DECODE + "-o out.csv", "export track.h5 -o out.csv"),
        ("plot track.h5 -o out.pdf", "check link.yaml --plot out.pdf"),
    ],
)
def test_another_kind_of_our_own_needs_force(here, first, second):
    assert here(first).status == 0
    before = Path(first.split()[-1]).read_bytes()
    assert "that ofdmsim wrote" in here(second).err
    assert Path(first.split()[-1]).read_bytes() == before


@pytest.mark.parametrize(
    ("line", "edit"),
    [
        ("plot track.h5 -o out.pdf", lambda ours: b"%PDF-1.5\n% a paper\n" + ours[:-6] + b"%%EOF"),
        ("plot track.h5 -o out.pdf", lambda ours: ours + b"% a comment\n%%EOF\n"),
        ("export track.h5 -o out.csv", lambda ours: ours.replace(b"\n", b"\r\n")),
        ("export track.h5 -o out.csv", lambda ours: ours.replace(b"\n", b",notes\n")),
    ],
)
def test_our_file_as_another_program_saved_it_needs_force(here, line, edit):
    path = Path(line.split()[-1])
    assert here(line).status == 0
    path.write_bytes(edit(path.read_bytes()))
    assert "--force" in here(line).err


def test_samples_from_elsewhere_beside_our_metadata_need_force(here):
    Path("air.sigmf-data").write_bytes(b"from a radio")
    assert "air.sigmf-data: is not" in here("generate link.yaml -o air.sigmf-meta").err


def test_pictures_of_earlier_releases_are_redrawn(here):
    for ending in ("png", "pdf"):
        Figure((5.4, 3.98)).savefig(f"track.{ending}", dpi=130)
    assert "No plot" not in here(RUN + "track.h5").err
    assert all(b"by ofdmsim" in Path(f"track.{e}").read_bytes() for e in ("png", "pdf"))
    Figure((5.4, 3.98)).savefig("track.pdf")  # the user's own, from `results.plot()`
    with pytest.raises(ofdmsim.InputError, match="--force"):
        require_replaceable(Path("track.pdf"), PLOT, False)


def test_the_python_api_has_the_same_rule(here):
    calls = {
        "out.h5": lambda path, **force: ofdmsim.run(loaded, path, jobs=1, **force),
        "out.csv": lambda path, **force: ofdmsim.decode(loaded, "air.sigmf-meta", path, **force),
    }
    loaded = ofdmsim.load_scenario("link.yaml")
    for name, call in calls.items():
        Path(name).symlink_to("base.yaml")
        with pytest.raises(ofdmsim.InputError, match="is an input"):
            call(name, force=True)
        Path(name).unlink(), Path(name).write_text("mine")
        with pytest.raises(ofdmsim.InputError, match="--force"):
            call(name)
        call(name, force=True), call(name)


def test_init_keeps_what_is_there_and_follows_links(cli):
    Path("configs").mkdir(), Path("configs/ekf_mimo.yaml").write_text("mine")
    Path("configs/nr_cell.yaml").symlink_to("../elsewhere.yaml"), os.mkfifo("configs/nr_speed.yaml")
    assert "kept 2" in cli("init").out and Path("configs/ekf_mimo.yaml").read_text() == "mine"
    assert Path("configs/nr_cell.yaml").is_symlink() and Path("elsewhere.yaml").stat().st_size


@contextmanager
def room_for(size):
    """The system fails longer writes, as on a full disk or a quota."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("line", "blamed"),
    [
        ("init", "configs/"),
        *((f"plot track.h5 -o out.{e}", f"out.{e}") for e in ("png", "pdf", "svg")),
        ("export track.h5 -o out.mat", "out.mat"),
        (MERGE + "out.h5", "out.h5"),
        ("generate link.yaml -o out.sigmf", "out.sigmf"),
        ("generate link.yaml -o out.sigmf-meta", "out.sigmf-data"),
        (DECODE + "-o out.npz -o out.csv", "TMPDIR"),
        ("decode link.yaml air.sigmf.gz", "TMPDIR"),
        ("check link.yaml --set channel.file=track.npz", "TMPDIR"),
    ],
)
def test_a_full_disk_is_named_and_leaves_no_empty_file(here, monkeypatch, line, blamed):
    here("generate link.yaml -o air.sigmf.gz"), here(DECODE + "-o warm.npz")
    track = {k: v for k, v in scipy.io.loadmat("track.mat").items() if not k.startswith("_")}
    np.savez_compressed("track.npz", **track)
    Path("scratch").mkdir(), monkeypatch.setattr(tempfile, "tempdir", "scratch")
    monkeypatch.setattr(sys, "stderr", said := io.StringIO())
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    with room_for(300):
        done = here(line)
    last = said.getvalue().splitlines()[-1]
    assert done.status in (1, 2) and blamed in last and "File too large" in last
    assert not list(Path().glob("out.*")) and not list(Path("scratch").iterdir())
    assert all(path.stat().st_size for path in Path().rglob("*") if path.is_file())


def test_a_user_may_be_labelled_with_a_dot(cli):
    users = {".": {"nr": {"rnti": 1}}, "..": {"nr": {"rnti": 2, "first_prb": 1}}}
    cell = {"trials": 1, "snr_db": 30, "nr": {"prbs": 1, "mcs": 2}, "users": {"each": users}}
    cell |= {"channel": {"fading": "none"}, "receivers": {"lmmse": {"detector": "lmmse"}}}
    Path("cell.yaml").write_text(yaml.safe_dump(cell))
    assert cli("generate", "cell.yaml", "-o", "frames.h5").status == 0
    assert cli("receive", "cell.yaml", "frames.h5", "-j", 1, "-o", "out.h5").status == 0
    assert ofdmsim.load_results("out.h5")["bler_by_user"].tolist() == [[0, 0]]
