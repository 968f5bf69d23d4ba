import numpy as np
import pytest

from ofdmsim.methods.turbo.learning import find_paths
from ofdmsim.methods.turbo.tuning import Tuning
from ofdmsim.numerics.streams import complex_normal

RATES = -2j * np.pi * (np.arange(64) - 31.5) / 64
GRID = np.arange(-4, 20, 0.5)


def responses(delays, snr, seed, count=12):
    random = np.random.default_rng(seed)
    gains = np.sqrt(snr) * complex_normal(random, (len(delays), count))
    return np.exp(np.outer(RATES, delays)) @ gains + complex_normal(random, (len(RATES), count))


@pytest.mark.parametrize("seed", range(4))
def test_paths_closer_than_the_grid_are_found_where_they_are(seed):
    delays = [0.03, 0.4, 1.1, 4.6, 10.25]
    found = find_paths(responses(delays, 1e3, seed), RATES, 1e-3, GRID, Tuning())
    np.testing.assert_allclose(np.sort(found.delays), delays, atol=0.02)


@pytest.mark.parametrize("level", [0, 1, 30])
def test_noise_of_any_level_holds_no_path(level):
    assert find_paths(level * responses([], 1, 0), RATES, 1e-3, GRID, Tuning()) is None


def test_too_many_paths_give_no_answer():
    assert (
        find_paths(responses(np.arange(50), 1e3, 0), RATES, 1e-3, np.arange(64.0), Tuning()) is None
    )
