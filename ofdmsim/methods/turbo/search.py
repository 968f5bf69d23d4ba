"""Initial search: each source's CFO, statistics and noise level, from its pilots alone.

1. The right CFO concentrates the pilots' energy on a few delays: a coarse CFO and a delay profile.
2. For each nearby CFO, a family of Doppler spectra is compared by likelihood.
3. The first Doppler spectrum is the posterior mean over that family.

With known statistics there is one spectrum, and only the CFO is sought. Offsets are in subcarriers.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.channel.fading import Fading
from ofdmsim.link.ofdm import centring, cfo_ramp
from ofdmsim.methods.turbo.learning import blur
from ofdmsim.methods.turbo.model import (
    CfoCorrection,
    ChannelFit,
    ChannelPrior,
    DopplerAtoms,
    Noise,
    SoftSymbols,
    SourceConfig,
    SourceEstimate,
    Tile,
    Window,
    WindowInput,
    delay_grid,
    delay_modes,
    doppler_atoms,
    doppler_basis,
    has_aliases,
    leading_eigenpairs,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray, hermitian, power
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.linear_algebra import with_flat_floor
from ofdmsim.receiver.offset_search import OffsetSearch, candidate_grid
from ofdmsim.receiver.pilots import ici_power


def search(
    inputs: WindowInput,
    samples: ComplexArray,
    noise: Noise,
    isolated: list[ComplexArray] | None,
    together: bool = False,
) -> Window:
    """A window with offsets and priors but no channel yet.

    `isolated` has samples by source. With `together`, the sources get the same offsets.
    """
    (count, rx, size), configs = samples.shape, inputs.sources
    groups: dict[int, list[int]] = {}  # those that have a common offset
    for index, config in enumerate(configs):
        key = id(config.model if config.shared_oscillator else config)
        groups.setdefault(config.shared_oscillator if together else key, []).append(index)
    by_source = isolated or [samples] * len(configs)
    sources, variances = [], []
    for members in groups.values():
        group = [PilotSymbols.of(inputs, configs[i], by_source[i], bool(isolated)) for i in members]
        starts = (_blind_starts if inputs.learns else _known_starts)(group, inputs.cfo_limit)
        for pilots, start in zip(group, starts, strict=True):
            if pilots.beams and not noise.colour:
                antennas, share = pilots.beams.channel_covariance(start.noise)
                powers = start.prior.delay_powers * share
                prior = replace(start.prior, antennas=antennas, delay_powers=powers)
                start = replace(start, prior=prior)
            cfo = CfoCorrection(np.broadcast_to(start.offsets, rx), pilots.phase_step, count, size)
            fit = ChannelFit.blank(start.prior, rx, pilots.config.streams, size)
            sources.append(SourceEstimate(pilots.config, cfo, start.prior, fit))
            variances.append(start.noise)
    noise = noise if noise.colour else replace(noise, variance=min(variances))
    return Window(inputs, samples, tuple(sources), SoftSymbols.blank(inputs), noise)


def isolate(window: Window, source: SourceEstimate) -> ComplexArray:
    """The samples with the other sources' pilots cancelled, and the noise whitened."""
    others = (other for other in window.sources if other is not source)
    samples = window.samples - sum(other.signal(window.symbols.mean) for other in others)
    if colour := window.noise.colour:
        cfo = window.sources[0].cfo.common
        return cfo.modulate(colour.whitener.apply(cfo.demodulate(samples)))
    return samples


@dataclass(frozen=True)
class Start:
    offsets: RealArray  # (oscillator,)
    prior: ChannelPrior  # about those offsets
    noise: float


def _blind_starts(group: list["PilotSymbols"], limit: float) -> list[Start]:
    """With no statistics given: search coarsely, then jointly over CFO and Doppler spectrum."""
    waveform, tuning = group[0].config.model.waveform, group[0].tuning
    delays = delay_grid(waveform, tuning)
    atoms = doppler_atoms(group[0].window, waveform.subcarriers, waveform.symbol_samples, tuning)
    offsets, profiles = _search_coarsely(group, delays, limit)
    family = _doppler_family(atoms, tuning)
    found = []
    for pilots, (powers, noise) in zip(group, profiles, strict=True):
        prior = ChannelPrior(delays, powers, atoms, np.zeros(0))
        fine = FineSearch(pilots, prior, family.factors, noise)
        noise = fine.noise(offsets[:: tuning.noise_stride])
        found.append((prior, noise, fine.scores(offsets, noise)))
    marginals = [_log_sum(scores + family.log_priors[:, None], axis=1) for *_, scores in found]
    together, starts = np.sum(marginals, axis=0) + _log_prior(offsets, tuning), []
    for (prior, noise, scores), marginal in zip(found, marginals, strict=True):
        # Add the offset's prior and the other sources' evidence on it.
        scores = scores + (together - marginal)[:, None]
        by_spectrum = scipy.special.softmax(
            _log_sum(scores, axis=-1).sum(axis=0) + family.log_priors
        )
        probabilities = scipy.special.softmax(scores, axis=-1) * by_spectrum[:, None]
        best, _ = _likeliest(probabilities.sum(axis=1), offsets, tuning)
        shifts = (offsets - best[:, None]) * group[0].phase_step / (2 * np.pi)
        spectrum = _mean_spectrum(family, probabilities, shifts, atoms, tuning)
        starts.append(Start(best, replace(prior, doppler_powers=spectrum), noise))
    return starts


