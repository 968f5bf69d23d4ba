"""The whole pipeline on the 2x2 scenario, against the dense transcription of the papers."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Pipeline, Row, cpu_seconds, race
from tests.methods.dense.ekf import DenseEkf
from tests.setups import PAPER, frames, point

SCENARIO = PAPER | {"frame": {"symbols": 100, "training_symbols": 2, "warmup_symbols": 10}}

# Complex multiply-adds for one symbol, counting only the large products and factorisations, and
# one round of each: 24 states an antenna in soft_ekf, 73 in all in bem_ekf, and 192 data columns.
_CHANNEL = 4 * 9 * 128 * (6 + 2)
_SOFT = _CHANNEL + 3 * 24**3 + 128 * 24**2 / 2 + 14 * 24 * 128 + 2 * 4 * 12 * 128
_PAPER = _CHANNEL + 2 * 128 * 37**2 + 13 * 73**3 / 3 + 2 * (192**3 / 6 + 192 * 128 * 27)
TARGETS = {"bem_ekf": (10, _PAPER), "soft_ekf": (60, _SOFT)}


class Dense:
    """With the options of `bem_ekf`. Its time leaves out the channel and the metrics."""

    def __init__(self) -> None:
        self._point, self._trial, self._errors = point(SCENARIO), 0, []

    def __call__(self) -> float:
        model, self._trial = self._point.model, self._trial + 1
        seen, truth = frames(self._point, self._trial)
        ekf, start = DenseEkf(model), time.process_time()
        decisions = ekf.run(seen.received[-1], seen.symbols[-1], seen.data[-1])[2]
        seconds = time.process_time() - start
        wrong = np.bitwise_count(model.waveform.constellation.labels(decisions) ^ truth.labels[-1])
        self._errors.append(wrong[10:][seen.data[-1, 10:]].mean() / 2)
        return len(decisions) / seconds

    @property
    def ber(self) -> float:
        return float(np.mean(self._errors))


def multiply_rate() -> float:
    """Complex multiply-adds per second in a large matrix product: this machine's ceiling."""
    matrix = np.ones((768, 768), complex)
    return 768**3 / cpu_seconds(lambda: matrix @ matrix, 1)


def measure() -> Iterator[Row]:
    runners = {"dense transcription": Dense()}
    for name in ("bem_ekf", "soft_ekf", "lmmse", "ls", "perfect"):
        section = {"estimator": name} | ({"detector": "qr"} if name == "perfect" else {})
        runners[name] = Pipeline(SCENARIO, {"receivers": {"it": section}})
    ceiling, *measured = race([multiply_rate, *runners.values()], rounds=6)
    speeds = dict(zip(runners, measured, strict=True))
    for name, runner in runners.items():
        yield Row(name, speeds[name], "symbols/s", ber=runner.ber)
    for name, (target, _) in TARGETS.items():
        yield Row(f"{name} / dense", speeds[name] / speeds["dense transcription"], at_least=target)
    yield Row("complex matrix multiply", 8 * ceiling / 1e9, "GFLOP/s")
    for name, (_, operations) in TARGETS.items():
        yield Row(f"{name}, share of that rate", 100 * speeds[name] * operations / ceiling, "%")
