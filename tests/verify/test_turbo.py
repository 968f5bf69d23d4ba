"""What the docs say of `turbo`, beside its rivals on the same slots."""

from functools import cache

import numpy as np
import pytest

from benchmarks.links import ASKED, BESIDE_PERFECT, DISTURBANCES, LINKS, ONE_LAYER, SLOT
from tests.setups import SEED, run
from tests.verify.reporting import report

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]


def search(changes, snrs):
    return run(SLOT, ASKED | changes | {"sweep": {"snr_db": snrs}})


def assert_behind_by_at_most(name, row, most_db):
    low, gap, high = (-row[key] for key in ("gain_db_high", "gain_db", "gain_db_low"))
    print(f"{name}: {row['snr_db']:.2f} dB, behind by {gap:.2f} ({low:.2f} to {high:.2f})")
    assert high - low < 2, "too few trials to tell"
    assert gap <= most_db


# They miss by about 0.2 dB, so that another seed may pass.
MISSES = pytest.mark.xfail(reason="a limit that docs/methods/turbo.md lists", strict=SEED == 1)
SHORT = ("fdT 0.3", "32 antennas with a CFO")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[MISSES] * (n in SHORT)) for n in LINKS])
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
