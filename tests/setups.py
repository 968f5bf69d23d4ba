"""Scenarios and comparisons that many tests use."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

import ofdmsim
from ofdmsim.campaign.pipeline import simulate_views
from ofdmsim.channel.source import realise
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.scoring import BLOCK_METRICS
from ofdmsim.results.intervals import influence_of

ROOT = Path(__file__).parents[1]
SEED = int(os.environ.get("OFDMSIM_SEED") or 1)  # `make verify SEED=n`

# The set-up of the 2011 paper, on which most reference figures rest.
PAPER = {
    "trials": 8,
    "ebn0_db": 20,
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 200, "warmup_symbols": 50},
    "channel": {"profile": "gsm_tu6", "fdT": 0.1},
    "cfo": {"value": 0.1, "phase": "per_symbol"},
    "receivers": {"ekf": {"estimator": "bem_ekf"}},
}
SMALL = PAPER | {
    "trials": 3,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "frame": {"symbols": 6},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.1},
}


def _sweep_of(base):
    return (isinstance(base, dict) and base.get("sweep")) or {}


def scenario(base, changes=None):
    """Under another SEED, the seeds that a test gives move too, and stay apart."""
    changes = dict(changes or {})
    if SEED != 1 and "seed" not in (changes.get("sweep") or {}) | _sweep_of(base):
        own = changes.get("seed", base.get("seed") if isinstance(base, dict) else None)
        changes["seed"] = SEED if own is None else 1_000_000 * SEED + own
    return ofdmsim.load_scenario(base, changes or None)


def generator(*labels):
    """Random numbers of a check's own, which follow SEED."""
    return np.random.default_rng([SEED, *labels])


def point(base, changes=None):
    return scenario(base, changes).points[0]


def run(base, changes=None, jobs=1):
    return ofdmsim.run(scenario(base, changes), jobs=jobs)


def frames(point, trials=None):
    """An observation and its truth, ready for a receiver."""
    streams = Streams(point.seed, range(trials or point.settings.trials))
    observation, truth = simulate_views(point, streams)[0]
    return replace(observation, random=streams.generators("receiver")), truth


def pass_through(symbols, setup, streams, transmission=0, **changes):
    """What arrives from a point's one source, with these changes to it, and the true channel."""
    scene = replace(setup.scene, sources={"": replace(setup.source, **changes)})
    delivery = scene.deliver([symbols], streams, transmission)
    return scene.sample(delivery, streams)[0], delivery.channels[0][0]


def figure(results, metric, receiver=None, **where):
    """A mean and its standard error; `where` names sweep keys by their last part."""
    index = tuple(
        results.axes[key].tolist().index(where[key.rpartition(".")[2]]) for key in results.sweep
    )
    index += (results.receivers.index(receiver) if receiver else 0,)
    if metric in BLOCK_METRICS:
        low, high = (results[metric + end][index] for end in ("_low", "_high"))
        return results[metric][index], (high - low) / (2 * 1.96)
    # These limits allow for an unseen trial, and would make a tolerance loose or infinite.
    rows = results._cells[np.ravel_multi_index(index, results["trials"].shape)]
    error = np.linalg.norm(influence_of(metric, rows.scores), axis=0)
    student = scipy.special.stdtrit(len(rows) - 1, 0.975) / 1.96
    return results[metric][index], error * student * np.sqrt(len(rows) / max(len(rows) - 1, 1))


def assert_agrees(measured, reference, reference_error=0.0, errors=3):
    """Within so many standard errors of the difference; `reference_error` is relative.

    A positive reference is compared as a ratio, of at most 4, so that zero never agrees with it.
    """
    value, error = measured
    limit = errors * np.hypot(error, reference_error * reference)
    low, high = reference - limit, reference + limit
    if reference > 0:
        factor = min(np.exp(limit / reference), 4)
        low, high = reference / factor, reference * factor
    assert low <= value <= high, f"{value:.3g} is not {reference:.3g} ({low:.3g} to {high:.3g})"


def command(*arguments, cwd=None, **options):
    return subprocess.run(
        [sys.executable, "-m", "ofdmsim", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
        **options,
    )


def draw_channel(source, streams, transmission=0):
    """The true channel, whose modes are its paths, and the draw of the fading behind it."""
    drawn = realise(source, source.stretch(transmission), streams)
    return drawn.truth(), drawn.paths
