"""The baselines in a cell: against Sionna's on its own samples, and against `perfect`."""

import json
import os
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from benchmarks.peer import KEEP_MEMORY
from ofdmsim.campaign.frames import receive
from tests.setups import SEED, run, scenario

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

SLOTS = 100
LINEAR = {"detector": "lmmse", "decoder_rounds": 1}


@pytest.mark.parametrize(("users", "snr_db", "inr_db"), [(2, 4, None), (1, 7, 10), (2, 9, 10)])
def test_lmmse_is_no_worse_than_sionnas_at_its_best(tmp_path, users, snr_db, inr_db):
    if not (python := os.environ.get("SIONNA_PYTHON")):
        pytest.skip("SIONNA_PYTHON names no interpreter with Sionna")
    script, frames = Path(__file__).with_name("sionna_cell.py"), tmp_path / "frames.h5"
    arguments = (SEED, SLOTS, users, snr_db, "none" if inr_db is None else inr_db)
    line = [python, script, frames, *map(str, arguments)]
    subprocess.run(line, env=os.environ | KEEP_MEMORY, check=True)
    with h5py.File(frames) as file:
        rates = json.loads(file.attrs["error_rates"])
    each = {str(u): {"nr": {"rnti": u + 1, "dmrs": {"ports": [2 * u]}}} for u in range(users)}
    link = {
        "snr_db": snr_db,
        "nr": {"spacing_khz": 30, "prbs": 12, "mcs": 14},
        "antennas": {"rx": 4},
        "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "doppler_hz": 100},
        "users": {"each": each},
        "receivers": {"lmmse": {**LINEAR, "interference": "ignored" if inr_db is None else "irc"}},
    }
    results = receive(scenario(link), frames, tmp_path / "out.h5", jobs=1)
    ours = np.array([results.trial("bler", slot).item() for slot in range(SLOTS)])
    best, white = (
        min(names, key=lambda n: np.mean(rates[n]))
        for names in (rates, [n for n in rates if "white" in n])
    )
    print(
        f"ours {ours.mean():.3f}",
        *(f"{n}: {np.mean(rates[n]):.3f}" for n in {best, white}),
        sep="; ",
    )
    excess = ours - rates[best]
    assert 0.02 < np.mean(rates[best]) < 0.9  # on the waterfall, where a difference shows
    assert excess.mean() <= 2.5 * excess.std() / SLOTS**0.5


LINK = {
    "trials": 400,
    "find": {"bler": 0.1, "within_db": 0.5},
    "metrics": ["bler"],
    "nr": {"prbs": 25, "mcs": 16, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05},
    "receivers": {
        "perfect": {},
        "irc": {"estimator": "lmmse", **LINEAR, "interference": "irc"},
        "ignored": {"estimator": "lmmse", **LINEAR, "interference": "ignored"},
    },
    "sweep": {"snr_db": "0:0.5:35"},
}
FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
# With the most that IRC may lose to `perfect`, in dB.
DISTURBANCES = {
    "none": ({}, 1.5),
    "one direction": ({"interferers.x": {"kind": "ofdm", "inr_db": 15}}, 1.5),
    "fading": ({"interferers.x": {"kind": "ofdm", "inr_db": 15, "channel": FADING}}, 6),
    "two PRBs": (
        {"interferers.x": {"kind": "ofdm", "inr_db": 25, "channel": FADING, "prbs": [3, 4]}},
        3,
    ),
    "tone": ({"interferers.x": {"kind": "tone", "sir_db": 0, "frequency_hz": 622.5e3}}, 3),
    "impulses": ({"interferers.x": {"kind": "impulses", "sir_db": -25, "share": 0.002}}, 6),
    "unequal antennas": ({"radio.rx.gains_db": [15, 0, 0, 0]}, 1.5),
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_irc_comes_near_perfect_knowledge_of_the_disturbance(name):
    changes, allowed_db = DISTURBANCES[name]
    perfect, irc, ignored = run(LINK, changes).crossing(against="perfect")
    print(
        name,
        *(f"{r['receiver']} {r['snr_db']:.1f} ({r['outcome']})" for r in (perfect, irc, ignored)),
    )
    assert irc["gain_db_high"] >= -allowed_db and irc["gain_db_low"] <= 0
    assert not changes or not ignored["snr_db"] < irc["snr_db"] + 3
