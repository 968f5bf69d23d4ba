import resource

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ofdmsim
from ofdmsim.campaign import running as checkpoints
from ofdmsim.results.outputs import sole_writer
from ofdmsim.results.result_file import merge_results
from tests.campaign.comparing import TINY, assert_same
from tests.setups import run, scenario

IDEAL = {"receivers.ideal": {"estimator": "perfect"}}


def save(path, changes=None, **options):
    return ofdmsim.run(scenario(TINY, changes), path, jobs=1, **options)


@pytest.mark.parametrize(
    ("first", "second", "new"),
    [
        ({}, {}, 0),
        ({"trials": 20}, {"trials": 40}, 20),
        ({"ebn0_db": [0, 8]}, {"ebn0_db": [8, 4, 0]}, 3),
        ({}, {"sweep.channel.fdT": [0.1, 0.2]}, 3),
        ({}, IDEAL, 3),
        ({}, {"plots": [{"y": "ber"}]}, 0),
        ({"trials": 9}, {"trials": {"min": 4, "max": 12, "precision": 0.001}}, 3),
        (IDEAL, IDEAL | {"sweep.receivers.ekf.bem_size": [1, 2, 3]}, 6),
        (IDEAL, IDEAL | {"sweep.receivers.ideal.estimator": ["perfect", "bem_ekf"]}, 0),
    ],
)
def test_only_what_is_missing_is_computed(tmp_path, computed, first, second, new):
    save(tmp_path / "a.h5", first)
    computed.clear()
    save(tmp_path / "a.h5", second)
    assert len(computed) == new
    assert_same(ofdmsim.load_results(tmp_path / "a.h5"), run(TINY, second))


def test_asking_for_less_loses_nothing(tmp_path, computed):
    whole = {"ebn0_db": [0, 8], "trials": 6, "traces": ["ber_by_symbol"]}
    expected = save(tmp_path / "a.h5", whole | IDEAL)
    assert save(tmp_path / "a.h5", whole | {"ebn0_db": 8, "trials": 2})["trials"].tolist() == [2]
    computed.clear()
    assert_same(save(tmp_path / "a.h5", whole | IDEAL), expected)
    assert not computed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel.fdT": 0.2}, "channel.fdT was 0.1 and is now 0.2"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"cfo": None}, "cfo.value was 0.1 and is now absent"),
        ({"receivers.ekf.bem_size": 2}, "receivers.ekf.bem_size was 3"),
    ],
)
def test_a_changed_model_is_refused_unless_forced(tmp_path, changes, message):
    save(path := tmp_path / "a.h5")
    before = path.read_bytes()
    with pytest.raises(ofdmsim.InputError, match=message):
        save(path, changes)
    assert path.read_bytes() == before
    assert_same(save(path, changes, force=True), run(TINY, changes))


def test_a_truncated_file_is_replaced_only_with_force(tmp_path, computed):
    whole = save(path := tmp_path / "a.h5")
    path.write_bytes(cut := path.read_bytes()[:3000])
    with pytest.raises(ofdmsim.InputError, match=r"a\.h5: truncated.*--force"):
        save(path)
    assert path.read_bytes() == cut and len(computed) == 3
    assert_same(save(path, force=True), whole)


def test_a_second_writer_is_turned_away_but_a_reader_does_no_harm(tmp_path):
    save(path := tmp_path / "a.h5")
    with sole_writer(path), pytest.raises(ofdmsim.InputError, match="another run is writing"):
        save(path)
    with h5py.File(path) as reader:
        assert save(path, {"trials": 5})["trials"][0] == 5 and reader["trials"][0] == 3


@pytest.mark.parametrize("share", [0.02, 0.5, 0.99])
def test_a_full_disk_stops_the_run_and_leaves_the_last_checkpoint(
    tmp_path, monkeypatch, computed, share
):
    expected = save(path := tmp_path / "a.h5")
    monkeypatch.setattr(checkpoints, "INTERVAL_SECONDS", 0.001)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)  # the system fails the writes, as on a quota
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * path.stat().st_size), limits[1]))
    try:
        with pytest.raises(OSError, match=r"a\.h5: cannot be written: File too large; the last"):
            save(path, {"trials": 64000})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(computed) < 64000 and not list(tmp_path.glob(".*.tmp"))
    assert_same(ofdmsim.load_results(path), expected)


@settings(max_examples=8)
@given(st.integers(1, 9), st.integers(2, 4), st.booleans(), st.randoms(use_true_random=False))
def test_shards_merge_to_the_whole_in_any_order(tmp_path_factory, trials, count, adaptive, random):
    folder, rule = (
        tmp_path_factory.mktemp("shards"),
        {"min": 2, "max": 18 + trials, "precision": 0.5},
    )
    changes = {"trials": rule if adaptive else trials, "ebn0_db": [0, 8], "receivers.soft": {}}
    paths = [folder / f"{index}.h5" for index in range(count)]
    for index, path in enumerate(paths):
        save(path, changes, shard=(index, count))
    random.shuffle(paths)
    merged, missing = merge_results(paths)
    assert not missing
    assert_same(merged, run(TINY, changes))


@pytest.mark.parametrize("count", [2, 5])
def test_shards_obey_a_stopping_rule(cli, computed, count):
    changes = {"trials": {"min": 8, "max": 400, "precision": 0.3}, "ebn0_db": [0, 4, 8]} | IDEAL
    whole = run(TINY, changes)
    assert whole["trials"].max() < 400
    computed.clear()
    paths = [f"{index}.h5" for index in range(count)]
    for index, path in enumerate(paths):
        save(path, changes, shard=(index, count))
    assert len(computed) == whole["trials"].sum()
    assert merge_results(paths[1:])[1] == [0]
    assert_same(merge_results(paths)[0], whole)


def test_merging_reports_gaps_and_refuses_overlaps_and_strangers(cli):
    for index in range(3):
        save(f"{index}.h5", {"trials": 7}, shard=(index, 3))
    save("other.h5", {"trials": 7, "seed": 5}, shard=(1, 3))
    assert "both hold trial 0" in cli("merge", "0.h5", "0.h5", "-o", "all.h5").err
    assert "seed differs" in cli("merge", "0.h5", "other.h5", "-o", "all.h5").err
    partial = cli("merge", "0.h5", "2.h5", "-o", "all.h5")
    assert partial.status == 0 and "missing or unfinished shards: 1/3" in partial.err
    assert "Warning" not in cli("merge", "0.h5", "1.h5", "2.h5", "-o", "all.h5").err
    assert "holds trials that these files lack" in cli("merge", "0.h5", "-o", "all.h5").err
    assert np.all(ofdmsim.load_results("all.h5")["trials"] == 7)
