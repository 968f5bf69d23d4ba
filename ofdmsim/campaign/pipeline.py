"""One transmission of a batch of trials: transmitters, channel, receivers, metrics.

`simulate_views` sends the frames through the scene, and `receive_and_score` runs one receiver on
them. `slots.py` repeats that over a trial. Every draw depends only on the seed and the trial, so no
trial's result depends on its batch or on the other receivers.
"""

import time
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ofdmsim.channel.scene import Delivery, Scene
from ofdmsim.link.grid import Waveform
from ofdmsim.link.transmitter import BitChain, Frames, transmit
from ofdmsim.numerics.arrays import BitArray, BoolArray, IntArray
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.interface import own_figures
from ofdmsim.receiver.receiver import Receiver, User, receive_users
from ofdmsim.receiver.records import Estimate, Observation, Trace, Truth
from ofdmsim.receiver.scoring import (
    BAND_MHZ,
    BY_USER,
    EFFECTIVE_SINR,
    EFFICIENCY,
    MBPS,
    PAPR_CCDF,
    RECEIVER_MS,
    UNIT,
    measure,
    side_by_side,
)
from ofdmsim.results.metrics import (
    Scores,
    block_scores,
    concatenate,
    efficiency_scores,
    for_each_user,
    mean_over_users,
    peak_distribution,
    reduce_errors,
    trajectories,
    transmit_figures,
)
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import at_levels, independent_units, levels_vary

View = tuple[Observation, Truth]
# For each of the scene's sources, its view of the same samples. Most scenes have one.
Views = list[View]
# For the batch, or for each trial if it is received alone: each source's estimate.
Estimates = list[list[Estimate]]
Shared = dict[tuple[Any, ...], "_Sent"]  # by transmission, blocks and trials


def simulate_views(
    point: Point,
    streams: Streams,
    transmission: int = 0,
    blocks: Sequence[tuple[int, int]] = (),
    shared: Shared | None = None,
) -> Views:
    """`blocks` has, for each source, when its block was first sent and its redundancy version.

    By default they are all those of transmission 0. Points of equal `signal` that are given the
    same `shared` transmit and propagate only once.
    """
    blocks = tuple(blocks) or ((0, transmission),) * len(point.scene.sources)
    shared = {} if shared is None else shared
    if (key := (transmission, blocks, *streams.trials)) not in shared:
        shared[key] = _Sent.of(point.scene, streams, transmission, blocks)
    sent, views = shared[key], []
    received, intrusion = point.scene.sample(sent.delivery, streams)
    each = zip(point.models, sent.frames, sent.truths, blocks, strict=True)
    for model, frames, truth, (_, version) in each:
        observation = replace(Observation.of(received, frames, model), transmission=version)
        views.append((observation, replace(truth, intrusion=intrusion)))
    return views


@dataclass(frozen=True)
class _Sent:
    """All of a transmission that does not depend on the SNR. The lists are by source."""

    frames: list[Frames]
    truths: list[Truth]
    delivery: Delivery

    @classmethod
    def of(
        cls, scene: Scene, streams: Streams, transmission: int, blocks: Sequence[tuple[int, int]]
    ) -> "_Sent":
        sources, sent, elements, truths = scene.sources.values(), [], [], []
        each = zip(sources, scene.streams_of(streams), blocks, strict=True)
        for source, own, (born, version) in each:
            own = own.within(f"new block {born}") if born else own
            waveform, chain = source.waveform, source.chain
            sent.append(send_frames(waveform, chain, own, transmission, version, source.precision))
            elements.append(sent[-1][0].elements(waveform))
        delivery = scene.deliver(elements, streams, transmission)
        for (frames, payload), (channel, paths) in zip(sent, delivery.channels, strict=True):
            truths.append(
                Truth(frames.labels, channel, channel.cfo, paths.live, paths.delays, payload)
            )
        return cls([frames for frames, _ in sent], truths, delivery)


def send_frames(
    waveform: Waveform,
    chain: BitChain | None,
    streams: Streams,
    slot: int = 0,
    version: int = 0,
    precision: type = np.complex128,
) -> tuple[Frames, BitArray | None]:
    """The frames, and with a code their payload (trial, user, bit).

    The pilots are those of the transmission `slot`; `version` picks the redundancy version.
    """
    if chain is None:
        return transmit(waveform, streams), None
    payload = streams.bits("payload", (waveform.users, chain.payload_bits))
    coded = np.array([[chain.encode(one, version) for one in row] for row in payload])
    return transmit(waveform, streams, coded, slot, precision), payload


