"""What the particle filters of `rbpf` hand over after each symbol, and its read-outs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy

from ofdmsim.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, contract, power
from ofdmsim.channel.model import Model
from ofdmsim.filtering.resampling import Pools, select
from ofdmsim.inference.taps import TapPrior
from ofdmsim.records import Observation
from ofdmsim.waveform.ofdm import delay_signatures

Readout = Literal["gmap1", "gmap2", "gmap3", "mean"]

_TINY = 1e-300
_NODES_PER_SAMPLE = 16  # with cubic interpolation, an error below -110 dB


@dataclass(frozen=True)
class Cloud:
    """Arrays lead with (trial, rx, user, particle). An idle tap has mean and variance 0."""

    weights: RealArray
    live: BoolArray  # (..., tap)
    mean: ComplexArray  # (..., tap)
    variance: RealArray  # (..., tap)
    delays: RealArray | None = None  # (..., tap), if they drift

    def average(self, values: Array) -> Array:
        return np.asarray(self.weights[..., None, :] @ values)[..., 0, :]

    def error_variance(self, gains: ComplexArray) -> RealArray:
        """Each tap's expected squared distance from `gains`."""
        return self.average(self.variance + power(self.mean - gains[..., None, :]))


def particle_prior(model: Model) -> TapPrior:
    prior = TapPrior.of(model)
    return replace(prior, variance=prior.variance[:, None])


def uniforms(observation: Observation, *shape: int) -> RealArray:
    """(trial, rx, user, *shape) draws, each trial's from its own generator."""
    filters = (observation.model.rx, observation.model.waveform.users)
    return np.stack([generator.random((*filters, *shape)) for generator in observation.random])


def set_keys(members: BoolArray, labels: IntArray) -> Array:
    """A 64-bit hash of the `labels` (..., tap) of the members, whatever their order."""
    mixed = labels.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed *= np.uint64(multiplier)
        mixed ^= mixed >> np.uint64(30)
    return np.asarray((mixed * members).sum(axis=-1))


def read_out(cloud: Cloud, rule: Readout, noise: float) -> tuple[ComplexArray, BoolArray]:
    """The gains and the live taps. `noise` is the variance of a tap's one-symbol estimate.

    The GMAP rules pool the particles with the same live taps, and return one pool's mean.
    """
    if rule == "mean":
        return cloud.average(cloud.mean), cloud.average(cloud.live) > 0.5
    pools = Pools(set_keys(cloud.live, np.arange(cloud.live.shape[-1])), cloud.weights)
    mass, weights = pools.total(cloud.weights), cloud.weights[..., None]
    shares = 1 / np.maximum(mass, _TINY)[..., None]
    mean = pools.total(weights * cloud.mean) * shares
    score = mass
    if rule != "gmap3":
        spread = pools.total(weights * (cloud.variance + power(cloud.mean))) * shares - power(mean)
        widths = np.log(np.where(cloud.live, np.maximum(spread, _TINY) / noise, 1)).sum(axis=-1)
        count = cloud.live.sum(axis=-1)
        # The log of a pool's peak density, in GMAP-II's units of (pi noise)^count.
        score = np.where(mass > 0, np.log(np.maximum(mass, _TINY)) - widths, -np.inf)
        if rule == "gmap2":
            score -= scipy.special.gammaln(count + 1)
        else:
            likeliest = Pools(count, cloud.weights).total(cloud.weights).argmax(-1, keepdims=True)
            score[count != select(count, likeliest)] = -np.inf
    best = score.argmax(axis=-1, keepdims=True)
    return select(mean, best)[..., 0, :], select(cloud.live, best)[..., 0, :]


def mean_response(cloud: Cloud, model: Model) -> tuple[ComplexArray, RealArray]:
    """The posterior mean of each link's response (..., stream, subcarrier), and roughly its error.

    Paths that drift have no fixed labels, so it is their responses that are averaged. Each gain
    is shared among the four nearest nodes of a fine grid of delays, which has common signatures.
    """
    assert cloud.delays is not None
    delays, streams = model.profile.delays, model.waveform.user_tx
    signatures = _node_signatures(delays.min(), delays.max(), model.waveform.subcarriers)
    *filters, particles, _ = cloud.mean.shape
    by_link = (*filters, particles, streams, -1)
    gains, delays_now = cloud.mean.reshape(by_link), cloud.delays.reshape(by_link)
    x, node = np.modf(np.clip(delays_now - delays.min(), 0, np.ptp(delays)) * _NODES_PER_SAMPLE)
    links = np.arange(np.prod(filters) * streams).reshape(*filters, 1, streams, 1)
    first = (links * len(signatures) + node.astype(int)).ravel()
    weighted = cloud.weights[..., None, None] * gains
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    nodes = np.zeros(links.size * len(signatures), complex)
    for step, share in enumerate((outer * (2 - x), inner * (x - 1), -inner * x, outer * (x + 1))):
        np.add.at(nodes, first + step, (weighted * share).ravel())
    response = contract(nodes.reshape(*filters, streams, -1), signatures)

    overlaps = np.sinc(delays_now[..., :, None] - delays_now[..., None, :])
    energy = (gains.conj() * (overlaps @ gains[..., None])[..., 0]).real.sum(axis=-1)
    energy += cloud.variance.reshape(by_link).sum(axis=-1)
    return response, cloud.average(energy) - power(response).mean(axis=-1)


@lru_cache(maxsize=2)
def _node_signatures(low: float, high: float, subcarriers: int) -> ComplexArray:
    nodes = np.arange(-1, int((high - low) * _NODES_PER_SAMPLE) + 3)
    return delay_signatures(low + nodes / _NODES_PER_SAMPLE, subcarriers)
