from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.link.ldpc import chain_at_rate, select
from ofdmsim.link.transmitter import CERTAIN, Layout
from ofdmsim.link.wifi import RATES, PacketChain
from tests.link import plain
from tests.link.links import blocks, delivered, payload_of, through_noise

HALF = chain_at_rate(0.5, 2000, 2, 1)  # it needs 1.4 dB
THREE_BLOCKS = chain_at_rate(0.66, 14000, 2, 1)  # 3 dB
REPEATING = chain_at_rate(0.06, 4000, 2, 1)  # -9 dB


def failures(chain, snr_db, count, distort=lambda llrs: llrs):
    sent = blocks(chain, snr_db, count)
    return sum(not delivered(chain.decoder().decode(distort(r)), p) for p, r in sent)


@pytest.mark.parametrize(("rate", "snr_db"), [(0.19, -4.45), (0.5, 1.0), (0.85, 5.65)])
def test_it_does_as_well_as_sum_product_with_a_third_of_a_decibel_less(rate, snr_db):
    chain = chain_at_rate(rate, 1000, 2, 1)
    code, selection = chain.code, select(chain, 0)
    (share,), width = selection.shares, selection.checks.width * code.lifting
    matrix = plain.parity_matrix(code.graph.number, code.lifting)
    matrix, exact = matrix[: width - code.fillers.stop, :width], 0
    for payload, llrs in blocks(chain, snr_db, 60):
        totals = np.bincount(share.places, llrs * (1.0 - 2.0 * share.flips), width)
        totals[code.fillers] = 50
        exact += not np.array_equal(plain.sum_product(matrix, totals, 40)[: len(payload)], payload)
    assert 8 <= exact <= 52, "the comparison must be made in the waterfall"
    assert failures(chain, snr_db + 0.3, 60) <= exact


@pytest.mark.parametrize("scale", [1e-6, 0.2, 5, 1e9])
@pytest.mark.parametrize(("chain", "snr_db"), [(HALF, 2), (REPEATING, -7.5)])
def test_the_scale_of_the_llrs_does_not_matter(chain, snr_db, scale):
    assert failures(chain, snr_db, 20, lambda llrs: (scale * llrs).astype(np.float32)) <= 1


@pytest.mark.parametrize("size", [1, 8, CERTAIN, 1e300, np.inf])
def test_hard_decisions_are_decoded(size):
    assert failures(HALF, 3.8, 20, lambda llrs: size * np.sign(llrs)) <= 1  # 6% are wrong


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("nothing", [0.0, np.nan])
@pytest.mark.parametrize("chain", [HALF, THREE_BLOCKS, chain_at_rate(0.3, 40, 2, 1)])
def test_no_evidence_does_not_pass(chain, nothing, feedback):
    decoded = chain.decoder().decode(np.full(chain.coded_bits, nothing), feedback=feedback)
    assert not decoded.crc_ok
    assert not feedback or np.isfinite(decoded.extrinsic).all()


def test_a_payload_of_zeros_passes_on_evidence():
    payload = np.zeros(HALF.payload_bits, np.uint8)
    assert delivered(HALF.decoder().decode(4.0 - 8.0 * HALF.encode(payload)), payload)


def test_code_blocks_that_pass_do_not_make_a_wrong_transport_block_pass():
    generator, chain = np.random.default_rng(0), THREE_BLOCKS
    first, second = (payload_of(chain, generator) for _ in range(2))
    mixed, span = chain.encode(first), select(chain, 0).shares[0].span
    mixed[span] = chain.encode(second)[span]
    decoder = chain.decoder()
    assert not decoder.decode(8.0 - 16.0 * mixed).crc_ok
    assert delivered(decoder.decode(8.0 - 16.0 * chain.encode(first)), first)


@pytest.mark.parametrize(
    ("chain", "snr_db"),
    [(THREE_BLOCKS, 2), (THREE_BLOCKS, 5), (REPEATING, -10), (PacketChain(RATES[2], 40, 288), 0)],
)
def test_llrs_in_a_grid_decode_as_they_do_in_a_row(chain, snr_db):
    generator, count = np.random.default_rng(0), chain.coded_bits
    ((_, llrs),) = blocks(chain, snr_db, 1)
    llrs, signs = llrs.astype(np.float32), generator.choice(np.float32([-1, 1]), count)
    layout = Layout(generator.permutation(2 * count)[:count], signs)
    grid, out, expected = np.full((3, 2 * count), 99, np.float32)
    grid[layout.places] = signs * llrs
    found = chain.decoder().decode(grid, layout, feedback=True, out=out)
    in_a_row = chain.decoder().decode(llrs, feedback=True)
    expected[layout.places] = signs * in_a_row.extrinsic
    assert np.array_equal(found.payload, in_a_row.payload)
    assert np.array_equal(out, expected)


