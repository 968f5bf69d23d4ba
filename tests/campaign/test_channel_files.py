"""Stored trials, shards and workers know a channel file by its hash."""

import shutil
import warnings

import numpy as np
import pytest

import ofdmsim
from ofdmsim.campaign.batches import Batch
from ofdmsim.campaign.workers import Recipe
from ofdmsim.errors import InputError, InputWarning
from ofdmsim.results.result_file import merge_results
from tests.campaign.comparing import assert_same
from tests.campaign.dask_cluster import running_cluster
from tests.channel.saving import LINK, Tones, save
from tests.setups import scenario

pytestmark = pytest.mark.filterwarnings("ignore:.*they are reused")


def write(folder, realisations=5):
    gains = Tones((realisations, 2, 1, 2))(0.0)[..., 0]
    return save(folder, gains=gains, delays_s=[0, 5e-7], dopplers_hz=[900, -4000])


def link(file):
    return scenario(LINK | {"trials": 12, "channel": {"file": str(file)}})


def test_a_moved_file_resumes(tmp_path, monkeypatch):
    first = ofdmsim.run(link(file := write(tmp_path)), tmp_path / "a.h5", jobs=1)
    moved = link(shutil.move(file, tmp_path / "elsewhere.npz"))
    monkeypatch.delattr(Batch, "simulate")
    with warnings.catch_warnings(action="error"):
        assert (ofdmsim.run(moved, tmp_path / "a.h5", jobs=1)["ber"] == first["ber"]).all()


def test_an_edited_file_makes_stored_trials_stale(tmp_path):
    loaded = link(write(tmp_path))
    old = ofdmsim.run(loaded, tmp_path / "a.h5", jobs=1)
    edited = write(tmp_path, 6)
    with pytest.warns(InputWarning, match="made by channel_file .* of hash .* computed again"):
        new = ofdmsim.run(loaded, tmp_path / "a.h5", jobs=1)
    assert new["mse_channel"] == ofdmsim.run(link(edited), jobs=1)["mse_channel"]
    assert new["mse_channel"] != old["mse_channel"]


def test_a_file_that_changes_during_a_run_stops_it(tmp_path, monkeypatch):
    def build_from_another(recipe, build=Recipe.build):
        write(tmp_path, 6)
        return build(recipe)

    monkeypatch.setattr(Recipe, "build", build_from_another)
    with pytest.raises(InputError, match=r"plain\.npz: is not the file that this run began with"):
        ofdmsim.run(link(write(tmp_path)), jobs=1)


def test_shards_merge_unless_their_files_differ(tmp_path):
    loaded, paths = link(write(tmp_path)), [tmp_path / f"{index}.h5" for index in range(2)]
    for index, path in enumerate(paths):
        ofdmsim.run(loaded, path, jobs=1, shard=(index, 2))
    merged, whole = merge_results(paths)[0], ofdmsim.run(loaded, jobs=1)
    assert np.array_equal(merged["mse_channel_high"], whole["mse_channel_high"])
    ofdmsim.run(link(write(tmp_path, 6)), paths[1], jobs=1, shard=(1, 2), force=True)
    with pytest.raises(InputError, match=r"channel_file revision \d+ of hash"):
        merge_results(paths)


@pytest.mark.verify
def test_dask_workers_replay_the_file(tmp_path):
    loaded = link(write(tmp_path))
    with running_cluster(tmp_path) as cluster:
        cluster.add_worker("--no-nanny")
        assert_same(ofdmsim.run(loaded, scheduler=cluster.file), ofdmsim.run(loaded, jobs=1))
