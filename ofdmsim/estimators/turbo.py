"""A smoother over the whole frame that is told nothing of the channel (docs/methods/turbo.md)."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.detectors.ici_ep import WithMoments
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, NO_CFO, NO_DECISIONS, NOISE, PROFILE, Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import ServesSharedSlots
from ofdmsim.inference.decoders import Decoders
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.inference.rounds import DECODER_ROUNDS, detect
from ofdmsim.inference.shared_slot import SharedSlot
from ofdmsim.inference.turbo import constants, frame
from ofdmsim.inference.turbo.estimates import TRACES, frame_estimate, join, window_estimate
from ofdmsim.inference.turbo.search.hypotheses import TERM_POWERS
from ofdmsim.inference.turbo.smoother.prior import delay_grid
from ofdmsim.inference.turbo.source import SourceConfig, source_configs
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Estimate, Observation

_DEFAULT_CFO_RANGE = 2.0
_SHARED_CFO_RANGE = 0.5  # a subcarrier away, a user's pilots are those of the other CDM group
_WINDOW, _LONGEST_WINDOW = 24, 64
_METRICS_OF_FINAL_CHANNEL = ("ber", "mse_channel", "mse_cfo", "mae_cfo")
_TYPICAL_TERMS, _TYPICAL_ROUNDS = 4, 5


class Turbo(ServesSharedSlots):
    """Learns channel, offset and statistics from the whole frame, with detector and decoder."""

    revision: ClassVar[int] = 5
    default_detector: ClassVar[str] = "soft_ic"
    traces: ClassVar[tuple[str, ...]] = TRACES

    estimated_parts: ClassVar[tuple[str, ...]] = ("cfo",)
    feeds_back_decisions: ClassVar[bool] = False
    handles_spreading: ClassVar[bool] = True
    handles_interference: ClassVar[bool] = True
    statistics: Literal["learnt", "known"] = "learnt"
    """`known` takes the delay profile, Doppler, noise and CFO range from the scenario."""
    iterations: int = Field(12, ge=0, le=100)
    """The most rounds of detection and smoothing without a decoder; 0 uses the pilots alone."""
    window: int = Field(_WINDOW, ge=4, le=_LONGEST_WINDOW)
    """Symbols that are smoothed together; a longer frame goes through overlapping windows."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offsets are sought within plus or minus this: 2, or cfo.max if that is known."""

    def needs_statistics(self) -> bool:
        return self.statistics == "known"

    def fills_traces(self) -> bool:
        return not self.needs_statistics()

    def check(self, model: Model) -> None:
        require_known_symbols("turbo", model)
        if model.waveform.spreads_across_symbols and model.waveform.symbols > _LONGEST_WINDOW:
            raise SettingError(
                f"this spreading needs the whole frame in one window of 'turbo', which holds "
                f"{_LONGEST_WINDOW} symbols and not {model.waveform.symbols}; lower frame.symbols"
            )

    def cfo_reach(self, model: Model) -> float:
        told = model.oscillator.max if self.needs_statistics() else None
        return self.cfo_range or told or _DEFAULT_CFO_RANGE

    def idle_options(self, usage: Usage) -> Idle:
        symbols, coded = usage.model.waveform.symbols, usage.model.chain is not None
        rounds_to_spare = usage.decoder_rounds >= DECODER_ROUNDS
        if not self.needs_statistics():
            reason = "estimator 'turbo' learns the statistics; set statistics: known to tell it"
            yield (*DOPPLER, *PROFILE), reason
            if usage.decides or not usage.detector_uses_noise:
                yield NOISE, reason
        elif not usage.has_cfo:
            yield ("cfo_range",), NO_CFO
        if not usage.decides:
            yield ("iterations",), NO_DECISIONS
        elif (
            coded
            and self.iterations
            and symbols <= self._window_length(usage.model)
            and rounds_to_spare
        ):
            yield ("iterations",), "decoder_rounds counts the rounds here, unless this is 0"
        if usage.model.waveform.spreads_across_symbols:
            yield ("window",), "a frame that is spread as a whole is smoothed as a whole"
        elif symbols <= min(self.window, _WINDOW):
            yield ("window",), f"the default window already holds all {symbols} symbols"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        waveform = model.waveform
        elements = waveform.tx * waveform.user_subcarriers * (waveform.user_tx + model.rx)
        return _TYPICAL_ROUNDS * (2e-4 * waveform.users + 1.5e-7 * elements + detection)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        links = model.rx * waveform.tx * waveform.subcarriers
        # The first fit has a Gram matrix over every plausible delay, for each symbol with pilots.
        modes = len(delay_grid(waveform)) // constants.DELAYS_PER_LOBE
        modes = min(modes, model.profile.paths) if self.needs_statistics() else modes
        with_pilots = min(self._window_length(model), int(np.count_nonzero(waveform.pilot_counts)))
        grams = with_pilots * (len(TERM_POWERS) * waveform.user_tx * modes) ** 2
        return COMPLEX_BYTES * (_TYPICAL_TERMS * waveform.symbols * links + grams)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        trials = range(len(observation.received))
        return join([self._receive(observation[t : t + 1], detector) for t in trials])

    def receive_together(self, slot: SharedSlot, detector: Detector) -> list[Estimate]:
        scale = _scale_of(slot.joint)
        slot = SharedSlot([_scaled(user, scale) for user in slot.users])
        pairs = zip(slot.users, slot.layers, strict=True)
        configs = [
            config for user, layers in pairs for config in source_configs(user, layers.start)
        ]
        decoders, detector = slot.decoders(), slot.detector(WithMoments(inner=detector))
        schedule = self._schedule(slot.joint, _SHARED_CFO_RANGE)
        windows, decided = _decode(slot.joint, configs, schedule, detector, decoders, slot.symbols)
        estimates = [frame_estimate(windows, scale, layers) for layers in slot.layers]
        return slot.with_decisions(estimates, decided, decoders)

    def _receive(self, observation: Observation, detector: Detector | None) -> Estimate:
        scale = _scale_of(observation)
        scaled = _scaled(observation, scale)
        configs, soft_detector = source_configs(scaled), detector and WithMoments(inner=detector)
        schedule = self._schedule(scaled)
        if scaled.decoders and soft_detector:
            decoders = Decoders.of(scaled)
            windows, decided = _decode(
                scaled, configs, schedule, soft_detector, decoders, scaled.decided
            )
            return replace(
                frame_estimate(windows, scale),
                symbols=decided,
                payload=np.array([decoders.payloads]),
                crc_ok=decoders.crc_ok[None],
            )
        symbols, parts = scaled.symbols.astype(np.complex64), {}
        for window, last in frame.settled_windows(scaled, configs, schedule, soft_detector):
            if detector and len(window.detected):
                decided = detector.detect(replace(window.snapshot(last), earlier=last)).symbols
                symbols[0, window.detected[window.kept]] = decided[window.kept]
            parts[window.inputs.kept.start] = window_estimate(window, scale)
        return replace(join([parts[start] for start in sorted(parts)], axis=1), symbols=symbols)

    def _schedule(self, observation: Observation, widest: float = np.inf) -> frame.Schedule:
        """`widest` limits the search for offsets, unless `cfo_range` is given."""
        limit = self.cfo_range or min(self.cfo_reach(observation.model), widest)
        limit = min(limit, observation.model.waveform.subcarriers / 2)
        length = self._window_length(observation.model)
        return frame.Schedule(length, limit, not self.needs_statistics(), self.iterations)

    def _window_length(self, model: Model) -> int:
        return model.waveform.symbols if model.waveform.spreads_across_symbols else self.window


