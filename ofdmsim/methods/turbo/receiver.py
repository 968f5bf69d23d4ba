"""`turbo`: its options, and the way from an observation to an estimate (docs/methods/turbo.md).

Each trial is scaled to unit power and cut into windows. attempts.py receives them, by the steps of
schedule.py.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError
from ofdmsim.methods.turbo.attempts import explained_windows, settled_windows
from ofdmsim.methods.turbo.learning import TRACES, channel_traces, leftover_offset, noise_traces
from ofdmsim.methods.turbo.memory import remembering
from ofdmsim.methods.turbo.model import delay_grid
from ofdmsim.methods.turbo.schedule import refit_on_decoded
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import SourceConfig, Window, WindowInput, source_configs
from ofdmsim.numerics.arrays import COMPLEX_BYTES, Array, ComplexArray, RealArray
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.detectors.soft_ic import WithMoments
from ofdmsim.receiver.noise import whitened_span
from ofdmsim.receiver.offset_search import CfoRange, cfo_limit
from ofdmsim.receiver.pilots import require_known_symbols
from ofdmsim.receiver.records import Detector, Estimate, Observation, Trace
from ofdmsim.receiver.rounds import Decoders, ServesSharedSlots, SharedSlot, detect

_LONGEST_WINDOW = 64
_METRICS_OF_FINAL_CHANNEL = ("ber", "mse_channel", "nmse_db", "mse_cfo", "mae_cfo")
_TYPICAL_TERMS = 4  # for the forecast of the memory


class Turbo(ServesSharedSlots):
    """Learns channel, offset and statistics from the whole frame, with detector and decoder."""

    revision: ClassVar[int] = 8
    default_detector: ClassVar[str] = "soft_ic"
    traces: ClassVar[tuple[str, ...]] = TRACES
    tuning: ClassVar[Tuning] = Tuning()

    estimated_parts: ClassVar[tuple[str, ...]] = ("cfo",)
    feeds_back_decisions: ClassVar[bool] = False
    handles_spreading: ClassVar[bool] = True
    handles_interference: ClassVar[bool] = True
    reads_grid_pilots: ClassVar[bool] = False
    reads_pilots_alone: ClassVar[bool] = False
    reads_bundles: ClassVar[bool] = True
    statistics: Literal["learnt", "known"] = "learnt"
    """`known` takes the delay profile, Doppler, noise and CFO range from the scenario."""
    iterations: int = Field(12, ge=0, le=100)
    """The most rounds of detection and smoothing without a decoder; 0 uses the pilots alone."""
    window: int = Field(24, ge=4, le=_LONGEST_WINDOW)
    """Symbols that are smoothed together; a longer frame goes through overlapping windows."""
    cfo_range: CfoRange = None
    """The offsets are sought within plus or minus this: 2, or cfo.max if that is known."""

    def needs_statistics(self) -> bool:
        return self.statistics == "known"

    def check(self, model: Model) -> None:
        require_known_symbols("turbo", replace(model, waveform=model.waveform.pilots_alone))
        if model.waveform.spreads_across_symbols and model.waveform.symbols > _LONGEST_WINDOW:
            raise SettingError(
                f"this spreading needs the whole frame in one window of 'turbo', which holds "
                f"{_LONGEST_WINDOW} symbols and not {model.waveform.symbols}; lower frame.symbols"
            )

    def cfo_reach(self, model: Model) -> float:
        return cfo_limit("turbo", model if self.needs_statistics() else None, self.cfo_range)

    def bytes_per_trial(self, model: Model) -> int:
        waveform, tuning = model.waveform, self.tuning
        links = model.rx * waveform.tx * waveform.subcarriers
        # The first fit has a Gram matrix over every plausible delay, for each symbol with pilots.
        modes = len(delay_grid(waveform, tuning)) // tuning.delays_per_lobe
        modes = min(modes, model.profile.paths) if self.needs_statistics() else modes
        with_pilots = min(
            self._window_length(model), int(np.count_nonzero(waveform.pilots_alone.pilot_counts))
        )
        grams = with_pilots * (len(tuning.term_powers) * waveform.user_tx * modes) ** 2
        return COMPLEX_BYTES * (_TYPICAL_TERMS * waveform.symbols * links + grams)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        trials = range(len(observation.received))
        return _join([self._receive(observation[t : t + 1], detector) for t in trials])

    def receive_together(self, slot: SharedSlot, detector: Detector) -> list[Estimate]:
        scale = _scale_of(slot.joint)
        slot = SharedSlot([_scaled(user, scale) for user in slot.users])
        sources, span = [], whitened_span(slot.joint.model.waveform)
        for user, layers in zip(slot.users, slot.layers, strict=True):
            sources += source_configs(user, span, self.tuning, layers.start)
        inputs = self._cut(slot.joint, sources, cfo_limit("turbo_shared", None))
        inputs = [replace(one, users=slot.users) for one in inputs]
        decoders, detector = slot.decoders(), slot.detector(WithMoments(inner=detector))
        rounds, unaided = (detector, decoders, self.iterations), decoders.unaided()
        windows, decided = _concluded(
            explained_windows(inputs, *rounds), slot.symbols, unaided, *rounds
        )
        estimates = [
            _join([_estimate(window, scale, layers) for window in windows], axis=1)
            for layers in slot.layers
        ]
        return slot.with_decisions(estimates, decided, decoders)

    def _receive(self, observation: Observation, detector: Detector | None) -> Estimate:
        scale = _scale_of(observation)
        scaled, soft = _scaled(observation, scale), detector and WithMoments(inner=detector)
        span = whitened_span(scaled.model.waveform)
        inputs = self._cut(scaled, source_configs(scaled, span, self.tuning))
        if scaled.decoders and soft:
            decoders = Decoders.of(scaled)
            memory, rounds, unaided = None, (soft, decoders, self.iterations), decoders.unaided()
            if (
                scaled.memory
                and len(inputs) == 1
                and inputs[0].learns
                and not inputs[0].mixes_pilots
            ):
                windows, memory = remembering(inputs[0], scaled.memory[0], scale, *rounds)
            else:
                windows = explained_windows(inputs, *rounds)
            windows, decided = _concluded(windows, scaled.decided, unaided, *rounds)
            estimate = _join([_estimate(window, scale) for window in windows], axis=1)
            estimate = replace(estimate, memory=[memory])
            payload, crc_ok = np.array([decoders.payloads]), decoders.crc_ok[None]
            return replace(estimate, symbols=decided, payload=payload, crc_ok=crc_ok)
        symbols, parts = scaled.symbols.astype(np.complex64), {}
        for window, last in settled_windows(inputs, soft, self.iterations):
            if detector and len(window.detected):
                snapshot = replace(window.snapshot(last), earlier=last, needs="all")
                decided = detector.detect(snapshot.as_read_by(detector)).symbols
                symbols[0, window.detected[window.kept]] = decided[window.kept]
            parts[window.inputs.kept.start] = _estimate(window, scale)
        return replace(_join([parts[start] for start in sorted(parts)], axis=1), symbols=symbols)

    def _cut(
        self, one: Observation, sources: list[SourceConfig], widest: float = np.inf
    ) -> list[WindowInput]:
        """The frame's windows. `widest` limits the search for offsets, unless `cfo_range` does."""
        waveform, learns = one.model.waveform, not self.needs_statistics()
        limit = self.cfo_range or min(self.cfo_reach(one.model), widest)
        limit = min(limit, waveform.subcarriers / 2)
        one = one if learns else replace(one, wanted_traces=frozenset())  # they show what is learnt
        cuts = cut_windows(waveform.symbols, self._window_length(one.model), self.tuning)
        return [WindowInput(one, sources, learns, limit, self.tuning, *cut) for cut in cuts]

    def _window_length(self, model: Model) -> int:
        return model.waveform.symbols if model.waveform.spreads_across_symbols else self.window


