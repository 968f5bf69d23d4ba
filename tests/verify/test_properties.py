"""The properties of tests/properties.py on a hundred random scenarios."""

import pytest

from tests import properties

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("index", [i for i in range(112) if i not in properties.QUICK])
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)
