from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.numerics.streams import Streams
from tests.setups import SMALL, assert_agrees, draw_channel, pass_through, point

DRIFT = {"max": 0.2, "drift": {"memory": 0.9, "variance": 1e-4}}
TWO_PATHS = {"delays_samples": [0, 3], "powers_db": [0, 0]}


def harq(changes, symbols, starts):
    setup = point(SMALL, {"frame": {"symbols": symbols}} | changes)
    return replace(setup.source, starts=starts)


@pytest.mark.parametrize(
    "channel",
    [
        {"fdT": 0.2},
        {"fading": "none"},
        {"fading": "birth_death", "birth": 0.2, "profile": TWO_PATHS, "delay_drift": 0.1},
    ],
)
@pytest.mark.parametrize("cfo", [{"value": 0.13}, DRIFT])
def test_transmissions_are_pieces_of_one_long_frame(channel, cfo):
    changes = {"channel": channel, "cfo": cfo}
    whole, _ = draw_channel(harq(changes, 23, (0,)), Streams(1, range(3)))
    source = harq(changes, 3, (0, 7, 20))
    for transmission, start in enumerate(source.starts):
        piece, _ = draw_channel(source, Streams(1, [2]), transmission)
        expected = whole[2:, start : start + 3]
        np.testing.assert_allclose(piece.response().spectra, expected.response().spectra, atol=1e-9)
        np.testing.assert_allclose(piece.cfo, expected.cfo)


def test_gauss_markov_fading_forgets_across_the_gap():
    changes = {"channel": {"fading": "gauss_markov", "memory": 0.9}, "cfo": None}
    source = harq(changes, 2, (0, 6, 9))
    gains = [draw_channel(source, Streams(1, range(800)), t)[0].coefficients for t in range(3)]
    for earlier, later, gap in ((0, 1, 5), (1, 2, 2), (0, 2, 8)):
        products = (gains[earlier][:, -1] * gains[later][:, 0].conj()).real.ravel()
        assert_agrees((products.mean(), products.std() / np.sqrt(len(products))), 0.9**gap)


def test_each_transmission_has_its_own_noise():
    setup = point(SMALL, {"frame": {"symbols": 20}})
    silence = np.zeros((1, 20, 2, 32), complex)
    first, second = (
        pass_through(silence, setup, Streams(1, [0]), t, starts=(0, 40))[0] for t in range(2)
    )
    assert abs(np.vdot(first, second)) < 4 * setup.model.noise_variance * np.sqrt(first.size)


def test_doppler_and_offset_in_hertz():
    setup = point(SMALL, {"channel": {"doppler_hz": 1000}, "cfo": {"value_hz": -12500}})
    assert setup.model.fading.doppler == pytest.approx(1000 * 36 / 2e6)
    assert setup.source.cfo_value == pytest.approx(-0.2)
