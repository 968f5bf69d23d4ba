"""Boosted, superimposed and plug-in pilots, all at the same total energy."""

from pathlib import Path

import numpy as np
import pytest

import ofdmsim
from tests.setups import frames, point, run, scenario

LINK = {
    "trials": 6,
    "snr_db": 14,
    "ofdm": {"subcarriers": 64, "cyclic_prefix": 8, "modulation": "16qam"},
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 12},
    "channel": {"profile": "epa", "fdT": 0.02},
    "receivers": {"perfect": {}, "lmmse": {}, "ls": {}, "turbo": {}},
}


class Comb(ofdmsim.Pilots):
    spacing: int = 4

    def design(self, sequence):
        is_pilot = np.broadcast_to(np.arange(sequence.shape[2]) % self.spacing == 0, sequence.shape)
        return sequence * is_pilot, ~is_pilot


class Half(ofdmsim.Pilots):
    """Pilots on top of every second subcarrier, whose data are weaker."""

    def design(self, sequence):
        share = 0.5 * (np.indices(sequence.shape)[2] % 2)
        return sequence * np.sqrt(share), 1 - share


class Wrong(ofdmsim.Pilots):
    fault: str

    def design(self, sequence):
        none = np.zeros(sequence.shape)
        return {
            "shape": (sequence[0], none),
            "power": (2 * sequence, none),
            "negative": (2 * sequence, none - 3),
            "nan": (sequence * np.nan, none),
            "one": sequence,
        }[self.fault]


def own(name, **options):
    return {"frame.pilots_from": f"{__name__}:{name}", "frame.pilot_options": options or None}


DESIGNS = {
    "boost": {"frame.pilot_boost_db": 4},
    "superimposed": {"frame.superimposed": 0.3},
    "both": {"frame.superimposed": 0.1, "frame.pilot_spacing": 8, "frame.pilot_boost_db": 3},
    "uneven": own("Half"),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_snr_is_that_of_the_total_energy(design):
    flat = DESIGNS[design] | {"channel": {"fading": "none"}, "antennas": None}
    noisy, clean = (frames(point(LINK, flat | {"snr_db": db}), 40)[0].received for db in (10, 90))
    assert np.var(clean) / np.var(noisy - clean) == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("changes", [{}, {"code.rate": 0.5}, {"ofdm.spreading": "dft"}])
def test_under_superimposed_pilots_the_genie_loses_exactly_the_pilots_share(changes):
    link = changes | {"receivers": {"perfect": {}}, "frame.pilots": 0}
    under = run(LINK, link | {"frame.superimposed": 0.25})
    plain = run(LINK, link | {"snr_db": LINK["snr_db"] + 10 * np.log10(0.75)})
    assert under["bit_errors"].item() == pytest.approx(plain["bit_errors"].item(), abs=1)
    assert plain["bit_errors"].item() > 100


@pytest.mark.parametrize("design", DESIGNS)
def test_all_four_receivers_work_and_turbo_comes_close_to_the_genie(design):
    changes = {"code.rate": 0.4, "cfo.value": 0.05, "metrics": ["bler", "ber", "nmse_db"]}
    results = run(LINK, DESIGNS[design] | changes | {"snr_db": 20, "trials": 3})
    _, lmmse, ls, turbo = results["nmse_db"]
    assert turbo < -22 and turbo < lmmse < -9 and lmmse < ls < -4
    assert results["bler"][3] == results["bler"][0] == 0


def test_clear_pilots_count_for_more_than_those_under_data():
    link = {"receivers": {"lmmse": {}}, "snr_db": 30, "frame.pilot_spacing": 4}
    alone, both = (run(LINK, link | {"frame.superimposed": s})["mse_channel"] for s in (0, 0.05))
    assert both < 1.2 * alone


def test_turbo_takes_a_long_uncoded_frame_and_several_users():
    changes = {"frame": {"symbols": 30, "superimposed": 0.3}, "ofdm.modulation": "qpsk"}
    changes |= {"users.count": 2, "antennas.tx": 1, "snr_db": 20, "trials": 2}
    perfect, lmmse, _, turbo = run(LINK, changes)["ber"]
    assert turbo <= lmmse and turbo < perfect + 2e-3


def test_turbo_reads_the_embedded_pilot_of_otfs():
    changes = {"ofdm.spreading": "otfs", "frame.embedded_pilot": {}, "antennas.tx": 1}
    changes |= {"code.rate": 0.5, "receivers": {"threshold": {}, "turbo": {}}, "trials": 3}
    threshold, turbo = run(LINK, changes)["mse_channel"]
    assert turbo < threshold / 3


@pytest.mark.parametrize("changes", [{}, {"code.rate": 0.5}])
def test_a_plug_in_that_copies_the_comb_has_the_combs_counts(changes):
    changes = changes | {"trials": 2, "receivers.soft_ekf": {}}
    comb, copied = run(LINK, changes), run(LINK, changes | own("Comb"))
    assert copied["bit_errors"].tolist() == comb["bit_errors"].tolist()


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (
            "shape",
            r"symbols of shape \(2, 64\); expected \(symbol, tx, subcarrier\) = \(12, 2, 64\)",
        ),
        ("power", "a mean power of 4;"),
        ("negative", "negative share"),
        ("nan", "not all finite"),
        ("one", "must return two arrays"),
        ("other", "failed: KeyError"),
    ],
)
def test_a_wrong_design_is_one_line_that_names_it(fault, said):
    with pytest.raises(ofdmsim.InputError, match=f"frame.pilots_from: pilots .*Wrong.*{said}") as e:
        point(LINK, own("Wrong", fault=fault))
    assert "\n" not in str(e.value)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"receivers": {"soft_ekf": {}}}, "use turbo, lmmse or ls"),
        ({"receivers": {"lmmse": {"interference": "irc"}}}, "no residual"),
        ({"bounds": ["matched_filter"]}, "no bound"),
        (own("Comb"), "replaces all others"),
    ],
)
def test_what_cannot_work_on_superimposed_pilots_is_refused(changes, said):
    with pytest.raises(ofdmsim.InputError, match=said):
        point(LINK, changes | {"frame.superimposed": 0.2})


