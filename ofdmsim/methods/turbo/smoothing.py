"""Smoothing: one step of Fisher scoring for all the weights w of a source, tile by tile.

With A the map from the weights to the subcarriers, and gamma a direction's gain:

    J = A^H diag(eta / s) A,    P = (I + gamma J)^-1,    w <- P (gradient + gamma J w)

The weights are (direction, weight): each stream has one for each pair of a delay mode and a Doppler
basis vector. A is applied in two stages. Between them lie the coefficients (term, symbol, rx,
stream, mode).
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ofdmsim.methods.turbo.gradient import ChannelScores
from ofdmsim.methods.turbo.model import (
    ChannelPrior,
    Index,
    Tile,
    TileBasis,
    TileShape,
    across_antennas,
    delay_modes,
    doppler_basis,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import ChannelFit, Damping, SourceEstimate, Window, WindowInput
from ofdmsim.numerics.arrays import Array, ComplexArray, IntArray, RealArray, contract, hermitian
from ofdmsim.numerics.linear_algebra import block_diagonal, conjugate_gradients, invert, mirror


class Directions:
    """Combinations of the antennas in which both the channel and the noise are uncorrelated.

    Their gains rise, and are rounded to powers of two, so that a group can share a matrix inverse.
    """

    def __init__(self, vectors: ComplexArray | None, gains: RealArray) -> None:
        self.vectors = vectors  # B (rx, direction), scaled to the channel's powers; None is I
        self.adjoint = None if vectors is None else hermitian(vectors)
        self.gains = gains  # gamma (direction,): of the SNR, over that of a link in white noise
        self.mean_gain, each = float(gains.sum() / len(gains)), gains.tolist()
        edges = [*(each.index(gain) for gain in sorted(set(each))), len(each)]
        self.groups = [slice(*pair) for pair in pairwise(edges)]
        self.group_gains, self.group_sizes = gains[edges[:-1]], np.subtract(edges[1:], edges[:-1])

    @classmethod
    def of(cls, antennas: Array | None, precision: Array | None, rx: int) -> "Directions":
        """From the channel's covariance and the noise's inverse one; None is the identity."""
        if antennas is None and precision is None:
            return _independent(rx)
        powers, vectors = np.linalg.eigh(np.eye(rx) if antennas is None else antennas)
        root = vectors * np.sqrt(np.maximum(powers, 1e-9))
        weighted = root if precision is None else precision @ root
        gains, mixes = np.linalg.eigh(hermitian(root) @ weighted)
        gains = np.maximum(gains, 1e-9 * gains[-1])
        mean = gains.sum() / rx
        rounded = mean * 2 ** np.rint(np.log2(gains / mean))
        return cls(np.asarray(root @ mixes * np.sqrt(rounded / gains), complex), rounded)


@cache
def _independent(rx: int) -> Directions:
    return Directions(None, np.ones(rx))


@dataclass(frozen=True)
class TileStep:
    """One tile's posterior, with the parts that learning reads."""

    likelihood: "TileLikelihood"
    grams: "Grams"
    covariance: "WeightCovariance"  # P
    weights: ComplexArray  # w (direction, weight): the posterior mean
    coefficients: ComplexArray  # the same
    before: ComplexArray  # the coefficients of the active symbols before the step
    gradient: ComplexArray  # there

    @cached_property
    def change(self) -> ComplexArray:
        return self.coefficients[:, self.likelihood.scores.selection.active] - self.before


def smooth(
    window: Window, source: SourceEstimate, scores: ChannelScores
) -> tuple[SourceEstimate, list[TileStep]]:
    """The source after one step, and its tiles' posteriors."""
    config, prior, tuning = source.config, source.prior, window.tuning
    directions = Directions.of(prior.antennas, scores.precision, window.rx)
    noise, coded = window.noise.variance, window.inputs.coded
    bases = source.bases or choose_bases(
        prior, config.tiles, config.streams, noise, directions, coded, tuning
    )
    old = source.fit.spectra[:, scores.selection.active]
    steps = [step_tile(t, bases[t.shape], directions, old, scores, tuning) for t in config.tiles]
    fit, damping = blend(steps, float(prior.delay_powers.sum()), window.inputs), None
    if window.symbols.variance[window.symbols.admitted].any():  # else the step is exact
        fit, damping = _damp(source.fit, fit, source.damping, tuning)
    return SourceEstimate(config, source.cfo, prior, fit, bases, damping), steps


