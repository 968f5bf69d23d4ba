"""Expectation propagation on a banded channel (docs/methods/soft_detection.md).

Each symbol has a Gaussian stand-in for its discrete prior. A sweep solves the linear system with
the stand-ins, takes each subcarrier's own stand-ins out again, weighs its true points against what
is left, and moves the stand-ins towards the moments found. An unknown is a (subcarrier, stream).
"""

from typing import NamedTuple

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.compiled import compiled
from ofdmsim.detectors.banded_kernels import invert, solve
from ofdmsim.detectors.cell_kernels import (
    Cell,
    read_priors,
    weigh_apart,
    weigh_jointly,
    weigh_priors,
    write_ratios,
)
from ofdmsim.detectors.lane_kernels import conj, larger, load, pair, real, smaller, sqrt, store

_SUREST = 300.0  # a stand-in's precision over the channel's: more would drown it in rounding


class System(NamedTuple):
    """Every array ends in the lanes. Subcarrier n reaches the rows from n to n + shifts - 1."""

    channel: ComplexArray  # (subcarrier, shift, rx, stream)
    rows: ComplexArray  # (row, rx): the residual that `mean` leaves
    weights: RealArray  # (row,): 1 / noise
    priors: RealArray  # (subcarrier, stream, bit)
    mean: ComplexArray  # (subcarrier, stream)
    covariance: ComplexArray  # (subcarrier, stream, stream)
    ratios: RealArray  # like the priors


class Room(NamedTuple):
    gram: ComplexArray  # (unknown, band), like the next two
    factor: ComplexArray
    inverse: ComplexArray
    matched: ComplexArray  # (unknown,), like the rest
    solution: ComplexArray
    centre: ComplexArray  # the stand-in's mean
    precision: RealArray  # and its precision
    least: RealArray  # the precision of the prior alone


@compiled
def soft_symbols(cell: Cell, ratios: RealArray, mean: ComplexArray, variance: RealArray) -> None:
    for n in range(len(ratios)):
        weigh_priors(cell, ratios, n)
        for t in range(len(cell.mean)):
            store(mean, load(cell.mean, t), n, t)
            store(variance, real(load(cell.covariance, t, t)), n, t)


@compiled
def propagate(s: System, room: Room, cell: Cell, jointly: bool, sweeps: int, step: float) -> None:
    """Fill in `mean`, `covariance` and `ratios`. `jointly` weighs a subcarrier's streams as one."""
    size, shifts, _, streams, _ = s.channel.shape
    _form_normal_equations(s, room)
    exact = shifts == 1 and (jointly or streams == 1)  # nothing is left to stand in for
    for n in range(0 if exact else size):
        weigh_priors(cell, s.priors, n)
        for t in range(streams):
            i = n * streams + t
            surest = _SUREST * (real(load(room.gram, i, 0)) + 1)
            precision = 1 / larger(real(load(cell.covariance, t, t)), 1 / surest)
            store(room.centre, load(cell.mean, t), i)
            store(room.precision, precision, i)
            store(room.least, precision, i)
    for left in range(0 if exact else sweeps - 1, -1, -1):
        if not exact:
            for i in range(size * streams):
                pull = load(room.precision, i) * load(room.centre, i)
                store(room.solution, load(room.matched, i) + pull, i)
            solve(room.gram, room.precision, room.factor, room.solution)
            invert(room.factor, room.inverse)
        for n in range(size):
            if exact:
                for t in range(streams):
                    store(cell.matched, load(room.matched, n * streams + t), t)
                    for u in range(t + 1):
                        store(cell.gram, load(room.gram, n * streams + t, t - u), t, u)
            else:
                _take_out_stand_ins(room, cell, n * streams, jointly)
            read_priors(cell, s.priors, n)
            if jointly and streams > 1:
                weigh_jointly(cell)
            else:
                weigh_apart(cell)
            if left:
                _move_stand_ins(room, cell, n * streams, step)
            else:
                _write_out(s, room, cell, n, jointly)


@compiled
def _form_normal_equations(s: System, room: Room) -> None:
    """H^H W H, and H^H W y for the rows with the symbols' own signal put back."""
    size, shifts, rx, streams, _ = s.channel.shape
    for n in range(size):
        for shift in range(shifts):
            for r in range(rx):
                row = load(s.rows, n + shift, r)
                for t in range(streams):
                    row += load(s.channel, n, shift, r, t) * load(s.mean, n, t)
                store(s.rows, row, n + shift, r)
    for n in range(size):
        for t in range(streams):
            i, matched = n * streams + t, pair(0.0, 0.0)
            for c in range(shifts * streams):
                store(room.gram, 0.0, i, c)
            for shift in range(shifts):
                for r in range(rx):
                    adjoint = conj(load(s.channel, n, shift, r, t)) * load(s.weights, n + shift)
                    matched += adjoint * load(s.rows, n + shift, r)
                    for back in range(min(shifts - shift, n + 1)):
                        for u in range(streams if back else t + 1):
                            c = back * streams + t - u
                            product = adjoint * load(s.channel, n - back, shift + back, r, u)
                            store(room.gram, load(room.gram, i, c) + product, i, c)
            store(room.matched, matched, i)


@compiled
def _take_out_stand_ins(room: Room, cell: Cell, first: int, jointly: bool) -> None:
    """What the rest of the system says of one subcarrier, or of each of its streams."""
    streams, gram = len(cell.mean), cell.gram
    for t in range(streams):
        for u in range(t + 1):
            entry = load(room.inverse, first + t, t - u) * int(jointly or t == u)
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
        own = load(room.precision, first + t)
        matched = 0 - own * load(room.centre, first + t)
        for u in range(streams):
            matched += load(gram, t, u) * load(room.solution, first + u)
        store(cell.matched, matched, t)
        store(gram, larger(real(load(gram, t, t)) - own, 0.0), t, t)


@compiled
def _move_stand_ins(room: Room, cell: Cell, first: int, step: float) -> None:
    for t in range(len(cell.mean)):
        i = first + t
        old, centre = load(room.precision, i), load(room.centre, i)
        linear = 1 / real(load(room.inverse, i, 0))
        rest = larger(linear - old, 0.0)
        surest = _SUREST * (real(load(room.gram, i, 0)) + 1)
        variance = larger(real(load(cell.covariance, t, t)), 1 / surest)
        # A posterior wider than the likelihood would need a negative precision.
        precision = larger(1 / variance - rest, smaller(load(room.least, i), 1 / variance))
        pull = load(cell.mean, t) * (precision + rest) - linear * load(room.solution, i)
        target = (pull + old * centre) / precision
        store(room.centre, centre + step * (target - centre), i)
        store(room.precision, 1 / (step / precision + (1 - step) / old), i)


@compiled
def _write_out(s: System, room: Room, cell: Cell, n: int, jointly: bool) -> None:
    streams = len(cell.mean)
    write_ratios(cell, s.priors, s.ratios, n)
    for t in range(streams):
        store(s.mean, load(cell.mean, t), n, t)
        for u in range(t + 1):
            entry = load(cell.covariance, t, u)
            if u < t and not jointly:  # the linear system's correlation, at the variances found
                i, j = n * streams + t, n * streams + u
                found = real(load(cell.covariance, t, t)) * real(load(cell.covariance, u, u))
                linear = real(load(room.inverse, i, 0)) * real(load(room.inverse, j, 0))
                entry = load(room.inverse, i, t - u) * sqrt(found / linear)
            store(s.covariance, conj(entry), n, u, t)
            store(s.covariance, entry, n, t, u)
