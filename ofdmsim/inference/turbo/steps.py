"""One round of `turbo` after detection, as pure steps from a window to a better one."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power
from ofdmsim.detectors.interface import Decisions
from ofdmsim.inference.offset_search import pool
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.admission import admit
from ofdmsim.inference.turbo.disturbances import remove_outliers, review_colour
from ofdmsim.inference.turbo.exact_delays import with_exact_delays
from ofdmsim.inference.turbo.noise.level import Misfit, next_excess, next_variance
from ofdmsim.inference.turbo.scoring import score
from ofdmsim.inference.turbo.smoother.basis import Directions, choose_bases
from ofdmsim.inference.turbo.smoother.damping import damp
from ofdmsim.inference.turbo.smoother.learning import learn
from ofdmsim.inference.turbo.smoother.likelihood import ChannelScores
from ofdmsim.inference.turbo.smoother.step import blend, step_tile
from ofdmsim.inference.turbo.source import SourceEstimate
from ofdmsim.inference.turbo.window import Noise, Window, WindowInput


def refine(window: Window, decisions: Decisions) -> Window:
    """Admit the decisions, then update. With a code, only some rounds review the priors."""
    review = not (window.inputs.coded and window.rounds % constants.ROUNDS_PER_REVIEW)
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
    if np.vdot(fit.spectra, fit.spectra).real > constants.RUNAWAY * elements:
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
