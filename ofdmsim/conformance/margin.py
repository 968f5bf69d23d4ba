"""The margin by which a receiver meets a requirement, and the verdict at the required SNR."""

import math
from dataclasses import dataclass
from typing import Literal

from ofdmsim.answers.sheet import Answer
from ofdmsim.metrics.paired import Limited

Verdict = Literal["pass", "fail", "unclear"]
REACH_DB = 12.0  # the search goes this far to either side of the required SNR


@dataclass(frozen=True)
class Finding:
    throughput: Limited  # at the required SNR
    verdict: Verdict
    margin_db: Limited  # infinite if the curve does not cross within reach


def verdict_of(throughput: Limited, level: float) -> Verdict:
    return "pass" if throughput.low >= level else "fail" if throughput.high <= level else "unclear"


def margin_of(needed: Answer, required_db: float) -> Limited:
    """From the SNR that the receiver needs."""
    if needed.measured:
        value, low, high = needed.figure
        return Limited(required_db - value, required_db - high, required_db - low)
    beyond = math.copysign(math.inf, needed.standing)
    return Limited(beyond, *sorted((math.copysign(REACH_DB, beyond), beyond)))


def within_verdict(margin_db: Limited, verdict: Verdict) -> Limited:
    """A pass shows that the margin is positive, though the search may have too few trials to."""
    value, low, high = margin_db
    if verdict == "pass":
        low = max(low, min(value, 0.0))
    elif verdict == "fail":
        high = min(high, max(value, 0.0))
    return Limited(value, low, high)
