"""The downlink, transform precoding and the codebooks."""

from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.link.ldpc import gold, payload_size, select
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.nr.shared_channel import base_sequence, codebook, schemes
from tests.link.grids import grid_of
from tests.link.plain import is_limited, standard_bits
from tests.setups import frames, point, run

LINK = {
    "trials": 3,
    "snr_db": 25,
    "nr": {"spacing_khz": 30, "prbs": 6, "mcs": 12},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 100, "fdT": 0.03},
    "receivers": {"perfect": {}, "lmmse": {}, "turbo": {}},
}
DOWN, TRANSFORMED = {"nr.link": "down"}, {"nr.transform_precoding": True}
KINDS = {
    "downlink a": DOWN | {"nr.start_symbol": 2, "nr.symbols": 12, "nr.layers": 2},
    "downlink b": DOWN | {"nr.mapping": "b", "nr.start_symbol": 3, "nr.symbols": 10},
    "transform precoding": TRANSFORMED | {"nr.cell_id": 3},
    "two layers, hopping": TRANSFORMED | {"nr.layers": 2, "nr.dmrs.hopping": "group"},
    "pi/2-BPSK": TRANSFORMED | {"nr.mcs": 1, "nr.pi2_bpsk": True, "nr.prbs": 3},
    "codebook": {"nr.layers": 2, "nr.antenna_ports": 4, "nr.tpmi": 15},
    "all of the uplink": TRANSFORMED | {"nr.antenna_ports": 4, "nr.tpmi": 14},
    "otfs": {"ofdm.spreading": "otfs"},
}


def shared_channel(**keys):
    return NrSection.parse({"prbs": 6, "mcs": 4} | keys).shared_channel


def payload_for(section):
    bits = NrSection.parse(section).build().chain.payload_bits
    return np.random.default_rng(0).integers(2, size=bits, dtype=np.uint8)


@pytest.mark.parametrize(
    ("mapping", "start", "symbols", "dmrs", "expected"),
    [
        ("a", 2, 12, {"additional_position": 2}, [2, 7, 11]),
        ("a", 1, 9, {"additional_position": 2}, [2, 6, 9]),
        ("a", 3, 11, {"first_symbol": 3, "length": 2}, [3, 4, 10, 11]),
        ("a", 0, 4, {"first_symbol": 3}, [3]),
        ("a", 1, 3, {"first_symbol": 3}, [3]),
        ("b", 4, 9, {"additional_position": 2}, [4, 8, 11]),
        ("b", 1, 13, {}, [1, 10]),
        ("b", 0, 12, {"length": 2}, [0, 1, 8, 9]),
    ],
)
def test_the_downlinks_dmrs_lie_on_these_symbols_of_the_slot(
    mapping, start, symbols, dmrs, expected
):
    sent = shared_channel(
        link="down", mapping=mapping, start_symbol=start, symbols=symbols, dmrs=dmrs
    )
    assert [start + symbol for symbol in sent.dmrs.symbols] == expected


def test_the_limited_buffer_holds_the_largest_block_at_two_thirds():
    assert payload_size(156 * 273 * 4 * 8, Fraction(948, 1024)) == 1_277_992
    chain = shared_channel(link="down", prbs=273, layers=4, mcs=27, mcs_table=2).chain
    assert chain.buffer_bits == 1_277_992 * 3 // (2 * chain.code.blocks) < 66 * 384
    for turn, column in enumerate((0, 33, 56, 17)):
        places = select(chain, turn).shares[0].places.astype(int) - 2 * 384
        assert places[0] == column * chain.buffer_bits // (66 * 384) * 384
        assert places.max() < chain.buffer_bits


def test_harq_from_a_limited_buffer_delivers_what_one_transmission_cannot():
    changes = {"nr": {"link": "down", "prbs": 32, "mcs": 20, "max_layers": 1, "transmissions": 4}}
    changes |= {"snr_db": 6, "channel": {"fading": "none"}, "receivers": {"perfect": {}}}
    assert is_limited(point(LINK, changes).model.chain)
    results = run(LINK, changes)
    assert results["bler"] == 1 and results["residual_bler"] == 0


