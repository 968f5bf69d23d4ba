"""A real Dask scheduler and workers on 127.0.0.1, stopped by their process ids."""

import socket

import pytest

import ofdmsim
from ofdmsim.campaign import cluster as clustering
from tests.campaign.comparing import DEADLY, SLOW, TINY, assert_same, started_batches, wait_for
from tests.campaign.dask_cluster import in_background, running_cluster
from tests.setups import run, scenario


@pytest.fixture
def cluster(tmp_path):
    with running_cluster(tmp_path) as started:
        yield started


def test_a_run_waits_for_a_cluster_and_survives_a_worker(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("SLOW_LOG", str(log := tmp_path / "log"))
    monkeypatch.setenv("SLOW_SECONDS", "0.1")
    result = in_background(ofdmsim.run, scenario(SLOW), tmp_path / "a.h5", scheduler=cluster.file)
    first = cluster.add_worker("--no-nanny")
    wait_for(lambda: len(started_batches(log)) >= 2)
    first.terminate()
    late = cluster.add_worker("--no-nanny")
    results = result()
    assert set(started_batches(log)) == {str(first.pid), str(late.pid)}
    monkeypatch.delenv("SLOW_LOG")
    assert_same(results, run(SLOW))


def test_a_crash_of_the_last_worker_ends_the_run(cluster, monkeypatch):
    monkeypatch.setattr(clustering, "RETURN_SECONDS", 0.5)
    cluster.add_worker("--no-nanny")
    with pytest.raises(ofdmsim.ReceiverError, match="crashed while it ran ekf, bad, and none came"):
        ofdmsim.run(scenario(TINY, DEADLY), scheduler=cluster.address)


def test_a_worker_with_another_version_is_named(cluster, tmp_path):
    (tmp_path / "older.py").write_text("import ofdmsim; ofdmsim.__version__ = '0.0.1'")
    cluster.add_worker("--no-nanny", "--preload", tmp_path / "older.py")
    with pytest.raises(ofdmsim.InputError, match=r"worker tcp://127.0.0.1:\d+ has .* '0.0.1'"):
        ofdmsim.run(scenario(TINY), scheduler=cluster.address)


def test_an_unreachable_scheduler_is_named(tmp_path):
    with socket.socket() as closed:  # ours, bound but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ofdmsim.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            ofdmsim.run(scenario(TINY), tmp_path / "a.h5", scheduler=address)
    assert not (tmp_path / "a.h5").exists()


def test_a_cluster_screens_as_one_process_does(cluster):
    link = scenario(TINY, {"trials": {"screen": True, "precision": 0.5, "max": 4000}})
    cluster.add_worker("--no-nanny")
    results = ofdmsim.run(link, scheduler=cluster.address)
    assert_same(results, ofdmsim.run(link, jobs=1))
    assert results["screened"] > results["trials"]
