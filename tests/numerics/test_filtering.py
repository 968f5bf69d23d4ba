import numpy as np
import pytest

from ofdmsim.channel.fading import Jakes
from ofdmsim.numerics.filtering import Gaussian, Information, condition, normalise, systematic
from ofdmsim.numerics.linear_algebra import gram, invert, mirror
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.bem import expand


def test_information_form_equals_the_kalman_gain_even_for_a_singular_prior():
    generator = np.random.default_rng(0)
    root, g = complex_normal(generator, (5, 3)), complex_normal(generator, (9, 5))
    mean, residual = complex_normal(generator, (5,)), complex_normal(generator, (9,))
    p = root @ root.conj().T
    after = condition(Gaussian(mean, p), Information(g.conj().T @ g / 2, g.conj().T @ residual / 2))
    gain = p @ g.conj().T @ np.linalg.inv(g @ p @ g.conj().T + 2 * np.eye(9))
    np.testing.assert_allclose(after.mean, mean + gain @ residual)
    np.testing.assert_allclose(after.covariance, p - gain @ g @ p, atol=1e-12)


@pytest.mark.parametrize("name", ["poly", "ce", "gce", "dkl", "dps"])
@pytest.mark.parametrize("doppler", [0, 1e-6, 0.1, 0.5])
@pytest.mark.parametrize("terms", [1, 3, 6])
def test_bases_are_orthonormal_and_their_dynamics_stable(name, doppler, terms):
    expansion = expand(Jakes(doppler), name, terms, 128, 144, 128)
    np.testing.assert_allclose(expansion.basis @ expansion.basis.T / 128, np.eye(terms), atol=1e-9)
    assert np.linalg.eigvalsh(expansion.dynamics.noise).min() > 0
    assert abs(np.linalg.eigvals(expansion.dynamics.transition)).max() <= 1


@pytest.mark.parametrize(("terms", "expected"), [(2, 2.5e-4), (3, 1.1e-6), (4, 2.6e-9)])
def test_power_that_polynomials_miss(terms, expected):
    residual = expand(Jakes(0.15), "poly", terms, 128, 144, 128).residual
    assert residual == pytest.approx(expected, rel=0.05)


def test_systematic_resampling_copies_each_particle_in_proportion():
    generator = np.random.default_rng(0)
    weights = normalise(generator.normal(size=(50, 20)) * 3 - 1e5)
    ancestors = systematic(weights, generator.random(50))
    copies = (ancestors[..., None] == np.arange(20)).sum(axis=1)
    assert (abs(copies - 20 * weights) < 1).all()


def test_hermitian_stacks_equal_the_general_forms():
    rows = complex_normal(np.random.default_rng(0), (2, 3, 5, 9))
    whole = rows.conj() @ np.swapaxes(rows, -1, -2)
    np.testing.assert_allclose(gram(rows), np.triu(whole), atol=1e-12)
    for shift in (0, -6 * np.eye(5)):  # the second is indefinite
        np.testing.assert_allclose(
            mirror(invert(gram(rows) + shift)), np.linalg.inv(whole + shift), atol=1e-9
        )
