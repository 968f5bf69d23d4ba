"""TODO"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError
from ofdmsim.methods.turbo import tuning
from ofdmsim.methods.turbo.prior import delay_grid
from ofdmsim.methods.turbo.search import TERM_POWERS, PilotSymbols, blind_starts, known_starts
from ofdmsim.methods.turbo.smoother import ChannelFit, across_antennas
from ofdmsim.methods.turbo.steps import (
    first_step,
    refine,
    remove_outliers,
    restart,
    review_colour,
    settle,
    update,
    update_noise_level,
    with_new_colour,
    without_outliers,
)
from ofdmsim.methods.turbo.window import (
    Noise,
    SoftSymbols,
    SourceConfig,
    SourceEstimate,
    Tuning,
    Window,
    WindowInput,
    score,
    source_configs,
)
from ofdmsim.numerics.arrays import COMPLEX_BYTES, Array, ComplexArray, RealArray, power
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.detectors.soft_ic import WithMoments
from ofdmsim.receiver.pilots import require_known_symbols
from ofdmsim.receiver.records import (
    Decisions,
    Detector,
    Estimate,
    Observation,
    Trace,
)
from ofdmsim.receiver.rounds import (
    MOVING,
    Decoders,
    ServesSharedSlots,
    SharedSlot,
    detect,
    take_rounds,
)
from ofdmsim.receiver.tracking import walk

# ---- Opening a window: the first from its pilots, and each further one from its neighbour.


_STILL_FALLING = 0.7  # nats: a larger fall of the noise's log-power calls for another step
_OFFSET_DEVIATION = 0.01  # subcarriers: the error of an offset from the search


def open_first(inputs: WindowInput, configs: list[SourceConfig]) -> Window:
    """Search and fit as if in white noise, and again if it is coloured or if sources overlap.

    Two CDM groups have the same pilots, one subcarrier apart, so a wrong offset lets one source
    pass for the other. Overlapping sources therefore search first for one common offset, as the
    receiver's own oscillator gives them, and each for its own once the others are cancelled.
    """
    samples, noise = _clean_raw_samples(inputs)
    overlap = bool(np.sum([config.own for config in configs], axis=0).max() > 1)
    window = _fit_pilots(_search(inputs, configs, samples, noise, None, together=overlap))
    if not (window.noise.colour or overlap):
        return window
    isolated = [_isolate(window, source) for source in window.sources]
    samples, noise = window.samples, window.noise
    del window  # its channels are large
    return _fit_pilots(_search(inputs, configs, samples, noise, isolated))


def open_next(last: Window, symbols: slice, kept: slice) -> Window:
    """A neighbouring window, with the last one's priors and its estimates of shared symbols."""
    inputs, earlier = replace(last.inputs, symbols=symbols, kept=kept), last.inputs.symbols
    shared = range(max(symbols.start, earlier.start), min(symbols.stop, earlier.stop))
    here, there = (slice(shared.start - s.start, shared.stop - s.start) for s in (symbols, earlier))

    def carried(blank: Array, known: Array) -> Array:
        values = blank.astype(known.dtype)
        values[here] = known[there]
        return values

    def carried_source(source: SourceEstimate) -> SourceEstimate:
        old, tuning = source.fit, source.tuning
        _, rx, streams, terms, size = old.spectra.shape
        # A tuning counts its phase from the window's first symbol, which has moved.
        rotation = np.exp(1j * tuning.phase_step * (there.start - here.start) * tuning.offsets)
        spectra = carried(np.zeros_like(old.spectra), old.spectra)
        spectra *= rotation[:, None, None, None]
        blank = ChannelFit.blank(source.prior, rx, streams, size).errors[:, :terms]
        errors = carried(np.pad(blank, [(0, 0), (0, terms - blank.shape[1])]), old.errors)
        return replace(source, fit=ChannelFit(spectra, errors, old.freedom), damping=None)

    sources = tuple(carried_source(_recentred(source, inputs.learns)) for source in last.sources)
    blanks = vars(SoftSymbols.blank(inputs))
    soft = SoftSymbols(**{k: carried(v, getattr(last.symbols, k)) for k, v in blanks.items()})
    samples, noise = _clean_raw_samples(inputs)
    excess = carried(noise.excess, last.noise.excess)
    noise = replace(noise, variance=last.noise.variance, excess=excess)
    samples = carried(samples, last.samples)
    window = Window(inputs, samples, sources, soft, noise, fits_paths=last.fits_paths)
    return first_step(with_new_colour(window) if last.noise.colour else window)


