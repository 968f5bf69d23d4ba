"""How time and memory grow with the subcarriers, the frame and the trials; and start-up."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from statistics import harmonic_mean

from benchmarks.measuring import Pipeline, Row, peak_megabytes, race
from tests.setups import PAPER, ROOT

SCENARIO = PAPER | {"frame": {"symbols": 200, "training_symbols": 2}, "receivers": {"soft": {}}}


def starts_per_second(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, cwd=ROOT)
    return 1 / (time.perf_counter() - start)


def measure() -> Iterator[Row]:
    short = {"frame.symbols": 64}
    ofdm = {"subcarriers": 1024, "cyclic_prefix": 128, "sample_rate_hz": 16e6}
    wide = Pipeline(SCENARIO, short | {"ofdm": ofdm})
    narrow_speed, wide_speed = race([Pipeline(SCENARIO, short), wide], rounds=5)
    ratio = narrow_speed / wide_speed
    yield Row("soft_ekf, cost at N 1024 / at 128", ratio, at_most=12, ber=wide.ber)

    long, usual = {"frame.symbols": 2000}, Pipeline(SCENARIO)
    runners = [lambda: harmonic_mean([usual() for _ in range(5)]), Pipeline(SCENARIO, long)]
    usual_speed, long_speed = race(runners, rounds=3)
    yield Row(
        "soft_ekf, time for 2000 symbols / for 200", 10 * usual_speed / long_speed, at_most=11
    )
    yield Row("soft_ekf, memory at 2000 symbols", peak_megabytes(SCENARIO, long), "MB", at_most=500)
    paper = {"frame.symbols": 64, "receivers.soft.estimator": "bem_ekf"}
    few, many = (peak_megabytes(SCENARIO, paper | {"trials": trials}) for trials in (8, 80))
    yield Row("bem_ekf, memory at 80 trials", many, "MB", at_most=500)
    yield Row("bem_ekf, memory at 80 trials / at 8", many / few, at_most=1.1)

    commands = ["--help", "check configs/ekf_mimo.yaml", "check configs/high_speed_train.yaml"]
    lines = [
        ("-c", "import numpy, scipy.linalg"),
        *(("-m", "ofdmsim", *c.split()) for c in commands),
    ]
    imports, *starts = race([partial(starts_per_second, *line) for line in lines], rounds=9)
    for command, rate in zip(commands, starts, strict=True):
        yield Row(f"{command} / importing numpy, scipy.linalg", imports / rate, at_most=2)
