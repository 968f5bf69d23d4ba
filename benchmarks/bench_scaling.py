"""How time and memory grow with the subcarriers, the frame and the trials; and start-up."""

import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.measuring import Row, peak_megabytes, throughput
from tests.setups import PAPER, ROOT

SCENARIO = PAPER | {"frame": {"symbols": 200, "training_symbols": 2}, "receivers": {"soft": {}}}


def start_seconds(*arguments: str) -> float:
    times = []
    for _ in range(7):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, cwd=ROOT)
        times.append(time.perf_counter() - start)
    return min(times)


def measure() -> Iterator[Row]:
    short = {"frame.symbols": 40}
    wide = {"ofdm": {"subcarriers": 1024, "cyclic_prefix": 128, "sample_rate_hz": 16e6}}
    (narrow_speed, _), (wide_speed, ber) = (throughput(SCENARIO, short | n, 3) for n in ({}, wide))
    yield Row("soft_ekf, cost at N 1024 / at 128", narrow_speed / wide_speed, at_most=12, ber=ber)

    long = {"frame.symbols": 2000}
    ratio = 10 * throughput(SCENARIO, batches=3)[0] / throughput(SCENARIO, long)[0]
    yield Row("soft_ekf, time for 2000 symbols / for 200", ratio, at_most=11)
    yield Row("soft_ekf, memory at 2000 symbols", peak_megabytes(SCENARIO, long), "MB", at_most=500)
    paper = {"frame.symbols": 50, "receivers.soft.estimator": "bem_ekf"}
    few, many = (peak_megabytes(SCENARIO, paper | {"trials": trials}) for trials in (8, 80))
    yield Row("bem_ekf, memory at 80 trials", many, "MB", at_most=500)
    yield Row("bem_ekf, memory at 80 trials / at 8", many / few, at_most=1.1)

    imports = start_seconds("-c", "import numpy, scipy.linalg")
    for command in (["--help"], ["check", "configs/ekf_mimo.yaml"]):
        ratio = start_seconds("-m", "ofdmsim", *command) / imports
        yield Row(f"ofdmsim {command[0]} / importing numpy and scipy.linalg", ratio, at_most=2)
