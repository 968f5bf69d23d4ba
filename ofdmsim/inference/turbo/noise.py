"""How large the noise is, and by how much each symbol's channel is worse than it claims to be."""

import numpy as np

from ofdmsim.arrays import IntArray, RealArray
from ofdmsim.inference.turbo.scoring import Diagnosis, Rows

_LEAST_NOISE = 1e-7  # of the signal
_MOST_EXCESS = 2.0  # likewise: the error of a channel that is unrelated to the true one
_COOLING = 0.85  # for each round
_GAIN = 2.0  # wrong decisions hide about half of an error from the misfit


def noise_score(rows: Rows, diagnosis: Diagnosis, freedom: float, excess: RealArray) -> RealArray:
    """The likelihood's slope in the noise, and its information, from pilots and sure data.

    A fit with so many degrees of `freedom` has taken its share of the noise out of the pilots.
    """
    weights = (rows.known + rows.taken * diagnosis.information[:, None]) * rows.own / rows.noise
    unfitted = 1 - rows.known * np.minimum(freedom * weights / (weights.sum() + 1e-30), 0.99)
    trust = rows.known * unfitted + rows.taken * diagnosis.information[:, None] ** 4
    trust = trust * rows.own / rows.noise**2
    beyond = diagnosis.misfit / unfitted - rows.noise + rows.taken * excess[:, None]
    return np.array([(trust * beyond).sum(), trust.sum()])


def next_noise(noise: float, score: RealArray) -> float:
    """One step of Fisher's scoring."""
    slope, information = score
    factor = np.clip(1 + slope / (information * noise + 1e-30), 0.03, 10)
    return max(_LEAST_NOISE, noise * float(factor))


def next_excess(
    rows: Rows, diagnosis: Diagnosis, excess: RealArray, assumed: RealArray, ages: IntArray
) -> RealArray:
    """More for a symbol whose data misfit by more than the `assumed` noise, and less if by less.

    The added noise softens the symbol's decisions, so that a wrong guess can still be left. For
    the same reason the neighbours' doubt excuses a misfit only as the symbol `ages`, in rounds.
    """
    excused = (1 - _COOLING ** ages[:, None]) * (rows.noise - assumed[:, None])
    cells = rows.taken & rows.own
    count = np.maximum(cells.sum(axis=1), 1)
    ratio = ((diagnosis.misfit - excused) * cells).sum(axis=1) / (count * assumed)
    wanted = excess + np.clip(_GAIN * (ratio - 1), -0.5, 2) * assumed
    chance = _GAIN * assumed / np.sqrt(count * rows.residual.shape[1])
    beyond_chance = np.sign(wanted) * np.maximum(abs(wanted) - chance, 0)
    return np.asarray(np.minimum(beyond_chance, _MOST_EXCESS) * cells.any(axis=1))
