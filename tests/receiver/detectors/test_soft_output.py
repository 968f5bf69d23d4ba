"""LLRs against enumeration, and against how often their bits are wrong."""

from dataclasses import replace

import numpy as np
import pytest
import scipy

from ofdmsim.link.ofdm import Constellation
from ofdmsim.methods.registry import DETECTORS
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.detectors import banded_kernels, soft_kernels
from ofdmsim.receiver.detectors.propagation import BandedSystem, Solver, moments, posterior
from ofdmsim.receiver.records import Snapshot
from tests.setups import frames, point

SOFT = ("lmmse", "ml", "qrd_m", "soft_ic")


def link(tx=2, modulation="16qam", snr_db=14, fdT=0.02, **changes):
    base = {
        "snr_db": snr_db,
        "ofdm": {"subcarriers": 64, "modulation": modulation, "guard_subcarriers": [4, 3]},
        "antennas": {"tx": tx, "rx": tx},
        "frame": {"symbols": 16, "pilot_spacing": 8},
        "channel": {"profile": "gsm_tu6", "fdT": fdT},
        "receivers": {"perfect": {"detector": "none"}},
    }
    return point(base, changes)


def snapshot_of(setup, trials):
    """With no priors yet, and the signs of the bits that were sent: + for 0."""
    observation, truth = frames(setup, trials)
    channel = setup.receivers["perfect"].receive(observation, truth).channel
    snapshot = Snapshot.of(observation, slice(None), channel.response(), setup.model.noise_variance)
    bits = setup.model.waveform.constellation.unpack(truth.labels.reshape(snapshot.data.shape))
    return replace(snapshot, priors=np.zeros(bits.shape)), 1 - 2.0 * bits


def information(llrs, signs, data):
    return 1 - np.logaddexp(0, -(llrs * signs)[data]).mean() / np.log(2)


@pytest.mark.parametrize(("bits", "streams"), [(1, 3), (2, 4), (4, 2), (6, 2), (8, 1)])
def test_the_joint_posterior_is_that_of_enumeration(bits, streams):
    random, constellation, noise = np.random.default_rng(1), Constellation(bits), 0.4
    channel, received = (complex_normal(random, s) for s in ((19, 3, 1, 2, streams), (19, 3, 2)))
    priors = random.normal(size=(19, 3, streams, bits))
    system = BandedSystem(channel.transpose(0, 3, 4, 2, 1), received.mT, np.full((19, 3), noise))
    found = posterior(system, priors.swapaxes(1, 2), constellation, jointly=True)

    labels = np.indices((2**bits,) * streams).reshape(streams, -1).T
    vectors, ones = constellation.points[labels], constellation.unpack(labels)
    misses = abs(received[..., None] - channel[:, :, 0] @ vectors.T) ** 2
    logs = -misses.sum(axis=2) / noise - np.einsum("bnti,vti->bnv", priors, ones)
    weights = scipy.special.softmax(logs, axis=-1)
    one = np.einsum("bnv,vti->bnti", weights, ones)
    zero = np.einsum("bnv,vti->bnti", weights, 1 - ones)
    mean = weights @ vectors
    second = np.einsum("bnv,vt,vu->bntu", weights, vectors, vectors.conj())
    llrs = found.llrs.swapaxes(1, 2)
    np.testing.assert_allclose(llrs, np.log(zero / one) - priors, rtol=1e-3, atol=5e-3)
    np.testing.assert_allclose(found.mean.mT, mean, atol=1e-3)
    outer = mean[..., None] * mean.conj()[..., None, :]
    np.testing.assert_allclose(np.moveaxis(found.covariance, -1, 1), second - outer, atol=1e-3)


@pytest.mark.parametrize(("streams", "shifts", "size"), [(1, 5, 7), (2, 3, 21), (3, 1, 17)])
def test_the_banded_solver_equals_the_dense_one(streams, shifts, size):
    random, batch, rx, rows = np.random.default_rng(2), 18, 2, size + shifts - 1
    channel = complex_normal(random, (batch, rx, streams, shifts, size))
    received, noise = complex_normal(random, (batch, rx, rows)), random.uniform(1, 2, (batch, rows))
    centre = complex_normal(random, (batch, streams, size))
    variance = random.uniform(0.1, 1, centre.shape)
    mean, covariance = Solver.of(BandedSystem(channel, received, noise)).moments(centre, variance)

    dense = np.zeros((batch, rx, rows, streams, size), complex)
    for shift, n in np.ndindex(shifts, size):
        dense[:, :, n + shift, :, n] = channel[..., shift, n]
    dense = dense.reshape(batch, rx * rows, -1)
    adjoint = dense.conj().mT / np.tile(noise, rx)[:, None]
    exact = np.linalg.inv(adjoint @ dense + np.eye(streams * size) / variance.reshape(batch, 1, -1))
    matched = adjoint @ received.reshape(batch, -1, 1) + (centre / variance).reshape(batch, -1, 1)
    np.testing.assert_allclose(mean, (exact @ matched).reshape(mean.shape), atol=1e-4)
    blocks = exact.reshape(batch, streams, size, streams, size)
    np.testing.assert_allclose(covariance, np.einsum("btnun->btun", blocks), atol=1e-4)


