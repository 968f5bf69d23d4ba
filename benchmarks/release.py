"""An earlier commit of this package, as another process that simulates slots on request."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Seconds = Callable[[Mapping[str, Any], range], float]  # of CPU time, for a scenario's trials
_PROGRAM = """
import json, sys, time
from ofdmsim import load_scenario
from ofdmsim.pipeline import simulate_batch
from ofdmsim.threads import one_thread
with one_thread():
    for line in sys.stdin:
        scenario, first, stop = json.loads(line)
        points, start = load_scenario(scenario).points, time.process_time()
        for point in points:
            for trial in range(first, stop):
                simulate_batch(point, [trial], point.names)
        print(time.process_time() - start, flush=True)
"""


@contextmanager
def release(commit: str | None) -> Iterator[Seconds | None]:
    """The working tree if there is no `commit`, and None if git does not have it."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        if commit:
            command = ["git", "archive", commit, "ofdmsim"]
            archive = subprocess.run(command, cwd=root, capture_output=True, check=False)
            if archive.returncode:
                yield None
                return
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(root := Path(folder), filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", _PROGRAM], cwd=root, **pipes) as process:

            def seconds(scenario: Mapping[str, Any], trials: range) -> float:
                request = json.dumps([scenario, trials.start, trials.stop])
                print(request, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds
