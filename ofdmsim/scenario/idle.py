"""The options that a scenario gives, but that change nothing at any point of its sweep."""

from collections.abc import Iterator
from functools import cache
from typing import Any

from ofdmsim.channel.model import Model
from ofdmsim.errors import Key
from ofdmsim.options import Options
from ofdmsim.receivers.idle import changed_options, idle_in_receiver
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.idle_sections import idle_in_sections
from ofdmsim.scenario.point import Point


def idle_options(points: list[Point]) -> dict[Key, str]:
    """Each with its reason. A value that equals its default does not count as given."""
    reasons: dict[Key, str] = {}
    used: set[Key] = set()
    for point in points:
        if given := [key for key in _given(point) if key not in used]:
            idle = _idle(point, given)
            used.update(key for key in given if key not in idle)
            reasons = {key: idle[key] for key in given if key in idle} | reasons
    return {key: reason for key, reason in reasons.items() if key not in used}


def _given(point: Point) -> Iterator[Key]:
    settings = point.settings
    yield from _changed(settings, ())
    yield from (("traces", index) for index in range(len(settings.traces)))
    for name, section in settings.receivers.items():
        for key in _changed(section, ()):
            if key[0] not in ("detector", "decoder_rounds"):  # their defaults are the estimator's
                yield "receivers", name, *key
        for option in changed_options(point.receivers[name], section, point.model):
            yield "receivers", name, option


def _changed(section: Options, place: Key) -> Iterator[Key]:
    given = section.model_fields_set
    for name, default in _defaults(type(section)).items():
        if name in given and (value := getattr(section, name)) != default:
            yield *place, name
            if isinstance(value, Options):
                yield from _changed(value, (*place, name))


@cache
def _defaults(section: type[Options]) -> dict[str, Any]:
    return {name: field.default for name, field in section.model_fields.items()}


def _idle(point: Point, given: list[Key]) -> dict[Key, str]:
    """The first reason for each key."""
    idle: dict[Key, str] = {}
    for names, reason in idle_in_sections(point):
        for name in names:
            idle.setdefault(tuple(int(p) if p.isdigit() else p for p in name.split(".")), reason)
    for label in {str(key[1]) for key in given if key[0] == "receivers" and len(key) > 1}:
        first, *others = (
            _idle_for(receiver, prior, point)
            for receiver, prior in zip(point.receivers_by_source[label], point.models, strict=True)
        )
        for name, reason in first.items():
            if all(name in other for other in others):
                idle["receivers", label, *name.split(".")] = reason
    return idle


def _idle_for(receiver: Receiver, prior: Model, point: Point) -> dict[str, str]:
    found = list(idle_in_receiver(receiver, prior, point.traces, point.warmup_symbols))
    return {name: reason for names, reason in reversed(found) for name in names}
