"""Find a receiver's best settings by successive halving, and measure them on fresh trials."""

import math
from collections.abc import Iterator

from ofdmsim.metrics.names import better_sign
from ofdmsim.metrics.paired import Limited
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.stopping.interface import Look, Reasons
from ofdmsim.stopping.precision import trials_needed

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
    """Selection biases the winner's figure, so it is measured on the trials after the heats.

    Under `max_bler` the heats set aside only what is surely above it, as they have few trials.
    A winner that then proves to be above it gives way to the next.
    """
    ranked, used, sign = list(range(entrants)), 0, better_sign(rule.metric)
    barred: set[int] = set()
    for places, used in heats(entrants, rule):
        field = ranked[:places]
        ranks = {e: _rank(figure, sign) for e, figure in zip(field, look(field, used), strict=True)}
        if rule.max_bler:
            blers = zip(field, look(field, used, metric="bler"), strict=True)
            barred |= {entrant for entrant, bler in blers if bler.low > rule.max_bler}
        ranked[:places] = sorted(field, key=lambda entrant: (entrant in barred, ranks[entrant]))
    reasons = dict.fromkeys(range(entrants), BEATEN)
    for entrant in (entrant for entrant in ranked if entrant not in barred):
        count, reason = trials_needed(look, rule, entrant, used)
        if not rule.max_bler or look([entrant], count, used, "bler")[0].value <= rule.max_bler:
            return reasons | {entrant: reason}
    return reasons


def _rank(figure: Limited, sign: int) -> tuple[float, float]:
    """Lowest for the best. The hopeful limit breaks a tie, as when all blocks are lost."""
    return (-figure.value, -figure.high) if sign > 0 else (figure.value, figure.low)
