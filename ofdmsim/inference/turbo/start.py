"""A first guess at a source's offsets and statistics, from the known cells alone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.channel.model import Model
from ofdmsim.inference.offset_search import candidate_grid
from ofdmsim.inference.pilots import ici_power
from ofdmsim.inference.turbo.coarse_search import Glimpse, search_coarsely
from ofdmsim.inference.turbo.fine_search import FineSearch
from ofdmsim.inference.turbo.hypotheses import TERM_POWERS, Family, doppler_family
from ofdmsim.inference.turbo.known import FINE_STEP, Known, log_prior
from ofdmsim.inference.turbo.learning import blur
from ofdmsim.inference.turbo.spectra import (
    Courses,
    Statistics,
    delay_grid,
    doppler_courses,
    time_courses,
    told_courses,
)
from ofdmsim.waveform.grid import Waveform

_FINEST_STEP = 0.002  # subcarriers
_BLUR = 0.2
_TOLD_PRIOR = 0.25  # an offset that is known to be there is less likely to be small
_LATE, _EARLY = 3, -8  # nepers for each prefix by which a delay is less likely


@dataclass(frozen=True)
class Start:
    offsets: RealArray  # (oscillator,)
    statistics: Statistics  # about those offsets
    noise: float


def guess_starts(group: list[Known], limit: float, waveform: Waveform) -> list[Start]:
    """For sources that have a common offset."""
    delays = delay_grid(waveform)
    courses = doppler_courses(group[0].window, waveform.subcarriers, waveform.symbol_samples)
    (offsets, glimpses), family = search_coarsely(group, delays, limit), doppler_family(courses)
    found = []
    for known, glimpse in zip(group, glimpses, strict=True):
        powers, noise = _first_profile(glimpse, delays, waveform.cyclic_prefix)
        statistics = Statistics(delays, powers, courses, np.zeros(0))
        search = FineSearch(known, statistics, family.factors, noise)
        noise = search.noise(offsets[::3])
        found.append((statistics, noise, search.scores(offsets, noise)))
    marginals = [
        scipy.special.logsumexp(scores + family.log_priors[:, None], axis=1) for *_, scores in found
    ]
    together, starts = np.sum(marginals, axis=0) + log_prior(offsets), []
    for (statistics, noise, scores), marginal in zip(found, marginals, strict=True):
        scores = scores + (together - marginal)[:, None]
        by_spectrum = scipy.special.softmax(
            scipy.special.logsumexp(scores, axis=-1).sum(axis=0) + family.log_priors
        )
        chances = scipy.special.softmax(scores, axis=-1) * by_spectrum[:, None]
        best, _ = _likeliest(chances.sum(axis=1), offsets)
        shifts = (offsets - best[:, None]) * group[0].phase_step / (2 * np.pi)
        spectrum = _mean_spectrum(family, chances, shifts, courses)
        starts.append(Start(best, replace(statistics, course_powers=spectrum), noise))
    return starts


def told_starts(
    group: list[Known], limit: float, model: Model, link_powers: RealArray
) -> list[Start]:
    """With the model's statistics. What is left of the offset's doubt widens the spectrum."""
    waveform, oscillator, window = model.waveform, model.oscillator, group[0].window
    noise = float(np.clip(model.noise_variance, 1e-7, 1e7))

    def behind(offsets: RealArray, doubt: float) -> list[Start]:
        courses = told_courses(model.fading, window, waveform, doubt, bool(group[0].phase_step))
        each = np.outer(link_powers, model.profile.powers)
        return [
            Start(offsets, Statistics(model.profile.delays, own, *courses), noise) for own in each
        ]

    if oscillator.sharing == "none":
        return behind(np.zeros(1), 0.0)
    offsets, step = search_coarsely(group, delay_grid(waveform), limit)[0], FINE_STEP
    others = model.signal_power * (1 - group[0].symbols.shape[1] / waveform.tx)
    while True:
        scores = _TOLD_PRIOR * log_prior(offsets)
        for known, start in zip(group, behind(offsets, step / 3), strict=True):
            told = start.statistics
            rough = noise + ici_power(model) + 0.1 * others + 0.001 * told.delay_powers.sum()
            factors = time_courses(told, min(len(TERM_POWERS), waveform.subcarriers), 1e-6).shapes
            search = FineSearch(known, told, factors[None], rough)
            scores = scores + search.scores(offsets, rough)[:, 0]
        best, variance = _likeliest(scipy.special.softmax(scores, axis=-1), offsets)
        if step == _FINEST_STEP or variance.max() > step**2:
            break
        places = np.rint((best[:, None] + candidate_grid(1.5 * step, _FINEST_STEP)) / _FINEST_STEP)
        offsets, step = np.unique(places) * _FINEST_STEP, _FINEST_STEP
    decay = (1 - oscillator.drift_memory) * window * best
    variance += oscillator.drift_variance * window + decay**2 + step**2 / 12
    return behind(best, float(np.sqrt(variance.mean())))


def _first_profile(glimpse: Glimpse, delays: RealArray, prefix: int) -> tuple[RealArray, float]:
    """A link's power on each delay, and the noise that this leaves."""
    most = glimpse.most_power
    link_power = float(np.clip(glimpse.delay_powers.sum(), 0.05 * most, most))
    # A comb cannot tell a delay from its aliases; the one early in the prefix is the likelier.
    plausible = np.exp(
        -np.where(delays > 0, _LATE, _EARLY) * delays / (prefix + 4 * np.ptp(delays[:2]))
    )
    powers = blur((glimpse.delay_powers + 0.003 * link_power / len(delays)) * plausible, _BLUR)
    noise = glimpse.pilot_energy * max(most - link_power, 0.03 * most)
    return powers * link_power / powers.sum(), noise


def _likeliest(chances: RealArray, offsets: RealArray) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of chances (oscillator, offset), and the variance there."""
    near = chances * (abs(offsets - offsets[chances.argmax(axis=-1), None]) < 2.5 * FINE_STEP)
    best = near @ offsets / near.sum(axis=-1)
    return best, (chances * np.minimum((offsets - best[:, None]) ** 2, 0.04)).sum(axis=-1)


def _mean_spectrum(
    family: Family, chances: RealArray, shifts: RealArray, courses: Courses
) -> RealArray:
    """Over the chances (oscillator, spectrum, offset), with each offset's spectra shifted."""
    count = len(courses.shifts)
    places = np.arange(count) + np.rint(shifts / np.ptp(courses.shifts[:2])).astype(int)[..., None]
    mixed = chances.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    spectrum = np.bincount(places.ravel() % count, mixed.ravel(), len(courses.atoms))
    blurred = blur(spectrum / spectrum.sum(), _BLUR) + 1e-5 / len(spectrum)
    return np.asarray(blurred / blurred.sum())
