"""Keys that apply at only some points of a sweep, and quoted numbers among fixed choices."""

import pytest

import ofdmsim
from ofdmsim.scenario.documents import parse_yaml

LINK = {"snr_db": 10, "channel": {"fdT": 0.01}, "receivers": {"perfect": {}}}
NR = {"nr": {"prbs": 2, "mcs": 3}}
CELL = NR | {"users": {"each": {"a": {}, "b": {"nr": {"first_prb": 2}}}}}
SPREAD = {"channel.delay_spread_ns": 100}
TDL = {"channel": {"fdT": 0.01, "delay_spread_ns": 100}, "antennas": {"rx": 2}}
FAST = {"channel": {"speed_kmh": 300}, "ofdm": {"carrier_hz": 2e9}}


def settings(scenario):
    return [point.resolved() for point in scenario.points]


@pytest.mark.parametrize(
    ("link", "partial", "key", "values"),
    [
        ({}, SPREAD, "channel.profile", ["eva", "tdl_c"]),
        (CELL, SPREAD, "channel.profile", ["eva", "tdl_c"]),
        (TDL, {"channel.correlation": "high"}, "channel.profile", ["cdl_c", "tdl_c"]),
        (FAST, {"channel.track": "sfn"}, "channel.fading", ["jakes", "train"]),
        ({"channel": {}}, {"channel.fdT": 0.1}, "channel.fading", ["none", "jakes"]),
        ({}, {"ofdm.spreading.c1": 0.1}, "ofdm.spreading.kind", ["otfs", "afdm"]),
        (NR, {"nr.dmrs.first_symbol": 3}, "nr.mapping", ["b", "a"]),
        (NR, {"nr.max_layers": 2}, "nr.link", ["up", "down"]),
    ],
)
def test_each_point_is_what_it_would_be_alone(link, partial, key, values):
    swept = ofdmsim.load_scenario(LINK | link | {"sweep": {key: values}}, partial)
    for point, value, own in zip(swept.points, values, ({}, partial), strict=True):
        (alone,) = ofdmsim.load_scenario(LINK | link, own | {key: value}).points
        for label, user in alone.users.items():
            for section in ("channel", "ofdm", "nr"):
                assert getattr(point.users[label], section) == getattr(user, section)
    again = ofdmsim.load_scenario(parse_yaml(swept.to_yaml(), "again").data)
    assert settings(again) == settings(swept)
    with pytest.raises(ofdmsim.InputError, match=next(iter(partial)).rpartition(".")[2]):
        ofdmsim.load_scenario(LINK | link | {"sweep": {key: values[:1]}}, partial)


def test_one_user_may_leave_the_profile_that_the_others_scale():
    sweep = {"sweep": {"users.each.b.channel.profile": ["eva", "tdl_c"]}}
    swept = ofdmsim.load_scenario(LINK | CELL | sweep, SPREAD | {"channel.profile": "tdl_a"})
    again = ofdmsim.load_scenario(parse_yaml(swept.to_yaml(), "again").data)
    for scenario in (swept, again):
        spreads = [[u.channel.delay_spread_ns for u in p.users.values()] for p in scenario.points]
        assert spreads == [[100, None], [100, 100]]


def test_such_a_key_may_be_swept_too(tmp_path):
    sweep = {"channel.profile": ["eva", "tdl_c"], "channel.delay_spread_ns": [30, 300]}
    link = LINK | {"trials": 2, "frame": {"symbols": 2}, "sweep": sweep}
    scenario = ofdmsim.load_scenario(link, {"receivers.perfect.detector": "lmmse"})
    eva, tdl = ofdmsim.run(scenario, tmp_path / "a.h5", jobs=1)["ber"].reshape(2, 2)
    assert eva[0] == eva[1] and tdl[0] != tdl[1]


@pytest.mark.parametrize(
    ("link", "key", "value"),
    [
        (NR, "nr.spacing_khz", 30),
        (NR, "nr.mcs_table", 2),
        (NR, "nr.dmrs.additional_position", 2),
        ({"wifi": {"mcs": 0}}, "wifi.bandwidth_mhz", 10),
    ],
)
def test_a_quoted_number_is_one_of_the_fixed_choices(link, key, value):
    quoted, plain = (ofdmsim.load_scenario(LINK | link, {key: v}) for v in (str(value), value))
    assert settings(quoted) == settings(plain)
