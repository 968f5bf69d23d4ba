"""Find a receiver's best settings by successive halving, and measure them on fresh trials."""

import math
from collections.abc import Iterator

from ofdmsim.metrics.names import better_sign
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.stopping.interface import Look, Reasons
from ofdmsim.stopping.precision import run_to_precision

BEATEN = "beaten"


def heats(entrants: int, rule: TrialsSection) -> Iterator[tuple[int, int]]:
    """The alternatives and trials of each halving round. The last takes at most max / 4."""
    count = min(rule.min, rule.max // 2)
    while entrants > 1:
        yield entrants, count
        entrants, count = math.ceil(entrants / 2) if 8 * count <= rule.max else 1, 2 * count


def race(look: Look, rule: TrialsSection, entrants: int) -> Reasons:
    """The winner was lucky in the heats, so its figure comes from later trials alone."""
    ranked, used, sign = list(range(entrants)), 0, better_sign(rule.metric)
    for places, used in heats(entrants, rule):
        figures = dict(zip(ranked[:places], look(ranked[:places], used), strict=True))
        # Among equals, as when all blocks are lost, those that could attain more go on.
        ranked = sorted(figures, key=lambda i: [-sign * figures[i][part] for part in (0, sign + 1)])
    return dict.fromkeys(range(entrants), BEATEN) | run_to_precision(look, rule, ranked[0], used)
