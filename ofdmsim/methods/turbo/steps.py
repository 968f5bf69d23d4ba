"""TODO"""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.methods.turbo import tuning
from ofdmsim.methods.turbo.noise import (
    Colour,
    Misfit,
    Residuals,
    find_impulses,
    find_tones,
    is_coloured,
    learn_colour,
    next_excess,
    next_variance,
)
from ofdmsim.methods.turbo.prior import Directions, choose_bases, delay_grid, doppler_basis
from ofdmsim.methods.turbo.smoother import (
    ChannelScores,
    across_antennas,
    blend,
    damp,
    find_paths,
    learn,
    step_tile,
)
from ofdmsim.methods.turbo.window import (
    Noise,
    SoftSymbols,
    SourceEstimate,
    Window,
    WindowInput,
    predicted_noise,
    score,
)
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, RealArray, hermitian, power
from ofdmsim.receiver.noise import whitened_span
from ofdmsim.receiver.offset_search import pool
from ofdmsim.receiver.records import Decisions, Detector
from ofdmsim.receiver.rounds import take_rounds

# ---- Which symbols' data are admitted to channel estimation, outwards from the pilots.


def admit(window: Window, decisions: Decisions) -> SoftSymbols:
    """The new soft symbols: the decisions of those admitted so far, and of any that join now."""
    old, data_symbols = window.symbols, window.inputs.data_symbols
    chosen = old.admitted[data_symbols]
    if not chosen.all():
        chosen |= _reliable(window, decisions, waiting=~chosen)
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    for name, values in moments.items():
        values[data_symbols[chosen]] = getattr(decisions, name)[chosen]
    admitted = old.admitted
    admitted[data_symbols] = chosen
    return SoftSymbols(**moments, ages=old.ages + admitted)


def _reliable(window: Window, decisions: Decisions, waiting: BoolArray) -> BoolArray:
    """The data symbols that have a small predicted channel error, or nearly certain decisions.

    A symbol admitted with a poor channel would reinforce its own wrong decisions. So those with the
    least error come first, once the channel has nearly converged on the symbols before them.
    """
    data_symbols = window.inputs.data_symbols
    errors = window.errors[data_symbols]
    ready = window.update_power < tuning.READY_TO_GROW or window.rounds % tuning.MOST_WAIT == 1
    next_in_line = tuning.NEXT_IN_LINE * errors[waiting].min() * ready
    limit = max(next_in_line, tuning.HARMLESS_ERROR * window.noise.variance)
    prior_variance = window.symbols.variance[data_symbols].sum(axis=(1, 2))
    posterior_variance = np.asarray(decisions.variance).sum(axis=(1, 2))
    return np.asarray((errors <= limit) | (posterior_variance < tuning.DECIDED * prior_variance))


# ---- The steps that find, in a window's residual, whatever is not white noise.


def remove_outliers(window: Window, signal: ComplexArray, review: bool) -> Window:
    """Subtract tones and impulses. While none are known, only a review searches for them."""
    noise = window.noise
    if not (review or noise.tones or noise.impulses):
        return window
    samples, noise = without_outliers(window.inputs, noise, signal, window.errors)
    return replace(window, samples=samples, noise=noise)


def without_outliers(
    inputs: WindowInput, noise: Noise, signal: ComplexArray | float, errors: RealArray
) -> tuple[ComplexArray, Noise]:
    """The received samples less tones and impulses, and the noise that records them.

    `errors` (symbol,) is the power of the channel's error in the rebuilt `signal`.
    """
    residual, pilots = inputs.received - signal, inputs.pilots
    errors = (errors / inputs.waveform.user_tx).astype(np.float32)
    peaks = np.zeros(len(pilots))
    waveforms = scipy.fft.ifft(pilots[inputs.has_pilots], norm="ortho")
    peaks[inputs.has_pilots] = power(waveforms).sum(axis=1).max(axis=-1)
    others = residual - noise.tones.samples if noise.tones else residual
    impulses, share = find_impulses(others, errors * peaks)
    tones = find_tones(residual - impulses, errors[:, None] * power(pilots).sum(axis=1))
    samples = inputs.received - impulses - (tones.samples if tones else 0)
    return samples.astype(np.complex64, copy=False), replace(noise, tones=tones, impulses=share)


