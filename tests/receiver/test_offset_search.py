import numpy as np
import pytest

from ofdmsim.receiver.offset_search import OffsetSearch, by_differences, candidate_grid

PEAKS = np.array([[0.231, 0.291], [-0.68, -0.6]])  # (trial, rx)
WEIGHTS = np.array([1.0, 2.0])


def likelihood(cfo):
    return -WEIGHTS * (cfo - PEAKS) ** 2


def on_grid(candidates):
    return np.stack([likelihood(one) for one in candidates], axis=-1)


def test_the_grid_holds_zero_and_both_limits_and_is_no_coarser_than_asked():
    assert candidate_grid(0.3, 0.1).tolist() == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert candidate_grid(0.1, 0.07).tolist() == [-0.1, -0.05, 0, 0.05, 0.1]


@pytest.mark.parametrize("at_once", [1, 4, 100])
def test_each_antenna_finds_its_own_peak_however_the_grid_is_cut(at_once):
    search = OffsetSearch(candidate_grid(1, 0.1), at_once=at_once)
    best = search.best(on_grid)
    assert best.tolist() == [[0.2, 0.3], [-0.7, -0.6]]
    assert np.allclose(search.refine(by_differences(likelihood, 0.01), best)[-1], PEAKS)


def test_a_shared_oscillator_weighs_the_antennas_by_their_information():
    search = OffsetSearch(candidate_grid(1, 0.1), shared=True)
    found = search.refine(by_differences(likelihood, 0.01), search.best(on_grid))[-1]
    assert np.allclose(found, PEAKS @ WEIGHTS[:, None] / WEIGHTS.sum())


def test_refinement_never_descends_and_stays_within_the_grid():
    def cusp(cfo):
        return -(np.abs(cfo - PEAKS) ** 0.7)  # Newton overshoots it

    search = OffsetSearch(candidate_grid(0.5, 0.25))
    path = search.refine(by_differences(cusp, 1e-4), np.zeros((2, 2)), steps=12)
    assert (np.diff(cusp(path), axis=0) >= 0).all()
    assert np.allclose(path[-1], np.clip(PEAKS, -0.5, 0.5), atol=0.01)
