"""The top level of a scenario, and the sections about the study: `trials`, `find` and `plots`.

The other sections live beside the models that they build.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ofdmsim.channel.clusters import AntennasSection
from ofdmsim.channel.interferers import MOST_INTERFERERS, InterfererSection
from ofdmsim.channel.multipath import standard_profiles
from ofdmsim.channel.oscillator import CfoSection
from ofdmsim.channel.radio import RadioSection
from ofdmsim.channel.section import ChannelSection
from ofdmsim.errors import SettingError, suggestion
from ofdmsim.link.nr.drive import DriveSection
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.sections import CodeSection, FrameSection, OfdmSection, UsersSection
from ofdmsim.link.wifi import WifiSection
from ofdmsim.methods.registry import BOUNDS, DETECTORS, ESTIMATORS
from ofdmsim.options import Options, as_list
from ofdmsim.receiver.scoring import METRICS, is_error
from ofdmsim.scenario.receivers import DEFAULT_ESTIMATOR, NO_DETECTOR, ReceiverSection

MAX_TRIALS, MAX_SCREENED = 10_000_000, 1_000_000_000
_STRIDE = 16
_MOST_TARGETS = 32
TARGETS = ("bler", "ber", "residual_bler", "throughput")
SNR_KEYS = ("snr_db", "ebn0_db")
STANDARDS = ("nr", "wifi")  # each is a section with `build(subcarriers) -> Format`
_CODED_ESTIMATOR = "turbo"
_WIDTHS = {"column": 3.5, "page": 7.16}  # inches, as in the IEEE's journals
_PLUG_IN = {"type": "string", "pattern": ":"}


class TrialsSection(Options):
    min: int = Field(16, ge=2, le=MAX_TRIALS)
    """No decision is taken on fewer. With `screen`, the first so many are all received."""
    max: int = Field(ge=2, le=MAX_SCREENED)
    """The most to run; with `screen`, the most to screen."""
    precision: float = Field(0.1, gt=0, le=1)
    """Stop once half the 95% interval is at most this share of the value."""
    metric: str = "ber"
    """Whose interval decides; `bler` if absent on a coded link."""
    best_of: list[str] | None = Field(None, min_length=1)
    """Sweep keys whose values race: each receiver spends its trials on its best ones."""
    max_bler: float | None = Field(None, gt=0, le=1)
    """With `best_of`: only settings whose BLER is at most this may be chosen."""
    screen: bool = False
    """For rare errors: rank the channels of many trials, and receive mostly the bad ones."""

    _listed = field_validator("best_of", mode="before")(as_list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max < self.min:
            raise SettingError(f"{self.max} is less than trials.min ({self.min})", "max")
        if self.metric not in METRICS:
            remedy = suggestion(self.metric, METRICS)
            raise SettingError(f"unknown metric '{self.metric}'; {remedy}", "metric")
        if self.max > MAX_TRIALS and not self.screen:
            said = f"must be at most {MAX_TRIALS}, not {self.max}; only `screen` allows more"
            raise SettingError(said, "max")
        if self.screen and self.best_of:
            said = "cannot be used in a race; move best_of to a plot, which chooses after the run"
            raise SettingError(said, "screen")
        if self.screen and self.metric not in TARGETS:
            said = f"`screen` seeks errors, and so needs one of {', '.join(TARGETS)}"
            raise SettingError(said, "metric")
        if self.max_bler and not self.best_of:
            raise SettingError(
                "limits the choice of `best_of`; add that, or remove this", "max_bler"
            )
        return self

    def for_coded_link(self) -> Self:
        """The same rule, on `bler` unless it names a metric."""
        named = "metric" in self.model_fields_set
        return self if named else self.model_copy(update={"metric": "bler"})

    def boundaries(self) -> Iterator[int]:
        return boundaries(self.min, self.max)


def boundaries(least: int, most: int) -> Iterator[int]:
    """The trial counts at which a rule is applied; each is about a quarter above the last."""
    count = least
    while count < most:
        yield count
        count = (count + count // 4) // _STRIDE * _STRIDE + _STRIDE
    yield most


def most_trials(trials: int | TrialsSection) -> int:
    return trials if isinstance(trials, int) else trials.max


def is_screened(trials: int | TrialsSection) -> bool:
    return isinstance(trials, TrialsSection) and trials.screen


def raced_keys(trials: int | TrialsSection) -> list[str]:
    """The sweep keys of `trials.best_of`, if there are any."""
    return [] if isinstance(trials, int) else trials.best_of or []


Share = Annotated[float, Field(gt=0, lt=1)]
BitErrorRate = Annotated[float, Field(gt=0, lt=0.5)]


class FindSection(Options):
    bler: Share | list[Share] | None = None
    """Find the SNR at which each curve has this block error rate, or each of a list."""
    ber: BitErrorRate | list[BitErrorRate] | None = None
    """Or this bit error rate."""
    residual_bler: Share | list[Share] | None = None
    """Or this block error rate after the last transmission."""
    throughput: Share | list[Share] | None = None
    """Or this share of the maximum throughput."""
    within_db: float = Field(0.2, gt=0, le=10)
    """A curve is done when its 95% interval reaches no further than this on either side."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one(*TARGETS)
        if not 0 < len(levels := self.levels) <= _MOST_TARGETS:
            raise SettingError(f"has {len(levels)} targets; give 1 to {_MOST_TARGETS}", self.metric)
        for level, following in pairwise(levels):
            if f"{level:g}" == f"{following:g}":
                raise SettingError(f"lists {level:g} twice", self.metric)
        return self

    @property
    def metric(self) -> str:
        return next(name for name in TARGETS if getattr(self, name) is not None)

    @property
    def levels(self) -> list[float]:
        """The targets, in the order in which a rising SNR reaches them."""
        given = getattr(self, self.metric)
        return sorted(given if isinstance(given, list) else [given], reverse=is_error(self.metric))


