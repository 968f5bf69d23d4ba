"""The Slurm examples of docs/campaigns.md, taken from that page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import ofdmsim
from tests.campaign.comparing import SLOW, assert_same, wait_for
from tests.setups import ROOT
from tests.slurm.one_node import listening, running_slurm, slurm

pytestmark = pytest.mark.slurm

STUDY = SLOW | {"trials": 16}
BLOCKS = re.findall(r"^```\w+\n(.*?)^```", (ROOT / "docs/campaigns.md").read_text(), re.M | re.S)


def example(word):
    (block,) = (block for block in BLOCKS if word in block)
    return block


@pytest.fixture
def until(tmp_path, monkeypatch):
    """Waits for a condition, and meanwhile checks that nothing listens beyond this machine."""
    monkeypatch.chdir(tmp_path)
    Path("study.yaml").write_text(yaml.safe_dump(STUDY))
    Path("ofdmsim").write_text(f'#!/bin/sh\nexec "{sys.executable}" -P -m ofdmsim "$@"\n')
    Path("ofdmsim").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}:{os.environ.get('PYTHONPATH', '')}".rstrip(":"))
    with running_slurm(monkeypatch) as configuration:

        def wait(condition):
            def checked():
                assert listening(configuration) == {"127.0.0.1"}
                return condition()

            wait_for(checked, seconds=400, pause=0.5)

        yield wait


def saved(shard):
    path = Path(f"results/study.shard-{shard}-of-8.h5")
    return int(ofdmsim.load_results(path)["trials"].sum()) if path.exists() else 0


def assert_as_a_plain_run():
    assert_same(ofdmsim.load_results("results/study.h5"), ofdmsim.run("study.yaml", jobs=1))


def test_the_job_array_outlives_a_time_limit_and_a_cancelled_task(until):
    Path("array.sh").write_text(example("#SBATCH"))
    Path("pace").write_text("30")  # seconds a batch, read anew for each
    job = slurm("sbatch", "--parsable", "--export=ALL,SLOW_LOG=log,SLOW_SECONDS=pace", "array.sh")

    def field(task, name):
        return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", f"{job}_{task}"))[1]

    until(lambda: saved(0))
    assert slurm("squeue", "--steps", "--noheader", "--format=%i").count(f"{job}_0.0") == 1
    assert "CPUs=4" in slurm("scontrol", "show", "step", f"{field(0, 'JobId')}.0")
    slurm("scontrol", "update", f"JobId={job}_0", "TimeLimit=3")
    until(lambda: field(0, "Restarts") == "1")
    assert 0 < saved(0) < 48
    Path("pace").write_text("5")

    until(lambda: saved(1))
    slurm("scancel", f"{job}_1")
    until(lambda: field(1, "JobState") == "CANCELLED")
    assert 0 < saved(1) < 48
    print(f"Saved of 48 trials: {saved(0)} at the time limit, {saved(1)} when cancelled.")
    Path("pace").write_text("0")
    slurm("scontrol", "requeue", f"{job}_1")
    until(lambda: not slurm("squeue", "--noheader"))

    merged = subprocess.run(
        ["bash", "-c", example("ofdmsim merge")], capture_output=True, text=True
    )
    assert merged.returncode == 0 and "Warning" not in merged.stderr
    assert_as_a_plain_run()


def test_dask_jobqueue_grows_from_nothing(until):
    program = example("SLURMCluster").replace('"ib0"', '"lo"')
    with subprocess.Popen([sys.executable, "-P", "-c", program]) as process:
        try:
            until(lambda: process.poll() is not None)
        finally:
            process.kill()
    assert process.returncode == 0 and list(Path().glob("slurm-*.out"))
    assert_as_a_plain_run()
