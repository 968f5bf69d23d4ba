"""The schedule of `turbo`, and its guards against error propagation (docs/methods/turbo.md).

    open a window:   clean the samples, search, and fit the channel to the pilots     `_open_first`
    repeat:          detect and decode                                                `take_rounds`
                     admit more data symbols                                          `_admit`
                     outliers, colour, gradient, smoothing, learning, noise level     `_update`
    if it may have locked falsely: start again with what was learnt                   `_restart`
    if a CRC fails:  try the pilots' other explanations                        `_explained_windows`

`take_rounds`, in `receiver/rounds.py`, reaches `_admit` and `_update` through `_refine`.
Each trial is received alone, scaled to unit power and in single precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from ofdmsim.channel.model import Channel, Model
from ofdmsim.errors import SettingError
from ofdmsim.methods.turbo.gradient import Misfit, score
from ofdmsim.methods.turbo.learning import (
    TRACES,
    channel_traces,
    learn,
    leftover_offset,
    needs_offset_step,
    noise_traces,
    offset_step,
    recentred,
    update_noise_level,
    with_exact_delays,
)
from ofdmsim.methods.turbo.memory import Memory
from ofdmsim.methods.turbo.model import delay_grid
from ofdmsim.methods.turbo.noise import (
    clean_raw_samples,
    remove_outliers,
    review_colour,
    with_new_colour,
)
from ofdmsim.methods.turbo.search import isolate, search, separate_users, with_faint_data
from ofdmsim.methods.turbo.smoothing import smooth
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import (
    CONVENTIONAL,
    ChannelFit,
    Samples,
    SoftSymbols,
    SourceConfig,
    SourceEstimate,
    Window,
    WindowInput,
    source_configs,
)
from ofdmsim.numerics.arrays import COMPLEX_BYTES, Array, BoolArray, ComplexArray, RealArray
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.detectors.soft_ic import WithMoments
from ofdmsim.receiver.noise import whitened_span
from ofdmsim.receiver.offset_search import CfoRange, cfo_limit
from ofdmsim.receiver.pilots import interference_on_pilots, require_known_symbols
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Trace
from ofdmsim.receiver.rounds import (
    MOVING,
    Decoders,
    ServesSharedSlots,
    SharedSlot,
    detect,
    llrs_of,
    take_rounds,
)
from ofdmsim.receiver.tracking import walk

_LONGEST_WINDOW = 64
_METRICS_OF_FINAL_CHANNEL = ("ber", "mse_channel", "nmse_db", "mse_cfo", "mae_cfo")
_TYPICAL_TERMS = 4  # for the forecast of the memory


class Turbo(ServesSharedSlots):
    """Learns channel, offset and statistics from the whole frame, with detector and decoder."""

    revision: ClassVar[int] = 7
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
            _explained_windows(inputs, *rounds), slot.symbols, unaided, *rounds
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
                windows, memory = _remembering(inputs[0], scaled.memory[0], scale, *rounds)
            else:
                windows = _explained_windows(inputs, *rounds)
            windows, decided = _concluded(windows, scaled.decided, unaided, *rounds)
            estimate = _join([_estimate(window, scale) for window in windows], axis=1)
            estimate = replace(estimate, memory=[memory])
            payload, crc_ok = np.array([decoders.payloads]), decoders.crc_ok[None]
            return replace(estimate, symbols=decided, payload=payload, crc_ok=crc_ok)
        symbols, parts = scaled.symbols.astype(np.complex64), {}
        for window, last in _settled_windows(inputs, soft, self.iterations):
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


def _settled_windows(
    inputs: list[WindowInput], detector: Detector | None, iterations: int
) -> Iterator[tuple[Window, Decisions | None]]:
    """Open each window and run its rounds without a decoder. Yields it with its last decisions.

    The order is from the window with the first pilots to the frame's end, and then back to its
    start. Each window opens on a copy of its inputs, so that their cached arrays go with it.
    """
    first = next(i for i, w in enumerate(inputs) if w.waveform.first_pilot_symbol < w.kept.stop)
    unsettled: tuple[Window, Decisions | None] = (_open_first(replace(inputs[first])), None)
    steps = walk(
        unsettled,
        lambda last, _, index: (_open_next(last[0], replace(inputs[index])), None),
        lambda opened, _: _settle(opened[0], detector, iterations),
        range(len(inputs)),
        first,
    )
    return (settled for _, _, settled in steps)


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
        windows = [_refit_on_decoded(window, sent) for window in windows]
    for window in windows:
        if len(window.detected) and observation.wants("ber"):
            detect(window, detector, unaided, None)
    return windows, decide(unaided.llrs)


def _remembering(
    inputs: WindowInput,
    memory: Memory | None,
    scale: float,
    detector: Detector,
    decoders: Decoders,
    iterations: int,
) -> tuple[list[Window], Memory]:
    """A drive's slot, from the last one's statistics and CFO in place of a search.

    They jump at a mast. So it searches again if they do not fit the pilots, and also after 2, 4,
    8... failures in a row, in case they fit by an alias.
    """
    tuning, rounds = inputs.tuning, (detector, decoders, iterations)
    window = _open_remembered(inputs, memory, scale) if memory else None
    if memory is None or window is None:
        (window,), memory = _explained_windows([inputs], *rounds), None
    else:
        (window,) = _take_rounds([window], *rounds)
        failures = 0 if decoders.crc_ok.all() else memory.failures + 1
        memory = replace(memory, failures=failures, idle=memory.idle + 1)
        if failures > 1 and failures.bit_count() == 1:
            attempt = decoders.attempt()
            decoders.start_again()
            (searched,) = _explained_windows([inputs], *rounds)
            if decoders.crc_ok.all():
                window, memory = searched, None
            else:
                decoders.return_to(attempt)
    settled = window.inputs.holds_prior
    if memory and (memory.failures or (settled and memory.idle < tuning.slots_per_lesson)):
        return [window], memory
    lesson = replace(window, inputs=replace(window.inputs, holds_prior=False))
    if iterations and decoders.confirm():
        sent = inputs.observation.spread(inputs.observation.decided(decoders.priors))[0]
        lesson = _update(_as_pilots(lesson, _as_sent(lesson, sent)), review=True)
    return [window], Memory.of(lesson, scale, memory)


def _open_remembered(inputs: WindowInput, memory: Memory, scale: float) -> Window | None:
    """None if the pilots contradict the memory."""
    tuning, variance = inputs.tuning, memory.noise / scale**2
    if len(memory.priors) != len(inputs.sources):
        return None
    inputs = replace(inputs, holds_prior=memory.learnt >= tuning.settled_memory)
    samples, noise = clean_raw_samples(inputs)
    noise = noise if noise.colour else replace(noise, variance=variance)
    blank = SoftSymbols.blank(inputs)
    window = Window(inputs, samples, memory.sources(inputs, scale), blank, noise)
    if inputs.holds_prior:  # in white noise of that variance, one step is then exact
        window = _review_noise(replace(_first_step(window), update_power=0))
    if window.noise.colour or not inputs.holds_prior:
        window = _fit_pilots(window)
    return window if window.noise.variance < tuning.jump * variance else None


def _explained_windows(
    inputs: list[WindowInput], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """Where the pilots leave several explanations, the CRC chooses. If none passes, the first.

    Known statistics are those of all trials, and one trial's few rays may be far sparser. So the
    explanations of a receiver that learns come after them.
    """
    likeliest = _decoded_windows(inputs, detector, decoders, iterations)
    if decoders.crc_ok.all():
        return likeliest
    first_attempt = decoders.attempt()

    def again(explained: list[WindowInput]) -> list[Window]:
        decoders.start_again()
        return _decoded_windows(explained, detector, decoders, iterations)

    def alternatives(windows: list[Window], given: list[WindowInput]) -> Iterator[list[Window]]:
        for explanation in (one for window in windows for one in window.alternatives):
            yield again([one.explained_by(explanation) for one in given])
        if not given[0].learns:
            learning = [replace(one, learns=True) for one in given]
            yield (learnt := again(learning))
            yield from alternatives(learnt, learning)

    windows = None
    for windows in alternatives(likeliest, inputs):
        if decoders.crc_ok.all():
            return windows
    if windows:
        decoders.return_to(first_attempt)
    return likeliest


def _decoded_windows(
    inputs: list[WindowInput], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """Iterate with the decoders, and return the final windows in order.

    Several windows first converge without the decoders; a single one uses them from its first
    round.
    """
    opened = _settled_windows(inputs, None if len(inputs) == 1 else detector, iterations)
    windows = sorted((window for window, _ in opened), key=lambda w: w.inputs.kept.start)
    return _take_rounds(windows, detector, decoders, iterations)


def _take_rounds(
    windows: list[Window], detector: Detector, decoders: Decoders, iterations: int
) -> list[Window]:
    """If its pilots predicted a single window poorly, part of a symbol may lock on wrong decisions.

    So it gets a second attempt, with the code blocks that have passed as pilots.
    """
    single = len(windows) == 1
    with_data = [window for window in windows if len(window.detected)]
    if not iterations:
        take_rounds([replace(window, update_power=0) for window in with_data], detector, decoders)
        return windows
    rounds = take_rounds(with_data, detector, decoders, _refine, iterations * single)
    first = with_data[0]
    poor_start = first.errors.max() > first.tuning.poor_prediction * first.noise.variance
    if single and poor_start and decoders.rounds_left and decoders.partly_decoded:
        decoders.start_again()
        again = _restart(first, rounds.segments[0], fits_paths=False)
        rounds = take_rounds([again], detector, decoders, _refine, iterations)
    last = {window.inputs.kept.start: window for window in rounds.segments}
    return [last.get(window.inputs.kept.start, window) for window in windows]


def _refit_on_decoded(window: Window, sent: ComplexArray) -> Window:
    """Once all CRCs pass, fit the channel to the sent frame (symbol, tx, subcarrier) as pilots."""
    tuning, symbols = window.tuning, _as_sent(window, sent)
    # If the blocks passed on a poor channel, the noise variance still includes that channel's
    # error. It then needs at least one update.
    passed_early = window.errors.max() > window.noise.variance
    for step in range(tuning.most_pilot_steps):
        before = _as_pilots(window, symbols)
        if step:
            window = _update(before, review=True)
        else:
            window = _first_step(before, review=window.change > MOVING)
        steady = window.noise.variance > before.noise.variance / tuning.refit_falling
        if steady and window.update_power < tuning.pilots_settled and (step or not passed_early):
            break
    return window


def _as_sent(window: Window, sent: ComplexArray) -> SoftSymbols:
    old, inputs = window.symbols, window.inputs
    return SoftSymbols(
        mean=sent[inputs.symbols, :, inputs.grid.span].astype(np.complex64, order="C"),
        variance=np.zeros_like(old.variance),
        covariance=np.zeros_like(old.covariance),
        admitted=np.ones_like(old.admitted),
    )


def _as_pilots(window: Window, symbols: SoftSymbols) -> Window:
    """Known symbols need no extrinsic channel, and the channel's error is no noise to them."""
    sources = tuple(
        s.with_fit(replace(s.fit, extrinsic=s.fit.spectra[0], errors=0 * s.fit.errors))
        for s in window.sources
    )
    noise = replace(window.noise, excess=np.zeros(len(symbols.admitted)))
    return replace(window, symbols=symbols, sources=sources, noise=noise)


