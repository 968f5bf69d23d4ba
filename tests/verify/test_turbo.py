"""What docs/methods/turbo.md says of `turbo`, beside its rivals on the same slots."""

from functools import cache

import numpy as np
import pytest

from tests.setups import run
from tests.verify.reporting import report

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

SLOT = {
    "nr": {
        "spacing_khz": 15,
        "prbs": 25,
        "layers": 2,
        "mcs": 16,
        "dmrs": {"additional_position": 2},
    },
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05},
    "cfo": {"value": 0.1},
}
ASKED = {"find": {"bler": 0.1, "within_db": 0.3}, "trials": 240, "metrics": ["bler"]}
FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
BESIDE_PERFECT = {"receivers": {"turbo": {}, "perfect": {}}}
ONE_LAYER = {"nr.layers": 1, "antennas.rx": 4, "channel.fdT": 0.1, "cfo": None}
TWO_USERS = {
    "nr": {"spacing_khz": 30, "prbs": 132, "mcs": 14},
    "antennas.rx": 4,
    "channel": {"profile": "tdlb100", "doppler_hz": 400},
    "cfo": None,
    "users.each": {
        "a": {"nr": {"rnti": 1, "dmrs": {"ports": [0]}}},
        "b": {
            "nr": {"rnti": 2, "dmrs": {"ports": [2]}},
            "channel": {"profile": "tdlc300", "doppler_hz": 100},
        },
    },
    "trials": 80,
}
CDL = {
    "nr": {
        "spacing_khz": 30,
        "prbs": 12,
        "layers": 2,
        "mcs": 16,
        "dmrs": {"additional_position": 3},
    },
    "ofdm.carrier_hz": 3.5e9,
    "antennas": {
        "rx_array": {"rows": 2, "columns": 4, "polarisations": 2, "pattern": "tr38901"},
        "tx_array": {"polarisations": 2},
    },
    "channel": {"profile": "cdl_c", "delay_spread_ns": 300, "speed_kmh": 500},
    "cfo": None,
}
ARRAY = {
    "nr": {"spacing_khz": 30, "prbs": 8, "mcs": 4},
    "antennas.rx": 32,
    "channel.correlation": {"rx": 0.3, "tx": 0},
    "cfo": None,
}
# The changes to the slot, the SNRs that are searched, and the most that turbo may need more, in dB.
LINKS = {
    "fdT 0.05": ({}, "12.5:0.5:16", 0.5),
    "fdT 0.1": ({"channel.fdT": 0.1}, "12.5:0.5:16", 0.5),
    "fdT 0.15": ({"channel.fdT": 0.15}, "12.5:0.5:16", 0.5),
    "fdT 0.2": ({"channel.fdT": 0.2}, "12.5:0.5:16", 1),
    "fdT 0.3": ({"channel.fdT": 0.3}, "13:0.5:16.5", 1.2),
    "QPSK at rate 0.19": ({"nr.layers": 1, "nr.mcs": 2}, "-7:0.5:-3", 1),
    "256-QAM": ({"nr.layers": 1, "nr.mcs": 20, "nr.mcs_table": 2}, "17:0.5:21", 1),
    "four layers": ({"nr.layers": 4, "antennas.rx": 4, "trials": 120}, "13:0.5:16", 1),
    "4 PRBs": ({"nr.prbs": 4}, "12:0.5:17", 1),
    "two users": (TWO_USERS, "0:0.25:5", 0.4),
    "CDL-C": (CDL, "-2:0.5:6", 1),
    "32 antennas": (ARRAY, "-16:0.5:-8", 1.5),
    "32 antennas with a CFO": (ARRAY | {"cfo": {"value": 0.1}}, "-16:0.5:-8", 1.5),
}
# With the most that each may cost, in dB.
DISTURBANCES = {
    "one direction": ({"interferers.x": {"kind": "ofdm", "inr_db": 15}}, 2),
    "fading": ({"interferers.x": {"kind": "ofdm", "inr_db": 15, "channel": FADING}}, 4.5),
    "two PRBs": (
        {"interferers.x": {"kind": "ofdm", "inr_db": 25, "channel": FADING, "prbs": [3, 4]}},
        2.5,
    ),
    "tone": ({"interferers.x": {"kind": "tone", "sir_db": 0, "frequency_hz": 622.5e3}}, 0.5),
    "impulses": ({"interferers.x": {"kind": "impulses", "sir_db": -25, "share": 0.002}}, 0.5),
    "unequal antennas": ({"radio.rx.gains_db": [15, 0, 0, 0]}, 0.5),
    "DC offset": ({"radio.rx.dc_db": -6}, 0.5),
}


def search(changes, snrs):
    return run(SLOT, ASKED | changes | {"sweep": {"snr_db": snrs}})


def assert_behind_by_at_most(name, row, most_db):
    low, gap, high = (-row[key] for key in ("gain_db_high", "gain_db", "gain_db_low"))
    print(f"{name}: {row['snr_db']:.2f} dB, behind by {gap:.2f} ({low:.2f} to {high:.2f})")
    assert high - low < 2, "too few trials to tell"
    assert gap <= most_db