def choose_bases(
    prior: ChannelPrior,
    tiles: list[Tile],
    streams: int,
    noise: float,
    directions: Directions,
    coded: bool,
    tuning: Tuning,
) -> dict[TileShape, TileBasis]:
    """A basis for each shape of tile, in single precision unless the SNR needs double."""
    elements = prior.doppler_atoms.shapes.shape[2] * max(len(t.shape.places) for t in tiles)
    least = noise / directions.gains[-1] * max(1 / elements, coded * tuning.coded_least)
    signal = float(prior.delay_powers.sum()) * streams * directions.mean_gain
    beyond = prior.term_powers[:0:-1].cumsum() * signal
    terms = 1 + int(np.count_nonzero(beyond > tuning.missed_share * noise))
    single = elements * signal / noise < tuning.single_precision_snr
    kind, most = np.complex64 if single else np.complex128, tuning.most_weights // streams
    faint = tuning.faint_share(coded)
    modes = {s: delay_modes(s, prior, least, faint, kind) for s in {tile.shape for tile in tiles}}
    strongest = max(own.powers[0] for own in modes.values())
    doppler = doppler_basis(prior, terms, least / strongest, faint, kind)
    return {s: TileBasis(own, doppler, streams, least, most) for s, own in modes.items()}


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
    likelihood, active = TileLikelihood(tile, basis, scores), scores.selection.active
    grams = Grams.of(likelihood, tuning)
    covariance = WeightCovariance(basis, grams.of_weights(basis), directions)

    def expand(weights: ComplexArray, symbols: Index = active) -> ComplexArray:
        return basis.expand(across_antennas(directions.vectors, weights, 0), symbols)

    def gather(coefficients: ComplexArray) -> ComplexArray:
        return across_antennas(directions.adjoint, basis.gather(coefficients, active), 0)

    gradient = contract(likelihood.gradients(basis.terms), basis.matched)
    before = np.zeros(gradient.shape, gradient.dtype)
    before[: len(old)] = contract(old[: basis.terms, ..., tile.places], basis.matched)
    before /= (len(tile.shape.places) * basis.modes.powers).astype(before.real.dtype)
    if scores.weighting is None:
        weights = covariance.times(gather(gradient + grams.times(before)))
    else:
        rough = across_antennas(scores.precision, grams.times(before), 2)
        weights = covariance.times(gather(rough))
        weights += conjugate_gradients(
            lambda own: own + gather(likelihood.information_times(expand(own))),
            covariance.times,
            gather(gradient + likelihood.information_times(before - expand(weights))) - weights,
            tuning.most_conjugate_steps,
            tuning.conjugate_tolerance * covariance.freedom.sum(),
        )
    after = expand(weights, slice(None))
    return TileStep(likelihood, grams, covariance, weights, after, before, gradient)


