"""TODO"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp
from ofdmsim.methods.turbo import tuning
from ofdmsim.methods.turbo.prior import (
    ChannelPrior,
    DopplerAtoms,
    Tile,
    delay_grid,
    delay_modes,
    doppler_atoms,
    doppler_basis,
    has_aliases,
    known_atoms,
)
from ofdmsim.methods.turbo.smoother import blur
from ofdmsim.methods.turbo.window import SourceConfig, WindowInput
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.numerics.linear_algebra import with_flat_floor
from ofdmsim.receiver.offset_search import OffsetSearch, candidate_grid
from ofdmsim.receiver.pilots import ici_power

# ---- The directions from which the samples' power arrives, found with no knowledge of the symbols.
#
# Correlated antennas give few independent samples of a channel. A search that took them for
# independent would be overconfident of its Doppler spectrum, and would spend its time on noise.


@dataclass(frozen=True)
class Beams:
    vectors: ComplexArray  # (rx, beam), strongest first
    powers: RealArray  # (beam,), noise included
    resolution: float  # the power by which a beam can stand out by chance

    @classmethod
    def of(cls, subcarriers: ComplexArray) -> "Beams | None":
        """From (symbol, rx, subcarrier). None if the antennas are few, or no beam stands out."""
        count, rx = subcarriers[:, 0].size, subcarriers.shape[1]
        if rx <= tuning.LEAST_BEAMS:
            return None
        covariance = (subcarriers @ hermitian(subcarriers)).sum(axis=0, dtype=complex) / count
        values, vectors = np.linalg.eigh(covariance)
        values = with_flat_floor(values, count)
        if values[0] >= values[-1] or values[0] <= 0:
            return None
        return cls(vectors[:, ::-1], values[::-1], values[0] * np.sqrt(rx / count))

    @property
    def strongest(self) -> ComplexArray:
        """The combiners (beam, rx) of the beams whose signal is within 10 dB of the strongest."""
        above = self.powers - self.powers[-1]
        kept = max(tuning.LEAST_BEAMS, int(np.sum(above > 0.1 * above[0])))
        return hermitian(self.vectors[:, :kept]).astype(np.complex64)

    def channel_covariance(self, noise: float) -> tuple[ComplexArray, float]:
        """The covariance with a mean diagonal of 1, and an antenna's power over a kept beam's."""
        signal = np.maximum(self.powers - min(noise, self.powers[-1]), self.resolution / 4)
        covariance = (self.vectors * signal / signal.mean()) @ hermitian(self.vectors)
        return covariance, float(signal.mean() / signal[: len(self.strongest)].mean())


# ---- The input of the searches: a source's pilots, and the prior of its offset.


@dataclass(frozen=True)
class PilotSymbols:
    """The OFDM symbols of a window in which a source sends pilots."""

    config: SourceConfig
    received: ComplexArray  # (symbol, rx, sample)
    symbols: ComplexArray  # (symbol, stream, subcarrier), 0 on data
    clear: BoolArray  # (symbol, subcarrier): where no data and no other user arrive directly
    times: IntArray  # (symbol,): their places in the window
    window: int  # its length
    data_precision: float  # the inverse of the power on the other subcarriers; 0 if there are none
    beams: Beams | None  # if `received` has the strongest of these in the place of the antennas

    @classmethod
    def of(
        cls, inputs: WindowInput, config: SourceConfig, samples: ComplexArray, alone: bool
    ) -> "PilotSymbols":
        """`alone` says that the other sources have been cancelled."""
        sent, band = inputs.pilots[:, config.antennas], inputs.waveform.band
        sending, clear = sent.any(axis=1), config.own & ~inputs.data
        if not alone:  # another CDM group has the same pilots, which would pass for this one's ICI
            clear &= sending | ~inputs.pilots.any(axis=1)
        has_pilots = (sending & clear).any(axis=1)
        times = np.flatnonzero(has_pilots) if has_pilots.any() else np.arange(1)
        data_precision = 0.0
        if not clear[times][:, band].all():
            filled = inputs.waveform.users * inputs.waveform.user_subcarriers / samples.shape[-1]
            data_precision = filled / (float(power(samples).mean()) + 1e-30)
        received, beams = samples[times], None
        if inputs.learns and config.shared_oscillator:
            spectra = scipy.fft.fft(samples * centring(samples.shape[-1]).astype(np.complex64))
            beams = Beams.of(spectra[..., config.own])
            received = beams.strongest @ received if beams else received
        return cls(
            config, received, sent[times], clear[times], times, len(sent), data_precision, beams
        )

    @property
    def tiles(self) -> list[Tile]:
        return self.config.tiles[: tuning.SEARCHED_TILES]

    @property
    def phase_step(self) -> float:
        return self.config.model.oscillator.phase_step(self.config.model.waveform)

    def derotated(self, offsets: RealArray) -> ComplexArray:
        """The clear subcarriers under each offset: (symbol, rx, offset, subcarrier)."""
        size = self.received.shape[-1]
        ramps = (cfo_ramp(-offsets, size) * centring(size)).astype(np.complex64)
        spectra = scipy.fft.fft(self.received[:, :, None] * ramps, overwrite_x=True)
        turns = np.exp(-1j * self.phase_step * np.outer(self.times, offsets)).astype(np.complex64)
        spectra *= (turns[..., None] * self.clear[:, None])[:, None]
        return np.asarray(spectra)


def log_prior(offsets: RealArray) -> RealArray:
    """The log-prior of a CFO. It favours small ones, which resolves aliases."""
    return np.asarray(-2 * np.log(0.03 + abs(offsets)))


# ---- A family of Doppler spectra, and the likelihood of each under each candidate offset.
#
# Each symbol's pilots are first reduced to independent measurements of the coefficients. All modes
# then share one eigendecomposition for each spectrum, so that dozens can be compared.


TERM_POWERS = np.array([1, 0.05, 0.002])  # the terms' prior while the Doppler is unknown
_WIDTHS = np.array([0, 12, 25, 40, 55, 75, 100, 125, 150, 180, 210, 250, 290, 340, 400, 470]) / 1e3
_TONES = (np.arange(256) + 0.5) / 256
# Each shape: equally likely Doppler shifts within +-1, the widths to try, and its prior weight.
_SHAPES = (
    (np.cos(np.pi * _TONES), _WIDTHS, 1.0),  # Jakes
    (2 * _TONES - 1, _WIDTHS[4::2], 0.5),  # flat
    (np.array([-1.0, 1.0]), _WIDTHS[4:-2], 0.1),  # two lines, as between two masts
)
_LEAST_SHARE = 1e-4  # Doppler basis vectors with less of the power make no difference to the search


@dataclass(frozen=True)
class DopplerFamily:
    spectra: RealArray  # (hypothesis, shift): each sums to 1
    factors: ComplexArray  # (hypothesis, vector, symbol, term), padded with zeros
    log_priors: RealArray  # (hypothesis,)


@lru_cache(maxsize=8)
def doppler_family(atoms: DopplerAtoms) -> DopplerFamily:
    shifts, spectra, priors = atoms.shifts, [], []
    for tones, widths, weight in _SHAPES:
        for width in widths:
            nearness = 1 - abs(width * tones[:, None] - shifts) / np.ptp(shifts[:2])
            spectra.append(np.maximum(nearness, 0).mean(axis=0))
            priors.append(np.log(weight / (0.05 + width)))
    none, jumps = np.zeros(0), len(atoms.shapes) - len(shifts)
    terms = min(len(TERM_POWERS), atoms.shapes.shape[-1])
    found = [
        doppler_basis(
            ChannelPrior(none, none, atoms, np.pad(own, (0, jumps))), terms, _LEAST_SHARE
        ).shapes
        for own in spectra
    ]
    factors = np.zeros((len(found), *max(own.shape for own in found)), complex)
    for padded, own in zip(factors, found, strict=True):
        padded[: len(own)] = own
    return DopplerFamily(np.array(spectra), factors, np.array(priors))


class PilotLikelihood:
    """The pilots of one tile, whose Gram matrices (symbol, coefficient, coefficient) are given.

    `factors` is (hypothesis, vector, symbol, term). A coefficient is a (term, stream, mode).
    """

    def __init__(self, grams: ComplexArray, factors: ComplexArray) -> None:
        symbols, size, _ = grams.shape
        terms = factors.shape[-1]
        self._factors = factors.reshape(*factors.shape[:2], -1)
        self._prior = np.repeat(TERM_POWERS[:terms], size // terms)
        self._covariance = np.linalg.inv(grams + np.diag(1 / self._prior))
        self._variances = np.einsum("kii->ki", self._covariance).real
        self._precisions = np.maximum(1 / self._variances - 1 / self._prior, 1e-9)
        self._by_time = self._precisions.reshape(symbols * terms, -1)

    @property
    def freedom(self) -> float:
        return float((1 - self._variances / self._prior).sum())

    def independent_fit(self, vectors: ComplexArray) -> tuple[RealArray, RealArray]:
        """With independent symbols: the LLR against no signal, and the energy of the fit."""
        means = self._covariance @ vectors
        llr = (vectors.conj() * means).real.sum(axis=(0, 1))
        return llr, llr + (power(means) / self._prior[:, None]).sum(axis=(0, 1))

    def llr(self, vectors: ComplexArray) -> RealArray:
        """The LLR against no signal under each Doppler spectrum: (hypothesis, column)."""
        scale = 1 / (self._variances * np.sqrt(self._precisions))
        whitened = (self._covariance * scale[..., None]).astype(np.complex64) @ vectors
        gain = self._precisions * self._prior
        alone = (power(whitened) * (gain / (1 + gain))[..., None]).sum(axis=(0, 1))
        # The precisions are close to a product of one factor for the time and one for the mode.
        of_mode = self._by_time.sum(axis=0)
        factors = self._factors * np.sqrt(self._by_time.sum(axis=1) / of_mode.sum())
        if factors.shape[1] < factors.shape[2]:
            values, mixes = np.linalg.eigh(factors.conj() @ factors.swapaxes(1, 2))
            axes = hermitian(mixes) @ factors.conj() / np.sqrt(np.maximum(values, 1e-12))[..., None]
        else:
            values, vectors_in_time = np.linalg.eigh(factors.swapaxes(1, 2) @ factors.conj())
            axes = hermitian(vectors_in_time)
        snr = (np.maximum(values, 0)[..., None] * of_mode).reshape(len(values), 1, -1)
        flat = axes.reshape(-1, axes.shape[-1]).astype(np.complex64)
        energies = power(flat @ whitened.reshape(flat.shape[1], -1))
        found = (snr / (1 + snr)).astype(np.float32) @ energies.reshape(len(snr), snr.shape[-1], -1)
        return np.asarray(
            found[:, 0] - np.log1p(snr).sum(axis=-1) - alone + self.independent_fit(vectors)[0]
        )


# ---- A coarse CFO and delay profile: the right CFO concentrates the pilots' energy in delay.


_MOST_OFFSETS = 128  # for each oscillator


@dataclass(frozen=True)
class CoarseProfile:
    """Of one source, under the likeliest offset."""

    delay_powers: RealArray  # of a link
    most_power: float  # what a link would have if there were no noise
    pilot_energy: float  # on a subcarrier, over all streams


def search_coarsely(
    group: list[PilotSymbols], delays: RealArray, limit: float
) -> tuple[RealArray, list[CoarseProfile]]:
    """For sources with a common offset: the fine search's candidates, and their profiles."""
    sources = [_Periodograms(pilots, delays) for pilots in group]
    search = OffsetSearch(
        candidate_grid(limit, tuning.COARSE_STEP), group[0].config.shared_oscillator
    )
    scores = np.sum([search.scores(source.likelihood)[0] for source in sources], axis=0)
    best = (scores + log_prior(search.candidates)).argmax(axis=-1)
    return _near_the_peaks(scores, search.candidates), [source.profile(best) for source in sources]