def test_the_downlinks_clusters_are_the_uplinks_transposed():
    station, terminal = {"columns": 2, "pattern": "tr38901"}, {"polarisations": 2}
    changes = {"channel.profile": "cdl_c", "nr.layers": 2}
    up = point(LINK, changes | {"antennas": {"rx_array": station, "tx_array": terminal}})
    down = point(LINK, changes | DOWN | {"antennas": {"tx_array": station, "rx_array": terminal}})
    there, back = (frames(link)[1].gains.coefficients for link in (up, down))
    np.testing.assert_allclose(back, there.swapaxes(2, 3), atol=1e-6)
    np.testing.assert_allclose(down.model.tx_covariance, up.model.rx_covariance)


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 72, 150])
def test_the_low_papr_sequences_differ_and_have_low_peaks(length):
    sequences = np.array([base_sequence(group, 0, length) for group in range(30)])
    peaks_db = 20 * np.log10(abs(np.fft.fft(sequences, 32 * length)).max(axis=1) / length**0.5)
    assert peaks_db.max() < (3.1 if 6 < length < 30 else 7)
    assert (abs(sequences @ sequences.conj().T) / length - np.eye(30)).max() < 0.95


@pytest.mark.parametrize("hopping", [None, "group", "sequence"])
def test_the_dmrs_hops_by_the_gold_sequence(hopping):
    dmrs = {"hopping": hopping, "n_id": 95, "ports": [3], "length": 2}
    sent = shared_channel(prbs=12, first_prb=3, transform_precoding=True, dmrs=dmrs)
    for slot in range(10):
        for index, symbol in enumerate((2, 2, 10, 10)):
            time = 14 * slot + symbol
            hop = sum(2**m * int(gold(3, 1200)[8 * time + m]) for m in range(8))
            group = (95 + hop * (hopping == "group")) % 30
            number = int(gold(95, 140)[time]) * (hopping == "sequence")
            expected = 2**0.5 * base_sequence(group, number, 72) * (-1) ** np.arange(72)
            np.testing.assert_allclose(sent.dmrs_grid(slot)[symbol + index % 2, 0, 1::2], expected)


def test_pi2_bpsk_is_the_standards_mapping_behind_a_dft():
    section = {"prbs": 2, "mcs": 1, "transform_precoding": True, "pi2_bpsk": True}
    payload, built = payload_for(section), NrSection.parse(section).build()
    bits = standard_bits(built.chain.encode(payload), 1)
    expected = 1j ** (np.arange(len(bits)) % 2) * (1 + 1j) * (1 - 2.0 * bits) / 2**0.5
    data = np.delete(grid_of(section, payload), [2, 11], axis=0)
    np.testing.assert_allclose(np.fft.ifft(data, norm="ortho").ravel(), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("table", "mcs", "pi2_bpsk", "bits", "rate"),
    [
        (1, 1, True, 1, 314),
        (1, 1, False, 2, 157),
        (1, 17, True, 6, 466),
        (1, 27, False, 6, 948),
        (2, 0, True, 2, 120),
        (3, 5, True, 1, 198),
        (3, 15, True, 2, 679),
        (3, 22, False, 4, 699),
        (3, 27, False, 6, 772),
    ],
)
def test_transform_precoding_has_its_own_schemes(table, mcs, pi2_bpsk, bits, rate):
    every = schemes(table, True, pi2_bpsk)
    assert len(every) == 28 and every[mcs] == (bits, Fraction(rate, 1024))


def test_every_precoder_has_orthogonal_layers_and_equal_antennas():
    sizes = {(2, 1): 6, (4, 1): 28, (2, 2): 3, (4, 2): 22, (4, 3): 7, (4, 4): 5}
    for (ports, layers), count in sizes.items():
        for transformed in (False, True):
            matrices = codebook(ports, layers, transformed)
            assert len({matrix.tobytes() for matrix in matrices}) == count
            for matrix in matrices:
                np.testing.assert_allclose(np.triu(matrix.conj().T @ matrix, 1), 0, atol=1e-12)
                assert set(np.round(ports * (abs(matrix) ** 2).sum(axis=1), 9)) <= {0, 1}
    np.testing.assert_allclose(2 * codebook(4, 1, True)[12].ravel(), [1, 1, 1, -1])


@pytest.mark.parametrize(
    ("layers", "tpmi", "correlation"),
    [
        (2, 16, "medium"),
        pytest.param(1, 0, "low", marks=pytest.mark.verify),
        pytest.param(1, 13, "high", marks=pytest.mark.verify),
        pytest.param(3, 1, "low", marks=pytest.mark.verify),
    ],
)
def test_the_precoded_channel_has_the_statistics_that_receivers_are_told(layers, tpmi, correlation):
    changes = {"nr.antenna_ports": 4, "nr.layers": layers, "nr.tpmi": tpmi, "nr.prbs": 1}
    changes |= {"channel": {"fdT": 0.01, "correlation": correlation, "timing_offset_samples": 0}}
    setup = point(LINK, changes | {"antennas.rx": 4, "snr_db": 40, "receivers": {"perfect": {}}})
    (observation, truth), model = frames(setup, trials=400), setup.model
    sent = observation.told(truth.labels).symbols
    left = observation.received - truth.gains.response().apply(sent)
    assert np.mean(abs(left) ** 2) == pytest.approx(model.noise_variance, rel=0.02)
    gains = truth.gains.coefficients[:, 0, 0, :, 0, 0]
    told = np.eye(layers) if model.tx_covariance is None else model.tx_covariance
    told = told * model.user_powers
    assert abs(gains.T @ gains.conj() / 400 - told).max() < 0.25 * abs(told).max()
    if correlation == "low":
        assert model.user_powers == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
