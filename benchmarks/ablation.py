"""What each heuristic of `turbo` is worth: it is switched off on a link where it should matter.

    python -m benchmarks.ablation [FIELD_OF_TUNING ...]

Both sides see the same frames. The table is that of docs/methods/turbo.md.
"""

import math
import sys
import time
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from benchmarks.bench_sionna import PUSCH
from ofdmsim import InputWarning, load_scenario
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.campaign.workers import one_thread
from ofdmsim.methods.turbo.receiver import Turbo
from ofdmsim.scenario.point import Point

_SLOT = PUSCH | {"cfo": {"value": 0.1}}
_FRAME = {"ofdm": {"subcarriers": 64, "cyclic_prefix": 16}, "frame": {"symbols": 24}}


@dataclass(frozen=True, eq=False)
class Link:
    name: str
    metric: str
    trials: int
    base: dict[str, Any]
    changes: dict[str, Any]


FAST = Link("fdT 0.2", "bler", 60, _SLOT, {"channel.fdT": 0.2, "snr_db": 14})
FASTEST = Link("fdT 0.3", "bler", 300, _SLOT, {"channel.fdT": 0.3, "snr_db": 15})
ARRAY = Link(
    "32 antennas",
    "bler",
    100,
    _SLOT,
    {
        "snr_db": -12,
        "nr": {"spacing_khz": 30, "prbs": 8, "mcs": 4},
        "antennas.rx": 32,
        "cfo": None,
        "channel.fdT": 0.05,
        "channel.correlation": {"rx": 0.3, "tx": 0},
    },
)
WEAK = Link(
    "64-QAM at 1 dB, uncoded",
    "mse_channel",
    30,
    _FRAME,
    {
        "snr_db": 1,
        "ofdm.modulation": "64qam",
        "frame.pilot_spacing": 16,
        "channel": {"profile": "eva", "fdT": 0.001},
    },
)
SPARSE = Link(
    "8 pilots at 35 dB, uncoded",
    "ber",
    40,
    _FRAME,
    {
        "snr_db": 35,
        "ofdm.modulation": "16qam",
        "frame.pilot_spacing": 8,
        "channel": {"profile": "gsm_tu6", "fdT": 0.05},
    },
)
ONE_PRB = Link(
    "one PRB with an interferer",
    "bler",
    200,
    _SLOT,
    {
        "snr_db": 5,
        "nr": {"spacing_khz": 30, "prbs": 1, "mcs": 0, "mapping": "b", "symbols": 7},
        "channel": {"profile": "tdlc300", "fdT": 0.02},
        "cfo": {"max": 0.3},
        "interferers.x": {"kind": "ofdm", "inr_db": 10},
    },
)
ALIASED = Link(
    "8 pilots for two streams, uncoded",
    "ber",
    24,
    _FRAME,
    {
        "snr_db": 40,
        "ofdm": {"subcarriers": 128, "cyclic_prefix": 16, "modulation": "16qam"},
        "antennas": {"tx": 2, "rx": 2},
        "frame": {"symbols": 14, "pilot_spacing": 16},
        "channel": {"profile": "gsm_tu6", "fdT": 0.005},
    },
)
THIRDS = Link(
    "a pilot on every third subcarrier, uncoded",
    "ber",
    60,
    _FRAME,
    {
        "snr_db": 42,
        "ofdm.modulation": "16qam",
        "frame": {"symbols": 14, "pilot_spacing": 3},
        "channel": {"profile": "epa", "fdT": 0.05},
    },
)
TRAINED = Link(
    "64-QAM at 30 dB, uncoded",
    "mse_channel",
    30,
    _FRAME,
    {
        "snr_db": 30,
        "ofdm.modulation": "64qam",
        "frame.training_symbols": 2,
        "frame.pilot_spacing": 8,
        "channel": {"profile": "gsm_tu6", "fdT": 0.15},
    },
)
# A field of `Tuning`, the value that switches it off, and where.
SWITCHES: list[tuple[str, float, Link]] = [
    ("extrinsic", False, FASTEST),
    ("harmless_error", math.inf, FASTEST),
    ("ready_to_grow", math.inf, FASTEST),
    ("misfit_gain", 0, FASTEST),
    ("poor_prediction", math.inf, FASTEST),
    ("discovery_sigmas", 1e9, FAST),
    ("elements_per_weight", math.inf, FAST),
    ("rounds_per_review", 1, FAST),
    ("least_beams", 99, ARRAY),
    ("most_alternatives", 0, ONE_PRB),
    ("plain_samples", 0, ONE_PRB),
    ("delay_cost", 0, THIRDS),
    ("by_subcarrier", False, ALIASED),
    ("restarts", 0, ALIASED),
    ("shortest_spread", 1e3, SPARSE),
    ("doppler_cost", 0, TRAINED),
    ("exact_delays", False, TRAINED),
    ("shortest_stride", 1, WEAK),
]


def with_tuning(point: Point, **changes: Any) -> Point:
    """The point, with these changes to the `Tuning` of its receiver `turbo`."""

    class Varied(Turbo):
        tuning = replace(Turbo.tuning, **changes)

    receivers = point.receivers_by_source
    varied = tuple(replace(r, estimator=Varied(**dict(r.estimator))) for r in receivers["turbo"])
    return replace(point, receivers_by_source=receivers | {"turbo": varied})


def measure(link: Link, **changes: Any) -> tuple[np.ndarray, float]:
    """The metric in each trial, and the CPU seconds."""
    wanted = {"receivers": {"turbo": {}}, "metrics": [link.metric]}
    point = with_tuning(load_scenario(link.base, link.changes | wanted).points[0], **changes)
    simulate_batch(point, [0], point.names)
    start = time.process_time()
    scores = [simulate_batch(point, [trial], point.names)["turbo"] for trial in range(link.trials)]
    return np.concatenate([own[link.metric].values for own in scores]), time.process_time() - start


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    as_it_is = cache(measure)
    print("field | link | metric | on | off | difference, with half its 95% interval | time")
    for name, off, link in SWITCHES:
        if name in (sys.argv[1:] or [name]):
            on, seconds = as_it_is(link)
            without, other = measure(link, **{name: off})
            change, error = (without - on).mean(), 1.96 * (without - on).std() / link.trials**0.5
            figures = f"{on.mean():.2g} | {without.mean():.2g} | {change:+.2g} +- {error:.1g}"
            print(
                f"{name} | {link.name} | {link.metric} | {figures} | {other / seconds:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    with one_thread():
        main()
