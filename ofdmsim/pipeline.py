"""One batch of trials: channel, transmitter, receivers, metrics."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ofdmsim.channel.propagation import draw_channel, propagate
from ofdmsim.metrics.errors import measure
from ofdmsim.metrics.scores import Scores, concatenate, reduce_errors, trajectories
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.records import Observation, Truth
from ofdmsim.scenario.point import Point
from ofdmsim.streams import Streams
from ofdmsim.waveform.transmitter import transmit


def simulate_batch(
    point: Point, trials: Sequence[int], names: Collection[str]
) -> dict[str, Scores]:
    """The scores of the named receivers and bounds, which all see the same frames."""
    streams = Streams(point.seed, trials)
    observation, truth = simulate_frames(point, streams)
    return {name: score(point, name, observation, truth, streams) for name in names}


def simulate_frames(point: Point, streams: Streams) -> tuple[Observation, Truth]:
    model = point.model
    channel, paths = draw_channel(model, point.cfo_value, streams)
    frames = transmit(model.waveform, streams)
    received = propagate(frames.symbols, channel, model.noise_variance, streams)
    labels = model.waveform.constellation.labels(frames.symbols)
    truth = Truth(labels, channel, channel.cfo, paths.live, paths.delays)
    return Observation.of(received, frames, model), truth


def score(
    point: Point, name: str, observation: Observation, truth: Truth, streams: Streams
) -> Scores:
    if name in point.bounds:
        errors = point.bounds[name].evaluate(observation, truth)
        return reduce_errors(errors, point.warmup_symbols, point.traces)
    receiver = point.receivers[name]
    random = streams.generators("receiver")
    observation = replace(observation, random=random, wanted_traces=point.traces)
    if not receiver.assume.varies_by_trial:
        return _score_receiver(point, receiver, observation, truth)
    singles = [slice(trial, trial + 1) for trial in range(len(random))]
    parts = [_score_receiver(point, receiver, observation[one], truth[one]) for one in singles]
    return concatenate(parts, [1] * len(parts))


def _score_receiver(
    point: Point, receiver: Receiver, observation: Observation, truth: Truth
) -> Scores:
    estimate = receiver.receive(observation, truth)
    if receiver.estimator.secrets() >= {"gains", "cfo"}:  # it was told all there is to estimate
        truth = Truth(truth.labels)
    errors = measure(estimate, truth, observation)
    scores = reduce_errors(errors, point.warmup_symbols, point.traces)
    if "trajectories" in point.traces:
        scores |= trajectories(estimate, truth)
    return scores | {name: trace for name, trace in estimate.traces.items() if name in point.traces}