# ---- A frame


def cut_windows(symbols: int, length: int, tuning: Tuning) -> list[tuple[slice, slice]]:
    """Each window's symbols, and those kept from it."""
    length = min(length, symbols)
    count = 1 + -(-(symbols - length) // max(1, int(tuning.window_advance * length)))
    starts = np.linspace(0, symbols - length, count).astype(int).tolist()
    cuts = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), symbols]
    return [(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def _concluded(
    windows: list[Window],
    decide: Callable[[RealArray], ComplexArray],
    unaided: Decoders,
    detector: Detector,
    decoders: Decoders,
    iterations: int,
) -> tuple[list[Window], ComplexArray]:
    """The final windows, and their decisions without the decoders' priors, which `ber` counts."""
    observation = windows[0].inputs.observation
    # A block may pass before the channel has been fitted to its data.
    wanted = observation.wanted_traces or observation.wants(*_METRICS_OF_FINAL_CHANNEL)
    if wanted and iterations and decoders.confirm():
        sent = observation.spread(decide(decoders.priors))[0]
        windows = [refit_on_decoded(window, sent) for window in windows]
    for window in windows:
        if len(window.detected) and observation.wants("ber"):
            detect(window, detector, unaided, None)
    return windows, decide(unaided.llrs)


# ---- From an observation to unit power, and from windows to an estimate


def _scale_of(one: Observation) -> float:
    """The RMS of a used subcarrier."""
    waveform = one.model.waveform
    occupied = waveform.users * waveform.user_subcarriers / waveform.subcarriers
    norm = scipy.linalg.norm(one.received.ravel(), check_finite=False)  # which cannot overflow
    return float(norm / np.sqrt(one.received.size * occupied)) or 1.0


def _scaled(one: Observation, scale: float) -> Observation:
    model = replace(
        one.model,
        noise_variance=one.model.noise_variance / scale / scale,
        user_powers=one.model.user_powers / scale / scale,
    )
    received = (one.received * (1 / scale)).astype(np.complex64, order="C", copy=False)
    crosstalk = None if one.crosstalk is None else one.crosstalk / scale / scale
    return replace(one, received=received, model=model, crosstalk=crosstalk)


def _estimate(window: Window, scale: float, antennas: slice = slice(None)) -> Estimate:
    """Of a window's kept symbols and of some antennas, at the samples' own scale."""
    inputs = window.inputs
    kept = slice(inputs.kept.start - inputs.symbols.start, inputs.kept.stop - inputs.symbols.start)
    uncorrected = replace(window.sources[0].cfo, offsets=np.zeros(window.rx))
    response = window.response([list(s.fit.spectra) for s in window.sources], kept, uncorrected)
    cfo = response.cfo.copy()
    for source in window.sources:
        cfo[..., source.config.antennas] += leftover_offset(source, window.tuning)
    own, precision = response.spectra[:, :, antennas], inputs.observation.model.precision
    spectra: ComplexArray = np.zeros((*own.shape[:-1], inputs.waveform.subcarriers), precision)
    np.multiply(own, scale, out=spectra[..., response.band], dtype=precision)
    first = next(s for s in window.sources if s.config.antennas.start == (antennas.start or 0))
    wanted = inputs.observation.wanted_traces.intersection(TRACES)
    return Estimate(
        Channel(spectra.mT[None], response.basis, response.cfo[None, ..., antennas]),
        cfo=cfo[None, ..., antennas],
        error_variance=(window.errors + window.noise.excess)[None, kept] * scale**2,
        noise_variance=np.full((1, len(cfo)), window.noise.variance * scale**2),
        traces=channel_traces(window, first) | noise_traces(window, scale) if wanted else {},
    )


def _join(parts: list[Estimate], axis: int = 0) -> Estimate:
    """Concatenate trials (axis 0), or one trial's windows (axis 1), whose traces are averaged."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> Array | None:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else np.concatenate(values, axis=axis)

    terms, size = max(part.channel.basis.shape for part in parts)
    spectra: list[ComplexArray] = [part.channel.coefficients.swapaxes(-1, -2) for part in parts]
    padded = [
        np.pad(s, [(0, 0)] * 4 + [(0, terms - s.shape[4]), (0, 0)]) if s.shape[4] < terms else s
        for s in spectra
    ]
    offsets = np.concatenate([part.channel.cfo for part in parts], axis=axis)
    channel = Channel(
        np.concatenate(padded, axis=axis).swapaxes(-1, -2), polynomials(terms, size), offsets
    )
    traces = {}
    for name, first in parts[0].traces.items():
        values = np.concatenate([part.traces[name].values for part in parts])
        traces[name] = Trace(values.mean(axis=0, keepdims=True) if axis else values, first.axes)
    names = ("symbols", "cfo", "error_variance", "noise_variance", "payload", "crc_ok")
    memory = [one for part in parts for one in part.memory or ()] or None
    return Estimate(channel, traces=traces, memory=memory, **{name: joined(name) for name in names})  # type: ignore[arg-type]
