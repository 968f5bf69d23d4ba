"""One batch of trials: channel, transmitter, receivers, metrics."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ofdmsim.arrays import keep_heap
from ofdmsim.channel.propagation import pass_through
from ofdmsim.metrics.errors import measure
from ofdmsim.metrics.scores import Scores, concatenate, reduce_errors, trajectories
from ofdmsim.records import Estimate, Observation, Truth
from ofdmsim.scenario.point import Point
from ofdmsim.streams import Streams
from ofdmsim.waveform.transmitter import transmit


def simulate_batch(
    point: Point, trials: Sequence[int], names: Collection[str]
) -> dict[str, Scores]:
    """The scores of the named receivers and bounds, which all see the same frames."""
    keep_heap()
    streams = Streams(point.seed, trials)
    observation, truth = simulate_frames(point, streams)
    return {name: score(point, name, observation, truth, streams) for name in names}


def simulate_frames(point: Point, streams: Streams) -> tuple[Observation, Truth]:
    model = point.model
    frames = transmit(model.waveform, streams)
    received, channel, paths = pass_through(frames.symbols, model, point.cfo_value, streams)
    labels = model.waveform.constellation.labels(frames.symbols)
    truth = Truth(labels, channel, channel.cfo, paths.live, paths.delays)
    return Observation.of(received, frames, model), truth


def score(
    point: Point, name: str, observation: Observation, truth: Truth, streams: Streams
) -> Scores:
    if name in point.receivers:
        return receive_and_score(point, name, observation, truth, streams)[1]
    errors = point.bounds[name].evaluate(observation, truth)
    return reduce_errors(errors, point.warmup_symbols, point.traces)


def receive_and_score(
    point: Point, name: str, observation: Observation, truth: Truth, streams: Streams
) -> tuple[list[Estimate], Scores]:
    """One estimate for the batch, or one for each trial if the receiver's beliefs vary."""
    receiver, random = point.receivers[name], streams.generators("receiver")
    observation = replace(observation, random=random, wanted_traces=point.traces)
    told_everything = receiver.estimator.secrets() >= {"gains", "cfo"}
    size = 1 if receiver.assume.varies_by_trial else len(random)
    estimates, parts = [], []
    for start in range(0, len(random), size):
        seen, true = observation[start : start + size], truth[start : start + size]
        estimates.append(estimate := receiver.receive(seen, true))
        true = Truth(true.labels) if told_everything else true
        scores = reduce_errors(measure(estimate, true, seen), point.warmup_symbols, point.traces)
        if "trajectories" in point.traces:
            scores |= trajectories(estimate, true)
        parts.append(scores | {k: v for k, v in estimate.traces.items() if k in point.traces})
    return estimates, concatenate(parts, [size] * len(parts))
