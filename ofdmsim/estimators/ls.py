"""Least squares on each symbol's pilots (docs/methods/random_set.md)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.channel.model import Model
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.usage import DOPPLER, NOISE, Idle, Usage
from ofdmsim.errors import SettingError
from ofdmsim.estimators.irc import RejectsInterference
from ofdmsim.inference import taps
from ofdmsim.inference.interpolation import interpolation_error, linear_weights, pilot_groups
from ofdmsim.inference.noise_covariance import measure_noise, noise_floor
from ofdmsim.inference.pilots import (
    RESOLVED,
    band_power,
    ici_power,
    read_pilots,
    require_enough_pilots,
    require_known_symbols,
)
from ofdmsim.records import Estimate, Observation

_ROUNDING = 1e-13


class LeastSquares(RejectsInterference):
    """Least-squares path gains from each symbol's pilots, with straight lines in between."""

    ignores_cfo: ClassVar[bool] = True

    estimated_parts: ClassVar[tuple[str, ...]] = ("gains",)
    feeds_back_decisions: ClassVar[bool] = False
    reads_comb: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_known_symbols("ls", model)
        super().check(model)
        if model.waveform.has_plain_comb:
            require_enough_pilots("ls", model, "use estimator 'kalman' with random pilots")
        elif not pilot_groups(model):
            raise SettingError(
                "too few pilots for 'ls': no few symbols in a row can separate the antennas and "
                "paths; add pilots, or use estimator 'lmmse'"
            )

    def idle_options(self, usage: Usage) -> Idle:
        if self.measures_noise():
            return
        if usage.fixed_delays and not usage.detector_uses_noise and _resolves_paths(usage.model):
            reason = "the pilots resolve every path, so neither 'ls' nor its detector uses it"
            yield (*NOISE, *DOPPLER), reason

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        size = model.waveform.user_tx * model.profile.paths
        return 2e-5 + model.waveform.users * (2e-7 * size**2 + 3e-9 * size**3) + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform = model.waveform
        size = waveform.user_tx * model.profile.paths
        return COMPLEX_BYTES * waveform.users * size * (8 * size + 4 * waveform.subcarriers)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, shape = observation.model, taps.tap_shape(observation)
        if not observation.data.any():  # as with `data_aided`, which the model does not show
            model = model.all_training()
        powers = model.path_powers.reshape(shape[2:])
        overlaps = taps.own_overlaps(observation, model.signatures)
        groups, symbols = _groups(model), model.waveform.symbols
        read = list(read_pilots(observation))
        gains, variances, inverted = [], [], np.empty(0, complex)
        for group in groups:
            parts = [read[symbol].information(model.profile.delays) for symbol in group]
            matrix = np.sum([part.matrix for part in parts], axis=0)
            if not np.array_equal(matrix, inverted):
                inverted = matrix
                inverse, error = truncated_inverse(inverted, powers)
                variance = taps.response_variance(error, overlaps)
            gains.append(transform(inverse, np.sum([part.vector for part in parts], axis=0)))
            variances.append(variance)
        lines = list(zip(*linear_weights(groups, symbols), strict=True))
        gains = [u * gains[a] + v * gains[b] for (a, b), (u, v) in lines]
        variances = [u**2 * variances[a] + v**2 * variances[b] for (a, b), (u, v) in lines]
        are_paths = not model.delays_drift
        estimate = taps.tap_estimate(model, gains, variances, model.signatures, are_paths=are_paths)
        if self.measures_noise():  # its error has the shape of the noise, which includes the ICI
            covariance, ici = measure_noise(observation).covariance, ici_power(model)
            floor = noise_floor(covariance[:, model.waveform.band])[:, None]
            own = (estimate.error_variance - ici) * floor / (model.noise_variance + ici)
            estimate = replace(estimate, error_variance=own, noise_covariance=covariance[:, None])
        if model.waveform.has_plain_comb:  # as in the papers, the last estimate stands as it is
            return estimate
        missed = band_power(model) * interpolation_error(model, groups)
        return replace(estimate, error_variance=estimate.error_variance + missed)


def _groups(model: Model) -> list[list[int]]:
    """The symbols that are fitted together. A plain comb was checked to need no others."""
    if model.waveform.has_plain_comb:
        return [[symbol] for symbol in np.flatnonzero(model.waveform.pilot_counts).tolist()]
    return pilot_groups(model)


def _resolves_paths(model: Model) -> bool:
    """Whether one antenna's comb gives plain least squares in every trial, even far below noise."""
    waveform = model.waveform
    fixed = waveform.has_plain_comb and waveform.user_subcarriers == len(waveform.band)
    if not (fixed and waveform.tx == 1 and waveform.data_cells):
        return False
    for known in np.unique(waveform.known[waveform.pilot_counts > 0, 0], axis=0):
        columns = model.signatures[:, waveform.band[known]]
        matrix = columns.conj() @ columns.T / known.sum()
        inverse, _ = truncated_inverse(matrix, model.profile.powers)
        if not np.allclose(inverse @ matrix, np.eye(len(matrix)), atol=1e-6):
            return False
    return True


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
