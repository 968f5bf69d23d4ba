"""Smoothing: one step of Fisher scoring for all the weights w of a source, tile by tile.

With A the map from the weights to the subcarriers, and gamma a direction's gain:

    J = A^H diag(eta / s) A,    P = (I + gamma J)^-1,    w <- P (gradient + gamma J w)

The weights are (direction, stream * pair), where a pair is one delay mode and one Doppler basis
vector. A is applied in two stages. Between them lie the coefficients (symbol, rx, coefficient), one
for each (stream, term, mode).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ofdmsim.methods.turbo.gradient import ChannelScores
from ofdmsim.methods.turbo.model import (
    ChannelFit,
    ChannelPrior,
    Damping,
    SourceEstimate,
    Tile,
    TileBasis,
    TileShape,
    Window,
    delay_modes,
    doppler_basis,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.arrays import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    contract,
    hermitian,
    power,
)
from ofdmsim.numerics.linear_algebra import conjugate_gradients, gram, invert, mirror


@dataclass(frozen=True)
class Directions:
    """Combinations of the antennas in which both the channel and the noise are uncorrelated.

    Their gains are rounded to powers of two, so that directions can share a matrix inverse.
    """

    vectors: ComplexArray  # B (rx, direction), each scaled to the channel's power along it
    gains: RealArray  # gamma (direction,): of the SNR, over that of a link in white noise

    @classmethod
    def of(cls, antennas: Array | None, precision: Array | None, rx: int) -> "Directions":
        """From the channel's covariance and the noise's inverse one; None is the identity."""
        if antennas is None and precision is None:
            return cls(np.eye(rx, dtype=complex), np.ones(rx))
        powers, vectors = np.linalg.eigh(np.eye(rx) if antennas is None else antennas)
        root = vectors * np.sqrt(np.maximum(powers, 1e-9))
        weighted = root if precision is None else precision @ root
        gains, mixes = np.linalg.eigh(hermitian(root) @ weighted)
        gains = np.maximum(gains, 1e-9 * gains[-1])
        rounded = gains.mean() * 2 ** np.rint(np.log2(gains / gains.mean()))
        return cls(np.asarray(root @ mixes * np.sqrt(rounded / gains), complex), rounded)


@dataclass(frozen=True)
class TileStep:
    """One tile's posterior, with the parts that learning reads."""

    likelihood: "TileLikelihood"
    grams: "Grams"
    covariance: "WeightCovariance"  # P
    directions: Directions
    weights: ComplexArray  # w (direction, stream * pair): the posterior mean
    coefficients: ComplexArray  # (symbol, rx, coefficient): the same
    change: ComplexArray  # of the coefficients, in the active symbols
    gradient: ComplexArray  # before that change


def smooth(
    window: Window, source: SourceEstimate, scores: ChannelScores
) -> tuple[SourceEstimate, list[TileStep]]:
    """The source after one step, and its tiles' posteriors. It has none if the step is rejected."""
    config, prior, tuning = source.config, source.prior, window.tuning
    directions = Directions.of(prior.antennas, scores.precision, window.samples.shape[1])
    noise, coded = window.noise.variance, window.inputs.coded
    bases = source.bases or choose_bases(
        prior, config.tiles, config.streams, noise, directions.gains, coded, tuning
    )
    old = source.fit.spectra
    steps = [step_tile(t, bases[t.shape], directions, old, scores, tuning) for t in config.tiles]
    fit = blend(steps, scores, window.inputs.data, tuning)
    waveform = config.model.waveform
    elements = window.samples[:, :, 0].size * len(waveform.band) * waveform.users
    if np.vdot(fit.spectra, fit.spectra).real > tuning.runaway * elements:
        return source, []  # sources on the same elements can grow without end while they cancel
    damping = None
    if window.symbols.variance[window.symbols.admitted].any():  # else the step is exact
        fit, damping = _damp(source.fit, fit, source.damping, tuning)
    return replace(source, fit=fit, bases=bases, damping=damping), steps


