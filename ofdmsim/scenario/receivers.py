"""From a scenario's `receivers.NAME` section to a receiver, or to the reason why it cannot work."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError, suggestion, under
from ofdmsim.methods.baselines import LeastSquares, Wiener
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.options import Options
from ofdmsim.receiver.assume import Assume
from ofdmsim.receiver.cfo_correction import (
    CfoCorrected,
    ShiftCorrected,
    obstacle,
    shift_is_correctable,
)
from ofdmsim.receiver.interface import CheckedDetector, Estimator
from ofdmsim.receiver.noise import RejectsInterference
from ofdmsim.receiver.past_slots import untold
from ofdmsim.receiver.phase_tracking import PhaseTracked
from ofdmsim.receiver.receiver import Disturbance, Receiver
from ofdmsim.receiver.records import Detector
from ofdmsim.receiver.rounds import DECODER_ROUNDS
from ofdmsim.receiver.scoring import (
    BLOCK_METRICS,
    EFFECTIVE_SINR,
    MBPS,
    NMSE,
    PACKET_METRICS,
    PAYLOAD_BER,
    RECEIVER_MS,
    TRANSMIT_METRICS,
)

DEFAULT_ESTIMATOR = "soft_ekf"
NO_DETECTOR = "none"
_BUNDLED_WINDOW = 56  # symbols: slots with DM-RS bundling are estimated four at a time
Method = TypeVar("Method", bound=Options)
# The metrics of each part of an estimate.
_OF_PART = {
    "gains": ("mse_gain",),
    "predicted_gains": ("mse_gain_predicted",),
    "live": ("live_set_accuracy",),
    "cfo": ("mse_cfo", "mae_cfo"),
    "predicted_cfo": ("mse_cfo_predicted",),
}


class ReceiverSection(Options):
    """Any further key is an option of the estimator or of the detector."""

    model_config = ConfigDict(extra="allow")

    estimator: str = DEFAULT_ESTIMATOR
    """A built-in name, or `module:Class`."""
    detector: str | None = None
    """Likewise; `soft_ic` with a code, else the estimator's default. `none` skips detection."""
    data_aided: bool = False
    """Genie: the estimator is told the data symbols."""
    cfo_correction: bool | None = None
    """Undo the CFO first, from the pilots' phase; on for estimators that ignore the CFO."""
    decoder_rounds: int | None = Field(None, ge=1, le=1000)
    """With a code: the most iterations between detector and decoder; 50 if absent."""
    assume: Assume = Field(default_factory=Assume)
    """What the receiver wrongly believes."""

    @field_validator("estimator", "detector")
    @classmethod
    def _by_name(cls, name: str | None, info: ValidationInfo) -> str | None:
        return name and (ESTIMATORS if info.field_name == "estimator" else DETECTORS).spelled(name)


def build_receiver(
    section: ReceiverSection,
    model: Model,
    folder: Path | None,
    irc: bool = False,
    disturbance: RealArray | None = None,
) -> Receiver:
    """`irc` is the default of the estimators that can reject interference.

    Those that do not deal with it themselves are told the `disturbance`, as more noise.
    """
    estimator, detector, settings = _methods(section, model, folder, irc)
    is_built_in = ":" not in section.estimator and not section.data_aided
    if is_built_in:
        _check_estimator(section.estimator, estimator, bool(detector), model)
    if model.waveform.jumps and ":" not in section.estimator:
        _check_bundles(section, estimator, model)
    if detector:
        _check_detector(name := settings["detector"], detector, model)
        detector = CheckedDetector(name=name, inner=detector) if ":" in name else detector
    chooses = isinstance(estimator, RejectsInterference) and "interference" in settings
    if chooses or estimator.handles_interference:
        disturbance = None
    learns = isinstance(estimator, Wiener) and estimator.statistics == "learnt"
    alone = is_built_in and estimator.reads_pilots_alone and model.waveform.is_superimposed
    detects = estimator.handles_spreading or not model.waveform.spreading
    corrects = settings.get("cfo_correction", estimator.ignores_cfo)

    read = replace(model, waveform=model.waveform.pilots_alone) if alone else model
    with under("statistics"):
        read = untold(read) if learns else read
    has_ptrs = model.waveform.without_tracking is not model.waveform
    if tracks := has_ptrs and is_built_in and isinstance(estimator, Wiener | LeastSquares):
        estimator = PhaseTracked(inner=estimator)
    estimator = _with_cfo_correction(estimator, section, read) if corrects else estimator
    receiver = Receiver(
        estimator,
        detector,
        section.data_aided,
        _beliefs(section.assume, estimator.needs_statistics() and not learns, model),
        settings,
        decoder_rounds=section.decoder_rounds or DECODER_ROUNDS,
        detects=detects,
        disturbance=None if disturbance is None else Disturbance.of(disturbance, model),
        pilots_alone=alone,
        learns=learns,
        one_at_a_time=learns or tracks,
    )
    receiver.check(model)
    return receiver


