"""Give one option to a tiny scenario, and see whether it is warned of and what it changes."""

import json
import warnings
from dataclasses import dataclass
from functools import cache
from typing import get_args

import numpy as np

import ofdmsim
from ofdmsim.campaign.pipeline import simulate_batch
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.options import Options
from ofdmsim.scenario.receivers import ReceiverSection
from ofdmsim.scenario.schema import Settings

# Dotted keys, laid over each other from left to right. The one receiver is called `it`.
LINK = {
    "trials": 2,
    "snr_db": 10,
    "ofdm.subcarriers": 32,
    "ofdm.cyclic_prefix": 4,
    "ofdm.modulation": "16qam",
    "frame.symbols": 6,
    "frame.training_symbols": 2,
    "channel.profile.delays_samples": [0, 1.3],
    "channel.profile.powers_db": [0, -3],
    "channel.fdT": 0.1,
    "it.estimator": "lmmse",
}
METHODS = {"estimator": ESTIMATORS.built_in(), "detector": DETECTORS.built_in()}
_BY_LABEL = ("users.each", "interferers")  # a case gives the label `x`
_NOT_SIMULATED = ("sweep", "plots", "extends")


def every_option():
    """Keys of the sections, `it.KEY` for a receiver's, and `KIND NAME.KEY` for a method's."""
    yield from _keys(Settings, "")
    yield from _keys(ReceiverSection, "it.")
    for kind, methods in METHODS.items():
        for name, method in methods.items():
            yield from _keys(method, f"{kind} {name}.")


def _keys(section, prefix):
    for name, field in section.model_fields.items():
        if prefix + name in (*_NOT_SIMULATED, "receivers"):
            continue
        kinds = list(_kinds(field.annotation))
        if prefix + name in _BY_LABEL:
            kinds.remove(str)
        if prefix + name in ("interferers.channel", "interferers.cfo"):  # as at the top level
            kinds = [dict]
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Options)]
        if set(kinds) - {*inner, type(None)}:  # it takes a plain value too
            yield prefix + name
        for kind in inner:
            yield from _keys(kind, f"{prefix}{name}.")


def _kinds(annotation):
    parts = get_args(annotation)
    return [kind for part in parts for kind in _kinds(part)] if parts else [annotation]


def placed(option):
    """An option's key in a scenario, and the setting that chooses its method."""
    for section in _BY_LABEL:
        option = option.replace(f"{section}.", f"{section}.x.", option.startswith(section))
    kind, _, rest = option.rpartition(" ")
    name, _, key = rest.partition(".")
    return (f"it.{key}", {f"it.{kind}": name}) if kind else (option, {})


def nested(changes):
    """`LINK` with these changes, as a scenario. None removes a key or a section."""
    data = {}
    for key, value in [*LINK.items(), *changes.items()]:
        *path, last = key.replace("it.", "receivers.it.", key.startswith("it.")).split(".")
        section = data
        for part in path:
            if not isinstance(section.get(part), dict):
                section[part] = {}
            section = section[part]
        section[last] = json.loads(json.dumps(value))
        if value is None:
            del section[last]
    return data


def load(data):
    """The scenario, and the keys that are said to have no effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario = ofdmsim.load_scenario(data)
    said = [str(warning.message).split(": ") for warning in caught]
    return scenario, [parts[1] for parts in said if parts[2] == "has no effect"]


@dataclass(frozen=True)
class Trial:
    """A scenario without an option's value, and with it."""

    context: dict
    key: str
    value: object

    @property
    def given(self):
        return nested(self.context | {self.key: self.value})

    def is_warned_of(self):
        named = [key.removeprefix("receivers.").partition("[")[0] for key in load(self.given)[1]]
        return self.key in named

    def changes_a_result(self):
        before, after = (_results(json.dumps(data)) for data in (nested(self.context), self.given))
        return before.keys() != after.keys() or not all(
            before[name].shape == after[name].shape
            and np.allclose(before[name], after[name], rtol=1e-6, atol=1e-12, equal_nan=True)
            for name in before
        )


@cache
def _results(text):
    scenario, _ = load(json.loads(text))
    point = scenario.points[0]
    if not isinstance(trials := point.settings.trials, int) or point.settings.find:
        return {"trials": ofdmsim.run(scenario, jobs=1)["trials"]}
    scores = simulate_batch(point, range(trials), point.names)
    return {(name, key): own[key].values for name, own in scores.items() for key in own}
