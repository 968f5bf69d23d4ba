"""`decode -o NAME.npz`, and the way back through `channel.file`."""

import warnings

import numpy as np
import pytest

from ofdmsim import InputWarning, load_scenario
from ofdmsim.link.ofdm import phase_ramp
from tests.radio import NR, WIFI, take
from tests.setups import frames, point, run

TURBO = {"receivers": {"turbo": {}}}


def test_the_written_channel_is_the_true_one_within_the_error_that_it_states(tmp_path):
    changes = {"nr.prbs": 12, "nr.dmrs.additional_position": 2, "channel.fdT": 0.05, "cfo": None}
    own, link = take(NR, changes | TURBO), point(NR, changes)
    own.of(1000 * own.samples).assert_decodes(output=tmp_path / "a.npz")
    removed = own.search()
    written, waveform = np.load(tmp_path / "a.npz"), link.model.waveform
    hertz = (waveform.band - waveform.subcarriers // 2) * 15e3
    ours = np.einsum(
        "brtpk,pn->bkrn",
        written["gains"],
        np.exp(-2j * np.pi * np.outer(written["delays_s"], hertz)),
    )
    true = frames(link)[1].gains.response()
    true = 1000 * (true.basis[:, 0] @ true.spectra)[:, :, :, 0][..., waveform.band]
    for index, (estimate, truth) in enumerate(zip(ours[:, :-1], true, strict=True)):
        turn = written["cfo_hz"][index] / written["rate_hz"]
        late_s = removed[index].clock.offset * np.arange(14) / written["rate_hz"]
        estimate = estimate * np.exp(-2j * np.pi * np.outer(late_s, hertz))[:, None]
        products = (estimate * phase_ramp(turn, 14)[:, None, None] * truth.conj()).sum(axis=(0, 1))
        agreement = abs(np.fft.fft(products, 2**16)).max()  # at the best common delay and phase
        error = np.sum(abs(estimate) ** 2 + abs(truth) ** 2) - 2 * agreement
        error_db = 10 * np.log10(error / np.sum(abs(truth) ** 2))
        assert error_db < -22 and error_db < written["error_db"][index] + 6


def test_a_replay_has_the_scenarios_snr(tmp_path):
    take(NR, TURBO | {"trials": 6}).assert_decodes(output=tmp_path / "a.npz")
    replay = point(NR, {"trials": 6, "channel": {"file": str(tmp_path / "a.npz")}})
    energies = frames(replay)[1].gains.response().link_energy()[..., replay.model.waveform.band]
    assert energies.mean() == pytest.approx(1, abs=0.02)


def test_a_replay_over_a_wider_band_is_warned_of(tmp_path):
    take(NR, TURBO | {"nr.prbs": 6}).assert_decodes(output=tmp_path / "a.npz")
    replay = {"trials": 1, "channel": {"file": str(tmp_path / "a.npz")}}
    with pytest.warns(InputWarning, match=r"holds within 1\.08 MHz, and the link takes 2\.16"):
        load_scenario(NR, replay | {"nr.prbs": 12})
    with warnings.catch_warnings(action="error"):
        load_scenario(NR, replay | {"nr.prbs": 6})


def test_packets_are_cut_to_the_length_that_keeps_the_most(tmp_path):
    short, long = (
        take(WIFI, {"wifi.bytes": size, "trials": count}) for size, count in ((14, 3), (300, 2))
    )
    both = short.of(
        np.hstack([short.samples, long.samples]), payloads=short.payloads + long.payloads
    )
    found = both.assert_decodes(output=tmp_path / "a.npz")
    written = np.load(tmp_path / "a.npz")
    assert list(written["start_sample"]) == [frame.start_sample for frame in found[3:]]
    assert written["gains"].shape[::4] == (2, 3 + 26 + 1) and written["rate_hz"] == 250e3


@pytest.mark.verify
def test_failed_frames_are_kept_so_that_the_replay_loses_the_same_blocks(tmp_path):
    flat = {"profile": "tdl_a", "delay_spread_ns": 30, "fdT": 0.002}
    receiver = {"detector": "soft_ic", "decoder_rounds": 1}
    link = NR | {"trials": 30, "snr_db": 12, "channel": flat, "cfo": None, "antennas": {"rx": 1}}
    link |= {"nr": {"prbs": 6, "mcs": 16}, "receivers": {"lmmse": receiver}}
    found = take(link).decode(output=tmp_path / "a.npz")
    written = np.load(tmp_path / "a.npz")
    passed = written["crc_ok"]
    assert passed.dtype == bool and list(passed) == [frame.crc_ok for frame in found]
    assert len(written["gains"]) == len(found) >= 28 and (~passed).sum() >= 5
    # The replay's SNR is the mean over the file.
    mean_snr_db = 10 * np.log10(np.mean(10 ** (written["snr_db"] / 10)))
    replay = {"channel": {"file": str(tmp_path / "a.npz")}, "trials": len(found)}
    bler = run(link, replay | {"snr_db": float(mean_snr_db)})["bler"].item()
    assert bler == pytest.approx(1 - passed.mean(), abs=0.11)


def test_a_failed_frames_channel_does_not_rest_on_its_decisions(tmp_path):
    own = take(NR, {"nr.mcs": 27, "snr_db": 5, "trials": 2})
    for name in ("lmmse", "turbo"):
        with pytest.warns(InputWarning, match="no frame passed"):
            own.decode(output=tmp_path / f"{name}.npz", receiver=name)
    assert np.array_equal(*(np.load(tmp_path / f"{n}.npz")["gains"] for n in ("lmmse", "turbo")))
