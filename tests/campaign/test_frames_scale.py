"""`receive` on samples whose scale is not the scenario's."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign.frames import factor_of_samples
from tests.setups import SMALL, frames, point

PASS = {"detector": "soft_ic", "decoder_rounds": 1}
LINK = {
    "trials": 8,
    "snr_db": 25,
    "nr": {"prbs": 4, "mcs": 14},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdlc300", "fdT": 0.005},
    "receivers": {"lmmse": PASS, "perfect": PASS},
}
TONE = {"interferers": {"spur": {"kind": "tone", "inr_db": 25, "frequency_hz": 40e3}}}
TWO = {"users": {"each": {u: {"nr": {"dmrs": {"ports": [p]}}} for u, p in (("a", 0), ("b", 2))}}}


def received(cli, factor=1.0, names=()):
    """The results and the factor that was used, after these arrays of the file are scaled."""
    with h5py.File("frames.h5", "r+") as file:
        for name in names:
            file[name][...] = factor * file[name][()]
    done = cli("receive", "link.yaml", "frames.h5", "-o", "out.h5", "--jobs", 1, "--force")
    assert done.status == 0, done.err
    with h5py.File("out.h5") as file:
        used = file["detected"].attrs["scale"]
    return ofdmsim.load_results("out.h5"), used


def generate(cli, changes=()):
    Path("link.yaml").write_text(yaml.safe_dump(LINK | dict(changes), sort_keys=False))
    assert cli("generate", "link.yaml", "-o", "frames.h5").status == 0


@pytest.mark.parametrize(
    ("changes", "factor", "names"),
    [
        ({}, 0.01, ["received"]),
        ({}, 3e4, ["received", "gain_terms"]),
        (TONE, 0.01, ["received"]),
        (TONE, 0.01, ["received", "gain_terms", "interference/steady"]),
        (TWO | {"antennas": {"rx": 4}}, 0.01, ["received"]),
    ],
)
def test_another_scale_gives_the_same_results(cli, changes, factor, names):
    generate(cli, changes)
    plain, unit = received(cli)
    scaled, used = received(cli, factor, names)
    assert unit == 1 and used == pytest.approx(factor, rel=0.3)
    assert plain["bler"][1] == 0
    np.testing.assert_allclose(scaled["bler"], plain["bler"], atol=1 / 8)
    error = scaled["mse_channel"][0] * (used / factor) ** 2  # on the file's first scale
    assert error == pytest.approx(plain["mse_channel"][0], rel=0.25)


def test_the_truth_has_no_part_in_the_factor(cli):
    generate(cli)
    _, used = received(cli, 0.01, ["received"])
    assert received(cli, 7.0, ["gain_terms"])[1] == used


def test_silence_is_refused(cli):
    generate(cli)
    with h5py.File("frames.h5", "r+") as file:
        file["received"][...] = 0
    assert "holds only zeros" in cli("receive", "link.yaml", "frames.h5", "-o", "out.h5").err


def powers(setup, trials):
    return (abs(frames(setup, trials)[0].received) ** 2).mean(axis=(1, 2, 3))


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (SMALL, {}),
        (SMALL, {"ebn0_db": -20}),
        (SMALL, {"antennas": {"tx": 1, "rx": 1}, "channel": {"fdT": 0}}),
        (SMALL, {"users": {"count": 2, "subcarriers": 4, "powers_db": [0, -20]}}),
        (LINK, TONE),
        (LINK, {"channel": {"fading": "none"}}),
        (LINK, {"channel": {"fading": "none"}, "radio": {"rx": {"adc": {"bits": 1}}}}),
    ],
)
def test_fading_is_not_taken_for_another_scale(base, changes):
    setup = point(base, changes)
    every = powers(setup, 40)
    assert all(factor_of_samples(setup.scene, some) == 1 for some in [*every.reshape(-1, 2), every])


def test_without_fading_one_trial_shows_a_small_factor():
    setup = point(LINK, {"channel": {"fading": "none"}})
    assert factor_of_samples(setup.scene, powers(setup, 1) / 4) == pytest.approx(0.5, rel=0.1)
