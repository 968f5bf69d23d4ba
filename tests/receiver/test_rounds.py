"""The one receiver loop: its schedule, and what it leaves in `ber`."""

import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.receiver.rounds import Decoders
from tests.setups import point

SLOT = {
    "snr_db": 11,
    "nr": {"prbs": 4, "layers": 2, "mcs": 16, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.15},
}


def scores(receiver, trials, changes=None):
    setup = point(SLOT | {"receivers": {"it": receiver}}, changes)
    found = simulate_batch(setup, range(trials), ["it"])["it"]
    return {name: score.values for name, score in found.items()}


@pytest.mark.parametrize("estimator", ["turbo", "perfect"])
def test_a_longer_schedule_begins_as_a_shorter_one_does(monkeypatch, estimator):
    llrs, iterate = [], Decoders.iterate

    def recorded(self, changing):
        llrs[-1].append(self.llrs.copy())
        iterate(self, changing)
        return False

    monkeypatch.setattr(Decoders, "iterate", recorded)
    for rounds in (8, 9):
        llrs.append([])
        scores({"estimator": estimator, "decoder_rounds": rounds}, 1, {"snr_db": 8})
    assert [len(own) for own in llrs] == [7, 8]
    np.testing.assert_array_equal(llrs[0], llrs[1][:7])


def test_the_rounds_of_a_finished_channel_lower_its_bler_and_leave_its_ber():
    once, often = (
        scores({"estimator": "perfect", "decoder_rounds": n}, 40, {"snr_db": 13}) for n in (1, 50)
    )
    np.testing.assert_array_equal(once["ber"], often["ber"])
    assert often["bler"].sum() < once["bler"].sum()


def test_a_block_that_passes_in_its_first_round_does_not_leave_turbo_a_floor():
    """With one DM-RS symbol, that round knows little of the far end of the slot."""
    still = {"nr.prbs": 12, "nr.mcs": 10, "nr.dmrs.additional_position": 0, "channel.fdT": 3e-4}
    turbo, lmmse = (scores({"estimator": e}, 6, still | {"snr_db": 35}) for e in ("turbo", "lmmse"))
    assert not turbo["bler"].any()
    assert turbo["ber"].mean() <= lmmse["ber"].mean() + 1e-4
    assert turbo["mse_channel"].mean() < lmmse["mse_channel"].mean()
