"""A first guess at a source's offsets and statistics, from the known cells alone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.channel.model import Model
from ofdmsim.inference.offset_search import OffsetSearch, candidate_grid
from ofdmsim.inference.pilots import ici_power
from ofdmsim.inference.turbo.hypotheses import TERM_POWERS, Comparison, Family, doppler_family
from ofdmsim.inference.turbo.learning import blur
from ofdmsim.inference.turbo.spectra import (
    Statistics,
    delay_modes,
    doppler_courses,
    time_courses,
    told_courses,
)
from ofdmsim.inference.turbo.tiles import Tile
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import centring, cfo_ramp

_COARSE_STEP, _FINE_STEP, _FINEST_STEP = 0.2, 0.02, 0.002  # subcarriers
_MOST_FINE = 128
_ROUGH = 0.02  # of the noise: the search leaves out weaker modes
_TEMPER = 0.5  # its model is rough, so its log-likelihoods count for this much


@dataclass(frozen=True)
class Known:
    """A source's known cells, and what arrived, in those symbols of a window that have any."""

    received: ComplexArray  # (symbol, rx, sample)
    symbols: ComplexArray  # (symbol, stream, subcarrier), 0 on data
    rows: BoolArray  # (symbol, subcarrier): where no data and no other user arrive directly
    times: IntArray  # (symbol,): their places in the window
    window: int  # its length
    phase_step: float
    shared: bool  # whether the receive antennas have one oscillator

    def derotated(self, offsets: RealArray) -> ComplexArray:
        """The known rows under each candidate offset: (symbol, rx, candidate, subcarrier)."""
        size = self.received.shape[-1]
        ramps = (cfo_ramp(-offsets, size) * centring(size)).astype(np.complex64)
        rows = scipy.fft.fft(self.received[:, :, None] * ramps, overwrite_x=True)
        turns = np.exp(-1j * self.phase_step * np.outer(self.times, offsets)).astype(np.complex64)
        rows *= (turns[..., None] * self.rows[:, None])[:, None]
        return np.asarray(rows)


def guess_statistics(
    known: Known, tiles: list[Tile], delays: RealArray, limit: float, waveform: Waveform
) -> tuple[RealArray, Statistics, float]:
    """The offsets (oscillator,), the statistics about them, and the noise."""
    offsets, powers, whole, energy = _search_coarsely(known, tiles, delays, limit)
    link_power = float(np.clip(powers.sum(), 0.05 * whole, whole))
    # A comb cannot tell a delay from its aliases; the one early in the prefix is the likelier.
    reach = waveform.cyclic_prefix + 4 * np.ptp(delays[:2])
    plausible = np.exp(-np.where(delays > 0, 3, -8) * delays / reach)
    powers = blur((powers + 0.003 * link_power / len(powers)) * plausible, 0.2)
    courses = doppler_courses(known.window, waveform.subcarriers, waveform.symbol_samples)
    statistics = Statistics(delays, powers * link_power / powers.sum(), courses, np.zeros(0))
    family, noise = doppler_family(courses), energy * max(whole - link_power, 0.03 * whole)
    scores, noise = _search_finely(known, tiles, statistics, family.factors, offsets, noise, True)
    by_spectrum = scipy.special.logsumexp(scores, axis=-1).sum(axis=0) + family.log_priors
    chances = scipy.special.softmax(scores, axis=-1) * scipy.special.softmax(by_spectrum)[:, None]
    best, _ = _likeliest(chances.sum(axis=1), offsets)
    shifts = (offsets - best[:, None]) * known.phase_step / (2 * np.pi)
    spectrum = _mean_spectrum(family, chances, shifts / np.ptp(courses.shifts[:2]))
    spectrum = np.pad(spectrum, (0, len(courses.atoms) - len(spectrum)))
    spectrum = blur(spectrum / spectrum.sum(), 0.2) + 1e-5 / len(spectrum)
    return best, replace(statistics, course_powers=spectrum / spectrum.sum()), noise


