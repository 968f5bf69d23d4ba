"""`check --plot`"""

from pathlib import Path

import numpy as np
import pytest

from ofdmsim.channel.scene import first_response, measure_scattering
from ofdmsim.numerics.streams import Streams
from tests.channel.saving import LINK, SAMPLE_S, SYMBOL_S, save
from tests.setups import ROOT, frames, point


def test_rays_appear_at_their_delays_and_shifts(tmp_path):
    rays = {"delays_s": [1.5e-6, 0], "dopplers_hz": [-3000, 1000]}
    file = save(tmp_path, gains=np.tile([1, 2.0], (2, 2, 1, 1)), **rays)
    found = measure_scattering(point(LINK, {"channel.file": file}).source, Streams(1, [0]))
    (rows,) = np.nonzero(found.powers.sum(axis=1))
    assert found.delays[rows] * SAMPLE_S == pytest.approx([0, 1.5e-6])
    assert found.powers[rows].sum(axis=1) == pytest.approx([0.8, 0.2], rel=0.01)
    peaks_hz = found.shifts[found.powers[rows].argmax(axis=1)] / SYMBOL_S
    assert peaks_hz == pytest.approx([1000, -3000], abs=100)


def test_the_response_is_that_of_the_first_trial():
    setup = point(LINK | {"channel": {"profile": "cdl_c", "delay_spread_ns": 200, "fdT": 0.05}})
    response = frames(setup)[1].gains[:1].response()
    middle = response.basis[:, 14] @ response.spectra[0, :, 0, 0]  # sample 18 with the prefix
    drawn = first_response(setup.source, Streams(setup.seed, [0]), 1)
    assert drawn == pytest.approx(middle, abs=0.01)


def test_check_says_how_a_file_was_read_and_draws_it(cli):
    done = cli("check", ROOT / "configs/replay.yaml", "--plot")
    assert "200 realisation(s), 2 rx, 1 tx, 5 path(s)" in done.out and not done.err
    assert Path("replay-channel.png").stat().st_size > 10_000
