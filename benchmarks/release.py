"""An earlier commit of this package, as another process that does some work on request."""

import io
import json
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

Seconds = Callable[..., float]  # of CPU time, for a request
_FINDING = """
import importlib, pathlib

def internal(function):
    "A function of the package, in whichever module this commit keeps it."
    files = pathlib.Path("ofdmsim").rglob("*.py")
    (home,) = (file for file in files if f"\\ndef {function}(" in file.read_text("utf-8"))
    return getattr(importlib.import_module(".".join(home.with_suffix("").parts)), function)
"""
SIMULATING = """
from ofdmsim import load_scenario
simulate_batch = internal("simulate_batch")

def prepare(scenario, trials):
    points = load_scenario(scenario).points
    return lambda: [simulate_batch(p, [trial], p.names) for p in points for trial in trials]
"""
_SERVING = """
import json, sys, time
with internal("one_thread")():
    for line in sys.stdin:
        work, start = prepare(*json.loads(line)), time.process_time()
        work()
        print(time.process_time() - start, flush=True)
"""


@contextmanager
def release(commit: str | None, program: str = SIMULATING) -> Iterator[Seconds | None]:
    """The working tree if there is no `commit`, and None if git does not have it.

    `program` defines `prepare`, which turns a request into the work that is timed.
    """
    root = checkout = Path(__file__).parents[1]
    # It is kept, with its compiled kernels, for the next benchmark.
    if commit and not (root := checkout / "results" / "releases" / commit).exists():
        command = ["git", "archive", commit, "ofdmsim"]
        archive = subprocess.run(command, cwd=checkout, capture_output=True, check=False)
        if archive.returncode:
            yield None
            return
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(root, filter="data")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line = [sys.executable, "-c", _FINDING + program + _SERVING]
    with subprocess.Popen(line, cwd=root, **pipes) as process:

        def seconds(*request: object) -> float:
            print(json.dumps(request), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds
