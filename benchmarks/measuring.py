"""Clocks and gauges. A benchmark is a file whose `measure()` yields rows."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ofdmsim import load_scenario
from ofdmsim.pipeline import simulate_batch
from ofdmsim.scenario.sizing import batch_size


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    ber: float | None = None


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs, which leaves out compilation and cold caches."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def throughput(
    base: Mapping[str, Any], changes: Mapping[str, Any] | None = None, batches: int = 2
) -> tuple[float, float]:
    """Symbols per CPU second of the whole pipeline in its usual batches, and the BER.

    The scenario has one point and one receiver. The speed is that of the fastest batch.
    """
    point = load_scenario(base, changes).points[0]
    size, times, errors, bits = batch_size(point), [], 0.0, 0.0
    for batch in range(batches):
        start = time.process_time()
        (scores,) = simulate_batch(
            point, range(batch * size, (batch + 1) * size), point.names
        ).values()
        times.append(time.process_time() - start)
        if "bits" in scores:
            errors += scores["bit_errors"].values.sum()
            bits += scores["bits"].values.sum()
    return size * point.model.waveform.symbols / min(times), errors / bits if bits else float("nan")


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
