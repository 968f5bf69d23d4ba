"""The BLER of the best settings is shown, and can be bounded."""

import json

import numpy as np
import pytest
import scipy

from ofdmsim.results.metrics import block_scores, efficiency_scores
from ofdmsim.results.result_file import save_results
from ofdmsim.results.tables import headline
from tests.results.playing import luck, manifest_of, play_scores

# By MCS: the efficiency without losses, and the BLER. A second transmission always passes.
SETTINGS = {2: (1.0, 0.01), 6: (2.0, 0.03), 12: (3.0, 0.25), 18: (8.0, 1.0)}
RACE = {"min": 4, "max": 256, "precision": 0.01, "metric": "spectral_efficiency"}
RACE |= {"best_of": "nr.mcs"}


def played(trials, seed=0, snr_db=0, mcs=tuple(SETTINGS), **keys):
    def scores(settings, _, trials):
        peak, bler = SETTINGS[settings["nr"]["mcs"]]
        first = (scipy.special.ndtr(luck(seed)[trials]) > bler)[:, None]
        delivered = np.full(
            first.shape, settings["snr_db"] + luck(seed, 1)[trials, None] > -peak - 9
        )
        blocks = block_scores(first & delivered, delivered, 2 - (first & delivered), 2)
        return blocks | efficiency_scores(blocks, np.array([peak]), np.ones(1))

    sweep = {"nr.mcs": list(mcs), "snr_db": np.ravel(snr_db).tolist()}
    return play_scores(
        manifest_of(trials=trials, sweep=sweep, receivers={"ls": {}}, **keys), scores
    )


def test_a_best_mcs_that_fails_every_first_transmission_shows_it(cli, tmp_path):
    results = played(RACE)
    save_results(results, path := tmp_path / "a.h5")
    heading, _, line = cli("show", path).out.splitlines()
    assert "bler" in heading.split() and "1.00e+00 (" in line and line.split()[-1] == "18"
    (row,) = json.loads(cli("export", path, "--best-of", "nr.mcs", "--format", "json").out)
    assert list(row)[-4:] == ["outcome", "bler", "bler_low", "bler_high"] and row["bler"] == 1
    assert results.plot().axes[0].texts[0].get_text() == "18\nBLER 1"


@pytest.mark.parametrize("seed", range(8))
def test_a_race_keeps_to_the_bound(seed):
    (row,) = headline(played(RACE | {"max_bler": 0.1}, seed)).rows()
    assert row["nr.mcs"] == 6 and row["bler"] <= 0.1
    assert row["spectral_efficiency"] == pytest.approx(2 / (1 + row["bler"]))


def test_a_grid_keeps_to_the_bound(cli, tmp_path):
    panel = {"y": "spectral_efficiency", "best_of": "nr.mcs", "max_bler": 0.1}
    results = played(256, plots=[panel])
    assert headline(results).rows()[0]["nr.mcs"] == 6
    assert results.plot().axes[0].texts[0].get_text().startswith("6\n")
    save_results(results, path := tmp_path / "a.h5")
    for command in ("show", "export"):
        said = cli(command, path, "--best-of", "nr.mcs", "--max-bler", 0.5).out
        assert "12" in said.replace(",", " ").split()
        assert "add that" in cli(command, path, "--max-bler", 0.5).err
        assert "up to 1" in cli(command, path, "--best-of", "nr.mcs", "--max-bler", 0).err


def test_no_setting_is_chosen_if_all_are_above_it():
    results = played(RACE | {"max_bler": 0.1}, mcs=(12, 18))
    (row,) = headline(results).rows()
    assert (row["outcome"], row["nr.mcs"]) == ("all above max_bler", None)
    assert 0.1 < row["bler"] < 0.5 and "all above max_bler" in results._repr_html_()


def test_the_least_required_snr_keeps_to_it_too():
    results = played(256, snr_db=np.arange(-22, -4))
    (free,) = results.crossing(residual_bler=0.05, best_of="nr.mcs")
    (bound,) = results.crossing(residual_bler=0.05, best_of="nr.mcs", max_bler=0.2)
    assert (free["nr.mcs"], free["bler"], bound["nr.mcs"]) == (18, 1, 6)
