"""Several NR users in one slot."""

from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.campaign import pipeline
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.records import Truth
from ofdmsim.receiver.rounds import _embedding
from tests.cell_links import NR, TWO, db, power, received, spectrum
from tests.setups import point, run

EVERY = {"lmmse": {}, "ls": {}, "turbo": {}, "perfect": {}}
APART = {
    "a": {"nr": {"prbs": 2}},
    "b": {
        "nr": {"first_prb": 6, "prbs": 3, "mcs": 5, "layers": 2},
        "channel": {"profile": "tdla30"},
    },
}
MIXED = {
    "wide": {"nr": {"prbs": 8, "mcs": 3}, "cfo": {"value": 0.2}, "power_db": -6},
    "low": {
        "nr": {"prbs": 3, "mcs": 20, "dmrs": {"ports": [1]}},
        "cfo": {"value": -0.1},
        "power_db": 6,
    },
    "high": {
        "nr": {"first_prb": 5, "dmrs": {"ports": [2]}},
        "channel": {"timing_offset_samples": -4},
    },
}


def test_users_far_apart_each_do_as_they_would_alone():
    link = {"snr_db": 2, "receivers": EVERY, "channel.doppler_hz": 0}
    together = run(NR, link | {"users.each": APART})
    for index, (label, user) in enumerate(APART.items()):
        alone = run(NR, link | {"users.each": {label: user}})
        for metric in ("bler", "ber", "mse_channel"):
            ours, told = together[f"{metric}_by_user"][:, index], [0, 1, 3]
            np.testing.assert_allclose(ours[told], alone[metric][told], rtol=1e-3)
        assert together["ber_by_user"][2, index] == pytest.approx(alone["ber"][2], rel=0.3)


def test_each_user_has_its_own_band_and_power_whatever_its_layers():
    users = {"a": APART["a"] | {"power_db": -6}, "b": APART["b"]}
    found = spectrum(received({"users.each": users, "snr_db": 30}, 150, NR))
    parts = (slice(10, 34), slice(40, 76), slice(82, 118))
    assert [db(found[part].mean()) for part in parts] == pytest.approx([-6, -30, 0], abs=0.8)


def test_an_offset_leaks_into_the_neighbour():
    def beside(cfo):
        users = {"a": {"cfo": {"value": cfo}}, "b": {"nr": {"first_prb": 4}, "power_db": -200}}
        return spectrum(
            received({"users.each": users, "snr_db": 60, "channel": {"fading": "none"}}, 30, NR)
        )[58]

    assert beside(0.2) == pytest.approx(power(np.sinc(np.arange(1, 49) - 0.2)) * 48, rel=0.25)
    assert beside(0) < 2e-6


@pytest.mark.parametrize(
    "detector", ["soft_ic", "lmmse", pytest.param("ml", marks=pytest.mark.verify)]
)
def test_users_of_different_modulations_offsets_and_timing_are_detected_jointly(detector):
    receivers = {name: {"detector": detector} for name in EVERY}
    link = {"users.each": MIXED, "snr_db": 22, "receivers": receivers, "trials": 3}
    results = run(NR, link | ({"users.each.low.nr.mcs": 16} if detector == "ml" else {}))
    assert results["bler"].max() <= 1 / 9
    assert results["ber"].max() < (0.02 if detector == "soft_ic" else 0.1)  # the others leave ICI
    assert np.isnan(results["mse_cfo_by_user"][0]).tolist() == [False, False, True]
    assert np.nanmax(results["mse_cfo_by_user"][0]) < 1e-4


@pytest.mark.parametrize(("bits", "larger"), [(2, 2), (2, 4), (4, 6), (2, 8), (6, 8)])
def test_a_smaller_qam_is_a_larger_one_with_some_bits_fixed(bits, larger):
    own, whole = Constellation(bits), Constellation(larger)
    embedding = _embedding(own, whole)
    llrs = np.tile(embedding.fixed, (2**bits, 1))
    llrs[:, embedding.places] = (1 - 2.0 * own.unpack(np.arange(2**bits))) * embedding.signs
    np.testing.assert_allclose(whole.points[whole.pack(llrs < 0)], embedding.scale * own.points)


def test_a_user_whose_crc_passes_is_cancelled(monkeypatch):
    """Two antennas that hear the same leave a linear detector no other way to the weak user."""
    users = {"a": {"power_db": 15}, "b": TWO["b"]}
    link = {"users.each": users, "channel": {"fading": "none"}, "antennas.rx": 2, "nr.mcs": 7}
    link |= {"receivers.lmmse": {"detector": "lmmse", "decoder_rounds": 1}}
    assert run(NR, link)["bler_by_user"].tolist() == [[0, 0]]
    monkeypatch.setattr("ofdmsim.receiver.receiver._cancel", lambda *_: [])
    assert run(NR, link)["bler_by_user"].tolist() == [[0, 1]]


def test_each_user_has_its_own_harq_and_one_that_is_done_sends_a_new_block(monkeypatch):
    users = {
        "done": {},
        "weak": {"nr": {"transmissions": 4, "dmrs": {"ports": [2]}}, "power_db": -19},
        "lost": {"nr": {"transmissions": 2, "first_prb": 5}, "power_db": -50},
    }
    simulate, payloads = pipeline.simulate_views, []

    def recording(*arguments, **more):
        views = simulate(*arguments, **more)
        payloads.append([truth.payload[0].tobytes() for _, truth in views])
        return views

    results = run(NR, {"users.each": users})
    assert results["residual_bler_by_user"][0, [0, 2]].tolist() == [0, 1]
    assert results["residual_bler_by_user"][0, 1] < results["bler_by_user"][0, 1]
    assert results["throughput_by_user"][0, 0] == 1 > results["throughput_by_user"][0, 1] > 0
    shares = results["spectral_efficiency_by_user"].sum() * 4 / 8
    assert results["spectral_efficiency"].item() == pytest.approx(shares)
    monkeypatch.setattr("ofdmsim.campaign.harq.simulate_views", recording)
    simulate_batch(point(NR, {"users.each": users}), [0], ["lmmse"])
    done, _, lost = zip(*payloads, strict=True)
    assert len(set(done)) == len(payloads) >= 2 and lost[0] == lost[1]


def test_no_result_depends_on_the_truth_or_on_the_batch():
    setup = point(
        NR, {"users.each": MIXED, "snr_db": 8, "interferers.x": {"kind": "ofdm", "inr_db": 5}}
    )
    streams = Streams(setup.seed, [0, 1])
    views = pipeline.simulate_views(setup, streams)
    honest, _ = pipeline.receive_and_score(setup, "lmmse", views, streams)
    last = replace(streams, trials=[1])
    blind = [(seen, Truth()) for seen, _ in pipeline.simulate_views(setup, last)]
    (found,), _ = pipeline.receive_and_score(setup, "lmmse", blind, last)
    for ours, theirs in zip(found, honest[1], strict=True):
        np.testing.assert_array_equal(ours.symbols, theirs.symbols)


@pytest.mark.parametrize("others", [{}, {"interferers.x": {"kind": "ofdm", "sir_db": 15}}])
def test_beside_a_leaking_user_soft_ekf_does_not_get_worse_with_the_snr(others):
    beside = {"nr": {"first_prb": 4}, "power_db": 10, "cfo": {"value": 0.1}}
    link = {"users.each": {"a": {}, "b": beside}, "receivers": {"soft_ekf": {}}, "trials": 4}
    high, highest = run(NR, link | others | {"snr_db": [30, 70]})["ber"].ravel()
    assert highest < 1.5 * high + 1e-3