@pytest.mark.parametrize("name", LINKS)
def test_it_is_close_to_perfect_knowledge(name):
    changes, snrs, most_db = LINKS[name]
    ours, _ = search(changes | BESIDE_PERFECT, snrs).crossing(against="perfect")
    assert_behind_by_at_most(name, ours, most_db)


@cache
def needed_db(name):
    changes = DISTURBANCES[name][0] if name else {}
    (row,) = search(ONE_LAYER | changes | {"trials": 160}, "3:0.5:10").crossing()
    print(name or "clean", *(f"{row[key]:.2f}" for key in ("snr_db_low", "snr_db", "snr_db_high")))
    return row


@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_disturbance_costs_it_little(name):
    """The slots are the same, so the loss is surer than either crossing."""
    clean, disturbed = needed_db(None), needed_db(name)
    assert disturbed["snr_db"] - clean["snr_db"] <= DISTURBANCES[name][1]


@pytest.mark.parametrize(("doppler", "snr_db"), [(0.1, 20), (0.2, 18), (0.2, 30)])
def test_it_has_no_floor(doppler, snr_db):
    results = run(SLOT, {"channel.fdT": doppler, "snr_db": snr_db, "trials": 200})
    report(results, "bler")
    assert results["bler"].item() <= 0.01


SMALL_SLOT = {"spacing_khz": 30, "dmrs": {"additional_position": 2}}
SMALL_LINKS = {
    "one PRB": {
        "snr_db": 6,
        "nr": SMALL_SLOT | {"prbs": 1, "mcs": 0},
        "antennas": {"rx": 4},
        "channel": {"profile": "tdla30", "doppler_hz": 800},
        "cfo": {"value": 0.01},
    },
    "a mini-slot": {
        "snr_db": 10,
        "nr": {"spacing_khz": 30, "prbs": 4, "mcs": 2, "mapping": "b", "symbols": 4},
        "antennas": {"rx": 4},
        "channel": {"profile": "tdlc300", "doppler_hz": 300},
        "cfo": {"max": 0.1},
    },
    "two layers": {
        "snr_db": 14,
        "nr": SMALL_SLOT | {"prbs": 2, "mcs": 4, "layers": 2},
        "antennas": {"rx": 4},
        "channel": {"profile": "tdlb100", "doppler_hz": 400},
    },
}


@pytest.mark.parametrize("name", SMALL_LINKS)
def test_it_has_no_floor_of_its_own(name):
    """At these SNRs `lmmse` loses a slot in far fewer than 30,000."""
    both = {"trials": 30_000, "metrics": ["bler"], "receivers": {"turbo": {}, "lmmse": {}}}
    ours, plain = run(SMALL_LINKS[name] | both)["block_errors"]
    print(f"{name}: turbo loses {ours:g} slots, and lmmse {plain:g}")
    assert ours <= plain


def test_a_cfo_of_one_and_a_half_subcarriers_is_found():
    link = {"nr.prbs": 4, "nr.layers": 1, "nr.mcs": 5, "cfo.value": 1.5, "snr_db": 8, "trials": 200}
    results = run(SLOT, link)
    report(results, "bler")
    assert results["bler"].item() < 0.02 and results["mae_cfo"].item() < 0.03


@pytest.mark.parametrize(("doppler", "reference_db"), [(0.02, 16.0), (0.05, 16.4)])
def test_the_baseline_is_as_good_as_wiener_filtering_with_the_exact_posterior(
    doppler, reference_db
):
    one_pass = {"lmmse": {"detector": "ml", "decoder_rounds": 1}}
    changes = {"channel.fdT": doppler, "cfo": None, "receivers": one_pass}
    (row,) = search(changes | {"trials": 400}, "14:0.5:19").crossing()
    print(f"lmmse + ml at fdT {doppler}: {row['snr_db']:.2f} dB")
    assert row["snr_db"] <= reference_db + 0.5


def test_a_window_that_is_early_costs_it_nothing():
    """The longest path ends 16 samples before the prefix does. The slots are the same."""
    early, exact = (
        search(
            {"channel.timing_offset_samples": late, "channel.fdT": 0.02}, "13:0.5:17"
        ).crossing()[0]
        for late in (-15, None)
    )
    print(f"15 samples early: {early['snr_db']:.2f} dB, against {exact['snr_db']:.2f}")
    assert early["snr_db"] <= exact["snr_db"] + 0.3


def test_with_the_same_detector_perfect_knowledge_is_the_lower_curve():
    link = {
        "trials": 64,
        "ebn0_db": 12,
        "antennas": {"tx": 2, "rx": 2},
        "frame": {"symbols": 20, "training_symbols": 2},
        "channel": {"profile": "eva", "fdT": 0.05},
        "cfo": {"value": 0.1},
        "receivers": {
            "same": {"estimator": "perfect", "detector": "soft_ic"},
            "soft_ekf": {},
            "perfect": {},
        },
    }
    results = run(link)
    same, ours, weaker = np.array([results.trial("ber", trial) for trial in range(64)]).T
    for gap in (ours - same, weaker - ours):
        assert gap.mean() > 0
