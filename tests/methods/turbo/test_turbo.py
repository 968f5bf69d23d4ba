import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ablation import with_tuning
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel.fading import Jakes, Profile
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.detectors.soft_ic import SoftCancellation
from ofdmsim.receiver.records import Detector, Truth
from ofdmsim.scenario.point import batch_bytes
from tests.setups import frames, point

SLOT = {
    "trials": 2,
    "snr_db": 20,
    "nr": {
        "spacing_khz": 15,
        "prbs": 8,
        "layers": 2,
        "mcs": 12,
        "dmrs": {"additional_position": 2},
    },
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.15},
    "cfo": {"value": 0.3},
    "receivers": {"turbo": {}},
}
PLAIN = {
    "trials": 2,
    "snr_db": 25,
    "ofdm": {"subcarriers": 64},
    "frame": {"symbols": 12},
    "channel": {"profile": "eva", "fdT": 0.05},
    "cfo": {"value": 0.1},
    "receivers": {"turbo": {"detector": "ml"}},
}
FINE = {
    "snr_db": 30,
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 16, "modulation": "64qam"},
    "frame": {"symbols": 14, "training_symbols": 2, "pilot_spacing": 8},
    "channel": {"profile": "gsm_tu6", "fdT": 0.15},
    "traces": ["learnt_delay_profile"],
    "receivers": {"turbo": {}, "told": {"estimator": "turbo", "statistics": "known"}},
}


def scores(base, changes=None, name="turbo"):
    setup = point(base, changes)
    found = simulate_batch(setup, range(setup.settings.trials), [name])[name]
    return {key: trace.values for key, trace in found.items()}


def from_noise(setup, level):
    observation = frames(setup)[0]
    noise = level * complex_normal(np.random.default_rng(3), observation.received.shape)
    return setup.receivers["turbo"].receive(replace(observation, received=noise), Truth())


@pytest.mark.parametrize("base", [SLOT, PLAIN])
def test_it_reads_no_statistics_and_no_scale(base):
    setup = point(base)
    observation, receive = frames(setup)[0], setup.receivers["turbo"].receive
    plain = receive(observation, Truth())
    nonsense = replace(
        observation.model,
        profile=Profile(np.array([3.0, 11.0]), np.array([0.5, 0.5])),
        fading=Jakes(2.5),
        noise_variance=1e4,
        user_powers=np.array([1e-3]),
        oscillator=replace(observation.model.oscillator, max=1e-3),
    )
    misled = receive(replace(observation, model=nonsense), Truth())
    np.testing.assert_array_equal(misled.channel.coefficients, plain.channel.coefficients)
    np.testing.assert_array_equal(misled.symbols, plain.symbols)
    for scale in (2.0**-20, 2.0**13):  # any other factor would round single-precision samples
        scaled = receive(replace(observation, received=scale * observation.received), Truth())
        np.testing.assert_array_equal(scaled.symbols, plain.symbols)
        np.testing.assert_array_equal(scaled.payload, plain.payload)
        np.testing.assert_allclose(
            scaled.channel.coefficients / scale, plain.channel.coefficients, atol=1e-9
        )


@pytest.mark.parametrize("statistics", ["learnt", "known"])
@pytest.mark.parametrize("level", [0, 1])
def test_noise_or_silence_gives_failed_blocks(level, statistics):
    estimate = from_noise(point(SLOT, {"receivers.turbo.statistics": statistics}), level)
    assert not estimate.crc_ok.any() and np.isfinite(estimate.channel.coefficients).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("level", [0, 1])
def test_noise_or_silence_gives_a_finite_channel_without_a_code(level):
    assert np.isfinite(from_noise(point(PLAIN), level).channel.coefficients).all()


def test_it_decodes_where_the_pilots_are_too_far_apart_to_interpolate():
    rival = {"receivers": {"lmmse": {"detector": "ml"}}, "cfo": None}
    assert scores(SLOT, rival, "lmmse")["bler"].all() and not scores(SLOT)["bler"].any()


def test_it_offers_what_it_has_learnt():
    wanted = ["learnt_snr_db", "learnt_cfo", "learnt_fdT", "learnt_delay_profile"]
    setup = point(SLOT, {"traces": wanted, "nr.prbs": 16, "cfo.value": -1.3})
    found = simulate_batch(setup, range(4), ["turbo"])["turbo"]
    assert found["learnt_snr_db"].values.mean() == pytest.approx(20, abs=2)
    assert found["learnt_cfo"].values.mean() == pytest.approx(-1.3, abs=0.03)
    assert found["learnt_fdT"].values.mean() == pytest.approx(0.15, rel=0.2)
    profile, true = found["learnt_delay_profile"], setup.model.profile
    centre = profile.values.mean(axis=0) @ profile.axes["delay_samples"]
    assert centre == pytest.approx(true.powers @ true.delays, abs=0.6)


