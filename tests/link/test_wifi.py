import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofdmsim import InputError
from ofdmsim.link import wifi as grid
from ofdmsim.link.ofdm import to_samples
from ofdmsim.link.transmitter import CERTAIN
from ofdmsim.link.wifi import (
    RATES,
    PacketChain,
    Signal,
    encode_symbols,
    read_signal,
    scrambler,
    to_bits,
    with_fcs,
)
from tests.setups import point, run

LINK = {
    "trials": 2,
    "snr_db": 30,
    "wifi": {"bytes": 60},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 30, "fdT": 0.0005},
    "cfo": {"value": 0.1},
    "receivers": {"preamble": {}},
}


def text(bits):
    return "".join(map(str, bits))


def packet(mcs, length):
    chain = PacketChain(RATES[mcs], length, 8 * (length - 4))
    return chain, np.random.default_rng(length).integers(2, size=chain.payload_bits, dtype=np.uint8)


def test_the_standards_own_figures():
    assert [rate.data_bits / 4 for rate in RATES] == [6, 9, 12, 18, 24, 36, 48, 54]
    assert text(scrambler(0b1110000)[:32]) == "00001110111100101100100100000010"
    example = Signal(mcs=5, psdu_bytes=100)  # of the annex that encodes a whole packet
    assert text(example.bits) == "101100010011000000000000"
    assert text((example.elements > 0) * 1) == "100101001101000000010100100000110010010010010100"
    short, long = (to_samples(grid.on_band(elements)) / 8 for elements in (grid.SHORT, grid.LONG))
    assert np.allclose(short[:3], [0.046 + 0.046j, -0.132 + 0.002j, -0.013 - 0.079j], atol=1e-3)
    assert np.allclose(long[:3], [0.156, -0.005 - 0.120j, 0.040 - 0.111j], atol=1e-3)


def test_two_ordinary_symbols_make_the_long_training():
    symbols = to_samples(grid.on_band(grid.TRAINING))[:, np.arange(-16, 64)]
    assert np.allclose(
        symbols.ravel(), to_samples(grid.on_band(grid.LONG))[np.arange(-32, 128) % 64]
    )


@given(st.integers(0, 7), st.integers(1, 4095))
def test_signal_is_read_through_two_wrong_elements(mcs, length):
    llrs = -Signal(mcs, length).elements
    llrs[[length % 48, (length + 5) % 48]] *= -1
    assert read_signal(llrs) == Signal(mcs, length)


@pytest.mark.parametrize("flipped", [[17], [4, 17], [3, 17], [5, 17]])
def test_signal_with_a_bad_parity_reserved_bit_rate_or_length_is_refused(flipped):
    bits = Signal(2, 1).bits
    bits[flipped] ^= 1
    assert read_signal(1 - 2.0 * encode_symbols(bits, RATES[0])) is None


@given(st.integers(0, 7), st.integers(5, 200))
def test_a_packet_decodes_and_its_checksum_confirms_its_bits(mcs, length):
    chain, payload = packet(mcs, length)
    signs = 1 - 2.0 * chain.encode(payload)
    decoded = chain.decoder().decode(signs, feedback=True)
    assert decoded.crc_ok and np.array_equal(decoded.payload, payload)
    assert zlib.crc32(chain.psdu(payload)) == 0x2144DF1C  # what every valid FCS leaves
    assert (decoded.extrinsic * signs >= 0).all()
    assert np.sum(decoded.extrinsic * signs == CERTAIN) > 8 * length


def test_every_scrambler_seed_is_found():
    psdu, chain = with_fcs(b"0123456789"), PacketChain(RATES[0], 14, 80)
    for seed in range(1, 128):
        bits = np.resize(scrambler(seed), 144)
        bits[16:128] ^= to_bits(psdu)
        bits[128:134] = 0
        decoded = chain.decoder().decode(1 - 2.0 * encode_symbols(bits, RATES[0]))
        assert decoded.crc_ok and chain.psdu(decoded.payload) == psdu


@pytest.mark.parametrize("scale", [0, 1])
def test_silence_and_noise_fail_the_checksum(scale):
    chain, _ = packet(3, 40)
    llrs = scale * np.random.default_rng(0).normal(size=chain.coded_bits)
    decoded = chain.decoder().decode(llrs, feedback=True)
    assert not decoded.crc_ok and np.isfinite(decoded.extrinsic).all()


def test_every_rate_is_simulated():
    results = run(LINK, {"sweep": {"wifi.mcs": list(range(8)), "snr_db": [-10, 35]}})
    assert (results["bler"].squeeze() == [1, 0]).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"wifi.bytes": 4}, "wifi.bytes"),
        ({"wifi.mcs": 8}, "wifi.mcs"),
        ({"wifi.bandwidth_mhz": 40}, "10 or 20"),
        ({"antennas.tx": 2}, "antennas.tx: 2 contradicts `wifi`"),
        ({"ofdm.subcarriers": 128}, "ofdm.subcarriers: 128 contradicts `wifi`"),
        ({"nr": {"prbs": 4, "mcs": 1}}, "either nr or wifi"),
    ],
)
def test_what_the_standard_does_not_allow_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        point(LINK, changes)
