"""Tones, impulses and covariances, found in residuals that the tests make."""

from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.methods.turbo.covariance_kernels import invert_roots, outer_sums
from ofdmsim.methods.turbo.noise import (
    Residuals,
    _neighbour_sums,
    find_impulses,
    find_tones,
    is_coloured,
    learn_colour,
)
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.methods.turbo.window import Whitening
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
    core = np.ones((SYMBOLS, 1, 1, SIZE), np.complex64)
    return Residuals(
        values[:, :, None].astype(np.complex64), core, NO_PILOTS + 1, slice(None), SYMBOLS
    )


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
    kept, left = (power(colour.whitening.apply(own)) for own in (signal, fresh))
    assert kept / left > 0.55  # a genie has 0.75 where it is jammed, and white weights 0.01


def test_white_noise_is_not_coloured_and_one_loud_symbol_of_pilots_is():
    assert not any(
        is_coloured(residuals(noise(label)), NO_PILOTS, TUNING) for label in range(12, 32)
    )
    assert is_coloured(
        residuals(noise(12) * (1 + 3 * np.eye(SYMBOLS)[2])[:, None, None]), NO_PILOTS, TUNING
    )


def test_the_window_is_exponential_and_leaves_out_its_centre():
    """The last entry has the squared window. Two of the symbols have no samples."""
    values, active = noise(39, (SYMBOLS, 2, 7)), np.arange(2, SYMBOLS)
    values[:2] = 0
    sums = _neighbour_sums(values[2:], replace(residuals(noise(0)), active=active), (2.0, 0.8))
    across, along = (
        np.exp(-abs(np.subtract.outer(range(n), range(n))) * np.array([[[1]], [[2]]]) / length)
        for length, n in ((0.8, SYMBOLS), (2.0, 7))
    )
    exact = np.einsum("ikl,inm,lim->kin", across, along, values) - values
    np.testing.assert_allclose(sums, exact, atol=1e-5)


def test_the_inverse_root_whitens_the_loaded_matrix():
    factors, ones = noise(40, (1, RX, 2, 5)), np.ones((1, 5), np.float32)
    sums = outer_sums(factors, factors)
    roots, room = np.zeros_like(sums), np.empty((RX, 5), np.complex64)
    invert_roots(sums, 3 * ones, 0.5 * ones, room, roots)
    loaded = 3 * np.einsum("krcn,kscn->krsn", factors, factors.conj()) + np.eye(RX)[..., None] / 2
    whitening = Whitening(np.eye(RX), roots)
    inverted = whitening.adjoint(whitening.apply(loaded))
    np.testing.assert_allclose(inverted[0].T, [np.eye(RX)] * 5, atol=1e-5)
