"""The keys of a receiver's section that have no effect (docs/assume.md).

Built-in methods declare theirs. A plug-in is taken to use every key, even if it extends a built-in.
"""

from collections.abc import Iterator
from typing import Any

from ofdmsim.channel.model import Model
from ofdmsim.detectors.usage import DOPPLER, NOISE, TAP_POWERS, DetectorUsage, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.estimators.published import FromPaper
from ofdmsim.inference.rounds import DECODER_ROUNDS
from ofdmsim.receivers.assume import Assume
from ofdmsim.receivers.build import ReceiverSection, default_detector
from ofdmsim.receivers.cfo_correction import CfoCorrected
from ofdmsim.receivers.receiver import Receiver
from ofdmsim.receivers.shift_correction import shift_is_correctable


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


def idle_in_receiver(
    receiver: Receiver, prior: Model, traces: frozenset[str], warmup_symbols: int
) -> Idle:
    yield from _idle_in_pairing(receiver, prior)
    if receiver.is_plug_in("estimator"):
        return
    detector = receiver.detector if prior.waveform.data_subcarriers else None
    own_detector, assume = not receiver.is_plug_in("detector"), receiver.assume
    usage = Usage(
        _believed(receiver, prior),
        fixed_delays=not (assume.delay_std_samples or assume.estimates_delays(prior)),
        decides=detector is not None and not receiver.data_aided,
        detector_uses_noise=bool(detector and (not own_detector or detector.uses_noise(prior))),
        decoder_rounds=receiver.decoder_rounds,
        traces=traces,
        warmup_symbols=warmup_symbols,
    )
    idle = list(receiver.estimator.idle_options(usage))
    used = _used_indirectly(receiver, prior, {key for keys, _ in idle for key in keys})
    for keys, reason in idle:
        yield tuple(key for key in keys if key not in used), reason
    if not receiver.estimator.needs_statistics():
        yield ("assume.timing",), "the estimator is told no profile that could be shifted"
    if detector and own_detector:
        estimator = unwrapped(receiver)
        fed_back = usage.decides and estimator.feeds_back_decisions
        static = estimator.ignores_cfo or (estimator.one_gain_per_symbol and not usage.has_cfo)
        ici = not static or isinstance(receiver.estimator, CfoCorrected)
        for keys, reason in detector.idle_options(DetectorUsage(prior, fed_back, ici)):
            read = estimator.reads_of_detector if usage.decides else ()
            yield tuple(key for key in keys if key not in read), reason


def unwrapped(receiver: Receiver) -> Estimator:
    """The estimator without the CFO correction ahead of it."""
    estimator = receiver.estimator
    return estimator.inner if isinstance(estimator, CfoCorrected) else estimator


def _idle_in_pairing(receiver: Receiver, prior: Model) -> Idle:
    """What holds for any estimator and detector."""
    if not prior.waveform.data_subcarriers:
        options = type(receiver.detector).model_fields if receiver.detector else ()
        own = (key for key in options if key not in type(unwrapped(receiver)).model_fields)
        yield ("data_aided", *own), "the frame carries no data"
        if receiver.detector:
            yield ("detector",), "the frame carries no data"
    if receiver.detector is None:
        yield ("decoder_rounds",), "nothing is decoded without a detector"
    if prior.oscillator.sharing == "none" and not shift_is_correctable(prior, receiver.assume):
        yield ("cfo_correction",), "there is no offset to correct"
    rays = ("assume.profile.k_factors_db", "assume.profile.direct_dopplers")
    yield rays, "a believed profile gives only delays and powers"
    if receiver.settings["assume"].get("timing") == "ignored" and not prior.mistimed:
        yield ("assume.timing",), "there is no channel.timing_offset_samples to ignore"


def _believed(receiver: Receiver, prior: Model) -> Model:
    """With a typical Doppler where each trial draws its own."""
    assume = receiver.assume
    if assume.fdT_std and not assume.fdT:
        assume = assume.model_copy(update={"fdT": assume.fdT_std})
    believed = assume.nominal(receiver.told(prior))
    return believed.all_training() if receiver.data_aided else believed


def _used_indirectly(receiver: Receiver, prior: Model, idle: set[str]) -> set[str]:
    """Beliefs that the estimator does not read, but that shape one that it does."""
    assume, used = receiver.assume, set[str]()
    if assume.delays == "taps" and not idle.issuperset(NOISE):  # the missed power counts as noise
        used.update(TAP_POWERS)
    if assume.estimates_delays(prior) and "assume.timing" not in idle:
        used.update(NOISE, DOPPLER)
    corrects = receiver.settings.get("cfo_correction", receiver.estimator.ignores_cfo)
    if corrects and shift_is_correctable(prior, Assume()):  # a believed Doppler turns that off
        used.update(DOPPLER)
    return used