def _known_starts(group: list["PilotSymbols"], limit: float) -> list[Start]:
    """With the model's statistics. The offset's remaining error widens the spectrum."""
    model, tuning = group[0].config.model, group[0].tuning
    waveform, oscillator, window = model.waveform, model.oscillator, group[0].window
    noise = float(np.clip(model.noise_variance, tuning.least_noise, 1 / tuning.least_noise))

    def starts_at(offsets: RealArray, deviation: float) -> list[Start]:
        return [Start(offsets, _known_prior(pilots, deviation), noise) for pilots in group]

    if oscillator.sharing == "none":
        return starts_at(np.zeros(1), 0.0)
    offsets, _ = _search_coarsely(group, delay_grid(waveform, tuning), limit)
    step, terms = tuning.fine_step, min(len(tuning.term_powers), waveform.subcarriers)
    others = model.signal_power * (1 - group[0].symbols.shape[1] / waveform.tx)
    while True:  # on the fine grid, and again on the finest if the posterior is narrow
        scores = tuning.known_cfo_prior * _log_prior(offsets, tuning)
        for pilots, start in zip(group, starts_at(offsets, step / 3), strict=True):
            prior = start.prior
            total_noise = noise + ici_power(model) + tuning.other_sources * others
            total_noise += tuning.model_error * prior.delay_powers.sum()
            factors = doppler_basis(prior, terms, tuning.least_known_share).shapes
            fine = FineSearch(pilots, prior, factors[None], total_noise)
            scores = scores + fine.scores(offsets, total_noise)[:, 0]
        best, variance = _likeliest(scipy.special.softmax(scores, axis=-1), offsets, tuning)
        if step == tuning.finest_step or variance.max() > step**2:
            break
        reach, step = tuning.finest_reach * step, tuning.finest_step
        offsets = np.unique(np.rint((best[:, None] + candidate_grid(reach, step)) / step)) * step
    # The offset also decays and drifts within the window, and the grid has quantised it.
    decay = (1 - oscillator.drift_memory) * window * best
    variance += oscillator.drift_variance * window + decay**2 + step**2 / 12
    return starts_at(best, float(np.sqrt(variance.mean())))


def _known_prior(pilots: "PilotSymbols", deviation: float) -> ChannelPrior:
    """From the source's own model, with its spectrum widened by a CFO error of this `deviation`."""
    model, symbols = pilots.config.model, pilots.window
    size, whole = model.waveform.subcarriers, model.waveform.symbol_samples
    basis = polynomials(min(pilots.tuning.most_terms, size), size)
    nodes = np.linspace(0, size - 1, len(basis)).astype(int)
    lags = nodes[:, None] - nodes
    later = np.arange(symbols)[:, None, None] * whole * bool(pilots.phase_step) + lags
    blurred = _correlations(model.fading, symbols, tuple(lags.ravel() / whole)).reshape(later.shape)
    blurred = blurred * np.exp(-2 * (np.pi * deviation * later / size) ** 2)
    to_terms = np.linalg.inv(basis[:, nodes].T)
    blocks = to_terms @ blurred @ to_terms.T
    apart = np.subtract.outer(range(symbols), range(symbols))
    covariance = np.concatenate([blocks, hermitian(blocks[:0:-1])])[apart].swapaxes(1, 2)
    covariance = covariance.reshape(symbols * len(basis), -1) / symbols
    values, vectors = leading_eigenpairs(covariance, 1e-12)
    shapes = vectors.T.reshape(-1, symbols, len(basis)) * np.sqrt(symbols)
    atoms = DopplerAtoms(shapes.astype(complex), np.zeros(0))
    powers = pilots.config.link_power * model.profile.powers
    return ChannelPrior(model.profile.delays, powers, atoms, values, model.rx_covariance)


