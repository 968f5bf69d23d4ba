from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.errors import InputError
from tests.methods.dense.acquisition import DenseFrame, paper_pilots
from tests.methods.em_setups import ACQUISITION, PHASES, SHORT
from tests.setups import frames, point, run

BOUNDS = {"receivers": {}, "bounds": ["hcrb", "crb"]}
MIMO = {"antennas": {"tx": 2, "rx": 2}}

# Computed separately. Symbols, fdT and Eb/N0; the HCRB on the gains; then the HCRB and the
# CRB on the offset with per_symbol phase, and both again with continuous phase.
TABLE = """
2  0.05 0   1.68e-02 7.25e-05 3.68e-04 1.60e-05 2.84e-04
2  0.05 10  6.34e-03 7.25e-06 3.82e-05 1.60e-06 1.24e-04
2  0.05 20  1.12e-03 7.25e-07 3.89e-06 1.60e-07 5.13e-05
2  0.05 30  1.74e-04 7.25e-08 3.95e-07 1.60e-08 2.34e-05
2  0.1  0   1.78e-02 7.25e-05 3.76e-04 1.60e-05 6.07e-04
2  0.1  10  6.93e-03 7.25e-06 3.89e-05 1.60e-06 1.94e-04
2  0.1  20  1.43e-03 7.25e-07 4.07e-06 1.60e-07 8.53e-05
2  0.1  30  2.07e-04 7.25e-08 4.55e-07 1.60e-08 4.47e-05
2  0.15 0   1.87e-02 7.25e-05 3.84e-04 1.60e-05 7.39e-04
2  0.15 10  7.61e-03 7.25e-06 4.13e-05 1.60e-06 2.56e-04
2  0.15 20  1.66e-03 7.25e-07 4.75e-06 1.60e-07 1.15e-04
2  0.15 30  2.32e-04 7.25e-08 6.50e-07 1.60e-08 5.67e-05
5  0.05 0   1.35e-02 2.90e-05 1.23e-04 9.69e-07 6.08e-05
5  0.05 10  4.16e-03 2.90e-06 1.24e-05 9.69e-08 2.40e-05
5  0.05 20  7.00e-04 2.90e-07 1.26e-06 9.69e-09 1.15e-05
5  0.05 30  8.82e-05 2.90e-08 1.30e-07 9.69e-10 6.03e-06
5  0.1  0   1.51e-02 2.90e-05 1.26e-04 9.69e-07 9.30e-05
5  0.1  10  5.24e-03 2.90e-06 1.28e-05 9.69e-08 3.54e-05
5  0.1  20  8.93e-04 2.90e-07 1.31e-06 9.69e-09 1.74e-05
5  0.1  30  1.17e-04 2.90e-08 1.35e-07 9.69e-10 9.34e-06
5  0.15 0   1.64e-02 2.90e-05 1.28e-04 9.69e-07 1.10e-04
5  0.15 10  6.07e-03 2.90e-06 1.31e-05 9.69e-08 4.33e-05
5  0.15 20  1.08e-03 2.90e-07 1.36e-06 9.69e-09 2.09e-05
5  0.15 30  1.42e-04 2.90e-08 1.40e-07 9.69e-10 1.15e-05
3  0.1  20  1.14e-03 4.89e-07 2.50e-06 4.60e-08 4.36e-05
10 0.1  20  6.79e-04 1.48e-07 6.16e-07 1.19e-09 4.66e-06
20 0.1  20  5.52e-04 7.32e-08 3.02e-07 1.48e-10 1.19e-06
30 0.1  20  5.02e-04 4.97e-08 2.02e-07 4.37e-11 5.30e-07
50 0.1  20  4.58e-04 2.97e-08 1.21e-07 9.41e-12 1.86e-07
"""


@pytest.mark.parametrize(
    "row", TABLE.strip().splitlines(), ids=lambda row: "-".join(row.split()[:3])
)
def test_reference_table(row):
    symbols, doppler, ebn0_db, gain, *offsets = map(float, row.split())
    frame = {"symbols": int(symbols), "training_symbols": int(symbols)}
    changes = BOUNDS | {"frame": frame, "channel.fdT": doppler, "ebn0_db": ebn0_db}
    for phase, expected in zip(PHASES, np.reshape(offsets, (2, 2)), strict=True):
        setup = point(ACQUISITION, changes | {"cfo.phase": phase})
        observation, truth = frames(setup, 1)
        observation = replace(observation, symbols=paper_pilots(int(symbols))[None])
        hcrb, crb = (bound.evaluate(observation, truth) for bound in setup.bounds.values())
        measured = [hcrb["mse_gain"].mean(), hcrb["mse_cfo"].mean(), crb["mse_cfo"].mean()]
        np.testing.assert_allclose(measured, [gain, *expected], rtol=0.005)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"ebn0_db": 50},
        {"ebn0_db": -10},
        {"channel.fdT": 0},
        {"channel.fdT": 1.0, "cfo.phase": "per_symbol"},
        {"channel.fading": "gauss_markov"},
        {"frame.training_symbols": 1, "ofdm.modulation": "16qam"},
        MIMO,
        MIMO | {"cfo.value": [[0.1, 0.4], [-0.3, 0.0]]},
        {"antennas": {"rx": 2}, "users": {"count": 2, "powers_db": [0, -6]}, "cfo": {"max": 0.4}},
    ],
    ids=str,
)
def test_equal_the_dense_formulas(changes):
    setup = point(SHORT, BOUNDS | changes)
    model, (observation, truth) = setup.model, frames(setup, 1)
    hcrb, crb = (bound.evaluate(observation, truth) for bound in setup.bounds.values())
    dense = DenseFrame(model, observation.told(truth.labels).symbols[0])
    membership, offsets = model.oscillator.membership(model.waveform), truth.cfo[0, 0]
    gains = np.mean([dense.gain_bound(cfo) for cfo in offsets], axis=0)
    np.testing.assert_allclose(hcrb["mse_gain"][0].mean(axis=-1), gains, rtol=1e-4)

    energy = (np.abs(dense.signals) ** 2 @ dense.phases**2) * dense.powers
    hybrid = 2 * energy.reshape(len(membership), -1).sum(axis=1) @ membership / model.noise_variance
    marginal = np.array([dense.fisher(cfo, membership) for cfo in offsets])
    antennas = model.rx if model.oscillator.sharing == "shared" else 1
    for bound, fisher in ((hcrb, np.diag(hybrid)[None]), (crb, marginal)):
        expected = np.diagonal(np.linalg.inv(antennas * fisher), axis1=1, axis2=2).mean()
        np.testing.assert_allclose(bound["mse_cfo"].mean(), expected, rtol=1e-3)


def test_without_an_offset_only_the_gains_are_bounded():
    results = run(SHORT, {"cfo": None, "bounds": ["hcrb"]})
    assert results["mse_gain"][1] > 0 and np.isnan(results["mse_cfo"]).all()


@pytest.mark.parametrize("bound", ["hcrb", "crb"])
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"channel": {"fading": "none"}}, "Gaussian gains"),
        ({"cfo.drift": {"variance": 1e-4}}, "constant offset"),
        ({"frame.symbols": 9000}, "lower frame.symbols"),
    ],
)
def test_refused_where_not_defined(bound, changes, reason):
    with pytest.raises(InputError, match=reason):
        point(SHORT, changes | {"bounds": [bound]})


def test_crb_is_refused_without_an_offset():
    with pytest.raises(InputError, match="add a cfo section"):
        point(SHORT, {"cfo": None, "bounds": ["crb"]})
