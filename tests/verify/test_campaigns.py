"""However a coded campaign with HARQ is spread or cut short, its counts are the same."""

import os
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ofdmsim
from ofdmsim.results.result_file import merge_results
from tests.campaign.comparing import DEADLY, SLOW, TINY, assert_same, started_batches, wait_for
from tests.campaign.dask_cluster import in_background, running_cluster
from tests.campaign.test_stopping_processes import HASTY
from tests.setups import ROOT, run, scenario

pytestmark = pytest.mark.verify

HARQ = {
    "trials": {"min": 16, "max": 64, "precision": 0.25},
    "nr": {"prbs": 2, "layers": 2, "mcs": 12, "transmissions": 4},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 100, "fdT": 0.02},
    "receivers": {
        "turbo": {},
        "ls": {"estimator": "tests.campaign.slow_parts:SlowLs", "detector": "lmmse"},
    },
    "sweep": {"snr_db": [-2, 9, 14]},
}


@cache
def plain():
    results = run(HARQ)
    assert 0 < results["residual_bler"].sum() < results["bler"].sum()
    assert {"precision", "max"} == set(results["stop_reason"].flat)
    print(f"{results['blocks'].sum()} blocks, {results['transmissions'].sum()} transmissions")
    return results


@pytest.fixture
def log(tmp_path, monkeypatch):
    plain()
    monkeypatch.setenv("SLOW_LOG", str(tmp_path / "log"))
    monkeypatch.setenv("SLOW_SECONDS", str(tmp_path / "pace"))
    (tmp_path / "pace").write_text("0.3")
    return tmp_path / "log"


def test_jobs_shards_and_extension_change_no_count(tmp_path):
    assert_same(run(HARQ, jobs=2), plain())
    shards = [tmp_path / f"{index}.h5" for index in range(3)]
    for index, path in enumerate(shards):
        ofdmsim.run(scenario(HARQ), path, jobs=1, shard=(index, 3))
    assert_same(merge_results(shards)[0], plain())
    ofdmsim.run(scenario(HARQ, {"trials": 7, "snr_db": [9]}), tmp_path / "a.h5", jobs=1)
    assert_same(ofdmsim.run(scenario(HARQ), tmp_path / "a.h5", jobs=1), plain())


def test_kills_change_no_count(tmp_path, log):
    (tmp_path / "a.yaml").write_text(scenario(HARQ).to_yaml())
    line = [sys.executable, "-c", HASTY, "run", tmp_path / "a.yaml", "-o", tmp_path / "a.h5"]
    (tmp_path / "pace").write_text("0.02")
    saved = [0]

    def count():
        path = tmp_path / "a.h5"
        return ofdmsim.load_results(path)["trials"].sum() if path.exists() else 0

    for jobs in "21":
        with subprocess.Popen([*line, "-j", jobs], cwd=ROOT, stderr=subprocess.PIPE) as process:
            wait_for(lambda: count() > saved[-1], pause=0.2)
            process.kill()
            process.stderr.read()
        saved.append(count())
    print("saved after each kill:", *saved[1:])
    assert saved[-1] < plain()["trials"].sum()
    (tmp_path / "pace").write_text("0")
    assert_same(ofdmsim.run(scenario(HARQ), tmp_path / "a.h5", jobs=1), plain())


def test_a_cluster_that_grows_from_nothing_and_shrinks_changes_no_count(tmp_path, log):
    with running_cluster(tmp_path) as cluster, Client(cluster.address) as watcher:
        result = in_background(ofdmsim.run, scenario(HARQ), scheduler=cluster.file)
        wait_for(lambda: watcher.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        workers = [cluster.add_worker("--no-nanny") for _ in range(3)]
        wait_for(lambda: len(set(started_batches(log))) == 3)
        workers[0].kill()
        workers[1].terminate()
        (tmp_path / "pace").write_text("0")
        assert_same(result(), plain())
    assert str(os.getpid()) not in started_batches(log)


@pytest.mark.parametrize("points", [16, 200], ids=["all submitted", "more to come"])
def test_late_workers_get_work(tmp_path, monkeypatch, points):
    monkeypatch.setenv("SLOW_LOG", str(log := tmp_path / "log"))
    monkeypatch.setenv("SLOW_SECONDS", "3")
    study = scenario(SLOW, {"sweep.ebn0_db": np.linspace(0, 20, points).tolist()})
    with running_cluster(tmp_path) as cluster, Client(cluster.address) as watcher:
        result = in_background(ofdmsim.run, study, scheduler=cluster.file)
        for count in (1, 2, 3):
            pid = str(cluster.add_worker("--no-nanny").pid)
            watcher.wait_for_workers(count, timeout=120)
            joined = time.monotonic()
            wait_for(lambda pid=pid: pid in started_batches(log))
            print(
                f"worker {count} was in a receiver {time.monotonic() - joined:.1f} s after joining"
            )
        cluster.processes[0].kill()
        with pytest.raises(OSError, match="lost the Dask scheduler"):
            result()


def test_an_adaptive_cluster_starts_from_no_workers():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **local) as cluster:
        cluster.adapt(minimum=0, maximum=1)
        result = in_background(ofdmsim.run, scenario(TINY), scheduler=cluster.scheduler_address)
        assert_same(result(), run(TINY))


@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_a_deadly_receiver_is_named_and_the_other_is_finished(tmp_path, where):
    with running_cluster(tmp_path) as cluster, Client(cluster.address) as watcher:
        options = {"jobs": 2}
        if where == "cluster":
            options = {"scheduler": cluster.address}
            for _ in range(3):
                cluster.add_worker()
            watcher.wait_for_workers(3, timeout=120)
        start = time.monotonic()
        with pytest.raises(ofdmsim.ReceiverError, match=r"^receiver 'bad' .* killed its worker"):
            in_background(ofdmsim.run, scenario(TINY, DEADLY), tmp_path / "a.h5", **options)()
        print(f"on {where}, the run ended after {time.monotonic() - start:.0f} s")
    alone = run(TINY, {key: DEADLY[key] for key in ("trials", "sweep.ebn0_db")})
    saved = ofdmsim.load_results(tmp_path / "a.h5")
    np.testing.assert_array_equal(saved["bit_errors"][:, 0], alone["bit_errors"][:, 0])