# ---- Opening a window


def _open_first(inputs: WindowInput) -> Window:
    """Search and fit as if in white noise, and again if it is coloured or if sources overlap.

    Two CDM groups have the same pilots, one subcarrier apart, so a wrong offset lets one source
    pass for the other. Overlapping sources therefore search first for one common offset, as the
    receiver's own oscillator gives them, and each for its own once the others are cancelled.
    """
    if inputs.mixes_pilots:
        return _open_under_data(inputs)
    samples, noise = clean_raw_samples(inputs)
    overlap = bool(np.sum([config.own for config in inputs.sources], axis=0).max() > 1)
    apart = separate_users(inputs) if inputs.explanation == CONVENTIONAL else None
    together = overlap and inputs.explanation is None
    window = _fit_pilots(search(inputs, samples, noise, apart, together))
    if not (window.noise.colour or overlap):
        return window
    isolated = [isolate(window, source) for source in window.sources]
    samples, noise = window.samples, window.noise
    del window  # its channels are large
    return _fit_pilots(search(inputs, samples, noise, isolated))


def _open_under_data(inputs: WindowInput) -> Window:
    """Open the window as if the data under its pilots were white noise, then take them for data."""
    alone, tuning = inputs.observation.pilots_alone(), inputs.tuning
    under, configs = interference_on_pilots(alone.model), []
    if inputs.waveform.embedded_pilot:
        alone, under = replace(alone, received=with_faint_data(inputs)), 0.0
    for config in inputs.sources:
        model = replace(alone.model, noise_variance=config.model.noise_variance + under)
        configs.append(replace(config, model=model))
    white = replace(tuning, colour_sigmas=np.inf)
    window = _open_first(replace(inputs, observation=alone, sources=configs, tuning=white))
    variance = inputs.observation.model.noise_variance
    if inputs.learns:
        heard = np.mean([s.prior.delay_powers.sum() for s in window.sources])
        left = window.noise.variance - under / alone.model.user_powers.mean() * heard
        variance = max(left, tuning.least_noise_under_data * window.noise.variance)
    each = zip(window.sources, inputs.sources, strict=True)
    return replace(
        window,
        inputs=inputs,
        samples=clean_raw_samples(inputs)[0] if inputs.waveform.embedded_pilot else window.samples,
        sources=tuple(replace(source, config=config, bases=None) for source, config in each),
        symbols=SoftSymbols.blank(inputs),
        noise=replace(window.noise, variance=variance),
    )


