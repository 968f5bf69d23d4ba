"""The spread waveforms against a separate prototype's figures and published ones."""

import numpy as np
import pytest

from ofdmsim.numerics.streams import complex_normal
from tests.setups import generator, run
from tests.verify.reporting import report

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

NAMES = ["none", "dft", "otfs", "afdm"]
LINK = {
    "find": {"bler": 0.1, "within_db": 0.3},
    "trials": 600,
    "metrics": ["bler"],
    "ofdm": {"subcarriers": 128, "cyclic_prefix": 9, "sample_rate_hz": 1.92e6},
    "frame": {"symbols": 14, "pilots": 0},
    "channel": {"profile": "eva", "fdT": 0.1},
    "receivers": {
        "once": {"estimator": "perfect", "detector": "block_lmmse", "decoder_rounds": 1},
        "rounds": {"estimator": "perfect", "decoder_rounds": 12},
    },
}
EVA_SAMPLES = np.array([0, 0, 0, 0, 0, 1, 1, 2, 2])  # rounded, at 0.96 MS/s
EVA_DB = np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7.0, -12.0, -16.9])
# The SNRs for a BLER of 0.1 in the order of NAMES. The level is good to 0.7 dB.
REFERENCE = {
    ("qpsk", 0.3): {"once": (1.3, 1.7, 1.5, 1.8), "rounds": (1.3, 1.4, 1.0, 1.3)},
    ("qpsk", 0.85): {"once": (13.0, 12.2, 11.3, 12.0), "rounds": (12.8, 10.7, 9.0, 10.5)},
    ("16qam", 0.5): {"once": (10.0, 11.1, 11.8, 11.3), "rounds": (10.0, 10.0, 10.2, 10.0)},
}


@pytest.mark.parametrize(("modulation", "rate"), REFERENCE)
def test_the_gains_over_ofdm_are_those_of_the_prototype(modulation, rate):
    sweep = {"ofdm.spreading": NAMES, "snr_db": "-1:0.5:16"}
    results = run(LINK, {"ofdm.modulation": modulation, "code.rate": rate, "sweep": sweep})
    rows = results.crossing(against="ofdm.spreading=none")
    for row in rows:
        print(*(f"{v:.2f}" if isinstance(v, float) else v for v in row.values()))
    for row in rows:
        reference = REFERENCE[modulation, rate][row["receiver"]]
        own = reference[NAMES.index(row["ofdm.spreading"])]
        assert row["snr_db"] == pytest.approx(own, abs=1.2)
        assert row["gain_db_high"] >= reference[0] - own - 0.5


def test_uncoded_otfs_has_the_level_of_thaj_and_viterbo(tmp_path):
    """Theirs is zero-padded. Each path has one Doppler shift, at 500 km/h and 4 GHz."""
    random, shape = generator(), (1500, 1, 1, len(EVA_DB))
    np.savez(
        tmp_path / "rays.npz",
        gains=complex_normal(random, shape) * 10 ** (EVA_DB / 20),
        delays_s=EVA_SAMPLES / 0.96e6,
        dopplers_hz=1853 * np.cos(random.uniform(0, np.pi, shape)),
    )
    ofdm = {"subcarriers": 64, "cyclic_prefix": 4, "sample_rate_hz": 0.96e6, "spreading": "otfs"}
    link = {
        "trials": 1500,
        "ofdm": ofdm,
        "frame": {"symbols": 16, "pilots": 0},
        "channel": {"file": str(tmp_path / "rays.npz")},
        "receivers": {"perfect": {"detector": "block_lmmse"}},
        "sweep": {"snr_db": [10, 15, 20]},
    }
    results = run(link)
    for snr_db, published in ((10, 3.1e-2), (15, 3.4e-3), (20, 2.7e-4)):
        assert 0.5 < report(results, "ber", snr_db=snr_db)[0] / published < 2


def test_ofdm_with_correct_llrs_is_not_behind_on_hashimotos_link():
    """They report 19.3 dB for OFDM and 14.4 dB for OTFS.

    At 11.05 dB, one frame in ten has less BICM information than this code needs in white noise.
    """
    changes = {
        "ofdm": {
            "subcarriers": 256,
            "cyclic_prefix": 18,
            "sample_rate_hz": 3.84e6,
            "modulation": "16qam",
        },
        "channel": {"profile": "eva", "doppler_hz": 370},
        "code.rate": 0.5,
        "receivers.rounds": None,
        "sweep": {"ofdm.spreading": ["none", "otfs"], "snr_db": "8:0.5:15"},
    }
    ofdm, otfs = run(LINK, changes).crossing(against="ofdm.spreading=none")
    print(f"OFDM {ofdm['snr_db']:.2f} dB, OTFS {otfs['snr_db']:.2f} dB")
    assert ofdm["snr_db"] == pytest.approx(11.05, abs=0.8)
    assert otfs["gain_db_high"] < 0


def test_turbo_is_within_a_decibel_of_perfect_knowledge_on_each():
    changes = {
        "frame": {"symbols": 14, "pilot_spacing": 1, "pilot_symbols": [2, 7, 11]},
        "ofdm.modulation": "16qam",
        "code.rate": 0.5,
        "trials": 240,
        "receivers": {"turbo": {}, "perfect": {}},
        "sweep": {"ofdm.spreading": NAMES, "snr_db": "8:0.5:14"},
    }
    for row in run(LINK, changes).crossing(against="perfect")[::2]:
        print(*(f"{v:.2f}" if isinstance(v, float) else v for v in row.values()))
        assert row["gain_db_high"] >= -1 and row["gain_db_high"] - row["gain_db_low"] < 2