def told_statistics(
    known: Known,
    tiles: list[Tile],
    delays: RealArray,
    limit: float,
    model: Model,
    link_power: float,
) -> tuple[RealArray, Statistics, float]:
    """Likewise from the model. What is left of the offset's doubt widens the spectrum."""

    def behind(doubt: float) -> Statistics:
        courses = told_courses(
            model.fading, known.window, model.waveform, doubt, bool(known.phase_step)
        )
        return Statistics(model.profile.delays, link_power * model.profile.powers, *courses)

    oscillator, noise = model.oscillator, float(np.clip(model.noise_variance, 1e-7, 1e7))
    if oscillator.sharing == "none":
        return np.zeros(1), behind(0.0), noise
    offsets, step = _search_coarsely(known, tiles, delays, limit)[0], _FINE_STEP
    terms = min(len(TERM_POWERS), model.waveform.subcarriers)
    others = model.signal_power * (1 - known.symbols.shape[1] / model.waveform.tx)
    rough = noise + ici_power(model) + 0.1 * others + 0.001 * link_power
    for finer in (_FINEST_STEP, 0.0):
        statistics = behind(step / 3)
        factors = time_courses(statistics, terms, 1e-6).shapes[None]
        scores, _ = _search_finely(known, tiles, statistics, factors, offsets, rough, False)
        best, variance = _likeliest(scipy.special.softmax(scores[:, 0], axis=-1), offsets)
        if not finer or variance.max() > step**2:
            break
        places = np.rint((best[:, None] + candidate_grid(1.5 * step, finer)) / finer)
        offsets, step = np.unique(places) * finer, finer
    drift = (
        oscillator.drift_variance * known.window
        + ((1 - oscillator.drift_memory) * known.window * best) ** 2
    )
    return best, behind(float(np.sqrt(np.mean(variance + drift) + step**2 / 12))), noise


def _search_coarsely(
    known: Known, tiles: list[Tile], delays: RealArray, limit: float
) -> tuple[RealArray, RealArray, float, float]:
    """Under the right offset, the pilots' energy gathers on a few delays.

    Returns the offsets that are worth a closer look. Then, under the likeliest, a link's power on
    each delay, the power that a link would have if there were no noise, and a pilot's energy.
    """
    sent = (known.symbols * known.rows[:, None]).astype(np.complex64)
    looks, excesses, wholes = len(tiles) * max(1, sent.any(axis=-1).sum()), [], []
    energies = np.array([power(sent[..., tile.subcarriers]).sum(axis=-1) for tile in tiles], float)
    norm = (energies**2).sum() + 1e-30

    def likelihood(offsets: RealArray) -> RealArray:
        rows, found, chance, heard = known.derotated(offsets), 0, 1e-20, 0
        for tile in tiles:
            used = np.asarray(sent[..., tile.subcarriers].any(axis=(0, 1)))
            used[0] = True  # never none
            own, seen = (part[..., tile.subcarriers][..., used] for part in (sent, rows))
            atoms = hermitian(tile.shape.atoms(delays)[:, used]).astype(np.complex64)
            products = seen[:, :, :, None] * own.conj()[:, None, None]
            matched = power(products.reshape(-1, len(atoms)) @ atoms)
            found += matched.reshape(*products.shape[:-1], -1).sum(axis=(0, 3)) / norm
            chance += power(products).sum(axis=(0, 3, 4))[..., None] / norm
            heard += (power(seen) * (own != 0).any(axis=1)[:, None, None]).sum(axis=(0, 3))
        excesses.append(found - chance * (1 + 2 / np.sqrt(looks * rows.shape[1])))
        wholes.append(heard / (energies.sum() + 1e-30))
        ratio = np.maximum(found / chance, 1)
        return np.asarray(looks / 2 * (ratio - 1 - np.log(ratio)).sum(axis=-1)[None])

    search = OffsetSearch(candidate_grid(limit, _COARSE_STEP), known.shared)
    scores, rx = search.scores(likelihood)[0], known.received.shape[1]
    best = np.arange(rx), np.broadcast_to((scores + _log_prior(search.candidates)).argmax(-1), rx)
    excess, whole = (
        np.concatenate(parts, axis=1)[best].mean(axis=0) for parts in (excesses, wholes)
    )
    fine, peaks = candidate_grid(limit, _FINE_STEP), scores.max(axis=-1, keepdims=True)
    lags = (peaks - scores) / (0.25 * peaks + 10)
    lag = np.min([np.interp(fine, search.candidates, own) for own in lags], axis=0)
    close = np.argsort(lag + 0.3 * abs(fine))[: np.clip(np.sum(lag < 1), 1, _MOST_FINE * len(lags))]
    cells = sum(sent[..., tile.subcarriers].any(axis=1).sum() for tile in tiles)
    energy = float(energies.sum() / cells) if cells else 1.0
    return np.sort(fine[close]), np.maximum(excess, 0) / 2, max(float(whole), 1e-6), energy


