"""Downlink precoding, PT-RS, repetitions, and the DM-RS's power and reference point."""

import warnings

import numpy as np
import pytest

import ofdmsim
from ofdmsim.campaign.pipeline import simulate_views
from ofdmsim.link.nr.section import NrSection
from ofdmsim.numerics.streams import Streams
from tests.setups import SEED, point, run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")

LINK = {
    "trials": 16,
    "snr_db": 10,
    "metrics": ["bler"],
    "nr": {"link": "down", "spacing_khz": 30, "prbs": 6, "mcs": 9},
    "channel": {"fdT": 0},
    "receivers": {"perfect": {}},
}
BEAMS = {"nr.antenna_ports": 8, "nr.precoding": {"kind": "svd", "bundle_prbs": 2}}
ALL = {name: {} for name in ("turbo", "lmmse", "ls", "perfect")}


def view(changes, trials=4, transmission=0):
    return simulate_views(point(LINK, changes), Streams(SEED, range(trials)), transmission)[0]


def shared_channel(**keys):
    return NrSection.parse({"prbs": 5, "mcs": 9} | keys).shared_channel


def mean_gain(changes):
    seen, truth = view(changes, 200)
    return (abs(truth.response[:, 0, :, :, seen.model.waveform.span.start]) ** 2).sum(axis=(1, 2))


def test_svd_from_eight_antennas_gives_what_eight_receive_antennas_give():
    # Both gains are sums of eight unit exponentials.
    for gains in (mean_gain(BEAMS), mean_gain({"antennas.rx": 8})):
        assert gains.mean() == pytest.approx(8, abs=4.5 * (8 / 200) ** 0.5)
        assert gains.var() == pytest.approx(8, rel=0.55)
    assert point(LINK, BEAMS).model.user_powers == pytest.approx(8, rel=0.2)


def test_an_old_channel_gives_svd_only_its_correlation():
    # After 4 slots, J0(2 pi fdT 56) is at its first zero.
    gains = mean_gain(BEAMS | {"channel.fdT": 2.405 / (2 * np.pi * 56)})
    assert gains.mean() == pytest.approx(1, abs=4.5 / 200**0.5)


@pytest.mark.parametrize("kind", ["svd", "cycling"])
@pytest.mark.parametrize(
    "channel", [{"profile": "tdlb100"}, {"profile": "cdl_c", "delay_spread_ns": 99}]
)
def test_the_truth_is_what_the_layers_meet_and_jumps_only_between_bundles(kind, channel):
    changes = BEAMS | {"nr.precoding.kind": kind, "channel": channel | {"fdT": 0.05}, "snr_db": 50}
    seen, truth = view(changes | {"nr.layers": 2, "antennas.rx": 2, "nr.first_prb": 1})
    rebuilt = truth.gains.response().apply(seen.told(truth.labels).symbols)
    assert np.mean(abs(seen.received - rebuilt) ** 2) < 1.2 * seen.model.noise_variance
    waveform = seen.model.waveform
    steps = (abs(np.diff(truth.response[..., waveform.span])) ** 2).mean(axis=(0, 1, 2, 3))
    assert tuple(np.flatnonzero(steps > 4 * np.median(steps)) + 1) == waveform.jumps == (12, 36, 60)


@pytest.mark.parametrize("size", [2, 4, "wideband"])
def test_receivers_estimate_within_the_bundles(size):
    changes = BEAMS | {"nr.precoding": {"kind": "cycling", "bundle_prbs": size}, "trials": 6}
    changes |= {"channel": {"profile": "tdla30", "fdT": 0.02}, "cfo.value": 0.1, "snr_db": 20}
    changes |= {"antennas.rx": 2, "receivers": ALL, "metrics": ["bler", "nmse_db"]}
    results = run(LINK, changes)
    assert not results["bler"].any() and (results["nmse_db"][:3] < -17).all()


def test_a_drive_adapts_the_layers_behind_beams():
    changes = BEAMS | {"nr.layers": 2, "drive": {"slots": 12, "adapt": {}}, "trials": 1}
    results = run(LINK, changes | {"traces": ["layers_by_slot"]})
    assert results["layers_by_slot"][0, -1] == 1


@pytest.mark.parametrize(
    ("density", "symbols"),
    [(1, [0, 1, *range(3, 11), 12, 13]), (2, [0, 4, 6, 8, 10, 13]), (4, [0, 6, 10])],
)
def test_the_ptrs_counts_its_symbols_from_each_dmrs_and_takes_only_coded_bits(density, symbols):
    keys = {"layers": 2, "rnti": 7}
    plain = shared_channel(**keys)
    sent = shared_channel(**keys, ptrs={"time_density": density})
    rows, columns = np.nonzero(sent.ptrs_elements)
    assert sorted(set(rows)) == symbols and sorted(set(columns)) == [0, 24, 48]
    assert sent.chain.payload_bits == plain.chain.payload_bits
    assert plain.chain.qam_symbols - sent.chain.qam_symbols == 2 * len(rows)
    grid = sent.pilot_grid(0)
    np.testing.assert_allclose(grid[rows, 0, columns], grid[2, 0, columns])
    assert not grid[rows, 1].any()