def choose_bases(
    prior: ChannelPrior,
    tiles: list[Tile],
    streams: int,
    noise: float,
    gains: RealArray,
    coded: bool,
    tuning: Tuning,
) -> dict[TileShape, TileBasis]:
    """A basis for each shape of tile, in single precision unless the SNR needs double.

    `gains` are those of the `Directions`.
    """
    elements = prior.doppler_atoms.shapes.shape[1] * max(len(t.shape.places) for t in tiles)
    least = noise / gains.max() * max(1 / elements, coded * tuning.coded_least)
    link_power = float(prior.delay_powers.sum())
    signal = link_power * streams * gains.mean()
    beyond = np.cumsum(prior.term_powers[::-1])[::-1] * signal
    terms = 1 + int(np.sum(beyond[1:] > tuning.missed_share * noise))
    single = elements * signal / noise < tuning.single_precision_snr
    kind, most = np.complex64 if single else np.complex128, tuning.most_weights // streams
    modes = {s: delay_modes(s, prior, least, tuning, kind) for s in {tile.shape for tile in tiles}}
    strongest = max(own.powers[0] for own in modes.values())
    doppler = doppler_basis(prior, terms, least / strongest, kind)
    return {
        s: TileBasis(own, doppler, streams, least, most, link_power) for s, own in modes.items()
    }


def step_tile(
    tile: Tile,
    basis: TileBasis,
    directions: Directions,
    old: ComplexArray,
    scores: ChannelScores,
    tuning: Tuning,
) -> TileStep:
    """One tile's w <- P (gradient + gamma J w), from the `old` spectra that were scored.

    Coloured noise couples the antennas on each element. P leaves that out, and serves as the
    preconditioner of conjugate gradients.
    """
    likelihood, grams = TileLikelihood(tile, basis, scores), Grams.of(tile, basis, scores, tuning)
    covariance = WeightCovariance.of(basis, grams.of_weights(basis), directions.gains)

    def expand(weights: ComplexArray) -> ComplexArray:
        return across_antennas(directions.vectors, basis.expand(weights))

    def gather(coefficients: ComplexArray) -> ComplexArray:
        return basis.gather(across_antennas(hermitian(directions.vectors), coefficients))

    gradient = likelihood.gradient()
    before = likelihood.on_modes(old[scores.active][:, :, :, : basis.terms, tile.places])
    before /= np.tile(len(tile.shape.places) * basis.modes.powers, basis.streams * basis.terms)
    if scores.weighting is None:
        weights = covariance.times(gather(gradient + grams.times(before)))
    else:
        weights = covariance.times(gather(across_antennas(scores.precision, grams.times(before))))
        weights += conjugate_gradients(
            lambda own: own + gather(likelihood.information_times(expand(own))),
            covariance.times,
            gather(gradient + likelihood.information_times(before - expand(weights))) - weights,
            tuning.most_conjugate_steps,
            tuning.conjugate_tolerance * covariance.freedom.sum(),
        )
    after = expand(weights)
    return TileStep(
        likelihood, grams, covariance, directions, weights, after, after - before, gradient
    )


def blend(
    steps: list[TileStep], scores: ChannelScores, data: BoolArray, tuning: Tuning
) -> ChannelFit:
    """The tiles' estimates, cross-faded. `data` is a mask (symbol, subcarrier)."""
    (symbols, rx, size), first = scores.weighted_residual.shape, steps[0].covariance.basis
    spectra = np.zeros((symbols, rx, first.streams, first.terms, size), steps[0].weights.dtype)
    variances, neglected, freedom = np.zeros((symbols, first.terms, rx)), 0.0, 0.0
    for step in steps:
        tile, covariance, basis = step.likelihood.tile, step.covariance, step.covariance.basis
        modes = basis.modes.extended * tile.shares.astype(spectra.real.dtype)
        spectra[..., tile.targets] += contract(
            step.coefficients.reshape(*spectra.shape[:-1], -1), modes
        )
        variances += covariance.errors() / len(steps)
        neglected += basis.neglected / len(steps)
        freedom += float(covariance.freedom.mean() * tile.shares.mean())
    directions = steps[0].directions
    errors = variances @ directions.gains / rx
    errors[:, 0] += first.streams * neglected * directions.gains.mean()
    if scores.correction is None or not tuning.extrinsic:
        return ChannelFit(spectra, errors, freedom)
    # An element moves its own gain by the gain's error covariance times its gradient.
    gradients = scores.element_gradients()
    gradients *= data[:, None, None]
    vectors = directions.vectors
    covariances = (vectors * variances[:, :1] / first.streams) @ hermitian(vectors)
    return ChannelFit(spectra, errors, freedom, across_antennas(covariances, gradients))