@pytest.mark.parametrize("statistics", ["learnt", "known"])
@pytest.mark.parametrize(
    "changes",
    [
        {"frame": {"symbols": 40, "training_symbols": 2, "pilots": 0}},
        {"frame": {"symbols": 40, "pilot_symbols": [30, 32], "pilot_spacing": 1}},
        {"users": {"count": 2, "assignment": "interleaved"}, "cfo": {"max": 0.3}},
        {
            "antennas": {"tx": 2, "rx": 2},
            "cfo": {"value": [[0.1, -0.1], [0.2, 0]], "phase": "per_symbol"},
        },
        {"antennas": {"tx": 2, "rx": 2}, "frame.pilot_sequence": "orthogonal"},
        {"channel.fading": "gauss_markov"},
        {"ofdm.subcarriers": 1024, "frame.symbols": 4, "ofdm.cyclic_prefix": 32},
    ],
)
def test_it_finds_the_channel_on_any_grid(changes, statistics):
    common = {"antennas.rx": 2, "receivers.turbo": {"statistics": statistics}}
    found = scores(PLAIN, common | changes)
    assert found["mse_channel"].max() < 3e-3 and found["ber"].max() < 2e-3


def test_at_a_low_snr_a_known_range_bounds_the_error_of_a_cfo_that_only_the_ici_shows():
    """A guess of zero has the MSE max^2 / 3. Without its prior the estimate has 20 times that."""
    link = {
        "trials": 32,
        "snr_db": -3,
        "frame": {"symbols": 14, "pilot_spacing": 8},
        "channel": {"profile": "flat", "fdT": 0.25},
        "cfo": {"max": 0.05, "phase": "per_symbol"},
        "metrics": ["ber", "mse_cfo"],
        "receivers": {"turbo": {"statistics": "known"}},
    }
    assert scores(PLAIN | link)["mse_cfo"].mean() < 7 * 0.05**2 / 3


def test_a_vanishing_cfo_range_holds_the_estimate_at_zero():
    changes = {"cfo": {"value": 0.01, "phase": "per_symbol"}, "receivers.turbo.cfo_range": 1e-200}
    found = scores(PLAIN, changes | {"metrics": ["ber", "mse_cfo"]})
    assert found["mse_cfo"] == pytest.approx(0.01**2, rel=1e-3)


@pytest.mark.verify
@pytest.mark.parametrize(("symbols", "trials"), [(14, 11), (30, 11)])
def test_without_a_code_it_learns_the_delays_nearly_as_well_as_if_told(symbols, trials):
    """With the delays left on their grid it has twice the error, as has one short frame in six."""
    changes = {"trials": trials, "frame.symbols": symbols}
    learnt, told = (scores(FINE, changes, name)["mse_channel"] for name in FINE["receivers"])
    assert np.median(learnt / told) < 1.4


def test_exact_delays_beat_those_of_the_grid():
    setups = point(FINE), with_tuning(point(FINE), exact_delays=False)
    exact, grid = (simulate_batch(s, range(2), ["turbo"])["turbo"]["mse_channel"] for s in setups)
    assert exact.values.mean() < 0.8 * grid.values.mean()


@pytest.mark.verify
@pytest.mark.parametrize(("statistics", "most"), [("learnt", 0.13), ("known", 0.06)])
def test_at_a_low_snr_the_noise_on_a_few_pilots_does_not_choose_the_offset(statistics, most):
    """Guessing that there is no offset would miss by 0.15."""
    crowded = {
        "trials": 4,
        "snr_db": -2,
        "ofdm": {"subcarriers": 64, "cyclic_prefix": 16},
        "antennas": {"tx": 2, "rx": 4},
        "users": {"count": 3, "assignment": "interleaved"},
        "frame": {"symbols": 24, "training_symbols": 1, "pilot_spacing": 6},
        "channel": {"profile": "epa", "fdT": 0.2},
        "cfo": {"max": 0.3},
        "receivers": {"turbo": {"statistics": statistics, "iterations": 0, "cfo_range": 0.3}},
    }
    assert scores(crowded)["mae_cfo"].mean() < most


