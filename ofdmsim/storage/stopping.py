"""How many trials a cell needs. The answer depends only on the trials, taken in their order."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.metrics.intervals import interval_of
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.storage.trial_table import TrialTable

UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Verdict:
    trials: int  # where it stopped; if unfinished, the count that the next decision needs
    reason: str


def judge(rule: int | TrialsSection, rows: TrialTable) -> Verdict:
    """`rows` are one cell's, in trial order, possibly with gaps."""
    unbroken = int(np.sum(rows.trial == np.arange(len(rows))))
    if isinstance(rule, int):
        return Verdict(rule, "trials" if unbroken >= rule else UNFINISHED)
    for count in rule.boundaries():
        if unbroken < count:
            return Verdict(count, UNFINISHED)
        scores = rows[:count].scores
        if rule.metric not in scores or np.isnan(scores[rule.metric].values).all():
            return Verdict(count, "no metric")
        interval = interval_of(rule.metric, scores)
        if (interval.high - interval.low) / 2 <= rule.precision * interval.mean:
            return Verdict(count, "precision")
    return Verdict(rule.max, "max")