class _Periodograms:
    """One source's delay periodograms, kept for each candidate that `likelihood` has scored."""

    def __init__(self, pilots: PilotSymbols, delays: RealArray) -> None:
        self._pilots, self._delays = pilots, delays
        sent = (pilots.symbols * pilots.clear[:, None]).astype(np.complex64)
        self._sent = [sent[..., tile.places] for tile in pilots.tiles]
        self._averages = len(pilots.tiles) * max(1, sent.any(axis=-1).sum())
        self._energies = np.array([power(own).sum(axis=-1) for own in self._sent], float)
        self._excesses: list[RealArray] = []
        self._totals: list[RealArray] = []

    def likelihood(self, offsets: RealArray) -> RealArray:
        """The generalised log-likelihood ratio of the best delay profile against a flat one."""
        spectra, norm = self._pilots.derotated(offsets), (self._energies**2).sum() + 1e-30
        found, floor, total = 0, 1e-20, 0
        for tile, sent in zip(self._pilots.tiles, self._sent, strict=True):
            used = np.asarray(sent.any(axis=(0, 1)))
            used[0] = True  # never none
            own, received = sent[..., used], spectra[..., tile.places][..., used]
            atoms = tile.shape.atoms(self._delays).matched[used]
            products = received[:, :, :, None] * own.conj()[:, None, None]
            matched = power(products.reshape(-1, len(atoms)) @ atoms)
            found += matched.reshape(*products.shape[:-1], -1).sum(axis=(0, 3)) / norm
            floor += power(products).sum(axis=(0, 3, 4))[..., None] / norm
            total += (power(received) * (own != 0).any(axis=1)[:, None, None]).sum(axis=(0, 3))
        self._excesses.append(found - floor * (1 + 2 / np.sqrt(self._averages * spectra.shape[1])))
        self._totals.append(total / (self._energies.sum() + 1e-30))
        ratio = np.maximum(found / floor, 1)
        gains = (ratio - 1 - np.log(ratio)).sum(axis=-1)
        return np.asarray(self._averages / tuning.DELAYS_PER_LOBE * gains[None])

    def profile(self, best: IntArray) -> CoarseProfile:
        """`best` indexes the candidates, for each oscillator."""
        antennas = np.arange(self._pilots.received.shape[1])
        excess = np.hstack(self._excesses)[antennas, best].mean(axis=0)
        total = np.hstack(self._totals)[antennas, best].mean()
        elements = sum(sent.any(axis=1).sum() for sent in self._sent)
        energy = float(self._energies.sum() / elements) if elements else 1.0
        return CoarseProfile(
            np.maximum(excess, 0) / tuning.DELAYS_PER_LOBE, max(float(total), 1e-6), energy
        )


