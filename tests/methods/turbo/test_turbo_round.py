"""One whole round against the equations of docs/methods/turbo.md, written with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ablation import with_tuning
from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.methods.turbo import attempts, schedule
from ofdmsim.methods.turbo.gradient import score
from ofdmsim.methods.turbo.window import SoftSymbols
from ofdmsim.numerics.bases import polynomials
from ofdmsim.receiver.detectors.soft_ic import SoftCancellation
from ofdmsim.receiver.rounds import detect
from tests.setups import frames, point

SIZE = 16
LINK = {
    "snr_db": 14,
    "ofdm": {"subcarriers": SIZE, "cyclic_prefix": 4, "modulation": "16qam"},
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 5, "training_symbols": 2},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.1},
    "cfo": {"value": 0.2},
    "receivers": {"turbo": {"statistics": "known"}},
}


@pytest.fixture
def detected(monkeypatch):
    """A window after its pilots, with the detector's moments for all its data."""
    opened, settle = [], attempts._settle
    monkeypatch.setattr(attempts, "_settle", lambda w, *a: opened.append(w) or settle(w, None, 0))
    setup = with_tuning(point(LINK), elements_per_weight=np.inf)
    setup.receivers["turbo"].receive(*frames(setup, 1))
    window, data = opened[0], opened[0].inputs.grid.data_symbols
    decisions, old = detect(window, SoftCancellation(), None, None), opened[0].symbols
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    for name, values in moments.items():
        values[data] = getattr(decisions, name)
    return replace(window, symbols=SoftSymbols(**moments, admitted=np.isin(range(5), data)))


def test_a_round_is_one_step_of_fisher_scoring(detected):
    window, (source,), soft = detected, detected.sources, detected.symbols
    after = schedule.update(window, review=False).sources[0]
    (basis,), data = after.bases.values(), window.inputs.grid.data

    def delivered(spectra):  # (..., term, symbol, rx, stream, subcarrier), with the exact ICI
        samples = to_samples((spectra * soft.mean[:, None]).sum(axis=-2))
        envelopes = polynomials(spectra.shape[-5], SIZE)[:, None, None]
        return to_subcarriers((samples * envelopes).sum(axis=-4))

    # The residual e, and its variance s.
    starts = source.cfo.phase_step * np.arange(5)[:, None, None]
    undone = np.exp(-1j * source.cfo.offsets[:, None] * (starts + 2 * np.pi * np.r_[:SIZE] / SIZE))
    channel = np.array(source.fit.extrinsic_terms, complex)
    residual = to_subcarriers(window.inputs.received * undone) - delivered(channel)
    leaking = (abs(channel[1:]) ** 2).sum(axis=0).mean(axis=1)
    leaking += source.fit.errors[:, 1:].sum(axis=1)[:, None, None] / 2
    leaked, distances = (leaking * soft.variance).sum(axis=1), np.r_[-6:0, 1:7]
    ici = sum(np.roll(leaked, d, axis=1) / d**2 for d in distances) / np.sum(1.0 / distances**2)
    s = window.noise.variance + ici + data * (window.errors + window.noise.excess)[:, None]

    # The gradient g, and the information eta that the data hold.
    bias = np.einsum("krsn,kstn->krtn", channel[0], soft.covariance) / s[:, None, None]
    own = (residual / s[:, None])[:, :, None] * soft.mean[:, None].conj() - bias
    scores, misfit = score(window, source, window.signals())
    np.testing.assert_allclose(misfit.expected, s, rtol=1e-4)
    np.testing.assert_allclose(scores.element_gradients(), own, atol=1e-3 * abs(own).max())
    eta = (scores.weights * s).sum(axis=1, where=data) / data.sum(axis=1).clip(1)
    assert 0.05 < eta[2:].min() < 0.95  # so the data are neither useless nor as good as pilots
    weights = np.where(data, eta[:, None], 1) / s

    # w <- P (gradient + J w), with the map A from the weights of both antennas.
    parts = np.eye(2), np.eye(2)[basis.stream], basis.doppler.shapes[basis.vector]
    atoms = np.einsum("rd,ws,wjk,wn->dwjkrsn", *parts, basis.modes.shapes[basis.mode])
    atoms = atoms.reshape(-1, *atoms.shape[2:])
    columns, flat = delivered(atoms), atoms.reshape(len(atoms), -1)
    weighted = np.einsum("akrn,kn->akrn", columns.conj(), weights).reshape(len(atoms), -1)
    covariance = np.linalg.inv(np.eye(len(atoms)) + weighted @ columns.reshape(len(atoms), -1).T)
    gradient = np.einsum("akrn,krn->a", columns.conj(), residual / s[:, None])
    gradient -= np.einsum("akrsn,krsn->a", atoms[:, 0].conj(), bias)
    stepped = covariance @ (gradient + weighted @ delivered(source.fit.spectra).ravel())
    expected = (stepped @ flat).reshape(atoms.shape[1:])
    moved = abs(expected[0] - source.fit.spectra[0]).max()
    assert moved > 0.03
    np.testing.assert_allclose(after.fit.spectra, expected, atol=0.02 * moved)

    # The extrinsic channel leaves out each element's own gradient.
    errors = np.einsum("akrsn,ab,bkrsn->k", atoms[:, 0], covariance, atoms[:, 0].conj()).real
    left_out = own * (data * errors[:, None] / (4 * SIZE))[:, None, None]
    np.testing.assert_allclose(after.fit.extrinsic, expected[0] - left_out, atol=0.02 * moved)
