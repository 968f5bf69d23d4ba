"""The posterior of taps that appear and vanish, by enumerating every history of live taps.

Each history makes the stacked pilots of all symbols one Gaussian vector; nothing is recursive.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag


def pilot_model(observation):
    """For trial 0 and antenna 0: each symbol's pilots, and the matrix from taps to them."""
    size = observation.received.shape[-1]
    n = np.arange(size) - size // 2
    dft = np.exp(-2j * np.pi * np.outer(n, np.arange(size)) / size) / np.sqrt(size)
    shapes = np.exp(-2j * np.pi * np.outer(n, observation.model.profile.delays) / size)
    for received, sent, known in zip(
        observation.received[0], observation.symbols[0], observation.known[0], strict=True
    ):
        matrix = np.hstack([antenna[:, None] * shapes for antenna in sent])
        yield (dft @ received[0])[known[0]], matrix[known[0]]


def history_probability(history, fading, one_change):
    share = fading.birth / (fading.birth + fading.death)
    probability = np.where(history[0], share, 1 - share).prod()
    for before, after in itertools.pairwise(history):
        flip = np.where(before, fading.death, fading.birth)
        probability *= np.where(before != after, flip, 1 - flip).prod()
        if one_change:
            allowed = (1 - flip).prod() * (1 + (flip / (1 - flip)).sum())
            probability *= ((before != after).sum() <= 1) / allowed
    return probability


def enumerate_histories(observation, one_change=False):
    """Of the last symbol, for each history: its probability, live taps, means and variances."""
    model, fading = observation.model, observation.model.fading
    pilots, matrices = zip(*pilot_model(observation), strict=True)
    y, matrix = np.concatenate(pilots), block_diag(*matrices)
    symbols, taps = len(pilots), matrices[0].shape[1]
    variance = model.path_powers.ravel() * (fading.birth + fading.death) / fading.birth
    rows = []
    for bits in itertools.product([False, True], repeat=symbols * taps):
        history = np.reshape(bits, (symbols, taps))
        prior = np.zeros((symbols, taps, symbols, taps))
        for j, k, tap in np.ndindex(symbols, symbols, taps):
            if history[min(j, k) : max(j, k) + 1, tap].all():
                prior[j, tap, k, tap] = variance[tap] * fading.memory ** abs(j - k)
        prior = prior.reshape(symbols * taps, -1)
        spread = matrix @ prior @ matrix.conj().T + model.noise_variance * np.eye(len(y))
        gain = prior @ matrix.conj().T @ np.linalg.inv(spread)
        density = np.exp(-(y.conj() @ np.linalg.solve(spread, y)).real) / np.linalg.det(spread).real
        weight = density * history_probability(history, fading, one_change)
        left = np.diag(prior - gain @ matrix @ prior).real
        rows.append((weight, history[-1], (gain @ y)[-taps:], left[-taps:]))
    weights, live, means, variances = map(np.array, zip(*rows, strict=True))
    return weights / weights.sum(), live, means, variances
