"""What spreading, saving and enlarging a campaign cost. These are wall-clock times."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import ofdmsim
from benchmarks.measuring import Row, peak_megabytes
from ofdmsim.campaign.checkpoints import Checkpoints
from tests.setups import PAPER, scenario

SCENARIO = PAPER | {"frame": {"symbols": 50, "training_symbols": 2}, "receivers": {"soft": {}}}


def seconds(changes: dict[str, Any], jobs: int = 1, output: Path | None = None) -> float:
    start = time.perf_counter()
    ofdmsim.run(scenario(SCENARIO, changes), output, jobs=jobs)
    return time.perf_counter() - start


def checkpoint_share(changes: dict[str, Any]) -> tuple[float, float]:
    """A run's time, and the share of it that passed while its file was being saved."""
    saving, save = [], Checkpoints.save

    def timed(self: Checkpoints) -> ofdmsim.Results:
        start = time.perf_counter()
        results = save(self)
        saving.append(time.perf_counter() - start)
        return results

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Checkpoints, "save", timed):
        whole = seconds(changes, output=Path(folder) / "a.h5")
    return whole, sum(saving) / whole


def measure() -> Iterator[Row]:
    for jobs in (1, 2):  # start the workers and load the compiled code
        seconds({"trials": 64}, jobs)
    work = {"trials": 128, "sweep.seed": "1:6"}
    alone, share = checkpoint_share(work)
    yield Row("two workers / one", alone / seconds(work, jobs=2), at_least=1.8)
    yield Row("checkpoints, share of the run", 100 * share, "%", at_most=3)

    small = {"trials": 16, "sweep.seed": "1:2"}
    base = sum(seconds(small) for _ in range(4)) / 4
    memory = peak_megabytes(SCENARIO, small)
    for what, larger in {"trials": {"trials": 160}, "points": {"sweep.seed": "1:20"}}.items():
        yield Row(f"ten times the {what}, time", seconds(small | larger) / base, at_most=11)
        growth = peak_megabytes(SCENARIO, small | larger) / memory
        yield Row(f"ten times the {what}, memory", growth, at_most=1.1)
