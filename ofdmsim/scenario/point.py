"""One point of a sweep: validated settings, turned into the objects that simulate it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.bounds.interface import BOUNDS, Bound
from ofdmsim.channel.model import Model
from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.inference.residuals import leaves_residuals
from ofdmsim.metrics.names import METRICS, OPTIONAL_TRACES, TRANSMIT_METRICS, metric_of
from ofdmsim.options import require_label
from ofdmsim.receivers.build import build_receiver
from ofdmsim.receivers.multiuser import check_joint_detection
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.scenario.formats import without_implied
from ofdmsim.scenario.memory import require_memory
from ofdmsim.scenario.scenes import build_formats, build_scene
from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.scenario.users import settings_by_user
from ofdmsim.standards.interface import Format


@dataclass(frozen=True)
class Point:
    settings: Settings
    users: Mapping[str, Settings]  # each source's, as if it were alone
    scene: Scene  # the truth
    receivers_by_source: dict[str, tuple[Receiver, ...]]  # each is built for that source's prior
    bounds: dict[str, Bound]

    @property
    def source(self) -> Source:
        """The first source. Without `users.each` there is no other."""
        return self.scene.first

    @property
    def model(self) -> Model:
        """The first source's prior: what receivers know of its statistics."""
        return self.source.prior

    @property
    def models(self) -> list[Model]:
        return [source.prior for source in self.scene.sources.values()]

    @cached_property
    def receivers(self) -> dict[str, Receiver]:
        return {name: each[0] for name, each in self.receivers_by_source.items()}

    @property
    def user_count(self) -> int:
        return sum(model.waveform.users for model in self.models)

    @cached_property
    def peak_efficiencies(self) -> RealArray:
        """Each user's bit/s/Hz of its own subcarriers, if no block is lost."""
        peaks = [Format(model.waveform, model.chain).spectral_efficiency for model in self.models]
        return np.repeat(peaks, self.model.waveform.users)

    @cached_property
    def band_shares(self) -> RealArray:
        """Each user's subcarriers, over those that any user fills."""
        waveforms = [model.waveform for model in self.models]
        widths = np.repeat([w.user_subcarriers for w in waveforms], waveforms[0].users)
        return np.asarray(widths / np.any([w.filled() for w in waveforms], axis=0).sum())

    @cached_property
    def most_transmissions(self) -> IntArray:
        """Each user's limit on HARQ transmissions of a block."""
        limits = [own.nr.transmissions if own.nr else 1 for own in self.users.values()]
        return np.repeat(limits, self.model.waveform.users)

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
        """Those to compute. By default, transmit metrics need a chosen waveform or a trace."""
        settings = self.settings
        chooses = any(own.chooses_waveform for own in self.users.values())
        if settings.metrics:
            return frozenset(settings.metrics)
        if chooses or any(metric_of(name) in TRANSMIT_METRICS for name in settings.traces):
            return frozenset(METRICS)
        return frozenset(METRICS).difference(TRANSMIT_METRICS)

    @property
    def names(self) -> list[str]:
        """The labels along the results' receiver axis."""
        return [*self.receivers, *self.bounds]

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
    users = settings_by_user(settings)
    scene = build_scene(settings, users, build_formats(users, known), folder)
    models = [source.prior for source in scene.sources.values()]
    if scene.first.chain and isinstance(settings.trials, TrialsSection):
        settings = settings.model_copy(update={"trials": settings.trials.for_coded_link()})
    require_memory(scene)
    disturbance = scene.disturbance() if scene.has_coloured_noise else None
    irc = disturbance is not None and all(map(leaves_residuals, models))
    receivers, bounds = {}, {}
    for name, section in settings.receivers.items():
        with under("receivers", name):
            require_label(name)
            each = tuple(build_receiver(section, m, folder, irc, disturbance) for m in models)
            receivers[name] = each
            check_joint_detection(each[0], models)
            require_memory(scene, max(map(Receiver.bytes_per_trial, each, models)))
    for index, name in enumerate(settings.bounds):
        with under("bounds", index):
            if name in receivers or name in bounds:
                raise SettingError(f"'{name}' is already the label of a receiver or bound")
            bounds[name] = BOUNDS.find(name)()
            for key in ("interferers", "radio", "users.each"):
                if attrgetter(key)(settings):
                    raise SettingError(f"no bound is defined with {key}; remove that or the bound")
            bounds[name].check_source(scene.first)
            bounds[name].check(models[0])
            require_memory(scene, bounds[name].bytes_per_trial(models[0]))
    if not receivers and not bounds:
        raise SettingError("is empty; add a receiver or a bound", "receivers")

    offered = list(OPTIONAL_TRACES)
    offered += [trace for each in receivers.values() for trace in each[0].estimator.traces]
    for index, trace in enumerate(settings.traces):
        if trace not in offered:
            remedy = suggestion(trace, offered)
            raise SettingError(f"no receiver here has a trace '{trace}'; {remedy}", "traces", index)
    return Point(settings, users, scene, receivers, bounds)
