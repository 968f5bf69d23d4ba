"""No gain, angle or ray of a CDL model or a file reaches a receiver that is not a genie."""

import gc
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pytest

from ofdmsim.campaign.pipeline import receive_and_score, simulate_views
from ofdmsim.channel.clusters import Clusters, Geometry
from ofdmsim.channel.files.channel_file import ChannelFile
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.files.survey import Survey
from ofdmsim.numerics.streams import Streams
from tests.channel.saving import LINK
from tests.setups import ROOT, point

RECEIVERS = {name: {} for name in ("ls", "lmmse", "kalman", "soft_ekf", "turbo", "perfect")}
CDL = {"profile": "cdl_d", "delay_spread_ns": 100, "fdT": 0.1}
CHANNELS = [CDL, {"file": str(ROOT / "configs/cutting.npz")}]


# The large-scale level is told, so here every trial has the same.
@pytest.mark.parametrize("channel", [CDL, CHANNELS[1] | {"normalise": "trial"}])
def test_a_false_truth_changes_only_what_a_genie_finds(channel):
    setup = point(LINK | {"channel": channel, "receivers": RECEIVERS})
    streams = Streams(setup.seed, [0])
    ((seen, true),) = simulate_views(setup, streams)
    ((_, false),) = simulate_views(setup, Streams(setup.seed, [1]))
    # The scene lies too: its source draws from other clusters, at other angles.
    other = point(LINK | {"channel": CDL | {"profile": "cdl_a", "bearing_deg": 50}}).source
    paths = replace(other.multipath, statistics=setup.source.multipath.statistics)
    sources = {"": replace(setup.source, multipath=paths)}
    lying = replace(setup, scene=replace(setup.scene, sources=sources))
    for name in RECEIVERS:
        honest = receive_and_score(setup, name, [(seen, true)], streams)[0][0][0]
        views = [(replace(seen, model=lying.model), false)]
        misled = receive_and_score(lying, name, views, streams)[0][0][0]
        same = np.array_equal(honest.channel.response().spectra, misled.channel.response().spectra)
        assert same == (name != "perfect"), name


@pytest.mark.parametrize("channel", CHANNELS)
def test_nothing_that_a_receiver_holds_leads_to_the_truth(channel):
    def leads_to_truth(start):
        waiting, visited = [start], set()
        while waiting:
            one = waiting.pop()
            if isinstance(one, Clusters | Geometry | Replay | ChannelFile | Survey):
                return True
            if id(one) not in visited and not isinstance(one, type | ModuleType | FunctionType):
                visited.add(id(one))
                waiting += gc.get_referents(one)
        return False

    setup = point(LINK | {"channel": channel})
    receiver, (view,) = setup.receivers["lmmse"], simulate_views(setup, Streams(1, [0]))
    assert leads_to_truth(setup.source)
    assert not leads_to_truth((receiver, receiver.admit(*view)))
