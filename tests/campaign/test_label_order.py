"""No figure depends on the order in which labelled things are written."""

import json

import h5py
import numpy as np
import pytest

import ofdmsim
from ofdmsim.results.result_file import merge_results
from tests.campaign.comparing import TINY, assert_same
from tests.results.playing import manifest_of, play
from tests.setups import run, scenario

LMMSE = {"estimator": "lmmse", "detector": "lmmse", "decoder_rounds": 1}
CELL = {
    "trials": 4,
    "snr_db": 15,
    "nr": {"prbs": 2, "mcs": 6},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdla30", "fdT": 0.01},
    "receivers": {"lmmse": LMMSE},
}
APART = {
    "near": {"nr": {"rnti": 1}},
    "far": {"nr": {"rnti": 2, "first_prb": 2}, "power_db": -35},
}
TOGETHER = {
    "near": {"nr": {"rnti": 1, "transmissions": 2}, "cfo": {"value": 0.05}},
    "far": {"nr": {"rnti": 2, "mcs": 11, "dmrs": {"ports": [1]}}, "power_db": -8},
    "mid": {"nr": {"rnti": 3, "first_prb": 1, "dmrs": {"ports": [2]}, "transmissions": 3}},
}
INTERFERERS = {
    "spur": {"kind": "tone", "sir_db": 10, "frequency_hz": 40e3},
    "cell": {"kind": "ofdm", "inr_db": 5},
}


def backwards(labelled):
    return dict(reversed(labelled.items()))


def save(path, users, shard=(0, 1), **changes):
    return ofdmsim.run(
        scenario(CELL | {"users": {"each": users}} | changes), path, jobs=1, shard=shard
    )


def test_users_and_interferers_have_the_same_figures_in_either_order():
    keys = {"trials": 3, "snr_db": 0}
    keys |= {"traces": ["trajectories", "papr_ccdf", "ber_by_symbol_by_user"]}
    keys["receivers"] = {"lmmse": LMMSE, "perfect": LMMSE | {"estimator": "perfect"}}
    one = save(None, TOGETHER, interferers=INTERFERERS, **keys)
    other = save(None, backwards(TOGETHER), interferers=backwards(INTERFERERS), **keys)
    assert list(one) == list(other) and (one["transmissions"] > one["blocks"]).any()
    for name in one:
        flipped = np.flip(other[name], -1) if "user" in one.dims(name) else other[name]
        if one[name].dtype.kind == "f":
            np.testing.assert_allclose(one[name], flipped, rtol=1e-9, err_msg=name)
    np.testing.assert_allclose(one["true_cfo_by_user"][0, 0], [0.05, 0, 0])


def test_resuming_matches_users_by_label(tmp_path, computed):
    path = tmp_path / "a.h5"
    assert save(path, APART)["bler_by_user"].tolist() == [[0, 1]]
    assert save(path, backwards(APART), trials=2)["bler_by_user"].tolist() == [[1, 0]]
    swapped = save(path, backwards(APART), trials=8)
    assert swapped["bler_by_user"].tolist() == [[1, 0]] and len(computed) == 8
    assert_same(ofdmsim.load_results(path), save(None, backwards(APART), trials=8))


def test_a_user_keeps_its_number_where_a_sweep_leaves_out_another(tmp_path):
    users = {"mid": {"nr": {"rnti": 3, "first_prb": 4}}} | APART
    sweep = {"users.each.near": [APART["near"], None]}
    for trials in (1, 2):
        results = save(tmp_path / "a.h5", users, sweep=sweep, trials=trials)
        np.testing.assert_array_equal(results["bler_by_user"][:, 0], [[0, 0, 1], [0, np.nan, 1]])


def test_merging_matches_users_by_label(tmp_path):
    paths = [tmp_path / "0.h5", tmp_path / "1.h5"]
    save(paths[0], APART, (0, 2)), save(paths[1], backwards(APART), (1, 2))
    assert_same(merge_results(paths)[0], save(None, APART))
    assert merge_results(paths[::-1])[0]["bler_by_user"].tolist() == [[1, 0]]


@pytest.mark.parametrize("trials", [3, {"min": 2, "max": 20, "precision": 0.5}])
def test_merging_matches_receivers_bounds_and_sweeps_by_label(tmp_path, trials):
    first = {
        "trials": trials,
        "receivers": {"ekf": {"estimator": "bem_ekf"}, "ideal": {"estimator": "perfect"}},
        "bounds": ["hcrb", "matched_filter"],
        "traces": ["ber_by_symbol", "mse_gain_by_symbol"],
        "sweep": {"ebn0_db": [0, 4, 8], "channel.fdT": [0.1, 0.05]},
    }
    second = first | {key: first[key][::-1] for key in ("bounds", "traces")}
    second["receivers"] = backwards(first["receivers"])
    second["sweep"] = {key: values[::-1] for key, values in backwards(first["sweep"]).items()}
    paths = [tmp_path / "0.h5", tmp_path / "1.h5"]
    for index, keys in enumerate([first, second]):
        ofdmsim.run(scenario(TINY | keys), paths[index], jobs=1, shard=(index, 2))
    merged, missing = merge_results(paths)
    assert not missing
    assert_same(merged, run(TINY | first))


def test_a_tied_race_has_the_same_winner_in_either_order():
    def winner(values):
        rule = {"min": 4, "max": 32, "metric": "bler", "best_of": "nr.mcs"}
        manifest = manifest_of(snr_db=0, trials=rule, sweep={"nr.mcs": values})
        reasons = play(manifest, lambda settings, label, trials: trials >= 0)["stop_reason"]
        return values[np.flatnonzero(reasons[:, 0] != "beaten").item()]

    assert winner([3, 4, 5]) == winner([5, 3, 4])


def as_released(path, swapped):
    """Make a file say that its users were filed by place, with some trials in the other order."""
    with h5py.File(path, "r+") as file:
        maker = json.loads(file["made_by"][0])
        maker["multiuser"]["revision"] = 2
        file["made_by"][0] = json.dumps(maker)
        for name, dataset in file["per_trial"].items():
            if name.endswith("_by_user"):
                dataset[swapped] = dataset[swapped][:, ::-1]


def test_a_released_file_with_mixed_users_is_computed_again(tmp_path):
    right = save(path := tmp_path / "a.h5", APART, trials=8)
    as_released(path, slice(4))
    with pytest.warns(ofdmsim.InputWarning, match="run its scenario again"):
        ofdmsim.load_results(path)
    with pytest.warns(ofdmsim.InputWarning, match="'lmmse' were made by multiuser revision 2"):
        assert_same(save(path, APART, trials=8), right)
