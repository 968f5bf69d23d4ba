"""The particle filter when pilots measure each tap alone: all its Kalman filters are scalar.

The sum over the 2^taps sets of live taps then factorises, so the cost is linear in the taps.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ofdmsim.arrays import BoolArray, IntArray, RealArray
from ofdmsim.filtering.evidence import condition_scalars, log_density
from ofdmsim.filtering.resampling import choose, normalise, select, systematic
from ofdmsim.inference.pilots import read_pilots
from ofdmsim.inference.random_set.cloud import Cloud, particle_prior, uniforms
from ofdmsim.inference.taps import tap_shape
from ofdmsim.records import Observation

# From the live taps, each tap's chance to be live next, and its log likelihood ratio if it is:
# the ancestors, and their new live taps.
Proposal = Callable[[Observation, BoolArray, RealArray, RealArray], tuple[IntArray, BoolArray]]


def filter_separate(
    observation: Observation, particles: int, proposal: Proposal
) -> Iterator[Cloud]:
    model, prior = observation.model, particle_prior(observation.model)
    *filters, size = tap_shape(observation)
    shape = (*filters, particles, size)
    live, mean, variance = np.zeros(shape, bool), np.zeros(shape, complex), np.zeros(shape)
    weights = np.full(shape[:-1], 1 / particles)
    for k, pilots in enumerate(read_pilots(observation)):
        measured, noise = pilots.for_particles().separate(model.profile.delays)
        mean = prior.memory * mean
        variance = prior.memory**2 * variance + np.where(live, prior.innovation, prior.variance)
        llr = log_density(measured - mean, variance + noise) - log_density(measured, noise)
        propose = proposal if k else propose_optimal
        ancestors, live = propose(observation, live, prior.live_probability(live, k), llr)
        posterior = condition_scalars(
            select(mean, ancestors), select(variance, ancestors), measured, noise
        )
        mean, variance = live * posterior[0], live * posterior[1]
        yield Cloud(weights, live, mean, variance)


def propose_optimal(
    observation: Observation, live: BoolArray, p_live: RealArray, llr: RealArray
) -> tuple[IntArray, BoolArray]:
    """A particle's weight does not depend on its next set, so resampling comes first."""
    if_idle = np.log(1 - p_live)
    log_odds = np.log(p_live) - if_idle + llr
    log_weights = (if_idle + np.logaddexp(0, log_odds)).sum(axis=-1)
    ancestors = systematic(normalise(log_weights), uniforms(observation))
    return ancestors, uniforms(observation, *live.shape[-2:]) < scipy.special.expit(
        select(log_odds, ancestors)
    )


def propose_one_change(
    observation: Observation, live: BoolArray, p_live: RealArray, llr: RealArray
) -> tuple[IntArray, BoolArray]:
    """The optimal proposal among the moves of `one_change_prior`."""
    scores = one_change_prior(live, p_live) + (live * llr).sum(axis=-1, keepdims=True)
    scores[..., 1:] += np.where(live, -llr, llr)
    ancestors, moves = draw_moves(observation, scores)
    return ancestors, select(live, ancestors) ^ one_change_flips(live.shape[-1])[moves]


def one_change_flips(size: int) -> BoolArray:
    """Which taps each move changes (move, tap): none, then each alone."""
    return np.eye(size + 1, size, -1, dtype=bool)


def one_change_prior(live: BoolArray, p_live: RealArray) -> RealArray:
    """The true log probability of each move (..., move), given that it is one of these."""
    odds = np.ones((*live.shape[:-1], live.shape[-1] + 1))
    odds[..., 1:] = np.where(live, (1 - p_live) / p_live, p_live / (1 - p_live))
    return np.asarray(np.log(odds / odds.sum(axis=-1, keepdims=True)))


def draw_moves(observation: Observation, scores: RealArray) -> tuple[IntArray, IntArray]:
    """From log posteriors (..., particle, move): the ancestors, and the move that each makes."""
    joint = np.exp(scores - scores.max(axis=(-2, -1), keepdims=True))
    weights = joint.sum(axis=-1)
    ancestors = systematic(weights / weights.sum(axis=-1, keepdims=True), uniforms(observation))
    return ancestors, choose(select(joint, ancestors), uniforms(observation, weights.shape[-1]))
