"""The likelihood of one source's offset at one antenna, with its taps and the others summed out.

With H the source's columns at a candidate offset, (f, P) its taps' prior, and (Jo, Po) the other
sources' Jacobian and covariance, the whitened residual e is Gaussian:

    e ~ N(H f, I + H P H^T + Jo Po Jo^T)

Two uses of the matrix inversion lemma leave only state-sized solves:

    W = (I + Po Jo^T Jo)^-1 Po,    C = Jo^T H,    A = H^T H - C^T W C,    b = H^T e - C^T W Jo^T e
    P' = (I + P A)^-1 P,    u = b - A f
    log likelihood = ((b + u)^T f + u^T P' u - log det(I + P A)) / 2 + a constant
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, chunks
from ofdmsim.filtering.kalman import shrink
from ofdmsim.filtering.real_form import real_matrix, real_vector
from ofdmsim.inference.uplink.measurement import whiten
from ofdmsim.waveform.ofdm import cfo_ramp


@dataclass(frozen=True)
class SourceView:
    """One symbol at one antenna, as one source's filter sees it."""

    columns: ComplexArray  # (tap, sample), not whitened
    scale: RealArray  # (subcarrier or 1,)
    residual: ComplexArray  # (sample,): e, what the others' predicted signals leave
    others_jacobian: ComplexArray  # (others' states / 2, sample)
    others_covariance: RealArray  # W


@dataclass(frozen=True)
class Likelihood:
    log: RealArray  # (candidate, particle)
    matrix: RealArray  # A: (candidate, state, state)
    vector: RealArray  # b: (candidate, state)
    covariance: RealArray  # P': (candidate, state, state)


def likelihood(
    view: SourceView, candidates: RealArray, means: RealArray, covariance: RealArray
) -> Likelihood:
    """For each candidate offset and each of the taps' prior means (particle, state)."""
    widest = view.columns.shape[1] + len(view.others_covariance) + len(means)
    parts = [
        vars(_evaluate(view, candidates[part], means, covariance)).values()
        for part in chunks(len(candidates), COMPLEX_BYTES * len(view.columns) * widest)
    ]
    return Likelihood(*map(np.concatenate, zip(*parts, strict=True)))


def _evaluate(
    view: SourceView, candidates: RealArray, means: RealArray, covariance: RealArray
) -> Likelihood:
    taps, samples = view.columns.shape
    columns = whiten(view.columns * cfo_ramp(candidates, samples)[:, None], view.scale)
    adjoint = columns.conj()
    overlap = real_matrix(adjoint.reshape(-1, samples) @ view.others_jacobian.T)  # C^T, stacked
    shape = (len(candidates), 2 * taps, len(view.others_covariance))
    explained = (overlap @ view.others_covariance).reshape(shape)
    matrix = real_matrix(adjoint @ np.swapaxes(columns, 1, 2))
    matrix -= explained @ np.swapaxes(overlap.reshape(shape), 1, 2)
    vector = real_vector(adjoint @ view.residual)
    vector -= explained @ real_vector(view.others_jacobian.conj() @ view.residual)

    posterior = shrink(covariance, matrix)
    log_determinant = np.linalg.slogdet(np.eye(2 * taps) + covariance @ matrix).logabsdet
    innovation = vector[:, None] - means @ matrix
    terms = (vector[:, None] + innovation) * means + (innovation @ posterior) * innovation
    fit = terms.sum(axis=-1)
    return Likelihood((fit - log_determinant[:, None]) / 2, matrix, vector, posterior)
