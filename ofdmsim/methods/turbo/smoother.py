"""TODO"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ofdmsim.methods.turbo import tuning
from ofdmsim.methods.turbo.prior import ChannelPrior, Directions, Tile, TileBasis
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
from ofdmsim.numerics.linear_algebra import (
    Operator,
    conjugate_gradients,
    gram,
    invert,
    mirror,
    with_flat_floor,
)

# ---- The log-likelihood of a tile's channel, to second order about the current estimate.
#
# A coefficient is one (stream, term, mode) of one symbol and antenna. Arrays of coefficients are
# (symbol, rx, coefficient).


@dataclass(frozen=True)
class ChannelScores:
    """The gradient and Fisher information of a source's log-likelihood, at its own tuning.

    With A the map from its spectra to the received subcarriers:

        gradient = A^H weighted_residual - correction
        Fisher information = A^H weights A

    In coloured noise that is only roughly so, with the floor's `precision` across the antennas.
    `weighting` then gives, for a tile, the true weights as an operator on (symbol, rx, bin).
    """

    symbols: ComplexArray  # (symbol, stream, subcarrier): their means
    weighted_residual: ComplexArray  # (symbol, rx, subcarrier)
    correction: ComplexArray | None  # (symbol, rx, stream, subcarrier), of the first term
    weights: RealArray  # (symbol, subcarrier)
    needs_exact: BoolArray  # (symbol,): pilots that still predict others need exact Gram matrices
    precision: Array | None = None  # (rx, rx)
    weighting: Callable[[Tile, IntArray | slice], Operator] | None = None  # for some symbols

    @cached_property
    def active(self) -> IntArray | slice:
        """The symbols that hold any information."""
        active = self.weights.any(axis=1)
        return slice(None) if active.all() or not active.any() else np.flatnonzero(active)

    def element_gradients(self) -> ComplexArray:
        """In each resource element's own gains: (symbol, rx, stream, subcarrier)."""
        gradients = self.weighted_residual[:, :, None] * self.symbols[:, None].conj()
        return np.asarray(gradients if self.correction is None else gradients - self.correction)


class TileLikelihood:
    """Values on the bins and the places cover the active symbols only."""

    def __init__(self, tile: Tile, basis: TileBasis, scores: ChannelScores) -> None:
        self.tile, self.basis, self.scores = tile, basis, scores
        self._modes, self._adjoint = basis.modes.shapes, hermitian(basis.modes.shapes)
        self.sent = scores.symbols[scores.active][..., tile.places]
        self._residual = scores.weighted_residual[scores.active][..., tile.bins]
        self._weighting = scores.weighting and scores.weighting(tile, scores.active)

    def gradient(self) -> ComplexArray:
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


# ---- The Fisher information on a tile's coefficients and weights, as matrices.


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
    def of(cls, tile: Tile, basis: TileBasis, scores: ChannelScores) -> "Grams":
        modes, weights = basis.modes.shapes, scores.weights[:, tile.bins]
        sent = scores.symbols[..., tile.places].astype(modes.dtype, copy=False)
        energies = power(sent) * scores.weights[:, None, tile.places]
        each = energies.sum(axis=1, dtype=float)
        count = each.sum(axis=1) ** 2 / (np.vecdot(each, each) + 1e-300)
        few = count < tuning.SUBCARRIERS_PER_MODE * basis.streams * len(modes)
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
        """The information on the basis's weights: (stream * pair, stream * pair)."""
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


# ---- The Gaussian posterior of one tile's weights, which are (direction, stream * pair).
#
# With J their Fisher information, b their matched filter, and g a direction's gain:
#
#     covariance = (I + g J)^-1,    mean = covariance b


@dataclass(frozen=True)
class WeightCovariance:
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


# ---- One step of Fisher scoring for a source's channel over a window.


@dataclass(frozen=True)
class ChannelFit:
    """At the source's own tuning, which undoes its offsets."""

    spectra: ComplexArray  # (symbol, rx, stream, term, subcarrier)
    errors: RealArray  # (symbol, term): the power that they add to a subcarrier, over all streams
    freedom: float  # the fit's degrees of freedom at one antenna
    # (symbol, rx, stream, subcarrier): what each data element has itself added to the first term
    onsager: ComplexArray | None = None

    @cached_property
    def extrinsic(self) -> ComplexArray:
        """The spectra as they would be on each element without that element's own data.

        This is the Onsager correction of approximate message passing. Detection and the next
        scores use these, so that a wrong decision does not reinforce itself.
        """
        if self.onsager is None:
            return self.spectra
        spectra = self.spectra.copy()
        spectra[:, :, :, 0] -= self.onsager
        return spectra

    @classmethod
    def blank(cls, prior: ChannelPrior, rx: int, streams: int, size: int) -> "ChannelFit":
        """Before anything is measured."""
        symbols, powers = prior.doppler_atoms.shapes.shape[1], prior.term_powers[:2]
        errors = np.tile(powers * prior.delay_powers.sum() * streams, (symbols, 1))
        return cls(np.zeros((symbols, rx, streams, len(powers), size), np.complex64), errors, 0)


