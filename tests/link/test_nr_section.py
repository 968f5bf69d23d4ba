import numpy as np
import pytest

from ofdmsim.errors import SettingError
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.nr.shared_channel import reference_channels, schemes
from tests.link import plain

# The DM-RS symbols in hexadecimal, for additional positions 0 on, by the allocation's length.
SINGLE_A = "2 2 2 2;" * 4 + "2 27 27 27;" * 2 + "2 29 269 269;" * 2 + "2 29 269 258b;"
SINGLE_B = "0 0 0 0;" * 4 + "0 04 04 04;" * 3 + "0 06 036 036;" * 2 + "0 08 048 0369;" * 2
POSITIONS = {
    ("a", 1): ";" * 3 + SINGLE_A + "2 2b 27b 258b;" * 2,
    ("b", 1): SINGLE_B + "0 0a 05a 0369;" * 3,
    ("a", 2): ";" * 3 + "23 23;" * 6 + "23 2389;" * 3 + "23 23ab;" * 2,
    ("b", 2): ";" * 4 + "01 01;" * 3 + "01 0156;" * 2 + "01 0178;" * 2 + "01 019a;" * 3,
}


def section(**keys):
    return NrSection.parse({"prbs": 4, "mcs": 5} | keys)


def test_all_reference_channels_have_their_listed_sizes():
    assert len(reference_channels()) == 48
    for name, listed in reference_channels().items():
        for mapping in "ab":
            chain = NrSection.parse({"frc": name, "mapping": mapping}).build().chain
            code = chain.code
            found = [chain.payload_bits, code.blocks, code.block_bits, chain.coded_bits]
            keys = ["payload_bits", "code_blocks", "block_bits", "coded_bits"]
            assert found == [listed[key] for key in keys], name


def test_schemes_rise_in_efficiency():
    for table, count in [(1, 29), (2, 28), (3, 29)]:
        efficiency = np.array([float(bits * rate) for bits, rate in schemes(table)])
        assert len(efficiency) == count
        assert np.diff(efficiency).min() > -0.004  # MCS 17 of table 1 is a little below 16


@pytest.mark.parametrize(("mapping", "length"), POSITIONS)
def test_dmrs_positions(mapping, length):
    for symbols, row in enumerate(POSITIONS[mapping, length].split(";")[:14], 1):
        for additional in range(4):
            dmrs = {"length": length, "additional_position": additional}
            dmrs["cdm_groups_without_data"] = 1
            if additional >= len(row.split()):
                with pytest.raises(SettingError):
                    section(mapping=mapping, symbols=symbols, dmrs=dmrs).build()
                continue
            known = section(mapping=mapping, symbols=symbols, dmrs=dmrs).build().waveform.known
            found = "".join(f"{symbol:x}" for symbol in np.flatnonzero(known.any(axis=(1, 2))))
            assert (len(known), found) == (symbols, row.split()[additional])


@pytest.mark.parametrize(("kind", "ports"), [(1, [0, 1, 4, 5]), (1, [2, 7]), (2, [4, 5, 10, 11])])
def test_ports_are_orthogonal_and_a_dmrs_symbol_has_the_power_of_the_data(kind, ports):
    dmrs = {"type": kind, "length": 2, "ports": ports, "cdm_groups_without_data": kind + 1}
    grid = section(layers=len(ports), dmrs=dmrs).shared_channel.dmrs_grid(3)
    one_prb = grid[2:4, :, :12].swapaxes(0, 1).reshape(len(ports), -1)
    np.testing.assert_allclose(one_prb @ one_prb.conj().T / 24, np.eye(len(ports)), atol=1e-12)


def test_the_dmrs_counts_from_the_carriers_edge_and_the_slots_start():
    keys = {"mapping": "b", "start_symbol": 5, "symbols": 4, "first_prb": 3, "cell_id": 77}
    grid = section(**keys, dmrs={"n_scid": 1}).shared_channel.dmrs_grid(4)
    seed = (2**17 * (14 * 4 + 5 + 1) * (2 * 77 + 1) + 2 * 77 + 1) % 2**31
    expected = np.sqrt(2) * plain.modulate(plain.gold(seed, 7 * 12), 2)[3 * 6 :]
    np.testing.assert_allclose(grid[0, 0, ::2], expected)
    assert not grid[0, 0, 1::2].any()


