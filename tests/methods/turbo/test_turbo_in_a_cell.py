"""`turbo` among disturbances and other users, of which it is told nothing."""

import numpy as np
import pytest

from benchmarks.ablation import with_tuning
from ofdmsim.campaign.slots import simulate_batch
from tests.cell_links import FADING, GRID, TWO
from tests.setups import point

SLOT = {
    "snr_db": 14,
    "nr": {"spacing_khz": 30, "prbs": 8, "mcs": 14, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.06},
    "cfo": {"value": 0.6},
    "receivers": {"turbo": {}, "white": {"estimator": "lmmse", "interference": "ignored"}},
}
TONE = {"kind": "tone", "sir_db": -10, "frequency_hz": 616e3}
IMPULSES = {"kind": "impulses", "sir_db": -35, "share": 0.01}
TWO_PRBS = {"kind": "ofdm", "inr_db": 30, "channel": FADING, "prbs": [3, 4]}
DISTURBANCES = {
    "one direction": {"interferers.x": {"kind": "ofdm", "inr_db": 35}},
    "fading": {"interferers.x": {"kind": "ofdm", "inr_db": 20, "channel": FADING}},
    "two PRBs": {"interferers.x": TWO_PRBS},
    "between the DM-RS": {"interferers.x": {"kind": "ofdm", "inr_db": 25, "symbols": [3, 6]}},
    "a tone and impulses on one antenna": {
        "interferers": {"x": TONE, "y": IMPULSES},
        "antennas.rx": 1,
        "snr_db": 25,
    },
    "a noisy antenna": {"radio.rx.noise_db": [0, 35, 0, 0]},
    "an offset at each antenna": {
        "interferers.x": {"kind": "ofdm", "inr_db": 20},
        "cfo": {"max": 0.2},
    },
}


def scores(changes, name="turbo", trials=4, link=SLOT):
    return simulate_batch(point(link, changes), range(trials), [name])[name]


@pytest.mark.parametrize("name", DISTURBANCES)
def test_it_finds_the_offset_and_decodes_where_white_weights_fail(name):
    trials = 16 if "cfo" in DISTURBANCES[name] else 4  # one antenna tells less of its own offset
    turbo, white = (scores(DISTURBANCES[name], own, trials) for own in SLOT["receivers"])
    assert turbo["bler"].values.sum() <= 1 < white["bler"].values.sum()
    assert np.median(turbo["mae_cfo"].values) < 0.1  # a Doppler shift is part of it


@pytest.mark.parametrize("receiver", [{}, {"statistics": "known"}, {"window": 8}])
def test_it_rejects_an_interferer_without_a_code_and_over_several_windows(receiver):
    changes = {"frame.symbols": 14, "channel": {"profile": "eva", "fdT": 0.01}}
    changes |= {"interferers.x": {"kind": "ofdm", "inr_db": 25}, "receivers": {"turbo": receiver}}
    assert scores(changes, link=GRID)["ber"].values.mean() < 0.01


def test_its_traces_show_what_it_found():
    wanted = ["learnt_noise_spectrum", "learnt_tone_spectrum", "learnt_impulse_share"]
    model, asked = point(SLOT).model, {"cfo": None, "traces": wanted}
    found = scores(asked | {"interferers": {"x": TONE, "y": TWO_PRBS}})
    noise, tones, none = (found[name].values.mean(axis=0) for name in wanted)
    share = scores(asked | {"interferers.x": IMPULSES})["learnt_impulse_share"].values.mean()
    by_prb = 10 * np.log10(
        noise[model.waveform.band].reshape(8, 12).mean(axis=1) / model.noise_variance
    )
    assert abs(by_prb[[3, 4]] - 30).max() < 5 and abs(by_prb[[0, 1, 6, 7]]).max() < 3
    assert tones.argmax() - model.waveform.subcarriers // 2 == 21
    assert tones.sum() == pytest.approx(10 * 96, rel=0.1)
    assert share == pytest.approx(0.01, rel=0.4) and none < 1e-3


