"""`soft_ekf` against Sionna: 2x2 QPSK on TDL-A at fdT 0.1, without CFO, in 14-symbol frames."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean

from benchmarks.measuring import Pipeline, Row, race

SCENARIO = {
    "ebn0_db": 20,
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 14, "pilot_spacing": 4},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 300, "fdT": 0.1},
}
RECEIVERS = ("LS, linear interpolation, LMMSE", "LMMSE estimation, ML")
BATCHES = (1, 2, 4, 8, 16)


def measure() -> Iterator[Row]:
    if not (python := os.environ.get("SIONNA_PYTHON")):
        print("Skipped: SIONNA_PYTHON is not set; `make bench` sets it.", file=sys.stderr)
        return
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    line = [python, str(Path(__file__).with_name("sionna_peer.py"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    frames: dict[str, list[float]] = {name: [] for name in RECEIVERS}
    with subprocess.Popen(line, env=os.environ | one_thread, **pipes) as peer:

        def ask(name: str, batch: int) -> float:
            print(json.dumps([name, batch]), file=peer.stdin)
            speed, ber = json.loads(peer.stdout.readline())
            frames[name] += [ber] * batch
            return speed

        best = []
        for name in RECEIVERS:
            trial = race([partial(ask, name, batch) for batch in BATCHES], rounds=2)
            best.append(BATCHES[trial.index(max(trial))])
        ours = Pipeline(SCENARIO)
        runners = [partial(ask, *pair) for pair in zip(RECEIVERS, best, strict=True)]
        *speeds, speed = race([*runners, ours], rounds=25)
    bers = [mean(frames[name]) for name in RECEIVERS]
    for name, batch, theirs, ber in zip(RECEIVERS, best, speeds, bers, strict=True):
        yield Row(f"Sionna: {name}, batch {batch}", theirs, "symbols/s", ber=ber)
    yield Row("soft_ekf", speed, "symbols/s", ber=ours.ber)
    yield Row("soft_ekf / Sionna's fastest", speed / max(speeds), at_least=10)
    yield Row("Sionna's best BER / soft_ekf's", min(bers) / ours.ber, at_least=20)
