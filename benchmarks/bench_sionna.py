"""`soft_ekf` against Sionna: 2x2 QPSK on TDL-A at fdT 0.1, without CFO, in 14-symbol frames."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, throughput

SCENARIO = {
    "ebn0_db": 20,
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 14, "pilot_spacing": 4},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 300, "fdT": 0.1},
}


def measure() -> Iterator[Row]:
    if not (python := os.environ.get("SIONNA_PYTHON")):
        print("Skipped: SIONNA_PYTHON is not set; `make bench` sets it.", file=sys.stderr)
        return
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    line = [python, str(Path(__file__).with_name("sionna_peer.py"))]
    peer = json.loads(subprocess.check_output(line, env=os.environ | one_thread).splitlines()[-1])
    for name, (speed, ber) in peer.items():
        yield Row(f"Sionna: {name}", speed, "symbols/s", ber=ber)
    speed, ber = throughput(SCENARIO, batches=12)
    speeds, bers = zip(*peer.values(), strict=True)
    yield Row("soft_ekf", speed, "symbols/s", ber=ber)
    yield Row("soft_ekf / Sionna's fastest", speed / max(speeds), at_least=10)
    yield Row("Sionna's best BER / soft_ekf's", min(bers) / ber, at_least=20)
