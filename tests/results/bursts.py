"""Made-up trials whose means are known, and in which errors are rare and bursty."""

import numpy as np
import scipy


def rayleigh_ber(ebn0_db):
    snr = 10 ** (np.asarray(ebn0_db) / 10)
    return (1 - np.sqrt(snr / (1 + snr))) / 2


def fades(random, shape, fdT, symbols=50):
    """The power (*shape, symbol) of a flat channel with Jakes' autocorrelation."""
    lags = np.arange(symbols)[:, None] - np.arange(symbols)
    powers, modes = np.linalg.eigh(scipy.special.j0(2 * np.pi * fdT * lags))
    root = (modes * np.sqrt(np.abs(powers)))[:, powers > 1e-9]
    return ((random.standard_normal((2, *shape, root.shape[1])) @ root.T) ** 2).mean(axis=0)


def error_rates(random, powers, ebn0_db, bits=192):
    """Each symbol's BER, for BPSK or QPSK with the channel known."""
    chance = scipy.special.erfc(np.sqrt(powers * 10 ** (ebn0_db / 10))) / 2
    return random.binomial(bits, chance) / bits


def assert_covers(low, high, truth, rate=0.95):
    """Limits that cover at this rate fail once in ten thousand times."""
    held = (np.asarray(low) <= truth) & (truth <= np.asarray(high))
    assert held.sum() >= scipy.stats.binom.ppf(1e-4, held.size, rate), f"{held.mean():.1%}"
