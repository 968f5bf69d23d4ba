"""One point of a sweep: validated settings, turned into the objects that simulate it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ofdmsim.arrays import BoolArray, RealArray
from ofdmsim.bounds.interface import BOUNDS, Bound
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.metrics.names import METRICS, OPTIONAL_TRACES
from ofdmsim.receivers.build import build_receiver
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.formats import build_format, without_implied
from ofdmsim.scenario.memory import require_memory
from ofdmsim.scenario.models import build_model
from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.trials_section import TrialsSection


@dataclass(frozen=True)
class Point:
    settings: Settings
    model: Model
    cfo_value: RealArray | None  # kept out of the model, because receivers see that
    peak_efficiency: float  # of one user, in bit/s/Hz
    receivers: dict[str, Receiver]
    bounds: dict[str, Bound]

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def warmup_symbols(self) -> int:
        return self.settings.frame.warmup_symbols

    @property
    def traces(self) -> frozenset[str]:
        return frozenset(self.settings.traces)

    @property
    def metrics(self) -> frozenset[str]:
        return frozenset(self.settings.metrics or METRICS)

    @property
    def methods(self) -> dict[str, Receiver | Bound]:
        return {**self.receivers, **self.bounds}

    @property
    def names(self) -> list[str]:
        """The labels along the results' receiver axis."""
        return list(self.methods)

    def resolved(self) -> dict[str, Any]:
        """Plain data, with every default filled in, from which `build_point` makes this again."""
        data = self.settings.model_dump(mode="json", exclude_none=True, exclude={"sweep", "plots"})
        data = without_implied(data, self.settings)
        return data | {"receivers": {name: r.settings for name, r in self.receivers.items()}}


def build_point(
    data: dict[str, Any], folder: Path | None = None, known: BoolArray | None = None
) -> Point:
    """Raises `SettingError`. Plug-ins are looked for in `folder`.

    `known` (symbol, stream, position) is a frames file's mask, in place of the scenario's.
    """
    settings = Settings.parse(data)
    sent = build_format(settings, known)
    model, cfo_value = build_model(settings, sent)
    if model.chain and isinstance(settings.trials, TrialsSection):
        settings = settings.model_copy(update={"trials": settings.trials.for_coded_link()})
    require_memory(model)
    receivers, bounds = {}, {}
    for name, section in settings.receivers.items():
        with under("receivers", name):
            if not name.strip() or not name.isprintable():
                raise SettingError("a label must be printable text")
            receivers[name] = build_receiver(section, model, folder)
            require_memory(model, receivers[name].bytes_per_trial(model))
    for index, name in enumerate(settings.bounds):
        with under("bounds", index):
            if name in receivers or name in bounds:
                raise SettingError(f"'{name}' is already the label of a receiver or bound")
            bounds[name] = BOUNDS.find(name)()
            bounds[name].check(model)
            require_memory(model, bounds[name].bytes_per_trial(model))
    if not receivers and not bounds:
        raise SettingError("is empty; add a receiver or a bound", "receivers")

    offered = list(OPTIONAL_TRACES)
    offered += [trace for receiver in receivers.values() for trace in receiver.estimator.traces]
    for index, trace in enumerate(settings.traces):
        if trace not in offered:
            remedy = suggestion(trace, offered)
            raise SettingError(f"no receiver here has a trace '{trace}'; {remedy}", "traces", index)
    return Point(settings, model, cfo_value, sent.spectral_efficiency, receivers, bounds)