def leftover_offset(source: SourceEstimate) -> float:
    """The residual CFO: the fitted channel's phase advance from symbol to symbol.

    Fading advances the phase too, so this is shrunk where the channel is not coherent.
    """
    gains, step = source.fit.spectra[:, :, :, 0] * source.config.own, source.tuning.phase_step
    turn = complex(np.vdot(gains[:-1], gains[1:]))
    if not step or not turn:
        return 0.0
    coherence = abs(turn) / (np.linalg.norm(gains[:-1]) * np.linalg.norm(gains[1:]))
    fading_variance = max(0.0, 2 * (1 - coherence)) / step**2 / 8
    variance = _OFFSET_DEVIATION**2
    return float(np.angle(turn) / step * variance / (variance + fading_variance))


def _clean_raw_samples(inputs: WindowInput) -> tuple[ComplexArray, Noise]:
    """The samples without the tones and impulses that show before any signal is cancelled."""
    count = len(inputs.data)
    samples, noise = without_outliers(inputs, Noise(1.0, np.zeros(count)), 0.0, np.ones(count))
    if noise.tones:  # they may have hidden impulses
        return without_outliers(inputs, noise, 0.0, np.ones(count))
    return samples, noise


def _isolate(window: Window, source: SourceEstimate) -> ComplexArray:
    """The samples with the other sources' pilots cancelled, and the noise whitened."""
    others = (other for other in window.sources if other is not source)
    samples = window.samples - sum(other.signal(window.symbols.mean) for other in others)
    if colour := window.noise.colour:
        tuning = window.sources[0].tuning.common
        return tuning.modulate(colour.whitener.apply(tuning.demodulate(samples)))
    return samples


def _search(
    inputs: WindowInput,
    configs: list[SourceConfig],
    samples: ComplexArray,
    noise: Noise,
    isolated: list[ComplexArray] | None,
    together: bool = False,
) -> Window:
    """A window with offsets and priors but no channel yet.

    `isolated` has samples by source. With `together`, the sources get the same offsets.
    """
    count, rx, size = samples.shape
    groups: dict[int, list[int]] = {}  # those that have a common offset
    for index, config in enumerate(configs):
        key = id(config.model if config.shared_oscillator else config)
        groups.setdefault(config.shared_oscillator if together else key, []).append(index)
    by_source = isolated or [samples] * len(configs)
    sources, variances = [], []
    for members in groups.values():
        group = [PilotSymbols.of(inputs, configs[i], by_source[i], bool(isolated)) for i in members]
        starts = (blind_starts if inputs.learns else known_starts)(group, inputs.cfo_limit)
        for pilots, start in zip(group, starts, strict=True):
            if pilots.beams and not noise.colour:
                antennas, share = pilots.beams.channel_covariance(start.noise)
                powers = start.prior.delay_powers * share
                prior = replace(start.prior, antennas=antennas, delay_powers=powers)
                start = replace(start, prior=prior)
            tuning = Tuning(np.broadcast_to(start.offsets, rx), pilots.phase_step, count, size)
            fit = ChannelFit.blank(start.prior, rx, pilots.config.streams, size)
            sources.append(SourceEstimate(pilots.config, tuning, start.prior, fit))
            variances.append(start.noise)
    noise = noise if noise.colour else replace(noise, variance=min(variances))
    return Window(inputs, samples, tuple(sources), SoftSymbols.blank(inputs), noise)


def _fit_pilots(window: Window) -> Window:
    """Iterate until the noise level and the channel converge, then test for coloured noise."""
    window = first_step(window)
    for step in range(tuning.MOST_PILOT_STEPS):
        before, coloured = window.noise.log_power, bool(window.noise.colour)
        # With a code, the next review is soon enough if this step confirms the search.
        review = bool(step or coloured or not window.inputs.coded)
        window = update(window, review=review, learns_colour=coloured)
        # A covariance may at first include the signal, in just one direction. So its fall is summed
        # over the antennas, and not averaged.
        fall = (before - window.noise.log_power) * (window.samples.shape[1] if coloured else 1)
        if fall < _STILL_FALLING and window.update_power < 1 and (step or not coloured):
            break
    signal = window.signal()
    window = remove_outliers(window, signal, review=True)
    residual = window.samples - signal
    window = review_colour(window, residual, review=True)
    misfits = [score(window, source, residual)[1] for source in window.sources]
    return replace(window, noise=update_noise_level(window, misfits))


