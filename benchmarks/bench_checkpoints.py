"""Checkpoints of a long coded run, fed with made-up trials. Each size gets a fresh process."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row
from ofdmsim import load_scenario
from ofdmsim.campaign.batches import Outcome
from ofdmsim.campaign.running import Checkpoints
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.receiver.records import Trace
from ofdmsim.results.metrics import Scores
from ofdmsim.results.provenance import Manifest
from ofdmsim.results.result_file import result_bytes
from ofdmsim.results.trials import TrialTable

SCENARIO = {
    "nr": {"prbs": 2, "mcs": 10},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 100, "fdT": 0.02},
    "receivers": {"lmmse": {"detector": "lmmse"}},
    "sweep": {"snr_db": "1:5"},
}
BATCH = 64


def peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def copied(scores: Scores) -> Scores:
    return {name: Trace(score.values.copy(), score.axes) for name, score in scores.items()}


def fill_and_save(rows: int, path: Path) -> dict[str, float]:
    trials = rows // 5 // BATCH * BATCH
    scenario = load_scenario(SCENARIO, {"trials": trials})
    layout = Manifest.of(scenario)
    (scores,) = simulate_batch(scenario.points[0], range(BATCH), layout.receivers).values()
    idle, checkpoints = peak_bytes(), Checkpoints(layout, path, False, lambda: None)
    for cell in layout.cells():
        for start in range(0, trials, BATCH):
            rows = TrialTable.of(range(start, start + BATCH), copied(scores))
            checkpoints.add(Outcome({cell.key: rows}))
    start, cpu = time.perf_counter(), time.process_time()
    checkpoints.save()
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    share = seconds / (seconds + checkpoints.interval())
    del checkpoints
    Checkpoints(layout, path, False, lambda: None).save()  # as a resumed run does
    size = path.stat().st_size
    ratios = {"memory": (peak_bytes() - idle) / size, "estimate": result_bytes(scenario) / size}
    return {"cpu": cpu, "share": share, "size": size} | ratios


def measure() -> Iterator[Row]:
    for rows in (10**6, 10**7):
        line = [sys.executable, "-m", __name__, str(rows)]
        found, what = json.loads(subprocess.check_output(line)), f"{rows // 10**6} million rows"
        yield Row(f"{what}, file", found["size"] / 1e6, "MB")
        yield Row(f"{what}, one checkpoint", found["cpu"], "CPU s")
        yield Row(f"{what}, checkpoints' share of the run", 100 * found["share"], "%", at_most=3)
        yield Row(f"{what}, memory / file", found["memory"], at_most=1.5)
        yield Row(f"{what}, estimate / file", found["estimate"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(fill_and_save(int(sys.argv[1]), Path(folder, "a.h5"))))