def blend(steps: list[TileStep], link_power: float, inputs: WindowInput) -> ChannelFit:
    """The tiles' estimates, cross-faded."""
    scores, directions = steps[0].likelihood.scores, steps[0].covariance.directions
    terms, symbols, rx, streams, _ = steps[0].coefficients.shape
    spectra = np.zeros((terms, symbols, rx, streams, scores.weights.shape[1]), np.complex64)
    variances, neglected, freedom = np.zeros((symbols, terms, len(directions.groups))), 0.0, 0.0
    profile = np.zeros(spectra.shape[-1], np.float32) if inputs.has_aliases else None
    for step in steps:
        tile, covariance, basis = step.likelihood.tile, step.covariance, step.covariance.basis
        spectra[..., tile.targets] += contract(
            step.coefficients, basis.modes.extended * tile.shares
        )
        variances += covariance.errors() / len(steps)
        if profile is not None:
            profile[tile.targets] += covariance.error_profile() * tile.shares
        neglected += max(0.0, link_power - basis.power) / len(steps)
        freedom += float(covariance.freedom.sum() * tile.shares.sum()) / (rx * len(tile.shares))
    errors = variances @ (directions.group_gains * directions.group_sizes / rx)
    shaped = errors[:, 0].sum()  # the rest is flat: ICI, and what the basis lacks
    errors[:, 0] += streams * neglected * directions.mean_gain
    share = np.float32(0.9999 * shaped / (errors.sum() + 1e-30))
    whole = None if profile is None else 1 + share * (profile - 1)
    if scores.correction is None or not inputs.tuning.extrinsic:
        return ChannelFit(spectra, spectra[0], errors, freedom, whole)
    # An element moves its own gain by the gain's error covariance times its gradient.
    chosen, extrinsic = scores.selection, spectra[0].copy()
    moved, own = (
        scores.element_gradients(chosen.data[:, None]),
        variances[chosen.active, :1] / streams,
    )
    if directions.vectors is None:
        moved *= own[..., None].astype(np.float32)
    else:
        own = own.repeat(directions.group_sizes, axis=2)
        moved = across_antennas((directions.vectors * own) @ directions.adjoint, moved)
    extrinsic[chosen.active] -= moved if profile is None else moved * profile
    return ChannelFit(spectra, extrinsic, errors, freedom, whole)


def _damp(
    old: ChannelFit, new: ChannelFit, damping: Damping | None, tuning: Tuning
) -> tuple[ChannelFit, Damping]:
    """Shorten each symbol's step by Aitken's rule, from the correlation of its last two steps.

    The Fisher information that a step assumes is a mean over directions. Where it is too small the
    estimate oscillates. If a step is c times the one before, which had the size a, then a / (1 - c)
    would have reached the fixed point. A mild oscillation is left alone, as noise causes as much.
    """
    step = (new.spectra[0] - old.spectra[0]).reshape(len(new.errors), -1)
    if damping is None:
        return new, Damping(np.ones(len(step)), step)
    last, (least, most) = damping.last, tuning.stride_divisors
    ratio = np.vecdot(last, step).real / (np.vecdot(last, last).real + 1e-30)
    sizes = damping.sizes / ((1 - ratio) / tuning.tolerated_swing).clip(least, most)
    sizes = sizes.clip(tuning.shortest_stride, 1)
    if sizes.min() < 1:
        back, terms = (1 - sizes).astype(np.float32)[:, None, None, None], len(old.spectra)
        spectra, extrinsic = new.spectra.copy(), new.extrinsic
        spectra[:terms] -= (spectra[:terms] - old.spectra[: len(spectra)]) * back
        extrinsic = extrinsic - (extrinsic - old.extrinsic) * back
        new = replace(new, spectra=spectra, extrinsic=extrinsic)
    return new, Damping(sizes, step)


class TileLikelihood:
    """The log-likelihood of a tile's coefficients, to second order about the current estimate.

    It covers the active symbols only.
    """

    def __init__(self, tile: Tile, basis: TileBasis, scores: ChannelScores) -> None:
        self.tile, self.basis, self.scores = tile, basis, scores
        self.sent = np.ascontiguousarray(scores.symbols[..., tile.places], np.complex64)
        self.weights = tile.on_bins(scores.weights)
        self._residual = tile.on_bins(scores.weighted_residual, basis.matched.dtype)
        self._weighting = scores.weighting and scores.weighting(tile)

    def gradients(self, terms: int, change: ComplexArray | None = None) -> ComplexArray:
        """g (term, symbol, rx, stream, place), after any `change` of the coefficients."""
        left = self._residual if change is None else self._residual - self._weighted_signal(change)
        gradients = self.tile.shape.match(left, self.sent, terms)
        if self.scores.correction is not None:
            gradients[0] -= self.scores.correction[..., self.tile.places]
        return gradients

    def information_times(self, coefficients: ComplexArray) -> ComplexArray:
        weighted, basis = self._weighted_signal(coefficients), self.basis
        return contract(self.tile.shape.match(weighted, self.sent, basis.terms), basis.matched)

    def _weighted_signal(self, coefficients: ComplexArray) -> ComplexArray:
        spectra = list(contract(coefficients, self.basis.modes.shapes))
        signal = self.tile.shape.deliver(spectra, self.sent)
        return self._weighting(signal) if self._weighting else signal * self.weights[:, None]