def _fit_pilots(window: Window) -> Window:
    """Iterate until the noise level and the channel converge, then test for coloured noise."""
    window, tuning = _first_step(window), window.tuning
    for step in range(tuning.most_pilot_steps):
        before, coloured = window.noise.log_power, bool(window.noise.colour)
        # With a code, the next review is soon enough if this step confirms the search.
        review = bool(step or coloured or not window.inputs.coded)
        window = _update(window, review=review, learns_colour=coloured)
        # A covariance may at first include the signal, in just one direction. So its fall is summed
        # over the antennas, and not averaged.
        fall = (before - window.noise.log_power) * (window.rx if coloured else 1)
        settled = fall < tuning.still_falling and window.update_power < tuning.pilots_settled
        if settled and (step or not coloured):
            break
    if coloured and window.update_power < tuning.resting_update:
        return window  # the last step has tested much the same residual
    return _review_noise(window)


def _review_noise(window: Window) -> Window:
    signals = window.signals()
    window = review_colour(remove_outliers(window, signals, review=True), signals, review=True)
    misfits = [score(window, source, signals)[1] for source in window.sources]
    return replace(window, noise=update_noise_level(window, misfits))


def _open_next(last: Window, inputs: WindowInput) -> Window:
    """A neighbouring window, with the last one's priors and its estimates of shared symbols."""
    if inputs.mixes_pilots:
        return _open_under_data(inputs)
    symbols, earlier = inputs.symbols, last.inputs.symbols
    shared = range(max(symbols.start, earlier.start), min(symbols.stop, earlier.stop))
    here, there = (slice(shared.start - s.start, shared.stop - s.start) for s in (symbols, earlier))

    def carried(blank: Array, known: Array) -> Array:
        values = blank.astype(known.dtype)
        values[here] = known[there]
        return values

    def carried_source(source: SourceEstimate) -> SourceEstimate:
        old, cfo = source.fit, source.cfo
        (_, _, rx, streams, size), terms = old.spectra.shape, old.errors.shape[1]
        # The correction counts its phase from the window's first symbol, which has moved.
        rotation = np.exp(1j * cfo.phase_step * (there.start - here.start) * cfo.offsets)
        spectra = np.array([carried(np.zeros_like(term), term) for term in old.spectra])
        spectra *= rotation[:, None, None]
        blank = ChannelFit.blank(source.prior, rx, streams, size).errors[:, :terms]
        errors = carried(np.pad(blank, [(0, 0), (0, terms - blank.shape[1])]), old.errors)
        fit = ChannelFit(spectra, spectra[0], errors, old.freedom)
        return replace(source.with_fit(fit), damping=None)

    sources = tuple(carried_source(recentred(source, inputs)) for source in last.sources)
    blanks = vars(SoftSymbols.blank(inputs))
    soft = SoftSymbols(**{k: carried(v, getattr(last.symbols, k)) for k, v in blanks.items()})
    samples, noise = clean_raw_samples(inputs)
    excess = carried(noise.excess, last.noise.excess)
    noise = replace(noise, variance=last.noise.variance, excess=excess)
    samples = Samples(carried(samples.values, last.samples.values))
    window = Window(inputs, samples, sources, soft, noise, fits_paths=last.fits_paths)
    return _first_step(with_new_colour(window) if last.noise.colour else window)


