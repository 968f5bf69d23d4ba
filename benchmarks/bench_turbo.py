"""Where `turbo` spends its time, how near that is to the multiply rate, and long frames."""

import cProfile
import pstats
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.bench_receivers import multiply_rate
from benchmarks.bench_sionna import PUSCH, TURBO, UNCODED
from benchmarks.measuring import Pipeline, Row, laps, median_row, ratios
from ofdmsim import load_scenario
from ofdmsim.inference.turbo import fitting
from ofdmsim.inference.turbo.smoother import Posterior
from ofdmsim.pipeline import simulate_batch

# Functions that do not call each other, by file and name.
PARTS = {
    "channel and transmitter": [("pipeline", "simulate_views")],
    "search": [("start", "guess_starts")],
    "detection": [("window", "detect")],
    "decoding": [("decoding", "decode")],
    "residuals and scores": [("window", "_score"), ("source", "signal")],
    "Gram matrices": [("measurement", "__init__")],
    "solves": [("smoother", "__init__")],
    "modes, courses and learning": [
        ("fitting", "<dictcomp>"),
        ("spectra", "time_courses"),
        ("smoother", "evidence"),
        ("measurement", "unexplained_delays"),
        ("measurement", "unexplained_courses"),
    ],
    "metrics": [("errors", "measure")],
}
TILE_ROWS = 320


def measure() -> Iterator[Row]:
    slots = Pipeline(PUSCH | {"receivers": {"one": TURBO}})
    slots()
    profile = cProfile.Profile(time.process_time)
    profile.runcall(slots)
    stats: Any = pstats.Stats(profile)
    spent = {(Path(file).stem, name): row[3] for (file, _, name), row in stats.stats.items()}
    for part, functions in PARTS.items():
        yield Row(part, 100 * sum(spent.get(key, 0) for key in functions) / stats.total_tt, "%")

    with mock.patch.object(fitting, "Posterior", wraps=Posterior) as solves:
        start = time.process_time()
        slots()
        seconds = time.process_time() - start
    operations = sum(_multiply_adds(*call.args[:2]) for call in solves.call_args_list)
    yield Row("share of the multiply rate", 100 * operations / seconds / multiply_rate(), "%")

    link = UNCODED | {"antennas": {"rx": 2}, "receivers": {"one": TURBO}}
    short, long = (_seconds_a_symbol(link, symbols) for symbols in (100, 1000))
    cost = [10 * ratio for ratio in ratios(*laps([long, short], rounds=3))]
    yield median_row("time for 1000 symbols / for 100", cost, at_most=12)


def _multiply_adds(prior: Any, grams: Any) -> float:
    """Of the Gram matrices, their reduction, and the Cholesky factor with its inverse."""
    (symbols, size, _), unknowns = grams.shape, prior.streams * len(prior.pairs[0])
    reduction = symbols * size * unknowns * len(prior.courses.powers)
    return symbols * size**2 * TILE_ROWS / 2 + reduction + unknowns**3 / 2


def _seconds_a_symbol(link: dict[str, Any], symbols: int) -> Callable[[], float]:
    point = load_scenario(link, {"frame.symbols": symbols}).points[0]

    def run() -> float:
        start = time.process_time()
        simulate_batch(point, range(1000 // symbols), point.names)
        return (time.process_time() - start) / 1000

    return run