def _recentred(source: SourceEstimate, learns: bool) -> SourceEstimate:
    """Follow a drifting CFO, so that the Doppler spectrum stays centred on zero."""
    prior, step = source.prior, source.tuning.phase_step
    everywhere: RealArray = np.ones(len(source.tuning.offsets))
    if not step or (not learns and source.config.model.oscillator.sharing == "none"):
        return source
    if not learns:
        return source.retuned(leftover_offset(source) * everywhere)
    shifts, powers = prior.doppler_atoms.shifts, prior.doppler_powers.copy()
    places = int(prior.mean_doppler / np.ptp(shifts[:2]))
    powers[: len(shifts)] = np.roll(powers[: len(shifts)], -places)
    source = source.with_prior(replace(prior, doppler_powers=powers))
    return source.retuned(places * np.ptp(shifts[:2]) * 2 * np.pi / step * everywhere)


# ---- From windows to an estimate, with what they have learnt as traces.


TRACES = (
    "learnt_snr_db",
    "learnt_cfo",
    "learnt_fdT",
    "learnt_delay_profile",
    "learnt_doppler_spectrum",
    "learnt_antenna_profile",
    "learnt_noise_spectrum",
    "learnt_noise_by_antenna",
    "learnt_tone_spectrum",
    "learnt_impulse_share",
)


def frame_estimate(windows: list[Window], scale: float, antennas: slice = slice(None)) -> Estimate:
    """One trial's estimate, from its windows in order."""
    return join([window_estimate(window, scale, antennas) for window in windows], axis=1)


def window_estimate(window: Window, scale: float, antennas: slice = slice(None)) -> Estimate:
    """Of a window's kept symbols and of some antennas, at the samples' own scale."""
    inputs = window.inputs
    kept = slice(inputs.kept.start - inputs.symbols.start, inputs.kept.stop - inputs.symbols.start)
    response = window.response([source.fit.spectra for source in window.sources], kept)
    cfo = response.cfo.copy()
    for source in window.sources:
        cfo[..., source.config.antennas] += leftover_offset(source)
    spectra = np.multiply(response.spectra[:, :, antennas], scale, dtype=complex).swapaxes(-1, -2)
    first = next(s for s in window.sources if s.config.antennas.start == (antennas.start or 0))
    wanted = inputs.observation.wanted_traces.intersection(TRACES) if inputs.learns else ()
    return Estimate(
        Channel(spectra[None], response.basis, response.cfo[None, ..., antennas]),
        cfo=cfo[None, ..., antennas],
        error_variance=(window.errors + window.noise.excess)[None, kept] * scale**2,
        traces=_channel_traces(window, first) | _noise_traces(window, scale) if wanted else {},
    )


def join(parts: list[Estimate], axis: int = 0) -> Estimate:
    """Concatenate trials (axis 0), or one trial's windows (axis 1), whose traces are averaged."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> Array | None:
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


def _channel_traces(window: Window, source: SourceEstimate) -> dict[str, Trace]:
    """In the scenario's units, with a trial axis of length 1."""
    prior, waveform, colour = source.prior, source.config.model.waveform, window.noise.colour
    shifts, link_power = prior.doppler_atoms.shifts, prior.delay_powers.sum()
    spectrum = prior.doppler_powers[: len(shifts)]
    spectrum = spectrum / max(spectrum.sum(), 1e-30)
    rx = window.samples.shape[1]
    antennas = np.eye(rx) if prior.antennas is None else prior.antennas
    spectra = source.fit.spectra[..., source.config.own]
    energy = np.vdot(spectra, across_antennas(colour.precision if colour else None, spectra)).real
    signal = energy / spectra[:, :, 0, 0].size + source.fit.errors.sum(axis=1).mean()
    snr = signal * waveform.user_tx / spectra.shape[2] / window.noise.variance
    figures = {
        "learnt_snr_db": 10 * np.log10(snr + 1e-30),
        "learnt_cfo": source.tuning.offsets[0] + leftover_offset(source),
        "learnt_fdT": np.sqrt(2 * spectrum @ (shifts - spectrum @ shifts) ** 2),  # as for Jakes's
    }
    delays, directions = delay_grid(waveform).round(9), np.linalg.eigvalsh(antennas)[::-1] / rx
    return {name: Trace(np.array([value]), {}) for name, value in figures.items()} | {
        "learnt_delay_profile": Trace(
            prior.delay_powers[None] / link_power, {"delay_samples": delays}
        ),
        "learnt_doppler_spectrum": Trace(spectrum[None], {"doppler_shift": shifts.round(9)}),
        "learnt_antenna_profile": Trace(directions[None], {"direction": np.arange(rx)}),
    }


