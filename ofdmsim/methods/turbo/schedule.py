"""The schedule of one window: its opening on the pilots, and its rounds with the data.

    open it:   clean the samples, search, and fit the channel to the pilots      `open_first`
    repeat:    detect and decode                                                 `take_rounds`
               admit more data symbols                                           `_admit`
               outliers, colour, gradient, smoothing, learning, noise level      `update`

`take_rounds`, in `receiver/rounds.py`, reaches the last two through `refine`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ofdmsim.methods.turbo.gradient import Misfit, score
from ofdmsim.methods.turbo.learning import (
    learn,
    needs_offset_step,
    offset_step,
    recentred,
    update_noise_level,
    with_exact_delays,
)
from ofdmsim.methods.turbo.noise import (
    clean_raw_samples,
    remove_outliers,
    review_colour,
    with_new_colour,
)
from ofdmsim.methods.turbo.search import isolate, search, separate_users, with_faint_data
from ofdmsim.methods.turbo.smoothing import smooth
from ofdmsim.methods.turbo.window import (
    CONVENTIONAL,
    ChannelFit,
    Samples,
    SoftSymbols,
    SourceEstimate,
    Window,
    WindowInput,
)
from ofdmsim.numerics.arrays import Array, BoolArray, ComplexArray
from ofdmsim.receiver.pilots import interference_on_pilots
from ofdmsim.receiver.records import Decisions
from ofdmsim.receiver.rounds import MOVING

# ---- Opening a window


def open_first(inputs: WindowInput) -> Window:
    """Search and fit as if in white noise, and again if it is coloured or has other sources.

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
    window = fit_pilots(search(inputs, samples, noise, apart, together))
    # Users side by side leak into each other too, but a fit among aliases cannot cancel that.
    leak = len(inputs.sources) > 1 and not inputs.has_aliases
    if not (window.noise.colour or overlap or leak):
        return window
    isolated = [isolate(window, source) for source in window.sources]
    samples, noise = window.samples, window.noise
    del window  # its channels are large
    return fit_pilots(search(inputs, samples, noise, isolated))


def _open_under_data(inputs: WindowInput) -> Window:
    """Open the window as if the data under its pilots were white noise, then take them for data."""
    alone, tuning = inputs.observation.pilots_alone(), inputs.tuning
    under, configs = interference_on_pilots(alone.model), []
    if inputs.waveform.embedded_pilot:
        alone, under = replace(alone, received=with_faint_data(inputs)), 0.0
    for config in inputs.sources:
        model = replace(alone.model, noise_variance=config.model.noise_variance + under)
        configs.append(replace(config, model=model))
    window = open_first(replace(inputs.white(), observation=alone, sources=configs))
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


def fit_pilots(window: Window) -> Window:
    """Iterate until the noise level and the channel converge, then test for coloured noise."""
    window, tuning = first_step(window), window.tuning
    for step in range(tuning.most_pilot_steps):
        before, coloured = window.noise.log_power, bool(window.noise.colour)
        # With a code, the next review is soon enough if this step confirms the search.
        review = bool(step or coloured or not window.inputs.coded)
        window = update(window, review=review, learns_colour=coloured)
        # A covariance may at first include the signal, in just one direction. So its fall is summed
        # over the antennas, and not averaged.
        fall = (before - window.noise.log_power) * (window.rx if coloured else 1)
        settled = fall < tuning.still_falling and window.update_power < tuning.pilots_settled
        if settled and (step or not coloured):
            break
    if coloured and window.update_power < tuning.resting_update:
        return window  # the last step has tested much the same residual
    return review_noise(window)


def review_noise(window: Window) -> Window:
    signals = window.signals()
    window = review_colour(remove_outliers(window, signals, review=True), signals, review=True)
    misfits = [score(window, source, signals)[1] for source in window.sources]
    return replace(window, noise=update_noise_level(window, misfits))


def open_next(last: Window, inputs: WindowInput) -> Window:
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
    return first_step(with_new_colour(window) if last.noise.colour else window)


# ---- One round after detection


def refine(window: Window, decisions: Decisions) -> Window:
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
    return update(replace(window, symbols=symbols, rounds=rounds), review=review)


def update(window: Window, *, review: bool, learns_colour: bool = True) -> Window:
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


def first_step(window: Window, *, review: bool = True) -> Window:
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


# ---- Gradual admission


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


# ---- Decoded data as pilots


def refit_on_decoded(window: Window, sent: ComplexArray) -> Window:
    """Once all CRCs pass, fit the channel to the sent frame (symbol, tx, subcarrier) as pilots."""
    tuning, symbols = window.tuning, as_sent(window, sent)
    # If the blocks passed on a poor channel, the noise variance still includes that channel's
    # error. It then needs at least one update.
    passed_early = window.errors.max() > window.noise.variance
    # Under mixed pilots the noise began with the data in it, so a first update looks small.
    enough = tuning.resting_update if window.inputs.mixes_pilots else tuning.pilots_settled
    for step in range(tuning.most_pilot_steps):
        before = as_pilots(window, symbols)
        if step:
            window = update(before, review=True)
        else:
            window = first_step(before, review=window.change > MOVING)
        steady = window.noise.variance > before.noise.variance / tuning.refit_falling
        if steady and window.update_power < enough and (step or not passed_early):
            break
    return window


def as_sent(window: Window, sent: ComplexArray) -> SoftSymbols:
    old, inputs = window.symbols, window.inputs
    return SoftSymbols(
        mean=sent[inputs.symbols, :, inputs.grid.span].astype(np.complex64, order="C"),
        variance=np.zeros_like(old.variance),
        covariance=np.zeros_like(old.covariance),
        admitted=np.ones_like(old.admitted),
    )


def as_pilots(window: Window, symbols: SoftSymbols) -> Window:
    """Known symbols need no extrinsic channel, and the channel's error is no noise to them."""
    sources = tuple(
        s.with_fit(replace(s.fit, extrinsic=s.fit.spectra[0], errors=0 * s.fit.errors))
        for s in window.sources
    )
    noise = replace(window.noise, excess=np.zeros(len(symbols.admitted)))
    return replace(window, symbols=symbols, sources=sources, noise=noise)