def test_the_gain_does_not_inflate_where_the_data_are_uncertain():
    plain = {"snr_db": 0, "ofdm.modulation": "16qam", "channel": {"fading": "none"}, "cfo": None}
    setup = point(PLAIN, plain | {"trials": 8, "frame.symbols": 24})
    channel = setup.receivers["turbo"].receive(*frames(setup)).channel
    gains = abs(channel.coefficients[..., 0]).reshape(8, -1).mean(axis=1)
    assert abs(gains.mean() - 1) < 0.02 + 4 * gains.std() / np.sqrt(8)


class WithoutMean(Detector):
    def detect(self, snapshot):
        return replace(SoftCancellation().detect(snapshot), mean=None, variance=None)


class UncertainPilots(Detector):
    def detect(self, snapshot):
        found = SoftCancellation().detect(snapshot)
        variance = np.eye(snapshot.waveform.user_tx)[..., None] * ~snapshot.data[:, None]
        return replace(found, covariance=found.covariance + variance)


@pytest.mark.parametrize(("name", "rtol"), [("WithoutMean", 0.05), ("UncertainPilots", 1e-3)])
def test_a_plug_in_need_not_give_all_moments_nor_clear_the_known_elements(name, rtol):
    """Missing moments come from expectation propagation, which differs a little from `soft_ic`."""
    own = scores(PLAIN, {"receivers.turbo.detector": "soft_ic"})
    plugged = scores(PLAIN, {"receivers.turbo.detector": f"{__name__}:{name}"})
    np.testing.assert_allclose(plugged["mse_channel"], own["mse_channel"], rtol=rtol)


@pytest.mark.parametrize(
    "changes",
    [
        {"ofdm": {"subcarriers": 256, "cyclic_prefix": 64}, "frame.symbols": 6},
        {"code": {"rate": 0.5}, "frame.symbols": 300, "receivers": {"perfect": {}}},
    ],
)
def test_the_memory_of_a_long_prefix_or_a_long_block_is_foreseen(changes):
    setup = point(PLAIN, {"antennas": {"tx": 2, "rx": 2}} | changes)
    simulate_batch(setup, [0], setup.names)  # compiles
    tracemalloc.start()
    simulate_batch(setup, [0], setup.names)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * batch_bytes(setup, 1)


@pytest.mark.parametrize("statistics", ["learnt", "known"])
def test_a_block_that_passes_at_once_still_teaches_the_channel(statistics):
    receivers = {"turbo": {"statistics": statistics}, "lmmse": {}}
    easy = {"snr_db": 25, "nr.mcs": 4, "channel.fdT": 0.005, "cfo": None, "receivers": receivers}
    turbo, lmmse = (scores(SLOT, easy, name)["mse_channel"].mean() for name in receivers)
    assert turbo < lmmse


def test_it_finds_an_echo_beyond_the_prefix():
    """Left out, the echo alone would be an error of a tenth."""
    echo = {"profile": {"delays_samples": [0, 17], "powers_db": [0, -9.5]}, "fading": "none"}
    found = scores(SLOT, {"channel": echo, "nr.layers": 1, "nr.mcs": 5})
    assert found["mse_channel"].max() < 0.01


@pytest.mark.parametrize("spreading", [None, "otfs"])
def test_it_finds_a_late_ray_that_has_a_doppler_shift_of_its_own(spreading):
    rays = {"delays_samples": [0, 5, 8], "powers_db": [0, -3.1, -6]}
    rays |= {"doppler_spectra": ["line"] * 3, "dopplers_hz": [0, -1297.3, 2162.2]}
    link = {
        "trials": 2,
        "snr_db": 40,
        "ofdm": {"subcarriers": 64, "cyclic_prefix": 10, "sample_rate_hz": 960e3},
        "frame": {"symbols": 20, "pilot_spacing": 4},
        "channel": {"profile": rays},
        "receivers": {"turbo": {}},
    }
    assert not scores(link, {"ofdm.spreading": spreading})["ber"].any()


def test_on_a_sparse_comb_a_short_channel_is_not_handed_to_its_aliases():
    """Four pilots leave an alias every four samples."""
    link = {"trials": 8, "snr_db": 30, "ofdm.modulation": "64qam", "frame.pilot_spacing": 16}
    link |= {"channel": {"profile": "epa", "fdT": 0.01}, "cfo": None, "ofdm.cyclic_prefix": 16}
    assert np.median(scores(PLAIN, link)["mse_channel"]) < 1e-3
