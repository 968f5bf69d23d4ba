"""The properties of tests/properties.py on a few scenarios; `make verify` takes the rest."""

import pytest

from tests import properties


@pytest.mark.parametrize("index", properties.QUICK)
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)


def test_a_receiver_that_is_worse_is_found_out():
    link = {"snr_db": 10, "ofdm": {"subcarriers": 32}, "frame": {"symbols": 8}}
    link |= {"channel": {"profile": "epa", "fdT": 0.02}, "antennas": {"tx": 2, "rx": 2}}
    receivers = {"perfect": {"detector": "qr"}, "soft_ekf": {}}
    with pytest.raises(AssertionError, match="errors a trial"):
        properties.check_the_genie_is_best(link | {"receivers": receivers})
