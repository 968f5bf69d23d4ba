"""Screened runs on made-up receivers in flat Rayleigh fading, whose error rates are known."""

from functools import cache

import numpy as np
import scipy

from ofdmsim.receiver.records import Trace
from tests.results.playing import manifest_of, play, play_scores
from tests.setups import generator

WIDTH_DB = 0.6  # of a short block's waterfall in plain noise, whose middle is at 0 dB
BITS = 256
_BLOCK = 2**16
ONE = {"ours": {"estimator": "lmmse"}}


class Fades:
    """The power that maximum-ratio combining gathers in each trial, in dB."""

    def __init__(self, seed, antennas):
        self._random, self._antennas = generator(seed, antennas), antennas
        self._drawn, self._count = np.empty(2**26, np.float32), 0  # only what is used takes memory

    def __call__(self, trials):
        while self._count <= trials[-1]:
            powers = self._random.standard_gamma(self._antennas, _BLOCK, np.float32)
            self._drawn[self._count : self._count + _BLOCK] = 10 * np.log10(powers + 1e-20)
            self._count += _BLOCK
        return self._drawn[slice(trials.start, trials.stop) if type(trials) is range else trials]


def in_noise(metric, sinr_db, width_db=WIDTH_DB):
    """The BLER of a short block, or the BER of BPSK."""
    if metric == "ber":
        return scipy.special.ndtr(-np.sqrt(2 * 10 ** (sinr_db / 10)))
    return scipy.special.ndtr(-sinr_db / width_db)


def in_fading(metric, snr_db, antennas, width_db=WIDTH_DB):
    gains_db = np.arange(-110, 20, 0.02)
    powers = 10 ** (gains_db / 10)
    chances = powers**antennas * np.exp(-powers)
    return float(in_noise(metric, snr_db + gains_db, width_db) @ chances / chances.sum())


@cache
def snr_for(metric, level, antennas, width_db=WIDTH_DB):
    return scipy.optimize.brentq(
        lambda snr_db: np.log(in_fading(metric, snr_db, antennas, width_db) / level), -20, 60
    )


def blocks(seed, fades, width_db=WIDTH_DB, floor=0.0):
    """`rival` needs 1 dB more than `ours`. Both lose a share `floor` of all blocks at random."""
    random = generator(seed, 0)

    def passes(settings, label, trials):
        sinr_db = settings["snr_db"] + fades(trials) - (label == "rival")
        chances = (1 - in_noise("bler", sinr_db, width_db)) * (1 - floor)
        return random.random(len(trials)) < chances

    return passes


def screened(seed, fades, metric, snr_db, precision=0.2, ranks=None, **receiver):
    """A run at one SNR."""
    rule = {"screen": True, "precision": precision, "max": 2**26, "metric": metric}
    manifest = _manifest(snr_db, tuple(rule.items()))
    if metric == "bler":
        return play(manifest, blocks(seed, fades, **receiver), ranks or fades)
    random = generator(seed, 0)

    def scores(settings, label, trials):
        errors = random.binomial(BITS, in_noise("ber", snr_db + fades(trials).astype(float)))
        return {"ber": Trace(errors / BITS, {})}

    return play_scores(manifest, scores, ranks or fades)


@cache
def _manifest(snr_db, rule):
    return manifest_of(snr_db=snr_db, trials=dict(rule), receivers=ONE)


def limits(results, metric):
    return [results[metric + end].item() for end in ("", "_low", "_high")]


def assert_right(rows, truth, error=0.0):
    """Of (value, low, high) over many seeds. `error` is the truth's own, as a share of it.

    A rule that stops on precision favours high values, by about their relative variance.
    """
    values, lows, highs = np.array(rows).T / truth
    covered, spread = ((lows <= 1) & (highs >= 1)).sum(), values.std(ddof=1)
    bias, chance = values.mean() - 1, np.hypot(spread / np.sqrt(len(values)), error)
    width = np.median(highs - lows) / 2
    print(
        f"{covered} of {len(values)} covered, bias {bias:+.1%} +- {1.96 * chance:.1%}, "
        f"half-width {width:.0%}, spread {spread:.0%}"
    )
    assert covered >= scipy.stats.binom.ppf(1e-4, len(values), 0.95)
    assert abs(bias) < scipy.stats.t.isf(5e-5, len(values) - 1) * chance + spread**2
    assert width < 5 * spread
