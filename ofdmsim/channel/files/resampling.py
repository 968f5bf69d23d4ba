"""From a file's time steps to the polynomial expansion of a gain over each symbol.

The interpolator is Wiener's for a band-limited process. Unlike a windowed sinc, it needs no steps
beyond a record's ends, and a record may be as short as one frame.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from ofdmsim.arrays import RealArray
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import interpolation_nodes

REACH = 12  # the steps that are used on each side of a symbol
Bands = tuple[tuple[float, float], ...]  # flat spectra that add up: (edge in cycles a step, power)


@lru_cache(maxsize=32)
def resampler(stretch: Stretch, origin: float, per_symbol: float, steps: int, bands: Bands) -> Any:
    """A sparse matrix (symbol * term, step). The stretch's time 0 lies at the step `origin`.

    The last step holds until the next one is due. From there on the gain stays as it is.
    """

    def correlation(lags: RealArray) -> RealArray:
        return np.asarray(sum(power * np.sinc(2 * edge * lags) for edge, power in bands))

    nodes, to_terms = interpolation_nodes(stretch.terms, stretch.samples)
    symbols = np.arange(stretch.start, stretch.stop)[:, None]
    times = np.minimum(origin + per_symbol * (symbols + stretch.within(nodes)), steps)
    window = np.arange(min(steps, int(per_symbol) + 2 * REACH))
    firsts = np.rint(times.mean(axis=1) - window.mean()).astype(int)
    used = np.clip(firsts, 0, steps - len(window))[:, None] + window  # (symbol, step)
    cross = to_terms.T @ correlation(times[..., None] - used[:, None])
    covariance = correlation(np.subtract.outer(window, window))
    weights = np.linalg.solve(covariance, cross.reshape(-1, len(window)).T).T
    columns = np.repeat(used, stretch.terms, axis=0)
    starts = len(window) * np.arange(len(weights) + 1)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), steps))
