"""A step towards the likeliest statistics, by sparse Bayesian learning.

MacKay's fixed point multiplies each power by the energy found on its atom over that expected. A
score test on the residual adds the atoms that the model lacks.
"""

from dataclasses import replace

import numpy as np

from ofdmsim.arrays import Array, RealArray, hermitian, power
from ofdmsim.filtering.eigenvalues import with_flat_floor
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.smoother.basis import Directions
from ofdmsim.inference.turbo.smoother.prior import ChannelPrior
from ofdmsim.inference.turbo.smoother.step import TileStep, across_antennas

_STRONGEST = 100.0  # a link, over the mean power that is received


def learn(prior: ChannelPrior, steps: list[TileStep], directions: Directions) -> ChannelPrior:
    """One update of the prior. The delay powers carry its scale; the rest is normalised."""
    each = zip(*(step.covariance.energies(step.weights) for step in steps), strict=True)
    delay_energies, doppler_energies = (np.sum(own, axis=0) for own in each)
    new_delays = _new_atoms([_delay_test(step, prior, directions) for step in steps])
    delays: RealArray = prior.delay_powers * _rescaling(delay_energies)
    delays += new_delays / constants.DELAYS_PER_LOBE
    delays = delays if prior.exact_delays else blur(delays, constants.BLUR)

    new_shifts = _new_atoms([_doppler_test(step, prior, directions) for step in steps])
    doppler: RealArray = prior.doppler_powers * _rescaling(doppler_energies)
    doppler = doppler / doppler.sum() + new_shifts / (2 * constants.SHIFTS_PER_LOBE)
    doppler = blur(doppler, constants.BLUR)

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
    most = constants.LARGEST_FACTOR
    return np.asarray(np.clip(found / expected, 1 / most, most))


def _new_atoms(tests: list[RealArray]) -> RealArray:
    """The power of atoms that the model lacks: one step of Fisher scoring from zero.

    Each tile's test has, for each atom, the residual's energy and its mean and variance if the atom
    is absent. That variance is also how fast the energy grows with the atom's power.
    """
    found, mean, variance = np.sum(tests, axis=0)
    excess = found - mean - constants.DISCOVERY_SIGMAS * np.sqrt(variance)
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
    count = constants.ANTENNA_SAMPLES * samples + 1e-9
    ratios, vectors = np.linalg.eigh(found / np.outer(expected, expected))
    ratios = np.maximum(with_flat_floor(ratios, count), 1e-2)
    if alike.all() and ratios[0] >= ratios[-1]:
        return None
    factors /= factors @ freedom / freedom.sum()
    factors = np.clip(factors, 1 / constants.LARGEST_FACTOR, constants.LARGEST_FACTOR)
    vectors = directions.vectors * np.sqrt(factors) @ vectors
    return np.asarray((vectors * ratios) @ hermitian(vectors))