def _near_the_peaks(scores: RealArray, candidates: RealArray) -> RealArray:
    """Fine offsets that score within a quarter of an oscillator's best, or within chance of it."""
    fine = candidate_grid(candidates[-1], tuning.FINE_STEP)
    peaks = scores.max(axis=-1, keepdims=True)
    deficits = (peaks - scores) / (0.25 * peaks + 10)
    deficit = np.min([np.interp(fine, candidates, own) for own in deficits], axis=0)
    count = np.clip(np.sum(deficit < 1), 1, _MOST_OFFSETS * len(deficits))
    return np.sort(fine[np.argsort(deficit + 0.3 * abs(fine))[:count]])


# ---- The likelihood of the pilots under each Doppler spectrum and offset, over the whole window.


_LEAST_MODE_POWER = 0.02  # of the noise: weaker modes are left out


class FineSearch:
    """`factors` (spectrum, vector, symbol, term) are the hypotheses, and `noise` a first guess."""

    def __init__(
        self, pilots: PilotSymbols, prior: ChannelPrior, factors: ComplexArray, noise: float
    ) -> None:
        self._pilots, self._factors, self._guess = pilots, factors[:, :, pilots.times], noise
        self._adjoints, self._grams = [], []
        least = _LEAST_MODE_POWER * min(prior.delay_powers.sum(), noise)
        for tile in pilots.tiles:
            modes = delay_modes(tile.shape, prior, least)
            sent = pilots.symbols[..., tile.places].astype(np.complex64)
            regressors = tile.shape.regressors(sent, modes.shapes, factors.shape[-1])
            by_term = regressors.reshape(*sent.shape[:2], factors.shape[-1], -1).swapaxes(1, 2)
            regressors = by_term.reshape(regressors.shape)
            self._adjoints.append(regressors.conj() * pilots.clear[:, None, tile.bins])
            self._grams.append(self._adjoints[-1] @ regressors.swapaxes(1, 2))

    def noise(self, offsets: RealArray) -> float:
        """The residual power at the best offset, with each symbol fitted alone."""
        pilots, guess = self._pilots, self._guess
        vectors, residual = self._project(offsets)
        count = 1.0
        for tile, gram, own in zip(pilots.tiles, self._grams, vectors, strict=True):
            fit = PilotLikelihood(gram / guess, self._factors)
            residual -= guess * fit.independent_fit(own / guess)[1]
            count += pilots.clear[:, tile.bins].sum() - fit.freedom
        residual = residual.reshape(-1, len(offsets))
        shared = pilots.config.shared_oscillator
        least = residual.mean(axis=0).min() if shared else residual.min(axis=1).mean()
        return max(guess / 10, float((least + guess) / count))

    def scores(self, offsets: RealArray, noise: float) -> RealArray:
        """The log-likelihood (oscillator, spectrum, offset).

        An offset moves energy between the clear subcarriers and the others. Without a penalty for
        it there, the offset that sheds the most noise would win at a low SNR.
        """
        penalty = max(0.0, 1 / noise - self._pilots.data_precision)
        likelihoods = [PilotLikelihood(gram / noise, self._factors) for gram in self._grams]

        def likelihood(some: RealArray) -> RealArray:
            vectors, energy = self._project(some)
            llrs = [one.llr(own / noise) for one, own in zip(likelihoods, vectors, strict=True)]
            total = np.sum(llrs, axis=0) - penalty * energy
            return np.asarray(total.reshape(len(total), -1, len(some)).swapaxes(0, 1)[None])

        scores = OffsetSearch(offsets, self._pilots.config.shared_oscillator).scores(likelihood)[0]
        return np.asarray(scores)

    def _project(self, offsets: RealArray) -> tuple[list[ComplexArray], RealArray]:
        """Each tile's matched filter (symbol, coefficient, rx * offset), and the energy."""
        spectra = self._pilots.derotated(offsets)
        spectra = spectra.reshape(len(spectra), -1, spectra.shape[-1])
        parts = [spectra[..., tile.bins] for tile in self._pilots.tiles]
        energy = np.sum([power(part).sum(axis=(0, 2), dtype=float) for part in parts], axis=0)
        return [a @ p.swapaxes(1, 2) for a, p in zip(self._adjoints, parts, strict=True)], energy