def _decode(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: frame.Schedule,
    detector: Detector,
    decoders: Decoders,
    decide: Callable[[RealArray], ComplexArray],
) -> tuple[list[Window], ComplexArray]:
    """The final windows, and their decisions without the decoders' priors, which `ber` counts."""
    unaided = Decoders([], decoders.priors.copy(), 1)
    windows = frame.decode(observation, configs, schedule, detector, decoders)
    # A block may pass before the channel has been fitted to its data.
    wanted = observation.wanted_traces or observation.wants(*_METRICS_OF_FINAL_CHANNEL)
    if wanted and schedule.iterations and decoders.confirm():
        sent = observation.spread(decide(decoders.priors))[0]
        windows = [frame.refit_on_decoded(window, sent) for window in windows]
    for window in windows:
        if len(window.detected) and observation.wants("ber"):
            detect(window, detector, unaided, None)
    return windows, decide(unaided.llrs)


def _scale_of(one: Observation) -> float:
    """The RMS of a used subcarrier."""
    waveform = one.model.waveform
    occupied = waveform.users * waveform.user_subcarriers / waveform.subcarriers
    peak = float(abs(one.received).max()) or 1.0
    return peak * float(np.sqrt(power(one.received / peak).mean() / occupied)) or 1.0


def _scaled(one: Observation, scale: float) -> Observation:
    model = replace(
        one.model,
        noise_variance=one.model.noise_variance / scale / scale,
        user_powers=one.model.user_powers / scale / scale,
    )
    received = (one.received / scale).astype(np.complex64)
    crosstalk = None if one.crosstalk is None else one.crosstalk / scale / scale
    return replace(one, received=received, model=model, crosstalk=crosstalk)


ESTIMATOR = Turbo
