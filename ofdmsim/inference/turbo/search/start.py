"""A first guess at a source's offsets and statistics, from its pilots alone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.inference.offset_search import candidate_grid
from ofdmsim.inference.pilots import ici_power
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.search.coarse import CoarseProfile, search_coarsely
from ofdmsim.inference.turbo.search.fine import FineSearch
from ofdmsim.inference.turbo.search.hypotheses import TERM_POWERS, DopplerFamily, doppler_family
from ofdmsim.inference.turbo.search.pilots import PilotSymbols, log_prior
from ofdmsim.inference.turbo.smoother.basis import doppler_basis
from ofdmsim.inference.turbo.smoother.learning import blur
from ofdmsim.inference.turbo.smoother.prior import (
    ChannelPrior,
    DopplerAtoms,
    delay_grid,
    doppler_atoms,
    has_aliases,
    known_atoms,
)
from ofdmsim.waveform.grid import Waveform

_KNOWN_CFO_PRIOR = 0.25  # an offset that is known to be there is less likely to be small


@dataclass(frozen=True)
class Start:
    offsets: RealArray  # (oscillator,)
    prior: ChannelPrior  # about those offsets
    noise: float


def blind_starts(group: list[PilotSymbols], limit: float) -> list[Start]:
    """With no statistics given: search coarsely, then jointly over CFO and Doppler spectrum."""
    waveform = group[0].config.model.waveform
    delays = delay_grid(waveform)
    atoms = doppler_atoms(group[0].window, waveform.subcarriers, waveform.symbol_samples)
    offsets, profiles = search_coarsely(group, delays, limit)
    family = doppler_family(atoms)
    found = []
    for pilots, profile in zip(group, profiles, strict=True):
        powers, noise = _first_profile(profile, delays, waveform)
        prior = ChannelPrior(delays, powers, atoms, np.zeros(0))
        search = FineSearch(pilots, prior, family.factors, noise)
        noise = search.noise(offsets[::3])
        found.append((prior, noise, search.scores(offsets, noise)))
    marginals = [_log_sum(scores + family.log_priors[:, None], axis=1) for *_, scores in found]
    together, starts = np.sum(marginals, axis=0) + log_prior(offsets), []
    for (prior, noise, scores), marginal in zip(found, marginals, strict=True):
        # Add the offset's prior and the other sources' evidence on it.
        scores = scores + (together - marginal)[:, None]
        by_spectrum = scipy.special.softmax(
            _log_sum(scores, axis=-1).sum(axis=0) + family.log_priors
        )
        probabilities = scipy.special.softmax(scores, axis=-1) * by_spectrum[:, None]
        best, _ = _likeliest(probabilities.sum(axis=1), offsets)
        shifts = (offsets - best[:, None]) * group[0].phase_step / (2 * np.pi)
        spectrum = _mean_spectrum(family, probabilities, shifts, atoms)
        starts.append(Start(best, replace(prior, doppler_powers=spectrum), noise))
    return starts


def known_starts(group: list[PilotSymbols], limit: float) -> list[Start]:
    """With the model's statistics. The offset's remaining error widens the spectrum."""
    model = group[0].config.model
    waveform, oscillator, window = model.waveform, model.oscillator, group[0].window
    noise = float(np.clip(model.noise_variance, 1e-7, 1e7))

    def starts_at(offsets: RealArray, deviation: float) -> list[Start]:
        return [Start(offsets, _known_prior(pilots, deviation), noise) for pilots in group]

    if oscillator.sharing == "none":
        return starts_at(np.zeros(1), 0.0)
    offsets, step = search_coarsely(group, delay_grid(waveform), limit)[0], constants.FINE_STEP
    others = model.signal_power * (1 - group[0].symbols.shape[1] / waveform.tx)
    while True:  # on the fine grid, and again on the finest if the posterior is narrow
        scores = _KNOWN_CFO_PRIOR * log_prior(offsets)
        for pilots, start in zip(group, starts_at(offsets, step / 3), strict=True):
            prior = start.prior
            total_noise = noise + ici_power(model) + 0.1 * others + 0.001 * prior.delay_powers.sum()
            factors = doppler_basis(prior, min(len(TERM_POWERS), waveform.subcarriers), 1e-6).shapes
            search = FineSearch(pilots, prior, factors[None], total_noise)
            scores = scores + search.scores(offsets, total_noise)[:, 0]
        best, variance = _likeliest(scipy.special.softmax(scores, axis=-1), offsets)
        if step == constants.FINEST_STEP or variance.max() > step**2:
            break
        reach, step = 1.5 * step, constants.FINEST_STEP
        offsets = np.unique(np.rint((best[:, None] + candidate_grid(reach, step)) / step)) * step
    # The offset also decays and drifts within the window, and the grid has quantised it.
    decay = (1 - oscillator.drift_memory) * window * best
    variance += oscillator.drift_variance * window + decay**2 + step**2 / 12
    return starts_at(best, float(np.sqrt(variance.mean())))


def _known_prior(pilots: PilotSymbols, deviation: float) -> ChannelPrior:
    """From the source's own model, with an offset error of this standard deviation."""
    model, turns = pilots.config.model, bool(pilots.phase_step)
    atoms = known_atoms(model.fading, pilots.window, model.waveform, deviation, turns)
    powers = pilots.config.link_power * model.profile.powers
    return ChannelPrior(model.profile.delays, powers, *atoms, model.rx_covariance)


