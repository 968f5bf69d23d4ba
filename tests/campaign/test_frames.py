from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import yaml

import ofdmsim
from tests.setups import SMALL, run

RECEIVERS = {"ekf": {"estimator": "bem_ekf"}, "soft": {}, "ideal": {"estimator": "perfect"}}
LINK = SMALL | {"cfo": {"value": 0.1}, "ebn0_db": 10, "receivers": RECEIVERS}
RECEIVE = ("receive", "link.yaml", "frames.h5", "-o", "out.h5", "--jobs", 1)
REAL_ONLY = ("--set", "receivers.ideal=null")


def generate(cli, scenario=LINK, *flags):
    Path("link.yaml").write_text(yaml.safe_dump(scenario, sort_keys=False))
    assert cli("generate", "link.yaml", "-o", "frames.h5", *flags).status == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": ["matched_filter"], "sweep": {"receivers.ekf.bem_size": [1, 3]}},
        {
            "users": {"count": 2, "subcarriers": 12},
            "cfo": {"max": 0.1, "drift": {"variance": 1e-5}},
        },
        {"users": {"count": 2, "assignment": "interleaved"}, "cfo": None},
    ],
)
def test_receiving_generated_frames_equals_running(cli, changes):
    generate(cli, LINK | changes)
    assert cli(*RECEIVE).status == 0
    received, ran = ofdmsim.load_results("out.h5"), run(LINK | changes)
    assert received.metrics == ran.metrics
    for name in ("bit_errors", *ran.metrics):
        np.testing.assert_allclose(received[name], ran[name], rtol=1e-8)


def test_the_file_holds_the_signal_model(cli):
    generate(cli)
    with xarray.open_dataset("frames.h5", engine="h5netcdf") as file:
        assert file["known"].dims == ("symbol", "tx", "subcarrier")
        x, received = (file[name].values for name in ("symbols", "received"))
        gains = file["gain_terms"].values @ file["gain_basis"].values
    n, q = np.arange(-16, 16), np.arange(32)
    waves = np.exp(2j * np.pi * n[:, None] * (q - np.array([0, 1.3])[:, None, None]) / 32) / 32**0.5
    turn = np.exp(2j * np.pi * 0.1 * (36 * np.arange(6)[:, None, None] + q) / 32)
    noise = received - turn * np.einsum("bkrtlq,bktn,lnq->bkrq", gains, x, waves)
    assert np.mean(abs(noise) ** 2) == pytest.approx(0.1, rel=4 / np.sqrt(noise.size))


def test_own_signals_without_any_truth_still_give_decisions(cli):
    generate(cli, LINK | {"ebn0_db": 40, "frame": {"symbols": 6, "training_symbols": 2}})
    with h5py.File("frames.h5") as full, h5py.File("own.h5", "w") as own:
        sent = full["symbols"][()]
        own["received"] = full["received"][()].astype(np.complex64)
        own["symbols"], own["known"] = sent * full["known"][()], full["known"][()] > 0
    Path("own.h5").replace("frames.h5")
    assert "'ideal' needs the truth" in cli(*RECEIVE).err
    assert cli(*RECEIVE, *REAL_ONLY).status == 0 and ofdmsim.load_results("out.h5").metrics == []
    with h5py.File("out.h5") as out:
        np.testing.assert_allclose(out["detected/symbols"][0, 1], sent, atol=1e-6)
        np.testing.assert_allclose(out["detected/cfo"][0, 1, :, -1], 0.1, atol=0.05)


def spoil(name, change):
    with h5py.File("frames.h5", "r+") as file:
        values = change(file.pop(name)[()])
        if values is not None:
            file[name] = values


def with_nan(values):
    values[2, 1, 0, 1] = np.nan
    return values


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("received", lambda v: v[..., 1:], "'received' has shape (3, 6, 2, 31), but the scenario"),
        ("received", lambda v: v[:0], "'received' has shape (0, 6, 2, 32)"),
        ("received", with_nan, "'received' holds NaN or infinity, first at [2, 1, 0, 1]"),
        ("gain_terms", with_nan, "'gain_terms' holds NaN"),
        ("symbols", lambda v: v[:2], "'symbols' has shape"),
        ("symbols", lambda v: v * np.sqrt(2), "not unit-energy points of ofdm.modulation"),
        ("known", lambda v: None, "no dataset 'known'"),
        ("known", lambda v: v * 2, "only 0 and 1"),
        ("known", lambda v: v * 0, "with the pilots that 'known' marks: receivers.ekf"),
        ("cfo", lambda v: v.astype("S4"), "'cfo' has the type"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(cli, name, change, message):
    generate(cli)
    spoil(name, change)
    outcome = cli(*RECEIVE)
    assert outcome.status == 2 and message in outcome.err and not Path("out.h5").exists()


def test_other_refusals(cli):
    generate(cli)
    assert "is an input" in cli("generate", "link.yaml", "-o", "link.yaml", "--force").err
    assert "--set ebn0_db=0" in cli(*RECEIVE, "--set", "ebn0_db=[0, 5]").err
    assert cli(*RECEIVE).status == 0
    assert "is not a result that ofdmsim wrote" in cli("run", "link.yaml", "-o", "out.h5").err
    Path("frames.h5").write_bytes(Path("frames.h5").read_bytes()[:-999])
    assert "frames.h5: truncated" in cli(*RECEIVE, "--force").err