@pytest.mark.parametrize("bits", [1, 2, 4, 6, 8])
def test_the_soft_symbols_are_the_moments_of_independent_bits(bits):
    constellation, llrs = (
        Constellation(bits),
        np.random.default_rng(5).normal(0, 3, (2, 1, 19, bits)),
    )
    ones = constellation.unpack(np.arange(2**bits))
    weights = scipy.special.softmax(-llrs @ ones.T, axis=-1)
    mean, variance = moments(llrs / 4, constellation, 3 * llrs / 4)
    np.testing.assert_allclose(mean, weights @ constellation.points, atol=1e-4)
    np.testing.assert_allclose(
        variance + abs(mean) ** 2, weights @ abs(constellation.points) ** 2, atol=1e-4
    )


def test_the_vector_instructions_do_what_their_python_bodies_say(monkeypatch):
    random, results = np.random.default_rng(3), []
    channel, received = (complex_normal(random, s) for s in ((2, 2, 2, 3, 18), (2, 2, 20)))
    system = BandedSystem(channel, received, np.full((2, 20), 0.3))
    priors = random.normal(scale=2, size=(2, 2, 18, 4))
    for _ in ("compiled", "interpreted"):
        with np.errstate(all="ignore"):  # in the spare lanes
            results.append(posterior(system, priors, Constellation(4), jointly=True, sweeps=2))
        for module in (banded_kernels, soft_kernels):
            for name, kernel in vars(module).items():
                monkeypatch.setattr(module, name, getattr(kernel, "__wrapped__", kernel))
    for part in ("llrs", "mean", "covariance"):
        np.testing.assert_allclose(*(getattr(found, part) for found in results), atol=2e-3)


@pytest.mark.parametrize("detector", SOFT)
@pytest.mark.parametrize(
    "setting",
    [
        {"tx": 1, "modulation": "bpsk", "snr_db": -3},
        {"tx": 2, "fdT": 0.05},
        {"tx": 1, "modulation": "256qam", "snr_db": 20, "cfo": {"value": 0.2}},
    ],
)
def test_the_llrs_are_calibrated(detector, setting):
    snapshot, signs = snapshot_of(link(**setting), 24)
    llrs = (DETECTORS.find(detector)().detect(snapshot).ratios * signs)[snapshot.data].ravel()
    for low, high in ((0, 1), (1, 2), (2, 3), (3, 5)):
        near = llrs[(abs(llrs) >= low) & (abs(llrs) < high)]
        expected = scipy.special.expit(-abs(near)).sum()
        assert expected > 30
        # Neighbouring bits share their noise, so the variance is taken as twice the Poisson one.
        assert abs((near < 0).sum() - expected) < 4 * np.sqrt(2 * expected)


@pytest.mark.parametrize("detector", SOFT)
def test_four_layers_of_256qam_are_detected_and_priors_help(detector):
    snapshot, signs = snapshot_of(link(4, "256qam", 30, 0.002, **{"frame.symbols": 2}), 2)
    detect = DETECTORS.find(detector)().detect
    alone = information(detect(snapshot).ratios, signs, snapshot.data)
    priors = signs * (4 + np.sqrt(8) * np.random.default_rng(4).normal(size=signs.shape))
    helped = information(detect(replace(snapshot, priors=priors)).ratios, signs, snapshot.data)
    assert 0.7 < alone < helped < 1


def test_an_llr_leaves_out_its_own_prior():
    snapshot, signs = snapshot_of(link(1, "qpsk", 3), 2)
    detect = DETECTORS.find("ml")().detect
    misled = detect(replace(snapshot, priors=-5 * signs))
    np.testing.assert_allclose(
        misled.ratios.clip(-9, 9), detect(snapshot).ratios.clip(-9, 9), atol=2e-3
    )


def test_soft_ic_keeps_at_high_doppler_most_of_what_ml_has_without_ici():
    def gained(detector, fdT):
        snapshot, signs = snapshot_of(link(fdT=fdT), 48)
        return information(DETECTORS.find(detector)().detect(snapshot).ratios, signs, snapshot.data)

    assert gained("ml", 0.3) + 0.15 < 0.9 * gained("ml", 0.02) < gained("soft_ic", 0.3)


@pytest.mark.parametrize("detector", SOFT)
def test_a_symbol_does_not_depend_on_its_batch(detector):
    users = {"users": {"count": 2, "subcarriers": 20}, "cfo": {"max": 0.3}}
    snapshot, _ = snapshot_of(link(fdT=0.1, **users), 2)
    snapshot = replace(snapshot, noise_variance=np.geomspace(1e-3, 3, 32))
    detect = DETECTORS.find(detector)().detect
    np.testing.assert_allclose(
        detect(snapshot).ratios[25:26], detect(snapshot[25:26]).ratios, atol=1e-2
    )
