"""One batch of trials: channel, transmitter, receivers, metrics."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ofdmsim.arrays import BitArray, BoolArray, IntArray, keep_heap
from ofdmsim.channel.propagation import pass_through
from ofdmsim.coding.interface import BitChain, Decoder
from ofdmsim.metrics.blocks import block_scores, efficiency_scores
from ofdmsim.metrics.errors import measure
from ofdmsim.metrics.scores import Scores, concatenate, reduce_errors, trajectories
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.records import Estimate, Observation, Truth
from ofdmsim.scenario.point import Point
from ofdmsim.streams import Streams
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.transmitter import Frames, transmit


def simulate_batch(
    point: Point, trials: Sequence[int], names: Collection[str]
) -> dict[str, Scores]:
    """The scores of the named receivers and bounds, which all see the same frames."""
    keep_heap()
    streams = Streams(point.seed, trials)
    observation, truth = simulate_frames(point, streams)
    scores, links = {}, {}
    for name in names:
        decoders = observation.fresh_decoders() if name in point.receivers else []
        if not decoders:
            scores[name] = score(point, name, observation, truth, streams)
            continue
        coded = replace(observation, decoders=decoders)
        estimates, scores[name] = receive_and_score(point, name, coded, truth, streams)
        if (right := _right_blocks(estimates, truth)) is not None:
            links[name] = _Harq(decoders, right, _acknowledged(estimates))
    del observation, truth
    if len(point.model.starts) > 1:
        _retransmit(point, trials, links)
        for name, link in links.items():
            scores[name] |= _block_scores(point, link.first, link.delivered, link.transmissions)
    return scores


def simulate_frames(
    point: Point, streams: Streams, transmission: int = 0
) -> tuple[Observation, Truth]:
    model = point.model
    frames, payload = send_frames(model.waveform, model.chain, streams, transmission)
    received, channel, paths = pass_through(
        frames.symbols, model, point.cfo_value, streams, transmission
    )
    labels = model.waveform.constellation.labels(frames.symbols)
    truth = Truth(labels, channel, channel.cfo, paths.live, paths.delays, payload)
    return Observation.of(received, frames, model), truth


def send_frames(
    waveform: Waveform, chain: BitChain | None, streams: Streams, transmission: int = 0
) -> tuple[Frames, BitArray | None]:
    """The frames, and with a code their payload (trial, user, bit)."""
    if chain is None:
        return transmit(waveform, streams), None
    shape = (waveform.users, chain.payload_bits)
    payload = streams.draw("payload", lambda g: g.integers(2, size=shape, dtype=np.uint8))
    coded = np.array([[chain.encode(one, transmission) for one in row] for row in payload])
    return transmit(waveform, streams, coded, transmission), payload


def score(
    point: Point, name: str, observation: Observation, truth: Truth, streams: Streams
) -> Scores:
    if name in point.receivers:
        return receive_and_score(point, name, observation, truth, streams)[1]
    errors = point.bounds[name].evaluate(observation, truth)
    errors = {metric: values for metric, values in errors.items() if metric in point.metrics}
    return reduce_errors(errors, point.warmup_symbols, point.traces)


def receive_and_score(
    point: Point, name: str, observation: Observation, truth: Truth, streams: Streams
) -> tuple[list[Estimate], Scores]:
    """One estimate for the batch, or one for each trial if the receiver's beliefs vary."""
    told_everything = point.receivers[name].estimator.secrets() >= {"gains", "cfo"}
    observation = replace(observation, wanted_traces=point.traces, wanted_metrics=point.metrics)
    estimates, parts, sizes = [], [], []
    for estimate, seen, true in _receive(point.receivers[name], observation, truth, streams):
        true = Truth(true.labels) if told_everything else true
        scores = reduce_errors(measure(estimate, true, seen), point.warmup_symbols, point.traces)
        if "trajectories" in point.traces:
            scores |= trajectories(estimate, true)
        parts.append(scores | {k: v for k, v in estimate.traces.items() if k in point.traces})
        estimates.append(estimate)
        sizes.append(len(seen.received))
    scores = concatenate(parts, sizes)
    if (right := _right_blocks(estimates, truth)) is not None:
        scores |= _block_scores(point, right, right, np.ones(right.shape, int), limit=1)
    return estimates, scores


def _block_scores(
    point: Point, first: BoolArray, delivered: BoolArray, sent: IntArray, limit: int | None = None
) -> Scores:
    scores, users = block_scores(first, delivered, sent, limit or len(point.model.starts)), sent[0]
    peaks, shares = np.full(len(users), point.peak_efficiency), np.full(len(users), 1 / len(users))
    return scores | efficiency_scores(scores, peaks, shares)


def _receive(
    receiver: Receiver, observation: Observation, truth: Truth, streams: Streams
) -> Iterator[tuple[Estimate, Observation, Truth]]:
    observation = replace(observation, random=streams.generators("receiver"))
    size = 1 if receiver.assume.per_trial(observation.model) else len(streams.trials)
    for start in range(0, len(streams.trials), size):
        seen, true = observation[start : start + size], truth[start : start + size]
        yield receiver.receive(seen, true), seen, true


class _Harq:
    """One receiver's blocks (trial, user). It asks for a block again until its checksum passes."""

    def __init__(self, decoders: list[list[Decoder]], right: BoolArray, passed: BoolArray) -> None:
        self.decoders, self.first, self.delivered = decoders, right, right.copy()
        self.pending, self.transmissions = ~passed, np.ones(right.shape, int)


def _retransmit(point: Point, trials: Sequence[int], links: dict[str, _Harq]) -> None:
    """Simulate each later transmission once, for all the receivers that ask for it."""
    for row, trial in enumerate(trials):
        streams = Streams(point.seed, [trial])
        for transmission in range(1, len(point.model.starts)):
            asking = {name: link for name, link in links.items() if link.pending[row].any()}
            if not asking:
                break
            observation, truth = simulate_frames(point, streams, transmission)
            for name, link in asking.items():
                for decoder in link.decoders[row]:
                    decoder.await_retransmission()
                again = replace(observation, decoders=[link.decoders[row]])
                ((estimate, _, _),) = _receive(point.receivers[name], again, truth, streams)
                right = _right_blocks([estimate], truth)
                assert right is not None
                link.transmissions[row] += link.pending[row]
                link.delivered[row] |= link.pending[row] & right[0]
                link.pending[row] &= ~_acknowledged([estimate])[0]


def _right_blocks(estimates: list[Estimate], truth: Truth) -> BoolArray | None:
    """Right means accepted and equal to what was sent: (trial, user)."""
    payloads = [estimate.payload for estimate in estimates if estimate.payload is not None]
    if truth.payload is None or not payloads:
        return None
    equal = (np.concatenate(payloads) == truth.payload).all(axis=-1)
    return np.asarray(equal & _acknowledged(estimates))


def _acknowledged(estimates: list[Estimate]) -> BoolArray:
    return np.concatenate([np.asarray(estimate.crc_ok, bool) for estimate in estimates])
