"""A first guess at a source's offsets and statistics, from the known cells alone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.channel.model import Model
from ofdmsim.inference.offset_search import candidate_grid
from ofdmsim.inference.pilots import ici_power
from ofdmsim.inference.turbo.coarse_search import search_coarsely
from ofdmsim.inference.turbo.fine_search import FineSearch
from ofdmsim.inference.turbo.hypotheses import TERM_POWERS, Family, doppler_family
from ofdmsim.inference.turbo.known import FINE_STEP, Known
from ofdmsim.inference.turbo.learning import blur
from ofdmsim.inference.turbo.spectra import (
    Statistics,
    delay_grid,
    doppler_courses,
    time_courses,
    told_courses,
)
from ofdmsim.waveform.grid import Waveform

_FINEST_STEP = 0.002  # subcarriers
_BLUR = 0.2


@dataclass(frozen=True)
class Start:
    offsets: RealArray  # (oscillator,)
    statistics: Statistics  # about those offsets
    noise: float


def guess_start(known: Known, limit: float, waveform: Waveform) -> Start:
    delays = delay_grid(waveform)
    glimpse = search_coarsely(known, delays, limit)
    offsets, most = glimpse.offsets, glimpse.most_power
    link_power = float(np.clip(glimpse.delay_powers.sum(), 0.05 * most, most))
    # A comb cannot tell a delay from its aliases; the one early in the prefix is the likelier.
    reach = waveform.cyclic_prefix + 4 * np.ptp(delays[:2])
    plausible = np.exp(-np.where(delays > 0, 3, -8) * delays / reach)
    powers = blur((glimpse.delay_powers + 0.003 * link_power / len(delays)) * plausible, _BLUR)
    courses = doppler_courses(known.window, waveform.subcarriers, waveform.symbol_samples)
    statistics = Statistics(delays, powers * link_power / powers.sum(), courses, np.zeros(0))

    family, unexplained = doppler_family(courses), max(most - link_power, 0.03 * most)
    search = FineSearch(known, statistics, family.factors, glimpse.pilot_energy * unexplained)
    noise = search.noise(offsets[::3])
    scores = search.scores(offsets, noise)
    by_spectrum = scipy.special.logsumexp(scores, axis=-1).sum(axis=0) + family.log_priors
    chances = scipy.special.softmax(scores, axis=-1) * scipy.special.softmax(by_spectrum)[:, None]
    best, _ = _likeliest(chances.sum(axis=1), offsets)

    shifts = (offsets - best[:, None]) * known.phase_step / (2 * np.pi)
    spectrum = _mean_spectrum(family, chances, shifts / np.ptp(courses.shifts[:2]))
    spectrum = np.pad(spectrum, (0, len(courses.atoms) - len(spectrum)))
    spectrum = blur(spectrum / spectrum.sum(), _BLUR) + 1e-5 / len(spectrum)
    return Start(best, replace(statistics, course_powers=spectrum / spectrum.sum()), noise)


def told_start(known: Known, limit: float, model: Model, link_power: float) -> Start:
    """With the model's statistics. What is left of the offsets' doubt widens the spectrum."""
    waveform, oscillator = model.waveform, model.oscillator

    def behind(doubt: float) -> Statistics:
        courses = told_courses(model.fading, known.window, waveform, doubt, bool(known.phase_step))
        return Statistics(model.profile.delays, link_power * model.profile.powers, *courses)

    noise = float(np.clip(model.noise_variance, 1e-7, 1e7))
    if oscillator.sharing == "none":
        return Start(np.zeros(1), behind(0.0), noise)
    offsets, step = search_coarsely(known, delay_grid(waveform), limit).offsets, FINE_STEP
    others = model.signal_power * (1 - known.symbols.shape[1] / waveform.tx)
    rough = noise + ici_power(model) + 0.1 * others + 0.001 * link_power
    while True:
        statistics = behind(step / 3)
        factors = time_courses(statistics, min(len(TERM_POWERS), waveform.subcarriers), 1e-6)
        scores = FineSearch(known, statistics, factors.shapes[None], rough).scores(offsets, rough)
        best, variance = _likeliest(scipy.special.softmax(scores[:, 0], axis=-1), offsets)
        if step == _FINEST_STEP or variance.max() > step**2:
            break
        places = np.rint((best[:, None] + candidate_grid(1.5 * step, _FINEST_STEP)) / _FINEST_STEP)
        offsets, step = np.unique(places) * _FINEST_STEP, _FINEST_STEP
    decay = (1 - oscillator.drift_memory) * known.window * best
    variance += oscillator.drift_variance * known.window + decay**2 + step**2 / 12
    return Start(best, behind(float(np.sqrt(variance.mean()))), noise)


def _likeliest(chances: RealArray, offsets: RealArray) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of chances (oscillator, offset), and the variance there."""
    near = chances * (abs(offsets - offsets[chances.argmax(axis=-1), None]) < 2.5 * FINE_STEP)
    best = near @ offsets / near.sum(axis=-1)
    return best, (chances * np.minimum((offsets - best[:, None]) ** 2, 0.04)).sum(axis=-1)


def _mean_spectrum(family: Family, chances: RealArray, shifts: RealArray) -> RealArray:
    """Over the chances (oscillator, spectrum, offset), each spectrum moved by so many atoms."""
    count = family.spectra.shape[1]
    places = np.arange(count) + np.rint(shifts).astype(int)[..., None]
    mixed = chances.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    return np.asarray(np.bincount(places.ravel() % count, mixed.ravel(), count), float)