@dataclass(frozen=True)
class Grams:
    """The Fisher information on each active symbol's coefficients, for one antenna.

    Random data on many subcarriers make the streams and terms almost orthogonal. For such symbols
    the Gram matrix is replaced by its expectation, `levels` times `modes`, which is almost free.
    The gradient stays exact, so the rounds converge to the same channel.
    """

    active: IntArray
    symbols: IntArray  # those of them whose matrices are exact
    exact: ComplexArray  # (exact symbol, term * stream * mode, the same)
    energies: RealArray  # (symbol, stream): the weighted energy sent
    levels: RealArray  # the same, but 0 for an exact symbol
    modes: ComplexArray  # (mode, mode): the expected matrix at a level of 1

    @classmethod
    def of(cls, likelihood: TileLikelihood, tuning: Tuning) -> "Grams":
        from ofdmsim.methods.turbo.element_kernels import sum_energies

        tile, basis, scores = likelihood.tile, likelihood.basis, likelihood.scores
        modes, sent, is_exact = (
            basis.modes.shapes,
            likelihood.sent,
            scores.selection.needs_exact.copy(),
        )
        energies, profile = np.empty(sent.shape[:2]), np.zeros(sent.shape[2], np.float32)
        least = tuning.elements_per_weight * len(basis.mode) / len(sent)
        weights = np.ascontiguousarray(scores.weights[:, tile.places])
        sum_energies(sent, weights, least, is_exact, energies, profile)
        (symbols,), exact = is_exact.nonzero(), np.zeros((0, 0, 0), modes.dtype)
        if len(symbols):
            regressors = tile.shape.regressors(sent[symbols], modes, basis.terms)
            exact = (regressors.conj() * likelihood.weights[symbols, None]) @ regressors.mT
        levels = (energies * ~is_exact[:, None]).astype(modes.real.dtype)
        expected = basis.matched.T @ (modes * (profile / (profile.sum() + 1e-30))).T
        return cls(scores.selection.numbers, symbols, exact, energies, levels, expected)

    def times(self, coefficients: ComplexArray) -> ComplexArray:
        products = contract(coefficients, self.modes.T) * self.levels[:, None, :, None]
        if len(self.symbols):
            own = coefficients[:, self.symbols].transpose(1, 2, 0, 3, 4)
            flat = own.reshape(*own.shape[:2], -1) @ self.exact.mT
            products[:, self.symbols] = flat.reshape(own.shape).transpose(2, 0, 1, 3, 4)
        return np.asarray(products)

    def diagonals(self, terms: int) -> RealArray:
        """(term, symbol, stream, mode)"""
        diagonals = (self.levels[..., None] * self.modes.diagonal().real)[None].repeat(terms, 0)
        exact = self.exact.diagonal(0, 1, 2).real.reshape(-1, terms, *diagonals.shape[2:])
        diagonals[:, self.symbols] = exact.swapaxes(0, 1)
        return np.asarray(diagonals, float)

    def of_weights(self, basis: TileBasis) -> ComplexArray:
        """J, in upper triangles: a block for each stream, or one for all if any Gram is exact."""
        from ofdmsim.methods.turbo import element_kernels as kernels

        doppler, streams = basis.doppler.shapes[..., self.active], basis.streams
        flat, pairs = doppler.reshape(len(doppler), -1), len(basis.mode) // streams
        weighted = (doppler.conj() * self.levels.T[:, None, None]).reshape(streams, *flat.shape)
        blocks = np.zeros((streams, pairs, pairs), doppler.dtype)
        kernels.fill_expected_information(
            self.modes, weighted @ flat.T, basis.mode, basis.vector, blocks
        )
        if not len(self.symbols):
            return blocks
        whole, own = block_diagonal(blocks), np.ascontiguousarray(doppler[..., self.symbols])
        room = np.empty((streams * len(self.modes), *own.shape[1:]), own.dtype)
        grams = self.exact.reshape(-1, basis.terms, len(room), basis.terms, len(room))
        column = basis.stream * len(self.modes) + basis.mode
        kernels.add_exact_information(grams, own, column, basis.vector, room, whole)
        return whole[None]


