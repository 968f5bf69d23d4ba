"""What is asked of every release's files. A later version may add to them, but not take away."""

import gzip
import os
import shutil
import subprocess
import sys
import warnings
from collections import defaultdict
from dataclasses import replace

import h5py
import numpy as np
import pytest

import ofdmsim
from ofdmsim.campaign import batches
from ofdmsim.metrics.names import BLOCK_METRICS, metric_of
from ofdmsim.storage.manifest import Manifest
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


def revised(data, changes=None, makers=None):
    """The receivers of which some stage has another revision than in the release's `makers`."""
    return _revised(Manifest.of(ofdmsim.load_scenario(data, changes)).makers[0], makers or {})


def _revised(now, then):
    def past_the_first(maker):
        return {role: part["revision"] for role, part in maker.items() if part["revision"] != 1}

    return {name for name in now if past_the_first(now[name]) != past_the_first(then.get(name, {}))}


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


def assert_goes_on(monkeypatch, path, data, changes, *, new, makers=None):
    """Each receiver computes `new` trials, or all if it is revised. No stored trial is dropped."""
    fresh, simulate, before = run(data, changes), batches.simulate_batch, _count_rows(path)
    done = dict.fromkeys(fresh.receivers, 0)

    def counting(point, trials, names, *more, **options):
        done.update({name: done[name] + len(trials) for name in names})
        return simulate(point, trials, names, *more, **options)

    monkeypatch.setattr(batches, "simulate_batch", counting)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = run(data, changes, path)
    stale, everything = revised(data, makers=makers), fresh["trials"][:, 0].sum()
    assert done == {name: everything if name in stale else new for name in done}
    assert {name for name in done for w in said if f"trials of '{name}'" in str(w.message)} == stale
    assert_close(results, fresh)
    assert _count_rows(path) == before + sum(done.values())


def _count_rows(path):
    with h5py.File(path) as file:
        return sum(len(file[group]["trial"]) for group in ("per_trial", "spare") if group in file)


def assert_shards_merge(cli, data, makers=None):
    """The two stored shards join each other, and a new one unless its methods are revised."""
    whole = run(data)
    assert cli("merge", "shard-0-of-2.h5", "shard-1-of-2.h5", "-o", "old.h5").status == 0
    assert ofdmsim.load_results("old.h5")["trials"].tolist() == whole["trials"].tolist()
    run(data, None, "new.h5", shard=(1, 2))
    mixed = cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5")
    if revised(data, makers=makers):
        assert mixed.status == 2 and "other code made" in mixed.err
        run(data, None, "shard-0-of-2.h5", shard=(0, 2))
        cli("merge", "shard-0-of-2.h5", "new.h5", "-o", "mixed.h5")
    assert_close(ofdmsim.load_results("mixed.h5"), whole)


def assert_program_runs(folder, script, *plug_ins):
    for path in (script, *plug_ins):
        shutil.copy(path, folder)
    line, environment = [sys.executable, script.name], os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output(line, cwd=folder, env=environment, text=True) == "done\n"


def assert_recognised(example):
    """It loads as it was typed, and files its last point's trials where the release did."""
    scenario = ofdmsim.load_scenario(example["typed"], example["changes"])
    now = Manifest.of(replace(scenario, points=scenario.points[-1:], sweep={}))
    makers = defaultdict(dict, example.get("makers", {}))
    then = replace(now, points=(example["last_point"],), makers=(makers,))
    assert now.changed_model(then) is None
    stale = _revised(now.makers[0], makers)
    for ours, theirs in zip(now.cells(), then.cells(), strict=True):
        if now.receivers[ours.receiver] not in stale:
            assert ours == theirs


def assert_same_draws(settings, recorded, **which):
    for name, value in fingerprint(ofdmsim.load_scenario(settings).points[0], **which).items():
        assert value == pytest.approx(recorded[name], abs=3e-5), (name, which, settings)