def test_retransmissions_move_on_through_the_radio_frame():
    built = section(transmissions=3, slot=1).build()
    assert built.starts == (0, 112, 224)
    for values, slot in zip(built.waveform.pattern.symbols, [1, 9, 7], strict=True):
        assert np.array_equal(values, section(slot=slot).build().waveform.pattern.symbols[0])
    assert not np.array_equal(*built.waveform.pattern.symbols[:2])


@pytest.mark.parametrize(
    ("keys", "override", "size", "prefix", "rate_hz", "lowest"),
    [
        ({"prbs": 1}, None, 128, 9, 1.92e6, -6),
        ({"prbs": 25}, None, 512, 36, 7.68e6, -150),
        ({"prbs": 25}, 1536, 1536, 108, 23.04e6, -150),
        ({"prbs": 273, "spacing_khz": 30}, None, 4096, 288, 122.88e6, -1638),
        ({"first_prb": 10, "carrier_prbs": 51}, None, 1024, 72, 15.36e6, -186),
    ],
)
def test_the_carrier_is_centred_in_its_transform(keys, override, size, prefix, rate_hz, lowest):
    waveform = section(**keys).build(override).waveform
    assert (waveform.subcarriers, waveform.cyclic_prefix) == (size, prefix)
    assert waveform.sample_rate_hz == rate_hz
    assert np.array_equal(waveform.band - size // 2, lowest + np.arange(12 * keys.get("prbs", 4)))


@pytest.mark.parametrize(
    "keys",
    [
        {"frc": "g-fr1-a4-29a", "mapping": "B", "layers": 1},
        {"prbs": 3, "mcs": 0, "layers": 2, "dmrs": {"ports": [2, 0], "n_id": 0}},
    ],
)
def test_stored_settings_parse_to_the_same(keys):
    parsed = NrSection.parse(keys)
    assert NrSection.parse(parsed.model_dump(mode="json", exclude_none=True)) == parsed


FRC = {"frc": "G-FR1-A4-29A", "prbs": None, "mcs": None}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"prbs": None}, "prbs: missing"),
        ({"mcs": 28, "mcs_table": 2}, "mcs: table 2 has no MCS 28"),
        ({"first_prb": 22, "carrier_prbs": 25}, "first_prb: .* do not fit"),
        ({"first_prb": 272}, "first_prb: .* do not fit"),
        ({"carrier_prbs": 3}, "carrier_prbs: .* do not fit"),
        ({"mapping": "b", "start_symbol": 8, "symbols": 7}, "symbols: .* at most 6"),
        ({"start_symbol": 2, "symbols": 10}, "start_symbol: .* use mapping b"),
        ({"mapping": "b", "symbols": 1}, "symbols: .* no resource element for data"),
        ({"mapping": "b", "symbols": 2, "prbs": 1}, "mcs: .* too little parity"),
        ({"slot": 10}, "slot: .* 0 to 9"),
        ({"layers": 3, "dmrs": {"cdm_groups_without_data": 1}}, "layers: .* carries 2"),
        ({"dmrs": {"cdm_groups_without_data": 3}}, "dmrs.cdm_groups_without_data: type 1"),
        ({"dmrs": {"ports": [4]}}, r"dmrs.ports\[0\]: .* no port 4"),
        ({"layers": 2, "dmrs": {"ports": [1, 1]}}, r"dmrs.ports\[1\]: .* twice"),
        ({"dmrs": {"ports": [0, 1]}}, "dmrs.ports: has 2"),
        ({"dmrs": {"first_symbol": 3, "additional_position": 3}}, "dmrs.additional_position"),
        ({"symbols": 4, "dmrs": {"first_symbol": 3, "length": 2}}, "dmrs.length"),
        ({"mapping": "b", "dmrs": {"first_symbol": 3}}, "dmrs.first_symbol"),
        ({"frc": "G-FR1-A4-29B"}, "frc: .* did you mean"),
        (FRC | {"prbs": 24}, "prbs: 24 contradicts G-FR1-A4-29A, which has 25"),
        (FRC | {"dmrs": {"additional_position": 1}}, "dmrs.additional_position: 1 contradicts"),
    ],
)
def test_what_the_standard_rules_out_is_refused_at_its_key(keys, message):
    with pytest.raises(SettingError, match=f"^{message}"):
        section(**keys).build()


def test_a_transform_too_small_for_the_carrier_is_refused():
    with pytest.raises(SettingError, match=r"ofdm\.subcarriers is 256"):
        section(prbs=25).build(256)
