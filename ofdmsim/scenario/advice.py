"""Warnings about a valid scenario that no single receiver could give."""

from collections.abc import Iterator

import numpy as np

from ofdmsim.channel.source import Source
from ofdmsim.errors import Key
from ofdmsim.receivers.cfo_correction import uncorrected_offset
from ofdmsim.receivers.idle import is_plug_in
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.idle import idle_options
from ofdmsim.scenario.point import Point

# `qr` cancels ICI but separates streams worse than `ml` does, so neither is the stronger.
_WEAKER_THAN = {
    "soft_ic": ("qr", "qrd_m", "ml", "lmmse"),
    "ml": ("lmmse",),
    "qrd_m": ("lmmse",),
}


def advice(points: list[Point]) -> Iterator[tuple[Key, str]]:
    """Each warning with its key. A receiver gets at most one warning of each kind."""
    for find in (_missed_offset, _unmodelled_interference, _weak_genie):
        for name in points[0].receivers:
            if said := next(filter(None, (find(point, name) for point in points)), None):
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


def _unmodelled_interference(point: Point, name: str) -> str | None:
    """Warn of a built-in method that trusts the model's noise, which holds no interferer."""
    receiver, source = point.receivers[name], point.source
    estimator, chose = receiver.estimator, "interference" in receiver.settings
    knows = chose or "intrusion" in estimator.secrets() or not estimator.needs_statistics()
    if knows or receiver.assume.noise_offset_db or is_plug_in(receiver, "estimator"):
        return None
    own = source.waveform.filled()
    added = sum(one.mean_powers()[own].mean() for one in point.scene.interferers.values())
    if (excess_db := 10 * np.log10(1 + added / source.prior.noise_variance)) < 1:
        return None
    return (
        "takes the interferers for noise, and is not told their power; to tell it, set "
        f"assume.noise_offset_db: {excess_db:.1f}"
    )


def _weak_genie(point: Point, name: str) -> str | None:
    """Warn if `perfect` has a weaker detector than a rival, unless another `perfect` has that."""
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
