"""The cost of drawing a slot's channel and passing the slot through it."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measuring import Row, cpu_seconds
from ofdmsim import load_scenario
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.arrays import keep_heap
from ofdmsim.numerics.streams import Streams

SLOT = {
    "snr_db": 17,
    "nr": {"prbs": 25, "layers": 2, "mcs": 16},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.1},
    "receivers": {"perfect": {"estimator": "perfect"}},
}
TRIALS = 8


def passing(changes: dict[str, Any], trials: int = TRIALS) -> Callable[[], object]:
    scene, streams = load_scenario(SLOT, changes).points[0].scene, Streams(1, range(trials))
    symbols = transmit(scene.first.waveform, streams).symbols
    return lambda: scene.sample(scene.deliver([symbols], streams), streams)


def measure() -> Iterator[Row]:
    keep_heap()
    usual = cpu_seconds(passing({}), 9)
    yield Row("a slot of 25 PRBs, 2x2", 1e3 * usual / TRIALS, "ms")
    noise = cpu_seconds(lambda: np.random.default_rng(1).normal(size=(TRIALS, 14, 2, 512, 2)), 9)
    yield Row("the same / drawing its noise", usual / noise)
    for what, changes in (
        ("with HARQ", {"nr.transmissions": 4}),
        ("with a late window", {"channel.timing_offset_samples": 4}),
    ):
        yield Row(f"{what} / without", cpu_seconds(passing(changes), 9) / usual)

    four = {"nr.layers": 4, "antennas.rx": 4}
    narrow, wide = passing(four, 1), passing(four | {"nr.prbs": 273}, 1)
    yield Row("4x4, 273 PRBs / 25", cpu_seconds(wide, 5) / cpu_seconds(narrow, 5), at_most=13)
    tracemalloc.start()
    wide()
    yield Row("4x4, 273 PRBs, memory", tracemalloc.get_traced_memory()[1] / 1e6, "MB", at_most=100)
    tracemalloc.stop()