def _damp(
    old: ChannelFit, new: ChannelFit, damping: Damping | None, tuning: Tuning
) -> tuple[ChannelFit, Damping]:
    """Shorten each symbol's step by Aitken's rule, from the correlation of its last two steps.

    The Fisher information that a step assumes is a mean over directions. Where it is too small the
    estimate oscillates. If a step is c times the one before, which had the size a, then a / (1 - c)
    would have reached the fixed point. A mild oscillation is left alone, as noise causes as much.
    """
    terms = min(old.spectra.shape[3], new.spectra.shape[3])
    step = new.spectra[:, :, :, :terms] - old.spectra[:, :, :, :terms]
    first = step[:, :, :, 0].reshape(len(step), -1)
    if damping is None:
        return new, Damping(np.ones(len(step)), first)
    last = damping.last
    ratio = np.vecdot(last, first).real / (np.vecdot(last, last).real + 1e-30)
    sizes = damping.sizes / np.clip((1 - ratio) / tuning.tolerated_swing, *tuning.stride_divisors)
    sizes = np.clip(sizes, tuning.shortest_stride, 1)
    beyond = (sizes - 1).astype(np.float32)[:, None, None, None]
    spectra, onsager = new.spectra.copy(), new.onsager
    spectra[:, :, :, :terms] += step * beyond[..., None]
    if onsager is not None and old.onsager is not None:
        onsager = onsager + (onsager - old.onsager) * beyond
    return replace(new, spectra=spectra, onsager=onsager), Damping(sizes, first)


def across_antennas(matrix: Array | None, values: ComplexArray) -> ComplexArray:
    """Matrices (..., rx, rx), or None for the identity, times values (symbol, rx, ...)."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype) @ values.reshape(*values.shape[:2], -1)
    return np.asarray(flat.reshape(values.shape))


class TileLikelihood:
    """The log-likelihood of a tile's coefficients, to second order about the current estimate.

    Values on the bins and the places cover the active symbols only.
    """

    def __init__(self, tile: Tile, basis: TileBasis, scores: ChannelScores) -> None:
        self.tile, self.basis, self.scores = tile, basis, scores
        self._modes, self._adjoint = basis.modes.shapes, hermitian(basis.modes.shapes)
        self.sent = scores.symbols[scores.active][..., tile.places]
        self._residual = scores.weighted_residual[scores.active][..., tile.bins]
        self._weighting = scores.weighting and scores.weighting(tile, scores.active)

    def gradient(self) -> ComplexArray:
        """g, mapped back to the coefficients."""
        return self.on_modes(self.gradients(self._residual, self.basis.terms))

    def gradients_after(self, change: ComplexArray) -> ComplexArray:
        """The first term's gradient on the places, once the coefficients have moved."""
        return self.gradients(self._residual - self._weighted_signal(change), 1)

    def information_times(self, coefficients: ComplexArray) -> ComplexArray:
        return self.on_modes(self._matched(self._weighted_signal(coefficients), self.basis.terms))

    def gradients(self, residual: ComplexArray, terms: int) -> ComplexArray:
        """(symbol, rx, stream, term, place)"""
        gradients, correction = self._matched(residual, terms), self.scores.correction
        if correction is not None:
            gradients[:, :, :, 0] -= correction[self.scores.active][..., self.tile.places]
        return gradients

    def on_modes(self, values: ComplexArray) -> ComplexArray:
        """Their products with the modes, as coefficients; 0 for any symbol or term they lack."""
        shape = (len(self.scores.weights), *values.shape[1:3], self.basis.terms, len(self._modes))
        products = np.zeros(shape, self._modes.dtype)
        products[self.scores.active, :, :, : values.shape[3]] = contract(values, self._adjoint)
        return products.reshape(*shape[:2], -1)

    def _matched(self, received: ComplexArray, terms: int) -> ComplexArray:
        collected = self.tile.shape.collect(received.astype(self._modes.dtype, copy=False), terms)
        return np.asarray(collected[:, :, None] * self.sent[:, None, :, None].conj())

    def _weighted_signal(self, coefficients: ComplexArray) -> ComplexArray:
        own = coefficients[self.scores.active]
        own = own.reshape(*own.shape[:2], self.basis.streams, self.basis.terms, -1)
        terms = (contract(own, self._modes) * self.sent[:, None, :, None]).sum(axis=2)
        signal = self.tile.shape.spread(terms).sum(axis=2)
        if self._weighting:
            return self._weighting(signal)
        return np.asarray(signal * self.scores.weights[self.scores.active][:, None, self.tile.bins])


