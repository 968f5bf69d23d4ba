from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from ofdmsim.errors import SettingError
from ofdmsim.link.ldpc import (
    CRC16,
    CRC24A,
    CRC24B,
    GRAPH_1,
    GRAPH_2,
    LIFTINGS,
    chain_at_rate,
    gold,
    payload_size,
    scrambling_seed,
    segment,
)
from ofdmsim.link.ldpc_kernels import encode, encoder, fill_crcs, remainder, split
from ofdmsim.link.ofdm import Constellation
from tests.link import plain
from tests.link.links import delivered, payload_of

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
rates = st.integers(30, 940).map(lambda rate: rate / 1024)


def whole_codeword(graph, size, bits):
    places = np.arange(graph.columns * size, dtype=np.uint16)
    flips, codeword = np.zeros((2, len(places)), np.uint8)
    encode(encoder(graph.checks(size, np.arange(graph.columns))), bits, places, flips, codeword)
    return codeword


@pytest.mark.parametrize("length", [1, 8, 40, 1000, 8425])
def test_checksums_are_those_of_long_division(length):
    bits = np.random.default_rng(length).integers(2, size=length, dtype=np.uint8)
    for crc, name in [(CRC16, "16"), (CRC24A, "24A"), (CRC24B, "24B")]:
        word, weights = np.pad(bits, (0, crc.length)), crc.weights(length + crc.length)
        fill_crcs(word[None], weights, crc.length)
        assert word.tolist() == plain.with_crc(bits, name)
        assert not remainder(word, weights)
        word[length // 2] ^= 1
        assert remainder(word, weights)


@pytest.mark.parametrize("seed", [0, 1, 0x5A5A5A5A, 2**31 - 1])
def test_the_gold_sequence_is_that_of_its_registers(seed):
    assert gold(seed, 5000).tolist() == plain.gold(seed, 5000)


@pytest.mark.parametrize("graph", [GRAPH_1, GRAPH_2])
def test_codewords_of_every_lifting_size_satisfy_all_checks(graph):
    assert len(LIFTINGS) == 51
    generator = np.random.default_rng(0)
    for size in LIFTINGS:
        bits = generator.integers(2, size=graph.systematic_columns * size, dtype=np.uint8)
        codeword = whole_codeword(graph, size, bits)
        assert np.array_equal(codeword[: len(bits)], bits)
        assert not (plain.parity_matrix(graph.number, size) @ codeword % 2).any()


@seeded
@given(st.integers(24, 2_000_000) | st.integers(24, 20_000), rates)
def test_any_size_splits_evenly_into_codewords_that_satisfy_their_checks(coded_bits, rate):
    code = segment(payload_size(coded_bits, Fraction(rate)), Fraction(rate))
    assert code.payload_bits == pytest.approx(coded_bits * rate, rel=0.06, abs=24)
    payload = np.random.default_rng(0).integers(2, size=code.payload_bits, dtype=np.uint8)
    blocks = split(code, payload)
    assert blocks.shape == (code.blocks, code.block_bits)
    assert np.array_equal(code.join(blocks)[: len(payload)], payload)
    codeword = whole_codeword(code.graph, code.lifting, blocks[-1])
    assert not codeword[code.fillers].any()
    assert not (plain.parity_matrix(code.graph.number, code.lifting) @ codeword % 2).any()


@pytest.mark.parametrize(
    ("rate", "elements", "order", "layers"),
    [
        (0.1, 150, 2, 1),  # repetition
        (0.4, 700, 1, 1),
        (0.6, 160, 6, 2),
        (0.85, 90, 8, 3),
        (0.24, 8503, 2, 1),  # graph 2 in unequal shares
        (0.75, 2884, 4, 4),  # graph 1 in unequal shares
    ],
)
def test_every_redundancy_version_is_the_standards(rate, elements, order, layers):
    chain = chain_at_rate(rate, elements, order, layers)
    payload = payload_of(chain, np.random.default_rng(0))
    for transmission, version in enumerate([0, 2, 3, 1]):
        sizes = (rate, chain.coded_bits, order, layers)
        expected = plain.encode(payload, *sizes, version, scrambling_seed(1, 0))
        coded = chain.encode(payload, transmission)
        assert np.array_equal(plain.standard_bits(coded, order), expected)
        if order > 1:
            constellation = Constellation(order)
            points = constellation.points[constellation.pack(coded.reshape(-1, order))]
            np.testing.assert_allclose(points, plain.modulate(expected, order))


@seeded
@given(
    rates,
    st.integers(1, 300) | st.integers(1, 30_000),
    st.sampled_from([1, 2, 4, 6, 8]),
    st.integers(1, 5),
)
def test_every_chain_that_is_offered_decodes_without_noise(rate, elements, order, streams):
    try:
        chain = chain_at_rate(rate, elements, order, streams)
    except SettingError:
        reject()
    payload = payload_of(chain, np.random.default_rng(elements))
    coded = chain.encode(payload)
    assert len(coded) == elements * order
    assert delivered(chain.decoder().decode(20.0 - 40.0 * coded), payload)


@pytest.mark.parametrize(
    ("rate", "elements", "remedy"),
    [
        (0.1, 100, "raise the rate"),
        (0.5, 0, "more data resource elements"),
        (0.98, 9000, "lower the rate"),
    ],
)
def test_an_impossible_rate_is_refused_with_the_remedy(rate, elements, remedy):
    with pytest.raises(SettingError, match=f"^rate: .*{remedy}"):
        chain_at_rate(rate, elements, 2, 1)


def test_a_tie_in_the_block_size_is_rounded_up():
    """TS 38.214, 5.1.3.2. Here (N_info - 24) / 512 is 56.5, and rounding to even gives 28680."""
    assert payload_size(45056, Fraction(658, 1024)) == 29192
