"""On a drive, receivers that learn carry their statistics from slot to slot."""

from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.campaign.pipeline import simulate_views
from ofdmsim.methods.turbo import schedule as turbo
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.past_slots import recall
from tests.setups import SEED, point

LINK = {
    "snr_db": 20,
    "nr": {"spacing_khz": 30, "prbs": 4, "mcs": 8, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdlc300", "fdT": 0.03},
    "cfo": {"value": 0.1},
    "drive": {"slots": 50},
    "receivers": {"it": {}},
}


def received(changes, slots, memory=None):
    """The last observation, with the memory after it, and which slots passed."""
    setup, passed = point(LINK, changes), []
    for slot in slots:
        ((seen, truth),) = simulate_views(setup, Streams(SEED, [0]), slot, [(slot, 0)])
        estimate = setup.receivers["it"].receive(replace(seen, memory=[memory]), truth)
        (memory,), passed = estimate.memory, [*passed, bool(estimate.crc_ok.all())]
    return replace(seen, memory=[memory]), passed


def test_it_searches_once_and_then_remembers(monkeypatch):
    searches, search = [], turbo.search
    monkeypatch.setattr(turbo, "search", lambda *given: searches.append(1) or search(*given))
    seen, passed = received({}, range(20))
    assert all(passed) and len(searches) <= 3
    assert seen.memory[0].noise == pytest.approx(0.01, rel=0.4)
    assert seen.memory[0].offsets[0] == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    "jump", [{"cfo.value": -0.2}, {"channel.timing_offset_samples": -5}, {"snr_db": 12}]
)
def test_it_recovers_at_once_from_a_jump(jump):
    seen, _ = received({}, range(10))
    seen, passed = received(jump, range(10, 13), seen.memory[0])
    assert all(passed)
    assert seen.memory[0].offsets[0] == pytest.approx(jump.get("cfo.value", 0.1), abs=0.05)


@pytest.mark.parametrize(("doppler", "snr_db"), [(0.02, 20), (0.06, 10)])
def test_lmmse_learns_what_it_would_be_told(doppler, snr_db):
    changes = {"receivers.it": {"estimator": "lmmse", "statistics": "learnt"}, "nr.prbs": 12}
    seen, _ = received(changes | {"channel.fdT": doppler, "snr_db": snr_db}, range(40))
    learnt, true = recall(seen)[0].model, seen.model
    assert learnt.fading.doppler == pytest.approx(doppler, rel=0.4)
    assert learnt.noise_variance == pytest.approx(true.noise_variance, rel=0.4)
    assert learnt.user_powers == pytest.approx(1, rel=0.4)
    means = [model.profile.powers @ model.profile.delays for model in (learnt, true)]
    assert abs(np.subtract(*means)) < 0.5
    lied = replace(true, noise_variance=9.0, user_powers=np.array([7.0]))
    assert recall(replace(seen, model=lied))[0].model.noise_variance == learnt.noise_variance
