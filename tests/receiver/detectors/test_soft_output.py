"""LLRs against enumeration, and against how often their bits are wrong."""

from dataclasses import replace

import numpy as np
import pytest
import scipy

from ofdmsim.link.ofdm import Constellation
from ofdmsim.methods.registry import DETECTORS
from ofdmsim.numerics.lane_kernels import LANES
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.detectors import soft_kernels
from ofdmsim.receiver.detectors.soft_output import BandedSystem, posterior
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
    blank = np.zeros((19, streams, 3), complex)
    system = BandedSystem(
        channel.transpose(0, 3, 4, 2, 1), received.mT, np.full((19, 3), noise), blank
    )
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


def test_the_banded_solver_equals_the_dense_one():
    random, size, width = np.random.default_rng(2), 11, 4
    lower = np.triu(np.tril(complex_normal(random, (LANES, size, size))), 1 - width)
    dense, values = lower @ lower.conj().mT, complex_normal(random, (size, LANES))
    rows, columns = np.nonzero(np.triu(np.tri(size), 1 - width))
    gram, factor, inverse = np.zeros((3, size, width, LANES), np.complex64)
    gram[rows, rows - columns] = dense[:, rows, columns].T
    solution = values.astype(np.complex64)
    soft_kernels.solve(gram, np.ones((size, LANES), np.float32), factor, solution)
    soft_kernels.invert(factor, inverse)
    exact = np.linalg.inv(dense + np.eye(size))
    np.testing.assert_allclose(solution, np.einsum("lij,jl->il", exact, values), atol=1e-4)
    np.testing.assert_allclose(inverse[rows, rows - columns], exact[:, rows, columns].T, atol=1e-4)


def test_the_vector_instructions_do_what_their_python_bodies_say():
    random, results = np.random.default_rng(3), []
    priors = random.normal(scale=4, size=(1, 1, 4, LANES)).astype(np.float32)
    matched = 5 * complex_normal(random, (1, LANES))
    for form in (lambda kernel: kernel, lambda kernel: kernel.py_func):
        demapper, llrs = soft_kernels.new_demapper(1, Constellation(4)), np.zeros_like(priors)
        demapper.matched[:], demapper.gram[:] = matched, 4
        form(soft_kernels.read_priors)(demapper, priors, 0)
        form(soft_kernels.demap_separately)(demapper)
        form(soft_kernels.write_llrs)(demapper, priors, llrs, 0)
        results.append(llrs)
    np.testing.assert_allclose(*results, atol=1e-4)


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