@lru_cache(maxsize=8)
def _correlations(fading: Fading, symbols: int, lags: tuple[float, ...]) -> RealArray:
    return np.array([fading.correlation(lag, np.array(lags)) for lag in range(symbols)])


def _log_prior(offsets: RealArray, tuning: Tuning) -> RealArray:
    """The log-prior of a CFO. It favours small ones, which resolves aliases."""
    return np.asarray(-2 * np.log(tuning.small_offset + abs(offsets)))


def _log_sum(logs: RealArray, axis: int) -> RealArray:
    """As scipy's logsumexp, whose checks take longer than the search's arithmetic."""
    peak = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis))


def _likeliest(
    probabilities: RealArray, offsets: RealArray, tuning: Tuning
) -> tuple[RealArray, RealArray]:
    """The mean offset around the peak of a posterior (oscillator, offset), and the variance."""
    peaks = offsets[probabilities.argmax(axis=-1), None]
    near = probabilities * (abs(offsets - peaks) < tuning.peak_width * tuning.fine_step)
    best = near @ offsets / near.sum(axis=-1)
    squares = np.minimum((offsets - best[:, None]) ** 2, tuning.far_offset)
    return best, (probabilities * squares).sum(axis=-1)


def _mean_spectrum(
    family: "DopplerFamily",
    probabilities: RealArray,
    shifts: RealArray,
    atoms: DopplerAtoms,
    tuning: Tuning,
) -> RealArray:
    """The posterior mean Doppler spectrum, from `probabilities` (oscillator, spectrum, offset).

    Each candidate offset moves its spectra by `shifts`, its distance from the chosen offset.
    """
    count = len(atoms.shifts)
    places = np.arange(count) + np.rint(shifts / np.ptp(atoms.shifts[:2])).astype(int)[..., None]
    mixed = probabilities.swapaxes(1, 2) @ family.spectra * ((places >= 0) & (places < count))
    spectrum = np.bincount(places.ravel() % count, mixed.ravel(), len(atoms.shapes))
    spectrum = spectrum / spectrum.sum() + tuning.spectrum_floor / len(spectrum)
    return np.asarray(spectrum / spectrum.sum())


# ---- What is searched


@dataclass(frozen=True)
class Beams:
    """The directions from which the samples' power arrives, found without knowing the symbols.

    Correlated antennas give few independent samples of a channel. A search that took them for
    independent would be overconfident of its Doppler spectrum, and would spend its time on noise.
    """

    vectors: ComplexArray  # (rx, beam), strongest first
    powers: RealArray  # (beam,), noise included
    kept: int  # how many are searched
    least: float  # the signal that a beam is taken to have even if it does not stand out

    @classmethod
    def of(cls, subcarriers: ComplexArray, tuning: Tuning) -> "Beams | None":
        """From (symbol, rx, subcarrier). None if the antennas are few, or no beam stands out."""
        count, rx = subcarriers[:, 0].size, subcarriers.shape[1]
        if rx <= tuning.least_beams:
            return None
        covariance = (subcarriers @ hermitian(subcarriers)).sum(axis=0, dtype=complex) / count
        values, vectors = np.linalg.eigh(covariance)
        values = with_flat_floor(values, count)
        if values[0] >= values[-1] or values[0] <= 0:
            return None
        above, chance = values - values[0], values[0] * np.sqrt(rx / count)
        kept = max(tuning.least_beams, int(np.sum(above > tuning.weakest_beam * above[-1])))
        return cls(vectors[:, ::-1], values[::-1], kept, tuning.beam_floor * chance)

    def channel_covariance(self, noise: float) -> tuple[ComplexArray, float]:
        """The covariance with a mean diagonal of 1, and an antenna's power over a kept beam's."""
        signal = np.maximum(self.powers - min(noise, self.powers[-1]), self.least)
        covariance = (self.vectors * signal / signal.mean()) @ hermitian(self.vectors)
        return covariance, float(signal.mean() / signal[: self.kept].mean())


