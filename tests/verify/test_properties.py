"""The properties of tests/properties.py on a hundred random scenarios."""

import pytest

from tests import properties

pytestmark = pytest.mark.verify


@pytest.mark.parametrize("index", range(12, 112))
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)
