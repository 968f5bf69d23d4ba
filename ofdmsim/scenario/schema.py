"""The top level of a scenario, as one sweep point sees it."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ofdmsim.bounds.interface import BOUNDS
from ofdmsim.errors import SettingError
from ofdmsim.options import Options, as_list
from ofdmsim.receivers.build import DEFAULT_ESTIMATOR, ReceiverSection
from ofdmsim.receivers.registry import ESTIMATORS
from ofdmsim.scenario.antennas_section import AntennasSection
from ofdmsim.scenario.cfo_section import CfoSection
from ofdmsim.scenario.channel_section import ChannelSection
from ofdmsim.scenario.find_section import FindSection
from ofdmsim.scenario.interferer_section import MOST_INTERFERERS, InterfererSection
from ofdmsim.scenario.plot_section import PlotSection
from ofdmsim.scenario.radio_section import RadioSection
from ofdmsim.scenario.trials_section import MAX_TRIALS, TrialsSection
from ofdmsim.scenario.waveform_sections import (
    CodeSection,
    FrameSection,
    OfdmSection,
    UsersSection,
)
from ofdmsim.standards.nr.section import NrSection
from ofdmsim.standards.wifi.section import WifiSection

STANDARDS = ("nr", "wifi")  # each is a section with `build(subcarriers) -> Format`
_CODED_ESTIMATOR = "turbo"


class Settings(Options):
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
        return self
