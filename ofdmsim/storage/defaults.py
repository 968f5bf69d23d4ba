"""Stored settings, with the keys that were added since they were written, at their defaults.

A new key's default must mean what its absence meant; if it cannot, raise the method's revision.
"""

from typing import Any, get_args

from pydantic_core import to_jsonable_python

from ofdmsim.options import Options
from ofdmsim.receivers.build import ReceiverSection
from ofdmsim.scenario.schema import Settings
from ofdmsim.storage.makers import ROLES, Maker

_OF_THE_CAMPAIGN = ("receivers", "bounds", "trials", "find", "sweep", "plots")


def complete_signal(settings: dict[str, Any]) -> dict[str, Any]:
    """A point's settings. Its receivers are left as they are."""
    complete = _complete(settings, Settings)
    return {k: v for k, v in complete.items() if k in settings or k not in _OF_THE_CAMPAIGN}


def complete_receiver(settings: Any, maker: Maker) -> Any:
    """No plug-in is imported: it gains only the keys of the built-in method that it extends."""
    if not isinstance(settings, dict):  # a bound's name
        return settings
    settings = _complete(settings, ReceiverSection)
    for role, registry in ROLES.items():
        for name in (settings[role], *maker.get(role, {}).get("extends", ())):
            if name in registry:
                settings = _complete(settings, registry.find(name))
    return settings


def _complete(stored: dict[str, Any], section: type[Options]) -> dict[str, Any]:
    complete = dict(stored)
    for key, field in section.model_fields.items():
        if key in stored:
            if isinstance(given := stored[key], dict) and key != "receivers":
                kinds = _sections(field.annotation)
                if fitting := [kind for kind in kinds if given.keys() <= kind.model_fields.keys()]:
                    complete[key] = _complete(given, fitting[0])
        elif not field.is_required():
            default = field.get_default(call_default_factory=True)
            if default is not None:
                complete[key] = to_jsonable_python(default, exclude_none=True)
    return complete


def _sections(annotation: Any) -> list[type[Options]]:
    if isinstance(annotation, type) and issubclass(annotation, Options):
        return [annotation]
    return [section for part in get_args(annotation) for section in _sections(part)]
