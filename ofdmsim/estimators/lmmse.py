"""Wiener interpolation of the pilots in time and frequency (docs/methods/baselines.md)."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, hermitian
from ofdmsim.channel.fading import symbol_covariance
from ofdmsim.channel.model import Model
from ofdmsim.channel.response import Channel
from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator
from ofdmsim.filtering.kalman import Gaussian, Information, condition
from ofdmsim.inference.modes import leading_modes
from ofdmsim.inference.pilots import ici_power, read_pilots, require_known_symbols
from ofdmsim.records import Estimate, Observation

_UNKNOWN_CFO = 0.5  # the spread allowed for an offset that is neither bounded nor corrected
_NEGLIGIBLE = 1e-9


class Wiener(Estimator):
    """Linear MMSE estimate of each symbol's mean response from nearby pilots; ICI is noise."""

    default_detector: ClassVar[str] = "lmmse"
    ignores_cfo: ClassVar[bool] = True

    window: int = Field(16, ge=1, le=256)
    """Symbols whose pilots are combined; the middle half of each window is kept."""

    def check(self, model: Model) -> None:
        require_known_symbols("lmmse", model)
        waveform = model.waveform
        if (
            waveform.data_subcarriers
            and not waveform.pilot_positions
            and waveform.symbols > self.window
        ):
            raise SettingError(
                f"without pilots it must reach the training from all {waveform.symbols} symbols; "
                "raise it, or add pilots",
                "window",
            )

    def seconds_per_symbol(self, model: Model, detection: float) -> float:
        solves = model.waveform.users * 2 / self.window
        return 1e-4 + 1e-9 * solves * self._unknowns(model) ** 3 + detection

    def bytes_per_trial(self, model: Model) -> int:
        waveform, unknowns = model.waveform, self._unknowns(model)
        each = waveform.user_tx * len(leading_modes(model).powers)
        return COMPLEX_BYTES * waveform.users * (6 * unknowns**2 + 2 * waveform.symbols * each**2)

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        model, waveform = observation.model, observation.model.waveform
        modes = leading_modes(model)
        # Scaled so that every unknown has unit variance: (user, stream * path, stream * mode).
        amplitudes = np.sqrt(np.outer(model.user_powers, np.tile(modes.powers, waveform.user_tx)))
        to_taps = np.kron(np.eye(waveform.user_tx), modes.to_paths) * amplitudes[:, None]
        matrices, vectors = [], []
        for pilots in read_pilots(observation):
            evidence = pilots.information(model.profile.delays)
            matrices.append(hermitian(to_taps) @ evidence.matrix @ to_taps)
            vectors.append((evidence.vector[..., None, :] @ to_taps.conj())[..., 0, :])

        in_time = self._time_factor(model)
        span, symbols = len(in_time), waveform.symbols
        means, variances = np.empty_like(vectors), np.empty((symbols, len(observation.received)))
        step = span if span == symbols else max(1, span // 2)
        for first in range(0, symbols, step):
            start = min(max(0, first - (span - step) // 2), symbols - span)
            window, kept = slice(start, start + span), slice(first - start, first - start + step)
            mean, variance = _smooth(in_time, np.array(matrices[window]), np.array(vectors[window]))
            means[first : first + step] = mean[kept] * amplitudes
            variances[first : first + step] = (variance[kept] * amplitudes**2).sum(-1).mean((2, 3))
        shape = (*observation.received.shape[:3], waveform.tx, -1, 1)
        gains = np.moveaxis(means, 0, 1).reshape(shape)
        basis = np.ones((1, waveform.subcarriers))
        channel = Channel(gains, basis, np.zeros(gains.shape[:4]), modes.signatures)
        unmodelled = ici_power(model) + modes.residual * model.signal_power
        return Estimate(
            channel, gains=modes.to_paths @ gains, error_variance=variances.T + unmodelled
        )

    def _time_factor(self, model: Model) -> RealArray:
        """A square root (symbol, component) of the covariance of a window's gains."""
        index = np.arange(min(self.window, model.waveform.symbols))
        covariance = symbol_covariance(model.fading, len(index))
        if model.oscillator.sharing != "none":  # an offset left in turns the gains by chance
            turn = (model.oscillator.max or _UNKNOWN_CFO) * model.oscillator.phase_step(
                model.waveform
            )
            covariance *= np.sinc(turn * abs(index[:, None] - index) / np.pi)
        powers, shapes = np.linalg.eigh(covariance)
        kept = powers > _NEGLIGIBLE * powers[-1]
        return np.asarray(shapes[:, kept] * np.sqrt(powers[kept]))

    def _unknowns(self, model: Model) -> int:
        components = self._time_factor(model).shape[1]
        return int(components * model.waveform.user_tx * len(leading_modes(model).powers))


def _smooth(
    in_time: RealArray, matrices: ComplexArray, vectors: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """Each symbol's posterior mean and variance, from every symbol's information (symbol, ...)."""
    components, size = in_time.shape[1], vectors.shape[-1]
    pairs = in_time[:, :, None] * in_time[:, None]
    matrix = np.moveaxis(np.tensordot(pairs, matrices, (0, 0)), (0, 1), (-4, -2))
    vector = np.moveaxis(np.tensordot(in_time, vectors, (0, 0)), 0, -2)
    whole = components * size
    evidence = Information(
        matrix.reshape(*matrix.shape[:-4], whole, whole), vector.reshape(*vector.shape[:-2], whole)
    )
    posterior = condition(Gaussian(np.zeros(whole), np.eye(whole)), evidence)
    mean = np.tensordot(in_time, posterior.mean.reshape(vector.shape), (1, -2))
    blocks = posterior.covariance.reshape(matrix.shape).real
    return np.asarray(mean, complex), np.einsum("kab,...aibi->k...i", pairs, blocks)


ESTIMATOR = Wiener