def receive_and_score(
    point: Point, name: str, views: Views, streams: Streams, slot: int = 0
) -> tuple[Estimates, Scores]:
    """One receiver on one transmission."""
    has_perfect_csi = point.receivers[name].estimator.secrets() >= {"gains", "cfo"}
    estimates, parts, sources = [], [], point.scene.sources.values()
    for found, part, seconds in receive(point, name, views, streams, slot):
        size = len(part[0][0].received)
        if has_perfect_csi:  # so only its decisions are scored
            part = [
                (observation, Truth(truth.labels, payload=truth.payload))
                for observation, truth in part
            ]
        errors = [
            measure(estimate, truth, observation)
            | transmit_figures(observation, truth, source.radio.amplifier)
            for estimate, (observation, truth), source in zip(found, part, sources, strict=True)
        ]
        scores = reduce_errors(side_by_side(errors), point.warmup_symbols, point.traces)
        if RECEIVER_MS in point.metrics:
            scores[RECEIVER_MS] = Trace(np.full(size, 1e3 * seconds / size), {})
        if PAPR_CCDF in point.traces:
            scores |= mean_over_users([peak_distribution(*view) for view in part])
        traces = [
            (trajectories(estimate, truth) if "trajectories" in point.traces else {})
            | own_figures(estimate, point.traces)
            for estimate, (_, truth) in zip(found, part, strict=True)
        ]
        parts.append(scores | for_each_user(traces, size))
        estimates.append(found)
    scores = concatenate(parts, [size] * len(parts))
    if (correct := correct_blocks(estimates, views)) is not None:
        scores |= delivery_scores(point, correct, correct, np.ones(correct.shape, int), 1)
    return estimates, scores


def receive(
    point: Point, name: str, views: Views, streams: Streams, slot: int
) -> Iterator[tuple[list[Estimate], Views, float]]:
    """Estimates, views and CPU seconds: of the whole batch, or of each trial that needs its own."""
    receivers = point.receivers_by_source[name]
    wanted: dict[str, Any] = {"wanted_traces": point.traces, "wanted_metrics": point.metrics}
    views = [
        (replace(observation, random=own.generators("receiver"), **wanted), truth)
        for (observation, truth), own in zip(views, point.scene.streams_of(streams), strict=True)
    ]
    levelled = levels_vary(point.scene)
    alone = levelled or len(views) > 1 or receivers[0].per_trial(point.model)
    size = 1 if alone else len(streams.trials)
    for start in range(0, len(streams.trials), size):
        rows = slice(start, start + size)
        part = [(observation[rows], truth[rows]) for observation, truth in views]
        if levelled:
            told = at_levels(
                point.scene, streams.trials[start], [seen.model for seen, _ in part], slot
            )
            part = [(replace(o, model=m), truth) for (o, truth), m in zip(part, told, strict=True)]
        if RECEIVER_MS in point.metrics and not start:
            _warm_up(receivers, part)
        began = time.process_time()
        yield _estimates(receivers, part), part, time.process_time() - began


def _estimates(receivers: Sequence[Receiver], views: Views) -> list[Estimate]:
    if len(views) == 1:
        return [receivers[0].receive(*views[0])]
    return receive_users([User(r, *view) for r, view in zip(receivers, views, strict=True)])


def _warm_up(receivers: Sequence[Receiver], views: Views) -> None:
    """Receive a copy of the first trial, so that compiling and filling caches are not timed."""
    first = [(seen[:1], truth[:1]) for seen, truth in views]
    _estimates(
        receivers,
        [(replace(o, decoders=o.fresh_decoders(), random=deepcopy(o.random)), t) for o, t in first],
    )


def score_bound(point: Point, name: str, views: Views) -> Scores:
    errors = point.bounds[name].evaluate(*views[0])
    errors = {metric: values for metric, values in errors.items() if metric in point.metrics}
    return reduce_errors(errors, point.warmup_symbols, point.traces)


def effective_sinr_scores(point: Point, streams: Streams) -> Scores:
    """Of the first transmission. That of several users is the lowest."""
    each = point.effective_sinr.in_db(streams)
    scores = {EFFECTIVE_SINR: Trace(each.min(axis=1), {})}
    if point.user_count > 1:
        scores[EFFECTIVE_SINR + BY_USER] = Trace(each, {"user": np.arange(point.user_count)})
    return scores


def with_units(point: Point, trials: Sequence[int], scores: dict[str, Scores]) -> dict[str, Scores]:
    """Mark the trials that depend on each other through a channel file, for the intervals."""
    if (count := independent_units(point.scene)) is None:
        return scores
    units = Trace(np.mod(trials, count).astype(float), {})
    return {name: own | {UNIT: units} for name, own in scores.items()}


# ---- Coded blocks


def correct_blocks(estimates: Estimates, views: Views) -> BoolArray | None:
    """The blocks that pass their CRC and equal what was sent: (trial, user)."""
    equal = []
    for own, (_, truth) in zip(zip(*estimates, strict=True), views, strict=True):
        if truth.payload is None or own[0].payload is None:
            return None
        payload = np.concatenate([np.asarray(estimate.payload) for estimate in own])
        equal.append((payload == truth.payload).all(axis=-1))
    return np.asarray(np.hstack(equal) & acknowledged(estimates))


def acknowledged(estimates: Estimates) -> BoolArray:
    return np.block([[np.asarray(e.crc_ok, bool) for e in part] for part in estimates])


def delivery_scores(
    point: Point, first: BoolArray, delivered: BoolArray, sent: IntArray, limit: int
) -> Scores:
    scores = block_scores(first, delivered, sent, limit)
    scores |= efficiency_scores(scores, point.peak_efficiencies, point.band_shares)
    if MBPS in point.metrics:
        band = np.full(len(first), point.mbps_per_efficiency)
        scores |= {MBPS: Trace(scores[EFFICIENCY].values * band, {}), BAND_MHZ: Trace(band, {})}
    return scores
