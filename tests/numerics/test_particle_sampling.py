import numpy as np

from ofdmsim.numerics.filtering import Pools, choose, select, thin

WEIGHTS = np.array([0.6, 0.0, 0.25, 0.1, 0.04, 0.01])
DRAWS = 20_000


def test_choose_follows_the_weights():
    chosen = choose(np.tile(3 * WEIGHTS, (DRAWS, 1)), np.random.default_rng(0).random(DRAWS))
    error = np.bincount(chosen) / DRAWS - WEIGHTS
    assert (abs(error) <= 4 * np.sqrt(WEIGHTS / DRAWS)).all()


def test_thinning_keeps_none_twice_and_is_unbiased():
    logs = np.tile(np.log(WEIGHTS + 1e-300), (DRAWS, 1))
    kept, log_chance = thin(logs, 3, np.random.default_rng(0).random(logs.shape))
    assert (np.diff(np.sort(kept)) > 0).all()
    after = np.zeros(logs.shape)
    np.put_along_axis(after, kept, np.exp(select(logs, kept) - log_chance), axis=-1)
    assert (abs(after.mean(axis=0) - WEIGHTS) <= 4 * after.std(axis=0) / np.sqrt(DRAWS)).all()


def test_pools_gather_at_their_heaviest_and_never_across_rows():
    weights = np.array([[1.0, 2, 4, 8], [8, 4, 2, 1]])
    pools = Pools(np.array([[7, 3, 7, 9], [9, 9, 9, 11]]), weights)
    assert pools.total(weights).tolist() == [[0, 2, 5, 8], [14, 0, 0, 1]]
