"""What each heuristic of `turbo` is worth: it is switched off on a link where it should matter.

    python -m benchmarks.ablation [FIELD_OF_TUNING ...]

Both sides see the same frames. The table is that of docs/measurements.md.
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
BEYOND_THE_PILOTS = Link(
    "256-QAM beyond the last pilot, uncoded",
    "ber",
    64,
    _FRAME,
    {
        "snr_db": 41,
        "ofdm.modulation": "256qam",
        "antennas.rx": 2,
        "frame": {"symbols": 8, "pilot_spacing": 16, "pilot_shift": 1},
        "channel": {"profile": "eva", "fdT": 0},
    },
)
DEEP_FADES = Link(
    "64-QAM on one antenna at 48 dB, uncoded",
    "ber",
    128,
    _FRAME,
    {
        "snr_db": 48,
        "ofdm.modulation": "64qam",
        "frame": {"symbols": 8, "pilot_spacing": 6},
        "channel": {"profile": "tdl_a", "delay_spread_ns": 100, "fdT": 0.07},
    },
)
TWO_PILOTS = Link(
    "two pilots for each of three users, uncoded",
    "ber",
    32,
    _FRAME,
    {
        "snr_db": 26,
        "users": {"count": 3, "assignment": "interleaved"},
        "frame": {"symbols": 8, "pilot_spacing": 16},
        "channel": {"profile": "flat", "fdT": 0},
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
    ("trust_exponent", 0, BEYOND_THE_PILOTS),
    ("plainer_starts", False, DEEP_FADES),
    ("short_spread", 0, TWO_PILOTS),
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


@cache
def measure(link: Link, **changes: Any) -> tuple[np.ndarray, float]:
    """The metric in each trial, and the CPU seconds."""
    wanted = {"receivers": {"turbo": {}}, "metrics": [link.metric]}
    point = with_tuning(load_scenario(link.base, link.changes | wanted).points[0], **changes)
    simulate_batch(point, [0], point.names)
    start = time.process_time()
    scores = [simulate_batch(point, [trial], point.names)["turbo"] for trial in range(link.trials)]
    return np.concatenate([own[link.metric].values for own in scores]), time.process_time() - start


def cells(field: str, off: float, link: Link) -> list[str]:
    """The ± is half the 95% interval of the paired difference."""
    (on, seconds), (without, other) = measure(link), measure(link, **{field: off})
    error = 1.96 * (without - on).std() / link.trials**0.5
    figures = f"{on.mean():.2g}", f"{without.mean():.2g} ±{error:.1g}", f"{other / seconds:.2f}"
    return [f"`{field}`", link.name, f"`{link.metric}`", *figures]


def main() -> None:
    warnings.simplefilter("ignore", InputWarning)
    print("field | link | metric | on | off | time when off")
    for switch in SWITCHES:
        if switch[0] in (sys.argv[1:] or switch):
            print(*cells(*switch), sep=" | ", flush=True)


if __name__ == "__main__":
    with one_thread():
        main()
