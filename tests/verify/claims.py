"""The one rule that turns measurements into verdicts (docs/reproduction.md).

A check states how each case of a claim comes out, and fails if one comes out otherwise, or if the
verdict that follows is not the one in its row of the docs.
"""

import re

import numpy as np

from tests.setups import ROOT
from tests.verify.paired import expect

# Limits on a ratio of errors.
LOWER, MUCH_LOWER = (0, 0.9), (0, 0.5)
HIGHER, MUCH_HIGHER = (1 / 0.9, np.inf), (2, np.inf)
ALIKE, HARDLY_HIGHER = (0.8, 1.25), (0, 1.25)


def about(number):
    return 0.75 * number, 1.25 * number


def holds(measured, limits):
    expect(measured, limits)
    return "Reproduced"


def fails(measured, limits):
    expect(measured, limits, inside=False)
    return "Not"


def borders(measured, limits, within):
    """So near one of the limits that the seed decides. It must still lie `within` these."""
    assert any(within[0] < limit < within[1] for limit in limits)
    expect(measured, within)
    return "Partly"


def claim(cases):
    """Make a check of a generator that yields the outcome of each case."""

    def check():
        outcomes = set(cases())
        verdict = outcomes.pop() if len(outcomes) == 1 else "Partly"
        assert verdict == documented_verdicts()[cases.__name__]

    return check


def documented_verdicts():
    pages = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("docs/reproduction/*.md"))
    rows = re.findall(r"\| (Reproduced|Partly|Not) \| `(test_\w+)` \|$", pages, re.M)
    return {check: verdict for verdict, check in rows}
