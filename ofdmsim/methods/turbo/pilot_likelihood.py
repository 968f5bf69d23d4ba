"""The likelihood of a window's pilots under each CFO and Doppler spectrum, which search.py weighs.

The coarse search scores delay periodograms. The fine search has the Gaussian likelihood itself.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.link.ofdm import centring, to_subcarriers
from ofdmsim.methods.turbo.model import (
    ChannelPrior,
    DopplerAtoms,
    Tile,
    delay_modes,
    leading_eigenpairs,
    offset_log_prior,
    usual_delays,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import (
    SourceConfig,
    WindowInput,
)
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    as_slice,
    chunks,
    contract,
    hermitian,
    power,
)
from ofdmsim.numerics.bases import polynomial_terms
from ofdmsim.numerics.linear_algebra import invert, mirror, with_flat_floor
from ofdmsim.receiver.offset_search import candidate_grid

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
        """From (symbol, rx, subcarrier). None if no beam stands out."""
        count, rx = subcarriers[:, 0].size, subcarriers.shape[1]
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
    """The OFDM symbols of a window in which a source sends pilots.

    The ramp that undoes an offset is smooth, so it is interpolated between a few instants, the
    nodes. Whatever is linear in the samples is then computed once for each node, and `mixes` give
    it under any offset.
    """

    config: SourceConfig
    tuning: Tuning
    coded: bool
    spectra: list[ComplexArray]  # by tile, on its clear bins: (symbol, rx, node, bin)
    nodes: RealArray  # as shares of the symbol
    symbols: ComplexArray  # (symbol, stream, subcarrier), 0 on data
    clear: BoolArray  # (symbol, subcarrier): where no data and no other user arrive directly
    times: IntArray  # (symbol,): their places in the window
    window: int  # its length
    data_precision: float  # the inverse of the power on the other subcarriers; 0 if there are none
    beams: Beams | None  # if `spectra` have the strongest of these in the place of the antennas

    @classmethod
    def of(
        cls, inputs: WindowInput, config: SourceConfig, samples: ComplexArray, alone: bool
    ) -> "PilotSymbols":
        """`alone` says that the other sources have been cancelled."""
        grid, waveform, tuning, size = (
            inputs.grid,
            inputs.waveform,
            inputs.tuning,
            samples.shape[-1],
        )
        sent, band = grid.pilots[:, config.antennas], waveform.band - grid.span.start
        sending, clear = sent.any(axis=1), config.own & ~grid.data
        if not alone:  # another CDM group has the same pilots, which would pass for this one's ICI
            clear &= sending | ~grid.pilots.any(axis=1)
        has_pilots = (sending & clear).any(axis=1)
        times = np.flatnonzero(has_pilots) if has_pilots.any() else np.arange(1)
        received, clear, beams, precision = samples[times], clear[times], None, 0.0
        if not clear[:, band].all():
            filled = waveform.users * waveform.user_subcarriers / size
            precision = filled / (float(np.vdot(samples, samples).real) / samples.size + 1e-30)
        if inputs.learns and config.shared_oscillator and samples.shape[1] > tuning.least_beams:
            beams = Beams.of(
                to_subcarriers(samples)[..., grid.span][..., as_slice(np.flatnonzero(config.own))],
                tuning,
            )
        if beams:
            received = hermitian(beams.vectors[:, : beams.kept]).astype(np.complex64) @ received
        reach = inputs.cfo_limit + tuning.finest_reach * tuning.fine_step
        nodes, shapes = _ramp_nodes(reach, size, tuning.ramp_error)
        tiles = _searched(config, tuning)
        shape = (*received.shape[:2], len(nodes))
        spectra = [np.empty((*shape, tile.shape.bins), np.complex64) for tile in tiles]
        for part in chunks(len(times), received[0].nbytes * len(nodes)):
            bins = scipy.fft.fft(received[part, :, None] * shapes, overwrite_x=True)
            for tile, own in zip(tiles, spectra, strict=True):
                seen = tile.on_bins(clear[part, None, None])
                own[part] = tile.on_bins(bins[..., grid.span]) * seen
        found = spectra, nodes, sent[times], clear, times, len(sent), precision, beams
        return cls(config, tuning, inputs.coded, *found)

    @property
    def tiles(self) -> list[Tile]:
        return _searched(self.config, self.tuning)

    @property
    def phase_step(self) -> float:
        return self.config.model.oscillator.phase_step(self.config.model.waveform)

    def mixes(self, offsets: RealArray) -> ComplexArray:
        """Each node's weight under each offset: (symbol, node, offset)."""
        within = np.exp(-2j * np.pi * self.nodes[:, None] * offsets)
        return np.asarray(
            np.exp(-1j * self.phase_step * self.times[:, None, None] * offsets) * within
        )

    def pooled(self, values: Array, axis: int) -> Array:
        """Summed over each oscillator's antennas."""
        return values.sum(axis=axis, keepdims=True) if self.config.shared_oscillator else values