class PlotSection(Options):
    y: list[str] = Field(min_length=1)
    """A metric or trace, or several; or `required_snr_db`, the answer of `find`."""
    x: str | None = None
    """A sweep key, a trace's axis or `effective_sinr_db`; the SNR or a longest axis if absent."""
    receivers: list[str] | None = None
    """Which to draw; all that have the metric if absent."""
    where: dict[str, Any] = Field(default_factory=dict)
    """Fix other axes at a value or a list of values. Each remaining value gets a curve."""
    average: list[str] = Field(default_factory=list)
    """Axes of a trace, such as `user`, to average over: all of their values that `where` leaves."""
    best_of: list[str] = Field(default_factory=list)
    """Sweep keys: draw each receiver at its best values of them, and name those."""
    max_bler: float | None = Field(None, gt=0, le=1)
    """With `best_of`: choose only settings whose BLER is at most this; else `trials.max_bler`."""
    trial: int | None = Field(None, ge=0)
    """Draw this one trial, not the mean of all."""
    scale: Literal["log", "linear"] | None = None
    """Of the y axis; errors are logarithmic if absent."""
    x_scale: Literal["log", "linear"] = "linear"
    """Of the x axis."""
    x_label: str | None = None
    """In place of the x axis's own name."""
    y_label: str | None = None
    """In place of the y axis's own name."""
    y_limits: list[float] | None = Field(None, min_length=2, max_length=2)
    """The lowest and the highest value on the y axis."""
    intervals: bool = True
    """Whether the 95% intervals are drawn."""
    level: float | list[float] | None = None
    """Draw a thin horizontal line at this value, or at each of a list."""
    title: str | None = None
    """Above the panel."""

    _listed = field_validator("y", "receivers", "average", "best_of", mode="before")(as_list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.y_limits and self.y_limits[0] >= self.y_limits[1]:
            raise SettingError("give the lowest value first, and then a higher one", "y_limits")
        return self


class FigureSection(Options):
    width: Literal["column", "page"] | Annotated[float, Field(ge=2, le=40)] | None = None
    """`column` (3.5 inches), `page` (7.16) or inches; sized for a screen if absent."""
    math: bool = False
    """Whether what lies between two dollars in a label is mathematics."""

    @property
    def inches(self) -> float | None:
        return _WIDTHS[self.width] if isinstance(self.width, str) else self.width


class Settings(Options):  # as one point of the sweep sees them
    seed: int = Field(1, ge=0)
    """With the trial's index, it fixes every random draw."""
    trials: Annotated[int, Field(ge=1, le=MAX_TRIALS)] | TrialsSection = 16
    """Independent frames at each point: a number, or a stopping rule. With `find`, the most."""
    find: FindSection | None = None
    """Seek the SNR at which each curve reaches a target, with trials only near there."""
    metrics: list[str] | None = Field(None, min_length=1)
    """Compute only these; all that apply if absent."""
    ebn0_db: float | None = Field(None, ge=-100, le=100)
    """Eb/N0; prefix and pilots are not charged."""
    snr_db: float | None = Field(None, ge=-100, le=100)
    """Or Es/N0, for each receive antenna on an occupied subcarrier."""
    ofdm: OfdmSection = Field(default_factory=OfdmSection)
    antennas: AntennasSection = Field(default_factory=AntennasSection)
    frame: FrameSection = Field(default_factory=FrameSection)
    users: UsersSection = Field(default_factory=UsersSection)
    code: CodeSection | None = None
    """The NR LDPC code over each user's data resource elements."""
    nr: NrSection | None = None
    """Or the 5G NR uplink, which sets the sizes, the grid and the code."""
    wifi: WifiSection | None = None
    """Or 802.11a/g/p, likewise."""
    drive: DriveSection | None = None
    """With `nr`: a trial is a run of consecutive slots, on one continuous channel."""
    channel: ChannelSection
    cfo: CfoSection | None = None
    """Without this section there is no offset."""
    interferers: dict[str, InterfererSection] | None = None
    """By label. Only genies are told of them."""
    radio: RadioSection | None = None
    """Without this section the radios are ideal."""
    receivers: dict[str, ReceiverSection] = Field(
        default_factory=lambda: {DEFAULT_ESTIMATOR: ReceiverSection()}
    )
    """By label."""
    bounds: list[str] = Field(default_factory=list)
    """Each appears beside the receivers, under its name."""
    traces: list[str] = Field(default_factory=list)
    """Also keep `<metric>_by_symbol`, `trajectories`, or an estimator's own traces."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys, each with a list, `{start, stop, step}` or `start:step:stop`."""
    plots: list[PlotSection] = Field(default_factory=list)
    """The panels of the figure; BER and MSEs if absent."""
    figure: FigureSection | None = None
    """Its width, and how its labels are read."""
    extends: str | None = None
    """Another scenario file, whose top-level keys apply unless this one gives them."""

    @property
    def standard(self) -> str | None:
        return next((name for name in STANDARDS if getattr(self, name)), None)

    @property
    def is_downlink(self) -> bool:
        return bool(self.nr and self.nr.link == "down")

    @property
    def chooses_waveform(self) -> bool:
        """Whether a waveform is named, even plain OFDM, as at one point of a comparison."""
        of_nr = self.nr.transform_precoding if self.nr else None
        return self.ofdm.spreading is not None or of_nr is not None

    @model_validator(mode="before")
    @classmethod
    def _default_estimators(cls, given: Any) -> Any:
        """A label that is an estimator's name means that estimator, unless another is given."""
        if not isinstance(given, dict):
            return given
        coded = any(given.get(key) is not None for key in ("code", *STANDARDS))
        spread = isinstance(ofdm := given.get("ofdm"), dict) and ofdm.get("spreading") is not None
        default = _CODED_ESTIMATOR if coded or spread else DEFAULT_ESTIMATOR
        if not isinstance(receivers := given.get("receivers", {default: {}}), dict):
            return given
        sections: dict[str, Any] = {
            label: {} if own is None else own for label, own in receivers.items()
        }
        for label, section in sections.items():
            if isinstance(section, dict):
                named = ESTIMATORS.spelled(label) in ESTIMATORS
                sections[label] = {"estimator": label if named else default} | section
        return given | {"receivers": sections}

    @model_validator(mode="before")
    @classmethod
    def _first_mcs(cls, given: Any) -> Any:
        """Link adaptation starts from the lowest, unless one is given."""
        nr, drive = (given.get(key) if isinstance(given, dict) else None for key in ("nr", "drive"))
        if isinstance(nr, dict) and isinstance(drive, dict) and drive.get("adapt") is not None:
            return given | {"nr": nr | {"mcs": nr.get("mcs") or 0}}
        return given

    _listed = field_validator("metrics", mode="before")(as_list)

    @field_validator("interferers", mode="before")
    @classmethod
    def _limited(cls, given: object) -> object:
        if isinstance(given, dict) and len(given) > MOST_INTERFERERS:
            raise SettingError(f"has {len(given)} interferers, and the limit is {MOST_INTERFERERS}")
        return None if given == {} else given

    @field_validator("bounds", mode="after")
    @classmethod
    def _bounds_by_name(cls, names: list[str]) -> list[str]:
        return [BOUNDS.spelled(name) for name in names]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("ebn0_db", "snr_db")
        self.at_most_one(*STANDARDS, "code")
        if self.drive and (not self.nr or self.users.each):
            raise SettingError("needs `nr` with one user", "drive")
        return self


def json_schema() -> dict[str, Any]:
    """Of scenario files, for editors. It is made from the models that validate them."""
    schema = Settings.model_json_schema()
    del schema["required"]  # `extends` or `sweep` may supply any section
    definitions = schema["$defs"]
    receiver = definitions["ReceiverSection"]
    for registry, extra in ((ESTIMATORS, []), (DETECTORS, [NO_DETECTOR])):
        methods = registry.built_in()
        key = receiver["properties"][registry.kind]
        key.pop("type", None)
        key["anyOf"] = [{"enum": [*methods, *extra]}, _PLUG_IN]
        for name, method in methods.items():
            own = method.model_json_schema()
            definitions |= own.get("$defs", {})
            chosen = {"properties": {registry.kind: {"const": name}}}
            if name != key.get("default"):
                chosen["required"] = [registry.kind]  # type: ignore[assignment]
            rule = {"if": chosen, "then": {"properties": own["properties"]}}
            receiver.setdefault("allOf", []).append(rule)
    definitions["ChannelSection"]["properties"]["profile"]["anyOf"][0]["enum"] = [
        *standard_profiles()
    ]
    lists = [(definitions["PlotSection"], key) for key in ("y", "receivers", "average", "best_of")]
    for section, key in [*lists, (definitions["TrialsSection"], "best_of"), (schema, "metrics")]:
        keys = section["properties"]  # one name may stand for a list
        keys[key] = {"anyOf": [keys[key], {"type": "string"}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema, "title": "ofdmsim"}