@dataclass(frozen=True)
class Grams:
    """The Fisher information on each symbol's coefficients, for one antenna.

    Random data on many subcarriers make the streams and terms almost orthogonal. For such symbols
    the Gram matrix is replaced by its expectation, `levels` times `modes`, which is almost free.
    The gradient stays exact, so the rounds converge to the same channel.
    """

    symbols: IntArray  # those whose matrices are exact
    exact: ComplexArray  # (exact symbol, coefficient, coefficient)
    levels: RealArray  # (symbol, stream): the weighted energy sent; 0 for an exact symbol
    modes: ComplexArray  # (mode, mode): the expected matrix at a level of 1

    @classmethod
    def of(cls, tile: Tile, basis: TileBasis, scores: ChannelScores, tuning: Tuning) -> "Grams":
        modes, weights = basis.modes.shapes, scores.weights[:, tile.bins]
        sent = scores.symbols[..., tile.places].astype(modes.dtype, copy=False)
        energies = power(sent) * scores.weights[:, None, tile.places]
        each = energies.sum(axis=1, dtype=float)
        count = each.sum(axis=1) ** 2 / (np.vecdot(each, each) + 1e-300)
        few = count < tuning.subcarriers_per_mode * basis.streams * len(modes)
        symbols = np.flatnonzero((count > 0) & (scores.needs_exact | few))
        exact = np.zeros((0, *[basis.streams * basis.terms * len(modes)] * 2), modes.dtype)
        if len(symbols):
            regressors = tile.shape.regressors(sent[symbols], modes, basis.terms)
            regressors *= np.sqrt(weights[symbols, None])
            exact = mirror(gram(regressors))
        energies[symbols] = 0
        profile = energies.sum(axis=(0, 1))
        profile /= profile.sum() + 1e-30
        return cls(symbols, exact, energies.sum(axis=-1), (modes.conj() * profile) @ modes.T)

    def times(self, coefficients: ComplexArray) -> ComplexArray:
        count, rx, _ = coefficients.shape
        by_mode = coefficients.reshape(count, rx, self.levels.shape[1], -1, len(self.modes))
        products = contract(by_mode, self.modes.T) * self.levels[:, None, :, None, None]
        products = products.reshape(coefficients.shape)
        products[self.symbols] = coefficients[self.symbols] @ self.exact.swapaxes(1, 2)
        return np.asarray(products)

    def diagonals(self) -> RealArray:
        """(symbol, stream, term, mode)"""
        (count, streams), modes = self.levels.shape, len(self.modes)
        diagonals = np.empty((count, streams, self.exact.shape[1] // streams // modes, modes))
        diagonals[:] = self.levels[..., None, None] * self.modes.diagonal().real
        exact = np.einsum("kii->ki", self.exact).real
        diagonals[self.symbols] = exact.reshape(len(exact), *diagonals.shape[1:])
        return diagonals

    def of_weights(self, basis: TileBasis) -> ComplexArray:
        """J, the information on the basis's weights: (stream * pair, stream * pair)."""
        (mode, vector), doppler, streams = basis.pairs, basis.doppler.shapes, basis.streams
        information = np.zeros((streams, len(mode), streams, len(mode)), doppler.dtype)
        if len(self.symbols):
            information[:] = _reduced(self.exact, doppler[:, self.symbols], basis)
        if self.levels.any():
            flat, across = doppler.reshape(len(doppler), -1), self.modes[mode][:, mode]
            for stream, levels in enumerate(self.levels.repeat(basis.terms, axis=0).T):
                in_time = (flat.conj() * levels) @ flat.T
                information[stream, :, stream] += across * in_time[vector][:, vector]
        return information.reshape(streams * len(mode), -1)


def _reduced(grams: ComplexArray, doppler: ComplexArray, basis: TileBasis) -> ComplexArray:
    """The sum over the symbols of F^H G F, where F maps the weights to a symbol's coefficients."""
    (vectors, count, terms), (mode, vector) = doppler.shape, basis.pairs
    streams, modes = basis.streams, len(basis.modes.powers)
    by_mode = grams.reshape(count, streams, terms, modes, -1)
    adjoints = doppler.conj().swapaxes(0, 1)
    half = np.empty((count, terms, streams, len(mode), streams, modes), grams.dtype)
    edges = np.searchsorted(mode, np.arange(modes + 1)).tolist()
    for own, pairs in enumerate(slice(*edge) for edge in pairwise(edges)):
        block = adjoints[:, None, vector[pairs]] @ by_mode[:, :, :, own]
        block = block.reshape(*block.shape[:3], streams, terms, modes)
        half[:, :, :, pairs] = block.transpose(0, 4, 1, 2, 3, 5)
    whole = doppler.reshape(vectors, -1) @ half.reshape(count * terms, -1)
    whole = whole.reshape(vectors, streams, len(mode), streams, modes)
    return np.asarray(whole[vector, ..., mode].transpose(1, 2, 3, 0))


@dataclass(frozen=True)
class WeightCovariance:
    """P, for each gain that some direction has."""

    basis: TileBasis
    gains: RealArray  # (direction,)
    by_gain: dict[float, ComplexArray]

    @classmethod
    def of(
        cls, basis: TileBasis, information: ComplexArray, gains: RealArray
    ) -> "WeightCovariance":
        identity = np.eye(len(information), dtype=information.real.dtype)
        by_gain = {
            gain: mirror(invert(gain * information + identity, information.dtype))
            for gain in sorted(set(gains.tolist()))
        }
        return cls(basis, gains, by_gain)

    def times(self, vectors: ComplexArray) -> ComplexArray:
        products = np.empty_like(vectors)
        for gain, covariance in self.by_gain.items():
            products[self.gains == gain] = vectors[self.gains == gain] @ covariance.T
        return products

    @cached_property
    def freedom(self) -> RealArray:
        """The fit's degrees of freedom, tr(I - covariance): (direction,)."""
        each = {gain: len(own) - own.trace().real for gain, own in self.by_gain.items()}
        return np.maximum([each[gain] for gain in self.gains], 1e-9, dtype=float)

    @property
    def samples(self) -> float:
        """The effective number of independent weights in a typical direction."""
        own = self.by_gain[np.sort(self.gains)[len(self.gains) // 2]]
        settled = np.eye(len(own), dtype=own.dtype) - own
        return float(settled.trace().real) ** 2 / max(float(np.vdot(settled, settled).real), 1e-18)

    def errors(self) -> RealArray:
        """The gains' error variance, summed over the streams: (symbol, term, direction)."""
        (mode, vector), doppler = self.basis.pairs, self.basis.doppler.shapes
        flat = doppler.reshape(len(doppler), -1)
        errors = np.empty((doppler[0].size, len(self.gains)))
        alike = ((mode[:, None] == mode) * self.basis.modes.powers[mode]).astype(flat.real.dtype)
        for gain, covariance in self._of_pairs.items():
            own = (flat * (_merge(covariance * alike, vector, len(flat)) @ flat.conj())).sum(axis=0)
            errors[:, self.gains == gain] = np.maximum(own.real, 0)[:, None]
        return errors.reshape(*doppler.shape[1:], -1)

    def energies(self, means: ComplexArray) -> list[RealArray]:
        """For the delays, then the Doppler atoms: the energy found on each, and that expected.

        The likelihood rises with an atom's power as long as the first exceeds the second.
        """
        basis, energies = self.basis, []
        rows = means.reshape(-1, len(basis.pairs[0]))
        expected = len(rows) * np.eye(rows.shape[1]) - sum(
            np.count_nonzero(self.gains == gain) * own for gain, own in self._of_pairs.items()
        )
        moments = np.array([rows.T @ rows.conj(), expected], means.dtype)
        for axis, atoms in enumerate((basis.modes.atoms, basis.doppler.atoms)):
            own, other = basis.pairs[axis], basis.pairs[1 - axis]
            merged = _merge(moments * (other[:, None] == other), own, atoms.shape[1])
            energies.append(np.maximum(np.vecdot(atoms, atoms @ merged.swapaxes(1, 2)).real, 0))
        return energies

    @cached_property
    def _of_pairs(self) -> dict[float, ComplexArray]:
        """The pairs' covariance at each gain, summed over the streams, which share their prior."""
        shape = (self.basis.streams, len(self.basis.pairs[0])) * 2
        return {
            gain: np.einsum("sasb->ab", own.reshape(shape)) for gain, own in self.by_gain.items()
        }


def _merge(matrices: Array, groups: IntArray, count: int) -> ComplexArray:
    """Sum the rows, and the columns, of each group."""
    members = (groups[:, None] == np.arange(count)).astype(matrices.dtype)
    return np.asarray(members.T @ matrices @ members)