def review_colour(window: Window, residual: ComplexArray, review: bool) -> Window:
    """Renew the noise's covariance. Only a review tests whether it is needed at all."""
    noise = window.noise
    # A channel that has not converged leaves a residual that looks like interference.
    converging = window.symbols.admitted.any() and window.update_power > tuning.COLOUR_MOVE
    if not noise.colour and (converging or not review):
        return window
    residuals = _residuals(window, residual)
    # The share of each residual that the channel's error or its fit explains. Noise that is already
    # known to be coloured gets no such allowance.
    fitted = min(1, window.freedom / (np.count_nonzero(residuals.weights) + 1))
    explained = np.maximum(1 - np.sqrt(residuals.weights), fitted) * (noise.colour is None)
    if review and not is_coloured(residuals, explained):
        return replace(window, noise=replace(noise, colour=None))
    return _with_colour(window, learn_colour(residuals, noise.colour, choose=review))


def with_new_colour(window: Window) -> Window:
    """Estimate the noise's covariance without a test, as when the previous window had one."""
    residuals = _residuals(window, window.samples - window.signal())
    return _with_colour(window, learn_colour(residuals, None, choose=True))


def _residuals(window: Window, residual: ComplexArray) -> Residuals:
    """Normalised by their predicted variance, with less weight where channel error dominates."""
    inputs, tuning = window.inputs, window.sources[0].tuning
    shares = np.float32(window.noise.variance) / predicted_noise(window, window.sources[0])
    weights = np.where(inputs.known | inputs.data & window.symbols.admitted[:, None], shares**2, 0)
    weighted = tuning.demodulate(residual) * (np.sqrt(shares) * (weights > 0))[:, None]
    return Residuals(
        tuning.convert_to(tuning.common, weighted),
        window.gains(tuning.common) * np.sqrt(shares)[:, None, None],
        window.symbols.covariance,
        weights,
        whitened_span(inputs.waveform),
    )


def _with_colour(window: Window, colour: Colour) -> Window:
    """Adopt a covariance. A first one replaces the excess, which had stood in for it."""
    noise = window.noise
    variance = max(min(colour.variance, noise.variance), tuning.LEAST_NOISE)
    excess = noise.excess * bool(noise.colour)
    return replace(window, noise=replace(noise, colour=colour, variance=variance, excess=excess))


# ---- From a delay spectrum on a grid to the few paths that explain it, at their exact delays.
#
# A path between two atoms costs two or three modes where one would do. Without a code, the error of
# those spare modes decides whether a symbol's first decisions are right.


_WEAK = 0.03  # of a link's power: a Doppler basis vector is used if it could detect such a path
_FAINT = 0.1  # the least SNR, over all measurements, of a grid delay from which a path is sought


def with_exact_delays(source: SourceEstimate, scores: ChannelScores) -> SourceEstimate:
    """Fit discrete paths, and move the nearest grid delays onto them. The others get no power."""
    grid = delay_grid(source.config.model.waveform)
    prior, shape = source.prior, source.config.tiles[0].shape
    responses, strengths = _responses(source, scores)
    rates = -2j * np.pi * (shape.places - shape.places.mean()) / shape.size
    ridge = 1 / (strengths.max() * prior.delay_powers.sum())
    likely = grid[prior.delay_powers * strengths.sum() * len(rates) > _FAINT]
    if not (paths := find_paths(responses, rates, ridge, likely)):
        return source
    _, atoms = scipy.optimize.linear_sum_assignment((paths.delays[:, None] - grid) ** 2)
    delays, powers = grid.copy(), np.zeros(len(grid))
    delays[atoms], powers[atoms] = paths.delays, power(paths.gains).sum(axis=1) / strengths.sum()
    return source.with_prior(replace(prior, delays=delays, delay_powers=powers, exact_delays=True))


