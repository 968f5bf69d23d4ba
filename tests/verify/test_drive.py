"""The figures of docs/drive.md: link adaptation, and what receivers gain from their memory."""

import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from tests.setups import point

pytestmark = pytest.mark.verify

LINK = {
    "snr_db": 12,
    "nr": {"spacing_khz": 30, "prbs": 6, "mcs": 0, "dmrs": {"additional_position": 2}},
    "ofdm": {"carrier_hz": 1.9e9},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdla30", "speed_kmh": 3},
    "drive": {"slots": 600, "warmup_slots": 100},
    "receivers": {"lmmse": {}},
}
NARROW = LINK | {
    "snr_db": 6,
    "nr": {"spacing_khz": 30, "prbs": 2, "mcs": 12},
    "channel": {"profile": "tdlc300", "speed_kmh": 500},
    "cfo": {"value": 0.1},
    "drive": {"slots": 300, "warmup_slots": 40},
}


def measured(base, changes, trials=8):
    """Each trial's throughput and BLER."""
    setup = point(base, changes)
    (scores,) = simulate_batch(setup, range(trials), setup.names).values()
    return scores["throughput_mbps"].values, scores["bler"].values


def excess(ours, theirs):
    """The mean of the paired differences, and its standard error."""
    differences = ours - theirs
    return differences.mean(), differences.std(ddof=1) / len(differences) ** 0.5


@pytest.mark.parametrize("speed_kmh", [3, 500])
def test_link_adaptation_against_the_best_fixed_mcs(speed_kmh):
    changes = {"channel.speed_kmh": speed_kmh}
    adapted, bler = measured(LINK, changes | {"drive.adapt": {}})
    fixed = {mcs: measured(LINK, changes | {"nr.mcs": mcs})[0] for mcs in (16, 19, 21, 23, 25)}
    best = max(fixed, key=lambda mcs: fixed[mcs].mean())
    gain, error = np.divide(excess(adapted, fixed[best]), fixed[best].mean())
    print({mcs: own.mean().round(2) for mcs, own in fixed.items()})
    print(
        f"adapted {adapted.mean():.2f} Mbit/s at BLER {bler.mean():.3f}: {gain:+.1%} ± {error:.1%}"
    )
    assert bler.mean() == pytest.approx(0.1, rel=0.2)
    assert speed_kmh > 3 or gain > 0


def test_what_memory_is_worth_on_two_prbs():
    receivers = {
        "turbo": {"estimator": "turbo"},
        "known": {"estimator": "turbo", "statistics": "known"},
        "lmmse": {"estimator": "lmmse"},
        "learning": {"estimator": "lmmse", "statistics": "learnt"},
    }
    blers = {k: measured(NARROW, {"receivers": {k: own}}, 5)[1] for k, own in receivers.items()}
    blers["forgetful"] = measured(NARROW, {"receivers": {"turbo": {}}, "drive.memory": False}, 5)[1]
    lower = {"receivers": {"it": receivers["known"]}, "snr_db": NARROW["snr_db"] - 0.3}
    blers["known, 0.3 dB lower"] = measured(NARROW, lower, 5)[1]
    print({name: own.mean().round(3) for name, own in blers.items()})
    for rival in ("forgetful", "known, 0.3 dB lower"):
        more, error = excess(blers["turbo"], blers[rival])
        assert more < 3 * error
