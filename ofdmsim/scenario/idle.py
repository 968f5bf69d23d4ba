"""TODO"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from ofdmsim.channel.model import Model
from ofdmsim.channel.multipath import ProfileTable, standard_profiles
from ofdmsim.errors import Key
from ofdmsim.link.nr.shared_channel import SHORTEST_WITH_TWO
from ofdmsim.options import Options
from ofdmsim.receiver.cfo_correction import CfoCorrected
from ofdmsim.receiver.errors import BLOCK_METRICS, TRANSMIT_METRICS, metric_of
from ofdmsim.receiver.interface import Estimator, FromPaper
from ofdmsim.receiver.receiver import Receiver
from ofdmsim.receiver.rounds import DECODER_ROUNDS
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.receivers import ReceiverSection, default_detector
from ofdmsim.scenario.schema import TrialsSection

Idle = Iterator[tuple[tuple[str, ...], str]]

# ---- The keys of a receiver's section that have no effect (docs/assume.md).
#
# Built-in methods declare theirs. A plug-in is taken to use every key, even if it extends a built-in.


def changed_options(receiver: Receiver, section: ReceiverSection, model: Model) -> Iterator[str]:
    """The keys of the estimator, the detector and their pairing that are not at their defaults."""
    estimator = unwrapped(receiver)
    defaults: dict[str, Any] = {
        "detector": default_detector(type(estimator), model),
        "decoder_rounds": DECODER_ROUNDS,
    }
    given = {key: getattr(section, key) for key in defaults}
    for key in section.model_extra or ():
        method = estimator if key in type(estimator).model_fields else receiver.detector
        if field := type(method).model_fields.get(key) if method else None:
            given[key], defaults[key] = getattr(method, key), field.default
    if isinstance(estimator, FromPaper) and estimator.as_published:
        defaults |= estimator.published
    return (key for key, value in given.items() if value is not None and value != defaults[key])


def unwrapped(receiver: Receiver) -> Estimator:
    """The estimator without the CFO correction ahead of it."""
    estimator = receiver.estimator
    return estimator.inner if isinstance(estimator, CfoCorrected) else estimator


# ---- The metrics that a receiver can report, as far as that is known before the run.


BOUND_METRICS = frozenset({"ber", "mse_gain", "mse_gain_predicted", "mse_channel", "mse_cfo"})
_OF_PART = {
    "gains": ("mse_gain",),
    "predicted_gains": ("mse_gain_predicted",),
    "live": ("live_set_accuracy",),
    "cfo": ("mse_cfo", "mae_cfo"),
    "predicted_cfo": ("mse_cfo_predicted",),
}


def reported_metrics(receiver: Receiver, prior: Model) -> set[str]:
    """It follows what `Receiver.receive` leaves of an estimate."""
    secrets, plug_in = receiver.estimator.secrets(), receiver.is_plug_in("estimator")
    parts = set(_OF_PART if plug_in else unwrapped(receiver).estimated_parts)
    if isinstance(receiver.estimator, CfoCorrected):
        parts.add("cfo")
    if "gains" in secrets or not (prior.true_paths and receiver.assume.keeps_paths):
        parts -= {"gains", "predicted_gains", "live"}
    if "cfo" in secrets or prior.oscillator.sharing == "none":
        parts -= {"cfo", "predicted_cfo"}
    metrics = {metric for part in parts for metric in _OF_PART[part]}
    if not secrets >= {"gains", "cfo"}:
        metrics.add("mse_channel")
    if receiver.detector and prior.waveform.data_subcarriers:
        metrics.add("ber")
    if prior.waveform.data_subcarriers:
        metrics.update(TRANSMIT_METRICS)
    if prior.chain and (receiver.detector or plug_in):
        metrics.update(BLOCK_METRICS)
    return metrics


# ---- The keys outside `receivers` that have no effect at a point, with the reason for each.


_LABEL = ", so it only labels a recording"
_OF_TRAJECTORIES = {"mse_channel", "mse_gain", "mse_cfo"}


def idle_in_sections(point: Point) -> Idle:
    laid_over = point.settings.users.each  # each user may change what the top level gives
    for rules in (_outputs,) if laid_over else (_units, _grid, _channel, _nr, _outputs):
        yield from rules(point)


def _units(point: Point) -> Idle:
    """Under a standard, the carrier and the sample rate also serve to decode recordings."""
    settings, channel, cfo = point.settings, point.settings.channel, point.settings.cfo
    if settings.standard or settings.interferers or (cfo and cfo.phase_noise):
        return
    if not channel.speed_kmh or channel.fdT is not None or channel.doppler_hz is not None:
        yield ("ofdm.carrier_hz",), f"no Doppler is derived from a speed{_LABEL}"
    profile = channel.profile
    table = vars(profile) if isinstance(profile, ProfileTable) else standard_profiles()[profile]
    physical = [channel.speed_kmh, channel.doppler_hz, channel.delay_spread_ns, channel.file]
    physical += table.get("delays_ns") or ()
    physical += (channel.fdT is None and table.get("dopplers_hz")) or ()
    in_hz = cfo and (cfo.value_hz or cfo.ramp_hz_per_s or cfo.linewidth_hz)
    if not (any(physical) or in_hz or _has_plug_in(point)):
        yield ("ofdm.sample_rate_hz",), f"nothing is given in ns, km/h or Hz{_LABEL}"


def _grid(point: Point) -> Idle:
    settings, waveform = point.settings, point.model.waveform
    if settings.standard:
        return
    if waveform.user_subcarriers == len(waveform.band):
        yield ("users.assignment",), "one user fills the band"
    if not waveform.span.start <= waveform.subcarriers // 2 < waveform.span.stop:
        yield ("ofdm.null_dc",), "subcarrier 0 lies in a guard band"
    if not waveform.pilot_counts.any():
        yield ("frame.pilot_sequence",), "the frame has neither pilots nor training"
    if _has_plug_in(point):
        return
    if not waveform.data_cells and settings.ebn0_db is None and not point.bounds:
        yield ("ofdm.modulation",), "the frame carries no data"
    if not waveform.data_cells:
        yield ("ofdm.spreading",), "the frame carries no data"
    if not waveform.combs:
        keys = ("frame.pilot_spacing", "frame.pilots", "frame.pilot_shift")
        yield keys, "no symbol after the training carries pilots"
    if waveform.training_symbols == waveform.symbols:
        yield ("frame.pilot_symbols",), "every symbol is training"
    if not waveform.pilot_positions:
        yield ("frame.pilot_symbols", "frame.pilot_shift"), "frame.pilots is 0"
    if len(waveform.combs) == 1:
        yield ("frame.pilot_shift",), "only one symbol after the training carries pilots"
    spacing, rest = divmod(waveform.user_subcarriers, len(waveform.pilot_positions) or 1)
    even = waveform.pilot_positions == tuple(range(0, waveform.user_subcarriers, spacing))
    phased = waveform.pilot_sequence == "orthogonal" and waveform.user_tx > 1
    if even and not (rest or phased or waveform.pilot_shift % spacing):
        yield ("frame.pilot_shift",), f"it moves a comb of spacing {spacing} onto itself"


def _channel(point: Point) -> Idle:
    channel, tx = point.settings.channel, point.source.at_antennas.waveform.user_tx
    rx = point.settings.antennas.rx
    if rx == tx == 1:
        yield ("channel.correlation",), "each end has one antenna"
    elif rx == 1:
        yield ("channel.correlation.rx",), "there is one receive antenna"
    elif tx == 1:
        yield ("channel.correlation.tx",), "each user has one transmit antenna"
    if not isinstance(table := channel.profile, ProfileTable):
        return
    k_factors, shifts = "channel.profile.k_factors_db", "channel.profile.direct_dopplers"
    if channel.fading == "none":
        yield (k_factors, shifts), "no path fades under fading 'none'"
    if all(k is None for k in table.k_factors_db or ()):
        yield (shifts,), "no path has a direct ray"
    if not point.source.multipath.fading.doppler:
        yield (shifts,), "the maximum Doppler frequency is 0"


def _nr(point: Point) -> Idle:
    if (nr := point.settings.nr) is None:
        return
    if nr.transmissions == 1:
        yield ("nr.harq_gap_slots",), "nr.transmissions is 1, so no block is sent again"
    if nr.dmrs.additional_position and len(nr.shared_channel.dmrs.starts) == 1:
        yield ("nr.dmrs.additional_position",), "the allocation is too short for a further DM-RS"
    sent = nr.shared_channel
    if nr.max_layers and not replace(sent, buffer_layers=1).chain.layout.is_limited:
        yield ("nr.max_layers",), "the whole codeword fits in the smallest soft buffer"
    if not nr.transform_precoding:
        yield ("nr.pi2_bpsk", "nr.dmrs.hopping"), "nr.transform_precoding is off"
    elif sent.schemes[sent.mcs][0] > 1:
        yield ("nr.pi2_bpsk",), f"MCS {sent.mcs} of table {sent.mcs_table} has no such form"
    if nr.dmrs.hopping == "sequence" and 6 * sent.allocation.prbs < SHORTEST_WITH_TWO:
        yield ("nr.dmrs.hopping",), "below 12 PRBs a group has one sequence"


def _outputs(point: Point) -> Idle:
    rule, traces = point.settings.trials, point.settings.traces
    if not traces and not isinstance(rule, TrialsSection):
        return
    prior, receivers = point.model, point.receivers.values()
    uses = (zip(each, point.models, strict=True) for each in point.receivers_by_source.values())
    of_receivers = {metric for use in uses for pair in use for metric in reported_metrics(*pair)}
    reported = of_receivers | BOUND_METRICS if point.bounds else of_receivers
    if isinstance(rule, TrialsSection) and rule.min == rule.max and not rule.best_of:
        named = ("trials.metric",) if rule.metric != ("bler" if prior.chain else "ber") else ()
        yield ("trials.precision", *named), "trials.min equals trials.max"
    elif isinstance(rule, TrialsSection) and rule.metric not in reported:
        reason = f"no receiver here reports {rule.metric}, so every point stops at trials.min"
        yield ("trials.max", "trials.precision"), reason
    own = [unwrapped(one) for one in receivers if not one.is_plug_in("estimator")]
    for index, trace in enumerate(traces):
        key, metric = (f"traces.{index}",), metric_of(trace)
        offering = [one for one in own if trace in one.traces]
        if trace in traces[:index]:
            yield key, f"'{trace}' is already listed"
        elif trace == "trajectories" and not of_receivers & _OF_TRAJECTORIES:
            yield key, "no receiver here estimates the channel"
        elif _has_plug_in(point):
            continue
        elif metric and metric not in reported:
            yield key, f"no receiver here reports {metric}"


def _has_plug_in(point: Point) -> bool:
    kinds = ("estimator", "detector")
    return any(one.is_plug_in(kind) for one in point.receivers.values() for kind in kinds)


# ---- The options that a scenario gives, but that change nothing at any point of its sweep.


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
    return idle
