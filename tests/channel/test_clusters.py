"""CDL against its own closed forms. tests/verify/test_channels.py compares it with Sionna."""

import numpy as np
import pytest

from ofdmsim.channel.clusters import PlanarArray
from ofdmsim.channel.fading import Stretch, sum_rays
from ofdmsim.errors import InputError
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.streams import Streams
from tests.channel.saving import LINK
from tests.setups import draw_channel, frames, generator, point, scenario

CDL = LINK | {"channel": {"profile": "cdl_c", "delay_spread_ns": 100, "fdT": 0.1}}
ARRAYS = {
    "rx_array": {"rows": 2, "columns": 2, "polarisations": 2, "pattern": "tr38901"},
    "tx_array": {"polarisations": 2},
}
DRAWS = 400


def assert_mean(samples, expected):
    """Within five standard errors, for (trial, ...)."""
    errors = samples.std(axis=0) / np.sqrt(len(samples))
    assert (abs(samples.mean(axis=0) - expected) <= 5 * errors + 1e-9).all()


def test_rays_turn_at_every_sample():
    random = generator()
    amplitudes, shifts = random.normal(size=(2, 3, 4, 5)), random.uniform(-0.4, 0.4, (1, 1, 4, 5))
    gains = sum_rays(amplitudes, shifts, Stretch(3, 32, 0, 36, 14, 10, (0, 7), 1))
    times = 7 + np.arange(3)[:, None] + np.arange(32) / 36
    turns = np.exp(2j * np.pi * shifts[0, 0, :, :, None, None] * times)
    plain = np.einsum("rtpk,pksq->srtpq", amplitudes, turns)
    assert np.allclose(gains @ polynomials(14, 32), plain, atol=1e-9)


def test_the_element_has_its_peak_beamwidth_and_floor():
    gains = PlanarArray(pattern="tr38901").gain(
        np.array([0, 32.5, 0, 190]), np.r_[90, 90, 57.5, 90]
    )
    assert 10 * np.log10(gains) == pytest.approx([8, 5, 5, -22])


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            {"channel.profile": "cdl_a", "antennas": ARRAYS, "channel.bearing_deg": 40},
            marks=pytest.mark.verify,
        ),
        {"channel.profile": "cdl_d", "antennas": ARRAYS, "channel.direction_deg": 150},
        pytest.param(
            {"channel.profile": "cdl_b", "antennas": {"rx": 3, "tx": 2}}, marks=pytest.mark.verify
        ),
    ],
)
def test_the_draws_have_the_statistics_that_are_told(changes):
    observation, truth = frames(point(CDL, changes), DRAWS)
    model, gains = observation.model, truth.gains.coefficients @ truth.gains.basis[:, 0]
    first, (rx, tx) = gains[:, 0], gains.shape[2:4]
    assert_mean(np.mean(abs(first) ** 2, axis=(1, 2)), model.profile.powers)
    assert_mean(np.einsum("batp,bctp->bac", first, first.conj()) / tx, model.rx_covariance)
    assert_mean(np.einsum("brap,brcp->bac", first, first.conj()) / rx, model.tx_covariance)
    in_time = np.einsum("bsrtp,brtp->bs", gains, first.conj()).real / (rx * tx)
    assert_mean(in_time, model.fading.correlation(0, np.arange(6)))


def test_the_direct_ray_comes_from_its_bearing_and_is_shifted_up_on_approach():
    changes = {"profile": "cdl_e", "direction_deg": 180, "bearing_deg": 30}
    truth = frames(point(CDL | {"channel": CDL["channel"] | changes}), 50)[1]
    ray = truth.gains.coefficients[:, :, :, 0, 0, 0]  # (trial, symbol, rx)
    shift = np.angle(np.vdot(ray[:, 0], ray[:, 1])) / (2 * np.pi)
    assert shift == pytest.approx(0.1 * np.sin(np.radians(80.4)), abs=2e-3)
    step = np.angle(np.vdot(ray[..., 0], ray[..., 1])) / np.pi
    assert step == pytest.approx(np.sin(np.radians(30)) * np.sin(np.radians(99.6)), abs=0.02)


def test_users_draw_their_own_rays():
    source = point(CDL, {"users.count": 2, "channel.fdT": 0}).source
    gains = draw_channel(source, Streams(1, range(DRAWS)))[0].coefficients[:, 0, 0, :, :, 0]
    assert_mean(np.sum(gains[:, 0] * gains[:, 1].conj(), axis=-1), 0)


def test_an_array_may_be_idle_at_some_points_of_a_sweep():
    sweep = {"antennas": ARRAYS, "sweep": {"channel.profile": ["tdl_c", "cdl_c"]}}
    assert [setup.model.rx for setup in scenario(CDL | sweep).points] == [8, 8]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antennas.rx_array.rows": 3}, "rx: 2 contradicts rx_array, which has 3"),
        ({"antennas": {"rx_array": {"rows": 20, "columns": 20}}}, "400 antennas, and the limit"),
        ({"antennas": {"rx_array": {"row": 2}}}, "rx_array.row: unknown key; did you mean 'rows'"),
        ({"channel.correlation": "high"}, "correlation: under CDL it follows from the arrays"),
        ({"channel.fading": "gauss_markov"}, "fading: this profile sets"),
        ({"bounds": ["hcrb"], "antennas.rx": 1}, "defined only for Gaussian gains"),
        (
            {"ofdm": None, "frame": None, "nr": {"prbs": 2, "mcs": 5}, "antennas": ARRAYS},
            r"tx_array: has 2 antenna\(s\), but `nr` sends from 1",
        ),
    ],
)
def test_nonsense_gets_one_line(changes, message):
    with pytest.raises(InputError, match=message):
        point(CDL, changes)
