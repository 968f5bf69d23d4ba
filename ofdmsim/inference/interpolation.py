"""Pilots that only some symbols carry: which of them make one estimate, and the lines between."""

import numpy as np

from ofdmsim.arrays import RealArray, hermitian
from ofdmsim.channel.fading import symbol_covariance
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
    fixed = waveform.pattern.symbols if waveform.pattern else None
    values = complex_normal(generator, waveform.known.shape) if fixed is None else fixed[0]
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


def linear_weights(groups: list[list[int]], symbols: int) -> RealArray:
    """(symbol, group): straight lines between the groups' centres, level beyond the outer ones."""
    centres = [np.mean(group) for group in groups]
    return np.array([np.interp(range(symbols), centres, one) for one in np.eye(len(groups))]).T


def interpolation_error(model: Model, groups: list[list[int]], weights: RealArray) -> RealArray:
    """What those lines miss of a gain of unit power, in each symbol."""
    misses = np.eye(len(weights))
    for group, own in zip(groups, weights.T, strict=True):
        misses[:, group] -= own[:, None] / len(group)
    covariance = symbol_covariance(model.fading, len(weights))
    return np.asarray(np.maximum(np.vecdot(misses, misses @ covariance).real, 0))
