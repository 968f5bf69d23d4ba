"""The interface of a stopping rule.

A rule is a pure function over a group of points of one receiver. It is rerun from its start
whenever new trials arrive, and is interrupted when it first asks for a trial that is missing.
"""

from collections.abc import Sequence
from typing import Protocol

from ofdmsim.metrics.paired import Limited

Reasons = dict[int, str]  # why it stopped, for each point on which its answer rests

UNFINISHED, NOT_NEEDED, NO_METRIC = "unfinished", "not needed", "no metric"


class Look(Protocol):
    def __call__(
        self, points: Sequence[int], stop: int, start: int = 0, metric: str = ...
    ) -> list[Limited]:
        """A metric, by default the rule's, at these points over the trials from start to stop."""
