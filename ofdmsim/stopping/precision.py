"""Run a point until its confidence interval is narrow enough."""

from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.stopping.interface import Look, Reasons


def run_to_precision(look: Look, rule: TrialsSection) -> Reasons:
    return {0: trials_needed(look, rule, 0, 0)[1]}


def trials_needed(look: Look, rule: TrialsSection, point: int, start: int) -> tuple[int, str]:
    """Where the point stops, and why. The trials before `start` do not count."""
    for count in rule.boundaries():
        if count >= min(start + rule.min, rule.max):
            ((value, low, high),) = look([point], count, start)
            if (high - low) / 2 <= rule.precision * value:
                return count, "precision"
    return rule.max, "max"
