"""One symbol as a measurement of the sources' states, whitened to unit noise in each real part."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, power, transform
from ofdmsim.channel.response import Response
from ofdmsim.detectors.ici import direct_gains, leaked_power
from ofdmsim.filtering.kalman import Gaussian, Information
from ofdmsim.filtering.real_form import complex_vector, real_matrix, real_vector
from ofdmsim.inference.measurement import linearise, regressors
from ofdmsim.inference.uplink.model import OFFSET, TAPS, UplinkModel
from ofdmsim.waveform.ofdm import to_subcarriers


@dataclass(frozen=True)
class Tangent:
    """The measurement, linearised about one mean. All three parts are whitened."""

    signals: ComplexArray  # (trial, rx, source, sample)
    jacobian: ComplexArray  # (trial, rx, source * (tap + 1), sample)
    residual: ComplexArray  # (trial, rx, sample)

    def information(self) -> Information:
        """About the joint real state."""
        adjoint = self.jacobian.conj()
        matrix = real_matrix(adjoint @ np.swapaxes(self.jacobian, -1, -2))
        return Information(matrix, real_vector(transform(adjoint, self.residual)))


@dataclass(frozen=True)
class UplinkMeasurement:
    received: ComplexArray  # (trial, rx, sample)
    columns: ComplexArray  # (trial, source, tap, sample): what a unit tap delivers without offset
    scale: RealArray  # (trial, rx, subcarrier or 1): sqrt(2 / noise variance)

    @classmethod
    def of(
        cls,
        uplink: UplinkModel,
        belief: Gaussian,
        received: ComplexArray,
        symbols: ComplexArray,
        variance: RealArray | None = None,
    ) -> "UplinkMeasurement":
        """Symbols (trial, tx, subcarrier) are certain, unless they come with a `variance`."""
        columns = regressors(symbols, uplink.signatures, uplink.basis)
        noise = np.full((*received.shape[:2], 1), uplink.noise_variance)
        if variance is not None:
            noise = noise + _unknown_power(uplink, belief, variance)
        shape = (len(symbols), uplink.sources, uplink.taps, -1)
        return cls(received, columns.reshape(shape), np.sqrt(2 / noise))

    def tangent(self, mean: RealArray) -> Tangent:
        """Linearise about states (trial, rx, source, state)."""
        # To `linearise`, each source at each antenna is a system of one link.
        taps = complex_vector(mean[..., None, None, TAPS])
        cfo = mean[..., None, None, OFFSET]
        model = linearise(self.columns[:, None, :, None], taps, cfo, np.ones((1, 1)))
        scale = self.scale[:, :, None]
        signals = whiten(model.signal[..., 0, :], scale)
        jacobian = whiten(model.jacobian.reshape(*mean.shape[:2], -1, signals.shape[-1]), scale)
        return Tangent(signals, jacobian, whiten(self.received, self.scale) - signals.sum(axis=2))


def whiten(samples: ComplexArray, scale: RealArray) -> ComplexArray:
    """Noise that differs between subcarriers needs their DFT; white noise does not."""
    return np.asarray((samples if scale.shape[-1] == 1 else to_subcarriers(samples)) * scale)


def _unknown_power(uplink: UplinkModel, belief: Gaussian, variance: RealArray) -> RealArray:
    """The power that the symbols' unknown parts put on each subcarrier: (trial, rx, subcarrier).

    It is averaged over offsets one standard deviation to either side of their mean.
    """
    mean = uplink.response(belief.mean)
    magnitude = np.sqrt(power(mean.spectra) + uplink.link_variances(belief)[..., None, None])
    spread = np.clip(belief.covariance[..., OFFSET, OFFSET], 0, uplink.cfo_range**2 / 3)
    deviation = uplink.of_links(np.sqrt(spread))
    untuned = np.zeros((*deviation.shape[:2], 1))
    total = np.zeros(1)
    for cfo in (mean.cfo - deviation, mean.cfo + deviation):
        response = Response(magnitude.astype(complex), mean.basis, cfo)
        direct = (power(direct_gains(response)) * variance[:, None]).sum(axis=2)
        total = total + direct + leaked_power(response, variance, untuned)[:, :, 0]
    return total / 2