def _responses(source: SourceEstimate, scores: ChannelScores) -> tuple[ComplexArray, RealArray]:
    """Independent frequency responses (subcarrier, copy) in unit noise, and their power gains.

    The copies are the antennas, streams, tiles of one shape, and leading Doppler basis vectors. The
    fit alone would only confirm its prior, so a step along the gradient is added.
    """
    prior = source.prior
    fitted = across_antennas(scores.precision, source.fit.spectra[:, :, :, 0])
    gradients = scores.element_gradients()
    information = power(scores.symbols).mean(axis=1) * scores.weights
    information = information[:, source.config.own].mean(axis=1)
    roots = np.sqrt(information + 1e-30)[:, None]
    noisy = roots[..., None, None] * fitted + gradients / roots[..., None, None]
    doppler = doppler_basis(prior, 1, 0).shapes[..., 0].T
    axes, gains, _ = np.linalg.svd(roots * doppler, full_matrices=False)
    shape = source.config.tiles[0].shape
    shown = gains**2 * _WEAK * prior.delay_powers.sum() * len(shape.places)
    kept = max(1, int(np.sum(shown > 1)))
    alike = np.hstack([noisy[..., t.places] for t in source.config.tiles if t.shape is shape])
    responses = hermitian(axes[:, :kept]) @ alike.reshape(len(alike), -1)
    responses = responses.reshape(-1, len(shape.places))
    return responses.T, gains[:kept].repeat(len(responses) // kept) ** 2


# ---- One round of `turbo` after detection, as pure steps from a window to a better one.


def refine(window: Window, decisions: Decisions) -> Window:
    """Admit the decisions, then update. With a code, only some rounds review the priors."""
    review = not (window.inputs.coded and window.rounds % tuning.ROUNDS_PER_REVIEW)
    window = replace(window, rounds=window.rounds + 1)
    return update(replace(window, symbols=admit(window, decisions)), review=review)


def update(window: Window, *, review: bool, learns_colour: bool = True) -> Window:
    """Re-estimate the disturbances, the channels and the noise level from the current symbols.

    A `review` also relearns the priors, and tests anew for tones, impulses and coloured noise.
    """
    signals = window.source_signals()
    signal = sum(signals[1:], signals[0])
    window = remove_outliers(window, signal, review)
    if learns_colour:
        window = review_colour(window, window.samples - signal, review)
    fitted, misfits = fit_channels(window, signals, review)
    return replace(fitted, noise=update_noise_level(window, misfits))


def fit_channels(
    window: Window, signals: list[ComplexArray], review: bool, first: bool = False
) -> tuple[Window, list[Misfit]]:
    """One step for each source in turn, with the others cancelled. Also gives each one's misfit.

    `first` means that the channels have not been fitted to these symbols yet, so the residual
    cannot be used to refine the offsets or the delays.
    """
    before, signals, misfits, updates = window, list(signals), [], []
    for index, source in enumerate(before.sources):
        others = window.samples - sum(signals[:index] + signals[index + 1 :])
        scores, misfit = score(window, source, others - signals[index])
        if not first and _needs_offset_step(window, source):
            source = source.retuned(_offset_step(window.inputs, source, signals[index], scores))
            window = _with_source(window, index, source)
            scores, misfit = score(window, source, others - source.signal(window.symbols.mean))
        if not first and window.fits_paths and window.growing:
            source = with_exact_delays(source, scores)
        fitted = smooth(window, source, scores, review)
        change = fitted.fit.spectra[:, :, :, 0] - source.fit.spectra[:, :, :, 0]
        updates.append(power(change).sum(axis=(1, 2)) @ source.config.own / source.config.own.sum())
        window = _with_source(window, index, fitted)
        misfits.append(misfit)
        if index + 1 < len(signals):
            signals[index] = fitted.signal(window.symbols.mean)
    largest = np.max(updates / before.detector_noise) / window.samples.shape[1]
    return replace(window, update_power=float(largest)), misfits


def smooth(
    window: Window, source: SourceEstimate, scores: ChannelScores, review: bool
) -> SourceEstimate:
    """One step of Fisher scoring, and with `review` one of learning."""
    config, prior, rx = source.config, source.prior, window.samples.shape[1]
    directions = Directions.of(prior.antennas, scores.precision, rx)
    noise, coded = window.noise.variance, window.inputs.coded
    bases = source.bases or choose_bases(
        prior, config.tiles, config.streams, noise, directions.gains, coded
    )
    old = source.fit.spectra
    steps = [step_tile(tile, bases[tile.shape], directions, old, scores) for tile in config.tiles]
    fit = blend(steps, directions, scores, window.inputs.data)
    waveform = config.model.waveform
    elements = window.samples[:, :, 0].size * len(waveform.band) * waveform.users
    if np.vdot(fit.spectra, fit.spectra).real > tuning.RUNAWAY * elements:
        return source  # sources on the same elements can grow without end while they cancel
    damping = None
    if window.symbols.variance[window.symbols.admitted].any():  # else the step is exact
        fit, damping = damp(source.fit, fit, source.damping)
    source = replace(source, fit=fit, bases=bases, damping=damping)
    if review and window.inputs.learns:
        return source.with_prior(learn(prior, steps, directions))
    return replace(source, bases=None) if review and window.noise.colour else source


def update_noise_level(before: Window, misfits: list[Misfit]) -> Noise:
    """The level, from the misfits `before` a step. In white noise, a known one stays."""
    noise, rx = before.noise, before.samples.shape[1]
    variance = noise.variance
    if before.inputs.learns or noise.colour:
        freedoms = [source.fit.freedom for source in before.sources]
        variance = next_variance(variance, misfits, freedoms, noise.excess)
    each = [
        next_excess(m, noise.excess, before.detector_noise, before.symbols.ages, rx)
        for m in misfits
    ]
    return replace(noise, variance=variance, excess=np.mean(each, axis=0))


def first_step(window: Window, *, review: bool = True) -> Window:
    """Fit the channels to new symbols. The residual is not noise yet, so the noise stays."""
    return fit_channels(window, window.source_signals(), review, first=True)[0]


def _with_source(window: Window, index: int, source: SourceEstimate) -> Window:
    return replace(window, sources=(*window.sources[:index], source, *window.sources[index + 1 :]))


def _needs_offset_step(window: Window, source: SourceEstimate) -> bool:
    """Where the phase restarts with each symbol, the Doppler spectrum cannot absorb an offset."""
    has_offset = window.inputs.learns or source.config.model.oscillator.sharing != "none"
    return has_offset and not source.tuning.phase_step


def _offset_step(
    inputs: WindowInput, source: SourceEstimate, signal: ComplexArray, scores: ChannelScores
) -> RealArray:
    """A Gauss-Newton step (rx,) towards the MAP offset, from the ICI alone.

    At a low SNR the ICI says little about the offset, so its prior matters. That is Gaussian, with
    the variance of a uniform offset within the limit, plus that of any known drift.
    """
    size = signal.shape[-1]
    ramp = 2j * np.pi * (np.arange(size) / size - 0.5)
    derivative = source.tuning.demodulate(signal * ramp.astype(np.complex64))
    gradient = (derivative.conj() * scores.weighted_residual).real.sum(axis=(0, 2))
    information = (power(derivative) * scores.weights[:, None]).sum(axis=(0, 2))
    if scores.precision is not None:
        information *= scores.precision.diagonal().real
    shared = source.config.shared_oscillator
    gradient, information = pool(np.array([gradient, information], float), shared)
    drift = 0.0 if inputs.learns else source.config.model.oscillator.drift_variance
    variance = inputs.cfo_limit**2 / 3 + drift * inputs.symbols.stop + 1e-30
    precision = 0.5 / variance  # the two sums above are half the log-likelihood's derivatives
    step = (gradient - precision * source.tuning.offsets) / (information + precision + 100)
    return np.asarray(np.clip(step, -0.1, 0.1))


# ---- A window's rounds without a decoder, with restarts where it may have locked falsely.


def settle(
    window: Window, detector: Detector | None, iterations: int
) -> tuple[Window, Decisions | None]:
    """Take the rounds, and restart the first window if its pilots gave it a poor start.

    Where pilots are few, only the data tell a delay from its aliases. By then part of the band may
    have locked on wrong decisions. So the window starts again from the prior that it has learnt,
    and the attempt with the lowest AIC is kept.
    """
    if not (detector and iterations and len(window.detected)):
        return window, None

    def attempt(start: Window) -> tuple[Window, Decisions]:
        rounds = take_rounds([start], detector, None, refine, iterations)
        return rounds.segments[0], rounds.decisions[0]

    best, decisions = attempt(window)
    poor_start = window.errors.min() > tuning.POOR_START * window.noise.variance
    fits_paths = tuning.EXACT_DELAYS and not window.inputs.coded and _could_gain(best)
    is_first = not window.symbols.admitted.any()  # later ones inherit decisions
    if window.inputs.learns and is_first and (poor_start or fits_paths):
        for _ in range(tuning.RESTARTS):
            again, new_decisions = attempt(restart(window, best, fits_paths))
            gain = _aic(best) - _aic(again)
            if gain > 0:
                best, decisions = again, new_decisions
            if gain < tuning.WORTHWHILE:
                break
    return best, decisions


def restart(opened: Window, window: Window, fits_paths: bool) -> Window:
    """The `window` with its learnt priors, but with no decisions.

    Wrong decisions leave a coloured residual. So the noise's covariance and excess are taken from
    `opened`, the same window before its first round.
    """
    sources = window.sources
    if fits_paths:
        residual = window.samples - window.signal()
        sources = tuple(with_exact_delays(s, score(window, s, residual)[0]) for s in sources)
    noise = replace(window.noise, excess=opened.noise.excess, colour=opened.noise.colour)
    symbols = SoftSymbols.blank(window.inputs)
    return first_step(
        Window(window.inputs, window.samples, sources, symbols, noise, fits_paths=fits_paths)
    )


def _could_gain(window: Window) -> bool:
    """Whether a better channel could change any decision."""
    undecided = window.symbols.variance.sum() > tuning.UNDECIDED
    return bool(
        undecided and window.detector_noise.mean() > (1 + tuning.NOTICEABLE) * window.noise.variance
    )


def _aic(window: Window) -> float:
    """Akaike's information criterion, per resource element."""
    waveform, noise = window.inputs.waveform, window.noise
    elements = len(noise.excess) * waveform.users * waveform.user_subcarriers
    misfit = noise.log_power + np.log1p(noise.excess / noise.variance).mean()
    return float(misfit + 2 * window.freedom / elements)
