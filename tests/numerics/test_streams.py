import numpy as np
import pytest
import scipy.stats

from ofdmsim.numerics.streams import Streams


def test_a_trials_draws_depend_on_neither_its_batch_nor_their_number():
    together = Streams(3, [7, 0, 10**9]).normal("x", (50_000,))
    for row, trial in enumerate([7, 0, 10**9]):
        np.testing.assert_array_equal(Streams(3, [trial]).normal("x", (37,))[0], together[row, :37])
    for other in (Streams(4, [7]), Streams(3, [7], "user a/"), Streams(3, [8])):
        assert not np.isin(other.normal("x", (37,)), together).any()


def test_normal_draws_are_circular_gaussian_and_independent_across_trials():
    draws = Streams(1, range(2000)).normal("x", (500,)).astype(complex)
    limit = 5 / np.sqrt(draws.size)
    assert abs(draws.mean()) < limit and abs((draws**2).mean()) < 2 * limit
    for lagged in (np.roll(draws, 1, 0), np.roll(draws, 1, 1)):
        assert abs((draws * lagged.conj()).mean()) < limit
    assert scipy.stats.kstest(abs(draws.ravel()) ** 2, "expon").pvalue > 1e-5
    assert scipy.stats.kstest(np.sqrt(2) * draws.real.ravel(), "norm").pvalue > 1e-5


def test_bits_are_fair():
    bits = Streams(1, range(1000)).bits("x", (2, 101))
    assert bits.shape == (1000, 2, 101) and abs(bits.mean(axis=0) - 0.5).max() < 2.5 / 1000**0.5


def test_a_slice_of_the_generators_goes_on_where_the_whole_left_off():
    generators, fresh = (Streams(1, range(4)).generators("x") for _ in range(2))
    drawn = [generators[2].random(), generators[2:][0].random()]
    assert drawn == fresh[2].random(2).tolist()


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 5, 2**130])
def test_trials_that_are_seeded_together_draw_what_each_would_alone(seed):
    for trials in ([*range(20), 2**32 - 1], [*range(20), 2**32]):
        streams = Streams(seed, trials).within("user a")
        alone = [generator.random(3) for generator in streams.generators("fading")]
        assert (streams.draw("fading", lambda generator: generator.random(3)) == alone).all()
