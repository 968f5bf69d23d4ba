"""The properties of tests/properties.py on a few scenarios; `make verify` takes the rest."""

import pytest

from tests import properties
from tests.setups import run


@pytest.mark.parametrize("index", properties.QUICK)
def test_a_random_scenario_has_every_property(index):
    properties.check_all(index)


def test_a_receiver_that_is_worse_is_found_out():
    link = {"snr_db": 10, "ofdm": {"subcarriers": 32}, "frame": {"symbols": 8}}
    link |= {"channel": {"profile": "epa", "fdT": 0.02}, "antennas": {"tx": 2, "rx": 2}}
    receivers = {"perfect": {"detector": "qr"}, "soft_ekf": {}}
    with pytest.raises(AssertionError, match="errors a trial"):
        properties.check_the_genie_is_best(link | {"receivers": receivers})


_SLOT = {"spacing_khz": 30, "prbs": 2, "layers": 2, "mcs": 2, "dmrs": {"additional_position": 2}}
_SLOW = {"snr_db": 23, "antennas": {"rx": 2}, "channel": {"profile": "epa", "fdT": 0.002}}
_SLOW |= {"metrics": ["ber"], "nr": _SLOT, "cfo": {"max": 0.1}, "receivers": {"perfect": {}}}


@pytest.mark.parametrize("spreading", [None, "dft"])
def test_more_snr_is_no_worse_where_an_interferer_leaves_fewer_directions_than_layers(spreading):
    link = _SLOW | {"interferers": {"cell": {"kind": "ofdm", "sir_db": 10}}}
    properties.check_more_snr_is_no_worse(link | {"ofdm": {"spreading": spreading}})


def test_antennas_with_unequal_noise_keep_their_own_offsets():
    link = _SLOW | {"snr_db": 14, "nr": _SLOT | {"mcs": 16}, "ofdm": {"spreading": "dft"}}
    link["channel"] = {"profile": "epa", "fdT": 0.02, "correlation": "medium"}
    properties.check_negligible_impairment(link, len(properties.NEGLIGIBLE) - 1)


def test_soft_ekf_does_not_take_another_users_ici_for_its_own():
    on_top = {"nr": {"rnti": 3, "mcs": 4, "dmrs": {"ports": [2]}}}
    train = {"fading": "train", "track": "tunnel", "speed_kmh": 350, "doppler_hz": 900}
    link = _SLOW | {"nr": _SLOT | {"layers": 1, "mcs": 9}, "antennas": {"rx": 4}, "trials": 6}
    link |= {"channel": train | {"timing_offset_samples": 2}, "receivers": {"soft_ekf": {}}}
    results = run(link | {"snr_db": 30, "users": {"each": {"own": {}, "top": on_top}}})
    assert results["ber"].max() < 1e-3
