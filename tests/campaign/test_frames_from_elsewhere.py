"""Coded frames, masks of the file's own, and files as MATLAB writes them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import ofdmsim
from tests.campaign.test_frames import LINK, RECEIVE, generate, spoil
from tests.setups import SMALL, run

BASELINES = {"lmmse": {"detector": "lmmse"}, "perfect": {"detector": "lmmse"}}
NR = {
    "trials": 6,
    "snr_db": 11,
    "nr": {"prbs": 2, "layers": 2, "mcs": 10},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 30, "fdT": 0.01},
    "receivers": BASELINES,
}
CODED = SMALL | {
    "trials": 6,
    "ebn0_db": 3,
    "code": {"rate": 0.5},
    "users": {"count": 2},
    "frame": {"symbols": 6, "training_symbols": 1},
    "antennas": {"rx": 2},
    "cfo": None,
    "receivers": BASELINES,
}


def assert_as_run(scenario, names=("bit_errors", "block_errors", "mse_channel")):
    received, ran = ofdmsim.load_results("out.h5"), run(scenario)
    for name in names:
        np.testing.assert_allclose(received[name], ran[name], rtol=1e-4, err_msg=name)
    return received


def read(name, file="frames.h5"):
    with h5py.File(file) as opened:
        return opened[name][()]


@pytest.mark.parametrize("scenario", [NR, CODED, NR | {"nr": NR["nr"] | {"transmissions": 3}}])
@pytest.mark.parametrize("with_data", [True, False])
def test_coded_frames_give_the_block_errors_of_a_run(cli, scenario, with_data):
    generate(cli, scenario)
    if not with_data:
        known = read("known")
        spoil("symbols", lambda symbols: symbols * known)
    assert cli(*RECEIVE).status == 0
    results = assert_as_run(scenario)
    right = (read("detected/payload", "out.h5") == read("payload")).all(axis=-1)
    np.testing.assert_array_equal(read("detected/crc_ok", "out.h5"), right)
    np.testing.assert_allclose(1 - right.mean(axis=(2, 3))[0], results["bler"])
    assert right.any() and (results["transmissions"] == results["blocks"]).all()


def test_a_passing_checksum_is_not_enough_and_no_payload_gives_no_bler(cli):
    generate(cli, NR | {"snr_db": 40})
    spoil("payload", lambda payload: payload ^ (np.arange(6) < 2)[:, None, None])
    assert "in 2 trial(s), first 0" in cli(*RECEIVE).err
    assert ofdmsim.load_results("out.h5")["block_errors"].tolist() == [2, 2]
    spoil("payload", lambda payload: None)
    cli(*RECEIVE, "--force")
    assert "bler" not in ofdmsim.load_results("out.h5").metrics
    assert read("detected/crc_ok", "out.h5").all()


def test_a_standards_empty_elements_need_no_mark_but_its_grid_must_be_the_files(cli):
    generate(cli, NR)
    sent = read("symbols") != 0
    assert (read("known") > sent[0]).any()
    spoil("known", lambda known: known * sent[0])
    assert cli(*RECEIVE).status == 0
    assert_as_run(NR)
    for change, message in [
        ("nr.slot=1", "'symbols' has another pilot at symbol 2"),
        ("nr.dmrs.additional_position=0", "'known' marks a data resource element at symbol 11"),
        ("nr.mcs=11", "'payload' has shape"),
    ]:
        refused = cli(*RECEIVE, "--force", "--set", change)
        assert refused.status == 2 and message in refused.err


@pytest.mark.parametrize("base", [CODED, CODED | {"code": None}])
def test_the_files_mask_takes_the_place_of_the_scenarios(cli, base):
    frame = {"symbols": 6, "pilot_spacing": 4, "pilot_symbols": [1, 4], "pilot_shift": 2}
    scattered = base | {"frame": frame}
    generate(cli, scattered)
    assert cli(*RECEIVE, "--set", "frame={symbols: 6, pilot_spacing: 2}").status == 0
    assert_as_run(scattered)


def test_antennas_may_have_pilots_of_their_own(cli):
    link = LINK | {"ebn0_db": 30, "cfo": None, "receivers": {"perfect": {"detector": "ml"}}}
    generate(cli, link | {"frame": {"symbols": 6, "pilots": 0, "training_symbols": 1}})
    extra = np.zeros((6, 2, 32), np.uint8)
    extra[1:, 0, ::4] = extra[1:, 1, 2::8] = 1
    spoil("known", lambda known: known | extra)
    assert cli(*RECEIVE).status == 0
    results = ofdmsim.load_results("out.h5")
    assert results["bits"] == 3 * 2 * (5 * 64 - extra.sum()) and results["ber"] < 0.02


def save_as_matlab(arrays):
    """As `save -v7.3` does: after a header, axes reversed, and trailing ones dropped."""
    with h5py.File("frames.h5", "w", userblock_size=512) as file:
        for name, values in arrays.items():
            while values.ndim > 2 and values.shape[-1] == 1:
                values = values[..., 0]
            if values.dtype.kind == "c":
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values.T


@pytest.mark.parametrize("trials", [1, 3])
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("order", ["ours", "reversed"])
def test_frames_from_matlab_are_read_in_either_order(cli, trials, antennas, order):
    link = CODED | {"users": {}, "trials": trials, "cfo": {"value": 0.02}}
    link |= {"antennas": {"tx": antennas, "rx": antennas}}
    generate(cli, link, "--sampled-gains")
    arrays = {n: read(n) for n in ("received", "symbols", "known", "gains", "cfo", "payload")}
    save_as_matlab({name: v if order == "ours" else v.T for name, v in arrays.items()})
    assert cli(*RECEIVE).status == 0
    assert_as_run(link)


def test_a_wrong_matlab_file_is_described_as_its_author_sees_it(cli):
    generate(cli)
    arrays = {name: read(name) for name in ("received", "symbols", "known")}
    save_as_matlab(arrays | {"received": arrays["received"][..., 1:]})
    assert "'received' has shape (3, 6, 2, 31) in MATLAB" in cli(*RECEIVE).err
    with Path("frames.h5").open("wb") as file:
        savemat(file, arrays)
    assert "save it with '-v7.3'" in cli(*RECEIVE).err
