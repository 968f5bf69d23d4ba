"""Screened runs against known answers, and against long plain runs (docs/screening.md)."""

import numpy as np
import pytest
import scipy

from tests.results.fades import Fades, assert_right, limits, screened, snr_for
from tests.setups import assert_agrees, figure, run

pytestmark = pytest.mark.verify

SEEDS = range(2, 102)
LEVELS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
ONE_PASS = {"detector": "lmmse", "decoder_rounds": 1}
FLAT = {"profile": {"delays_samples": [0], "powers_db": [0]}, "fdT": 0}
TDL = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.03}
SLOT = {
    "metrics": ["bler"],
    "nr": {"spacing_khz": 30, "prbs": 4, "mcs": 5, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": TDL,
    "receivers": {"lmmse": ONE_PASS},
}


def rule(precision, **more):
    return {"screen": True, "precision": precision, "max": 10**8} | more


@pytest.mark.parametrize("antennas", [1, 2, 3, 4])
@pytest.mark.parametrize("level", LEVELS)
def test_a_model_receiver_in_flat_fading(level, antennas):
    snr_db = snr_for("bler", level, antennas)
    runs = (screened(seed, Fades(seed, antennas), "bler", snr_db, 0.3) for seed in SEEDS)
    assert_right([limits(one, "bler") for one in runs], level)


@pytest.mark.parametrize(("level", "antennas"), list(zip(LEVELS, [1, 2, 1, 3, 4], strict=True)))
def test_the_closed_form_ber_of_bpsk(level, antennas):
    def ber(snr_db):
        wrong = (1 - (1 + 10 ** (-snr_db / 10)) ** -0.5) / 2
        return scipy.stats.binom.sf(antennas - 1, 2 * antennas - 1, wrong)

    link = {
        "trials": rule(0.3),
        "metrics": ["ber"],
        "snr_db": scipy.optimize.brentq(lambda snr_db: np.log(ber(snr_db) / level), -10, 60),
        "ofdm": {"subcarriers": 64, "cyclic_prefix": 0, "modulation": "bpsk"},
        "frame": {"symbols": 2, "pilots": 0},
        "antennas": {"rx": antennas},
        "channel": FLAT,
        "receivers": {"perfect": {"detector": "ml"}},
    }
    assert_right([limits(run(link, {"seed": seed}), "ber") for seed in SEEDS], level)


@pytest.fixture(scope="module")
def in_noise():
    """A short block's BLER on one antenna without fading."""
    changes = {"trials": 3000, "antennas.rx": 1, "channel": {"fading": "none"}}
    changes |= {"receivers": {"perfect": ONE_PASS}, "sweep": {"snr_db": "-4:0.25:2"}}
    results = run(SLOT, changes)
    assert results["bler"][0] > 0.99 and results["bler"][-1] < 1e-3
    return results.axes["snr_db"], results["bler"][:, 0]


@pytest.mark.parametrize(("level", "antennas"), list(zip(LEVELS[:4], [1, 3, 2, 4], strict=True)))
def test_coded_slots_in_flat_fading_follow_the_curve_in_noise(in_noise, level, antennas):
    gains_db = np.arange(-70, 20, 0.02)
    chances = 10 ** (antennas * gains_db / 10) * np.exp(-(10 ** (gains_db / 10)))

    def bler(snr_db):
        return np.interp(snr_db + gains_db, *in_noise, left=1, right=0) @ chances / chances.sum()

    snr_db = scipy.optimize.brentq(lambda snr_db: np.log(bler(snr_db) / level), -10, 40)
    changes = {"trials": rule(0.4), "snr_db": snr_db, "antennas.rx": antennas, "channel": FLAT}
    changes |= {"receivers": {"perfect": ONE_PASS}}
    rows = [limits(run(SLOT, changes | {"seed": seed}), "bler") for seed in SEEDS]
    assert_right(rows, level, error=0.01)


UNLIKE = {
    "2x2 with three code blocks": {"nr": {"prbs": 25, "layers": 2, "mcs": 16}, "channel.fdT": 0.01},
    "an interferer": {"interferers.x": {"kind": "ofdm", "inr_db": 10, "channel": TDL}},
    "HARQ on CDL": {
        "nr.transmissions": 2,
        "metrics": ["bler", "residual_bler"],
        "channel.profile": "cdl_c",
    },
    "the ICI floor": {"nr.mcs": 20, "nr.layers": 2, "channel.fdT": 0.053},
}


@pytest.mark.parametrize("name", UNLIKE)
def test_it_agrees_with_a_long_plain_run(name):
    changes, snr_db = UNLIKE[name], 40
    metric = changes.get("metrics", ["bler"])[-1]
    if name != "the ICI floor":
        search = {"find": {metric: 1e-3, "within_db": 1}, "sweep": {"snr_db": "-10:1:35"}}
        search["trials"] = {"screen": True, "max": 10**6}
        snr_db = round(run(SLOT, changes | search).crossing()[0]["snr_db"], 1)
    ours = run(SLOT, changes | {"snr_db": snr_db, "seed": 2, "trials": rule(0.2, metric=metric)})
    plain = run(SLOT, changes | {"snr_db": snr_db, "seed": 3, "trials": 50_000})
    for label, one in ("screened", ours), ("plain", plain):
        value, low, high = limits(one, metric)
        print(f"{snr_db} dB, {label}: {value:.2e} ({low:.2e} to {high:.2e}), {one['trials']} slots")
    value, error = figure(plain, metric)
    assert 2e-4 < value < 5e-3
    assert_agrees(figure(ours, metric), value, error / value, errors=3.5)


def flaky(share):
    return {"flaky": {"estimator": "tests.campaign.slow_parts:Flaky", "share": share} | ONE_PASS}


def test_a_plug_in_that_fails_one_slot_in_100_is_measured_rightly():
    changes = {"trials": rule(0.4), "snr_db": 20, "nr.prbs": 1, "receivers": flaky(0.01)}
    assert_right([limits(run(SLOT, changes | {"seed": s}), "bler") for s in SEEDS[:20]], 0.01)


def test_one_that_fails_one_in_100_000_lies_within_the_stated_floor():
    results = run(SLOT, {"trials": rule(0.3), "snr_db": 8, "receivers": flaky(1e-5)})
    print(limits(results, "bler"), f"floor {results['bler_floor_high'].item():.1e}")
    assert 1e-5 < results["bler_floor_high"] < 1e-2


@pytest.mark.parametrize(("receiver", "seeds"), [({"lmmse": ONE_PASS}, 10), ({"turbo": {}}, 3)])
def test_find_at_a_tenth_receives_a_third_of_the_slots_for_the_same_width(receiver, seeds):
    search = {"find": {"bler": 0.1, "within_db": 0.3}, "sweep": {"snr_db": "-8:0.5:8"}}
    costs = []
    for trials in ({"screen": True, "max": 10**6}, 10**4):
        changes = search | {"trials": trials, "receivers": receiver}
        runs = [run(SLOT, changes | {"seed": seed}) for seed in SEEDS[:seeds]]
        rows = [one.crossing()[0] for one in runs]
        assert all(row["outcome"] == "found" for row in rows)
        slots = np.mean([one["trials"].sum() for one in runs])
        width = np.mean([row["snr_db_high"] - row["snr_db_low"] for row in rows])
        print(f"{slots:.0f} slots for an interval {width:.2f} dB wide")
        costs.append(slots * width**2)
    assert costs[0] <= costs[1] / 3
