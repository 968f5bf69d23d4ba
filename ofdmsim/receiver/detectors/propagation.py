"""Expectation propagation on a banded linear system (docs/methods/soft_detection.md).

A sweep solves the system with Gaussian sites as its priors, divides a subcarrier's own sites out to
get its cavity, demaps that, and moves the sites towards the posterior's moments. Each step is one
pass of `banded_kernels` or `soft_kernels` over the whole batch, on their augmented matrices.
"""

import threading
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import BoolArray, ComplexArray, IntArray, RealArray, as_rows

LEAST_NOISE = 1e-5  # of the signal: single precision cannot solve a system that is any cleaner
_MOST_KEPT = 200_000  # entries of the normal equations; beyond, new working arrays cost little
_NO_ROWS = np.zeros((1, 1, 1, 0), np.float32)
_NO_MOMENTS = np.zeros((1, 1, 0), np.complex64), _NO_ROWS[0]


@dataclass(frozen=True)
class BandedSystem:
    """Some OFDM symbols as y = H x + noise, with a banded H.

    Subcarrier n arrives on the received subcarriers n to n + shifts - 1. Known symbols have zero
    columns.
    """

    channel: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    received: ComplexArray  # (batch, rx, received subcarrier)
    noise: RealArray  # (batch, received subcarrier)

    @property
    def least_noise(self) -> RealArray:
        """What single precision can resolve: (batch,)."""
        batch, rx, streams, shifts, size = self.channel.shape
        direct = as_rows(self.channel[:, :, :, shifts // 2, None], np.complex64)
        energy = energy_of(direct, _everywhere(batch, streams, size), _NO_ROWS)
        return np.asarray(energy.sum(axis=(1, 2)) * (LEAST_NOISE / (size * rx)))

    def less_signal(self, symbols: ComplexArray) -> "BandedSystem":
        return BandedSystem(
            self.channel, plus_signal(self.received, self.channel, symbols[:, None], -1), self.noise
        )


def plus_signal(
    given: ComplexArray,
    channel: ComplexArray,
    symbols: ComplexArray,
    sign: float = 1,
    skipped: int = -1,
) -> ComplexArray:
    """given + sign H x, without the shift `skipped`. x is (batch, rx or 1, stream, subcarrier)."""
    from ofdmsim.receiver.detectors.banded_kernels import add_signal

    total = np.empty(given.shape, np.complex64)
    channel, symbols, given = (as_rows(a, np.complex64) for a in (channel, symbols, given))
    add_signal(channel, symbols, float(sign), 0, skipped, given, total)
    return total


@dataclass(frozen=True)
class SymbolPosterior:
    mean: ComplexArray  # (batch, stream, subcarrier)
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)
    llrs: RealArray  # (batch, stream, subcarrier, bit), extrinsic

    @property
    def variance(self) -> RealArray:
        return np.ascontiguousarray(self.covariance.real.diagonal(0, 1, 2).swapaxes(1, 2))


def posterior(
    system: BandedSystem,
    priors: RealArray,
    constellation: Constellation,
    jointly: bool,
    sweeps: int = 1,
    with_moments: bool = True,
    margins: tuple[int, int] = (0, 0),
) -> SymbolPosterior:
    """`jointly`, the last sweep enumerates a subcarrier's streams. Else a filter separates them.

    The results have `margins` of empty subcarriers, and only LLRs unless `with_moments`.
    """
    from ofdmsim.receiver.detectors import soft_kernels as kernels

    batch, _, streams, shifts, size = system.channel.shape
    levels, planes, s = _levels(constellation), _planes(priors), Solver.of(system)
    jointly, band = jointly and streams > 1, slice(margins[0], margins[0] + size)
    cavity, linear = s.equations, s.found
    if shifts > 1 or (streams > 1 and not jointly):  # otherwise the likelihood is exact
        cavity, linear = s.cavity, s.linear
        centre, spread = moments(priors, constellation) if planes.shape[3] else _NO_MOMENTS
        kernels.open_sites(s.equations, centre, spread, kernels.MOST_PRECISION, s.sites)
        if sweeps > 1:
            s.first_sites[...] = s.sites
        for _ in range(sweeps - 1):
            s.solve()
            kernels.divide_out(linear, False, s.sites, cavity)
            kernels.demap_separately(levels, cavity, planes, _NO_ROWS, s.found)
            kernels.update_sites(s.equations, cavity, s.found, s.first_sites, s.sites)
        s.solve()
        if jointly:
            s.invert(linear, cavity)
        kernels.divide_out(cavity if jointly else linear, jointly, s.sites, cavity)
    width = size + sum(margins)
    llrs = np.zeros((batch, streams, constellation.bits, width), np.float32)
    if jointly:
        cases = _cases(constellation, streams - 1)
        kernels.demap_jointly(levels, cavity, planes, llrs[..., band], s.found, *cases, s.by_level)
    else:
        found = s.found if with_moments else s.found[:0]
        kernels.demap_separately(levels, cavity, planes, llrs[..., band], found)
    mean = np.zeros((batch, streams, width * with_moments), np.complex64)
    covariance = np.zeros((batch, streams, *mean.shape[1:]), np.complex64)
    if with_moments:
        correlated = s.found if jointly else linear
        kernels.write_moments(s.found, correlated, mean[..., band], covariance[..., band])
    return SymbolPosterior(mean, covariance, llrs.swapaxes(2, 3))


def moments(
    priors: RealArray, constellation: Constellation, llrs: RealArray | None = None
) -> tuple[ComplexArray, RealArray]:
    """The symbols' means and variances, from priors (batch, stream, subcarrier, bit) and LLRs."""
    from ofdmsim.receiver.detectors.soft_kernels import soft_symbols

    mean = np.empty(priors.shape[:3], np.complex64)
    variance = np.empty(mean.shape, np.float32)
    levels, more = _levels(constellation), _NO_ROWS if llrs is None else _planes(llrs)
    soft_symbols(levels[len(levels) // 2], _planes(priors), more, mean, variance)
    return mean, variance


def energy_of(spectra: ComplexArray, data: BoolArray, by_subcarrier: RealArray) -> RealArray:
    """Over the antennas and the data's subcarriers: (batch, tx, term). It fills `by_subcarrier`."""
    from ofdmsim.numerics.lane_kernels import LANES
    from ofdmsim.receiver.detectors.banded_kernels import measure_energy

    totals = np.empty((len(spectra), *spectra.shape[2:4], LANES), np.float32)
    measure_energy(spectra, data, by_subcarrier, totals)
    return np.asarray(totals.sum(axis=-1))


class Solver:
    """The normal equations of a system, to be solved under one set of `sites` after another.

    It has the working arrays too, which the thread's next system of this shape may take over.
    """

    def __init__(self, batch: int, streams: int, shifts: int, size: int) -> None:
        from ofdmsim.numerics.lane_kernels import LANES, new_lanes
        from ofdmsim.receiver.detectors import banded_kernels

        self._kernels, vectors, columns = banded_kernels, -(-size // LANES), shifts * streams + 1
        self.equations = new_lanes(batch, vectors, streams, columns)
        self.sites, self.first_sites = new_lanes(2, batch, vectors, streams, 2)
        self.linear, self.cavity, self.found = new_lanes(3, batch, vectors, streams, streams + 1)
        self.by_level = new_lanes(2, streams, 2, LANES, kind=np.float32)
        self._no_sites = np.broadcast_to(np.zeros(LANES, np.complex64), self.sites.shape)
        length = vectors * LANES if shifts > 1 else vectors
        self._room = (
            new_lanes(length * streams, columns),
            new_lanes(1 << columns.bit_length(), columns),
        )
        # With ICI, the recursion needs the subcarriers in a row, and so the symbols in the lanes.
        groups = [slice(b, b + LANES) for b in range(0, batch, LANES)] if shifts > 1 else []
        arrays = self.equations, self.sites, self.linear
        self._chains = [new_lanes(len(groups), length, *own.shape[2:4]) for own in arrays]
        self._tiles = [
            [
                (_tiles(own[g], vectors).swapaxes(0, 1), _tiles(chain, LANES))
                for g, chain in zip(groups, chains, strict=True)
            ]
            for own, chains in zip(arrays, self._chains, strict=True)
        ]

    @staticmethod
    def of(system: BandedSystem) -> "Solver":
        batch, _, streams, shifts, size = system.channel.shape
        shape = (batch, streams, shifts, size)
        is_small = batch * size * shifts * streams**2 <= _MOST_KEPT
        solver = _kept_solver(threading.get_ident(), *shape) if is_small else Solver(*shape)
        solver._kernels.form_normal_equations(
            as_rows(system.channel, np.complex64),
            as_rows(system.received, np.complex64),
            as_rows(system.noise, np.float32),
            system.least_noise,
            solver.equations,
        )
        for rows, chain in solver._tiles[0]:
            solver._kernels.swap_lanes(rows, chain)
        return solver

    def solve(self) -> None:
        """Fill `linear` with the [covariance | mean] of each subcarrier's streams."""
        for rows, chain in self._tiles[1]:
            self._kernels.swap_lanes(rows, chain)
        own = self.equations, self.sites, self.linear
        equations, sites, linear = self._chains if self._tiles[0] else own
        self._kernels.solve(equations, sites, linear, *self._room)
        for rows, chain in self._tiles[2]:
            self._kernels.swap_lanes(chain, rows)

    def invert(self, gaussians: ComplexArray, inverted: ComplexArray) -> None:
        """From [covariance | mean] to [precision | precision times mean]."""
        self._kernels.solve(gaussians, self._no_sites, inverted, *self._room)

    def moments(self, mean: ComplexArray, variance: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """The posterior mean, and covariance (batch, stream, stream, subcarrier), under a prior."""
        from ofdmsim.receiver.detectors.soft_kernels import open_sites, write_moments

        prior = as_rows(mean, np.complex64), as_rows(variance, np.float32)
        open_sites(self.equations, *prior, 1e12, self.sites)
        self.solve()
        batch, streams, size = mean.shape
        mean = np.empty(mean.shape, np.complex64)
        covariance = np.empty((batch, streams, streams, size), np.complex64)
        write_moments(self.linear, self.linear, mean, covariance)
        return mean, covariance


@lru_cache(maxsize=6)
def _kept_solver(thread: int, batch: int, streams: int, shifts: int, size: int) -> Solver:
    return Solver(batch, streams, shifts, size)


def _tiles(values: ComplexArray, count: int) -> RealArray:
    """The real planes of each vector, with so many vectors in a row."""
    streams, columns, lanes = values.shape[-3:]
    return values.view(np.float32).reshape(-1, count, 2 * streams * columns, lanes)


def _planes(llrs: RealArray) -> RealArray:
    """(batch, stream, bit, subcarrier). The rows are empty if the LLRs are one repeated 0."""
    if not (any(llrs.strides[2:]) or np.count_nonzero(llrs[:, :, 0, 0])):
        return np.empty((*llrs.shape[:2], llrs.shape[3], 0), np.float32)
    return as_rows(llrs.swapaxes(2, 3), np.float32)


@cache
def _levels(constellation: Constellation) -> tuple[float, ...]:
    return tuple(constellation.levels[0].tolist())


@cache
def _cases(constellation: Constellation, streams: int) -> tuple[IntArray, RealArray]:
    """Every vector of so many streams, as its levels' indices and values: (case, stream, axis)."""
    counts = [len(axis) for axis in constellation.levels] * streams
    indices = np.indices(counts).reshape(2 * streams, -1).T.reshape(-1, streams, 2)
    points = [axis[indices[..., i]] for i, axis in enumerate(constellation.levels)]
    return indices, np.stack(points, axis=-1).astype(np.float32)


@lru_cache(maxsize=8)
def _everywhere(batch: int, streams: int, size: int) -> BoolArray:
    return np.broadcast_to(np.ones(size, bool), (batch, streams, size))
