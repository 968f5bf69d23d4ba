"""A smoother over the whole frame that is told nothing of the channel (docs/methods/turbo.md)."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, power
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.decoding import Exchange
from ofdmsim.inference.pilots import require_known_symbols
from ofdmsim.inference.turbo import frame
from ofdmsim.inference.turbo.opening import leftover_offset
from ofdmsim.inference.turbo.traces import TRACES, learnt
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Estimate, Observation, Trace

_DEFAULT_CFO_RANGE = 2.0
_FEW_DECODER_ROUNDS = 8  # too few to grow out from the pilots, so that is done ahead of them
_TYPICAL_TERMS, _TYPICAL_ROUNDS = 4, 5


class Turbo(Estimator):
    """Learns channel, offset and statistics from the whole frame, with detector and decoder."""

    default_detector: ClassVar[str] = "soft_ic"
    default_decoder_rounds: ClassVar[int] = 50
    traces: ClassVar[tuple[str, ...]] = TRACES

    statistics: Literal["learnt", "known"] = "learnt"
    """`known` takes the delay profile, Doppler, noise and CFO range from the scenario."""
    iterations: int = Field(12, ge=0, le=100)
    """The most rounds of detection and smoothing without a decoder; 0 uses the pilots alone."""
    window: int = Field(24, ge=4, le=64)
    """Symbols that are smoothed together; a longer frame goes through overlapping windows."""
    cfo_range: float | None = Field(None, gt=0, le=100)
    """The offsets are sought within plus or minus this: 2, or cfo.max if that is known."""

    def needs_statistics(self) -> bool:
        return self.statistics == "known"

    def check(self, model: Model) -> None:
        require_known_symbols("turbo", model)

    def cfo_reach(self, model: Model) -> float:
        told = model.oscillator.max if self.needs_statistics() else None
        return self.cfo_range or told or _DEFAULT_CFO_RANGE

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        waveform = model.waveform
        cells = waveform.tx * waveform.user_subcarriers * (waveform.user_tx + model.rx)
        return _TYPICAL_ROUNDS * (2e-4 * waveform.users + 1.5e-7 * cells + detection)

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        links = model.rx * waveform.tx * waveform.subcarriers
        return COMPLEX_BYTES * _TYPICAL_TERMS * waveform.symbols * links

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        trials = range(len(observation.received))
        return _join([self._receive(observation[t : t + 1], detector) for t in trials])

    def _receive(self, observation: Observation, detector: Detector | None) -> Estimate:
        seen, scale = _at_unit_power(observation)
        waveform, learns = seen.model.waveform, not self.needs_statistics()
        spans = frame.cut_spans(waveform.symbols, self.window)
        exchange = Exchange(seen) if seen.decoders and detector and self.iterations else None
        at_once = exchange and len(spans) == 1 and seen.decoder_rounds > _FEW_DECODER_ROUNDS
        limit = min(self.cfo_reach(seen.model), waveform.subcarriers / 2)
        windows = frame.settled_windows(
            seen, spans, detector, limit, learns, 0 if at_once else self.iterations
        )
        symbols = seen.symbols.astype(np.complex64)
        if exchange and detector:
            ratios, windows = np.zeros_like(exchange.priors), iter(whole := list(windows))
            frame.decode(whole, detector, exchange, ratios)
            points = waveform.constellation.points[waveform.constellation.pack(ratios < 0)]
            symbols = np.where(seen.data, points, symbols)
        parts = {}
        for span, window in windows:
            if detector and len(window.carrying) and not seen.decoders:
                places, kept = frame.kept_symbols(span, window)
                symbols[0, places] = detector.detect(window.snapshot(None)).symbols[kept]
            parts[span.kept.start] = _outcome(span, window, scale)
        estimate = replace(
            _join([parts[start] for start in sorted(parts)], axis=1), symbols=symbols
        )
        if exchange:
            return replace(estimate, payload=exchange.payload[None], crc_ok=exchange.crc_ok[None])
        return estimate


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


def _outcome(span: frame.Span, window: Window, scale: float) -> Estimate:
    """Of the symbols that a window stands for, at the samples' own scale."""
    kept = slice(span.kept.start - span.symbols.start, span.kept.stop - span.symbols.start)
    response = window.response(kept)
    cfo = response.cfo.copy()
    for source in window.sources:
        cfo[..., source.antennas] += leftover_offset(source)
    spectra = np.multiply(response.spectra, scale, dtype=complex).swapaxes(-1, -2)
    wanted = window.seen.wanted_traces.intersection(TRACES) if window.learns else ()
    return Estimate(
        Channel(spectra[None], response.basis, response.cfo[None]),
        cfo=cfo[None],
        error_variance=(window.errors + window.excess)[None, kept] * scale**2,
        traces=learnt(window) if wanted else {},
    )


def _join(parts: list[Estimate], axis: int = 0) -> Estimate:
    """Trials side by side (axis 0), or a trial's windows in a row (1), with their mean traces."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> np.ndarray | None:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else np.concatenate(values, axis=axis)

    terms, size = max(part.channel.basis.shape for part in parts)
    spectra: list[ComplexArray] = [part.channel.coefficients.swapaxes(-1, -2) for part in parts]
    padded = [np.pad(s, [(0, 0)] * 4 + [(0, terms - s.shape[4]), (0, 0)]) for s in spectra]
    offsets = np.concatenate([part.channel.cfo for part in parts], axis=axis)
    channel = Channel(
        np.concatenate(padded, axis=axis).swapaxes(-1, -2), polynomials(terms, size), offsets
    )
    traces = {}
    for name, first in parts[0].traces.items():
        values = np.concatenate([part.traces[name].values for part in parts])
        traces[name] = Trace(values.mean(axis=0, keepdims=True) if axis else values, first.axes)
    names = ("symbols", "cfo", "error_variance", "payload", "crc_ok")
    return Estimate(channel, traces=traces, **{name: joined(name) for name in names})  # type: ignore[arg-type]


ESTIMATOR = Turbo
