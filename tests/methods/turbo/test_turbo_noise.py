"""Tones, impulses and covariances, found in residuals that the tests make."""

import numpy as np
import pytest

from ofdmsim.methods.turbo.element_kernels import invert_roots, sum_neighbours
from ofdmsim.methods.turbo.noise import (
    Residuals,
    find_impulses,
    find_tones,
    is_coloured,
    learn_colour,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.streams import complex_normal
from tests.setups import generator

SYMBOLS, RX, SIZE = SHAPE = 14, 4, 128
DIRECTION = np.exp(1j * np.arange(RX) ** 2)[:, None]
NO_PILOTS = np.zeros((SYMBOLS, SIZE), np.float32)
TUNING = Tuning()


def noise(label, shape=SHAPE):
    return complex_normal(generator(label), shape).astype(np.complex64)


def power(values):
    return np.mean(abs(values) ** 2)


def tone(frequency, advance):
    phases = advance * np.arange(SYMBOLS)[:, None, None] + frequency * np.arange(SIZE) / SIZE
    return (DIRECTION * np.exp(2j * np.pi * phases)).astype(np.complex64)


def test_two_tones_are_found_with_their_frequencies_and_removed_below_the_noise():
    """A tone's advance from symbol to symbol need not follow from its frequency."""
    both = 30 * tone(17.43, 0.2) + tone(-40, 0.77)
    found = find_tones(noise(0) + both, NO_PILOTS, TUNING)
    np.testing.assert_allclose(found.frequencies[:2], [17.43, -40], atol=0.03)
    np.testing.assert_allclose(found.powers[:2], [900, 1], rtol=0.15)
    assert power(found.samples - both) < 0.02


def test_neither_noise_nor_a_modulated_carrier_nor_a_repeated_pilot_is_a_tone():
    assert find_tones(noise(1), NO_PILOTS, TUNING) is None
    assert find_tones(noise(1) + tone(5, 0) * noise(2, (SYMBOLS, 1, 1)), NO_PILOTS, TUNING) is None
    pilot = SIZE * (np.arange(SIZE) == SIZE // 2 + 5) + NO_PILOTS
    assert find_tones(noise(1) + tone(5, 0), pilot, TUNING) is None


def test_impulses_are_removed_along_their_direction_only():
    hit, plain = generator(3).random((SYMBOLS, 1, SIZE)) < 0.05, noise(4)
    impulses = 30 * DIRECTION * hit * np.exp(2j * np.angle(noise(5, hit.shape)))
    found, share = find_impulses(plain + impulses, np.zeros(SYMBOLS), TUNING)
    assert share == pytest.approx(hit.mean())
    assert power(found - impulses) < 0.5 * hit.mean()  # blanking would lose all the rest


def test_noise_and_peaky_pilots_hold_no_impulse():
    peaky = noise(6) + 10 * (np.arange(SIZE) == 0)
    assert find_impulses(noise(6), np.zeros(SYMBOLS), TUNING)[1] == 0
    assert (
        find_impulses(peaky, np.full(SYMBOLS, 100), TUNING)[1]
        == 0
        < find_impulses(peaky, np.zeros(SYMBOLS), TUNING)[1]
    )


def residuals(values):
    gains, covariance = np.zeros((SYMBOLS, RX, 1, SIZE)), np.zeros((SYMBOLS, 1, 1, SIZE))
    return Residuals(values.astype(np.complex64), gains, covariance, NO_PILOTS + 1, slice(0, SIZE))


WHERE = {
    "everywhere": np.ones((SYMBOLS, 1, SIZE)),
    "on some subcarriers": np.arange(SIZE) // 12 == 3,
    "in some symbols": np.arange(SYMBOLS)[:, None, None] // 3 == 1,
}


@pytest.mark.parametrize("name", WHERE)
def test_an_interferer_is_whitened_and_the_other_directions_are_kept(name):
    other = 20 * DIRECTION * noise(7, (SYMBOLS, 1, SIZE)) * WHERE[name]
    seen = residuals(noise(8) + other)
    assert is_coloured(seen, NO_PILOTS, TUNING)
    colour = learn_colour(seen, learn_colour(seen, None, TUNING, True), TUNING, True)
    fresh, signal = noise(9) + other * noise(10, (SYMBOLS, 1, SIZE)), noise(11)
    kept, left = (power(colour.whitener.apply(own)) for own in (signal, fresh))
    assert kept / left > 0.55  # a genie has 0.75 where it is jammed, and white weights 0.01


def test_white_noise_is_not_coloured_and_one_loud_symbol_of_pilots_is():
    assert not any(
        is_coloured(residuals(noise(label)), NO_PILOTS, TUNING) for label in range(12, 32)
    )
    assert is_coloured(
        residuals(noise(12) * (1 + 3 * np.eye(SYMBOLS)[2])[:, None, None]), NO_PILOTS, TUNING
    )


def test_the_window_is_exponential_and_leaves_out_its_centre():
    values, weights = (
        generator(i).random(s, np.float32) for i, s in enumerate([(3, 7, 2), (3, 7)])
    )
    room, sums = np.empty((2, *values.shape), np.float32)
    sum_neighbours(values, weights, np.float32(0.6), np.float32(0.3), room, sums)
    across, along = (
        d ** abs(np.subtract.outer(range(n), range(n))) for d, n in ((0.3, 3), (0.6, 7))
    )
    weighted = values * weights[..., None]
    exact = np.einsum("kl,nm,lmi->kni", across, along, weighted) - weighted
    np.testing.assert_allclose(sums, exact, rtol=1e-5)


def test_the_inverse_root_whitens_the_loaded_matrix():
    factors = noise(40, (1, 2, RX, 2))
    sums, roots, ones = (
        factors @ factors.conj().mT,
        np.zeros((1, 2, RX, RX), np.complex64),
        np.ones((1, 2)),
    )
    invert_roots(sums, 3 * ones, 0.5 * ones, np.array([[True, False]]), roots)
    whitened = roots @ (3 * sums + 0.5 * np.eye(RX)) @ roots.conj().mT
    np.testing.assert_allclose(whitened[0], [np.eye(RX), np.zeros((RX, RX))], atol=1e-5)
