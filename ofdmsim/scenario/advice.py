"""Warnings about a valid scenario that no single receiver could give."""

from collections.abc import Iterator

import numpy as np

from ofdmsim.channel.source import Source
from ofdmsim.errors import Key
from ofdmsim.receivers.cfo_correction import uncorrected_offset
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.idle import idle_options
from ofdmsim.scenario.point import Point


def advice(points: list[Point]) -> Iterator[tuple[Key, str]]:
    """Each warning with its key. A receiver gets at most one about its CFO."""
    for name in points[0].receivers:
        if said := next(filter(None, (_missed_offset(point, name) for point in points)), None):
            yield ("receivers", name), said
    for key, reason in idle_options(points).items():
        yield key, f"has no effect: {reason}"


def _missed_offset(point: Point, name: str) -> str | None:
    each = zip(point.receivers_by_source[name], point.scene.sources.values(), strict=True)
    return next(filter(None, (_missed_offset_of(*pair) for pair in each)), None)


def _missed_offset_of(receiver: Receiver, source: Source) -> str | None:
    model, value = source.prior, source.cfo_value
    largest = model.oscillator.max or (0.0 if value is None else np.abs(value).max())
    estimator, reach = receiver.estimator, receiver.estimator.cfo_reach(model)
    if reach is None or largest <= reach:
        return uncorrected_offset(estimator, receiver.settings.get("cfo_correction"), model)
    remedy = "; raise its cfo_range" if hasattr(estimator, "cfo_range") else ""
    return f"finds offsets up to {reach:.3g}, and so may miss one of {largest:g}{remedy}"
