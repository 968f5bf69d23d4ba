"""What is asked of every release's files. A later version may add to them, but not take away."""

import gzip
import os
import shutil
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest

import ofdmsim
from ofdmsim.receiver.scoring import BLOCK_METRICS, metric_of
from tests.release.record import fingerprint
from tests.setups import ROOT


def unpack(folder):
    """Into the working folder."""
    for packed in folder.rglob("*.gz"):
        path = packed.relative_to(folder).with_suffix("")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.decompress(packed.read_bytes()))


def run(data, changes=None, *arguments, **options):
    return ofdmsim.run(ofdmsim.load_scenario(data, changes), *arguments, jobs=1, **options)


def assert_close(a, b):
    """To single precision, in which a later version may compute."""
    assert list(a) == list(b)
    for name in (name for name in a if a[name].dtype.kind in "fi"):
        np.testing.assert_allclose(a[name], b[name], rtol=1e-3, err_msg=name)


def assert_opens_whole(cli, path, columns):
    """Every stored array is derived again, and the export begins with the released `columns`."""
    results = ofdmsim.load_results(path)
    with h5py.File(path) as file:
        arrays = {k: v for k, v in file.items() if isinstance(v, h5py.Dataset) and not v.is_scale}
        arrays.pop("made_by", None)
        assert results["stop_reason"].tolist() == arrays.pop("stop_reason").asstr()[()].tolist()
        for key, values in arrays.items():
            stem, _, end = key.rpartition("_")
            if end in ("low", "high") and metric_of(stem) not in BLOCK_METRICS:
                assert results[key].shape == values.shape  # released limits did not cover bursts
                continue
            np.testing.assert_allclose(results[key], values, rtol=1e-9, atol=1e-15, err_msg=key)
    assert cli("export", path).out.splitlines()[0].split(",")[: len(columns)] == columns
    assert cli("show", path).status == 0


def assert_goes_on(path, data, changes, *, new=0):
    """It gives what a fresh run does. A receiver is said to start again, or gains `new` trials."""
    fresh, before = run(data, changes), _count_rows(path)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = run(data, changes, path)
    names = fresh.receivers
    revised = {name for name in names for w in said if f"trials of '{name}'" in str(w.message)}
    assert_close(results, fresh)
    everything = fresh["trials"].reshape(-1, len(names)).sum(axis=0)
    added = [all_ if name in revised else new for name, all_ in zip(names, everything, strict=True)]
    assert _count_rows(path) == before + sum(added)


def _count_rows(path):
    with h5py.File(path) as file:
        return sum(len(file[group]["trial"]) for group in ("per_trial", "spare") if group in file)


def assert_shards_merge(cli, data):
    """The two stored shards join each other, but a new one only once they have been run again."""
    whole = run(data)
    assert cli("merge", "shard-0-of-2.h5", "shard-1-of-2.h5", "-o", "old.h5").status == 0
    assert ofdmsim.load_results("old.h5")["trials"].tolist() == whole["trials"].tolist()
    run(data, None, "new.h5", shard=(1, 2))
    assert cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5").status == 2
    run(data, None, "shard-0-of-2.h5", shard=(0, 2))
    cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5")
    assert_close(ofdmsim.load_results("mixed.h5"), whole)


def assert_program_runs(folder, script, *plug_ins):
    for path in (script, *plug_ins):
        shutil.copy(path, folder)
    line, environment = [sys.executable, script.name], os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output(line, cwd=folder, env=environment, text=True) == "done\n"


def assert_still_loads(example):
    """As it was typed, and as the release stored its last point."""
    ofdmsim.load_scenario(example["typed"], example["changes"])
    ofdmsim.load_scenario(example["last_point"])


def assert_same_draws(settings, recorded, **which):
    for name, value in fingerprint(ofdmsim.load_scenario(settings).points[0], **which).items():
        assert value == pytest.approx(recorded[name], abs=3e-5), (name, which, settings)