def test_giving_up_at_the_first_failure_changes_no_verdict():
    sent = list(blocks(THREE_BLOCKS, 2.7, 20))
    whole, early = (
        [delivered(THREE_BLOCKS.decoder().decode(r, all_or_nothing=stop), p) for p, r in sent]
        for stop in (False, True)
    )
    assert early == whole
    assert 0 < sum(whole) < len(sent)


def test_wrong_sizes_are_refused():
    with pytest.raises(ValueError, match="shape"):
        HALF.decoder().decode(np.zeros(HALF.coded_bits - 1))
    llrs, places = np.zeros(HALF.coded_bits, np.float32), np.arange(HALF.coded_bits)
    for wrong in (places[1:], places + 1, places - 1):
        with pytest.raises(ValueError, match="LLRs"):
            HALF.decoder().decode(llrs, Layout(wrong))
    with pytest.raises(ValueError, match="out"):
        HALF.decoder().decode(llrs, feedback=True, out=llrs[1:].copy())
    with pytest.raises(ValueError, match="payload bits"):
        HALF.encode(np.zeros(HALF.payload_bits + 1, np.uint8))


@pytest.mark.parametrize(("snr_db", "needed"), [(4, 1), (-0.7, 2), (-2.9, 3), (-4.35, 4)])
def test_each_retransmission_adds_its_information(snr_db, needed):
    generator, chain = np.random.default_rng(0), THREE_BLOCKS
    payload, decoder = payload_of(chain, generator), chain.decoder()
    outcomes = []
    for transmission in range(needed):
        llrs = through_noise(chain.encode(payload, transmission), snr_db, generator)
        decoder.decode(-llrs, feedback=True)  # the next call must replace these
        outcomes.append(delivered(decoder.decode(llrs), payload))
        decoder.await_retransmission()
    assert outcomes == [False] * (needed - 1) + [True]


def test_a_transmission_too_short_to_decode_is_completed_by_the_next():
    chain = replace(HALF, qam_symbols=900)
    assert not chain.decodable_at_once
    payload, decoder = payload_of(chain, np.random.default_rng(0)), chain.decoder()
    assert not decoder.decode(9.0 - 18.0 * chain.encode(payload)).crc_ok
    decoder.await_retransmission()
    assert delivered(decoder.decode(9.0 - 18.0 * chain.encode(payload, 1)), payload)


def test_rounds_carry_on_from_each_other_and_do_not_weaken_the_full_effort():
    for payload, llrs in blocks(THREE_BLOCKS, 3.0, 3):
        decoder, other = THREE_BLOCKS.decoder(), THREE_BLOCKS.decoder()
        outcomes = [decoder.decode(llrs, feedback=True) for _ in range(8)]
        assert not outcomes[0].crc_ok
        assert delivered(outcomes[-1], payload)
        other.decode(llrs, feedback=True)
        assert delivered(other.decode(llrs), payload)


def test_a_code_block_that_has_passed_is_certain_and_stays_so():
    ((payload, llrs),) = blocks(THREE_BLOCKS, 7, 1)
    certain = CERTAIN * (1.0 - 2.0 * THREE_BLOCKS.encode(payload))
    span = select(THREE_BLOCKS, 0).shares[1].span
    only, decoder = np.zeros_like(llrs), THREE_BLOCKS.decoder()
    only[span] = llrs[span]
    decoded = decoder.decode(only, feedback=True)
    assert not decoded.crc_ok
    assert np.array_equal(decoded.extrinsic, np.where(only, certain, 0))
    decoded = decoder.decode(llrs - only, feedback=True)
    assert delivered(decoded, payload)
    assert np.array_equal(decoded.extrinsic, certain)


@pytest.mark.parametrize(
    ("chain", "snr_db", "transmissions"),
    [(HALF, 0.9, 1), (THREE_BLOCKS, 2.5, 1), (REPEATING, -9.7, 1), (HALF, -5.3, 3)],
)
def test_extrinsic_llrs_are_calibrated_and_leave_out_the_bits_own(chain, snr_db, transmissions):
    generator, extrinsic, noise = np.random.default_rng(0), [], []
    for _ in range(200_000 // chain.coded_bits):
        payload, decoder = payload_of(chain, generator), chain.decoder()
        for transmission in range(transmissions):
            coded = chain.encode(payload, transmission)
            llrs = through_noise(coded, snr_db, generator)
            latest = decoder.decode(llrs, feedback=True).extrinsic
            decoder.await_retransmission()
        open_ = np.abs(latest) < CERTAIN
        extrinsic.append((latest * (1.0 - 2.0 * coded))[open_])
        noise.append((llrs * (1.0 - 2.0 * coded))[open_])
    extrinsic, noise = np.concatenate(extrinsic), np.concatenate(noise)
    assert abs(np.corrcoef(extrinsic, noise)[0, 1]) < 0.04
    for size in (0.5, 1, 1.5):
        near = extrinsic[np.abs(np.abs(extrinsic) - size) < 0.2]
        assert np.log(np.sum(near > 0) / np.sum(near < 0)) == pytest.approx(size, rel=0.4)
