"""What is worth saying of a scenario that can be run. No receiver could say it for itself."""

from collections.abc import Iterator

import numpy as np

from ofdmsim.errors import Key
from ofdmsim.receivers.cfo_correction import uncorrected_offset
from ofdmsim.scenario.idle import idle_options
from ofdmsim.scenario.point import Point

# `qr` cancels ICI but parts streams worse than `ml` does, so neither is the stronger.
_WEAKER_THAN = {
    "soft_ic": ("qr", "qrd_m", "ml", "lmmse"),
    "ml": ("lmmse",),
    "qrd_m": ("lmmse",),
}


def advice(points: list[Point]) -> Iterator[tuple[Key, str]]:
    """Keys with a sentence for each, at most one of a kind for a receiver."""
    for find in (_missed_offset, _weak_genie):
        for name in points[0].receivers:
            if said := next(filter(None, (find(point, name) for point in points)), None):
                yield ("receivers", name), said
    for key, reason in idle_options(points).items():
        yield key, f"has no effect: {reason}"


def _missed_offset(point: Point, name: str) -> str | None:
    receiver, value = point.receivers[name], point.cfo_value
    largest = point.model.oscillator.max or (0.0 if value is None else np.abs(value).max())
    estimator, reach = receiver.estimator, receiver.estimator.cfo_reach(point.model)
    if reach is None or largest <= reach:
        return uncorrected_offset(estimator, receiver.settings.get("cfo_correction"), point.model)
    remedy = "; raise its cfo_range" if hasattr(estimator, "cfo_range") else ""
    return f"finds offsets up to {reach:.3g}, and so may miss one of {largest:g}{remedy}"


def _weak_genie(point: Point, name: str) -> str | None:
    """Silent where another `perfect` has the stronger detector, and so gives the bound."""
    own, every = point.receivers[name].settings, [r.settings for r in point.receivers.values()]
    bounded = {settings["detector"] for settings in every if settings["estimator"] == "perfect"}
    for label, other in point.receivers.items() if own["estimator"] == "perfect" else ():
        detector = other.settings["detector"]
        if detector not in bounded and own["detector"] in _WEAKER_THAN.get(detector, ()):
            return (
                f"its detector '{own['detector']}' is weaker than the '{detector}' of '{label}', "
                f"which may so beat perfect knowledge; for a bound, set detector: {detector}"
            )
    return None
