"""Transport blocks on their way: each is sent again until its CRC passes (HARQ)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ofdmsim.campaign.pipeline import (
    Estimates,
    Shared,
    Views,
    acknowledged,
    correct_blocks,
    receive,
    receive_and_score,
    simulate_views,
)
from ofdmsim.link.transmitter import Decoder
from ofdmsim.numerics.streams import Streams
from ofdmsim.results.metrics import Scores
from ofdmsim.scenario.point import Point

_Sending = tuple[tuple[int, int], ...]  # by source: its block's first slot, and the version


class Reception(NamedTuple):
    """One transmission of some blocks."""

    rows: list[int]
    estimates: Estimates
    scores: Scores  # of a first transmission that is scored


class Blocks:
    """Blocks that were first sent in one slot. The arrays are (row, user); a row is a trial."""

    def __init__(self, point: Point, trials: Sequence[int], born: int, scored: bool = True) -> None:
        self.point, self.trials, self.born, self._scored = point, trials, born, scored
        shape = (len(trials), point.user_count)
        self.sent = np.zeros(shape, int)  # frames; repetitions after one that passed are skipped
        self.pending = np.ones(shape, bool)
        self.first = np.zeros(shape, bool)  # correct after the first transmission
        self.delivered = np.zeros(shape, bool)
        self.passed = np.zeros(shape, bool)  # the last CRC, which is all that is fed back
        self._decoders: list[Sequence[Sequence[Decoder]]] = []  # by source; they hold the soft bits

    def send(
        self,
        name: str,
        slot: int,
        rows: list[int],
        memory: dict[int, Any] | None,
        shared: Shared | None,
    ) -> Iterator[Reception]:
        """Transmit these rows once, and receive them. `memory` is the receiver's, by trial."""
        groups = list(self._alike(slot, rows).items())
        if shared is not None and slot > self.born:  # other SNRs ask again for other trials
            groups = [(blocks, [row]) for blocks, alike in groups for row in alike]
        for blocks, alike in groups:
            streams = Streams(self.point.seed, [self.trials[row] for row in alike])
            views = self._transmit(slot, alike, blocks, streams, shared)
            if memory is not None:
                known = [memory.get(trial) for trial in streams.trials]
                views = [(replace(seen, memory=known), truth) for seen, truth in views]
            if slot == self.born and self._scored:
                estimates, scores = receive_and_score(self.point, name, views, streams, slot)
            else:
                each = receive(self.point, name, views, streams, slot)
                estimates, scores = [found for found, *_ in each], {}
            self._acknowledge(alike, estimates, views)
            if memory is not None:
                kept = [one[0].memory or [None] * len(one[0].channel.cfo) for one in estimates]
                memory.update(zip(streams.trials, (m for own in kept for m in own), strict=True))
            yield Reception(alike, estimates, scores)

    def _transmit(
        self, slot: int, rows: list[int], blocks: _Sending, streams: Streams, shared: Shared | None
    ) -> Views:
        """Each source's view, with the decoders that hold its earlier transmissions."""
        views = simulate_views(self.point, streams, slot, blocks, shared)
        is_first = slot == self.born
        for index, (seen, truth) in enumerate(views):
            if blocks[index][0] == slot:
                decoders = seen.fresh_decoders()
                self._decoders += [decoders] * is_first
            else:
                decoders = [list(self._decoders[index][row]) for row in rows]
                for decoder in (one for own in decoders for one in own):
                    decoder.await_retransmission()
            views[index] = replace(seen, decoders=decoders, only_scored=is_first), truth
        return views

    def _acknowledge(self, rows: list[int], estimates: Estimates, views: Views) -> None:
        asked, self.pending[rows] = self.pending[rows], False
        if (correct := correct_blocks(estimates, views)) is not None:
            repeats = self.point.repeated_frames
            self.sent[rows] += asked
            self.first[rows] |= correct & (self.sent[rows] <= repeats)
            self.delivered[rows] |= asked & correct
            self.passed[rows] = acknowledged(estimates)
            has_more = self.sent[rows] < self.point.most_transmissions * repeats
            self.pending[rows] = asked & ~self.passed[rows] & has_more
        if not self.pending.any():
            self._decoders = []

    def _alike(self, slot: int, rows: list[int]) -> dict[_Sending, list[int]]:
        """The rows by what their sources send. A source that is done sends a new block."""
        sources = len(self.point.scene.sources)
        if slot == self.born:
            return {((slot, 0),) * sources: rows}
        groups = defaultdict(list)
        for row in rows:
            again = self.pending[row].reshape(sources, -1).any(axis=1)
            version = self.sent[row].max()
            groups[tuple((self.born, int(version)) if a else (slot, 0) for a in again)].append(row)
        return groups
