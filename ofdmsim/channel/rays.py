"""Paths that are sums of rays, each with a constant amplitude and Doppler shift."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import interpolation_nodes


def sum_rays(amplitudes: ComplexArray, shifts: RealArray, stretch: Stretch) -> ComplexArray:
    """Polynomial coefficients (symbol, rx, tx, path, term).

    `amplitudes` (rx, tx, path, ray) are those at time 0. `shifts` are in cycles per symbol, on the
    same axes; their rx and tx may have length 1.
    """
    nodes, to_terms = interpolation_nodes(stretch.terms, stretch.samples)
    tones = 2j * np.pi * shifts[..., None]
    shapes = np.exp(tones * stretch.within(nodes)) @ to_terms
    symbols = np.arange(stretch.start, stretch.stop)
    rx, tx, paths, rays = amplitudes.shape
    gains = np.empty((stretch.symbols, rx, tx, paths, stretch.terms), complex)
    for path in range(paths):
        phasors = np.exp(tones[:, :, path] * symbols)[..., None] * shapes[:, :, path, :, None]
        phasors = phasors.reshape(*phasors.shape[:3], -1)
        if shifts.shape[:2] == (1, 1):  # one large product is quicker than many small ones
            summed = amplitudes[:, :, path].reshape(-1, rays) @ phasors[0, 0]
        else:
            summed = amplitudes[:, :, path, None] @ phasors
        gains[:, :, :, path] = np.moveaxis(summed.reshape(rx, tx, stretch.symbols, -1), 2, 0)
    return gains