@dataclass(frozen=True)
class TileStep:
    likelihood: TileLikelihood
    grams: Grams
    covariance: WeightCovariance
    weights: ComplexArray  # (direction, stream * pair): the posterior mean
    coefficients: ComplexArray  # (symbol, rx, coefficient): the same
    change: ComplexArray  # of the coefficients, in the active symbols
    gradient: ComplexArray  # before that change


def step_tile(
    tile: Tile, basis: TileBasis, directions: Directions, old: ComplexArray, scores: ChannelScores
) -> TileStep:
    """One tile's posterior, from the `old` spectra at which the scores were taken.

    Coloured noise couples the antennas on each element. The covariance leaves that out, and serves
    as the preconditioner of conjugate gradients.
    """
    likelihood, grams = TileLikelihood(tile, basis, scores), Grams.of(tile, basis, scores)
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
            tuning.MOST_CONJUGATE_STEPS,
            tuning.CONJUGATE_TOLERANCE * covariance.freedom.sum(),
        )
    after = expand(weights)
    return TileStep(likelihood, grams, covariance, weights, after, after - before, gradient)


def blend(
    steps: list[TileStep], directions: Directions, scores: ChannelScores, data: BoolArray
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
    errors = variances @ directions.gains / rx
    errors[:, 0] += first.streams * neglected * directions.gains.mean()
    if scores.correction is None or not tuning.EXTRINSIC:
        return ChannelFit(spectra, errors, freedom)
    # An element moves its own gain by the gain's error covariance times its gradient.
    gradients = scores.element_gradients()
    gradients *= data[:, None, None]
    vectors = directions.vectors
    covariances = (vectors * variances[:, :1] / first.streams) @ hermitian(vectors)
    return ChannelFit(spectra, errors, freedom, across_antennas(covariances, gradients))


def across_antennas(matrix: Array | None, values: ComplexArray) -> ComplexArray:
    """Matrices (..., rx, rx), or None for the identity, times values (symbol, rx, ...)."""
    if matrix is None:
        return values
    flat = matrix.astype(values.dtype) @ values.reshape(*values.shape[:2], -1)
    return np.asarray(flat.reshape(values.shape))


# ---- Adaptive damping: each symbol's step size, from the correlation of its last two steps.
#
# The Fisher information that a step assumes is a mean over directions. Where it is too small the
# estimate oscillates. If a step is c times the one before, which had the size a, then a / (1 - c)
# would have reached the fixed point (Aitken's rule). A mild oscillation is left alone, since noise
# causes as much.


_TOLERATED = 1.5  # an oscillation that halves with each step needs no damping


@dataclass(frozen=True)
class Damping:
    sizes: RealArray  # (symbol,)
    last: ComplexArray  # (symbol, ...): the last step that was proposed, in the first term


def damp(old: ChannelFit, new: ChannelFit, damping: Damping | None) -> tuple[ChannelFit, Damping]:
    terms = min(old.spectra.shape[3], new.spectra.shape[3])
    step = new.spectra[:, :, :, :terms] - old.spectra[:, :, :, :terms]
    first = step[:, :, :, 0].reshape(len(step), -1)
    if damping is None:
        return new, Damping(np.ones(len(step)), first)
    last = damping.last
    ratio = np.vecdot(last, first).real / (np.vecdot(last, last).real + 1e-30)
    sizes = damping.sizes / np.clip((1 - ratio) / _TOLERATED, 0.5, 3)
    sizes = np.clip(sizes, tuning.SHORTEST_STRIDE, 1)
    beyond = (sizes - 1).astype(np.float32)[:, None, None, None]
    spectra, onsager = new.spectra.copy(), new.onsager
    spectra[:, :, :, :terms] += step * beyond[..., None]
    if onsager is not None and old.onsager is not None:
        onsager = onsager + (onsager - old.onsager) * beyond
    return replace(new, spectra=spectra, onsager=onsager), Damping(sizes, first)


# ---- A step towards the likeliest statistics, by sparse Bayesian learning.
#
# MacKay's fixed point multiplies each power by the energy found on its atom over that expected. A
# score test on the residual adds the atoms that the model lacks.


_STRONGEST = 100.0  # a link, over the mean power that is received


def learn(prior: ChannelPrior, steps: list[TileStep], directions: Directions) -> ChannelPrior:
    """One update of the prior. The delay powers carry its scale; the rest is normalised."""
    each = zip(*(step.covariance.energies(step.weights) for step in steps), strict=True)
    delay_energies, doppler_energies = (np.sum(own, axis=0) for own in each)
    new_delays = _new_atoms([_delay_test(step, prior, directions) for step in steps])
    delays: RealArray = prior.delay_powers * _rescaling(delay_energies)
    delays += new_delays / tuning.DELAYS_PER_LOBE
    delays = delays if prior.exact_delays else blur(delays, tuning.BLUR)

    new_shifts = _new_atoms([_doppler_test(step, prior, directions) for step in steps])
    doppler: RealArray = prior.doppler_powers * _rescaling(doppler_energies)
    doppler = doppler / doppler.sum() + new_shifts / (2 * tuning.SHIFTS_PER_LOBE)
    doppler = blur(doppler, tuning.BLUR)

    antennas = _antenna_covariance(steps, directions)
    if antennas is not None:
        mean = np.trace(antennas).real / len(antennas)
        prior, delays = replace(prior, antennas=antennas / mean), delays * mean
    delays /= max(1, delays.sum() / _STRONGEST)
    delays = np.maximum(delays, 1e-6 * steps[0].covariance.basis.least)
    return replace(prior, delay_powers=delays, doppler_powers=doppler / doppler.sum())


def blur(powers: RealArray, share: float) -> RealArray:
    """Hand a share of each atom's power to its neighbours."""
    return np.convolve(powers, [share / 2, 1 - share, share / 2])[1:-1]


def _rescaling(energies: RealArray) -> RealArray:
    """MacKay's factor for each atom, within limits: the energy found over that expected."""
    found, expected = energies + 1e-6 * energies[1].max() + 1e-300
    most = tuning.LARGEST_FACTOR
    return np.asarray(np.clip(found / expected, 1 / most, most))


def _new_atoms(tests: list[RealArray]) -> RealArray:
    """The power of atoms that the model lacks: one step of Fisher scoring from zero.

    Each tile's test has, for each atom, the residual's energy and its mean and variance if the atom
    is absent. That variance is also how fast the energy grows with the atom's power.
    """
    found, mean, variance = np.sum(tests, axis=0)
    excess = found - mean - tuning.DISCOVERY_SIGMAS * np.sqrt(variance)
    return np.asarray(np.maximum(excess, 0) / (variance + 1e-30))


def _delay_test(step: TileStep, prior: ChannelPrior, directions: Directions) -> RealArray:
    """The score test's statistic for each delay, with its mean and variance: (3, delay)."""
    likelihood, gains = step.likelihood, directions.gains
    tile, basis, sent = likelihood.tile, likelihood.basis, likelihood.sent
    active = likelihood.scores.active
    gradients = across_antennas(
        hermitian(directions.vectors), likelihood.gradients_after(step.change)
    )
    doppler, weights = basis.doppler.shapes[:, active, 0], likelihood.scores.weights[active]
    along = doppler.conj() @ gradients.reshape(len(gradients), -1)
    along = along.astype(np.complex64, copy=False)
    matched = along.reshape(-1, sent.shape[-1]) @ tile.shape.atoms(prior.delays).matched
    information = np.vecdot(power(sent).sum(axis=1), weights[:, tile.places])
    expected = (doppler.conj() * information.astype(float)) @ doppler.T
    mean, variance = np.trace(expected).real, power(expected).sum() / basis.streams
    found = power(matched).sum(axis=0, dtype=float)
    return np.array(np.broadcast_arrays(found, gains.sum() * mean, gains @ gains * variance))


def _doppler_test(step: TileStep, prior: ChannelPrior, directions: Directions) -> RealArray:
    """The same for each Doppler atom."""
    likelihood, basis, gains = step.likelihood, step.likelihood.basis, directions.gains
    times = likelihood.information_times if likelihood.scores.weighting else step.grams.times
    gradients = across_antennas(hermitian(directions.vectors), step.gradient - times(step.change))
    gradients = gradients.reshape(
        len(gradients), -1, basis.terms, len(basis.modes.powers)
    ).swapaxes(1, 2)
    atoms = prior.doppler_atoms.shapes[..., : basis.terms].reshape(-1, gradients[..., 0, 0].size)
    matched = atoms.conj().astype(gradients.dtype) @ gradients.reshape(atoms.shape[1], -1)
    expected = power(atoms) @ step.grams.diagonals().swapaxes(1, 2).reshape(atoms.shape[1], -1)
    mean, variance = expected.sum(axis=1), (expected**2).sum(axis=1)
    return np.array([power(matched).sum(axis=1), gains.sum() * mean, gains @ gains * variance])


def _antenna_covariance(steps: list[TileStep], directions: Directions) -> Array | None:
    """MacKay's update for the antennas' covariance; None while they seem independent.

    Directions with the same gain share one factor. Any further structure is kept only if it exceeds
    the Marchenko-Pastur spread.
    """
    gains, samples = directions.gains, sum(step.covariance.samples for step in steps)
    freedom = np.sum([step.covariance.freedom for step in steps], axis=0)
    found = np.sum(
        [step.weights @ hermitian(step.weights) for step in steps], axis=0, dtype=complex
    )
    alike = gains[:, None] == gains
    factors = alike @ found.diagonal().real / (alike @ freedom) + 1e-9
    expected = np.sqrt(factors * freedom)
    count = tuning.ANTENNA_SAMPLES * samples + 1e-9
    ratios, vectors = np.linalg.eigh(found / np.outer(expected, expected))
    ratios = np.maximum(with_flat_floor(ratios, count), 1e-2)
    if alike.all() and ratios[0] >= ratios[-1]:
        return None
    factors /= factors @ freedom / freedom.sum()
    factors = np.clip(factors, 1 / tuning.LARGEST_FACTOR, tuning.LARGEST_FACTOR)
    vectors = directions.vectors * np.sqrt(factors) @ vectors
    return np.asarray((vectors * ratios) @ hermitian(vectors))


# ---- Off-grid path delays from several noisy frequency responses, by Newtonised matching pursuit.


_MOST_PATHS = 32
_SIGNIFICANT = 3.0  # standard deviations
_MOST_NOISE = 4.0  # paths that leave more than this do not describe the channel
_STEPS, _SMALL_GAIN = 12, 0.05  # the most steps, and the gain in nats below which they stop


class PathFit:
    """The best gains at some delays, for responses (subcarrier, copy) in unit noise.

    A path's shape is exp(`rates` delay). The `ridge` keeps close paths from growing to cancel.
    """

    def __init__(
        self, responses: ComplexArray, rates: ComplexArray, ridge: float, delays: RealArray
    ) -> None:
        self._responses, self._rates, self._ridge, self.delays = responses, rates, ridge, delays
        self._atoms = np.exp(np.outer(rates, delays))
        gram = hermitian(self._atoms) @ self._atoms + ridge * np.eye(len(delays))
        self._fit = np.linalg.solve(gram, hermitian(self._atoms))
        self.gains = self._fit @ responses
        self._residual = responses - self._atoms @ self.gains
        self.misfit = float(power(self._residual).sum() + ridge * power(self.gains).sum())

    def with_another(self, candidates: RealArray) -> "PathFit":
        """Add the candidate delay that explains most of the residual."""
        atoms = np.exp(np.outer(self._rates, candidates))
        energy = np.vecdot(atoms.T, self._project_out(atoms).T).real + self._ridge
        best = (power(hermitian(atoms) @ self._residual).sum(axis=1) / energy).argmax()
        return self._at(np.append(self.delays, candidates[best]))

    def refined(self) -> "PathFit":
        """Levenberg-Marquardt steps in the delays, with the gains projected out."""
        paths, damping = self, 1e-3
        for _ in range(_STEPS):
            derivatives = self._rates[:, None] * paths._atoms
            gradient = np.vecdot(paths.gains, hermitian(derivatives) @ paths._residual).real
            products = paths.gains.conj() @ paths.gains.T
            information = (hermitian(derivatives) @ paths._project_out(derivatives) * products).real
            damped = information + np.diag(damping * np.diag(information) + 1e-9)
            step = np.linalg.solve(damped, gradient)
            if step @ gradient < _SMALL_GAIN:
                break
            moved = self._at(paths.delays + step)
            better = moved.misfit < paths.misfit
            paths, damping = (moved, damping / 3) if better else (paths, damping * 10)
        return paths

    def _project_out(self, columns: ComplexArray) -> ComplexArray:
        return np.asarray(columns - self._atoms @ (self._fit @ columns))

    def _at(self, delays: RealArray) -> "PathFit":
        return PathFit(self._responses, self._rates, self._ridge, delays)


def find_paths(
    responses: ComplexArray, rates: ComplexArray, ridge: float, candidates: RealArray
) -> PathFit | None:
    """Add paths near the candidate delays while each explains more than noise would.

    There is no answer if none stands out, or if there seem to be too many to tell apart.
    """
    (size, count), paths = responses.shape, PathFit(responses, rates, ridge, candidates[:0])
    while len(paths.delays) < min(_MOST_PATHS, len(candidates), size // 2):
        more = paths.with_another(candidates).refined()
        noise = max(1.0, more.misfit / count / (size - len(more.delays)))
        threshold = count + _SIGNIFICANT * np.sqrt(count) + np.log(len(candidates))
        if paths.misfit - more.misfit < threshold * noise:
            return paths if len(paths.delays) and noise < _MOST_NOISE else None
        paths = more
    return None
