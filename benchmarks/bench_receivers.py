"""The whole pipeline on the 2x2 scenario, against the dense transcription of the papers."""

from collections.abc import Iterator

from benchmarks.measuring import Row, cpu_seconds, peak_megabytes, throughput
from tests.dense.ekf import DenseEkf
from tests.setups import PAPER, frames, point

SCENARIO = PAPER | {"frame": {"symbols": 100, "training_symbols": 2, "warmup_symbols": 10}}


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


def measure() -> Iterator[Row]:
    dense, ber = dense_throughput()
    yield Row("dense transcription", dense, "symbols/s", ber=ber)
    speed, ber = throughput(SCENARIO)
    yield Row("bem_ekf + qr", speed, "symbols/s", ber=ber)
    yield Row("bem_ekf + qr / dense", speed / dense, at_least=5)
    few, many = (peak_megabytes(SCENARIO, {"trials": trials}) for trials in (8, 48))
    yield Row("bem_ekf + qr, memory at 48 trials", many, "MB", at_most=500)
    yield Row("memory at 48 trials / at 8", many / few, at_most=1.1)
