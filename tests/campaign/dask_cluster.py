"""A real Dask scheduler and workers on 127.0.0.1, stopped by their process ids."""

import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from tests.campaign.comparing import wait_for
from tests.setups import ROOT

LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder):
        self.folder, self.file, self.processes = folder, folder / "scheduler.json", []

    def start(self, *arguments):
        line = [sys.executable, "-m", "dask", *map(str, arguments), *LOCAL]
        quiet = {"stderr": subprocess.DEVNULL, "start_new_session": True}
        self.processes.append(subprocess.Popen(line, cwd=ROOT, **quiet))
        return self.processes[-1]

    @property
    def address(self):
        wait_for(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))
        return json.loads(self.file.read_text())["address"]

    def add_worker(self, *options):
        single = ("--nthreads", 1, "--local-directory", self.folder)
        return self.start("worker", self.address, *single, *options)


@contextmanager
def running_cluster(folder):
    cluster = Cluster(folder)
    try:
        cluster.start("scheduler", "--port", 0, "--scheduler-file", cluster.file)
        assert cluster.address
        yield cluster
    finally:
        for process in cluster.processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # a nanny's worker too
            process.wait()


def in_background(function, *arguments, **options):
    """Returns a function that waits for the result. A hang fails the test, and ends with it."""
    future = Future()

    def work():
        try:
            future.set_result(function(*arguments, **options))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return lambda: future.result(timeout=300)
