"""A terminal's one frequency offset, and timing on the first path."""

import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.numerics.streams import Streams
from ofdmsim.results.provenance import stages_of
from tests.setups import SEED, assert_agrees, draw_channel, frames, point

ONE_PASS = {"estimator": "lmmse", "detector": "ml", "decoder_rounds": 1}
UPLINK = {
    "snr_db": 60,
    "nr": {"spacing_khz": 30, "prbs": 2, "mcs": 12, "dmrs": {"additional_position": 2}},
    "ofdm": {"carrier_hz": 3.6e9},
    "channel": {"fading": "train", "track": "sfn", "speed_kmh": 500},
    "receivers": {"it": ONE_PASS},
}
DOWN = {"nr.link": "down"}
ONE_WAY_HZ = 500 / 3.6 * 3.6e9 / 299_792_458


def drawn(changes, trials):
    """Gains (trial, symbol, head, sample), their shifts in Hz (trial, head), and the model."""
    source = point(UPLINK, changes).source
    channel, paths = draw_channel(source, Streams(SEED, range(trials)))
    gains = (paths.coefficients @ channel.basis)[:, :, 0, 0]
    waveform = source.waveform
    turn = np.angle(gains[:, 0, :, -1] * gains[:, 0, :, 0].conj()) / (waveform.subcarriers - 1)
    return gains, turn * waveform.sample_rate_hz / (2 * np.pi), source.prior


def bler(changes, trials):
    return simulate_batch(point(UPLINK, changes), range(trials), ["it"])["it"]["bler"].values.mean()


@pytest.mark.parametrize(
    ("changes", "largest_hz"),
    [({}, 3334), (DOWN, 1667), ({"channel.doppler_hz": 1740}, 1740)],
)
def test_the_tunnel_has_the_standards_shift(changes, largest_hz):
    _, shifts, model = drawn(changes | {"channel.track": "tunnel"}, 32)
    assert abs(shifts).max() == pytest.approx(largest_hz, rel=1e-3)
    symbol_s = model.waveform.symbol_samples / model.waveform.sample_rate_hz
    assert model.fading.doppler / symbol_s == pytest.approx(largest_hz, rel=1e-3)


@pytest.mark.parametrize(
    "track",
    [
        "open_space",
        "sfn",
        {"spacing_m": 4000, "distance_m": 15, "heads": 2},
        {"spacing_m": 300, "distance_m": 2, "heads": 3},
    ],
)
@pytest.mark.parametrize("given", [{}, {"channel.doppler_hz": 2 * ONE_WAY_HZ}])
def test_the_uplink_adds_the_downlinks_mean_shift_to_every_ray(track, given):
    gains, down, _ = drawn(DOWN | {"channel.track": track}, 64)
    _, up, _ = drawn(given | {"channel.track": track}, 64)
    powers = abs(gains[:, 0, :, gains.shape[-1] // 2]) ** 2
    np.testing.assert_allclose(up, down + (powers * down).sum(axis=1, keepdims=True), atol=1)


@pytest.mark.verify
def test_receivers_are_told_the_uplinks_spectrum():
    gains, _, model = drawn({}, 1000)
    for lag in (1, 3, 7):
        products = (gains[:, lag, :, 0] * gains[:, 0, :, 0].conj()).sum(axis=1).real
        measured = products.mean(), products.std() / np.sqrt(len(products))
        assert_agrees(measured, model.fading.correlation(lag, np.zeros(1))[0])


@pytest.mark.verify
def test_a_base_station_removes_the_terminals_offset():
    link = {"nr": {"frc": "G-FR1-A4-30A"}, "antennas.rx": 2, "snr_db": 8.6}
    link |= {"channel.speed_kmh": 550}
    assert bler(link, 64) < 0.3 < bler(link | {"receivers.it.cfo_correction": False}, 64)


def test_timing_follows_the_nearest_head():
    """Heads 2 km from the track are three prefixes away, but their paths lie within one."""
    track = {"spacing_m": 1000, "distance_m": 2000, "heads": 2}
    source = point(UPLINK, DOWN | {"channel.track": track}).source
    _, paths = draw_channel(source, Streams(SEED, range(32)))
    assert not paths.delays.min(axis=-1).any() and paths.delays.max() > 0
    assert source.prior.profile.delays[0] == 0 and not source.interference


def test_masts_far_apart_lose_no_blocks_at_a_high_snr():
    link = DOWN | {"snr_db": 30, "nr.prbs": 12, "ofdm.carrier_hz": 1.9e9, "antennas.rx": 2}
    link |= {"channel.track": {"spacing_m": 4000, "distance_m": 15, "heads": 2}}
    assert bler(link | {"channel.speed_kmh": 350}, 64) == 0


def table(common_ns):
    profile = {"delays_ns": [common_ns + 500, common_ns], "powers_db": [-3, 0]}
    return {"profile": profile, "doppler_hz": 100}


@pytest.mark.parametrize("common_ns", [10_000, 2_000_000])
def test_a_delay_that_a_tables_paths_share_changes_nothing(common_ns):
    late, plain = (frames(point(UPLINK, {"channel": table(ns)}), 2)[0] for ns in (common_ns, 0))
    np.testing.assert_allclose(late.received, plain.received, atol=1e-5)
    np.testing.assert_allclose(late.model.profile.delays, plain.model.profile.delays, atol=1e-9)


def test_timing_does_not_follow_an_interferer():
    cell = {"kind": "ofdm", "inr_db": 10, "channel": table(10_000)}
    source = point(UPLINK, {"interferers": {"cell": cell}}).scene.interferers["cell"].source
    np.testing.assert_allclose(source.delays / source.waveform.sample_rate_hz, [10.5e-6, 10e-6])


@pytest.mark.parametrize(
    ("changes", "stages"),
    [
        ({}, {"first_path", "terminal_lock"}),
        (DOWN, {"first_path"}),
        ({"channel": table(100)}, {"first_path"}),
        ({"channel": table(0), "receivers.it.assume.profile": table(9)["profile"]}, {"first_path"}),
        ({"channel.track": "tunnel"}, {"terminal_lock"}),
        ({"channel.track": "tunnel", "channel.doppler_hz": 3334}, set()),
        (DOWN | {"channel.track": "tunnel"}, set()),
        ({"channel": table(0)}, set()),
    ],
)
def test_only_the_trials_that_depend_on_them_pass_through_their_stages(changes, stages):
    assert {*stages_of(point(UPLINK, changes), "it")} & {"first_path", "terminal_lock"} == stages