def test_frames_and_recordings_are_received(cli, kind):
    link = ofdmsim.load_scenario(LINK, KINDS[kind] | {"cfo.value": 0.1}).to_yaml()
    Path("link.yaml").write_text(link)
    assert cli("generate", "link.yaml", "-o", "frames.h5").status == 0
    assert cli("receive", "link.yaml", "frames.h5", "-o", "out.h5", "-j", 1).status == 0
    results = ofdmsim.load_results("out.h5")
    assert not results["bler"].any() and results["mse_channel"][1:].max() < 0.03
    with h5py.File("frames.h5") as file:
        payloads = [np.packbits(bits).tobytes() for bits in file["payload"][:, 0]]
        assert ("precoder" in file) == ("nr.tpmi" in KINDS[kind])
    assert cli("generate", "link.yaml", "-o", "air.sigmf-meta").status == 0
    found = ofdmsim.decode("link.yaml", "air.sigmf-meta", receiver="turbo")
    assert [frame.payload for frame in found if frame.crc_ok] == payloads


@pytest.mark.parametrize(
    ("nr", "key", "words"),
    [
        ({"prbs": 7, "transform_precoding": True}, "prbs", "above 5, not 7; use 6 or 8"),
        ({"layers": 3, "transform_precoding": True}, "layers", "carries 1 or 2"),
        ({"mcs": 28, "transform_precoding": True}, "mcs", "choose from 0 to 27"),
        ({"dmrs": {"type": 2}, "transform_precoding": True}, "dmrs.type", "needs 1"),
        ({"tpmi": 6, "antenna_ports": 2}, "tpmi", "no TPMI 6; choose from 0 to 5"),
        ({"tpmi": 1}, "tpmi", "set antenna_ports to 2 or 4"),
        ({"antenna_ports": 2, "layers": 3}, "antenna_ports", "cannot carry 3"),
        ({"tpmi": 0, "link": "down"}, "tpmi", "belongs to the uplink"),
        ({"transform_precoding": True, "link": "down"}, "transform_precoding", "to the uplink"),
        ({"frc": "G-FR1-A4-8", "link": "down"}, "frc", "belongs to the uplink"),
        ({"max_layers": 2}, "max_layers", "belongs to the downlink"),
        ({"max_layers": 1, "layers": 2, "link": "down"}, "max_layers", "less than the 2"),
        ({"start_symbol": 3, "symbols": 9, "link": "down"}, "start_symbol", "at symbol 2, not 3"),
        ({"symbols": 14, "mapping": "b", "link": "down"}, "symbols", "2 to 13 symbols"),
    ],
)
def test_a_mistake_gets_one_line_with_file_line_and_key(cli, nr, key, words):
    text = yaml.safe_dump(LINK | {"nr": LINK["nr"] | nr})
    Path("link.yaml").write_text(text)
    line = next(n for n, row in enumerate(text.split("\n"), 1) if f" {key.split('.')[-1]}:" in row)
    outcome = cli("check", "link.yaml")
    assert outcome.status == 2 and outcome.err.count("\n") == 1
    assert f"link.yaml:{line}: nr.{key}: " in outcome.err and words in outcome.err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (TRANSFORMED | {"ofdm.spreading": "otfs"}, "nr.transform_precoding sets it"),
        (DOWN | {"users.each": {"a": {}}}, "the downlink has one transmitter"),
        ({"nr.antenna_ports": 2, "antennas.tx": 1}, "which makes it 2"),
        ({"nr.antenna_ports": 2, "cfo.value": [[0.1], [0.2]]}, "share an oscillator"),
        ({"nr.antenna_ports": 2, "channel": {"fading": "birth_death"}}, "share their paths"),
        (
            TRANSFORMED | {"nr.layers": 2, "nr.tpmi": 1, "radio.tx.amplifier.backoff_db": 3},
            "undoes the low PAPR",
        ),
        (
            {"users.each": {"a": {}, "b": {"nr": {"transform_precoding": True}}}},
            "its waveform differs on PRBs 0 to 5",
        ),
    ],
)
def test_what_does_not_go_together_is_refused(changes, words):
    with pytest.raises(ofdmsim.InputError, match=words):
        point(LINK, changes)
