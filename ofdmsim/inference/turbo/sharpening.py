"""From a delay spectrum on a grid to the few paths that explain it, at their exact delays.

A path between two atoms costs two or three modes where one would do. Without a code, the error of
those spare modes decides whether a symbol's first guess is right.
"""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.inference.turbo.measurement import Scores
from ofdmsim.inference.turbo.paths import find_paths
from ofdmsim.inference.turbo.source import Source
from ofdmsim.inference.turbo.spectra import Statistics, time_courses

_WEAK = 0.03  # of a link's power: a course counts if such a path would show on it
_FAINT = 0.1  # of the noise in all views: paths are sought from the atoms with more energy


def sharpen(source: Source, scores: Scores, grid: RealArray) -> Statistics:
    """The atoms of the `grid` that are nearest to the paths move onto them, with all the power."""
    statistics, shape = source.fit.statistics, source.tiles[0].shape
    views, strengths = _views(source, scores)
    rates = -2j * np.pi * (shape.places - shape.places.mean()) / shape.size
    ridge = 1 / (strengths.max() * statistics.delay_powers.sum())
    likely = grid[statistics.delay_powers * strengths.sum() * len(rates) > _FAINT]
    if not (paths := find_paths(views, rates, ridge, likely)):
        return statistics
    _, atoms = scipy.optimize.linear_sum_assignment((paths.delays[:, None] - grid) ** 2)
    delays, powers = grid.copy(), np.zeros(len(grid))
    delays[atoms], powers[atoms] = paths.delays, power(paths.gains).sum(axis=1) / strengths.sum()
    return replace(statistics, delays=delays, delay_powers=powers, sharp=True)


def _views(source: Source, scores: Scores) -> tuple[ComplexArray, RealArray]:
    """Independent views (subcarrier, view) of a tile's response in unit noise, and their gains.

    The fit alone would only confirm its prior, so a step along the likelihood's slope is added.
    """
    statistics, level = source.fit.statistics, source.fit.spectra[:, 0]
    slopes = scores.pull[:, None] * scores.symbols.conj()[:, :, None]
    slopes = slopes if scores.drag is None else slopes - scores.drag
    information = (power(scores.symbols).mean(axis=1) * scores.weights)[:, source.own].mean(axis=1)
    roots = np.sqrt(information + 1e-30)[:, None]
    seen = roots[..., None, None] * level + slopes / roots[..., None, None]
    courses = time_courses(statistics, 1, 0).shapes[..., 0].T
    axes, gains, _ = np.linalg.svd(roots * courses, full_matrices=False)
    shape = source.tiles[0].shape
    shown = gains**2 * _WEAK * statistics.delay_powers.sum() * len(shape.places)
    kept = max(1, int(np.sum(shown > 1)))
    alike = np.hstack([seen[..., t.subcarriers] for t in source.tiles if t.shape is shape])
    views = hermitian(axes[:, :kept]) @ alike.reshape(len(alike), -1)
    views = views.reshape(-1, len(shape.places))
    return views.T, gains[:kept].repeat(len(views) // kept) ** 2
