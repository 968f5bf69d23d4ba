"""What became of each trial's blocks: one for each user."""

import numpy as np

from ofdmsim.arrays import Array, BoolArray, IntArray
from ofdmsim.metrics.names import BY_USER
from ofdmsim.metrics.scores import Scores
from ofdmsim.records import Trace


def block_scores(
    first: BoolArray, delivered: BoolArray, transmissions: IntArray, limit: int = 1
) -> Scores:
    """The block metrics, and the counts behind them. Every array is (trial, user).

    `first` and `delivered` tell whether a block was right after its first and its last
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