# ---- One round after detection


def _refine(window: Window, decisions: Decisions) -> Window:
    """Admit the decisions, then update. With a code, only some rounds review the priors.

    Between reviews, a channel that has converged rests until the decoders change the symbols.
    In coloured noise it does not, since the covariance goes on improving.
    """
    tuning, symbols, rounds = window.tuning, _admit(window, decisions), window.rounds + 1
    review = not (window.inputs.coded and window.rounds % tuning.rounds_per_review)
    if not (review or window.noise.colour) and window.change < tuning.resting_update:
        before, now = window.symbols.variance.sum(), symbols.variance.sum()
        if abs(now - before) < tuning.waking_change * before:
            return replace(window, rounds=rounds)
    return _update(replace(window, symbols=symbols, rounds=rounds), review=review)


def _update(window: Window, *, review: bool, learns_colour: bool = True) -> Window:
    """Re-estimate the disturbances, the channels and the noise level from the current symbols.

    A `review` also relearns the priors, and tests anew for tones, impulses and coloured noise.
    """
    signals = window.signals()
    window = remove_outliers(window, signals, review)
    if learns_colour:
        window = review_colour(window, signals, review)
    sources, update_power, misfits = _fit_channels(window, signals, review)
    noise = update_noise_level(window, misfits)
    return replace(window, sources=sources, noise=noise, update_power=update_power)


