"""Linear interpolation in time, between groups of pilot symbols that each give one estimate."""

from functools import cache

import numpy as np

from ofdmsim.arrays import IntArray, RealArray, hermitian
from ofdmsim.channel.model import Model
from ofdmsim.inference.pilots import RESOLVED, resolvable_shapes
from ofdmsim.streams import complex_normal

_LONGEST_GROUP = 4
_INDEPENDENT = 1e-3 * RESOLVED  # of the mean: a smaller eigenvalue is a combination not seen


def pilot_groups(model: Model) -> list[list[int]]:
    """The shortest runs of pilot symbols that tell all taps apart.

    Two symbols under a cover code make one group, and so do a few turns of scattered pilots.
    """
    waveform, shapes = model.waveform, resolvable_shapes(model)
    generator = np.random.default_rng(0)  # any draw shows the rank that random pilots have
    values, pattern = complex_normal(generator, waveform.known.shape), waveform.pattern
    if pattern and pattern.symbols is not None:
        values = np.where(pattern.known, pattern.symbols[0], values)  # told data stay random
    shapes = shapes[:, waveform.assign(generator)[0]]
    groups, grams = [], {}
    for symbol in np.flatnonzero(waveform.pilot_counts).tolist():
        places = waveform.known[symbol].all(axis=0)
        columns = (values[symbol][:, None, places] * shapes[:, places]).reshape(-1, places.sum())
        grams[symbol] = columns @ hermitian(columns)
        energies = np.linalg.eigvalsh(sum(grams.values()))
        if energies[0] > _INDEPENDENT * energies.mean():
            groups.append(list(grams))
            grams.clear()
        elif len(grams) == _LONGEST_GROUP:
            del grams[min(grams)]
    return groups


def linear_weights(groups: list[list[int]], symbols: int) -> tuple[IntArray, RealArray]:
    """Each symbol's two nearest groups and their weights (symbol, 2). The ends are held."""
    place = np.interp(range(symbols), [np.mean(group) for group in groups], range(len(groups)))
    before = np.floor(place).astype(int)
    neighbours = np.stack([before, np.minimum(before + 1, len(groups) - 1)], axis=1)
    return neighbours, np.stack([1 - place + before, place - before], axis=1)


def interpolation_error(model: Model, groups: list[list[int]]) -> RealArray:
    """The interpolation's mean squared error for a gain of unit power, in each symbol."""
    correlation = cache(lambda lag: model.fading.correlation(lag, np.zeros(1))[0].real)
    errors, (neighbours, weights) = [], linear_weights(groups, model.waveform.symbols)
    for symbol, lines in enumerate(zip(neighbours, weights, strict=True)):
        terms = [(symbol, -1.0)]
        terms += [(k, w / len(groups[g])) for g, w in zip(*lines, strict=True) for k in groups[g]]
        errors.append(sum(a * b * correlation(abs(i - j)) for i, a in terms for j, b in terms))
    return np.maximum(errors, 0)
