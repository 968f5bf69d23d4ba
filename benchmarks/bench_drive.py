"""What a slot of a drive costs beside a lone one, and what `turbo`'s memory saves."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.bench_sionna import PUSCH
from benchmarks.measuring import Pipeline, Row, laps, median_row, peak_megabytes, ratios
from ofdmsim import load_scenario
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.link.nr.shared_channel import SLOT_SYMBOLS

LINK = PUSCH | {"snr_db": 16, "cfo": {"value": 0.1}, "metrics": ["bler"]}
SMALL = {"nr.prbs": 4, "receivers": {"lmmse": {}}, "trials": 1}


def driving(changes: dict[str, Any], slots: int, trials: int) -> Callable[[], float]:
    """Symbols per CPU second, as a `Pipeline` gives them."""
    point = load_scenario(LINK, {"drive.slots": slots} | changes).points[0]

    def speed() -> float:
        start = time.process_time()
        simulate_batch(point, range(trials), point.names)
        return SLOT_SYMBOLS * slots * trials / (time.process_time() - start)

    return speed


def measure() -> Iterator[Row]:
    for name, trials in (("lmmse", 16), ("turbo", 4)):
        own = {"receivers": {name: {}}, "drive.memory": False}
        runners = [Pipeline(LINK, {"receivers": {name: {}}}), driving(own, 12, trials)]
        lone, driven = laps(runners, rounds=3)
        yield median_row(f"{name}: a slot / a lone one", ratios(lone, driven), at_most=1.3)
    each = [driving({"receivers": {"turbo": {}}, "drive.memory": m}, 150, 1) for m in (True, False)]
    yield median_row("turbo: speed with memory / without", ratios(*laps(each, 3)), at_least=1.3)
    short, long = laps([driving(SMALL, slots, 1) for slots in (100, 1000)], rounds=1)
    yield Row("time for 1,000 slots / 100", 10 * short[0] / long[0], at_most=11)
    few, many = (peak_megabytes(LINK, SMALL | {"drive": {"slots": n}}) for n in (300, 3000))
    yield Row("memory for 3,000 slots / 300", many / few, at_most=1.05)
