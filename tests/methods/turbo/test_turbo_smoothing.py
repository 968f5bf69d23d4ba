"""The smoother's fast forms against plain, dense ones."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.methods.turbo.gradient import ChannelScores
from ofdmsim.methods.turbo.model import ChannelPrior, cut_tiles, doppler_atoms, leading_eigenpairs
from ofdmsim.methods.turbo.receiver import cut_windows
from ofdmsim.methods.turbo.smoothing import (
    Directions,
    Grams,
    TileLikelihood,
    blend,
    choose_bases,
    step_tile,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import Grid, Selection
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.linear_algebra import block_diagonal, conjugate_gradients, mirror
from ofdmsim.numerics.streams import complex_normal

SYMBOLS, RX, STREAMS, NOISE = 4, 3, 2, 0.01
TUNING = Tuning()


class Problem:
    """A tile that fills its band, random symbols, and the dense map from weights to bins."""

    def __init__(self, size=16, antennas=None, precision=None):
        self.random, self.size = np.random.default_rng(0), size
        atoms = doppler_atoms(SYMBOLS, size, size + 4, TUNING)
        doppler = np.pad(abs(atoms.shifts) < 0.15, (0, len(atoms.shapes) - len(atoms.shifts)))
        delays, powers = np.array([0, 1.3, 2.9]), np.array([0.6, 0.3, 0.1])
        prior = ChannelPrior(delays, powers, atoms, doppler / doppler.sum())
        (self.tile,) = cut_tiles(np.ones(size, bool), np.arange(size), 0, size, TUNING)
        self.directions = Directions.of(antennas, precision, RX)
        bases = choose_bases(prior, [self.tile], STREAMS, NOISE, self.directions, False, TUNING)
        self.basis = bases[self.tile.shape]
        self.sent = np.exp(2j * np.pi * self.random.random((SYMBOLS, STREAMS, size)))
        self.received = complex_normal(self.random, (SYMBOLS, RX, size))
        weights = np.full((SYMBOLS, size), 1 / NOISE, np.float32)
        grid = Grid(self.sent, np.zeros(self.sent.shape, bool), np.arange(size), slice(0, size))
        chosen = Selection(grid, bytes(SYMBOLS))
        self.scores = ChannelScores(chosen, self.sent, self.received / NOISE, None, weights)
        chosen.needs_exact[:] = True

    def dense(self):
        """The spectra and the received subcarriers of each weight, which is the first axis."""
        basis, vectors = self.basis, self.directions.vectors
        parts = np.eye(RX) if vectors is None else vectors, np.eye(STREAMS)[basis.stream]
        shapes = basis.doppler.shapes[basis.vector], basis.modes.shapes[basis.mode]
        spectra = np.einsum("rd,ws,wjk,wn->dwkrsjn", *parts, *shapes)
        spectra = spectra.reshape(-1, *spectra.shape[2:])
        samples = to_samples((spectra * self.sent[:, None, :, None]).sum(axis=3))
        return spectra, to_subcarriers((samples * polynomials(basis.terms, self.size)).sum(axis=3))

    def fit(self, scores, tuning=TUNING):
        blank = np.zeros((1, SYMBOLS, RX, STREAMS, self.size), np.complex64)
        step = step_tile(self.tile, self.basis, self.directions, blank, scores, tuning)
        fit = blend([step], 1.0, SimpleNamespace(tuning=tuning, has_aliases=False))
        return replace(fit, spectra=np.moveaxis(fit.spectra, 0, 3))


def random_covariances(*outer):
    roots = complex_normal(np.random.default_rng(1), (*outer, RX, RX + 1))
    return roots @ roots.conj().mT / RX


@pytest.mark.parametrize("antennas", [None, random_covariances()])
def test_a_step_on_pilots_is_the_dense_gaussian_posterior(antennas):
    problem = Problem(antennas=antennas)
    spectra, regressors = problem.dense()
    flat = regressors.reshape(len(spectra), -1)
    covariance = np.linalg.inv(flat.conj() @ flat.T / NOISE + np.eye(len(flat)))
    mean = covariance @ flat.conj() @ problem.received.ravel() / NOISE
    fit = problem.fit(problem.scores)
    assert problem.basis.terms > 1
    np.testing.assert_allclose(fit.spectra, np.tensordot(mean, spectra, 1), atol=2e-3)
    errors = np.einsum("akrsjn,akrsjn->kj", spectra, np.tensordot(covariance, spectra.conj(), 1))
    errors = errors.real / (RX * problem.size)
    errors[:, 0] += STREAMS * (1 - problem.basis.power) * problem.directions.gains.mean()
    np.testing.assert_allclose(fit.errors, errors, rtol=2e-2)


def test_in_coloured_noise_conjugate_gradients_reach_the_dense_posterior_mean():
    thorough = replace(TUNING, most_conjugate_steps=60, conjugate_tolerance=1e-7)
    problem, precisions = Problem(precision=np.eye(RX)), random_covariances(SYMBOLS, 16) / NOISE

    def weigh(values):
        return np.einsum("knrs,...ksn->...krn", precisions, values)

    spectra, regressors = problem.dense()
    flat, weighted = (own.reshape(len(spectra), -1) for own in (regressors, weigh(regressors)))
    matched = weighted.conj() @ problem.received.ravel()
    mean = np.linalg.solve(flat.conj() @ weighted.T + np.eye(len(flat)), matched)
    coloured = {"precision": np.eye(RX), "weighting": lambda tile: weigh}
    scores = replace(problem.scores, weighted_residual=weigh(problem.received), **coloured)
    np.testing.assert_allclose(
        problem.fit(scores, thorough).spectra, np.tensordot(mean, spectra, 1), atol=5e-3
    )


def test_on_many_subcarriers_the_expected_information_is_near_the_exact_one():
    problem = Problem(size=256)
    likelihood = TileLikelihood(problem.tile, problem.basis, problem.scores)
    exact = Grams.of(likelihood, TUNING)
    problem.scores.selection.needs_exact[:] = False
    expected = Grams.of(likelihood, TUNING)
    assert len(exact.symbols) == SYMBOLS and not len(expected.symbols)
    each = (mirror(block_diagonal(own.of_weights(problem.basis))) for own in (expected, exact))
    ratio = np.linalg.solve(*each)
    assert 0.01 < abs(np.linalg.eigvals(ratio) - 1).max() < 0.5


def test_directions_make_both_covariances_diagonal_and_keep_the_channels_within_a_rounding():
    antennas, precision = random_covariances(2)
    found = Directions.of(antennas, precision, RX)
    seen = found.vectors.conj().T @ precision @ found.vectors
    np.testing.assert_allclose(seen, np.diag(found.gains), atol=1e-9)
    ratios = np.linalg.eigvals(np.linalg.solve(antennas, found.vectors @ found.vectors.conj().T))
    assert (abs(np.log2(ratios.real)) <= 0.5 + 1e-9).all()


@pytest.mark.parametrize("faint", [0, 1e-4])
def test_the_leading_eigenpairs_miss_no_more_than_what_is_faint(faint):
    roots = complex_normal(np.random.default_rng(2), (30, 30)) * 0.5 ** np.arange(30)
    covariance = roots @ roots.conj().T
    values, vectors = leading_eigenpairs(covariance, 0.01, faint)
    exact = np.linalg.eigvalsh(covariance)[::-1]
    np.testing.assert_allclose(values, exact[exact > 0.01], atol=30 * faint + 1e-9)
    np.testing.assert_allclose(covariance @ vectors, vectors * values, atol=30 * faint + 1e-9)


def test_conjugate_gradients_end_in_as_many_steps_as_there_are_unknowns():
    matrix, target = random_covariances(), np.array([1, 2j, -1])
    found = conjugate_gradients(lambda x: matrix @ x, lambda x: x / 2, target, RX, 0)
    np.testing.assert_allclose(matrix @ found, target, atol=1e-9)


@pytest.mark.parametrize(
    "own", [np.arange(410, 3686), np.arange(420, 3000, 7), np.arange(900, 940)]
)
def test_tiles_cover_the_band_once(own):
    band, total = np.arange(410, 3686), np.zeros(4096)
    for tile in cut_tiles(np.isin(np.arange(4096), own), band, 0, 4096, TUNING):
        total[tile.targets] += tile.shares
        assert tile.shape.bins <= 400
    np.testing.assert_allclose(total, np.isin(np.arange(4096), band))


@pytest.mark.parametrize(("symbols", "length"), [(5, 24), (25, 24), (200, 24), (37, 4)])
def test_windows_overlap_and_stand_for_each_symbol_once(symbols, length):
    cuts, every = cut_windows(symbols, length, TUNING), np.arange(symbols)
    assert np.concatenate([every[kept] for _, kept in cuts]).tolist() == every.tolist()
    assert all(set(every[kept]) <= set(every[whole]) for whole, kept in cuts)
    assert sum(len(every[whole]) for whole, _ in cuts) <= 2 * symbols
