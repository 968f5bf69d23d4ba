"""From a delay spectrum on a grid to the few paths that explain it, at their exact delays.

A path between two atoms costs two or three modes where one would do. Without a code, the error of
those spare modes decides whether a symbol's first decisions are right.
"""

from dataclasses import replace

import numpy as np
import scipy

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power
from ofdmsim.inference.turbo.smoother.basis import doppler_basis
from ofdmsim.inference.turbo.smoother.likelihood import ChannelScores
from ofdmsim.inference.turbo.smoother.paths import find_paths
from ofdmsim.inference.turbo.smoother.prior import delay_grid
from ofdmsim.inference.turbo.smoother.step import across_antennas
from ofdmsim.inference.turbo.source import SourceEstimate

_WEAK = 0.03  # of a link's power: a Doppler basis vector is used if it could detect such a path
_FAINT = 0.1  # the least SNR, over all measurements, of a grid delay from which a path is sought


def with_exact_delays(source: SourceEstimate, scores: ChannelScores) -> SourceEstimate:
    """Fit discrete paths, and move the nearest grid delays onto them. The others get no power."""
    grid = delay_grid(source.config.model.waveform)
    prior, shape = source.prior, source.config.tiles[0].shape
    responses, strengths = _responses(source, scores)
    rates = -2j * np.pi * (shape.places - shape.places.mean()) / shape.size
    ridge = 1 / (strengths.max() * prior.delay_powers.sum())
    likely = grid[prior.delay_powers * strengths.sum() * len(rates) > _FAINT]
    if not (paths := find_paths(responses, rates, ridge, likely)):
        return source
    _, atoms = scipy.optimize.linear_sum_assignment((paths.delays[:, None] - grid) ** 2)
    delays, powers = grid.copy(), np.zeros(len(grid))
    delays[atoms], powers[atoms] = paths.delays, power(paths.gains).sum(axis=1) / strengths.sum()
    return source.with_prior(replace(prior, delays=delays, delay_powers=powers, exact_delays=True))


def _responses(source: SourceEstimate, scores: ChannelScores) -> tuple[ComplexArray, RealArray]:
    """Independent frequency responses (subcarrier, copy) in unit noise, and their power gains.

    The copies are the antennas, streams, tiles of one shape, and leading Doppler basis vectors. The
    fit alone would only confirm its prior, so a step along the gradient is added.
    """
    prior = source.prior
    fitted = across_antennas(scores.precision, source.fit.spectra[:, :, :, 0])
    gradients = scores.element_gradients()
    information = power(scores.symbols).mean(axis=1) * scores.weights
    information = information[:, source.config.own].mean(axis=1)
    roots = np.sqrt(information + 1e-30)[:, None]
    noisy = roots[..., None, None] * fitted + gradients / roots[..., None, None]
    doppler = doppler_basis(prior, 1, 0).shapes[..., 0].T
    axes, gains, _ = np.linalg.svd(roots * doppler, full_matrices=False)
    shape = source.config.tiles[0].shape
    shown = gains**2 * _WEAK * prior.delay_powers.sum() * len(shape.places)
    kept = max(1, int(np.sum(shown > 1)))
    alike = np.hstack([noisy[..., t.places] for t in source.config.tiles if t.shape is shape])
    responses = hermitian(axes[:, :kept]) @ alike.reshape(len(alike), -1)
    responses = responses.reshape(-1, len(shape.places))
    return responses.T, gains[:kept].repeat(len(responses) // kept) ** 2