@pytest.mark.parametrize("link", ["up", "down"])
def test_the_ptrs_removes_the_common_phase_error(link):
    changes = {"nr.link": link, "nr.prbs": 16, "snr_db": 25, "cfo.linewidth_hz": 100, "trials": 6}
    changes |= {"receivers": ALL, "metrics": ["nmse_db"], "channel": {"fading": "none"}}
    without, tracked = (run(LINK, changes | {"nr.ptrs": own})["nmse_db"][:3] for own in (None, {}))
    assert (tracked < -24).all() and (tracked[1:] < without[1:] - 6).all()


def test_each_end_has_its_own_phase_noise_and_users_share_the_receivers():
    users = {"a": {}, "b": {"nr": {"first_prb": 6}}}
    changes = {"nr.link": "up", "users.each": users, "channel": {"fading": "none"}}
    mask = {"level_dbc_hz": -50, "poles_hz": [1000]}

    def phases(**ends):
        setup = point(LINK, changes | {"cfo.phase_noise": ends})
        views = simulate_views(setup, Streams(SEED, range(2)))
        return [np.angle(truth.gains.coefficients[:, :, 0, 0, 0, 0]) for _, truth in views]

    (tx_a, tx_b), (rx_a, rx_b) = phases(tx=mask), phases(rx=mask)
    assert rx_a.std() > 0.01 and np.allclose(rx_a, rx_b) and not np.allclose(tx_a, tx_b)
    np.testing.assert_allclose(phases(tx=mask, rx=mask)[0], tx_a + rx_a, atol=0.01)


@pytest.mark.parametrize("bundling", [False, True])
def test_four_repetitions_gain_six_db_and_take_four_slots(bundling):
    plain = {"nr.link": "up", "channel": {"fading": "none"}, "metrics": ["bler", "throughput_mbps"]}
    repeated = plain | {"nr.repetitions": 4, "nr.dmrs.bundling": bundling}
    once, again = run(LINK, plain | {"snr_db": 2}), run(LINK, repeated | {"snr_db": -4})
    assert once["bler"] > 0.5 and again["bler"] == 0
    peak = point(LINK, plain).model.chain.payload_bits / 500
    assert again["throughput_mbps"] == pytest.approx(peak / 4)
    assert run(LINK, repeated | {"snr_db": -8})["bler"] == 1
    assert run(LINK, repeated | {"snr_db": -8, "nr.transmissions": 4})["bler"] == 1


def test_bundled_slots_are_estimated_together():
    changes = {"nr.link": "up", "nr.repetitions": 4, "snr_db": -5, "metrics": ["nmse_db"]}
    changes |= {"receivers": {"lmmse": {}}, "channel": {"profile": "tdlc300", "fdT": 0}}
    apart, joint = (
        run(LINK, changes | {"nr.dmrs.bundling": on})["nmse_db"] for on in (False, True)
    )
    assert joint < apart - 2


def test_the_dmrs_may_have_another_power_and_reference_point():
    usual, flat = shared_channel(), shared_channel(dmrs={"boost_db": 0})
    np.testing.assert_allclose(usual.dmrs_grid(3), 2**0.5 * flat.dmrs_grid(3))
    moved = shared_channel(first_prb=9, dmrs={"reference_prb": 9})
    np.testing.assert_array_equal(moved.dmrs_grid(3), usual.dmrs_grid(3))
    assert not np.allclose(shared_channel(first_prb=9).dmrs_grid(3), usual.dmrs_grid(3))


UP = {"nr.link": "up"}


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (BEAMS | UP, "nr.precoding"),
        (UP | {"nr.antenna_ports": 8}, "nr.antenna_ports"),
        ({"nr.antenna_ports": 8}, "nr.antenna_ports"),
        ({"nr.precoding": {"kind": "svd"}}, "nr.antenna_ports"),
        (BEAMS | {"nr.precoding.bundle_prbs": 3}, "nr.precoding.bundle_prbs"),
        (BEAMS | {"receivers": {"soft_ekf": {}}}, "receivers.soft_ekf"),
        (BEAMS | {"metrics": ["effective_sinr_db"]}, "nr.precoding"),
        (UP | {"nr.ptrs": {}, "nr.transform_precoding": True}, "nr.ptrs"),
        ({"nr.ptrs": {}, "nr.dmrs": {"length": 2, "ports": [4]}}, "nr.ptrs"),
        ({"nr.repetitions": 3}, "nr.repetitions"),
        ({"nr.repetitions": 2, "nr.dmrs.bundling": True}, "nr.dmrs.bundling"),
        (UP | {"nr.repetitions": 2, "nr.dmrs.bundling": True, "nr.symbols": 10}, "bundling"),
        ({"nr.dmrs.reference_prb": 1}, "nr.dmrs.reference_prb"),
        ({"cfo.phase_noise": {"tx": "tr38803", "rxx": "tr38803"}}, "rxx"),
    ],
)
def test_what_the_standard_rules_out_is_refused(changes, key):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ofdmsim.InputError) as error:
        scenario(LINK, changes)
    assert key in str(error.value) and "\n" not in str(error.value)
