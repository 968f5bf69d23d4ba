"""With orthogonal pilots, the particle filter's cost is linear in the taps and the particles."""

from collections.abc import Iterator

from benchmarks.measuring import Row, cpu_seconds, peak_megabytes
from tests.methods.random_sets import MIMO, rbpf, uniform_profile
from tests.setups import frames, point

TRIALS, SYMBOLS = 2, 25
SLACK = 1.5  # for the caches, which hold the small case but not the large


def changes(paths: int, particles: int, **options: str) -> dict[str, object]:
    """Two pilots for each path, which is the least for two antennas."""
    return {
        "ofdm": {"subcarriers": 320, "cyclic_prefix": 40},
        "frame.pilots": 2 * paths,
        "channel.profile": uniform_profile(paths),
        "receivers.rbpf": rbpf(particles=particles, **options),
    }


def seconds(paths: int, particles: int, **options: str) -> float:
    """Of the estimator alone, for one symbol of one trial."""
    setup = point(MIMO, changes(paths, particles, **options) | {"frame.symbols": SYMBOLS})
    observation, _ = frames(setup, TRIALS)
    estimator = setup.receivers["rbpf"].estimator
    return cpu_seconds(lambda: estimator.estimate(observation, None)) / (TRIALS * SYMBOLS)


def measure() -> Iterator[Row]:
    for proposal, options in (("optimal", {}), ("one_change", {"proposal": "one_change"})):
        small, wide, many = (seconds(*size, **options) for size in ((4, 100), (40, 100), (4, 1000)))
        yield Row(f"rbpf {proposal}, 4 taps a link, 100 particles", 1 / small, "symbols/s")
        yield Row(f"rbpf {proposal}, time at 40 taps / at 4", wide / small, at_most=10 * SLACK)
        yield Row(
            f"rbpf {proposal}, time at 1000 particles / 100", many / small, at_most=10 * SLACK
        )
    for paths, particles in ((4, 100), (40, 100), (40, 1000)):
        memory = peak_megabytes(MIMO, changes(paths, particles) | {"frame.symbols": SYMBOLS})
        yield Row(f"rbpf, memory at {paths} taps, {particles} particles", memory, "MB", at_most=500)
