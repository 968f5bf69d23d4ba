"""Where the pilots leave several explanations, the CRC chooses."""

import numpy as np
import pytest

from benchmarks.ablation import BEYOND_THE_PILOTS, DEEP_FADES, THIRDS, TWO_PILOTS, with_tuning
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.methods.turbo import attempts
from tests.setups import point

ONE_PRB = {
    "snr_db": -5,
    "nr": {"spacing_khz": 30, "prbs": 1, "mcs": 0, "dmrs": {"additional_position": 3, "type": 2}},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 30, "doppler_hz": 800},
    "cfo": {"value": 0.007},
    "receivers": {"turbo": {}},
}
JAMMED_PILOTS = {
    "snr_db": -3.6,
    "nr": {"spacing_khz": 30, "prbs": 6, "mcs": 2, "dmrs": {"additional_position": 3}},
    "antennas": {"rx": 8},
    "channel": {"profile": "tdlc300", "fdT": 0.09},
    "interferers": {"a": {"kind": "ofdm", "inr_db": 17, "symbols": [5, 6]}},
    "users": {"each": {"a": {}, "b": {"nr": {"rnti": 2, "dmrs": {"ports": [2]}}}}},
    "receivers": {"turbo": {}},
}
TURBO = {"receivers": {"turbo": {}}}


def scores(link, changes, trials, **tuning):
    setup = with_tuning(point(link, changes), **tuning)
    found = simulate_batch(setup, range(trials), ["turbo"])["turbo"]
    return {name: score.values for name, score in found.items()}


@pytest.mark.parametrize("statistics", ["learnt", "known"])
def test_on_one_prb_few_blocks_are_lost(statistics):
    changes = {"metrics": ["bler"], "receivers.turbo.statistics": statistics}
    assert scores(ONE_PRB, changes, 100)["bler"].mean() < 0.08


def test_most_blocks_that_the_first_one_loses_to_an_interferer_are_saved():
    link = ONE_PRB | {"snr_db": 5, "antennas": {"rx": 2}, "cfo": {"value": 0.25}}
    changes = {"nr.mapping": "b", "nr.symbols": 7, "nr.dmrs": {"type": 2}, "metrics": ["bler"]}
    changes |= {"interferers.x": {"kind": "ofdm", "inr_db": 10}, "channel.doppler_hz": 200}
    lost, first = (scores(link, changes, 24, most_alternatives=n)["bler"] for n in (4, 0))
    assert (lost <= first).all() and lost.sum() < 0.7 * first.sum()


def test_without_a_code_the_data_choose_among_the_aliases_of_the_offset():
    link = {
        "snr_db": 10,
        "ofdm": {"subcarriers": 32, "cyclic_prefix": 8},
        "frame": {"symbols": 14, "pilot_symbols": [2, 11], "pilot_spacing": 4},
        "channel": {"profile": "epa", "fdT": 0.002},
        "cfo": {"value": 0.2},
        "receivers": {"turbo": {}},
    }
    ber, first = (scores(link, {}, 24, most_alternatives=n)["ber"].mean() for n in (4, 0))
    assert ber < 0.8 * first


@pytest.mark.verify
def test_two_users_survive_an_interferer_on_their_pilots():
    assert scores(JAMMED_PILOTS, {"metrics": ["bler"]}, 100)["bler"].mean() < 0.04


def test_if_none_passes_the_first_is_reported_and_combined():
    changes = {"snr_db": -12, "nr.transmissions": 2}
    ours, first = scores(ONE_PRB, changes, 24), scores(ONE_PRB, changes, 24, most_alternatives=0)
    # By chance, the AIC sometimes prefers an attempt with a covariance. That must cost nothing.
    failed = ours["bler"] > 0
    kept = failed & (ours["mse_channel"] == first["mse_channel"])
    assert kept.sum() > failed.sum() / 2 and np.array_equal(ours["ber"][kept], first["ber"][kept])
    assert ours["residual_bler"][failed].sum() <= first["residual_bler"][failed].sum()


def test_strong_pilots_leave_no_other_explanation(monkeypatch):
    tried, attempt = [], attempts._decoded_windows
    monkeypatch.setattr(attempts, "_decoded_windows", lambda *a: tried.append(1) or attempt(*a))
    changes = {"snr_db": 10, "nr": {"prbs": 25, "mcs": 27}, "cfo.value": 1.5, "antennas.rx": 2}
    found = scores(ONE_PRB, changes | {"channel.delay_spread_ns": 300}, 3)
    assert found["bler"].all() and len(tried) == 3 and found["mae_cfo"].max() < 0.05


def test_an_interferer_that_a_wide_spectrum_would_fit_does_not_hide_the_offset():
    fading = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
    link = ONE_PRB | {"snr_db": 18, "cfo": {"value": 0.095}, "metrics": ["bler"]}
    link["nr"] = {"spacing_khz": 30, "prbs": 2, "layers": 2, "mcs": 14}
    link["channel"] = {"profile": "cdl_c", "delay_spread_ns": 200, "fdT": 0.006}
    jammer = {"kind": "ofdm", "inr_db": 19, "channel": fading, "prbs": [0, 0]}
    assert scores(link, {"interferers.a": jammer}, 12)["bler"].sum() <= 1