def _methods(
    section: ReceiverSection, model: Model, folder: Path | None, irc: bool
) -> tuple[Estimator, Detector | None, dict[str, Any]]:
    """The two with their options, and the section with every default filled in."""
    with under("estimator"):
        estimator_class = ESTIMATORS.find(section.estimator, folder)
    detector_name = section.detector or _default_detector(estimator_class, model)
    if section.decoder_rounds and model.chain is None:
        raise SettingError("applies only with a code; add `code` or remove it", "decoder_rounds")
    with under("detector"):
        absent = detector_name == NO_DETECTOR
        detector_class = None if absent else DETECTORS.find(detector_name, folder)

    options = section.model_extra or {}
    owners = (ReceiverSection, estimator_class, detector_class or Options)
    keys = [key for owner in owners for key in owner.model_fields]
    for key in (key for key in options if key not in keys):
        pairing = f"estimator '{section.estimator}' with detector '{detector_name}'"
        raise SettingError(f"unknown key for {pairing}; {suggestion(key, keys)}", key)
    if irc and issubclass(estimator_class, RejectsInterference):
        options = {"interference": "irc"} | options
    if "window" in estimator_class.model_fields and getattr(model.chain, "repetitions", 1) > 1:
        options = {"window": min(model.waveform.symbols, _BUNDLED_WINDOW)} | options
    estimator = _configure(estimator_class, options)
    detector = _configure(detector_class, options) if detector_class else None
    settings = section.model_dump(mode="json", exclude_none=True) | {"detector": detector_name}
    for method in filter(None, (estimator, detector)):
        settings |= method.model_dump(mode="json", exclude_none=True)
    if model.chain:
        settings["decoder_rounds"] = section.decoder_rounds or DECODER_ROUNDS
    return estimator, detector, settings


def _beliefs(assume: Assume, is_told: bool, model: Model) -> Assume:
    """A timing estimate needs a profile that was told, to shift it, and pilots on the grid."""
    if not is_told or model.waveform.embedded_pilot:
        assume = assume.model_copy(update={"timing": "ignored"})
    if model.waveform.embedded_pilot and assume.estimates_delays(model):
        raise SettingError(
            "delays are estimated from pilots on the grid, and frame.embedded_pilot leaves none",
            "assume",
        )
    return assume


def _default_detector(estimator: type[Estimator], model: Model) -> str:
    """With a code all estimators get the same detector, so that they alone are compared.

    Without one, or if a plug-in names its own, it is the estimator's, unless that cannot serve:
    `qr` gives a decoder no LLRs, and a search on each subcarrier cannot detect spread symbols.
    """
    name = estimator.default_detector
    named_by = next(kind for kind in estimator.__mro__ if "default_detector" in vars(kind))
    if model.chain and named_by.__module__.startswith("ofdmsim."):
        return "soft_ic"
    if model.waveform.spreading and name in ("ml", "qrd_m"):
        return "lmmse" if model.waveform.user_tx <= model.rx else "soft_ic"
    return "soft_ic" if (model.chain or model.waveform.spreading) and name == "qr" else name


def _configure(method: type[Method], options: Mapping[str, Any]) -> Method:
    return method.parse({key: options[key] for key in options if key in method.model_fields})


