"""The basis expansion model: a path's gain within a symbol as a few slowly changing terms."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.fading import Fading
from ofdmsim.filtering import bases
from ofdmsim.filtering.autoregression import Autoregression, fit_autoregression

BasisName = Literal["poly", "ce", "gce", "dkl", "dps"]


@dataclass(frozen=True)
class Expansion:
    """The model of one path of unit power."""

    basis: RealArray  # (term, sample), over the samples after the prefix
    dynamics: Autoregression  # of the coefficients, from one symbol to the next
    residual: float  # the power that the basis misses


@lru_cache(maxsize=64)
def expand(
    fading: Fading, name: BasisName, terms: int, samples: int, symbol_samples: int, window: int
) -> Expansion:
    """Fit a basis over a symbol's last `window` samples: all of them, or those after the prefix."""

    def correlation(symbols: int) -> bases.Correlation:
        return lambda lags: fading.correlation(symbols, lags / symbol_samples)

    cycles = fading.doppler * window / symbol_samples
    if name == "poly":
        basis = bases.polynomials(terms, window)
    elif name == "ce":
        basis = bases.exponentials(terms, window, 1.0)
    elif name == "gce":  # the outer exponentials sit on the Doppler frequency
        basis = bases.exponentials(terms, window, min(1.0, 2 * cycles / max(1, terms - 1)))
    elif name == "dkl":
        basis = bases.eigenfunctions(terms, window, correlation(0), cycles)
    else:
        basis = bases.eigenfunctions(
            terms, window, lambda lags: np.sinc(2 * cycles * lags / window), cycles
        )
    lag0, lag1 = (bases.coefficient_covariance(basis, correlation(lag)) for lag in (0, 1))
    residual = max(0.0, 1 - float(np.trace(lag0)))
    return Expansion(basis[:, -samples:], fit_autoregression(lag0, lag1), residual)
