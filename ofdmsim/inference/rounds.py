"""The one receiver loop: detect, decode, refine (docs/methods/soft_detection.md).

A receiver whose channel is finished, from pilots or from the truth, has nothing to refine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.detectors.interface import Decisions, Detector, Snapshot
from ofdmsim.inference.decoders import Decoders
from ofdmsim.waveform.constellation import Constellation

DECODER_ROUNDS = 50  # every receiver's default; the loop mostly ends far sooner
SETTLED = 0.01  # of the noise: a channel that moves less than this is final
MOVING = 0.3  # and one that moves more may yet help a decoder that has stalled
_HARD_LLR = 3.0  # the LLR given to a hard decision: an error rate of 5%


class Segment(Protocol):
    """Some symbols of one trial, with all that the receiver knows of their channel and noise."""

    @property
    def detected(self) -> IntArray:
        """Those that carry data, counted in the frame."""

    @property
    def kept(self) -> BoolArray:
        """Of these, the ones whose results are taken from this segment and not from another."""

    @property
    def change(self) -> float:
        """How far its channel last moved, over the noise; infinite while it lacks some symbols."""

    def snapshot(self, earlier: Decisions | None) -> Snapshot: ...


Part = TypeVar("Part", bound=Segment)


@dataclass(frozen=True)
class Rounds(Generic[Part]):
    segments: list[Part]  # as last detected
    decisions: list[Decisions]  # the last of each
    first_llrs: RealArray | None  # with decoders: of the frame, before any feedback


def take_rounds(
    segments: Sequence[Part],
    detector: Detector,
    decoders: Decoders | None,
    refine: Callable[[Part, Decisions], Part] = lambda segment, _: segment,
    iterations: int = 0,
) -> Rounds[Part]:
    """Until all blocks pass or the decoders stall.

    Once the decoders have only their last round left, or if there are none, the channel gets up to
    `iterations` rounds more in which to settle. So a longer schedule begins as a shorter one does.
    """
    decisions = [detect(segment, detector, decoders, None) for segment in segments]
    first_llrs = decoders.llrs.copy() if decoders else None
    while True:
        change = max(segment.change for segment in segments)
        if decoders and decoders.rounds_left:
            if decoders.iterate(changing=change > MOVING):
                break
        elif change < SETTLED or not iterations:
            break
        elif np.isfinite(change):
            iterations -= 1
        segments = [refine(*pair) for pair in zip(segments, decisions, strict=True)]
        decisions = [
            detect(segment, detector, decoders, earlier)
            for segment, earlier in zip(segments, decisions, strict=True)
        ]
    if decoders:
        decoders.finish()
    return Rounds(list(segments), decisions, first_llrs)


def detect(
    segment: Segment, detector: Detector, decoders: Decoders | None, earlier: Decisions | None
) -> Decisions:
    """Soft decisions under the decoders' priors. The decoders get the LLRs."""
    snapshot = replace(segment.snapshot(earlier), earlier=earlier)
    if decoders is None:
        return detect_alone(snapshot, detector)
    decisions = detector.detect(replace(snapshot, priors=decoders.priors[segment.detected]))
    llrs = llrs_of(decisions, snapshot.waveform.constellation)
    decoders.llrs[segment.detected[segment.kept]] = llrs[segment.kept]
    return decisions


def detect_alone(snapshot: Snapshot, detector: Detector) -> Decisions:
    """Soft decisions, with all bits equally likely."""
    shape = (*snapshot.data.shape, snapshot.waveform.constellation.bits)
    return detector.detect(replace(snapshot, priors=np.zeros(shape, np.float32)))


def llrs_of(decisions: Decisions, constellation: Constellation) -> RealArray:
    """A hard detector's bits all get LLRs of one magnitude."""
    if decisions.ratios is not None:
        return decisions.ratios
    ones = constellation.unpack(constellation.labels(decisions.symbols))
    return np.asarray(_HARD_LLR * (1 - 2 * ones.astype(np.float32)))
