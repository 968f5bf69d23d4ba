"""The M-algorithm: a breadth-first search for the likely symbol vectors of a small system."""

import math
from typing import NamedTuple

import numpy as np

from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.numerics.compiled import compiled, inner

_NEGLIGIBLE = 14.0  # a candidate this much less likely, in nats, adds nothing to the moments


class Tree(NamedTuple):
    """The caller fills `gram` and `matched`; `search` fills `mean`, `covariance` and `best`."""

    gram: ComplexArray  # A^H A / noise; overwritten
    matched: ComplexArray  # A^H y / noise; overwritten
    mean: ComplexArray
    covariance: ComplexArray  # (unknown, lag): with the unknown so many places before it
    best: ComplexArray
    real_levels: RealArray
    imaginary_levels: RealArray
    triangle: ComplexArray  # (level, unknown)
    order: IntArray  # the unknown at each level
    levels: IntArray  # the level of each unknown
    paths: ComplexArray  # (parity of the level, survivor, level)
    costs: RealArray  # (parity of the level, survivor), ascending
    parents: IntArray


def new_tree(unknowns: int, survivors: int, constellation: Constellation, lags: int = 1) -> Tree:
    real_levels, imaginary_levels = constellation.levels
    return Tree(
        gram=np.zeros((unknowns, unknowns), complex),
        matched=np.zeros(unknowns, complex),
        mean=np.zeros(unknowns, complex),
        covariance=np.zeros((unknowns, lags), complex),
        best=np.zeros(unknowns, complex),
        real_levels=real_levels,
        imaginary_levels=imaginary_levels,
        triangle=np.zeros((unknowns, unknowns), complex),
        order=np.zeros(unknowns, np.int64),
        levels=np.zeros(unknowns, np.int64),
        paths=np.zeros((2, survivors, unknowns), complex),
        costs=np.zeros((2, survivors)),
        parents=np.zeros(survivors, np.int64),
    )


@compiled
def search(tree: Tree, count: int, reach: float) -> float:
    """Find posterior moments of `count` unknowns, and return the runner-up's excess cost.

    A cost is a negative log-likelihood. A runner-up more than `reach` behind may be missed.
    """
    _factor(tree, count)
    reach, lags = max(reach, _NEGLIGIBLE), tree.covariance.shape[1]
    for unknown in range(count):
        for lag in range(lags):
            tree.covariance[unknown, lag] = 0.0
    if _slicing_suffices(tree, count, reach):
        return math.inf
    alive = 1
    tree.costs[count % 2, 0] = 0.0
    for level in range(count - 1, -1, -1):
        alive = _descend(tree, count, level, alive, reach)

    paths, costs, levels, total = tree.paths[0], tree.costs[0], tree.levels, 0.0
    for level in range(count):
        unknown = tree.order[level]
        tree.best[unknown], tree.mean[unknown], levels[unknown] = paths[0, level], 0.0, level
    for path in range(alive):
        if costs[path] - costs[0] < _NEGLIGIBLE:
            weight = math.exp(costs[0] - costs[path]) if path else 1.0
            total += weight
            for unknown in range(count):  # about the best, so that certainty gives exactly 0
                step = weight * (paths[path, levels[unknown]] - tree.best[unknown])
                if step != 0:
                    tree.mean[unknown] += step
                    for lag in range(min(lags, unknown + 1)):
                        other = paths[path, levels[unknown - lag]] - tree.best[unknown - lag]
                        tree.covariance[unknown, lag] += step * other.conjugate()
    for unknown in range(count - 1, -1, -1):
        shift = tree.mean[unknown] * (1 / total)
        for lag in range(min(lags, unknown + 1)):
            moment = tree.covariance[unknown, lag] - shift * tree.mean[unknown - lag].conjugate()
            tree.covariance[unknown, lag] = moment * (1 / total)
        tree.mean[unknown] = tree.best[unknown] + shift
    return float(costs[1] - costs[0]) if alive > 1 else math.inf


@inner
def _factor(tree: Tree, count: int) -> None:
    """Cholesky factor of gram + I, weakest unknown first, so that the search meets it last.

    The identity is the symbols' prior, which keeps a rank-deficient system searchable.
    """
    gram, matched, order = tree.gram, tree.matched, tree.order
    for level in range(count):
        order[level] = level
    for level in range(count):
        for other in range(level + 1, count):
            if gram[order[other], order[other]].real < gram[order[level], order[level]].real:
                order[level], order[other] = order[other], order[level]
        pivot, row = order[level], tree.triangle[level]
        root = math.sqrt(max(gram[pivot, pivot].real, 0.0) + 1.0)
        row[pivot] = root
        matched[pivot] *= 1 / root
        for i in range(level + 1, count):
            row[order[i]] = gram[pivot, order[i]] * (1 / root)
        for i in range(level + 1, count):
            factor = row[order[i]].conjugate()
            matched[order[i]] -= factor * matched[pivot]
            for j in range(level + 1, count):
                gram[order[i], order[j]] -= factor * row[order[j]]


