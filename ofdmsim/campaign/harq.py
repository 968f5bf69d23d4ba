"""Transport blocks on their way: each is sent again until its CRC passes (HARQ)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ofdmsim.campaign.pipeline import (
    Estimates,
    Shared,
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
        self.passed = np.zeros(
            shape, bool
        )  # the last transmission's CRC, which is all that is fed back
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
            views, is_first = [], slot == self.born
            known = [] if memory is None else [memory.get(trial) for trial in streams.trials]
            for index, (seen, truth) in enumerate(
                simulate_views(self.point, streams, slot, blocks, shared)
            ):
                if blocks[index][0] == slot:
                    decoders = seen.fresh_decoders()
                    self._decoders += [decoders] * is_first
                else:
                    decoders = [list(self._decoders[index][row]) for row in alike]
                    for decoder in (one for own in decoders for one in own):
                        decoder.await_retransmission()
                views.append(
                    (replace(seen, decoders=decoders, only_scored=is_first, memory=known), truth)
                )
            if is_first and self._scored:
                estimates, scores = receive_and_score(self.point, name, views, streams, slot)
            else:
                each = receive(self.point, name, views, streams, slot)
                estimates, scores = [found for found, *_ in each], {}
            asked, self.pending[alike] = self.pending[alike], False
            if (correct := correct_blocks(estimates, views)) is not None:
                self.sent[alike] += asked
                self.first[alike] |= correct & (self.sent[alike] <= self.point.repeated_frames)
                self.delivered[alike] |= asked & correct
                has_more = (
                    self.sent[alike] < self.point.most_transmissions * self.point.repeated_frames
                )
                self.passed[alike] = acknowledged(estimates)
                self.pending[alike] = asked & ~self.passed[alike] & has_more
            if memory is not None:
                kept = [one[0].memory or [None] * len(one[0].channel.cfo) for one in estimates]
                memory.update(zip(streams.trials, (m for own in kept for m in own), strict=True))
            if not self.pending.any():
                self._decoders = []
            yield Reception(alike, estimates, scores)

    def _alike(self, slot: int, rows: list[int]) -> dict[tuple[tuple[int, int], ...], list[int]]:
        """The rows by what their sources send. A source that is done sends a new block."""
        sources = len(self.point.scene.sources)
        if slot == self.born:
            return {((slot, 0),) * sources: rows}
        groups = defaultdict(list)
        for row in rows:
            again, version = (
                self.pending[row].reshape(sources, -1).any(axis=1),
                self.sent[row].max(),
            )
            groups[tuple((self.born, int(version)) if a else (slot, 0) for a in again)].append(row)
        return groups
