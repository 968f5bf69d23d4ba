"""Expectation propagation on a banded channel (docs/methods/soft_detection.md).

Each symbol's discrete prior is replaced by a Gaussian, its site. A sweep solves the linear system
with the sites, divides a subcarrier's own sites out to get its cavity, demaps that, and moves the
sites towards the posterior's moments. An unknown is a (subcarrier, stream).
"""

from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.banded_kernels import invert, solve
from ofdmsim.detectors.demapper_kernels import (
    Demapper,
    demap_jointly,
    demap_separately,
    prior_moments,
    read_priors,
    write_llrs,
)
from ofdmsim.detectors.lane_kernels import (
    LANES,
    conj,
    larger,
    load,
    pair,
    real,
    smaller,
    sqrt,
    store,
)

_MOST_PRECISION = 300.0  # a site's precision over the channel's: more would drown it in rounding


class LaneSystem(NamedTuple):
    """The fields of `BandedSystem` and `SymbolPosterior`, with the batch last, in the lanes."""

    channel: ComplexArray  # (rx, stream, shift, subcarrier)
    received: ComplexArray  # (rx, received subcarrier): at first, the residual that `mean` leaves
    weights: RealArray  # (received subcarrier,): 1 / noise
    priors: RealArray  # (stream, subcarrier, bit)
    mean: ComplexArray  # (stream, subcarrier)
    covariance: ComplexArray  # (stream, stream, subcarrier)
    llrs: RealArray  # like the priors
    has_priors: bool  # if all are 0, one subcarrier's prior serves for every other


class EpScratch(NamedTuple):
    gram: ComplexArray  # (unknown, band), like the next two
    factor: ComplexArray
    inverse: ComplexArray
    matched: ComplexArray  # (unknown,), like the rest
    solution: ComplexArray
    centre: ComplexArray  # the site's mean
    precision: RealArray  # and its precision
    least: RealArray  # the precision of the prior alone


def new_scratch(channel_shape: tuple[int, ...]) -> EpScratch:
    streams, shifts, size = channel_shape[-3:]
    return EpScratch(
        *np.empty((3, size * streams, shifts * streams, LANES), np.complex64),
        *np.empty((3, size * streams, LANES), np.complex64),
        *np.empty((2, size * streams, LANES), np.float32),
    )


@compiled
def soft_symbols(
    demapper: Demapper, llrs: RealArray, mean: ComplexArray, variance: RealArray
) -> None:
    for n in range(llrs.shape[1]):
        prior_moments(demapper, llrs, n)
        for t in range(len(demapper.mean)):
            store(mean, load(demapper.mean, t), t, n)
            store(variance, real(load(demapper.covariance, t, t)), t, n)


@compiled
def propagate(
    s: LaneSystem, scratch: EpScratch, demapper: Demapper, jointly: bool, sweeps: int, step: float
) -> None:
    """Fill in `mean`, `covariance` and `llrs`.

    With `jointly`, the last sweep demaps a subcarrier's streams as one.
    """
    _, streams, shifts, size, _ = s.channel.shape
    form_normal_equations(s, scratch)
    exact = shifts == 1 and (jointly or streams == 1)  # no site is needed
    for n in range(0 if exact else size):
        if s.has_priors or n == 0:
            prior_moments(demapper, s.priors, n)
        for t in range(streams):
            i = n * streams + t
            most = _MOST_PRECISION * (real(load(scratch.gram, i, 0)) + 1)
            precision = 1 / larger(real(load(demapper.covariance, t, t)), 1 / most)
            store(scratch.centre, load(demapper.mean, t), i)
            store(scratch.precision, precision, i)
            store(scratch.least, precision, i)
    for to_go in range(0 if exact else sweeps - 1, -1, -1):
        if not exact:
            for i in range(size * streams):
                linear_term = load(scratch.precision, i) * load(scratch.centre, i)
                store(scratch.solution, load(scratch.matched, i) + linear_term, i)
            solve(scratch.gram, scratch.precision, scratch.factor, scratch.solution)
            invert(scratch.factor, scratch.inverse)
        for n in range(size):
            if exact:
                for t in range(streams):
                    store(demapper.matched, load(scratch.matched, n * streams + t), t)
                    for u in range(t + 1):
                        store(demapper.gram, load(scratch.gram, n * streams + t, t - u), t, u)
            else:
                _form_cavity(scratch, demapper, n * streams, jointly and not to_go)
            if s.has_priors or n == 0:
                read_priors(demapper, s.priors, n)
            if jointly and streams > 1 and not to_go:
                demap_jointly(demapper)
            else:
                demap_separately(demapper)
            if to_go:
                _update_sites(scratch, demapper, n * streams, step)
            else:
                _write_out(s, scratch, demapper, n, jointly)


