"""Clocks and gauges. A benchmark is a file whose `measure()` yields rows."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ofdmsim import load_scenario
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.scenario.point import batch_size


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    ber: float | None = None
    spread: tuple[float, float] | None = None  # the least and the most

    @property
    def shown(self) -> str:
        """To three digits, with the unit and the spread."""
        value, *ends = (f"{float(f'{v:.3g}'):,.12g}" for v in (self.value, *(self.spread or ())))
        unit = "" if self.unit == "x" else self.unit
        return f"{value} {unit}".strip() + f" ({' to '.join(ends)})" * bool(ends)


def median_row(what: str, values: Sequence[float], unit: str = "x", **target: float) -> Row:
    return Row(what, statistics.median(values), unit, spread=(min(values), max(values)), **target)


def ratios(above: Sequence[float], below: Sequence[float]) -> list[float]:
    return [a / b for a, b in zip(above, below, strict=True)]


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs, which leaves out compilation and cold caches."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


class Pipeline:
    """A scenario of one point and one receiver. Each call simulates its next batch."""

    def __init__(self, base: Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> None:
        self._point = load_scenario(base, changes).points[0]
        self._trials, self._errors, self._bits = range(batch_size(self._point)), 0.0, 0.0

    def __call__(self) -> float:
        """Symbols per CPU second, channel and metrics included."""
        point, trials, start = self._point, self._trials, time.process_time()
        (scores,) = simulate_batch(point, trials, point.names).values()
        seconds = time.process_time() - start
        self._trials = range(trials.stop, trials.stop + len(trials))
        if "bits" in scores:
            self._errors += scores["bit_errors"].values.sum()
            self._bits += scores["bits"].values.sum()
        return len(trials) * point.model.waveform.symbols / seconds

    @property
    def simulated(self) -> int:
        """Trials so far."""
        return self._trials.start

    @property
    def ber(self) -> float:
        return self._errors / self._bits if self._bits else float("nan")


def race(runners: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    """Each one's median speed."""
    return [statistics.median(own) for own in laps(runners, rounds)]


def laps(runners: Sequence[Callable[[], float]], rounds: int) -> list[Sequence[float]]:
    """Each one's speeds. They take turns, so a machine's slow spells hit all alike."""
    speeds = [[runner() for runner in runners] for _ in range(rounds + 1)]
    return list(zip(*speeds[1:], strict=True))  # one warms up


def throughput(
    base: Mapping[str, Any], changes: Mapping[str, Any] | None = None, batches: int = 2
) -> tuple[float, float]:
    """A pipeline's speed in its fastest batch, and its BER."""
    pipeline = Pipeline(base, changes)
    return max(pipeline() for _ in range(batches)), pipeline.ber


def peak_megabytes(base: Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> float:
    """The peak resident memory of a fresh process that runs the scenario with one job."""
    program = (
        "import json, re, sys, ofdmsim;"
        "ofdmsim.run(ofdmsim.load_scenario(*json.load(sys.stdin)), jobs=1);"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    given = json.dumps([base, changes])
    kibibytes = subprocess.check_output([sys.executable, "-c", program], input=given, text=True)
    return int(kibibytes) * 1024 / 1e6
