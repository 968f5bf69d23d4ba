"""The properties of tests/properties.py on a hundred random scenarios."""

import pytest

from tests import properties
from tests.setups import SEED

pytestmark = pytest.mark.verify

_OVERCONFIDENT = "among other NR users, soft_ekf gets worse at a very high SNR"
_ALIASED = "IRC's CFO search can take the offset of a strong interferer beside the band"
SHORTFALLS = dict.fromkeys([30, 41, 59, 64, 70, 104], _OVERCONFIDENT) | {13: _ALIASED}


def case(index):
    """The indices of the known shortfalls are those of the default seed."""
    fails, reason = SEED == 1 and index in SHORTFALLS, SHORTFALLS.get(index, "")
    mark = pytest.mark.xfail(fails, reason=reason, raises=AssertionError, strict=True)
    return pytest.param(index, marks=mark)


@pytest.mark.parametrize("index", [case(i) for i in range(112) if i not in properties.QUICK])
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)
