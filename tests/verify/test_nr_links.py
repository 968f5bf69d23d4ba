"""What docs/nr.md says of the downlink, transform precoding and the codebooks."""

import json
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import ofdmsim
from ofdmsim.link.ldpc import VERSIONS
from ofdmsim.link.nr.section import NrSection
from tests.link.grids import grid_of
from tests.link.plain import is_limited
from tests.setups import ROOT, generator, point, run

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]

BUFFER_PRBS = {24: 32, 51: 66}


def made_by(variable, script, path, given=None):
    if not (python := os.environ.get(variable)):
        pytest.skip(f"{variable} names no interpreter for {script}")
    command = [python, Path(__file__).with_name(script), path]
    subprocess.run(command, input=json.dumps(given), text=True, check=True)
    return np.load(path)


def test_every_tpmi_gives_sionnas_grid(tmp_path):
    made = made_by("SIONNA_PYTHON", "sionna_codebook.py", tmp_path / "grids.npz")
    cases = [name.removeprefix("grid ") for name in made if name.startswith("grid")]
    assert len(cases) == 71
    for case in cases:
        keys = dict(zip(("antenna_ports", "layers", "tpmi"), map(int, case.split()), strict=True))
        ours = grid_of(keys | {"prbs": 3, "mcs": 14, "cell_id": 7}, made[f"payload {case}"])
        np.testing.assert_allclose(ours, made[f"grid {case}"], atol=1e-6, err_msg=case)


