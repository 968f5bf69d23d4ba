"""A window's rounds without a decoder, with restarts where it may have locked falsely."""

from dataclasses import replace

import numpy as np

from ofdmsim.detectors.interface import Decisions, Detector
from ofdmsim.inference.rounds import take_rounds
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.exact_delays import with_exact_delays
from ofdmsim.inference.turbo.scoring import score
from ofdmsim.inference.turbo.steps import first_step, refine
from ofdmsim.inference.turbo.window import SoftSymbols, Window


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
    poor_start = window.errors.min() > constants.POOR_START * window.noise.variance
    fits_paths = constants.EXACT_DELAYS and not window.inputs.coded and _could_gain(best)
    is_first = not window.symbols.admitted.any()  # later ones inherit decisions
    if window.inputs.learns and is_first and (poor_start or fits_paths):
        for _ in range(constants.RESTARTS):
            again, new_decisions = attempt(restart(window, best, fits_paths))
            gain = _aic(best) - _aic(again)
            if gain > 0:
                best, decisions = again, new_decisions
            if gain < constants.WORTHWHILE:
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
    undecided = window.symbols.variance.sum() > constants.UNDECIDED
    return bool(
        undecided
        and window.detector_noise.mean() > (1 + constants.NOTICEABLE) * window.noise.variance
    )


def _aic(window: Window) -> float:
    """Akaike's information criterion, per resource element."""
    waveform, noise = window.inputs.waveform, window.noise
    elements = len(noise.excess) * waveform.users * waveform.user_subcarriers
    misfit = noise.log_power + np.log1p(noise.excess / noise.variance).mean()
    return float(misfit + 2 * window.freedom / elements)
