"""The whole pipeline on the 2x2 scenario, against the dense transcription of the papers."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Row, cpu_seconds, throughput
from tests.dense.ekf import DenseEkf
from tests.setups import PAPER, frames, point

SCENARIO = PAPER | {"frame": {"symbols": 100, "training_symbols": 2, "warmup_symbols": 10}}

# Complex multiply-adds for one symbol, counting only the large products and factorisations: 36
# coefficients an antenna, 73 joint states, 192 data columns, 128 samples.
_CHANNEL = 4 * 10 * 128 * (6 + 2)
_SOFT = _CHANNEL + 2 * 36**3 + 128 * 36**2 + 7 * 36**3 / 3 + 96 * 6 * 128
_PAPER = _CHANNEL + 2 * 128 * 37**2 + 13 * 73**3 / 3 + 2 * (192**3 / 6 + 192 * 128 * 27)
RECEIVERS = {
    "bem_ekf + qr": ({"estimator": "bem_ekf"}, 10, _PAPER),
    "soft_ekf": ({"estimator": "soft_ekf"}, 60, _SOFT),
}


def dense_throughput() -> tuple[float, float]:
    """Its time leaves out the channel and the metrics, and it linearises only once a symbol."""
    setup = point(SCENARIO, {"frame.symbols": 50})
    observation, truth = frames(setup, 1)
    inputs = observation.received[0], observation.symbols[0], observation.data[0]
    outputs = []
    seconds = cpu_seconds(lambda: outputs.append(DenseEkf(setup.model).run(*inputs, 1, 1)), 2)
    wrong = setup.model.waveform.constellation.labels(outputs[0][2]) ^ truth.labels[0]
    errors = wrong[10:][observation.data[0, 10:]]
    return 50 / seconds, sum(int(error).bit_count() for error in errors) / (2 * len(errors))


def multiply_rate() -> float:
    """Complex multiply-adds per second in a large matrix product: this machine's ceiling."""
    matrix = np.ones((768, 768), complex)
    return 768**3 / cpu_seconds(lambda: matrix @ matrix)


def measure() -> Iterator[Row]:
    dense, ber = dense_throughput()
    yield Row("dense transcription", dense, "symbols/s", ber=ber)
    ceiling = multiply_rate()
    yield Row("complex matrix multiply", 8 * ceiling / 1e9, "GFLOP/s")
    for name, (receiver, target, operations) in RECEIVERS.items():
        changes = {"receivers": {"it": receiver}}
        speed, ber = throughput(SCENARIO, changes, batches=4)
        yield Row(name, speed, "symbols/s", ber=ber)
        yield Row(f"{name} / dense", speed / dense, at_least=target)
        yield Row(f"{name}, share of the multiply rate", 100 * speed * operations / ceiling, "%")
    for estimator in ("lmmse", "ls", "perfect"):
        speed, ber = throughput(SCENARIO, {"receivers": {"it": {"estimator": estimator}}})
        yield Row(f"{estimator} + its default detector", speed, "symbols/s", ber=ber)