def _first_step(window: Window, *, review: bool = True) -> Window:
    """Fit the channels to new symbols. The residual is not noise yet, so the noise stays."""
    sources, update_power, _ = _fit_channels(window, window.signals(), review, first=True)
    return replace(window, sources=sources, update_power=update_power)


def _fit_channels(
    window: Window, signals: list[ComplexArray], review: bool, first: bool = False
) -> tuple[tuple[SourceEstimate, ...], float, list[Misfit]]:
    """One step for each source in turn, with the others cancelled.

    It also gives the largest update's power over the noise, and each source's misfit.
    `first` means that the channels have not been fitted to these symbols yet, so the residual
    cannot be used to refine the offsets or the delays.
    """
    from ofdmsim.methods.turbo.element_kernels import mean_power

    inputs, tuning, noise = window.inputs, window.tuning, window.detector_noise
    sources, signals, misfits, largest = list(window.sources), list(signals), [], 0.0
    for index, source in enumerate(window.sources):
        scores, misfit = score(window, source, signals)
        if not first and needs_offset_step(window, source):
            source = source.with_cfo_change(offset_step(inputs, source, signals[index], scores))
            window, signals[index] = _with_source(window, index, source), window.signal(source)
            scores, misfit = score(window, source, signals)
        if not first and window.fits_paths and window.selection.growing:
            source = with_exact_delays(source, scores, tuning)
        fitted, steps = smooth(window, source, scores)
        if review and inputs.learns and not inputs.holds_prior:
            fitted = fitted.with_prior(
                partial(learn, fitted.prior, steps, inputs.waveform.cyclic_prefix, tuning)
            )
        elif review and window.noise.colour:
            fitted = fitted.with_prior(fitted.prior)  # its bases were chosen for the earlier noise
        change, own = fitted.fit.spectra[0] - source.fit.spectra[0], source.config.own
        updates = mean_power(change.reshape(len(change), -1, len(own))) @ own / noise
        largest = max(largest, float(updates.max()) * change.shape[2] / np.count_nonzero(own))
        sources[index] = fitted
        misfits.append(misfit)
        if index + 1 < len(signals):
            window, signals[index] = _with_source(window, index, fitted), window.signal(fitted)
    return tuple(sources), largest, misfits


