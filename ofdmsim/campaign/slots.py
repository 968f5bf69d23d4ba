"""One batch of trials, slot by slot. Each receiver has a `Link`, which says what is sent when."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

import numpy as np

from ofdmsim.campaign.drive import Drive
from ofdmsim.campaign.harq import Blocks, Reception
from ofdmsim.campaign.pipeline import (
    Shared,
    delivery_scores,
    effective_sinr_scores,
    score_bound,
    simulate_views,
    with_units,
)
from ofdmsim.numerics.arrays import keep_heap
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.scoring import EFFECTIVE_SINR
from ofdmsim.results.metrics import Scores
from ofdmsim.scenario.point import Point


class Link(Protocol):
    memory: dict[int, Any] | None  # the receiver's, by trial

    def schedule(self, slot: int) -> dict[Blocks, list[int]]:
        """The blocks that are sent in this slot, by their rows."""

    def hear(self, slot: int, blocks: Blocks, reception: Reception) -> None: ...

    def scores(self) -> Scores: ...


def simulate_batch(
    point: Point, trials: Sequence[int], names: Collection[str], shared: Shared | None = None
) -> dict[str, Scores]:
    """The scores of the named receivers and bounds, which all meet the same channel and noise.

    Points of equal `signal` that are given the same `shared` make each slot only once.
    """
    keep_heap()
    streams = Streams(point.seed, trials)
    shared = {} if shared is None and len(names) > 1 else shared
    links: dict[str, Link] = {
        name: Drive(point, name, trials) if point.settings.drive else _LoneBlocks(point, trials)
        for name in names
        if name in point.receivers
    }
    # On a drive, each receiver has its own formats.
    signals = None if point.settings.drive else shared
    for slot in range(len(point.model.starts)):
        for name, link in links.items():
            for blocks, rows in link.schedule(slot).items():
                for reception in blocks.send(name, slot, rows, link.memory, signals):
                    link.hear(slot, blocks, reception)
                    del reception  # before the next receiver needs the memory
    of_channel = effective_sinr_scores(point, streams) if EFFECTIVE_SINR in point.metrics else {}
    scores = {
        name: links[name].scores() | of_channel
        if name in links
        else score_bound(point, name, simulate_views(point, streams, shared=shared))
        for name in names
    }
    return with_units(point, trials, scores)


class _LoneBlocks:
    """Without a drive, a trial is one frame, or one block for each user."""

    def __init__(self, point: Point, trials: Sequence[int]) -> None:
        self.memory: dict[int, Any] | None = None
        self._blocks = Blocks(point, trials, 0)
        self._scores: Scores = {}

    def schedule(self, slot: int) -> dict[Blocks, list[int]]:
        rows = np.flatnonzero(self._blocks.pending.any(axis=1)).tolist()
        return {self._blocks: rows} if rows else {}

    def hear(self, slot: int, blocks: Blocks, reception: Reception) -> None:
        self._scores |= reception.scores

    def scores(self) -> Scores:
        blocks = self._blocks
        if len((point := blocks.point).model.starts) == 1 or not blocks.sent.any():
            return self._scores
        sent, limit = -(-blocks.sent // point.repeated_frames), int(point.most_transmissions.max())
        last = delivery_scores(point, blocks.first, blocks.delivered, sent, limit)
        return self._scores | last
