import itertools

import numpy as np
import pytest

from ofdmsim.link.wifi import decode, encode


def test_an_impulse_spells_the_generators():
    outputs = encode(np.array([1, 0, 0, 0, 0, 0, 0], np.uint8))
    assert ["".join(map(str, row)) for row in outputs.T] == ["1011011", "1111001"]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_the_decoder_equals_a_search_of_every_codeword(scale):
    free = np.array(list(itertools.product((0, 1), repeat=10)), np.uint8)
    inputs = np.hstack([free[:, :7], np.zeros((len(free), 6), np.uint8), free[:, 7:]])
    words = np.array([encode(bits) for bits in inputs])
    llrs = scale * np.random.default_rng(1).normal(size=(16, 2))
    llrs[1::3, 1] = 0
    scores = ((0.5 - words) * llrs).sum(axis=(1, 2))[:, None, None]
    best = [np.where(words == bit, scores, -np.inf).max(axis=0) for bit in (0, 1)]

    bits, extrinsic = decode(llrs, flushed=13)
    assert np.array_equal(bits, inputs[scores.argmax()])
    assert np.allclose(extrinsic, best[0] - best[1] - llrs, rtol=0, atol=1e-5 * scale)
