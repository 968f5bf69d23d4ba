"""Whitening, so that a detector sees white noise whatever the real one is.

With R = L L^H the noise's covariance on a resource element, its samples and its channel are
multiplied by L^-1. ICI is whitened as the subcarrier that it comes from, which is exact where R
changes slowly.
"""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, IntArray, RealArray
from ofdmsim.channel.response import Response
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.ofdm import derotate, to_samples, to_subcarriers

_MARGIN = 4  # subcarriers beside the band, from which a detector may collect ICI


@dataclass(frozen=True)
class Whitener:
    """A whitening matrix on each resource element, once the mean CFO (`tuning`) is undone."""

    matrices: ComplexArray  # (symbol or 1, subcarrier of `span` or 1, rx, rx)
    span: slice  # all beyond these subcarriers becomes 0

    def apply(self, values: ComplexArray, adjoint: bool = False) -> ComplexArray:
        """To (symbol, rx, ..., subcarrier)."""
        from ofdmsim.inference.whitening_kernels import multiply

        kind = np.result_type(values, self.matrices)
        flat = np.ascontiguousarray(values, kind).reshape(*values.shape[:2], -1, values.shape[-1])
        products, matrices = np.zeros_like(flat), np.ascontiguousarray(self.matrices, kind)
        multiply(matrices, adjoint, self.span.start, self.span.stop, flat, products)
        return products.reshape(values.shape)

    def on(self, symbols: IntArray | slice, subcarriers: IntArray) -> "Whitener":
        """For values that hold only these. Beyond the span, the matrices are those of its edge."""
        places = np.clip(subcarriers - self.span.start, 0, self.matrices.shape[1] - 1)
        return Whitener(self.matrices[symbols].take(places, axis=1), slice(0, len(places)))

    def samples(self, received: ComplexArray, tuning: RealArray) -> ComplexArray:
        return to_samples(self.apply(to_subcarriers(derotate(received, tuning[:, None]))))

    def response(self, response: Response, tuning: RealArray) -> Response:
        """Antennas can be mixed only if they have the same offsets."""
        tuned = replace(response, cfo=response.cfo - tuning[:, None, None])
        tuned = tuned.on_polynomials() if np.ptp(tuned.cfo, axis=1).any() else tuned
        return replace(tuned, spectra=self.apply(tuned.spectra))


def whitened_span(waveform: Waveform, spread: float = 0.0) -> slice:
    """For links whose offsets lie within `spread` of the tuning."""
    span, margin = waveform.span, _MARGIN + int(np.ceil(spread))
    return slice(max(0, span.start - margin), min(waveform.subcarriers, span.stop + margin))
