"""`turbo` on its waterfall: beside an earlier release and `perfect`, and under interference."""

import cProfile
import pstats
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks.bench_sionna import PUSCH, TURBO, UNCODED
from benchmarks.measuring import Row, laps, median_row, peak_megabytes, ratios
from benchmarks.release import Seconds, release
from ofdmsim import load_scenario
from ofdmsim.campaign.slots import simulate_batch

EARLIER = "f405024"
WATERFALL = PUSCH | {"receivers": {"one": TURBO}, "cfo": {"value": 0.1}}
WATERFALL = {key: value for key, value in WATERFALL.items() if key != "snr_db"}
WATERFALL["sweep"] = {"snr_db": [11, 12, 13, 14, 15, 16, 17]}
FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
FOUR_ANTENNAS = PUSCH | {"receivers": {"one": TURBO}, "antennas": {"rx": 4}}
FOUR_ANTENNAS["nr"] = PUSCH["nr"] | {"layers": 1}
# Each at about the SNR for a BLER of 0.1.
DISTURBED = {
    "a fading neighbour": (7, {"kind": "ofdm", "inr_db": 15, "channel": FADING}),
    "one direction": (6, {"kind": "ofdm", "inr_db": 15}),
    "a tone": (4.5, {"kind": "tone", "sir_db": 0, "frequency_hz": 622.5e3}),
    "impulses": (4.5, {"kind": "impulses", "sir_db": -25, "share": 0.002}),
}
# Functions that do not call each other, by file and name.
PARTS = {
    "channel, transmitter and metrics": [("pipeline", "simulate_views"), ("errors", "measure")],
    "search": [("search", "search")],
    "detection": [("rounds", "detect")],
    "decoding": [("rounds", "iterate"), ("rounds", "finish")],
    "tests for disturbances": [("noise", "_without_outliers"), ("noise", "review_colour")],
    "residuals and scores": [("gradient", "score"), ("model", "signal")],
    "smoothing": [("smoothing", "step_tile"), ("smoothing", "blend")],
    "learning": [("learning", "learn"), ("smoothing", "choose_bases")],
}


def measure() -> Iterator[Row]:
    with release(None) as now, release(EARLIER) as earlier:
        assert now is not None
        perfect = WATERFALL | {"receivers": {"perfect": {}}}
        runners = [_lap(now, WATERFALL, 4), _lap(now, perfect, 4)]
        runners += [_lap(earlier, WATERFALL, 4)] if earlier else []
        ours, floor, *theirs = laps(runners, rounds=5)
        yield median_row("11 to 17 dB", [7 * 4 / seconds for seconds in ours], "slots/s")
        yield median_row("time / perfect's", ratios(ours, floor))
        if theirs:
            yield median_row(f"slots a second / {EARLIER}'s", ratios(theirs[0], ours), at_least=3)

        links = [{"snr_db": snr, "interferers": {"x": one}} for snr, one in DISTURBED.values()]
        runners = [_lap(now, FOUR_ANTENNAS | link, 12) for link in [{"snr_db": 4.5}, *links]]
        clean, *disturbed = laps(runners, rounds=3)
        for name, own in zip(DISTURBED, disturbed, strict=True):
            yield median_row(f"time with {name} / clean", ratios(own, clean), at_most=3)

    wide = {"nr.spacing_khz": 30, "nr.prbs": 273, "antennas.rx": 16, "trials": 1, "snr_db": 4}
    neighbour = {"interferers.x": DISTURBED["a fading neighbour"][1]}
    for name, changes in {"": wide, ", with a neighbour": wide | neighbour}.items():
        memory = peak_megabytes(PUSCH | {"receivers": {"one": TURBO}}, changes)
        yield Row(f"273 PRBs on 16 antennas{name}", memory, "MB", at_most=1000)

    yield from _shares()
    link = UNCODED | {"antennas": {"rx": 2}, "receivers": {"one": TURBO}}
    short, long = (_seconds_a_symbol(link, symbols) for symbols in (100, 1000))
    cost = [10 * ratio for ratio in ratios(*laps([long, short], rounds=3))]
    yield median_row("time for 1000 symbols / for 100", cost, at_most=12)


def _lap(seconds: Seconds, scenario: dict[str, Any], trials: int) -> Callable[[], float]:
    """Each call takes new slots, the same ones for every runner."""
    starts = count(0, trials)
    return lambda: seconds(scenario, list(range(first := next(starts), first + trials)))


def _shares() -> Iterator[Row]:
    points, profile = load_scenario(WATERFALL).points, cProfile.Profile(time.process_time)
    simulate_batch(points[0], [0], points[0].names)
    for point in points:
        profile.runcall(simulate_batch, point, range(4), point.names)
    stats: Any = pstats.Stats(profile)
    spent: dict[tuple[str, str], float] = {}
    for (file, _, name), row in stats.stats.items():
        spent[Path(file).stem, name] = spent.get((Path(file).stem, name), 0) + row[3]
    for part, functions in PARTS.items():
        yield Row(part, 100 * sum(spent[key] for key in functions) / stats.total_tt, "%")


def _seconds_a_symbol(link: dict[str, Any], symbols: int) -> Callable[[], float]:
    point = load_scenario(link, {"frame.symbols": symbols}).points[0]

    def run() -> float:
        start = time.process_time()
        simulate_batch(point, range(1000 // symbols), point.names)
        return (time.process_time() - start) / 1000

    return run
