"""BLER, throughput and spectral efficiency. A trial has one transport block for each user."""

import numpy as np

from ofdmsim.arrays import Array, BoolArray, IntArray, RealArray
from ofdmsim.metrics.names import BY_USER, EFFICIENCY
from ofdmsim.metrics.scores import Scores
from ofdmsim.records import Trace


def block_scores(
    first: BoolArray, delivered: BoolArray, transmissions: IntArray, limit: int = 1
) -> Scores:
    """The block metrics, and the counts behind them. Every array is (trial, user).

    `first` and `delivered` tell whether a block was correct after its first and its last
    transmission. `limit` is the most transmissions that a block may take: the throughput's
    interval allows for a block that costs as much, even if none has been seen.
    """
    trials, users = first.shape
    spent = transmissions.sum(axis=1)
    whole: dict[str, Array] = {
        "bler": (~first).mean(axis=1),
        "residual_bler": (~delivered).mean(axis=1),
        "throughput": delivered.sum(axis=1) / spent,
        "block_errors": (~first).sum(axis=1),
        "blocks": np.full(trials, users),
        "transmissions": spent,
        "transmission_limit": np.full(trials, limit),
    }
    scores = {name: Trace(values.astype(float), {}) for name, values in whole.items()}
    if users > 1:
        each: dict[str, Array] = {
            "bler": ~first,
            "residual_bler": ~delivered,
            "throughput": delivered / transmissions,
            "transmissions": transmissions,
        }
        axes = {"user": np.arange(users)}
        scores |= {name + BY_USER: Trace(v.astype(float), axes) for name, v in each.items()}
    return scores


def efficiency_scores(blocks: Scores, peaks: RealArray, band_shares: RealArray) -> Scores:
    """The spectral efficiency, from the block scores.

    `peaks` (user,) is each user's on its own allocation when no block is lost, and `band_shares`
    that allocation's share of the band that the users fill together.
    """
    throughput = blocks["throughput" + BY_USER * (len(peaks) > 1)].values
    each, ones = throughput.reshape(-1, len(peaks)) * peaks, np.ones((len(throughput), 1))
    whole = {EFFICIENCY: each, "peak_efficiency": ones * peaks}
    scores = {name: Trace(values @ band_shares, {}) for name, values in whole.items()}
    if len(peaks) > 1:
        axes, by_user = {"user": np.arange(len(peaks))}, whole | {"band_share": ones * band_shares}
        scores |= {name + BY_USER: Trace(values, axes) for name, values in by_user.items()}
    return scores
