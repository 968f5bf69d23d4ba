"""What each heuristic of `turbo` is worth: it is switched off on a link where it should matter.

    python -m benchmarks.ablation [CONSTANT ...]

Both sides see the same frames. The table is that of docs/methods/turbo.md.
"""

import math
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.bench_sionna import PUSCH
from ofdmsim import InputWarning, load_scenario
from ofdmsim.campaign.pipeline import simulate_batch
from ofdmsim.campaign.workers import one_thread
from ofdmsim.methods.turbo import tuning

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
FASTEST = Link("fdT 0.3", "bler", 100, _SLOT, {"channel.fdT": 0.3, "snr_db": 15})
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
COMB = Link(
    "two users on a comb at 35 dB, uncoded",
    "ber",
    40,
    _FRAME,
    SPARSE.changes
    | {
        "frame": {"symbols": 14, "pilot_spacing": 3},
        "users": {"count": 2, "assignment": "contiguous"},
        "channel.fdT": 0,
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
# Each constant, the value that switches it off, and where.
SWITCHES: list[tuple[str, float, list[Link]]] = [
    ("EXTRINSIC", False, [FASTEST]),
    ("HARMLESS_ERROR", math.inf, [FASTEST]),
    ("READY_TO_GROW", math.inf, [FASTEST]),
    ("MISFIT_GAIN", 0, [FASTEST]),
    ("COOLING", 0, [FASTEST]),
    ("POOR_PREDICTION", math.inf, [FASTEST]),
    ("SHORTEST_STRIDE", 1, [WEAK]),
    ("DISCOVERY_SIGMAS", 1e9, [FAST]),
    ("BLUR", 0, [SPARSE]),
    ("FIRST_BLUR", 0, [COMB]),
    ("LATE_PENALTY", 0, [SPARSE]),
    ("LEAST_BEAMS", 99, [ARRAY]),
    ("ANTENNA_SAMPLES", 0, [ARRAY]),
    ("RESTARTS", 0, [SPARSE]),
    ("EXACT_DELAYS", False, [TRAINED]),
    ("COLOUR_MOVE", math.inf, [WEAK]),
    ("RUNAWAY", math.inf, [WEAK]),
    ("SUBCARRIERS_PER_MODE", math.inf, [FAST]),
    ("ROUNDS_PER_REVIEW", 1, [FAST]),
]


def measure(link: Link) -> tuple[np.ndarray, float]:
    """The metric in each trial, and the CPU seconds."""
    wanted = {"receivers": {"turbo": {}}, "metrics": [link.metric]}
    point = load_scenario(link.base, link.changes | wanted).points[0]
    simulate_batch(point, [0], point.names)
    start = time.process_time()
    scores = [simulate_batch(point, [trial], point.names)["turbo"] for trial in range(link.trials)]
    return np.concatenate([own[link.metric].values for own in scores]), time.process_time() - start


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    as_it_is = cache(measure)
    print("constant | link | metric | on | off | difference, with half its 95% interval | time")
    for name, off, links in SWITCHES:
        for link in links if name in (sys.argv[1:] or [name]) else ():
            on, seconds = as_it_is(link)
            with mock.patch.object(tuning, name, off):
                without, other = measure(link)
            change, error = (without - on).mean(), 1.96 * (without - on).std() / link.trials**0.5
            figures = f"{on.mean():.2g} | {without.mean():.2g} | {change:+.2g} +- {error:.1g}"
            print(
                f"{name} | {link.name} | {link.metric} | {figures} | {other / seconds:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    with one_thread():
        main()
