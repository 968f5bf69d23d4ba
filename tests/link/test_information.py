import numpy as np
import pytest
import scipy

from ofdmsim.link.information import bit_errors, equivocation, loss_curve, mean_loss
from ofdmsim.link.ofdm import Constellation


def lost_information(constellation, sinrs):
    """1 less the BICM capacity per bit, by Gauss-Hermite quadrature in each dimension."""
    nodes, weights = np.polynomial.hermite.hermgauss(60)
    levels, count = constellation.levels[0], (constellation.bits + 1) // 2
    gray = np.arange(len(levels)) ^ np.arange(len(levels)) >> 1
    distances = np.sqrt(sinrs)[:, None, None, None] * (levels[:, None, None] - levels)
    logs = -((distances + nodes[:, None]) ** 2)  # (sinr, sent, node, candidate)
    total, lost = scipy.special.logsumexp(logs, axis=-1), 0
    for bit in range(count):
        agree = (gray[:, None] ^ gray) >> bit & 1 == 0
        right = scipy.special.logsumexp(np.where(agree[:, None], logs, -np.inf), axis=-1)
        lost += ((total - right) @ weights).mean(axis=-1)
    return lost / (count * np.sqrt(np.pi) * np.log(2))


def losses(bits, loss, sinrs):
    return np.exp(-loss_curve(Constellation(bits), loss).exponents(sinrs).astype(float))


@pytest.mark.parametrize("bits", [1, 2, 4, 6, 8])
def test_the_information_agrees_with_another_quadrature(bits):
    sinrs = 10 ** (np.linspace(-15, 3 * bits, 20) / 10)
    expected = lost_information(Constellation(bits), sinrs)
    assert losses(bits, equivocation, sinrs) == pytest.approx(expected, rel=5e-3)


def test_bpsk_carries_half_a_bit_at_the_known_limit():
    sinr_db = loss_curve(Constellation(1), equivocation).sinr_db(np.log(2))
    assert sinr_db + 10 * np.log10(2) == pytest.approx(0.187, abs=0.005)  # as Eb/N0


def test_the_bit_error_rates_are_the_closed_forms():
    sinrs, tail = 10 ** (np.linspace(-10, 20, 31) / 10), scipy.stats.norm.sf
    steps = np.sqrt(sinrs / 5)
    of_16qam = (3 * tail(steps) + 2 * tail(3 * steps) - tail(5 * steps)) / 4
    assert losses(4, bit_errors, sinrs) / 2 == pytest.approx(of_16qam, rel=2e-3)
    assert losses(2, bit_errors, sinrs) / 2 == pytest.approx(tail(np.sqrt(sinrs)), rel=0.02)


@pytest.mark.parametrize("loss", [equivocation, bit_errors])
def test_equal_sinrs_come_back_however_small_their_loss(loss):
    curve, sinrs_db = loss_curve(Constellation(2), loss), np.arange(-20, 100, 1.7)
    exponents = curve.exponents(np.repeat(10 ** (sinrs_db[:, None] / 10), 4, axis=1))
    assert curve.sinr_db(mean_loss(exponents, np.full(4, 0.25))) == pytest.approx(
        sinrs_db, abs=1e-3
    )
