"""A quick part of the map in tests/verify/test_map.py, without its further trials."""

import pytest

from tests.verify.random_scenarios import COMPARISONS, FAMILIES, figures

pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")


@pytest.mark.parametrize(("family", "count"), [("small", 8), ("cell", 3)])
def test_it_loses_no_more_blocks_than_lmmse(family, count):
    """Each scenario may be a little unlucky, but not all of them together."""
    sides = COMPARISONS["learnt"].ours, COMPARISONS["learnt"].rival
    scenarios = map(FAMILIES[family], range(count))
    lost = [[figures(one, side, "errors", 16).sum() for side in sides] for one in scenarios]
    assert all(ours <= plain + 4 for ours, plain in lost), lost
    assert sum(ours - plain for ours, plain in lost) <= 2, lost