def test_the_data_tell_delays_apart_that_a_comb_confuses():
    link = {"snr_db": 45, "metrics": ["ber"], "antennas": {"tx": 2, "rx": 2}}
    link |= {"ofdm": {"subcarriers": 128, "cyclic_prefix": 16, "modulation": "16qam"}}
    link |= {"frame": {"symbols": 14, "pilot_spacing": 16}, "receivers": {"turbo": {}}}
    link |= {"channel": {"profile": "gsm_tu6", "fdT": 0.002}}
    assert np.median(scores(link, {}, 5)["ber"]) < 1e-3


def test_users_side_by_side_are_searched_with_each_others_leakage_cancelled():
    link = {"snr_db": 32, "users": {"count": 3, "assignment": "random"}, "metrics": ["mse_cfo"]}
    link |= {"ofdm": {"subcarriers": 128, "cyclic_prefix": 16}, "receivers": {"turbo": {}}}
    link |= {"frame": {"symbols": 16, "pilot_spacing": 1, "pilot_symbols": [2, 6, 10, 14]}}
    link |= {"channel": {"profile": "epa", "fdT": 0.2}, "cfo": {"max": 0.3, "phase": "per_symbol"}}
    assert scores(link, {"receivers.turbo.iterations": 0}, 3)["mse_cfo"].mean() < 0.06**2


def test_on_a_narrow_band_no_delay_of_the_grid_swaps_two_layers():
    nr = {"link": "down", "prbs": 8, "layers": 2, "mcs": 16, "antenna_ports": 4}
    nr["precoding"] = {"kind": "cycling", "bundle_prbs": 2}
    link = {"snr_db": 17, "nr": nr, "antennas": {"rx": 2}, "receivers": {"turbo": {}}}
    link |= {"channel": {"profile": "tdlb100", "fdT": 0.004}, "metrics": ["bler"]}
    assert scores(link, {}, 12)["bler"].sum() <= 1


def test_repetitions_are_combined_with_an_interferer_rejected_that_the_test_missed():
    nr = {"prbs": 1, "mcs": 2, "mapping": "b", "symbols": 4, "repetitions": 2}
    link = {"snr_db": 2, "nr": nr, "antennas": {"rx": 2}, "receivers": {"turbo": {}}}
    link |= {"channel": {"profile": "tdla30", "fdT": 0.004}, "metrics": ["bler"]}
    link["interferers"] = {"a": {"kind": "ofdm", "inr_db": 6}}
    lost, first = (scores(link, {}, 24, most_alternatives=n)["bler"].sum() for n in (4, 0))
    assert lost < 0.7 * first


def test_a_late_alias_does_not_take_a_path_for_lying_closer_to_the_grid():
    link = THIRDS.base | {"metrics": ["ber"], "receivers": {"turbo": {}}}
    assert scores(link, THIRDS.changes, 16)["ber"].max() < 0.05


def test_the_plain_explanation_has_no_offset_at_all(monkeypatch):
    """Eleven symbols from the only DM-RS, an offset of 0.01 is an eighth of a turn."""
    offsets, attempt = [], attempts._decoded_windows

    def watched(inputs, *rounds):
        (window,) = attempt(inputs, *rounds)
        if inputs[0].explanation == (0.0,):
            offsets.append(window.sources[0].cfo.offsets)
        return [window]

    monkeypatch.setattr(attempts, "_decoded_windows", watched)
    scores(ONE_PRB, {"snr_db": -14, "nr.dmrs": {"additional_position": 0}, "metrics": ["bler"]}, 3)
    assert offsets and not np.any(offsets)


def test_data_that_the_channels_error_hides_do_not_count_as_knowledge():
    """Beyond the last pilot, they would make it certain of a wrong channel."""
    link = BEYOND_THE_PILOTS
    assert np.mean(scores(link.base, link.changes | TURBO, 24)["ber"] > 2e-3) < 0.1
    assert (
        np.mean(scores(link.base, link.changes | TURBO, 24, trust_exponent=0)["ber"] > 2e-3) > 0.1
    )


def test_wrong_decisions_are_not_left_to_pass_for_an_interferer():
    changes = DEEP_FADES.changes | {"receivers": {"turbo": {"statistics": "known"}}}
    now, locked = (
        scores(DEEP_FADES.base, changes, 32, plainer_starts=on)["ber"] for on in (True, False)
    )
    assert np.count_nonzero(now) < 0.7 * np.count_nonzero(locked)


def test_the_data_do_not_turn_a_flat_channel_between_its_pilots():
    assert scores(TWO_PILOTS.base, TWO_PILOTS.changes | TURBO, 16)["ber"].mean() < 0.005
