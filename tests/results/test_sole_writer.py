"""One writer for each result file, without the file system's locks."""

import errno
import fcntl
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from ofdmsim import InputError
from ofdmsim.results import outputs
from ofdmsim.results.outputs import sole_writer
from tests.setups import ROOT

HOLDER = """
import pathlib, sys
from ofdmsim.results import outputs
outputs.RENEW_SECONDS, outputs.SILENCE_SECONDS = 0.05, float(sys.argv[2])
with outputs.sole_writer(pathlib.Path(sys.argv[1])) as confirm:
    print("holding", flush=True)
    input()
    confirm()
"""


@pytest.fixture(autouse=True)
def brisk_and_without_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "no locks here")

    monkeypatch.setattr(outputs, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(fcntl, "flock", flock)


@contextmanager
def another_run(path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    line = [sys.executable, "-c", HOLDER, path, str(outputs.SILENCE_SECONDS)]
    with subprocess.Popen(line, cwd=ROOT, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "holding\n"
            yield process
        finally:
            process.kill()


def test_a_living_run_turns_another_away_at_once_even_through_a_link(tmp_path):
    (tmp_path / "link.h5").symlink_to("a.h5")
    with another_run(tmp_path / "a.h5") as process:
        start = time.monotonic()
        with pytest.raises(InputError, match="another run is"), sole_writer(tmp_path / "link.h5"):
            pass
        assert time.monotonic() - start < outputs.SILENCE_SECONDS / 2
        assert process.communicate("\n")[1] == ""
    assert not list(tmp_path.glob(".*"))


def test_a_run_killed_on_this_machine_is_replaced_at_once(tmp_path):
    with another_run(tmp_path / "a.h5"):
        pass
    start = time.monotonic()
    with sole_writer(tmp_path / "a.h5"):
        assert time.monotonic() - start < outputs.SILENCE_SECONDS / 2


def test_a_silent_run_is_replaced_and_may_not_write_again(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "SILENCE_SECONDS", 0.5)
    with another_run(tmp_path / "a.h5") as process:
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        with sole_writer(tmp_path / "a.h5") as confirm:
            process.send_signal(signal.SIGCONT)
            assert "another run took it over" in process.communicate("\n")[1]
            confirm()
            assert (tmp_path / ".a.h5.lease").exists()


def test_the_lease_of_a_killed_run_of_an_earlier_release_is_taken_over(tmp_path):
    (tmp_path / ".a.h5.lease").write_text('{"host": "node", "pid": 1, "locked": true}\n')
    with sole_writer(tmp_path / "a.h5") as confirm:
        confirm()
