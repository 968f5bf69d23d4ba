import csv
import io
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
import yaml
from scipy.io import loadmat

import ofdmsim
from ofdmsim.results.result_file import save_results
from ofdmsim.results.tables import export_grid
from tests.setups import SMALL, run

LABELS = ("EKF / $é$", "=ideal")


@pytest.fixture(scope="module")
def results():
    receivers = dict(zip(LABELS, ({"estimator": "bem_ekf"}, {"estimator": "perfect"}), strict=True))
    sweep = {"frame.symbols": [3, 5], f"receivers.{LABELS[0]}.lock_guard": [True, False]}
    traces = ["ber_by_symbol", "trajectories"]
    return run(SMALL, {"receivers": receivers, "sweep": sweep, "traces": traces, "users.count": 2})


def test_a_file_reads_back_whole(results, tmp_path):
    save_results(results, tmp_path / "a.h5")
    again = ofdmsim.load_results(tmp_path / "a.h5")
    assert (again.scenario, again.receivers) == (results.scenario, LABELS)
    assert list(again) == list(results) and list(again.sweep) == list(results.sweep)
    for name in results:
        np.testing.assert_array_equal(again[name], results[name])
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_an_axis_named_like_a_dataset_is_renamed(tmp_path):
    sweep = {"trials": [1, 2], "cfo": [{"value": 0.1}, {"value": 0.2}]}
    save_results(run(SMALL, {"sweep": sweep, "traces": ["trajectories"]}), tmp_path / "a.h5")
    stored = ofdmsim.load_results(tmp_path / "a.h5")
    assert stored.dims("cfo") == ("sweep.trials", "sweep.cfo", "receiver", "symbol")
    assert stored["trials"][:, 0, 0].tolist() == [1, 2]


def test_xarray_sees_labelled_axes(results, tmp_path):
    save_results(results, tmp_path / "a.h5")
    with xarray.open_dataset(tmp_path / "a.h5", engine="h5netcdf") as data:
        assert data.attrs["format_version"] == 1 and data["ber"].dims[-1] == "receiver"
        chosen = data["ber"].sel({"frame.symbols": 5, "receiver": LABELS[0]})
        np.testing.assert_array_equal(chosen, results["ber"][1, :, 0])
        assert data["mse_gain"].sel(receiver="=ideal").isnull().all()
        assert data["ber_by_symbol"].sel({"frame.symbols": 3, "symbol": 4}).isnull().all()
        assert data["ber_by_user"].sizes["user"] == 2
    with xarray.open_dataset(tmp_path / "a.h5", engine="h5netcdf", group="per_trial") as trials:
        assert trials["bits"].sum() == results["bits"].sum()


def test_exports_keep_full_precision_and_leave_gaps_empty(results):
    rows = list(csv.DictReader(io.StringIO(export_grid(results, "csv").decode())))
    assert list(rows[0])[:7] == [*results.sweep, "receiver", "trials", "ber", "ber_low", "ber_high"]
    assert float(rows[0]["mse_gain"]) == results["mse_gain"][0, 0, 0]
    assert (rows[1]["receiver"], rows[1]["mse_gain"]) == ("'=ideal", "")
    assert json.loads(export_grid(results, "json"))[1]["mse_gain"] is None
    np.testing.assert_array_equal(
        loadmat(io.BytesIO(export_grid(results, "mat")))["ber"], results["ber"]
    )


def test_files_that_are_not_results_are_named(results, tmp_path):
    save_results(results, tmp_path / "cut.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "cut.h5").read_bytes()[:5000])
    (tmp_path / "text.h5").write_text("hello")
    h5py.File(tmp_path / "foreign.h5", "w").close()
    causes = {
        "cut": "truncated",
        "text": "not an HDF5",
        "foreign": "not an ofdmsim",
        "no": "no such",
    }
    for name, cause in causes.items():
        with pytest.raises(ofdmsim.InputError, match=f"{name}.h5: .*{cause}"):
            ofdmsim.load_results(tmp_path / f"{name}.h5")


def test_a_file_of_format_version_1_opens_whole_and_resumes(tmp_path, monkeypatch):
    """The fixture is never rewritten: every later version must pass this on the same bytes."""
    path = shutil.copy(Path(__file__).parent / "fixtures/format_1.h5", tmp_path)
    stored = ofdmsim.load_results(path)
    assert stored.dims("ber_by_symbol") == ("ebn0_db", "ofdm.modulation", "receiver", "symbol")
    assert stored["bit_errors"].tolist() == [[[421, 222]], [[163, 13]]]
    assert stored["mse_gain"][:, 0, 0] == pytest.approx([0.1587076936991759, 0.05129558980410415])
    with h5py.File(path) as file:
        for name in ("ber", "ber_by_symbol", "mse_cfo", "trials", "bits"):
            np.testing.assert_allclose(stored[name], file[name], rtol=1e-12)

    monkeypatch.delattr("ofdmsim.campaign.batches.simulate_batch")  # a fourth trial lies spare
    again = ofdmsim.load_scenario(yaml.safe_load(stored.scenario), {"trials": 4})
    assert (ofdmsim.run(again, path, jobs=1)["trials"] == 4).all()