def _with_cfo_correction(estimator: Estimator, section: ReceiverSection, model: Model) -> Estimator:
    """A correction that cannot work is an error if the section asks for it, and else left out."""
    reason = obstacle(model)
    if section.cfo_correction and reason and model.oscillator.sharing != "none":
        raise SettingError(f"cannot work here: {reason}", "cfo_correction")
    if shift_is_correctable(model, section.assume):
        return ShiftCorrected(name=section.estimator, inner=estimator)
    return estimator if reason else CfoCorrected(name=section.estimator, inner=estimator)


def _check_estimator(name: str, estimator: Estimator, detects: bool, model: Model) -> None:
    """For a built-in estimator that is not data-aided."""
    if model.waveform.embedded_pilot and estimator.reads_grid_pilots:
        raise SettingError(
            f"'{name}' needs pilots on the grid, and frame.embedded_pilot leaves none; use "
            "estimator 'turbo' or 'threshold'",
            "estimator",
        )
    if model.waveform.spreading and detects and estimator.feeds_back_decisions:
        raise SettingError(
            f"'{name}' learns from QAM decisions on the resource elements, but here the symbols "
            "are spread; use turbo, lmmse or ls, or set data_aided",
            "estimator",
        )
    reshaped = model.waveform.is_superimposed or model.waveform.has_uneven_data
    if reshaped and detects and estimator.feeds_back_decisions:
        raise SettingError(
            f"'{name}' learns from plain QAM decisions, but here pilots lie on the data or change "
            "their power; use turbo, lmmse or ls, or set data_aided",
            "estimator",
        )


def _check_bundles(section: ReceiverSection, estimator: Estimator, model: Model) -> None:
    jumps = "the precoded channel jumps between bundles"
    if not estimator.reads_bundles:
        said = f"{jumps}, which '{section.estimator}' does not allow for; use turbo, lmmse or ls"
        raise SettingError(said, "estimator")
    if isinstance(estimator, Wiener) and estimator.statistics == "learnt":
        raise SettingError(f"learns across the band, but {jumps}", "statistics")
    if (
        not estimator.secrets()
        and estimator.needs_statistics()
        and section.assume.estimates_delays(model)
    ):
        said = f"estimates delays across the band, but {jumps}; set assume.timing to ignored"
        raise SettingError(said, "estimator")


def _check_detector(name: str, detector: Detector, model: Model) -> None:
    if model.waveform.spreading and not detector.handles_spreading:
        remedy = "use lmmse, block_lmmse or soft_ic"
        if ":" in name:
            remedy = "call snapshot.despread in it, and set handles_spreading = True"
        raise SettingError(
            f"'{name}' takes each resource element for a QAM symbol, but here the symbols are "
            f"spread; {remedy}",
            "detector",
        )


def reported_metrics(receiver: Receiver, prior: Model) -> set[str]:
    """As far as is known before the run. It follows what `Receiver.receive` leaves."""
    secrets, plug_in = receiver.estimator.secrets(), receiver.is_plug_in("estimator")
    estimator, parts = receiver.estimator, set()
    if isinstance(estimator, CfoCorrected):
        estimator, parts = estimator.inner, {"cfo"}
    estimator = estimator.inner if isinstance(estimator, PhaseTracked) else estimator
    parts.update(_OF_PART if plug_in else estimator.estimated_parts)
    if "gains" in secrets or not (prior.true_paths and receiver.assume.keeps_paths):
        parts -= {"gains", "predicted_gains", "live"}
    if "cfo" in secrets or prior.oscillator.sharing == "none":
        parts -= {"cfo", "predicted_cfo"}
    metrics = {metric for part in parts for metric in _OF_PART[part]} | {
        EFFECTIVE_SINR,
        RECEIVER_MS,
    }
    if not secrets >= {"gains", "cfo"}:
        metrics.update(["mse_channel", NMSE])
    if receiver.detector and prior.waveform.data_subcarriers:
        metrics.add("ber")
    if prior.waveform.data_subcarriers:
        metrics.update(TRANSMIT_METRICS)
    if prior.chain and (receiver.detector or plug_in):
        metrics.update([*BLOCK_METRICS, PAYLOAD_BER, MBPS, *PACKET_METRICS])
    return metrics
