import pytest

from ofdmsim.receiver.assume import Assume
from ofdmsim.receiver.cfo_correction import ShiftCorrected, shift_is_correctable
from ofdmsim.receiver.scoring import measure
from tests.setups import frames, point

TRAIN = {
    "snr_db": 10,
    "nr": {"frc": "G-FR1-A4-30A"},
    "channel": {"fading": "train", "track": "open_space", "speed_kmh": 500, "doppler_hz": 3334},
    "receivers": {"wiener": {"estimator": "lmmse", "cfo_correction": False}},
}


@pytest.mark.parametrize("cfo", [None, {"value": 0.2}])
def test_it_follows_a_shift_that_the_pilots_alias(cfo):
    setup = point(TRAIN, {"cfo": cfo})
    observation, truth = frames(setup, 8)
    plain = setup.receivers["wiener"].estimator
    plain_error, corrected_error = (
        measure(one.estimate(observation, None), truth, observation)["mse_channel"].mean()
        for one in (plain, ShiftCorrected(name="lmmse", inner=plain))
    )
    assert corrected_error < 0.01 < plain_error


def test_it_is_for_a_receiver_that_believes_in_a_common_shift():
    assert shift_is_correctable(point(TRAIN).model, Assume())
    assert not shift_is_correctable(point(TRAIN).model, Assume(fdT=0.1))
    heads = {"channel.track": "sfn"}
    assert shift_is_correctable(point(TRAIN, heads).model, Assume())
    downlink = heads | {"nr": {"link": "down", "spacing_khz": 30, "prbs": 4, "mcs": 4}}
    assert not shift_is_correctable(point(TRAIN, downlink).model, Assume())