@dataclass(frozen=True)
class PilotSymbols:
    """The OFDM symbols of a window in which a source sends pilots."""

    config: SourceConfig
    tuning: Tuning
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
        sent, band, tuning = inputs.pilots[:, config.antennas], inputs.waveform.band, inputs.tuning
        sending, clear = sent.any(axis=1), config.own & ~inputs.data
        if not alone:  # another CDM group has the same pilots, which would pass for this one's ICI
            clear &= sending | ~inputs.pilots.any(axis=1)
        has_pilots = (sending & clear).any(axis=1)
        times = np.flatnonzero(has_pilots) if has_pilots.any() else np.arange(1)
        precision = 0.0
        if not clear[times][:, band].all():
            filled = inputs.waveform.users * inputs.waveform.user_subcarriers / samples.shape[-1]
            precision = filled / (float(power(samples).mean()) + 1e-30)
        received, beams = samples[times], None
        if inputs.learns and config.shared_oscillator:
            spectra = scipy.fft.fft(samples * centring(samples.shape[-1]).astype(np.complex64))
            beams = Beams.of(spectra[..., config.own], tuning)
        if beams:
            received = hermitian(beams.vectors[:, : beams.kept]).astype(np.complex64) @ received
        return cls(
            config, tuning, received, sent[times], clear[times], times, len(sent), precision, beams
        )

    @property
    def tiles(self) -> list[Tile]:
        return self.config.tiles[: self.tuning.searched_tiles]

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


# ---- The coarse search


def _search_coarsely(
    group: list[PilotSymbols], delays: RealArray, limit: float
) -> tuple[RealArray, list[tuple[RealArray, float]]]:
    """For sources with a common offset: the fine search's candidates, and their profiles."""
    sources = [_Periodograms(pilots, delays) for pilots in group]
    tuning = group[0].tuning
    coarse = candidate_grid(limit, tuning.coarse_step)
    grid = OffsetSearch(coarse, group[0].config.shared_oscillator)
    scores = np.sum([grid.scores(source.likelihood)[0] for source in sources], axis=0)
    best = (scores + _log_prior(coarse, tuning)).argmax(axis=-1)
    # Keep the fine offsets that score nearly as well as some oscillator's best.
    fine, peaks = candidate_grid(coarse[-1], tuning.fine_step), scores.max(axis=-1, keepdims=True)
    deficits = (peaks - scores) / (tuning.peak_share * peaks + tuning.peak_chance)
    deficit = np.min([np.interp(fine, coarse, own) for own in deficits], axis=0)
    count = np.clip(np.sum(deficit < 1), 1, tuning.most_offsets * len(deficits))
    kept = np.argsort(deficit + tuning.offset_penalty * abs(fine))[:count]
    return np.sort(fine[kept]), [source.profile(best) for source in sources]


class _Periodograms:
    """One source's delay periodograms, kept for each candidate that `likelihood` has scored."""

    def __init__(self, pilots: PilotSymbols, delays: RealArray) -> None:
        self._pilots, self._delays, self._tuning = pilots, delays, pilots.tuning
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
        chance = self._tuning.profile_sigmas / np.sqrt(self._averages * spectra.shape[1])
        self._excesses.append(found - floor * (1 + chance))
        self._totals.append(total / (self._energies.sum() + 1e-30))
        ratio = np.maximum(found / floor, 1)
        gains = (ratio - 1 - np.log(ratio)).sum(axis=-1)
        return np.asarray(self._averages / self._tuning.delays_per_lobe * gains[None])

    def profile(self, best: IntArray) -> tuple[RealArray, float]:
        """A link's power on each delay, and the noise variance: the power that remains.

        `best` indexes the candidates, for each oscillator.
        """
        waveform, delays, tuning = self._pilots.config.model.waveform, self._delays, self._tuning
        antennas = np.arange(self._pilots.received.shape[1])
        found = np.hstack(self._excesses)[antennas, best].mean(axis=0)
        found = np.maximum(found, 0) / tuning.delays_per_lobe
        most = max(float(np.hstack(self._totals)[antennas, best].mean()), 1e-6)  # without noise
        elements = sum(sent.any(axis=1).sum() for sent in self._sent)
        energy = float(self._energies.sum() / elements) if elements else 1.0  # over all streams
        link_power = float(np.clip(found.sum(), tuning.least_signal * most, most))
        # A comb cannot tell a delay from its aliases; the one early in the prefix is the likelier.
        penalties = np.where(delays > 0, tuning.late_penalty, -tuning.early_penalty)
        prefix = waveform.cyclic_prefix + tuning.prefix_margin * np.ptp(delays[:2])
        powers = found + tuning.profile_floor * link_power / len(delays)
        powers *= np.exp(-penalties * delays / prefix)
        span = tuning.latest_delay - tuning.earliest_delay
        if has_aliases(waveform, span, tuning) and not has_aliases(waveform, 1, tuning):
            # A path between two delays of the grid needs their neighbours too. If the periodogram
            # leaves those empty, learning fits the path with an alias that lies nearer to the grid.
            # With aliases inside the prefix, smoothing would only weaken the choice among them.
            powers = blur(powers, tuning.first_blur)
        noise = energy * max(most - link_power, tuning.least_first_noise * most)
        return powers * link_power / powers.sum(), noise


