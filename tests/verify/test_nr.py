"""What docs/codes.md says of the code in plain noise."""

import pytest

from ofdmsim.link.ldpc import TransportChain
from ofdmsim.link.ldpc_decoder import BlockDecoder
from tests.setups import run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

PLAIN_NOISE = {
    "nr": {"prbs": 25, "mcs": 16},
    "channel": {"fading": "none"},
    "receivers": {"perfect": {"detector": "ml", "decoder_rounds": 1}},
}


def test_the_waterfall_in_plain_noise():
    """Sionna's sum-product decoder loses a tenth of the blocks at 8.7 dB; ours needs less."""
    results = run(PLAIN_NOISE, {"snr_db": [8.1, 8.3, 8.4, 8.7], "trials": 300})
    for snr_db in results.axes["snr_db"]:
        report(results, "bler", snr_db=snr_db)
    assert results["bler_low"][0] > 0.1 > results["bler_high"][-1]


def test_with_the_same_effort_it_is_that_of_sum_product(monkeypatch):
    """Sionna makes 20 flooding iterations, which do as much as 10 layered ones."""
    monkeypatch.setattr(TransportChain, "decoder", lambda chain: BlockDecoder(chain, 10))
    results = run(PLAIN_NOISE, {"snr_db": [8.5, 8.7, 8.9], "trials": 300})
    for snr_db in results.axes["snr_db"]:
        report(results, "bler", snr_db=snr_db)
    assert results["bler_low"][0] > 0.1 > results["bler_high"][-1]
