import warnings

import numpy as np
import pytest

from ofdmsim.errors import InputWarning
from ofdmsim.receivers.scale import warn_of_scale
from tests.setups import SMALL, frames, point


def powers(setup, trials):
    return (abs(frames(setup, trials)[0].received) ** 2).mean(axis=(1, 2, 3))


@pytest.mark.parametrize(
    ("scale", "words"),
    [(3000, "dB stronger"), (2, "dB stronger"), (0.01, "dB weaker"), (0, "zero")],
)
def test_another_scale_is_named_with_the_receivers_that_it_misleads(scale, words):
    setup = point(SMALL)
    with pytest.warns(InputWarning, match=f"air.h5: .*{words}.* 'a', 'b' will misjudge"):
        warn_of_scale("air.h5", setup.model, scale**2 * powers(setup, 8), ["a", "b", "a"])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ebn0_db": -20},
        {"antennas": {"tx": 1, "rx": 1}, "channel": {"fdT": 0}},
        {"users": {"count": 2, "subcarriers": 4, "powers_db": [0, -20]}},
    ],
    ids=str,
)
def test_fading_is_not_taken_for_another_scale(changes):
    setup = point(SMALL, changes)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for pair in np.reshape(powers(setup, 40), (-1, 2)):
            warn_of_scale("air.h5", setup.model, pair, ["a"])
        warn_of_scale("air.h5", setup.model, [1e9], [])
