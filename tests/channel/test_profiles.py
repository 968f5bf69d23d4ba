import pytest

from ofdmsim.channel.multipath import standard_profiles
from tests.setups import PAPER, point

SPREADS_NS = {
    "itu_ped_a": 46.0,
    "itu_ped_b": 633.4,
    "itu_veh_a": 370.4,
    "itu_veh_b": 4001.4,
    "epa": 43.1,
    "eva": 356.7,
    "etu": 990.9,
    "flat": 0,
    "tdla30": 30.0,
    "tdlb100": 100.4,
    "tdlc300": 300.3,
    "tdl_d": 298.1,
    "tdl_e": 300.1,
    **dict.fromkeys(["tdl_a", "tdl_b", "tdl_c"], 300.0),
}


@pytest.mark.parametrize("name", SPREADS_NS)
def test_rms_delay_spread(name):
    scale = 300 if "delays_scaled" in standard_profiles()[name] else None
    changes = {"channel.profile": name, "channel.delay_spread_ns": scale, "ofdm.cyclic_prefix": 40}
    profile = point(PAPER, changes).model.profile
    assert profile.powers.sum() == pytest.approx(1)
    assert profile.rms_spread * 500 == pytest.approx(SPREADS_NS[name], abs=0.06)


def test_delays_stay_fractional():
    assert point(PAPER).model.profile.delays == pytest.approx([0, 0.4, 1, 3.2, 4.6, 10])