def _search_finely(
    known: Known,
    tiles: list[Tile],
    statistics: Statistics,
    factors: ComplexArray,
    offsets: RealArray,
    noise: float,
    learns: bool,
) -> tuple[RealArray, float]:
    """The log-posterior (oscillator, spectrum, offset), and the noise that it rests on."""
    factors, (symbols, rx, _) = factors[:, :, known.times], known.received.shape
    adjoints, grams = [], []
    for tile in tiles:
        modes = delay_modes(
            tile.shape, statistics, _ROUGH * min(statistics.delay_powers.sum(), noise)
        )
        sent = known.symbols[..., tile.subcarriers].astype(np.complex64)
        columns = tile.shape.columns(sent, modes.shapes, factors.shape[-1])
        adjoints.append(columns.conj() * known.rows[:, None, tile.rows])
        grams.append(adjoints[-1] @ columns.swapaxes(1, 2))

    def project(offsets: RealArray) -> tuple[list[ComplexArray], RealArray]:
        rows = known.derotated(offsets).reshape(symbols, rx * len(offsets), -1)
        parts = [rows[..., tile.rows] for tile in tiles]
        energy = np.sum([power(part).sum(axis=(0, 2), dtype=float) for part in parts], axis=0)
        return [a @ part.swapaxes(1, 2) for a, part in zip(adjoints, parts, strict=True)], energy

    if learns:  # the noise is what the best candidate leaves
        (vectors, energy), rough = (
            project(offsets[::3]),
            [Comparison(g / noise, factors) for g in grams],
        )
        removed = sum(one.apart(own / noise)[1] for one, own in zip(rough, vectors, strict=True))
        left = (energy - noise * removed).reshape(rx, -1)
        left = left.mean(axis=0).min() if known.shared else left.min(axis=1).mean()
        count = sum(
            known.rows[:, t.rows].sum() - one.freedom for t, one in zip(tiles, rough, strict=True)
        )
        noise = max(noise / 10, float((left + noise) / (count + 1)))
    comparisons = [Comparison(gram / noise, factors) for gram in grams]

    def likelihood(offsets: RealArray) -> RealArray:
        vectors, energy = project(offsets)
        rises = [one.rise(own / noise) for one, own in zip(comparisons, vectors, strict=True)]
        return (
            np.asarray(sum(rises) - energy / noise)
            .reshape(-1, rx, len(offsets))
            .swapaxes(0, 1)[None]
        )

    scores = OffsetSearch(offsets, known.shared).scores(likelihood)[0]
    return _TEMPER * scores + _log_prior(offsets), noise


def _likeliest(chances: RealArray, offsets: RealArray) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of chances (oscillator, offset), and the variance there."""
    near = chances * (abs(offsets - offsets[chances.argmax(axis=-1), None]) < 2.5 * _FINE_STEP)
    best = near @ offsets / near.sum(axis=-1)
    return best, (chances * np.minimum((offsets - best[:, None]) ** 2, 0.04)).sum(axis=-1)


def _mean_spectrum(family: Family, chances: RealArray, shifts: RealArray) -> RealArray:
    """Over the chances (oscillator, spectrum, offset), each spectrum moved by so many atoms."""
    count = family.spectra.shape[1]
    places = np.arange(count) + np.rint(shifts).astype(int)[..., None]
    mixed = chances.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    return np.asarray(np.bincount(places.ravel() % count, mixed.ravel(), count), float)


def _log_prior(offsets: RealArray) -> RealArray:
    """Small offsets are likelier, which settles what the pilots leave ambiguous."""
    return np.asarray(-2 * np.log(0.03 + abs(offsets)))