def _searched(config: SourceConfig, tuning: Tuning) -> list[Tile]:
    if config.model.waveform.jumps:
        return config.tiles[:: -(-len(config.tiles) // tuning.searched_bundles)]
    return config.tiles[: tuning.searched_tiles]


@lru_cache(maxsize=8)
def _ramp_nodes(limit: float, size: int, error: float) -> tuple[RealArray, ComplexArray]:
    """Chebyshev's nodes, and their Lagrange polynomials (node, sample) with the DFT's centring."""
    chebyshev, degree = np.polynomial.chebyshev, polynomial_terms(limit, error) - 1
    nodes, samples = chebyshev.chebpts1(degree + 1), np.linspace(-1, 1, size)
    shapes = np.linalg.solve(*(chebyshev.chebvander(own, degree).T for own in (nodes, samples)))
    return (nodes + 1) * (size - 1) / (2 * size), (shapes * centring(size)).astype(np.complex64)


# ---- The coarse search


def search_coarsely(
    group: list[PilotSymbols], delays: RealArray, limit: float, centre: float | None
) -> tuple[RealArray, float, list[tuple[RealArray, float]]]:
    """For sources with a common offset: the fine candidates, the best score, and their profiles.

    With a `centre`, the offset is taken to be near it.
    """
    tuning = group[0].tuning
    coarse = candidate_grid(limit, tuning.coarse_step) if centre is None else np.array([centre])
    sources = [_Periodograms(pilots, delays, coarse) for pilots in group]
    scores = group[0].pooled(np.asarray(sum(source.scores for source in sources)), 0)
    best = (scores + offset_log_prior(coarse, tuning)).argmax(axis=-1)
    peaks, profiles = scores.max(axis=-1, keepdims=True), [one.profile(best) for one in sources]
    if centre is not None:
        # The plain explanation has none at all: far from the pilots, even one step would tell.
        fine = centre + candidate_grid(tuning.fine_step, tuning.fine_step) * bool(centre)
        return np.unique(fine.clip(-limit, limit)), float(peaks.min()), profiles
    # Keep the fine offsets that score nearly as well as some oscillator's best.
    fine = candidate_grid(limit, tuning.fine_step)
    deficits = (peaks - scores) / (tuning.peak_share * peaks + tuning.peak_chance)
    deficit = np.min([np.interp(fine, coarse, own) for own in deficits], axis=0)
    count = min(max(1, np.count_nonzero(deficit < 1)), tuning.most_offsets * len(deficits))
    kept = np.argsort(deficit + tuning.offset_penalty * abs(fine))[:count]
    return np.sort(fine[kept]), float(peaks.min()), profiles


class _Periodograms:
    """One source's delay periodograms, under each candidate offset.

    The `scores` (rx, offset) are the generalised log-likelihood ratios of the best delay profile
    against a flat one.
    """

    def __init__(self, pilots: PilotSymbols, delays: RealArray, offsets: RealArray) -> None:
        self._pilots, self._delays, self._tuning = pilots, delays, pilots.tuning
        sent, mixes = pilots.symbols * pilots.clear[:, None], pilots.mixes(offsets).mT[:, None]
        mixes, averages = (
            mixes.astype(np.complex64),
            len(pilots.tiles) * max(1, sent.any(axis=-1).sum()),
        )
        found, sums, spread, norm, energy, elements = 0.0, 0.0, 0.0, 1e-30, 0.0, 0
        for tile, spectra in zip(pilots.tiles, pilots.spectra, strict=True):
            own = sent[..., tile.places]
            used = np.asarray(own.any(axis=(0, 1)))
            used[0] = True  # never none
            own, received = own[..., used], spectra.take(tile.shape.places[used], axis=-1)
            products = received[:, :, None] * own.conj()[:, None, :, None]
            filters, powers = tile.shape.atoms(delays).matched[used], power(own)
            found += power(mixes[:, None] @ contract(products, filters)).sum(axis=(0, 2))
            spread += power(contract(powers * filters[:, 0].conj(), filters)).sum(axis=(0, 1))
            energies, each = powers.sum(axis=-1, dtype=float), powers.sum(axis=1)
            weights = np.stack([each, each > 0], axis=-1)[:, None]
            sums += (power(mixes @ received) @ weights).sum(axis=0, dtype=float)
            norm, energy = norm + np.vdot(energies, energies), energy + energies.sum()
            elements += int(np.count_nonzero(each))
        found, floor = found / norm, np.asarray(sums)[..., :1] / norm + 1e-20
        chance = self._tuning.profile_sigmas / np.sqrt(averages * len(floor))
        self._excesses, self._hidden = found - floor * (1 + chance), floor * chance
        self._totals = np.asarray(sums)[..., 1] / (energy + 1e-30)
        self._spread = np.asarray(spread) / norm  # the periodogram of one path, by the distance
        self._energy = energy / elements if elements else 1.0  # of an element, over all streams
        ratio = np.maximum(found / floor, 1)
        self.scores = averages / self._tuning.delays_per_lobe * (ratio - 1 - np.log(ratio)).sum(-1)

    def profile(self, best: IntArray) -> tuple[RealArray, float]:
        """A link's power on each delay, and the noise variance: the power that remains.

        `best` indexes the candidates, for each oscillator. The power seen at a delay is divided
        among all that the pilots confuse with it, as the plain profile divides it: one step of
        Richardson-Lucy deconvolution. What could hide below the threshold has that profile too.
        """
        waveform, tuning = self._pilots.config.model.waveform, self._tuning
        usual, own = (
            usual_delays(self._delays, waveform.cyclic_prefix, tuning),
            np.arange(len(self._totals)),
        )
        found = np.maximum(self._excesses[own, best].mean(axis=0), 0)
        confused = np.convolve(usual, np.append(self._spread[:0:-1], self._spread), "valid")
        most = max(float(self._totals[own, best].mean()), 1e-6)  # if there were no noise
        hidden = (
            tuning.hidden_lobes * float(self._hidden[own, best].mean())
            + tuning.profile_floor * most
        )
        powers = usual * (found / (confused + 1e-30) + hidden)
        link_power = min(float(powers.sum()), most)
        noise = self._energy * max(most - link_power, tuning.least_first_noise * most)
        return powers * link_power / powers.sum(), noise


# ---- The fine search


@dataclass(frozen=True)
class DopplerFamily:
    spectra: RealArray  # (hypothesis, shift): each sums to 1
    factors: RealArray  # (hypothesis, vector, term, symbol), padded with zeros
    log_priors: RealArray  # (hypothesis,)
    is_slow: BoolArray  # (hypothesis,)


@lru_cache(maxsize=8)
def doppler_family(atoms: DopplerAtoms, tuning: Tuning) -> DopplerFamily:
    even = (np.arange(256) + 0.5) / 256
    # Each shape: equally likely Doppler shifts within +-1, the widths to try, and its prior weight.
    shapes = (
        (np.cos(np.pi * even), tuning.jakes_widths, 1.0),
        (2 * even - 1, tuning.flat_widths, tuning.flat_prior),
        (np.array([-1.0, 1.0]), tuning.two_line_widths, tuning.two_line_prior),
    )
    shifts, spectra, priors, slow = atoms.shifts, [], [], []
    for tones, widths, weight in shapes:
        for width in np.array(widths) / 1e3:
            nearness = 1 - abs(width * tones[:, None] - shifts) / np.ptp(shifts[:2])
            spectra.append(np.maximum(nearness, 0).mean(axis=0))
            priors.append(np.log(weight / (tuning.narrow_doppler + width)))
            slow.append(width <= tuning.slow_doppler)
    none, jumps = np.zeros(0), len(atoms.shapes) - len(shifts)
    terms = min(len(tuning.term_powers), atoms.shapes.shape[1])
    channels = (ChannelPrior(none, none, atoms, np.pad(own, (0, jumps))) for own in spectra)
    found = [doppler_factors(own, terms, tuning.least_doppler_share) for own in channels]
    factors = np.zeros((len(found), *max(own.shape for own in found)))
    for padded, own in zip(factors, found, strict=True):
        padded[: len(own)] = own
    return DopplerFamily(np.array(spectra), factors, np.array(priors), np.array(slow))


def doppler_factors(prior: ChannelPrior, terms: int, least: float) -> RealArray:
    """The Doppler basis (vector, term, symbol) of a symmetric spectrum, which is real."""
    symbols = prior.doppler_atoms.shapes.shape[2]
    values, vectors = leading_eigenpairs(prior.time_covariance(terms).real, least, 0)
    return np.asarray((vectors * np.sqrt(values * symbols)).T.reshape(-1, terms, symbols))


class FineSearch:
    """The likelihood of a window's pilots under each Doppler spectrum and offset.

    `factors` (spectrum, vector, term, symbol) are the hypotheses, and `noise` a first guess.
    Quadratic forms in the samples are matrices (symbol, oscillator, node, node).
    """

    def __init__(
        self, pilots: PilotSymbols, prior: ChannelPrior, factors: RealArray, noise: float
    ) -> None:
        self._pilots, self._factors, self._guess = pilots, factors[..., pilots.times], noise
        self._tiles: list[tuple[ComplexArray, ComplexArray]] = []  # Grams, and matched filters
        least = pilots.tuning.least_mode * min(prior.delay_powers.sum(), noise)
        self._energy = np.asarray(sum(_form(pilots, own.mT, own.mT) for own in pilots.spectra))
        self._elements = 0
        for tile, spectra in zip(pilots.tiles, pilots.spectra, strict=True):
            modes = delay_modes(tile.shape, prior, least, pilots.tuning.faint_share(pilots.coded))
            clear = tile.on_bins(pilots.clear)
            sent = pilots.symbols[..., tile.places]
            regressors = tile.shape.regressors(sent, modes.shapes, factors.shape[2])
            adjoints = regressors.conj() * clear[:, None]
            self._tiles.append((adjoints @ regressors.mT, adjoints[:, None] @ spectra.mT))
            self._elements += int(np.count_nonzero(clear))

    def noise(self, offsets: RealArray) -> float:
        """The residual power at the best offset, with each symbol fitted alone."""
        pilots, guess = self._pilots, self._guess
        fits = [PilotLikelihood(pilots, *tile, guess, self._factors) for tile in self._tiles]
        residual = self._energy - guess * sum(fit.fitted_energy() for fit in fits)
        least = (
            _evaluate(residual, pilots.mixes(offsets)).min(axis=1).sum()
            / pilots.spectra[0].shape[1]
        )
        count = 1 + self._elements - sum(fit.freedom for fit in fits)
        return max(guess / pilots.tuning.noise_fall, float((least + guess) / count))

    def scores(self, offsets: RealArray, noise: float) -> RealArray:
        """The log-likelihood (oscillator, spectrum, offset).

        An offset moves energy between the clear subcarriers and the others. Without a penalty for
        it there, the offset that sheds the most noise would win at a low SNR.
        """
        pilots, mixes = self._pilots, self._pilots.mixes(offsets)
        scores = _evaluate(-max(0.0, 1 / noise - pilots.data_precision) * self._energy, mixes)[
            :, None
        ]
        for tile in self._tiles:
            scores = scores + PilotLikelihood(pilots, *tile, noise, self._factors).llr(mixes)
        return scores


def _form(pilots: PilotSymbols, left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """The sum of conj(left) right, for linear maps (symbol, rx, ..., node)."""
    return pilots.pooled(hermitian(left) @ right, 1)


def _evaluate(form: Array, mixes: ComplexArray) -> RealArray:
    """Summed over the symbols: (oscillator, offset)."""
    return np.asarray((mixes[:, None].conj() * (form @ mixes[:, None])).real.sum(axis=(0, 2)))


class PilotLikelihood:
    """The pilots of one tile, from their Gram matrices (symbol, coefficient, coefficient).

    Each symbol's pilots are first reduced to independent measurements of the coefficients. All
    modes then share one eigendecomposition for each spectrum, so that dozens can be compared.
    `matched` is (symbol, rx, coefficient, node). A coefficient is a (term, stream, mode).
    """

    def __init__(
        self,
        pilots: PilotSymbols,
        grams: ComplexArray,
        matched: ComplexArray,
        noise: float,
        factors: RealArray,
    ) -> None:
        self._pilots, self._factors, terms = pilots, factors, factors.shape[2]
        self._prior = np.array(pilots.tuning.term_powers[:terms]).repeat(grams.shape[1] // terms)
        covariance = mirror(invert(grams / noise + np.diag(1 / self._prior)))
        self._variances, self._matched = (
            covariance.diagonal(0, 1, 2).real,
            matched / np.float64(noise),
        )
        self._means = covariance[:, None] @ self._matched
        self.freedom = float((1 - self._variances / self._prior).sum())

    def fitted_energy(self) -> ComplexArray:
        """With independent symbols."""
        return _form(self._pilots, self._matched + self._means / self._prior[:, None], self._means)

    def llr(self, mixes: ComplexArray) -> RealArray:
        """The LLR against no signal: (oscillator, spectrum, offset)."""
        from ofdmsim.methods.turbo.covariance_kernels import outer_sums

        (count, rx, _, nodes), (spectra, _, terms, _) = self._means.shape, self._factors.shape
        precisions = np.maximum(1 / self._variances - 1 / self._prior, 1e-9)
        scales, gain = 1 / (self._variances * np.sqrt(precisions)), precisions * self._prior
        # The LLR with independent symbols, less the same with independent coefficients
        alone = self._means * (scales**2 * gain / (1 + gain))[:, None, :, None]
        rest = _evaluate(_form(self._pilots, self._matched - alone, self._means), mixes)
        whitened = (self._means * scales[:, None, :, None]).astype(np.complex64)
        whitened = whitened.reshape(count, -1, nodes) @ mixes.astype(np.complex64)
        whitened = whitened.reshape(count, len(rest), rx // len(rest), terms, -1, rest.shape[1])
        whitened = np.ascontiguousarray(whitened.transpose(4, 3, 0, 2, 1, 5))
        whitened = whitened.reshape(len(whitened), terms * count, -1, rest.size)
        # The precisions are close to a product of one factor for the time and one for the mode.
        by_time = precisions.reshape(count, terms, -1)
        of_mode = by_time.sum(axis=(0, 1))
        factors = self._factors * np.sqrt(by_time.sum(axis=2).T / of_mode.sum())
        values, axes = _principal_axes(factors.reshape(spectra, -1, terms * count))
        snr = values[:, None] * of_mode[:, None]  # (spectrum, mode, axis)
        rows, columns, twice = _lower(terms * count)
        projectors = axes[..., rows] * axes[..., columns] * twice
        shares, found = (snr / (1 + snr)).astype(np.float32), np.zeros((spectra, rest.size))
        for part in chunks(len(whitened), 8 * len(rows) * rest.size):
            moments = outer_sums(whitened[part], whitened[part]).real.reshape(-1, rest.size)
            found += (shares[:, part] @ projectors).reshape(spectra, -1) @ moments.copy()
        found -= rx // len(rest) * np.log1p(snr).sum(axis=(1, 2))[:, None]
        return np.asarray(found.reshape(spectra, *rest.shape).swapaxes(0, 1) + rest[:, None])


def _principal_axes(factors: RealArray) -> tuple[RealArray, RealArray]:
    """The eigenvalues of factors^T factors, and its eigenvectors as rows."""
    if factors.shape[1] < factors.shape[2]:
        values, mixes = np.linalg.eigh(factors @ factors.mT)
        axes = mixes.mT @ factors / np.sqrt(np.maximum(values, 1e-12))[..., None]
    else:
        values, vectors = np.linalg.eigh(factors.mT @ factors)
        axes = vectors.mT
    return np.maximum(values, 0), axes.astype(np.float32)


@lru_cache(maxsize=8)
def _lower(size: int) -> tuple[IntArray, IntArray, RealArray]:
    """The rows and columns of a lower triangle, and how often a symmetric matrix has each entry."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1, 2).astype(np.float32)
