"""Against the vectors in Sionna's test/unit/nr, in the folder that OFDMSIM_OUTSIDE names."""

import json
import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from ofdmsim.coding.rate_matching import Layout
from ofdmsim.coding.segmentation import segment
from ofdmsim.coding.sequences import gold
from ofdmsim.coding.transport_block import TransportChain, scrambling_seed
from ofdmsim.standards.nr.section import NrSection
from ofdmsim.streams import Streams
from ofdmsim.waveform.transmitter import transmit
from tests.coding.plain import standard_bits

OUTSIDE = os.environ.get("OFDMSIM_OUTSIDE")
pytestmark = pytest.mark.skipif(not OUTSIDE, reason="OFDMSIM_OUTSIDE is not set")


@pytest.mark.parametrize("number", [0, 1, 2, 3, 4, 5, 7])
def test_transport_blocks_agree_bit_for_bit(number):
    case = np.load(Path(OUTSIDE, "nr_transport_blocks", f"case_{number}.npz"))
    payload, expected = case["u_ref"][0], case["c_ref"][0]
    bits, layers = int(case["num_bits_per_symbol"]), int(case["num_layers"])
    seed = scrambling_seed(int(case["n_rnti"]), int(case["n_id"]))
    code = segment(len(payload), Fraction(float(case["coderate"])))
    chain = TransportChain(Layout(code, len(expected) // bits, bits, layers, seed))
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
    built = NrSection.parse(section).build(None)
    coded = built.chain.encode(case["bits"].ravel())
    frames = transmit(built.waveform, Streams(0, range(1)), coded[None, None])
    expected = np.atleast_3d(case["grid"]).transpose(1, 2, 0)
    np.testing.assert_allclose(frames.symbols[0][..., built.waveform.band], expected, atol=1e-6)