def random_downlink(random):
    def pick(*values):
        return values[random.integers(len(values))]

    carrier, layers, mapping = pick(*BUFFER_PRBS), pick(1, 1, 2, 3, 4), pick("a", "b")
    prbs = pick(3, carrier - 2, carrier)
    start = pick(0, 1, 2) if mapping == "b" else 0  # neoradium counts mapping A from the allocation
    dmrs = {"type": pick(1, 2), "length": pick(1, 1, 2), "additional_position": pick(0, 1, 2, 3)}
    return {
        **{"link": "down", "spacing_khz": 30, "carrier_prbs": carrier, "prbs": prbs},
        **{"first_prb": (carrier - prbs) // 2, "layers": layers, "max_layers": pick(layers, 4)},
        **{"mcs": pick(*range(3, 28)), "mcs_table": pick(1, 2), "mapping": mapping},
        **{"start_symbol": start, "symbols": pick(*range(3, 15 - start))},
        **{"rnti": pick(*range(999)), "cell_id": pick(*range(999)), "slot": pick(*range(20))},
        "dmrs": dmrs | ({"first_symbol": pick(2, 3)} if mapping == "a" else {}),
    }


def is_tie(information_bits):
    """TS 38.214, 5.1.3.2, rounds a tie in the block size up; neoradium rounds it to even."""
    step = 2 ** (int(information_bits - 24).bit_length() - 6)
    return information_bits > 3824 and (information_bits - 24) % step == step / 2


def test_random_downlink_slots_equal_those_of_two_other_packages(tmp_path):
    random, cases = generator(), []
    while len(cases) < 80:
        try:
            sent = NrSection.parse(nr := random_downlink(random)).shared_channel
        except ofdmsim.SettingError:
            continue
        if sent.chain.payload_bits < 640 or (nr["mapping"], nr["symbols"]) == ("b", 6):
            continue  # one of the two cannot make these
        if len(cases) < 16 and not is_limited(sent.chain):
            continue
        (bits, rate), turn = sent.schemes[sent.mcs], len(cases) % 4
        if is_tie(sent.chain.qam_symbols * bits * rate):
            continue
        cases.append(
            {"nr": nr, "bits": bits, "rate": float(rate), "version": VERSIONS[turn]}
            | {"buffer_prbs": BUFFER_PRBS[nr["carrier_prbs"]]}
        )
    made = made_by("ORACLE_PYTHON", "downlink_oracle.py", tmp_path / "grids.npz", cases)
    for index, case in enumerate(cases):
        turn = index % 4  # whose slot is the case's
        timing = {"transmissions": 4, "harq_gap_slots": 20}
        ours = grid_of(case["nr"] | timing, made[f"payload {index}"], turn)
        np.testing.assert_allclose(ours, made[f"grid {index}"], atol=3e-3, err_msg=str(case))


def test_random_ptrs_grids_equal_neoradiums(tmp_path):
    random, cases = generator(), []
    while len(cases) < 40:
        ptrs = {
            "time_density": 2 ** random.integers(3),
            "frequency_density": 2 + 2 * random.integers(2),
        }
        nr = random_downlink(random) | {"ptrs": {key: int(value) for key, value in ptrs.items()}}
        nr["first_prb"] = 0  # TS 38.211 counts the PT-RS's PRBs from the allocation; neoradium not
        with suppress(ofdmsim.SettingError):
            if NrSection.parse(nr).shared_channel and (nr["mapping"], nr["symbols"]) != ("b", 6):
                cases.append(nr)
    made = made_by("ORACLE_PYTHON", "ptrs_oracle.py", tmp_path / "grids.npz", cases)
    for index, nr in enumerate(cases):
        sent = NrSection.parse(nr).shared_channel
        np.testing.assert_allclose(
            sent.pilot_grid(sent.slot), made[f"grid {index}"], atol=5e-3, err_msg=str(nr)
        )
        assert sent.chain.qam_symbols == made[f"symbols {index}"], nr


def test_svd_from_eight_antennas_needs_the_snr_of_eight_receive_antennas():
    link = {"find": {"bler": 0.1, "within_db": 0.25}, "trials": 3000, "metrics": ["bler"]}
    link |= {"nr": {"link": "down", "prbs": 4, "mcs": 9}, "channel": {"fdT": 0}}
    link |= {"receivers": {"perfect": {}}, "sweep": {"snr_db": "-8:0.25:0"}}
    beams = {"nr.antenna_ports": 8, "nr.precoding": {"kind": "svd"}}
    sending, receiving = (
        run(link, own).crossing()[0]["snr_db"] for own in (beams, {"antennas.rx": 8})
    )
    print(f"{sending:.2f} and {receiving:.2f} dB")
    assert sending == pytest.approx(receiving, abs=0.6)


def needed_in_plain_noise(nr, snrs):
    link = {
        "find": {"bler": 0.1, "within_db": 0.06},
        "trials": 300,
        "metrics": ["bler"],
        "nr": nr,
        "channel": {"fading": "none"},
        "receivers": {"perfect": {"decoder_rounds": 1}},
        "sweep": {"snr_db": snrs},
    }
    (row,) = run(link).crossing()
    print(f"{nr}: {row['snr_db']:.2f} dB")
    return row["snr_db"]


@pytest.mark.parametrize(("mcs", "snrs"), [(16, "8:0.1:9"), (7, "0.5:0.1:2")])
def test_in_plain_noise_transform_precoding_has_the_waterfall_of_cp_ofdm(mcs, snrs):
    plain, spread = (
        needed_in_plain_noise({"prbs": 25, "mcs": mcs, "transform_precoding": on}, snrs)
        for on in (False, True)
    )
    assert spread == pytest.approx(plain, abs=0.2)


def test_pi2_bpsk_needs_half_the_snr_of_qpsk_with_the_same_code():
    """The nominal rates differ, but at these widths both round to one block size."""
    qpsk = {"prbs": 15, "mcs": 4}
    bpsk = {"prbs": 30, "mcs": 1, "transform_precoding": True, "pi2_bpsk": True}
    links = ({"snr_db": 0, "nr": nr, "channel": {"fading": "none"}} for nr in (qpsk, bpsk))
    chains = [point(link).model.chain for link in links]
    assert {(chain.payload_bits, chain.coded_bits) for chain in chains} == {(1320, 4320)}
    plain = needed_in_plain_noise(qpsk, "-2.5:0.1:-1")
    assert needed_in_plain_noise(bpsk, "-5.5:0.1:-4") == pytest.approx(plain - 3.01, abs=0.2)


@pytest.mark.parametrize("name", ["nr_downlink_train", "nr_transform_precoding"])
def test_turbo_is_within_a_decibel_of_perfect_knowledge(name):
    rows = run(ROOT / f"configs/{name}.yaml", {"receivers.lmmse": None}).crossing(against="perfect")
    for row in (row for row in rows if row["receiver"] == "turbo"):
        print(*(f"{v:.2f}" if isinstance(v, float) else v for v in row.values()))
        assert row["gain_db_high"] >= -1 and row["gain_db_high"] - row["gain_db_low"] < 2


@pytest.mark.parametrize("bundling", [False, True])
def test_four_repetitions_gain_at_least_six_db_in_plain_noise(bundling):
    nr = {"prbs": 8, "mcs": 5}
    repeated = nr | {"repetitions": 4, "dmrs": {"bundling": bundling}}
    assert needed_in_plain_noise(nr, "-2:0.1:1") >= 6 + needed_in_plain_noise(repeated, "-9:0.1:-5")