@lru_cache(maxsize=16)
def _identity(size: int) -> ComplexArray:
    return np.eye(size, dtype=np.complex64)


class WeightCovariance:
    """P for each group of directions: its `blocks` are (group, block, weight, weight)."""

    def __init__(self, basis: TileBasis, information: ComplexArray, directions: Directions) -> None:
        self.basis, self.directions = basis, directions
        systems = (
            directions.group_gains.astype(information.dtype)[:, None, None, None] * information
        )
        systems += _identity(information.shape[-1])
        self.blocks = mirror(invert(systems, information.dtype))
        # The fit's degrees of freedom, tr(I - P): (direction,)
        each = len(basis.mode) - self.blocks.diagonal(0, 2, 3).real.sum(axis=(1, 2))
        self.freedom = np.maximum(each, 1e-9, dtype=float).repeat(directions.group_sizes)

    def times(self, vectors: ComplexArray) -> ComplexArray:
        columns = vectors.T.reshape(*self.blocks.shape[1:3], -1)
        each = zip(self.blocks, self.directions.groups, strict=True)
        products = np.concatenate([own @ columns[..., group] for own, group in each], axis=-1)
        return np.asarray(products.reshape(-1, len(vectors)).T)

    def errors(self) -> RealArray:
        """The gains' error variance, summed over the streams: (symbol, term, group)."""
        basis, doppler = self.basis, self.basis.doppler.shapes
        flat = doppler.reshape(len(doppler), -1)
        merged = self._merged(self.blocks, basis.vector, basis.mode, basis.modes.powers[basis.mode])
        errors = np.vecdot(flat.T, flat.T @ merged).real
        return np.asarray(np.maximum(errors, 0).reshape(-1, *doppler.shape[1:]).T)

    def error_profile(self) -> RealArray:
        """How that variance is spread over the tile's targets. Its mean is 1."""
        basis, sizes = self.basis, self.directions.group_gains * self.directions.group_sizes
        powers, modes = basis.doppler.powers[basis.vector], basis.modes.extended
        merged = np.tensordot(sizes, self._merged(self.blocks, basis.mode, basis.vector, powers), 1)
        profile = np.vecdot(modes.T, modes.T @ merged).real.clip(1e-30)
        return np.asarray(profile / profile.mean())

    def energies(self, means: ComplexArray) -> list[RealArray]:
        """For the delays, then the Doppler atoms: the energy found on each, and that expected.

        The likelihood rises with an atom's power as long as the first exceeds the second.
        """
        basis, (groups, *shape), energies = self.basis, self.blocks.shape, []
        columns, moments = means.T.reshape(*shape[:2], -1), np.empty((2, *shape), means.dtype)
        moments[0] = columns @ hermitian(columns)
        sizes = self.directions.group_sizes.astype(means.dtype)
        remaining = (sizes @ self.blocks.reshape(groups, -1)).reshape(shape)
        moments[1] = len(means) * _identity(shape[1]) - remaining
        pairs, ones = (basis.mode, basis.vector), np.ones(len(basis.mode))
        for axis, atoms in enumerate((basis.modes.atoms, basis.doppler.atoms)):
            merged = self._merged(moments, pairs[axis], pairs[1 - axis], ones)
            energies.append(np.maximum(np.vecdot(atoms, atoms @ merged.mT).real, 0))
        return energies

    def _merged(
        self, matrices: ComplexArray, own: IntArray, other: IntArray, scales: RealArray
    ) -> ComplexArray:
        """Summed over the weights with the same `own` index, where stream and `other` agree."""
        from ofdmsim.methods.turbo.element_kernels import merge

        basis = self.basis
        count = len((basis.doppler if own is basis.vector else basis.modes).powers)
        sums = np.zeros((len(matrices), count, count), matrices.dtype)
        merge(matrices, own, other * basis.streams + basis.stream, scales, sums)
        return sums
