"""Real processes, stopped by their id."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
import yaml

import ofdmsim
from tests.campaign.comparing import SLOW, assert_same, started_batches, wait_for
from tests.setups import ROOT, run, scenario

# The command line, with checkpoints so frequent that a kill is likely to land inside one.
HASTY = (
    "from ofdmsim.campaign import running; running.INTERVAL_SECONDS = 0.01;"
    "from ofdmsim.cli import main; main()"
)


def start(folder, program, jobs, seconds):
    (folder / "a.yaml").write_text(yaml.safe_dump(SLOW))
    (folder / "log").unlink(missing_ok=True)
    return subprocess.Popen(
        [
            sys.executable,
            *program,
            "run",
            folder / "a.yaml",
            "-o",
            folder / "a.h5",
            "-j",
            str(jobs),
        ],
        cwd=ROOT,
        env=os.environ | {"SLOW_LOG": str(folder / "log"), "SLOW_SECONDS": str(seconds)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_an_interrupted_run_saves_and_goes_on_later(tmp_path, number, jobs):
    with start(tmp_path, ["-m", "ofdmsim"], jobs, 0.3) as process:
        wait_for(lambda: len(started_batches(tmp_path / "log")) >= 9)
        os.killpg(process.pid, number)  # as a terminal or a batch system does
        errors = process.stderr.read()
    assert process.returncode == 130 and "run again" in errors and "Traceback" not in errors
    assert 8 <= ofdmsim.load_results(tmp_path / "a.h5")["trials"].sum() < 96
    assert_same(ofdmsim.run(scenario(SLOW), tmp_path / "a.h5", jobs=1), run(SLOW))


@pytest.mark.parametrize("seconds", [0, 0.3])
def test_an_interrupt_while_workers_start_gives_one_line(tmp_path, seconds):
    def has_workers():
        with suppress(psutil.Error):
            children = psutil.Process(process.pid).children()
            return any("--process-name" in child.cmdline() for child in children)

    with start(tmp_path, ["-m", "ofdmsim"], 2, 0.3) as process:
        wait_for(has_workers, pause=0.002)
        time.sleep(seconds)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.stderr.read().splitlines()
    assert [line[:12] for line in errors if line and "trial" not in line] == ["Interrupted."]
    assert process.returncode == 130 and not list(tmp_path.glob(".a.h5*"))


@pytest.mark.parametrize("kills", [3, pytest.param(10, marks=pytest.mark.verify)])
def test_kills_lose_no_checkpoint_and_count_nothing_twice(tmp_path, kills):
    moments, saved = random.Random(0), [0]
    for kill in range(kills):
        with start(tmp_path, ["-c", HASTY], 1 if kill else 2, 0.2) as process:
            wait_for(lambda: len(started_batches(tmp_path / "log")) >= 2)
            if kill == kills - 1:  # however slow the machine, one kill meets a checkpoint
                wait_for((tmp_path / "a.h5").exists)
            time.sleep(moments.uniform(0, 0.25))
            process.kill()
            process.stderr.read()  # it ends only when the orphaned workers have gone too
        assert process.returncode == -signal.SIGKILL
        if (tmp_path / "a.h5").exists():
            saved.append(ofdmsim.load_results(tmp_path / "a.h5")["trials"].sum())
    assert saved == sorted(saved) and saved[-1] > 0
    started = ofdmsim.load_scenario(SLOW)  # with the seed of the killed runs
    assert_same(ofdmsim.run(started, tmp_path / "a.h5", jobs=1), ofdmsim.run(started, jobs=1))
    assert not list(tmp_path.glob(".*.tmp"))