def _first_profile(
    profile: CoarseProfile, delays: RealArray, waveform: Waveform
) -> tuple[RealArray, float]:
    """A link's power on each delay, and the noise variance: the power that remains."""
    most = profile.most_power
    link_power = float(np.clip(profile.delay_powers.sum(), 0.05 * most, most))
    # A comb cannot tell a delay from its aliases; the one early in the prefix is the likelier.
    plausible = np.exp(
        -np.where(delays > 0, constants.LATE_PENALTY, -constants.EARLY_PENALTY)
        * delays
        / (waveform.cyclic_prefix + 4 * np.ptp(delays[:2]))
    )
    powers = (profile.delay_powers + 0.003 * link_power / len(delays)) * plausible
    span = constants.LATEST_DELAY - constants.EARLIEST_DELAY
    if has_aliases(waveform, span) and not has_aliases(waveform, prefixes=1):
        # A path between two delays of the grid needs their neighbours too. If the periodogram
        # leaves those empty, learning fits the path with an alias that lies nearer to the grid.
        # With aliases inside the prefix, smoothing would only weaken the choice among them.
        powers = blur(powers, constants.FIRST_BLUR)
    noise = profile.pilot_energy * max(most - link_power, 0.03 * most)
    return powers * link_power / powers.sum(), noise


def _log_sum(logs: RealArray, axis: int) -> RealArray:
    """As scipy's logsumexp, whose checks take longer than the search's arithmetic."""
    peak = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def _likeliest(probabilities: RealArray, offsets: RealArray) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of a posterior (oscillator, offset), and the variance."""
    peaks = offsets[probabilities.argmax(axis=-1), None]
    near = probabilities * (abs(offsets - peaks) < 2.5 * constants.FINE_STEP)
    best = near @ offsets / near.sum(axis=-1)
    return best, (probabilities * np.minimum((offsets - best[:, None]) ** 2, 0.04)).sum(axis=-1)


def _mean_spectrum(
    family: DopplerFamily, probabilities: RealArray, shifts: RealArray, atoms: DopplerAtoms
) -> RealArray:
    """The posterior mean Doppler spectrum, from `probabilities` (oscillator, spectrum, offset).

    Each candidate offset moves its spectra by `shifts`, its distance from the chosen offset.
    """
    count = len(atoms.shifts)
    places = np.arange(count) + np.rint(shifts / np.ptp(atoms.shifts[:2])).astype(int)[..., None]
    mixed = probabilities.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    spectrum = np.bincount(places.ravel() % count, mixed.ravel(), len(atoms.shapes))
    spectrum = spectrum / spectrum.sum() + 1e-5 / len(spectrum)
    return np.asarray(spectrum / spectrum.sum())