# ---- A first guess at a source's offsets and statistics, from its pilots alone.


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
    offsets, step = search_coarsely(group, delay_grid(waveform), limit)[0], tuning.FINE_STEP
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
        if step == tuning.FINEST_STEP or variance.max() > step**2:
            break
        reach, step = 1.5 * step, tuning.FINEST_STEP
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
        -np.where(delays > 0, tuning.LATE_PENALTY, -tuning.EARLY_PENALTY)
        * delays
        / (waveform.cyclic_prefix + 4 * np.ptp(delays[:2]))
    )
    powers = (profile.delay_powers + 0.003 * link_power / len(delays)) * plausible
    span = tuning.LATEST_DELAY - tuning.EARLIEST_DELAY
    if has_aliases(waveform, span) and not has_aliases(waveform, prefixes=1):
        # A path between two delays of the grid needs their neighbours too. If the periodogram
        # leaves those empty, learning fits the path with an alias that lies nearer to the grid.
        # With aliases inside the prefix, smoothing would only weaken the choice among them.
        powers = blur(powers, tuning.FIRST_BLUR)
    noise = profile.pilot_energy * max(most - link_power, 0.03 * most)
    return powers * link_power / powers.sum(), noise


def _log_sum(logs: RealArray, axis: int) -> RealArray:
    """As scipy's logsumexp, whose checks take longer than the search's arithmetic."""
    peak = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def _likeliest(probabilities: RealArray, offsets: RealArray) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of a posterior (oscillator, offset), and the variance."""
    peaks = offsets[probabilities.argmax(axis=-1), None]
    near = probabilities * (abs(offsets - peaks) < 2.5 * tuning.FINE_STEP)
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
