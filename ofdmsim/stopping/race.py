"""Find a receiver's best settings by successive halving, and measure them on fresh trials."""

import math
from collections.abc import Iterator

from ofdmsim.metrics.names import better_sign
from ofdmsim.metrics.paired import Limited
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.stopping.interface import Look, Reasons
from ofdmsim.stopping.precision import run_to_precision

BEATEN = "beaten"


def heats(entrants: int, rule: TrialsSection) -> Iterator[tuple[int, int]]:
    """Each halving round's number of alternatives, and the trial count that they run up to.

    Once another doubling would take the count beyond max / 4, only the leader goes on.
    """
    count = min(rule.min, rule.max // 2)
    while entrants > 1:
        yield entrants, count
        count *= 2
        entrants = math.ceil(entrants / 2) if 4 * count <= rule.max else 1


def race(look: Look, rule: TrialsSection, entrants: int) -> Reasons:
    """Selection biases the winner's figure, so it is measured on the trials after the heats."""
    ranked, used, sign = list(range(entrants)), 0, better_sign(rule.metric)
    for places, used in heats(entrants, rule):
        figures = dict(zip(ranked[:places], look(ranked[:places], used), strict=True))
        ranked = sorted(figures, key=lambda entrant: _rank(figures[entrant], sign))
    return dict.fromkeys(range(entrants), BEATEN) | run_to_precision(look, rule, ranked[0], used)


def _rank(figure: Limited, sign: int) -> tuple[float, float]:
    """Lowest for the best. The hopeful limit breaks a tie, as when all blocks are lost."""
    return (-figure.value, -figure.high) if sign > 0 else (figure.value, figure.low)
