"""LMMSE equalisers: the posterior of the resource elements under independent Gaussian priors.

Arrays are (batch, stream, subcarrier), as in `soft_output`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.detectors.banded_channel import BandedChannel
from ofdmsim.detectors.interface import Snapshot
from ofdmsim.detectors.soft_output import (
    BandedSystem,
    by_antenna,
    by_stream,
    from_lanes,
    to_lanes,
    with_known,
)
from ofdmsim.detectors.subcarriers import split_subcarriers
from ofdmsim.filtering.conjugate_gradients import conjugate_gradients
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers

_MOST_STEPS = 100
_TOLERANCE = 1e-7  # of the first step's gain in log-likelihood


@dataclass(frozen=True)
class Equalised:
    step: ComplexArray  # from the prior mean to the posterior one
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)

    @property
    def variance(self) -> RealArray:
        return np.asarray(np.einsum("bttn->btn", self.covariance).real)


Equaliser = Callable[[ComplexArray, RealArray], Equalised]  # from the priors' means and variances


def one_tap(snapshot: Snapshot) -> Equaliser:
    """Each subcarrier alone. ICI counts as noise."""
    system = BandedSystem.of(split_subcarriers(snapshot), snapshot)

    def equalise(mean: ComplexArray, variance: RealArray) -> Equalised:
        residual = system.residual - (system.channel[:, :, :, 0] * mean[:, None]).sum(axis=2)
        return _solve(replace(system, residual=residual), variance)

    return equalise


def banded(snapshot: Snapshot) -> Equaliser:
    """Near ICI is equalised, and far ICI is cancelled with the prior means."""
    channel = BandedChannel.of(snapshot)
    return lambda mean, variance: _solve(channel.system(mean, variance), variance)


def with_all_ici(snapshot: Snapshot) -> Equaliser:
    """The exact mean, by conjugate gradients. The band preconditions, and gives the covariance."""
    channel = BandedChannel.of(snapshot)
    snapshot, response = channel.snapshot, channel.snapshot.response
    data = by_stream(snapshot.data, snapshot)

    def equalise(mean: ComplexArray, variance: RealArray) -> Equalised:
        system = channel.system(mean, 0 * variance)
        noise = snapshot.noise_variance[:, None] + system.least_noise
        weights = data / noise[..., None]

        def matched(samples: ComplexArray) -> ComplexArray:
            if snapshot.crosstalk is not None:
                shares = 1 / (1 + snapshot.crosstalk / noise)
                samples = to_samples(to_subcarriers(samples) * shares[:, None].astype(np.float32))
            return np.asarray(by_stream(response.match(samples), snapshot) * weights)

        def times(step: ComplexArray) -> ComplexArray:
            return matched(response.apply(by_antenna(step, snapshot))) + step / variance

        gradient = matched(snapshot.received - response.apply(with_known(mean, snapshot)))
        first = _solve(system, variance, gradient)
        step = conjugate_gradients(
            times,
            lambda residual: _solve(system, variance, residual).step,
            gradient,
            _MOST_STEPS,
            _TOLERANCE * np.vdot(gradient, first.step).real,
        )
        return Equalised(step, first.covariance)

    return equalise


def _solve(
    system: BandedSystem, variance: RealArray, gradient: ComplexArray | None = None
) -> Equalised:
    """(H^H W H + 1 / variance)^-1, and that times the gradient: H^H W residual unless given."""
    from ofdmsim.detectors.banded_kernels import invert, solve
    from ofdmsim.detectors.lane_kernels import LANES
    from ofdmsim.detectors.propagation_kernels import LaneSystem, form_normal_equations, new_scratch

    (batch, streams, size), weights = variance.shape, system.weights
    step = np.empty((batch, size, streams), np.complex64)
    covariance = np.empty((batch, streams, streams, size), np.complex64)
    scratch = new_scratch(system.channel.shape)
    no_mean = np.zeros((streams, size, LANES), np.complex64)
    no_llrs = np.empty((0, 0, 0, LANES), np.float32)
    no_covariance = no_llrs.astype(np.complex64)
    for start in range(0, batch, LANES):
        part = slice(start, start + LANES)
        h, y, w = (to_lanes(own[part], LANES) for own in (system.channel, system.residual, weights))
        lanes = LaneSystem(h, y, w, no_llrs, no_mean, no_covariance, no_llrs, has_priors=False)
        form_normal_equations(lanes, scratch)
        values = scratch.matched
        if gradient is not None:
            values = to_lanes(gradient[part].swapaxes(1, 2), LANES).reshape(-1, LANES)
        precision = to_lanes(1 / variance[part].swapaxes(1, 2), LANES).reshape(-1, LANES)
        precision[:, len(variance[part]) :] = 1
        solve(scratch.gram, precision, scratch.factor, values)
        invert(scratch.factor, scratch.inverse)
        from_lanes(values.reshape(size, streams, LANES), step[part])
        for t, u in zip(*np.tril_indices(streams), strict=True):
            from_lanes(scratch.inverse[t::streams, t - u], covariance[part, t, u])
            covariance[part, u, t] = covariance[part, t, u].conj()
    return Equalised(step.swapaxes(1, 2), covariance)
