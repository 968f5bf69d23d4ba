"""Acquisition against the paper's plain EM iteration, and the memory of the bounds."""

from collections.abc import Iterator
from functools import partial

from benchmarks.measuring import Row, cpu_seconds, peak_megabytes
from tests.methods.dense.acquisition import BatchMap
from tests.methods.em_setups import ACQUISITION, PHASES
from tests.setups import frames, point, run

RECEIVERS = {
    "em": {"estimator": "em"},
    "map": {"estimator": "map"},
    "plain": {"estimator": "em", "as_published": True},
}


def measure() -> Iterator[Row]:
    for phase in PHASES:
        changes = {"cfo.phase": phase, "receivers": RECEIVERS}
        setup = point(ACQUISITION, changes)
        inputs = frames(setup)
        seconds = {
            name: cpu_seconds(partial(receiver.receive, *inputs), 5)
            for name, receiver in setup.receivers.items()
        }
        yield Row(f"{phase}: em", setup.settings.trials / seconds["em"], "acquisitions/s")
        yield Row(
            f"{phase}: em / 100 plain iterations", seconds["plain"] / seconds["em"], at_least=3
        )
        yield Row(f"{phase}: map / 100 plain iterations", seconds["plain"] / seconds["map"])
        results = run(ACQUISITION, changes | {"trials": 256})
        for metric in ("mse_gain", "mse_cfo"):
            # With per_symbol phase both reach the same point, so further digits are chance.
            ratio = float(f"{results[metric][0] / results[metric][2]:.3g}")
            yield Row(f"{phase}: {metric}, em / plain", ratio, at_most=1)
    for symbols in (2, 10, 50):
        yield Row(f"{symbols} symbols: CPU time of plain EM / batch MAP", _cost_over_map(symbols))
    long = {"frame": {"symbols": 50, "training_symbols": 50}, "receivers": {}, "trials": 16}
    for bound in ("hcrb", "crb"):
        megabytes = peak_megabytes(ACQUISITION, long | {"bounds": [bound]})
        yield Row(f"{bound} for 50 symbols, memory", megabytes, "MB", at_most=1000)


def _cost_over_map(symbols: int) -> float:
    """Both as the paper has them, with the 50 iterations that it claims at this Doppler."""
    frame = {"symbols": symbols, "training_symbols": symbols}
    receivers = {"plain": RECEIVERS["plain"] | {"iterations": 50}}
    setup = point(ACQUISITION, {"frame": frame, "receivers": receivers, "trials": 16})
    observation, truth = frames(setup)
    batch = BatchMap(observation.model, symbols)
    inputs = list(zip(observation.symbols[:, :, 0], observation.received[:, :, 0], strict=True))
    plain = cpu_seconds(partial(setup.receivers["plain"].receive, observation, truth))
    return plain / cpu_seconds(lambda: [batch.estimate(*one) for one in inputs])
