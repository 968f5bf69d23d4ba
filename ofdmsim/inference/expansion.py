"""The basis expansion model: a path's gain within a symbol as a few slowly changing terms."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.fading import Fading, symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.filtering import bases
from ofdmsim.filtering.autoregression import Autoregression, fit_autoregression
from ofdmsim.filtering.low_rank import stationary_factor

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
    basis = _basis(fading, name, terms, symbol_samples, window)
    lag0, lag1 = _lag_covariances(fading, basis, symbol_samples, 2)
    residual = max(0.0, 1 - float(np.trace(lag0)))
    return Expansion(basis[:, -samples:], fit_autoregression(lag0, lag1), residual)


def symbol_expansion(model: Model, name: BasisName, terms: int) -> Expansion:
    """The model's fading, on a basis that is fitted over the samples after the prefix."""
    samples = model.waveform.subcarriers
    return expand(model.fading, name, terms, samples, model.waveform.symbol_samples, samples)


@lru_cache(maxsize=8)
def joint_factor(
    fading: Fading, name: BasisName, terms: int, symbols: int, symbol_samples: int, window: int
) -> RealArray:
    """A factor (symbol, term, rank) of the same coefficients' exact covariance: no AR fit."""
    basis = _basis(fading, name, terms, symbol_samples, window)
    return stationary_factor(_lag_covariances(fading, basis, symbol_samples, symbols))


def joint_rank(fading: Fading, terms: int, symbols: int) -> int:
    """About the rank of `joint_factor`, without the work of finding it."""
    if not fading.doppler:
        return 1 if symbol_covariance(fading, 2)[0, 1] == 1 else symbols
    cycles = 2 * fading.doppler * symbols
    return min(symbols * terms, int(cycles + 6 + 3 * np.log1p(4 * cycles)))


def require_terms_fit(terms: int, samples: int) -> None:
    if terms > samples:
        raise SettingError("more coefficients than a symbol has samples", "bem_size")


def _basis(
    fading: Fading, name: BasisName, terms: int, symbol_samples: int, window: int
) -> RealArray:
    cycles = fading.doppler * window / symbol_samples
    if name == "poly":
        return bases.polynomials(terms, window)
    if name == "ce":
        return bases.exponentials(terms, window, 1.0)
    if name == "gce":  # the outer exponentials sit on the Doppler frequency
        return bases.exponentials(terms, window, min(1.0, 2 * cycles / max(1, terms - 1)))
    if name == "dkl":
        return bases.eigenfunctions(terms, window, _correlation(fading, symbol_samples, 0), cycles)
    return bases.eigenfunctions(
        terms, window, lambda lags: np.sinc(2 * cycles * lags / window), cycles
    )


def _lag_covariances(
    fading: Fading, basis: RealArray, symbol_samples: int, count: int
) -> RealArray:
    """E[c[k] c[k - lag]^H] for the first `count` lags."""
    correlations = (_correlation(fading, symbol_samples, lag) for lag in range(count))
    return np.array([bases.coefficient_covariance(basis, one) for one in correlations])


def _correlation(fading: Fading, symbol_samples: int, symbols: int) -> bases.Correlation:
    return lambda lags: fading.correlation(symbols, lags / symbol_samples)