def _noise_traces(window: Window, scale: float) -> dict[str, Trace]:
    """As powers on a subcarrier of one antenna, like the scenario's noise variance."""
    noise, (_, rx, size), band = window.noise, window.samples.shape, window.inputs.waveform.band
    powers, tones = np.ones((len(band), rx)), np.zeros(size)
    if noise.colour:
        whitener = noise.colour.whitener
        roots = np.linalg.inv(whitener.matrices[:, band - whitener.span.start])
        powers = power(roots).sum(axis=-1).mean(axis=0)
    if noise.tones:
        nearest = np.rint(noise.tones.frequencies).astype(int) + size // 2
        tones = np.bincount(nearest % size, noise.tones.powers, size) * size * scale**2
    powers = powers * noise.variance * scale**2
    spectrum = np.zeros(size)
    spectrum[band] = powers.mean(axis=1)
    return {
        "learnt_noise_spectrum": Trace(spectrum[None], {"subcarrier": np.arange(size)}),
        "learnt_noise_by_antenna": Trace(powers.mean(axis=0)[None], {"rx": np.arange(rx)}),
        "learnt_tone_spectrum": Trace(tones[None], {"subcarrier": np.arange(size)}),
        "learnt_impulse_share": Trace(np.array([noise.impulses]), {}),
    }


# ---- One frame through `turbo`: its windows, and the schedule of their rounds.


@dataclass(frozen=True)
class Schedule:
    length: int  # of a window
    cfo_limit: float
    learns: bool
    iterations: int  # the most rounds without a decoder


