"""One point of a sweep: validated settings, turned into the objects that simulate it.

The largest batch of a point follows from its sizes alone, never from the number of workers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.channel.effective_sinr import EffectiveSinr
from ofdmsim.channel.model import Model
from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source
from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.link.ofdm import Beams
from ofdmsim.link.transmitter import Format
from ofdmsim.methods.registry import BOUNDS
from ofdmsim.numerics.arrays import BoolArray, IntArray, RealArray
from ofdmsim.options import require_label
from ofdmsim.receiver.interface import Bound
from ofdmsim.receiver.pilots import leaves_residuals
from ofdmsim.receiver.receiver import Receiver, check_joint_detection
from ofdmsim.receiver.scoring import (
    BLOCK_METRICS,
    DRIVE_TRACES,
    EFFECTIVE_SINR,
    MBPS,
    METRICS,
    ON_REQUEST,
    OPTIONAL_TRACES,
    PACKET_METRICS,
    TRANSMIT_METRICS,
    metric_of,
)
from ofdmsim.scenario.drives import Scheme, check_drive, schemes_of
from ofdmsim.scenario.formats import build_formats, settings_by_user, without_implied
from ofdmsim.scenario.memory import decoding_bytes, record_bytes, require_memory
from ofdmsim.scenario.receivers import build_receiver
from ofdmsim.scenario.scenes import build_scene, transmitters
from ofdmsim.scenario.schema import Settings, TrialsSection, is_screened

BATCH_BYTES = 280e6
PROCESS_BYTES = 180e6  # the interpreter and its libraries
_BATCH_SYMBOLS = 1024
_SIZES = (1, 2, 3, 4, 6, 8, 16, 32, 64)
_SMALLEST_EFFICIENT = 8
_OF_THE_WHOLE = {"sweep", "plots", "figure"}
_NOT_OF_THE_SIGNAL: dict[str, Any] = dict.fromkeys(
    ["snr_db", "ebn0_db", "receivers", *_OF_THE_WHOLE], True
) | {"interferers": {"__all__": {"inr_db", "sir_db"}}}


@dataclass(frozen=True)
class Point:
    settings: Settings
    users: Mapping[str, Settings]  # each source's, as if it were alone
    scene: Scene  # the truth
    receivers_by_source: dict[str, tuple[Receiver, ...]]  # each is built for that source's prior
    bounds: dict[str, Bound]
    schemes: Sequence[Scheme] = ()  # that a drive may send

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
        return np.repeat(np.divide(peaks, self.repeated_frames), self.model.waveform.users)

    @cached_property
    def repeated_frames(self) -> int:
        """The frames of one transmission: its repetitions, unless they are bundled into one."""
        nr = self.settings.nr
        return 1 if not nr or nr.dmrs.bundling else nr.repetitions or 1

    @cached_property
    def band_shares(self) -> RealArray:
        """Each user's subcarriers, over those that any user fills."""
        waveforms = [model.waveform for model in self.models]
        widths = np.repeat([w.user_subcarriers for w in waveforms], waveforms[0].users)
        return np.asarray(widths / np.any([w.filled() for w in waveforms], axis=0).sum())

    @cached_property
    def mbps_per_efficiency(self) -> float:
        """The users' bandwidth in MHz. On NR, a frame is charged for its whole slot."""
        waveform = self.model.waveform
        filled = np.any([model.waveform.filled() for model in self.models], axis=0).sum()
        mhz = float(filled * waveform.sample_rate_hz / waveform.subcarriers / 1e6)
        if not (nr := next(iter(self.users.values())).nr):
            return mhz
        frame_ms = 1e3 * waveform.symbols * waveform.symbol_samples / waveform.sample_rate_hz
        return mhz * frame_ms / nr.shared_channel.slot_ms / nr.shared_channel.frame_slots

    @cached_property
    def most_transmissions(self) -> IntArray:
        """Each user's limit on HARQ transmissions of a block."""
        limits = [own.nr.transmissions if own.nr else 1 for own in self.users.values()]
        return np.repeat(limits, self.model.waveform.users)

    @cached_property
    def effective_sinr(self) -> EffectiveSinr:
        return EffectiveSinr(self.scene, self.warmup_symbols)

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
        if drive := settings.drive:  # its loop always needs the blocks decoded
            usual = (*BLOCK_METRICS, MBPS, *(PACKET_METRICS if drive.packets else ()))
            return frozenset(settings.metrics or usual) | {"bler"}
        if settings.metrics:
            return frozenset(settings.metrics)
        if chooses or any(metric_of(name) in TRANSMIT_METRICS for name in settings.traces):
            return frozenset(METRICS) - {*ON_REQUEST}
        return frozenset(METRICS) - {*ON_REQUEST, *TRANSMIT_METRICS}

    @property
    def names(self) -> list[str]:
        """The labels along the results' receiver axis."""
        return [*self.receivers, *self.bounds]

    @cached_property
    def signal(self) -> str:
        """Equal for points whose samples differ only in the noise's and interferers' powers."""
        own = self.settings.model_dump_json(exclude=_NOT_OF_THE_SIGNAL)
        return repr([own, *(source.highest_snr for _, source in transmitters(self.scene))])

    def resolved(self) -> dict[str, Any]:
        """Plain data, with every default filled in, from which `build_point` makes this again."""
        data = self.settings.model_dump(mode="json", exclude_none=True, exclude=_OF_THE_WHOLE)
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
    scene = build_scene(settings, users, build_formats(users, known, folder), folder)
    models = [source.prior for source in scene.sources.values()]
    if scene.first.chain and isinstance(settings.trials, TrialsSection):
        settings = settings.model_copy(update={"trials": settings.trials.for_coded_link()})
    require_memory(scene)
    schemes = schemes_of(settings, scene) if settings.drive else []
    if settings.drive:
        check_drive(settings, scene, schemes)
    disturbance = scene.disturbance() if scene.has_coloured_noise else None
    irc = disturbance is not None and all(map(leaves_residuals, models))
    receivers, bounds = {}, {}
    for name, section in settings.receivers.items():
        with under("receivers", name):
            require_label(name)
            each = tuple(build_receiver(section, m, folder, irc, disturbance) for m in models)
            receivers[name] = each
            if schemes:
                each[0].check(schemes[-1].scene.first.prior)
            elif each[0].learns:
                raise SettingError("learns from past slots, and so needs `drive`", "statistics")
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
            if isinstance(scene.first.precoder, Beams):
                raise SettingError("no bound is defined with nr.precoding; use `perfect`")
            if models[0].waveform.is_superimposed or models[0].waveform.has_uneven_data:
                raise SettingError("no bound is defined for this design of pilots; use `perfect`")
            bounds[name].check_source(scene.first)
            bounds[name].check(models[0])
            require_memory(scene, bounds[name].bytes_per_trial(models[0]))
    if not receivers and not bounds:
        raise SettingError("is empty; add a receiver or a bound", "receivers")

    ranks = is_screened(settings.trials) or EFFECTIVE_SINR in (settings.metrics or ())
    for key in ("precoding", "repetitions") if ranks and settings.nr else ():
        if getattr(settings.nr, key) not in (None, 1):
            raise SettingError(
                "the effective SINR, which screening needs, leaves it out", "nr", key
            )
    offered = [*OPTIONAL_TRACES, *DRIVE_TRACES]
    offered += [trace for each in receivers.values() for trace in each[0].estimator.traces]
    for index, trace in enumerate(settings.traces):
        if trace not in offered:
            remedy = suggestion(trace, offered)
            raise SettingError(f"no receiver here has a trace '{trace}'; {remedy}", "traces", index)
    return Point(settings, users, scene, receivers, bounds, schemes)


def batch_size(point: Point) -> int:
    """Enough trials to spread numpy's overhead, within the memory budget. A run may use fewer."""
    wanted = max(_SMALLEST_EFFICIENT, _BATCH_SYMBOLS / point.model.waveform.symbols)
    in_memory = (BATCH_BYTES - decoding_bytes(point.scene)) / _own_bytes(point)
    return max(size for size in _SIZES if size <= max(1, min(wanted, in_memory)))


def batch_bytes(point: Point, trials: int) -> int:
    """The memory of a batch of so many trials, beyond that of the process."""
    return trials * _own_bytes(point) + decoding_bytes(point.scene)


def _own_bytes(point: Point) -> int:
    working = [bound.bytes_per_trial(point.model) for bound in point.bounds.values()]
    for each in point.receivers_by_source.values():
        working += map(Receiver.bytes_per_trial, each, point.models)
    return record_bytes(point.scene) + max(working)
