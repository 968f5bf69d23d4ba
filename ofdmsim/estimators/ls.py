"""Least squares on each symbol's pilots (docs/methods/random_set.md)."""

from typing import ClassVar

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.estimators.interface import Estimator
from ofdmsim.inference import taps
from ofdmsim.inference.pilots import (
    RESOLVED,
    read_pilots,
    require_enough_pilots,
    require_known_symbols,
)
from ofdmsim.records import Estimate, Observation

_ROUNDING = 1e-13


class LeastSquares(Estimator):
    """Least-squares path gains from each symbol's pilots alone; no CFO, and ICI left as noise."""

    ignores_cfo: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_known_symbols("ls", model)
        require_enough_pilots("ls", model, "use estimator 'kalman' with random pilots")

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size = model.waveform.user_tx * model.profile.paths
        return 2e-5 + model.waveform.users * (2e-7 * size**2 + 3e-9 * size**3) + detection

    def bytes_per_trial(self, model: Model) -> int:
        size = model.waveform.user_tx * model.profile.paths
        return (
            COMPLEX_BYTES
            * model.waveform.users
            * size
            * (8 * size + 4 * model.waveform.subcarriers)
        )

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, taps.tap_shape(observation)
        powers = model.path_powers.reshape(shape[2:])
        overlaps = taps.own_overlaps(observation, model.signatures)
        gain, variance = np.zeros(shape, complex), np.broadcast_to(powers, shape)
        gains, variances, inverted = [], [], np.empty(0, complex)
        for pilots in read_pilots(observation):
            if pilots.count:  # otherwise the last estimate stands
                evidence = pilots.information(model.profile.delays)
                if not np.array_equal(evidence.matrix, inverted):
                    inverted = evidence.matrix
                    inverse, error = truncated_inverse(inverted, powers)
                    variance = taps.response_variance(error, overlaps)
                gain = transform(inverse, evidence.vector)
            gains.append(gain)
            variances.append(variance)
        are_paths = not model.delays_drift
        return taps.tap_estimate(model, gains, variances, model.signatures, are_paths=are_paths)


def truncated_inverse(matrix: ComplexArray, powers: RealArray) -> tuple[ComplexArray, ComplexArray]:
    """The inverse of A^H A / noise, and the covariance of the error that it leaves.

    A combination of taps is left out if it nearly cancels on the pilots and also arrives below
    the noise. Well-conditioned pilots thus give plain least squares at any SNR.
    """
    scale = np.sqrt(powers)[..., None]
    scaled = scale * matrix * np.swapaxes(scale, -1, -2)
    snr, directions = np.linalg.eigh(scaled)
    uncancelled = (taps.diagonals(scaled)[..., None] * power(directions)).sum(axis=-2)
    kept = snr > np.maximum(np.minimum(RESOLVED * uncancelled, 1), _ROUNDING * snr[..., -1:])
    noise = 1 / np.where(kept, snr, 1)[..., None, :]  # what is left out errs by its own power
    columns = scale * directions
    rows = hermitian(columns)
    return (columns * noise * kept[..., None, :]) @ rows, (columns * noise) @ rows


ESTIMATOR = LeastSquares
