"""The keys outside `receivers` that have no effect at a point, with the reason for each."""

from dataclasses import replace

from ofdmsim.channel.profile_settings import ProfileTable
from ofdmsim.channel.profiles import standard_profiles
from ofdmsim.detectors.usage import Idle
from ofdmsim.metrics.names import metric_of
from ofdmsim.receivers.cfo_correction import CfoCorrected
from ofdmsim.receivers.idle import unwrapped
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.reported import BOUND_METRICS, reported_metrics
from ofdmsim.scenario.trials_section import TrialsSection
from ofdmsim.standards.nr.low_papr import SHORTEST_WITH_TWO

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
    if _reads_layout(point):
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
        elif offering and not any(one.fills_traces() for one in offering):
            yield key, "statistics that are known are not learnt"


def _has_plug_in(point: Point) -> bool:
    kinds = ("estimator", "detector")
    return any(one.is_plug_in(kind) for one in point.receivers.values() for kind in kinds)


def _reads_layout(point: Point) -> bool:
    """Whether a receiver picks its method by how the grid is described, not by what is sent."""
    return _has_plug_in(point) or any(
        isinstance(one.estimator, CfoCorrected) or one.estimator.reads_comb
        for one in point.receivers.values()
    )
