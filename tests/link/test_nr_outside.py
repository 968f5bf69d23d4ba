"""Against vectors that others made, in the folder that OFDMSIM_OUTSIDE names.

The uplink's are from Sionna's test/unit/nr. The downlink's and the low-PAPR sequences are from the
tests of hahaliu2001/python_5gtoolbox.
"""

import json
import os
import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from ofdmsim.link.ldpc import VERSIONS, TransportChain, gold, scrambling_seed, segment
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.nr.shared_channel import base_sequence
from tests.link.grids import grid_of
from tests.link.plain import standard_bits

OUTSIDE = os.environ.get("OFDMSIM_OUTSIDE")
pytestmark = pytest.mark.skipif(not OUTSIDE, reason="OFDMSIM_OUTSIDE is not set")


@pytest.mark.parametrize("number", [0, 1, 2, 3, 4, 5, 7])
def test_transport_blocks_agree_bit_for_bit(number):
    case = np.load(Path(OUTSIDE, "nr_transport_blocks", f"case_{number}.npz"))
    payload, expected = case["u_ref"][0], case["c_ref"][0]
    bits, layers = int(case["num_bits_per_symbol"]), int(case["num_layers"])
    seed = scrambling_seed(int(case["n_rnti"]), int(case["n_id"]))
    code = segment(len(payload), Fraction(float(case["coderate"])))
    chain = TransportChain(code, len(expected) // bits, bits, layers, seed)
    coded = chain.encode(payload)
    assert np.array_equal(standard_bits(coded, bits), expected)
    assert np.array_equal(expected ^ gold(seed, len(expected)), case["c_ref_no_scr"][0])
    decoded = chain.decoder().decode(8.0 - 16.0 * coded)
    assert decoded.crc_ok
    assert np.array_equal(decoded.payload, payload)


@pytest.mark.parametrize("number", range(20))
def test_grids_agree_cell_for_cell(number):
    path = Path(OUTSIDE, "nr_grids", f"case_{number}.json")
    settings, case = json.loads(path.read_text()), np.load(path.with_suffix(".npz"))
    carrier, pusch, dmrs = settings["carrier"], settings["pusch"], settings["pusch"]["dmrs"]
    section = {
        "prbs": pusch["n_size_bwp"],
        "layers": pusch["num_layers"],
        "mcs": pusch["tb"]["mcs_index"],
        "mcs_table": pusch["tb"]["mcs_table"],
        "rnti": pusch["n_rnti"],
        "cell_id": carrier["n_cell_id"],
        "slot": carrier["slot_number"],
        "dmrs": {
            "type": dmrs["config_type"],
            "cdm_groups_without_data": dmrs["num_cdm_groups_without_data"],
            "ports": dmrs["dmrs_port_set"],
            **{key: dmrs[key] for key in ("length", "additional_position", "n_id", "n_scid")},
        },
    }
    expected = np.atleast_3d(case["grid"]).transpose(1, 2, 0)
    np.testing.assert_allclose(grid_of(section, case["bits"].ravel()), expected, atol=1e-6)


@pytest.mark.parametrize("number", range(15))
def test_downlink_grids_agree_in_each_redundancy_version(number):
    """With two CDM groups their DM-RS is 3 dB below the data, where the standard's is above."""
    path = Path(OUTSIDE, "nr_downlink", f"case_{number}.json")
    settings, case = json.loads(path.read_text()), np.load(path.with_suffix(".npz"))
    versions = tuple(settings["redundancy_versions"])
    assert versions == VERSIONS[: len(versions)]
    section = settings["nr"] | {"transmissions": len(versions), "harq_gap_slots": 1}
    sent = NrSection.parse(section).shared_channel
    known = NrSection.parse(section).build().waveform.known
    for turn, slot in enumerate(case["grid"]):
        expected = slot[sent.allocation.start_symbol :][: sent.allocation.symbols]
        if sent.dmrs.cdm_groups_without_data == 2:
            expected = np.where(known, 2**0.5 * 10 ** (3 / 20) * expected, expected)
        ours = grid_of(section, case["payload"].ravel(), turn)
        np.testing.assert_allclose(ours, expected, atol=1e-6)
    assert len(case["grid"]) == len(versions)


def test_low_papr_sequences_agree():
    cases = np.load(Path(OUTSIDE, "nr_low_papr.npz"))
    assert len(cases) == 10
    for name, expected in cases.items():
        group, number, shift, length = map(int, re.findall(r"\d+", name))
        turned = np.exp(2j * np.pi * shift / 12 * np.arange(length))
        ours = base_sequence(group, number, length) * turned
        np.testing.assert_allclose(ours, expected.ravel(), atol=1e-5)
