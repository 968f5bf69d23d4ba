"""A smoother over the whole frame that is told nothing of the channel (docs/methods/turbo.md)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, NO_CFO, NO_DECISIONS, NOISE, PROFILE, Idle, Usage
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference.decoding import Exchange
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.inference.turbo import frame
from ofdmsim.inference.turbo.hypotheses import TERM_POWERS
from ofdmsim.inference.turbo.outcome import TRACES, join, outcome
from ofdmsim.inference.turbo.spectra import DELAYS_PER_LOBE, delay_grid
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Estimate, Observation

_DEFAULT_CFO_RANGE = 2.0
_WINDOW = 24
_OF_THE_CHANNEL = ("mse_channel", "mse_cfo", "mae_cfo")
_FEW_DECODER_ROUNDS = 8  # too few to grow out from the pilots, so that is done ahead of them
_TYPICAL_TERMS, _TYPICAL_ROUNDS = 4, 5


class Turbo(Estimator):
    """Learns channel, offset and statistics from the whole frame, with detector and decoder."""

    revision: ClassVar[int] = 2
    default_detector: ClassVar[str] = "soft_ic"
    default_decoder_rounds: ClassVar[int] = 50
    traces: ClassVar[tuple[str, ...]] = TRACES

    estimated_parts: ClassVar[tuple[str, ...]] = ("cfo",)
    feeds_back_decisions: ClassVar[bool] = False
    statistics: Literal["learnt", "known"] = "learnt"
    """`known` takes the delay profile, Doppler, noise and CFO range from the scenario."""
    iterations: int = Field(12, ge=0, le=100)
    """The most rounds of detection and smoothing without a decoder; 0 uses the pilots alone."""
    window: int = Field(_WINDOW, ge=4, le=64)
    """Symbols that are smoothed together; a longer frame goes through overlapping windows."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offsets are sought within plus or minus this: 2, or cfo.max if that is known."""

    def needs_statistics(self) -> bool:
        return self.statistics == "known"

    def fills_traces(self) -> bool:
        return not self.needs_statistics()

    def check(self, model: Model) -> None:
        require_known_symbols("turbo", model)

    def cfo_reach(self, model: Model) -> float:
        told = model.oscillator.max if self.needs_statistics() else None
        return self.cfo_range or told or _DEFAULT_CFO_RANGE

    def idle_options(self, usage: Usage) -> Idle:
        symbols, coded = usage.model.waveform.symbols, usage.model.chain is not None
        if not self.needs_statistics():
            reason = "estimator 'turbo' learns the statistics; set statistics: known to tell it"
            yield (*DOPPLER, *PROFILE), reason
            detects_itself = usage.decides and (self.iterations or not coded)
            if detects_itself or not usage.detector_uses_noise:
                yield NOISE, reason
        elif not usage.has_cfo:
            yield ("cfo_range",), NO_CFO
        if not usage.decides:
            yield ("iterations",), NO_DECISIONS
        elif coded and self.iterations and self._decodes_at_once(symbols, usage.decoder_rounds):
            yield ("iterations",), "decoder_rounds counts the rounds here, unless this is 0"
        if symbols <= min(self.window, _WINDOW):
            yield ("window",), f"the default window already holds all {symbols} symbols"

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        waveform = model.waveform
        cells = waveform.tx * waveform.user_subcarriers * (waveform.user_tx + model.rx)
        return _TYPICAL_ROUNDS * (2e-4 * waveform.users + 1.5e-7 * cells + detection)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        links = model.rx * waveform.tx * waveform.subcarriers
        # The first fit has a Gram matrix over every plausible delay, for each symbol with pilots.
        modes = len(delay_grid(waveform)) // DELAYS_PER_LOBE
        modes = min(modes, model.profile.paths) if self.needs_statistics() else modes
        heard = min(self.window, int(np.count_nonzero(waveform.pilot_counts)))
        grams = heard * (len(TERM_POWERS) * waveform.user_tx * modes) ** 2
        return COMPLEX_BYTES * (_TYPICAL_TERMS * waveform.symbols * links + grams)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        trials = range(len(observation.received))
        return join([self._receive(observation[t : t + 1], detector) for t in trials])

    def _receive(self, observation: Observation, detector: Detector | None) -> Estimate:
        seen, scale = _at_unit_power(observation)
        if seen.decoders and detector and self.iterations:
            return self._decode(seen, scale, detector)
        symbols, parts = seen.symbols.astype(np.complex64), {}
        for span, window in self._windows(seen, detector, self.iterations):
            if detector and len(window.carrying) and not seen.decoders:
                places, kept = frame.kept_symbols(span, window)
                symbols[0, places] = detector.detect(window.snapshot(None)).symbols[kept]
            parts[span.kept.start] = outcome(span, window, scale)
        return replace(join([parts[start] for start in sorted(parts)], axis=1), symbols=symbols)

    def _decode(self, seen: Observation, scale: float, detector: Detector) -> Estimate:
        waveform, exchange = seen.model.waveform, Exchange(seen)
        at_once = self._decodes_at_once(waveform.symbols, seen.decoder_rounds)
        windows = list(self._windows(seen, detector, 0 if at_once else self.iterations))
        windows.sort(key=lambda pair: pair[0].kept.start)
        ratios = frame.decode(windows, detector, exchange)
        # A block may pass before its data have taught the channel anything.
        if exchange.confirmed and (seen.wanted_traces or seen.wants(*_OF_THE_CHANNEL)):
            sent = _as_symbols(exchange.priors, seen)[0]
            for _, window in windows:
                window.confirm(sent)
        return replace(
            join([outcome(span, window, scale) for span, window in windows], axis=1),
            symbols=_as_symbols(ratios, seen),
            payload=exchange.payload[None],
            crc_ok=exchange.crc_ok[None],
        )

    def _decodes_at_once(self, symbols: int, decoder_rounds: int) -> bool:
        return symbols <= self.window and decoder_rounds > _FEW_DECODER_ROUNDS

    def _windows(
        self, seen: Observation, detector: Detector | None, rounds: int
    ) -> Iterator[tuple[frame.Span, Window]]:
        spans = frame.cut_spans(seen.model.waveform.symbols, self.window)
        limit = min(self.cfo_reach(seen.model), seen.model.waveform.subcarriers / 2)
        return frame.settled_windows(
            seen, spans, detector, limit, not self.needs_statistics(), rounds
        )


def _as_symbols(ratios: RealArray, seen: Observation) -> ComplexArray:
    constellation = seen.model.waveform.constellation
    return np.where(seen.data, constellation.points[constellation.pack(ratios < 0)], seen.symbols)


def _at_unit_power(observation: Observation) -> tuple[Observation, float]:
    """The samples and the model's powers, divided so that a used subcarrier has the power 1."""
    model, waveform = observation.model, observation.model.waveform
    occupied = waveform.users * waveform.user_subcarriers / waveform.subcarriers
    peak = float(abs(observation.received).max()) or 1.0
    scale = peak * float(np.sqrt(power(observation.received / peak).mean() / occupied)) or 1.0
    model = replace(
        model,
        noise_variance=model.noise_variance / scale / scale,
        user_powers=model.user_powers / scale / scale,
    )
    received = (observation.received / scale).astype(np.complex64)
    return replace(observation, received=received, model=model), scale


ESTIMATOR = Turbo
