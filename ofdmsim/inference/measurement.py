"""One symbol as a measurement of the coefficients and offsets, in the time domain.

    r[rx, q] = sum_tx exp(j 2 pi nu[rx, tx] q / N) sum_column c[rx, tx, column] G[tx, column, q]

A column is a (mode, term) pair. The DFT is unitary, so this carries the same information as the
subcarriers do, and the ICI needs no matrix.
"""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.waveform.ofdm import centring, cfo_ramp, sum_tones

# A residual this far above the noise means wrong decisions; chance alone rarely gets there.
LOCK_THRESHOLD = 1.5


@dataclass(frozen=True)
class Linearisation:
    signal: ComplexArray  # (..., rx, sample)
    jacobian: ComplexArray  # (..., rx, tx * column + offset, sample)


def regressors(symbols: ComplexArray, signatures: ComplexArray, basis: RealArray) -> ComplexArray:
    """G, from symbols (..., tx, subcarrier): (..., tx, column, sample)."""
    delayed = sum_tones(symbols[..., None, :] * signatures)
    columns = delayed[..., None, :] * (basis * centring(basis.shape[1]))
    return columns.reshape(*symbols.shape[:-1], -1, symbols.shape[-1])


def link_signals(columns: ComplexArray, coefficients: ComplexArray, cfo: RealArray) -> ComplexArray:
    """Each link's signal (..., rx, tx, sample), from coefficients (..., rx, tx, column)."""
    signals = np.swapaxes(np.swapaxes(coefficients, -2, -3) @ columns, -2, -3)
    return np.asarray(signals * cfo_ramp(cfo, columns.shape[-1]))


def linearise(
    columns: ComplexArray, coefficients: ComplexArray, cfo: RealArray, membership: RealArray
) -> Linearisation:
    """Each antenna's signal, and its derivatives in that antenna's coefficients and offsets.

    `cfo` is (..., rx, tx), and `membership` (tx, offset) says which links share an offset.
    """
    samples = columns.shape[-1]
    signals = link_signals(columns, coefficients, cfo)
    rotated = columns[..., None, :, :, :] * cfo_ramp(cfo, samples)[..., None, :]
    in_offsets = (membership.T @ signals) * (2j * np.pi * np.arange(samples) / samples)
    in_coefficients = rotated.reshape(*cfo.shape[:-1], -1, samples)
    jacobian = np.concatenate([in_coefficients, in_offsets], axis=-2)
    return Linearisation(signals.sum(axis=-2), jacobian)