def cut_windows(symbols: int, length: int) -> list[tuple[slice, slice]]:
    """Each window's symbols, and those kept from it. Neighbours share at least a third."""
    length = min(length, symbols)
    count = 1 + -(-(symbols - length) // max(1, 2 * length // 3))
    starts = np.linspace(0, symbols - length, count).astype(int).tolist()
    cuts = [0, *((a + b + length) // 2 for a, b in pairwise(starts)), symbols]
    return [(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def settled_windows(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: Schedule,
    detector: Detector | None,
) -> Iterator[tuple[Window, Decisions | None]]:
    """Open each window and run its rounds without a decoder. Yields it with its last decisions.

    The order is from the window with the first pilots to the frame's end, and then back to its
    start.
    """
    waveform = observation.model.waveform
    cuts = cut_windows(waveform.symbols, schedule.length)
    first = next(i for i, (_, kept) in enumerate(cuts) if waveform.first_pilot_symbol < kept.stop)
    inputs = WindowInput(observation, *cuts[first], schedule.learns, schedule.cfo_limit)
    unsettled: tuple[Window, Decisions | None] = (open_first(inputs, configs), None)
    steps = walk(
        unsettled,
        lambda last, _, index: (open_next(last[0], *cuts[index]), None),
        lambda opened, _: settle(opened[0], detector, schedule.iterations),
        range(len(cuts)),
        first,
    )
    return (settled for _, _, settled in steps)


def decode(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: Schedule,
    detector: Detector,
    decoders: Decoders,
) -> list[Window]:
    """Iterate with the decoders, and return the final windows in order.

    Several windows first converge without the decoders; a single one uses them from its first
    round. If its pilots predicted it poorly, part of a symbol may lock on wrong decisions. So it
    gets a second attempt, with the code blocks that have passed as pilots.
    """
    single = observation.model.waveform.symbols <= schedule.length
    opened = settled_windows(observation, configs, schedule, None if single else detector)
    windows = sorted((window for window, _ in opened), key=lambda w: w.inputs.kept.start)
    with_data = [window for window in windows if len(window.detected)]
    if not schedule.iterations:
        take_rounds([replace(window, update_power=0) for window in with_data], detector, decoders)
        return windows
    rounds = take_rounds(with_data, detector, decoders, refine, schedule.iterations * single)
    first = with_data[0]
    poor_start = first.errors.max() > tuning.POOR_PREDICTION * first.noise.variance
    if single and poor_start and decoders.rounds_left and decoders.partly_decoded:
        decoders.start_again()
        again = restart(first, rounds.segments[0], fits_paths=False)
        rounds = take_rounds([again], detector, decoders, refine, schedule.iterations)
    last = {window.inputs.kept.start: window for window in rounds.segments}
    return [last.get(window.inputs.kept.start, window) for window in windows]


def refit_on_decoded(window: Window, sent: ComplexArray) -> Window:
    """Once all CRCs pass, fit the channel to the sent frame (symbol, tx, subcarrier) as pilots."""
    old = window.symbols
    symbols = SoftSymbols(
        mean=sent[window.inputs.symbols].astype(np.complex64),
        variance=np.zeros_like(old.variance),
        covariance=np.zeros_like(old.covariance),
        ages=old.ages + 1,
    )
    # If the blocks passed on a poor channel, the noise variance still includes that channel's
    # error. It then needs at least one update.
    passed_early = window.errors.max() > window.noise.variance
    for step in range(tuning.MOST_PILOT_STEPS):
        before = _as_pilots(window, symbols)
        if step:
            window = update(before, review=True)
        else:
            window = first_step(before, review=window.change > MOVING)
        converged = window.update_power < 1 and window.noise.variance > before.noise.variance / 2
        if converged and (step or not passed_early):
            break
    return window


def _as_pilots(window: Window, symbols: SoftSymbols) -> Window:
    """Known symbols need no extrinsic channel, and the channel's error is no noise to them."""
    sources = tuple(
        replace(source, fit=replace(source.fit, errors=0 * source.fit.errors, onsager=None))
        for source in window.sources
    )
    noise = replace(window.noise, excess=np.zeros(len(symbols.ages)))
    return replace(window, symbols=symbols, sources=sources, noise=noise)


# ---- A smoother over the whole frame that is told nothing of the channel (docs/methods/turbo.md).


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

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        links = model.rx * waveform.tx * waveform.subcarriers
        # The first fit has a Gram matrix over every plausible delay, for each symbol with pilots.
        modes = len(delay_grid(waveform)) // tuning.DELAYS_PER_LOBE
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
        for window, last in settled_windows(scaled, configs, schedule, soft_detector):
            if detector and len(window.detected):
                decided = detector.detect(replace(window.snapshot(last), earlier=last)).symbols
                symbols[0, window.detected[window.kept]] = decided[window.kept]
            parts[window.inputs.kept.start] = window_estimate(window, scale)
        return replace(join([parts[start] for start in sorted(parts)], axis=1), symbols=symbols)

    def _schedule(self, observation: Observation, widest: float = np.inf) -> Schedule:
        """`widest` limits the search for offsets, unless `cfo_range` is given."""
        limit = self.cfo_range or min(self.cfo_reach(observation.model), widest)
        limit = min(limit, observation.model.waveform.subcarriers / 2)
        length = self._window_length(observation.model)
        return Schedule(length, limit, not self.needs_statistics(), self.iterations)

    def _window_length(self, model: Model) -> int:
        return model.waveform.symbols if model.waveform.spreads_across_symbols else self.window


def _decode(
    observation: Observation,
    configs: list[SourceConfig],
    schedule: Schedule,
    detector: Detector,
    decoders: Decoders,
    decide: Callable[[RealArray], ComplexArray],
) -> tuple[list[Window], ComplexArray]:
    """The final windows, and their decisions without the decoders' priors, which `ber` counts."""
    unaided = Decoders([], decoders.priors.copy(), 1)
    windows = decode(observation, configs, schedule, detector, decoders)
    # A block may pass before the channel has been fitted to its data.
    wanted = observation.wanted_traces or observation.wants(*_METRICS_OF_FINAL_CHANNEL)
    if wanted and schedule.iterations and decoders.confirm():
        sent = observation.spread(decide(decoders.priors))[0]
        windows = [refit_on_decoded(window, sent) for window in windows]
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
