"""The properties of tests/properties.py on a hundred random scenarios."""

import pytest

from tests import properties
from tests.setups import SEED

pytestmark = pytest.mark.verify
# By (seed, index)
MISSES = {
    (822, 62): "behind an amplifier, `perfect` makes more errors at 60 dB than at 30",
    (822, 90): "beside a loud user, a negligible noise_db moves `perfect`'s errors by 3%",
}


def case(index):
    reason = MISSES.get((SEED, index))
    return pytest.param(index, marks=[pytest.mark.xfail(reason=reason, strict=True)] * bool(reason))


@pytest.mark.parametrize("index", [case(i) for i in range(112) if i not in properties.QUICK])
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)
