"""A recording of a cell is decoded for each of its users."""

import csv

import numpy as np
import pytest

import ofdmsim
from ofdmsim.capture.simulated import simulate_stretches
from tests.setups import point

CELL = {
    "snr_db": 28,
    "nr": {"spacing_khz": 30, "prbs": 6, "mcs": 10},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdla30", "fdT": 0.01},
    "receivers": {"lmmse": {"detector": "soft_ic", "decoder_rounds": 2}},
}
SLOTS = 4


def user(port, rnti, power_db=0, dmrs=(), **nr):
    return {
        "nr": {"rnti": rnti, "dmrs": {"ports": [port], **dict(dmrs)}, **nr},
        "power_db": power_db,
    }


def decoded(each, **options):
    """The frames, and each user's payloads as they were sent."""
    link = point(cell := CELL | {"users": {"each": each}})
    samples, notes = zip(*simulate_stretches(link, range(SLOTS)), strict=True)
    rate_hz = link.model.waveform.sample_rate_hz
    frames = ofdmsim.decode(cell, np.hstack(samples), sample_rate_hz=rate_hz, **options)
    return frames, {label: [note["ofdmsim:payloads"][label] for note in notes] for label in each}


@pytest.mark.xfail(strict=True, reason="pilots on the same port count as noise: 5 to 7 dB too low")
def test_users_on_one_port_have_their_own_snr():
    frames, _ = decoded({"a": user(0, 1), "b": user(0, 2, 10, {"n_scid": 1})}, receiver="lmmse")
    assert np.mean([frame.snr_db for frame in frames]) == pytest.approx(33, abs=3)


def test_users_on_one_port_are_told_apart_by_their_scrambling():
    frames, sent = decoded({"a": user(0, 1), "b": user(0, 2, 10, {"n_scid": 1})}, receiver="lmmse")
    assert {label: passed(frames, label) for label in sent} == sent


def passed(frames, label):
    return [frame.payload.hex() for frame in frames if frame.user == label and frame.crc_ok]


@pytest.mark.parametrize(
    ("second", "receiver"),
    [
        (user(2, 2), "lmmse"),
        (user(2, 2), "turbo"),
        (user(1, 2, 10), "lmmse"),
        (user(2, 2, first_prb=3, prbs=8, mcs=5), "lmmse"),
        (user(0, 2, first_prb=6), "lmmse"),
    ],
)
def test_every_user_is_decoded_with_its_own_snr(second, receiver):
    frames, sent = decoded({"a": user(0, 1), "b": second}, receiver=receiver)
    assert {label: passed(frames, label) for label in sent} == sent
    for label, snr_db in (("a", 28), ("b", 28 + second["power_db"])):
        own = [frame.snr_db for frame in frames if frame.user == label]
        assert np.mean(own) == pytest.approx(snr_db, abs=5)


@pytest.mark.parametrize("second", [user(2, 2), user(1, 2), user(0, 2, 0, {"n_scid": 1})])
def test_a_silent_user_is_not_reported_and_hides_no_other(second):
    frames, sent = decoded({"a": user(0, 1, -80), "b": second})
    assert passed(frames, "b") == sent["b"] and len(frames) == SLOTS


def test_the_table_names_the_users_and_the_channels_are_the_firsts(tmp_path):
    outputs = [tmp_path / "a.csv", tmp_path / "a.npz"]
    decoded({"near, left": user(0, 1), "=far": user(2, 2)}, output=outputs)
    with outputs[0].open() as file:
        assert [row["user"] for row in csv.DictReader(file)] == ["'=far", "near, left"] * SLOTS
    assert len(np.load(outputs[1])["gains"]) == SLOTS