def _with_source(window: Window, index: int, source: SourceEstimate) -> Window:
    return replace(window, sources=(*window.sources[:index], source, *window.sources[index + 1 :]))


# ---- Avoiding error propagation


def _admit(window: Window, decisions: Decisions) -> SoftSymbols:
    """The new soft symbols: the decisions of those admitted so far, and of any that join now."""
    old, grid = window.symbols, window.inputs.grid
    chosen, admitted = old.admitted[grid.data_symbols], old.admitted.copy()
    if window.selection.growing:
        # Pilots under the data count only once those are admitted.
        chosen |= window.inputs.mixes_pilots or _reliable(window, decisions, waiting=~chosen)
    symbols, rows = grid.data_symbols[chosen], slice(None) if chosen.all() else chosen
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    decisions = _of_elements(decisions, *window.inputs.design)
    for name, values in moments.items():
        values[symbols] = getattr(decisions, name)[rows, ..., grid.span]
    admitted[symbols] = True
    return SoftSymbols(**moments, admitted=admitted)


def _of_elements(
    decisions: Decisions, superimposed: Array | None, amplitudes: Array | None
) -> Decisions:
    """From the moments of plain QAM symbols to those of what was sent."""
    if amplitudes is not None:
        shape = np.asarray(decisions.covariance).shape  # a user's antennas are 1 off its own
        by_stream = amplitudes.reshape(shape[0], -1, *shape[2:]).prod(axis=1)
        decisions = replace(
            decisions,
            mean=decisions.mean * amplitudes,
            variance=decisions.variance * amplitudes**2,
            covariance=decisions.covariance * by_stream[:, None] * by_stream[:, :, None],
        )
    if superimposed is not None:
        decisions = replace(decisions, mean=decisions.mean + superimposed)
    return decisions


def _reliable(window: Window, decisions: Decisions, waiting: BoolArray) -> BoolArray:
    """The data symbols that have a small predicted channel error, or nearly certain decisions.

    A symbol admitted with a poor channel would reinforce its own wrong decisions. So those with the
    least error come first, once the channel has nearly converged on the symbols before them.
    """
    data_symbols, tuning = window.inputs.grid.data_symbols, window.tuning
    errors = window.errors[data_symbols]
    ready = (
        window.update_power < tuning.ready_to_grow or (window.rounds + 1) % tuning.most_wait == 1
    )
    next_in_line = tuning.next_in_line * errors[waiting].min() * ready
    limit = max(next_in_line, tuning.harmless_error * window.noise.variance)
    prior_variance = window.symbols.variance[data_symbols].sum(axis=(1, 2))
    posterior_variance = np.asarray(decisions.variance).sum(axis=(1, 2))
    return np.asarray((errors <= limit) | (posterior_variance < tuning.decided * prior_variance))