def test_its_traces_show_a_noisy_antenna_and_the_channels_directions():
    traces = {"traces": ["learnt_noise_by_antenna", "learnt_antenna_profile"]}
    noisy = scores(traces | DISTURBANCES["a noisy antenna"])["learnt_noise_by_antenna"].values
    np.testing.assert_allclose(10 * np.log10(noisy.mean(axis=0)) + 14, [0, 35, 0, 0], atol=1.5)
    alike = scores(traces | {"channel.correlation": {"rx": 0.99, "tx": 0}})
    assert alike["learnt_antenna_profile"].values[:, 0].min() > 0.8


def test_correlated_antennas_share_what_they_know():
    array = {
        "antennas.rx": 16,
        "channel.correlation": {"rx": 0.9, "tx": 0},
        "snr_db": -2,
        "cfo": None,
    }
    together = scores(array)["mse_channel"].values.mean()
    apart = with_tuning(point(SLOT, array), least_beams=16)
    found = simulate_batch(apart, range(4), ["turbo"])["turbo"]
    assert together < 0.6 * found["mse_channel"].values.mean()


def test_a_weak_user_does_not_take_the_other_cdm_groups_pilots_for_its_own():
    users = TWO | {"b": TWO["b"] | {"power_db": 15}}
    found = scores({"users.each": users, "cfo": {"value": 0.05}, "snr_db": 10})
    assert not found["bler"].values.any() and found["mae_cfo"].values.max() < 0.1


@pytest.mark.parametrize("statistics", ["learnt", "known"])
@pytest.mark.parametrize(
    "offset", [-0.25, *(pytest.param(own, marks=pytest.mark.verify) for own in (0.1, 0.4))]
)
def test_users_in_two_cdm_groups_find_an_offset_that_they_share(offset, statistics):
    """In slow fading on many antennas, a Doppler spread around zero fits their pilots as well."""
    changes = {
        "users.each": {"a": {}, "b": {"nr": {"rnti": 2, "dmrs": {"ports": [2]}}}},
        "nr.mcs": 26,
        "snr_db": 24,
        "antennas.rx": 8,
        "channel": {"profile": "cdl_c", "delay_spread_ns": 200, "fdT": 0.001},
        "cfo": {"value": offset},
        "receivers": {"turbo": {"statistics": statistics, "decoder_rounds": 4}},
    }
    found = scores(changes, trials=3)
    assert not found["bler"].values.any() and found["mae_cfo"].values.max() < 0.01


def test_users_on_the_same_blocks_each_get_their_offset_and_teach_their_channel_by_their_data():
    """They differ in QAM, allocation and Doppler too."""
    users = {
        "a": {"cfo": {"value": 0.25}, "channel": {"fdT": 0.15}},
        "b": {
            "nr": {"rnti": 2, "dmrs": {"ports": [1]}, "mcs": 4, "prbs": 6},
            "cfo": {"value": -0.2},
        },
    }
    changes = {"users.each": users, "nr.carrier_prbs": 8, "snr_db": 18}
    changes["receivers"] = {"turbo": {}, "pilots": {"estimator": "turbo", "iterations": 0}}
    turbo, pilots = (scores(changes, name) for name in changes["receivers"])
    assert not turbo["bler"].values.any()
    assert turbo["mae_cfo_by_user"].values.mean(axis=0).max() < 0.04
    errors = [own["mse_channel_by_user"].values.mean(axis=0) for own in (turbo, pilots)]
    assert (errors[0] < errors[1] / 2).all()


@pytest.mark.parametrize("apart", [0.2, pytest.param(0.45, marks=pytest.mark.verify)])
def test_two_cdm_groups_whose_offsets_close_their_gap_are_told_apart(apart):
    users = {k: TWO[k] | {"cfo": {"value": s * apart / 2}} for k, s in (("a", 1), ("b", -1))}
    still = {"channel": {"profile": "tdlb100", "fdT": 0.002}, "nr.mcs": 12, "nr.prbs": 6}
    assert not scores(still | {"users.each": users, "cfo": None})["bler"].values.any()