@compiled
def form_normal_equations(s: LaneSystem, scratch: EpScratch) -> None:
    """H^H W H, and H^H W y for the received values with the symbols' own signal put back."""
    rx, streams, shifts, size, _ = s.channel.shape
    for n in range(size):
        for shift in range(shifts):
            for r in range(rx):
                value = load(s.received, r, n + shift)
                for t in range(streams):
                    value += load(s.channel, r, t, shift, n) * load(s.mean, t, n)
                store(s.received, value, r, n + shift)
    for n in range(size):
        for t in range(streams):
            i, matched = n * streams + t, pair(0.0, 0.0)
            for c in range(shifts * streams):
                store(scratch.gram, 0.0, i, c)
            for shift in range(shifts):
                for r in range(rx):
                    adjoint = conj(load(s.channel, r, t, shift, n)) * load(s.weights, n + shift)
                    matched += adjoint * load(s.received, r, n + shift)
                    for back in range(min(shifts - shift, n + 1)):
                        for u in range(streams if back else t + 1):
                            c = back * streams + t - u
                            product = adjoint * load(s.channel, r, u, shift + back, n - back)
                            store(scratch.gram, load(scratch.gram, i, c) + product, i, c)
            store(scratch.matched, matched, i)


@compiled
def _form_cavity(scratch: EpScratch, demapper: Demapper, first: int, jointly: bool) -> None:
    """The cavity of one subcarrier, or of each of its streams."""
    streams, gram = len(demapper.mean), demapper.gram
    for t in range(streams):
        for u in range(t + 1):
            entry = load(scratch.inverse, first + t, t - u) * int(jointly or t == u)
            store(gram, conj(entry), u, t)
            store(gram, entry, t, u)
    for p in range(streams):  # Gauss-Jordan inversion in place
        scale = 1 / real(load(gram, p, p))
        store(gram, 1.0, p, p)
        for u in range(streams):
            store(gram, load(gram, p, u) * scale, p, u)
        for t in range(streams if jointly else 0):
            if t != p:
                share = load(gram, t, p)
                store(gram, 0.0, t, p)
                for u in range(streams):
                    store(gram, load(gram, t, u) - share * load(gram, p, u), t, u)
    for t in range(streams):
        own = load(scratch.precision, first + t)
        matched = 0 - own * load(scratch.centre, first + t)
        for u in range(streams):
            matched += load(gram, t, u) * load(scratch.solution, first + u)
        store(demapper.matched, matched, t)
        store(gram, larger(real(load(gram, t, t)) - own, 0.0), t, t)


@compiled
def _update_sites(scratch: EpScratch, demapper: Demapper, first: int, step: float) -> None:
    for t in range(len(demapper.mean)):
        i = first + t
        old, centre = load(scratch.precision, i), load(scratch.centre, i)
        linear = 1 / real(load(scratch.inverse, i, 0))
        rest = larger(linear - old, 0.0)
        most = _MOST_PRECISION * (real(load(scratch.gram, i, 0)) + 1)
        variance = larger(real(load(demapper.covariance, t, t)), 1 / most)
        # A posterior wider than the likelihood would need a negative precision.
        precision = larger(1 / variance - rest, smaller(load(scratch.least, i), 1 / variance))
        solution = load(scratch.solution, i)
        linear_term = load(demapper.mean, t) * (precision + rest) - linear * solution
        target = (linear_term + old * centre) / precision
        store(scratch.centre, centre + step * (target - centre), i)
        store(scratch.precision, 1 / (step / precision + (1 - step) / old), i)


@compiled
def _write_out(
    s: LaneSystem, scratch: EpScratch, demapper: Demapper, n: int, jointly: bool
) -> None:
    streams = len(demapper.mean)
    write_llrs(demapper, s.priors, s.llrs, n)
    for t in range(streams):
        store(s.mean, load(demapper.mean, t), t, n)
        for u in range(t + 1):
            entry = load(demapper.covariance, t, u)
            if u < t and not jointly:  # the linear system's correlation, at the variances found
                i, j = n * streams + t, n * streams + u
                found = real(load(demapper.covariance, t, t))
                found = found * real(load(demapper.covariance, u, u))
                linear = real(load(scratch.inverse, i, 0)) * real(load(scratch.inverse, j, 0))
                entry = load(scratch.inverse, i, t - u) * sqrt(found / linear)
            store(s.covariance, conj(entry), u, t, n)
            store(s.covariance, entry, t, u, n)
