"""Opening a window: the first from its pilots, and each further one from its neighbour."""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, RealArray
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.disturbances import (
    remove_outliers,
    review_colour,
    with_new_colour,
    without_outliers,
)
from ofdmsim.inference.turbo.scoring import score
from ofdmsim.inference.turbo.search.pilots import PilotSymbols
from ofdmsim.inference.turbo.search.start import blind_starts, known_starts
from ofdmsim.inference.turbo.smoother.step import ChannelFit
from ofdmsim.inference.turbo.source import SourceConfig, SourceEstimate, Tuning
from ofdmsim.inference.turbo.steps import first_step, update, update_noise_level
from ofdmsim.inference.turbo.window import Noise, SoftSymbols, Window, WindowInput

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
    for step in range(constants.MOST_PILOT_STEPS):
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