@inner
def _slicing_suffices(tree: Tree, count: int, reach: float) -> bool:
    """Slice level by level, and report success if no other branch comes within reach."""
    order, cost, runner_up = tree.order, 0.0, math.inf
    for level in range(count - 1, -1, -1):
        row, unknown = tree.triangle[level], order[level]
        target = tree.matched[unknown]
        for above in range(level + 1, count):
            target -= row[order[above]] * tree.best[order[above]]
        a, real_cost, real_margin = _slice(target.real, row[unknown].real, tree.real_levels)
        b, other_cost, other_margin = _slice(target.imag, row[unknown].real, tree.imaginary_levels)
        cost += real_cost + other_cost
        runner_up = min(runner_up, cost + min(real_margin, other_margin))
        tree.best[unknown] = tree.mean[unknown] = complex(a, b)
    return runner_up > 2 * cost + reach


@inner
def _slice(target: float, root: float, levels: RealArray) -> tuple[float, float, float]:
    """The cheapest level on one axis, its cost, and its margin over the next."""
    best, lowest, second = 0.0, math.inf, math.inf
    for level in levels:
        cost = _axis_cost(target, root, level, levels[0])
        best = level if cost < lowest else best
        lowest, second = min(lowest, cost), min(second, max(lowest, cost))
    return best, lowest, second - lowest


@inner
def _axis_cost(target: float, root: float, level: float, peak: float) -> float:
    # The factor's Gaussian prior added level^2. It is taken out; peak^2 keeps costs positive.
    return (target - root * level) ** 2 + peak**2 - level**2


@inner
def _descend(tree: Tree, count: int, level: int, alive: int, reach: float) -> int:
    """Extend every survivor by one unknown, and keep the cheapest."""
    old_paths, old_costs = tree.paths[1 - level % 2], tree.costs[1 - level % 2]
    paths, costs, parents = tree.paths[level % 2], tree.costs[level % 2], tree.parents
    row, order, survivors = tree.triangle[level], tree.order, len(tree.parents)
    root = row[order[level]].real
    kept, limit = 0, math.inf
    for parent in range(alive):
        if old_costs[parent] >= limit:
            break
        target = tree.matched[order[level]]
        for above in range(level + 1, count):
            target -= row[order[above]] * old_paths[parent, above]
        for i in range(len(tree.real_levels)):
            a = tree.real_levels[i if target.real < 0 else -1 - i]
            partial = old_costs[parent] + _axis_cost(target.real, root, a, tree.real_levels[0])
            if partial >= limit:
                continue
            for j in range(len(tree.imaginary_levels)):
                b = tree.imaginary_levels[j if target.imag < 0 else -1 - j]
                cost = partial + _axis_cost(target.imag, root, b, tree.imaginary_levels[0])
                if cost >= limit:
                    continue
                place = min(kept, survivors - 1)
                kept = place + 1
                while place and costs[place - 1] > cost:
                    costs[place], parents[place] = costs[place - 1], parents[place - 1]
                    paths[place, level] = paths[place - 1, level]
                    place -= 1
                costs[place], parents[place], paths[place, level] = cost, parent, complex(a, b)
                # A large best cost hints at more noise than was stated, so it widens the reach.
                limit = 2 * costs[0] + reach
                if kept == survivors:
                    limit = min(limit, costs[survivors - 1])
    while kept > 1 and costs[kept - 1] > limit:
        kept -= 1
    for path in range(kept):
        for above in range(level + 1, count):
            paths[path, above] = old_paths[parents[path], above]
    return kept


@compiled
def search_elements(
    tree: Tree, matrices: ComplexArray, received: ComplexArray, best: ComplexArray
) -> None:
    """Minimise |y - H x|^2 on each whitened resource element, for H (element, rx, stream)."""
    elements, rx, streams = matrices.shape
    for element in range(elements):
        for row in range(streams):
            tree.matched[row] = 0
            for column in range(streams):
                tree.gram[row, column] = 0
            for antenna in range(rx):
                adjoint = matrices[element, antenna, row].conjugate()
                tree.matched[row] += adjoint * received[element, antenna]
                for column in range(streams):
                    tree.gram[row, column] += adjoint * matrices[element, antenna, column]
        search(tree, streams, math.inf)  # only the count of survivors limits the search
        for stream in range(streams):
            best[element, stream] = tree.best[stream]