# ---- The fine search


@dataclass(frozen=True)
class DopplerFamily:
    spectra: RealArray  # (hypothesis, shift): each sums to 1
    factors: ComplexArray  # (hypothesis, vector, symbol, term), padded with zeros
    log_priors: RealArray  # (hypothesis,)


@lru_cache(maxsize=8)
def _doppler_family(atoms: DopplerAtoms, tuning: Tuning) -> DopplerFamily:
    even = (np.arange(256) + 0.5) / 256
    # Each shape: equally likely Doppler shifts within +-1, the widths to try, and its prior weight.
    shapes = (
        (np.cos(np.pi * even), tuning.jakes_widths, 1.0),
        (2 * even - 1, tuning.flat_widths, tuning.flat_prior),
        (np.array([-1.0, 1.0]), tuning.two_line_widths, tuning.two_line_prior),
    )
    shifts, spectra, priors = atoms.shifts, [], []
    for tones, widths, weight in shapes:
        for width in np.array(widths) / 1e3:
            nearness = 1 - abs(width * tones[:, None] - shifts) / np.ptp(shifts[:2])
            spectra.append(np.maximum(nearness, 0).mean(axis=0))
            priors.append(np.log(weight / (tuning.narrow_doppler + width)))
    none, jumps = np.zeros(0), len(atoms.shapes) - len(shifts)
    terms = min(len(tuning.term_powers), atoms.shapes.shape[-1])
    channels = (ChannelPrior(none, none, atoms, np.pad(own, (0, jumps))) for own in spectra)
    found = [doppler_basis(own, terms, tuning.least_doppler_share).shapes for own in channels]
    factors = np.zeros((len(found), *max(own.shape for own in found)), complex)
    for padded, own in zip(factors, found, strict=True):
        padded[: len(own)] = own
    return DopplerFamily(np.array(spectra), factors, np.array(priors))


class FineSearch:
    """The likelihood of a window's pilots under each Doppler spectrum and offset.

    `factors` (spectrum, vector, symbol, term) are the hypotheses, and `noise` a first guess.
    """

    def __init__(
        self, pilots: PilotSymbols, prior: ChannelPrior, factors: ComplexArray, noise: float
    ) -> None:
        self._pilots, self._factors, self._guess = pilots, factors[:, :, pilots.times], noise
        self._adjoints, self._grams = [], []
        least = pilots.tuning.least_mode * min(prior.delay_powers.sum(), noise)
        for tile in pilots.tiles:
            modes = delay_modes(tile.shape, prior, least, pilots.tuning)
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
        for tile, grams, own in zip(pilots.tiles, self._grams, vectors, strict=True):
            fit = PilotLikelihood(grams / guess, self._factors, pilots.tuning)
            residual -= guess * fit.independent_fit(own / guess)[1]
            count += pilots.clear[:, tile.bins].sum() - fit.freedom
        residual = residual.reshape(-1, len(offsets))
        shared = pilots.config.shared_oscillator
        least = residual.mean(axis=0).min() if shared else residual.min(axis=1).mean()
        return max(guess / pilots.tuning.noise_fall, float((least + guess) / count))

    def scores(self, offsets: RealArray, noise: float) -> RealArray:
        """The log-likelihood (oscillator, spectrum, offset).

        An offset moves energy between the clear subcarriers and the others. Without a penalty for
        it there, the offset that sheds the most noise would win at a low SNR.
        """
        penalty, tuning = max(0.0, 1 / noise - self._pilots.data_precision), self._pilots.tuning
        likelihoods = [PilotLikelihood(own / noise, self._factors, tuning) for own in self._grams]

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


class PilotLikelihood:
    """The pilots of one tile, whose Gram matrices (symbol, coefficient, coefficient) are given.

    Each symbol's pilots are first reduced to independent measurements of the coefficients. All
    modes then share one eigendecomposition for each spectrum, so that dozens can be compared.
    `factors` is (hypothesis, vector, symbol, term). A coefficient is a (term, stream, mode).
    """

    def __init__(self, grams: ComplexArray, factors: ComplexArray, tuning: Tuning) -> None:
        symbols, size, _ = grams.shape
        terms = factors.shape[-1]
        self._factors = factors.reshape(*factors.shape[:2], -1)
        self._prior = np.repeat(tuning.term_powers[:terms], size // terms)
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
