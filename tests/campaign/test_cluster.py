"""A real Dask scheduler and workers on 127.0.0.1, stopped by their process ids."""

import json
import os
import socket
import subprocess
import sys
import threading

import pytest
from distributed import Client

import ofdmsim
from tests.campaign.comparing import SLOW, TINY, assert_same, started_batches, wait_for
from tests.setups import ROOT, run, scenario


@pytest.fixture
def cluster(tmp_path):
    """Yields the address, and a function that starts workers."""
    processes, file = [], tmp_path / "scheduler.json"
    environment = os.environ | {"SLOW_LOG": str(tmp_path / "log"), "SLOW_SECONDS": "0.1"}

    def dask(*arguments):
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        line = [sys.executable, "-m", "dask", *map(str, arguments), *local]
        processes.append(
            subprocess.Popen(line, cwd=ROOT, env=environment, stderr=subprocess.DEVNULL)
        )
        return processes[-1]

    def add_workers(count, *options):
        single = ("--nthreads", 1, "--no-nanny", "--local-directory", tmp_path)
        workers = [dask("worker", address, *single, *options) for _ in range(count)]
        with Client(address) as client:
            client.wait_for_workers(count, timeout=120)
        return workers

    try:
        dask("scheduler", "--port", 0, "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        yield address, add_workers
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(cluster, tmp_path):
    address, add_workers = cluster
    victim, _ = add_workers(2)
    adaptive = {"trials": {"min": 4, "max": 90, "precision": 0.2}, "ebn0_db": [0, 10]}
    assert_same(ofdmsim.run(scenario(TINY, adaptive), scheduler=address), run(TINY, adaptive))

    def kill_midway():
        wait_for(lambda: started_batches(tmp_path / "log").count(str(victim.pid)) >= 2)
        victim.kill()

    killer = threading.Thread(target=kill_midway)
    killer.start()
    results = ofdmsim.run(scenario(SLOW), tmp_path / "a.h5", scheduler=address)
    killer.join()
    assert victim.wait() == -9 and len(started_batches(tmp_path / "log")) > 24
    assert_same(results, run(SLOW))


def test_a_worker_with_another_version_is_named(cluster, tmp_path):
    address, add_workers = cluster
    (tmp_path / "older.py").write_text("import ofdmsim; ofdmsim.__version__ = '0.0.1'")
    add_workers(1, "--preload", tmp_path / "older.py")
    with pytest.raises(ofdmsim.InputError, match=r"worker tcp://127.0.0.1:\d+ has .* '0.0.1'"):
        ofdmsim.run(scenario(TINY), scheduler=address)


def test_an_unreachable_scheduler_is_named(tmp_path):
    with socket.socket() as closed:  # ours, bound but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ofdmsim.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            ofdmsim.run(scenario(TINY), tmp_path / "a.h5", scheduler=address)
    assert not (tmp_path / "a.h5").exists()
