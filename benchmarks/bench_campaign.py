"""What spreading, saving and enlarging a campaign cost. These are wall-clock times."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import ofdmsim
from benchmarks.measuring import Row, peak_megabytes, race
from ofdmsim.campaign.running import Checkpoints
from tests.setups import PAPER, scenario

SCENARIO = PAPER | {"frame": {"symbols": 50, "training_symbols": 2}, "receivers": {"soft": {}}}


def seconds(changes: dict[str, Any], jobs: int = 1, output: Path | None = None) -> float:
    start = time.perf_counter()
    ofdmsim.run(scenario(SCENARIO, changes), output, jobs=jobs)
    return time.perf_counter() - start


def checkpoint_share(changes: dict[str, Any]) -> float:
    """The share of a run's time that passed while its file was being saved."""
    saving, save = [], Checkpoints.save

    def timed(self: Checkpoints) -> ofdmsim.Results:
        start = time.perf_counter()
        results = save(self)
        saving.append(time.perf_counter() - start)
        return results

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Checkpoints, "save", timed):
        whole = seconds(changes, output=Path(folder) / "a.h5")
    return sum(saving) / whole


def measure() -> Iterator[Row]:
    work = {"trials": 64, "sweep.seed": "1:3"}
    one, two = race([lambda jobs=jobs: 1 / seconds(work, jobs) for jobs in (1, 2)], rounds=3)
    yield Row("two workers / one", two / one, at_least=1.8)
    share = checkpoint_share(work | {"trials": 256})
    yield Row("checkpoints, share of the run", 100 * share, "%", at_most=3)

    small = {"trials": 8, "sweep.seed": "1:2"}
    larger = {"trials": small | {"trials": 80}, "points": small | {"sweep.seed": "1:20"}}
    runners = [lambda: 10 / sum(seconds(small) for _ in range(10))]
    runners += [lambda changes=changes: 1 / seconds(changes) for changes in larger.values()]
    base, *rates = race(runners, rounds=3)
    memory = peak_megabytes(SCENARIO, small)
    for (what, changes), rate in zip(larger.items(), rates, strict=True):
        yield Row(f"ten times the {what}, time", base / rate, at_most=11)
        growth = peak_megabytes(SCENARIO, changes) / memory
        yield Row(f"ten times the {what}, memory", growth, at_most=1.1)
