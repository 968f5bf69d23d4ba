"""A group-sequential sign-flip test of whether one receiver's mean error exceeds another's.

If two receivers are equally good, each paired difference is as likely to have either sign, however
heavy its tails. Given the differences' sizes, the chance of so large a sum is then bounded without
a model. Student's t has no such bound, and takes a receiver's failures for noise.
"""

from dataclasses import dataclass

import numpy as np

LOOKS = (16, 32, 64, 128, 256)  # trials so far
_CAPS = (0.5, 0.85, 1.0)  # quantiles of the sizes: for steady, intermittent and rare deficits
_TILTS = 2.0 ** np.arange(-6, 6, 0.25)  # Chernoff's parameter, times the capped sizes' RMS
_SLACK = 2  # standard errors by which a suspect may lag behind the course to a proven loss
_ROUNDING = 1e-12  # on a still channel, two receivers can be equal but for this


@dataclass(frozen=True)
class Outcome:
    """Of one metric in one scenario."""

    metric: str
    ours: float
    rival: float
    trials: int
    worse: int  # trials in which ours exceeds what is allowed
    lost: bool
    suspect: bool  # not lost, but more trials may show that it is

    def __str__(self):
        mark = " LOST" if self.lost else " suspect" if self.suspect else ""
        share = f"worse in {self.worse} of {self.trials}"
        return f"{self.metric} {self.ours:.2e} / {self.rival:.2e} ({share}){mark}"


def chance(differences):
    """An upper bound on the p-value of the differences' sum under random signs.

    With the sizes w = min(|d|, cap) and the sum T of min(d, cap), Chernoff's bound is

        p <= exp(-t T) prod cosh(t w),    for every t > 0

    The cap keeps one huge deficit from hiding many large ones. Advantages are never capped, so a
    receiver that is ahead on average cannot lose.
    """
    sizes, logs = abs(differences), [0.0]
    for cap in {*np.quantile(sizes, _CAPS)} - {0}:
        capped, total = np.minimum(sizes, cap) / cap, np.minimum(differences, cap).sum() / cap
        tilts = _TILTS / np.sqrt(np.mean(capped**2))
        each = np.outer(tilts, capped)
        logs.append(np.min((np.logaddexp(each, -each) - np.log(2)).sum(axis=1) - tilts * total))
    return min(1.0, len(_CAPS) * np.exp(min(logs)))


def judge(metric, ours, rival, allowance, level):
    """One look at the trials so far. NaN is a loss."""
    differences = ours - allowance * rival
    differences[abs(differences) <= _ROUNDING * rival.mean()] = 0
    lost = not np.isfinite(differences).all() or chance(differences) <= level
    # A loss takes a sum of about sqrt(-2 log level) standard errors, which grows as sqrt(trials).
    course = np.sqrt(-2 * np.log(level) * len(ours) / LOOKS[-1])
    suspect = not lost and differences.sum() > (course - _SLACK) * np.linalg.norm(differences)
    worse = int((differences > 0).sum())
    return Outcome(metric, ours.mean(), rival.mean(), len(ours), worse, lost, suspect)


def examine(measure, allowance, false_alarms, least=0):
    """An outcome for each metric. The trials are doubled while any is suspect, and up to `least`.

    `measure(trials)` gives {metric: (ours, rival)} for the first so many trials. Equal receivers
    lose in a metric with a chance of at most `false_alarms`, which the looks share. Clearing a
    scenario early can only lower that chance.
    """
    level = false_alarms / len(LOOKS)
    for trials in LOOKS:
        outcomes = [judge(name, *pair, allowance, level) for name, pair in measure(trials).items()]
        if trials >= least and not any(outcome.suspect for outcome in outcomes):
            break
    return outcomes