def test_a_design_sweeps_on_workers_and_is_computed_again_when_its_file_changes(cli):
    Path("mine.py").write_text(
        "import numpy as np, ofdmsim\n"
        "class Mine(ofdmsim.Pilots):\n"
        "    scale: float\n"
        "    def design(self, sequence):\n"
        "        share = self.scale * np.loadtxt('share.txt') + 0 * sequence.real\n"
        "        return sequence * share**0.5, 1 - share\n"
    )
    changes = {"frame.pilots_from": "mine:Mine", "receivers": {"lmmse": {}}, "trials": 2}
    changes["sweep"] = {"frame.pilot_options.scale": [1, 2]}
    np.savetxt("share.txt", [0.1])
    before = ofdmsim.run(scenario(LINK, changes), "a.h5", jobs=2)["mse_channel"]
    np.savetxt("share.txt", [0.2])
    with pytest.warns(ofdmsim.InputWarning, match="pilot_design"):
        after = ofdmsim.run(scenario(LINK, changes), "a.h5", jobs=1)["mse_channel"]
    assert before[1] == after[0] < before[0]


def test_superimposed_pilots_pass_through_a_frames_file(cli):
    loaded = scenario(LINK, {"frame.superimposed": 0.3, "receivers": {"lmmse": {}}})
    Path("link.yaml").write_text(loaded.to_yaml(), encoding="utf-8")
    assert cli("generate", "link.yaml", "-o", "frames.h5").status == 0
    received = ofdmsim.receive(loaded, "frames.h5", "out.h5", jobs=1)
    assert received["bit_errors"] == ofdmsim.run(loaded, jobs=1)["bit_errors"]