def _settle(
    window: Window, detector: Detector | None, iterations: int
) -> tuple[Window, Decisions | None]:
    """Take the rounds, and restart the first window if its pilots gave it a poor start.

    Without a code, the data's likelihood chooses among the pilots' explanations.
    Where pilots are few, only the data tell a delay from its aliases. By then part of the band may
    have locked on wrong decisions. So the window starts again from the prior that it has learnt,
    and the attempt with the lowest AIC is kept.
    """
    if not (detector and iterations and len(window.detected)):
        return window, None

    def attempt(start: Window) -> tuple[Window, Decisions]:
        rounds = take_rounds([start], detector, None, _refine, iterations)
        return rounds.segments[0], rounds.decisions[0]

    (best, decisions), tuning = attempt(window), window.tuning
    has_aliases = not window.inputs.coded and window.sources[0].cfo.phase_step
    for explanation in window.alternatives if has_aliases else ():
        opened = _open_first(window.inputs.explained_by(explanation))
        other, new_decisions = attempt(opened)
        if _surprise(other, new_decisions) < _surprise(best, decisions) - tuning.open_nats:
            window, best, decisions = opened, other, new_decisions
    poor_start = window.errors.min() > tuning.poor_start * window.noise.variance
    could_gain = (  # whether a better channel could change any decision
        best.symbols.variance.sum() > tuning.undecided
        and best.detector_noise.mean() > (1 + tuning.noticeable) * best.noise.variance
    )
    fits_paths = bool(tuning.exact_delays and not window.inputs.coded and could_gain)
    is_first = not window.symbols.admitted.any()  # later ones inherit decisions
    if window.inputs.learns and is_first and (poor_start or fits_paths):
        for _ in range(tuning.restarts):
            again, new_decisions = attempt(_restart(window, best, fits_paths))
            gain = _aic(best) - _aic(again)
            if gain > 0:
                best, decisions = again, new_decisions
            if gain < tuning.worthwhile:
                break
    return best, decisions


def _restart(opened: Window, window: Window, fits_paths: bool) -> Window:
    """The `window` with its learnt priors, but with no decisions.

    Wrong decisions leave a coloured residual. So the noise's covariance and excess are taken from
    `opened`, the same window before its first round.
    """
    sources, tuning = window.sources, window.tuning
    if window.inputs.mixes_pilots:  # it has no clear pilots to start from, but it has a channel
        noise = replace(window.noise, excess=opened.noise.excess)
        return replace(window, symbols=opened.symbols, noise=noise, rounds=0)
    if fits_paths:
        signals = window.signals()
        sources = tuple(with_exact_delays(s, score(window, s, signals)[0], tuning) for s in sources)
    noise = replace(window.noise, excess=opened.noise.excess, colour=opened.noise.colour)
    symbols = SoftSymbols.blank(window.inputs)
    again = Window(window.inputs, window.samples, sources, symbols, noise, fits_paths=fits_paths)
    return _first_step(replace(again, alternatives=opened.alternatives))


def _surprise(window: Window, decisions: Decisions) -> float:
    """Minus the log-likelihood of the samples, with the data marginalised.

    That is the mean misfit under the symbols' posterior, less its entropy. The channel is the
    extrinsic one, so a more flexible model gains nothing by fitting the noise.
    """
    signals, noise, total = window.signals(), window.noise, 0.0
    for source in window.sources:
        misfit = score(window, source, signals)[1]
        each = misfit.power / misfit.expected + np.log(misfit.expected / noise.variance)
        total += window.rx * float(np.vdot(each + noise.log_power, misfit.known + misfit.data))
    llrs = llrs_of(decisions, window.inputs.waveform.constellation)[
        window.inputs.grid.for_detector[1]
    ]
    return total - float(scipy.special.entr(scipy.special.expit([llrs, -llrs])).sum())


def _aic(window: Window) -> float:
    """Akaike's information criterion, per resource element."""
    waveform, noise = window.inputs.waveform, window.noise
    elements = len(noise.excess) * waveform.users * waveform.user_subcarriers
    misfit = noise.log_power + np.log1p(noise.excess / noise.variance).mean()
    return float(misfit + 2 * window.freedom / elements)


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
